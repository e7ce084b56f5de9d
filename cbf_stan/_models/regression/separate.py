"""A regression whose historical studies each have their own δ, in NumPy and in Stan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import expit

from ..._core.priors import Beta, Hypothesis, parts
from ..._evidence.check import mix
from ..._evidence.problem import Marginal, Problem
from ..._evidence.separate_surface import Surface, product_rule
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math import spline
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.newton import laplace, repaired_cholesky
from ..._math.target import LOWEST_HISTORY
from ..._work.hashing import digest
from ..._work.run import Run
from ..glm import Patterns
from .density import Basis, GLMTarget, near_zero
from .problem import GLMProblem


@dataclass(frozen=True)
class SeparateTarget:
    """See `JointTarget`."""

    own: GLMTarget
    pasts: tuple[GLMTarget, ...]
    """Each study alone, with no initial prior."""
    weights: Array

    @property
    def dimension(self) -> int:
        return self.own.dimension

    @property
    def cost(self) -> float:
        return self.own.cost + sum(each.cost for each in self.pasts)

    @property
    def ridged(self) -> bool:
        return self.own.ridged

    def weighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def take(self, index: Array) -> Self:
        weights = self.weights if len(self.weights) == 1 else self.weights[index]
        return replace(self, own=self.own.take(index), weights=weights)

    def thinned(self) -> Self:
        return replace(self, own=self.own.thinned(), pasts=tuple(each.thinned() for each in self.pasts))

    def histories(self, theta: Array) -> Array:
        return np.array([each.terms(theta)[1] for each in self.pasts])

    def terms(self, theta: Array) -> tuple[Array, Array]:
        history = (self.weights.T[..., None] * self.histories(theta)).sum(axis=0)
        return self.own.terms(theta)[0], np.fmax(history, LOWEST_HISTORY)

    def curvature(self, theta: Array, delta: float | Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.own.curvature(theta, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            for weight, past in zip((self.weights * delta).T, self.pasts, strict=True):
                own, slope, information = past.curvature(theta, 1.0)
                value += weight * own
                gradient += weight[:, None] * slope
                hessian += weight[:, None, None] * information
        return np.fmax(value, -np.inf), gradient, hessian


@dataclass(frozen=True)
class Assignment:
    """A part of the prior for each study. Under a mixture, each δ is an independent draw from it."""

    priors: tuple[Beta, ...]
    weight: float
    log_marginal: float
    logits: Array
    """(studies, 3): each logit δ's posterior median, between its 16% and 84% points."""


