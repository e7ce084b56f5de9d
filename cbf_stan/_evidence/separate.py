"""The default method with a δ for each historical study, and one joint C(δ₁, …, δ_K)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.priors import Hypothesis, discretize
from .._math import spline, tensor
from .._math.arrays import Array, error_factors, resample
from .._math.importance import GROUPS
from .._work.run import Run
from .audit import AuditedShortcut
from .check import self_check_by
from .curves import error_limit, observed_curve
from .normalizer import tolerance
from .pool_driver import FEWEST_FOR_AUDIT, LARGE_GRID, PoolDriver
from .problem import Marginal
from .records import Curve, check_pool_size
from .separate_replicates import JointShortcut, Reference
from .separate_sampling import JointProblem
from .separate_surface import Surface, observed_surface, product_rule
from .stan import Sampling


class CheckedProblem(JointProblem, Protocol):
    """A `JointProblem` that Stan can also fit, for the self-check."""

    def bridge(self, prior: Hypothesis, surface: Surface, sampling: Sampling, run: Run) -> Marginal:
        """Return the marginal likelihood under one prior by Stan and bridge sampling, with the surface's log C."""


class SeparateEvidence(PoolDriver):
    """The `Evidence` for a δ for each study. Its pool draws θ from one weighted sample of all the posteriors.

    `surface` is the observed data's evidence surface, and `observed_diagnostics` holds its diagnostics. Unlike
    `diagnostics`, reading that does not set off the audit of the shortcut.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        priors: Sequence[Hypothesis],
        replicates: int | None,
        run: Run,
        audited: int = 24,
        slack: float = 1.0,
    ) -> None:
        """Compute the observed log Bayes factors. What only the replicates need is computed when first used.

        The null is the last of the priors. `replicates` is None for the default. `audited` is the size of the random
        sample that checks the shortcut. `slack` widens the errors that are aimed at and allowed.
        """
        self.problem = problem
        self.simulator = problem.pooled
        self.priors = list(priors)
        self.run = run
        self.audited = audited
        self.slack = slack
        self.requested_replicates = replicates
        self.most_pools = 1 if replicates else 2
        check_pool_size(len(priors), replicates or 2500)
        with run.threaded_blocks(True):
            self.surface = observed_surface(problem, priors, slack * tolerance(problem.pooled), run.fork("observed"))
        self.observed = self.surface.marginals[:-1] - self.surface.marginals[-1]
        self.se = self.surface.errors(against_last=True)
        limit = slack * 2 * error_limit(problem.pooled)
        self.observed_diagnostics = self.surface.diagnostics(self.se, limit, "log Bayes factors")

    @property
    def shared_errors(self) -> Array:
        return error_factors(*(groups[:, :-1] - groups[:, -1:] for groups in self.surface.deviations))

    @property
    def diagnostics(self) -> Diagnostics:
        return self.observed_diagnostics + Diagnostics(
            {"laplace_audit": self.shortcut.diagnostics()} if self.shortcut else {}
        )

    @property
    def replicates(self) -> int:
        """Return the number of replicates for each hypothesis. The default is higher where they are cheap."""
        if self.requested_replicates:
            return self.requested_replicates
        if not (self.shortcut and self.shortcut.covers_most):
            return 1000
        return 2500 if self.problem.studies == 2 and len(self.priors) <= LARGE_GRID else 1000

    @cached_property
    def curve(self) -> Curve:
        """Return the log evidence along δ₁ = … = δ_K."""
        pooled = self.problem.pooled
        return observed_curve(pooled, *discretize(self.priors, pooled.dimension), self.run.fork("curve")).curve

    @cached_property
    def reference(self) -> Reference:
        """Return what the replicates take from the observed surface, with a coarser quadrature if that is accurate."""
        surface, mass = self.surface, self.surface.mass
        margins = [np.moveaxis(mass, axis, 1).reshape(*mass.shape[:2], -1).sum(axis=2) for axis in range(1, mass.ndim)]
        below = np.concatenate(margins).cumsum(axis=1).max(axis=0)
        first = min(int(np.argmax(below > 1e-4)), len(below) - 5)
        lowest = float(spline.unstretch(surface.knots[2 * max(first - 1, 0)]))
        coarse = Reference(
            self.problem, self.priors, surface, product_rule(self.priors, self.problem, 0.35, lowest), first
        )
        return (
            coarse
            if np.ptp(coarse.offset) < 0.003
            else Reference(self.problem, self.priors, surface, surface.rule, first)
        )

    @cached_property
    def _weighted_draws(self) -> tuple[Array, Array]:
        """Return draws of θ (p, S), and each hypothesis' posterior weights on them (H, S).

        A replicate depends on the δ only through θ, and posteriors of θ overlap far more than those of the δ.
        """
        surface, reference, problem = self.surface, self.reference, self.problem
        size = np.clip(8 * (self.requested_replicates or 2500), 4096, 2e7 / len(self.priors))
        target = problem.target(problem.pooled.observed[None])
        cover = surface.cover.above(1e-6)
        sample = cover.draw(target, cover.counts(size / GROUPS), self.run.rng("posteriors"))
        knots = surface.knots[::2][reference.first :]
        matrix = tensor.cardinal(knots, reference.rule.positions)
        mass = reference.rule.lumped(reference.log_evidence, matrix, range(len(self.observed)))
        weights = sample.mixed_weights(tensor.deltas(knots), mass)
        weights[weights < 1e-30] = 0
        return sample.theta, weights

    @property
    def _posteriors(self) -> Array:
        return self._weighted_draws[1]

    def _draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        picks = rng.permutation(resample(self._proposal[0], size, rng))
        return picks, self._weighted_draws[0][:, picks]

    @cached_property
    def shortcut(self) -> AuditedShortcut | None:
        """Return the audited Laplace shortcut, or None if too few replicates were requested for it to pay."""
        if self.requested_replicates and self.requested_replicates < FEWEST_FOR_AUDIT:
            return None
        run = self.run.fork("audit")

        def simulated(label: str, size: int) -> Array:
            _, theta = self._draw(size, run.rng(label))
            return self.simulator.simulate(theta, run.fork(label, "outcomes"))

        # The audit must not see the replicates that chose the skeleton.
        training = simulated("training", 64 if self.slack > 1 else 128)
        pilot = simulated("pilot", self._pilot_size(self.audited))
        # Half the knots are tried first where that saves most: with three studies, and in a simulated trial.
        strides = (2, 1) if self.problem.studies > 2 or self.slack > 1 else (1,)
        candidates = (JointShortcut.of(self.reference, training, stride) for stride in strides)
        return self._audit(candidates, pilot, self.audited, run)

    def _sampled_log_bfs(self, outcomes: Array, run: Run) -> tuple[Array, Array, Array]:
        return self.reference.replicated_log_bfs(outcomes, run)

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        index, surface = self.priors.index(prior), self.surface
        return self_check_by(
            lambda sampling: self.problem.bridge(prior, surface, sampling, run.fork(sampling.draws)),
            self.problem.pooled,
            surface.marginals[index],
            np.hypot(surface.errors()[index], surface.misses[1, index]),
        )
