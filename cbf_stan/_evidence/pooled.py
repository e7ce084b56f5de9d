"""The default method for one δ that all the historical data share.

Every observed Bayes factor comes from one evidence curve, and every hypothesis' replicates come from one pool.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.priors import Hypothesis, discretize
from .._math.arrays import Array, error_factors, resample
from .._work.run import Run
from .audit import AuditedShortcut
from .check import self_check
from .curves import error_limit, observed_curve
from .pool_driver import FEWEST_FOR_AUDIT, LARGE_GRID, PoolDriver
from .problem import Problem
from .records import check_pool_size
from .replicates import ReferenceCurve, replicated_log_bfs
from .shortcut import Shortcut

_CHEAP = 300
"""A target's cost below which even importance sampling can afford more replicates."""


class PooledEvidence(PoolDriver):
    """The `Evidence` for a shared δ. Its pool draws δ from the quadrature's nodes, and then θ given δ.

    `sampled` is the observed data's curve, with the draws and the errors behind it.
    """

    replicates: int = 500
    """The default for a problem that is not vectorized. Cheaper problems get more."""
    shortcut: AuditedShortcut | None = None

    def __init__(
        self, problem: Problem, priors: Sequence[Hypothesis], replicates: int | None, run: Run, audited: int = 24
    ) -> None:
        """Compute the observed log Bayes factors, and audit the shortcut where it may pay.

        The null is the last of the priors. `replicates` is None for the default. `audited` is the size of the random
        sample that checks the shortcut.
        """
        self.problem = self.simulator = problem
        self.priors = list(priors)
        self.threaded_waves = problem.vectorized
        self.replicates = replicates or (1000 if problem.vectorized else self.replicates)
        check_pool_size(len(priors), self.replicates)
        self.sampled = observed_curve(problem, *discretize(priors, problem.dimension), run.fork("observed"))
        self.curve = self.sampled.curve
        self.observed = self.sampled.marginals[:-1] - self.sampled.marginals[-1]
        self.se = self.sampled.errors(self.sampled.mass[:-1] - self.sampled.mass[-1])
        self.diagnostics = self.sampled.diagnostics(self.se, error_limit(problem), "log Bayes factors")
        self.most_pools = 1 if replicates else 4
        if problem.vectorized and self.replicates >= FEWEST_FOR_AUDIT and not self.sampled.stan_used:
            self.shortcut = self._audited_shortcut(audited, run.fork("audit"))
            self.diagnostics += Diagnostics({"laplace_audit": self.shortcut.diagnostics()})
            cheap = self.shortcut.covers_most or problem.target(problem.observed[None]).cost < _CHEAP
            if replicates is None and cheap and len(priors) <= LARGE_GRID:
                self.replicates, self.most_pools = 2500, 2

    @property
    def shared_errors(self) -> Array:
        curve = self.sampled
        contrast = (curve.mass[:-1] - curve.mass[-1]).T
        return error_factors(curve.numerator.deviations @ contrast, curve.denominator.deviations @ contrast)

    @cached_property
    def reference(self) -> ReferenceCurve:
        """Return what the replicates' curves take from the observed one."""
        return ReferenceCurve.of(self.sampled)

    @property
    def _posteriors(self) -> Array:
        """Return each hypothesis' posterior of δ, as (H, nodes)."""
        return self.sampled.mass[:-1]

    def _audited_shortcut(self, audited: int, run: Run) -> AuditedShortcut:
        """Return the Laplace shortcut, audited on a pilot that is drawn as the pool will be."""
        rng = run.rng("pilot")
        size = self._pilot_size(audited)
        _, theta = self._draw(size, rng)
        pilot = self.problem.simulate(theta[:, rng.permutation(size)], run.fork("outcomes"))
        return self._audit([Shortcut.of(self.problem, self.sampled, self.reference)], pilot, audited, run)

    def _draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        nodes = resample(self._proposal[0], size, rng)
        return nodes, self._draw_theta(nodes, rng)

    def _draw_theta(self, nodes: Array, rng: np.random.Generator) -> Array:
        """Return a draw of θ from the posterior at the δ of each of R nodes, as (p, R).

        The nodes are given by their indices, in rising order.
        """
        sample, picks = self.sampled.sample, []
        # Many nodes lie within a hair of 0 or 1, and have the same posterior to far within the weights' own noise.
        deltas = np.exp(np.maximum(np.round(self.sampled.nodes.log_delta[nodes], 2), self.reference.knots[0]))
        for delta, count in zip(*np.unique(deltas, return_counts=True), strict=True):
            log_weight = sample.log_weight + delta * sample.history
            total = np.cumsum(np.exp(np.maximum(log_weight - log_weight.max(), -100)))
            picks.append(np.searchsorted(total, rng.random(count) * total[-1]))
        return sample.theta[:, np.concatenate(picks)]

    def _sampled_log_bfs(self, outcomes: Array, run: Run) -> tuple[Array, Array, Array]:
        return replicated_log_bfs(self.problem, self.reference, outcomes, run)

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        index = self.priors.index(prior)
        se = self.sampled.errors(self.sampled.mass[index, None])[0]
        return self_check(self.problem, prior, self.sampled.normalizer, self.sampled.marginals[index], se, run)
