"""A regression whose historical studies each have their own δ, in NumPy and in Stan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.special import expit

from ..._core.priors import Beta, Hypothesis, parts
from ..._evidence.check import mix
from ..._evidence.problem import Marginal, Problem
from ..._evidence.separate_surface import Surface, product_rule
from ..._evidence.stan import Sampling, StanFit
from ..._math import spline
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.newton import laplace, repaired_cholesky
from ..._work.hashing import digest
from ..._work.run import Run
from .problem import RegressionProblem
from .target import RegressionTarget


@dataclass(frozen=True)
class Assignment:
    """One Beta of a mixture for each study. Under the mixture, each δ is an independent draw from one of its parts."""

    priors: tuple[Beta, ...]
    weight: float
    """The prior probability of this assignment."""
    log_marginal: float
    logits: Array
    """(studies, 3): the 16%, 50% and 84% points of each logit δ's posterior."""


class SeparateProblem:
    """The `JointProblem` of a regression. Its studies are in an order set by their rows, not in the user's."""

    pooled: Problem

    def __init__(self, problem: RegressionProblem) -> None:
        self.problem = self.pooled = problem
        studies = problem.historical.by_study()
        keys = [digest(*map(np.ascontiguousarray, problem.copies.historical(rows).content)) for rows in studies]
        self.studies, self.order = len(studies), np.argsort(keys, kind="stable")
        """The number of studies, and the user's place of each."""
        self.pasts = [problem.history_patterns(studies[place]) for place in self.order]
        self.history_key = digest(*problem.history_kind, problem.basis.mean, problem.basis.covariance, *sorted(keys))

    def target(self, outcomes: Array, rough: bool = False) -> RegressionTarget:
        """Return the density whose integral is Z, for R sets of current outcomes."""
        problem = self.problem
        return problem.density(problem.basis, problem.current.patterns(outcomes), self.pasts, rough)

    @cached_property
    def _history(self) -> RegressionTarget:
        return self.problem.density(self.problem.basis.for_studies(self.pasts), None, self.pasts)

    def history_target(self) -> RegressionTarget:
        """Return the density with no current data, whose integral is C."""
        return self._history

    def exact_log_c(self) -> Callable[[Array], float] | None:
        """Return log C as a function of the δ (studies,), or None if it needs sampling."""
        return self._history.exact_log_integral()

    def assignments(self, prior: Hypothesis, surface: Surface) -> tuple[list[Assignment], Array]:
        """Return every assignment of the prior's parts to the studies, and their posterior probabilities."""
        weights, components = zip(*parts(prior), strict=True)
        surface, assignments = replace(surface, rule=product_rule(components, self, 0.6)), []
        at = surface.rule.log_delta[:-1]
        # The last node, at δ = 1, holds a tail whose logit falls off at the rate b.
        logit = at - np.log(-np.expm1(at))
        for picks in product(range(len(components)), repeat=self.studies):
            logits = [
                np.interp([0.16, 0.5, 0.84], np.cumsum(margin) - margin / 2, [*logit, logit[-1] + 1 / components[k].b])
                for k, margin in zip(picks, surface.margins(picks), strict=True)
            ]
            value = float(log_sum_exp(surface.rule.terms(surface.log_evidence, picks).ravel()))
            weight = float(np.prod([weights[k] for k in picks]))
            assignments.append(Assignment(tuple(components[k] for k in picks), weight, value, np.array(logits)))
        return assignments, normalize(np.array([np.log(one.weight) + one.log_marginal for one in assignments]))

    def _stan_data(self, target: RegressionTarget, surface: Surface) -> dict[str, Any]:
        """Return the studies and log C as stan/separate_deltas.stan declares them."""
        constants, knots = np.array([study.constant[0] for study in self.pasts]), surface.knots
        data = target.stan_data() | {"S": self.studies, "constants": constants - surface.slopes}
        c3, c2, c1, c0 = spline.cubic(knots, np.eye(len(knots))).mT
        log_c = surface.gentle_log_c.reshape(-1, len(knots))
        data |= {"K": len(knots), "R": len(log_c), "knot": knots, "log_c": log_c}
        return data | {"c3": c3, "c2": c2, "c1": c1, "c0": c0[:, 0]}

    def sample(self, assignment: Assignment, surface: Surface, sampling: Sampling, run: Run) -> StanFit:
        """Return Stan's draws of θ and then each logit δ. Beside log C, the surface only sets Stan's coordinates."""
        target, (low, centre, high) = self.target(self.problem.observed[None]), assignment.logits.T
        reference, run = expit(centre), run.fork(*assignment.priors)
        start = surface.cover.laplace.mean[[np.argmin(np.abs(surface.cover.deltas - reference).sum(axis=1))]]
        mode, _ = laplace(target.weighted(reference[None]), 1.0, start)
        by_study = [target.study_curvature(study, mode) for study in range(self.studies)]
        _, slopes, informations = map(np.concatenate, zip(*by_study, strict=True))
        root = np.linalg.inv(repaired_cholesky(target.curvature(mode, 0.0)[2])[0]).T
        root = root @ np.linalg.eigh(root.T @ np.tensordot(reference, informations, 1) @ root)[1]
        data = self._stan_data(target, surface) | target.whitening(mode[0], root)
        data |= {name: [getattr(prior, name) for prior in assignment.priors] for name in ("a", "b")}
        data |= {"gain": np.maximum(np.einsum("ip,sij,jp->ps", root, informations, root), 0), "pull": (slopes @ root).T}
        data |= {"reference": reference, "logit_centre": centre, "logit_scale": np.maximum((high - low) / 2, 1e-3)}
        return target.fit("separate_deltas", data, self.studies, sampling, run)

    def samples(
        self, prior: Hypothesis, surface: Surface, sampling: Sampling, run: Run
    ) -> list[tuple[Assignment, StanFit | None]]:
        """Return each assignment with Stan's fit, or with None if the data all but rule it out."""
        return [
            (assignment, self.sample(assignment, surface, sampling, run) if share > 1e-6 else None)
            for assignment, share in zip(*self.assignments(prior, surface), strict=True)
        ]

    def marginal(self, samples: Sequence[tuple[Assignment, StanFit | None]], run: Run) -> Marginal:
        """Return the bridge-sampled marginal likelihood under the whole prior, from the result of `samples`."""
        weights, marginals = zip(*((one.weight, Marginal.of(fit)) for one, fit in samples if fit), strict=True)
        return mix(weights, marginals, run.rng())

    def bridge(self, prior: Hypothesis, surface: Surface, sampling: Sampling, run: Run) -> Marginal:
        """Return the marginal likelihood under one prior by Stan and bridge sampling, with the surface's log C."""
        return self.marginal(self.samples(prior, surface, sampling, run), run)