class SeparateProblem:
    """See `JointProblem`. The studies are in an order set by their rows, so that the user's changes nothing."""

    def __init__(self, problem: GLMProblem, study: Array) -> None:
        self.problem, self.studies, self.pooled = problem, int(study.max()) + 1, problem
        rows, places = problem.past_rows
        apart = rows.by_study()
        keys = [digest(*map(np.ascontiguousarray, each.content)) for each in apart]
        self.order = np.argsort(keys, kind="stable")
        """The user's place of each study."""
        self.pasts = [problem.family.study(apart[k], places).patterns(apart[k].y[None]) for k in self.order]
        self.history_key = digest(problem.family.key, problem.basis.mean, problem.basis.covariance, *sorted(keys))

    pooled: Problem

    def _target(self, basis: Basis, current: Patterns | None, rough: bool = False) -> SeparateTarget:
        family, flat = self.problem.family, replace(basis, prior_sd=np.full(len(basis.mean), np.inf))
        pasts = tuple(GLMTarget.of(family, flat, None, past, rough) for past in self.pasts)
        return SeparateTarget(GLMTarget.of(family, basis, current, None, rough), pasts, np.ones((1, self.studies)))

    def target(self, outcomes: Array, rough: bool = False) -> SeparateTarget:
        return self._target(self.problem.basis, self.problem.current.patterns(outcomes), rough)

    @cached_property
    def _history_basis(self) -> Basis:
        return Basis.of(self.problem.basis.mean, self.problem.basis.covariance, self.pasts)

    def history_target(self) -> SeparateTarget:
        return self._target(self._history_basis, None)

    def exact_log_c(self) -> Callable[[Array], float] | None:
        """A study with the weight δ is one with δ times as many patients."""
        if self.problem.exact_log_c() is None:
            return None
        basis, pasts = self._history_basis, [self._history_basis.rotate(each) for each in self.pasts]
        study = np.repeat(np.arange(self.studies), [len(each.count) for each in pasts])
        x, offset, count, spread, constant = (
            np.concatenate([getattr(each, name) for each in pasts])
            for name in ("x", "offset", "count", "spread", "constant")
        )
        y = np.hstack([each.y for each in pasts])

        def log_c(deltas: Array) -> float:
            share = deltas / deltas.max()
            totals = (np.array([each @ share]) for each in (spread, constant))
            found = self.problem.log_c_of(basis, Patterns(x, offset, count * share[study], y * share[study], *totals))
            assert found is not None
            return found(deltas.max())

        return log_c

    def assignments(self, prior: Hypothesis, surface: Surface) -> tuple[list[Assignment], Array]:
        """With their posterior probabilities."""
        weights, components = zip(*parts(prior), strict=True)
        surface, found = replace(surface, rule=product_rule(components, self, 0.6)), []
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
            found.append(Assignment(tuple(components[k] for k in picks), weight, value, np.array(logits)))
        return found, normalize(np.array([np.log(each.weight) + each.log_marginal for each in found]))

    def _stan_data(self, target: SeparateTarget, surface: Surface) -> dict[str, Any]:
        each, knots = [past.stan_data() for past in target.pasts], surface.knots
        data = target.own.stan_data()
        data |= {name: np.concatenate([one[name] for one in each]) for name in ("X0", "shift0", "y0", "count0")}
        sizes, spreads, constants = (np.array([one[name] for one in each]) for name in ("N0", "spread0", "constant0"))
        data |= {"S": self.studies, "N0": sizes.sum(), "first": sizes.cumsum() - sizes + 1, "last": sizes.cumsum()}
        data |= {"spreads": spreads, "constants": constants - surface.slopes}
        c3, c2, c1, c0 = spline.cubic(knots, np.eye(len(knots))).mT
        log_c = surface.gentle_log_c.reshape(-1, len(knots))
        data |= {"K": len(knots), "R": len(log_c), "knot": knots, "log_c": log_c}
        return data | {"c3": c3, "c2": c2, "c1": c1, "c0": c0[:, 0]}

    def sample(self, assignment: Assignment, surface: Surface, sampling: Sampling, run: Run) -> StanFit:
        """Draws of θ, then each logit δ. Beside log C, the surface only sets the sampler's coordinates."""
        target, (low, centre, high) = self.target(self.problem.observed[None]), assignment.logits.T
        reference, run = expit(centre), run.fork(*assignment.priors)
        start = surface.cover.laplace.mean[[np.argmin(np.abs(surface.cover.deltas - reference).sum(axis=1))]]
        mode, _ = laplace(target.weighted(reference[None]), 1.0, start)
        _, slopes, informations = (
            np.concatenate(each) for each in zip(*(past.curvature(mode, 1.0) for past in target.pasts), strict=True)
        )
        root = np.linalg.inv(repaired_cholesky(target.own.curvature(mode, 0.0)[2])[0]).T
        root = root @ np.linalg.eigh(root.T @ np.tensordot(reference, informations, 1) @ root)[1]
        data = self._stan_data(target, surface) | target.own.whitening(mode[0], root)
        data |= {name: [getattr(prior, name) for prior in assignment.priors] for name in ("a", "b")}
        data |= {"gain": np.maximum(np.einsum("ip,sij,jp->ps", root, informations, root), 0), "pull": (slopes @ root).T}
        data |= {"reference": reference, "logit_centre": centre, "logit_scale": np.maximum((high - low) / 2, 1e-3)}
        inits = near_zero(sampling, self.problem.dimension + self.studies, run)
        return fit_program(target.own.program("separate_deltas"), data, inits, sampling, run, True)

    def samples(
        self, prior: Hypothesis, surface: Surface, sampling: Sampling, run: Run
    ) -> list[tuple[Assignment, StanFit | None]]:
        """An assignment that the data all but rule out is not sampled."""
        return [
            (each, self.sample(each, surface, sampling, run) if share > 1e-6 else None)
            for each, share in zip(*self.assignments(prior, surface), strict=True)
        ]

    def marginal(self, samples: Sequence[tuple[Assignment, StanFit | None]], run: Run) -> Marginal:
        weights, marginals = zip(*((each.weight, Marginal.of(fit)) for each, fit in samples if fit), strict=True)
        return mix(weights, marginals, run.rng())

    def bridge(self, prior: Hypothesis, surface: Surface, sampling: Sampling, run: Run) -> Marginal:
        return self.marginal(self.samples(prior, surface, sampling, run), run)
