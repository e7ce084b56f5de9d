"""Replicated log Bayes factors by Laplace's approximation, where an audit shows that it is good enough.

A replicate's curve is the accurate observed curve plus a spline through the difference of their Laplace values. The
approximation fails as a replicate's curvature departs from the observed data's, as with separation. So a pilot is
ranked by that strain, and audited by importance sampling, to find how much strain can be trusted. Any replicate with
more takes the slower routes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._math import spline
from .._math.arrays import Array
from .._math.laplace_path import LaplacePath
from .._math.quadrature import log_marginals
from .._work.run import Run
from .curves import SampledCurve
from .ladder import shares
from .problem import Problem
from .replicates import ROUTES, ReferenceCurve, sampled_curves

TYPICAL_MISS, LARGEST_MISS = 0.012, 0.05
"""What an audit allows in a replicate's log Bayes factors: on a random sample, and on the most strained."""
_SHARES = (1.0, 0.98, 0.93, 0.8, 0.5)
"""Of the pilot, from the least strained, that are audited in turn until one passes."""
_SPACING = 0.25


@dataclass(frozen=True, kw_only=True)
class Audited(ABC):
    """An approximation to replicated log Bayes factors, and how far its audit trusts it."""

    most_strain: float = 0.0
    share: float = 0.0
    """Of the pilot that has no more strain; 0 if the audit failed."""
    error: float = 0.0
    """The root mean square miss that the audit found. It includes the audit's own error."""
    audited: int = 0

    @abstractmethod
    def log_bfs(self, problem: Problem, outcomes: Array, run: Run) -> tuple[Array, Array]:
        """(R, H), and each replicate's strain (R,)."""

    @abstractmethod
    def sampled(self, problem: Problem, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        """The same by importance sampling, and their errors (R,)."""

    @staticmethod
    def in_chunks(
        work: Callable[[Array], tuple[Array, Array]], dimension: int, outcomes: Array, run: Run
    ) -> tuple[Array, Array]:
        size = int(np.clip(4e5 / dimension**2, 8, 1024))
        if outcomes.ndim > 2:  # a time is spread over intervals, which takes many times its own memory
            size = min(size, max(800_000 // outcomes[0].size, 8))
        chunks = np.array_split(outcomes, -(-len(outcomes) // size))
        log_bfs, strain = zip(*run.map(work, chunks, "Replicates", threads=True), strict=True)
        return np.concatenate(log_bfs), np.concatenate(strain)

    def audit(self, problem: Problem, pilot: Array, sample: int, run: Run) -> Self:
        """From a pilot of outcomes in random order. Each try checks `sample` of them, and the most strained too."""
        log_bfs, strain = self.log_bfs(problem, pilot, run)
        order, misses = np.argsort(strain, kind="stable")[: np.isfinite(strain).sum()], dict[int, float]()
        for share in _SHARES:
            if len(kept := order[: int(share * len(pilot))]) < 2 * sample:
                break
            typical, extreme = np.sort(kept)[:sample], kept[-(sample // 3) :]
            if new := [index for index in np.union1d(typical, extreme).tolist() if index not in misses]:
                misses.update(zip(new, self._misses(problem, pilot[new], log_bfs[new], run.fork(share)), strict=True))
            error = float(np.sqrt(np.mean([misses[index] ** 2 for index in typical])))
            if error <= TYPICAL_MISS and max(misses[index] for index in (*typical, *extreme)) <= LARGEST_MISS:
                passed = replace(self, most_strain=float(strain[kept[-1]]), share=len(kept) / len(pilot))
                return replace(passed, error=error, audited=len(misses))
        return replace(self, audited=len(misses))

    def _misses(self, problem: Problem, outcomes: Array, log_bfs: Array, run: Run) -> list[float]:
        """Each one's root mean square miss over the hypotheses. One that may be the audit's own is measured again."""
        misses, todo = np.full(len(outcomes), np.inf), np.arange(len(outcomes))
        for effort in (1, 4, 16):
            if not len(todo):
                break
            sampled, errors = self.sampled(problem, outcomes[todo], effort, run.fork(effort))
            found = np.sqrt(((sampled - log_bfs[todo]) ** 2).mean(axis=1))
            misses[todo] = np.where(np.isfinite(errors), found, np.inf)
            todo = todo[(misses[todo] > TYPICAL_MISS) & (found < 3 * errors)]
        return list(misses)

    def or_else(
        self, slower: Callable[[Array, Run], tuple[Array, Array, Array]], problem: Problem, outcomes: Array, run: Run
    ) -> tuple[Array, Array, Array]:
        """As `replicated_log_bfs`. Replicates that the audit does not cover take the slower routes."""
        log_bfs, strain = self.log_bfs(problem, outcomes, run)
        errors, routes = np.full(len(outcomes), self.error), np.full(len(outcomes), ROUTES.index("laplace"))
        if len(rest := np.flatnonzero(strain > self.most_strain)):
            log_bfs[rest], errors[rest], routes[rest] = slower(outcomes[rest], run)
        return log_bfs, errors, routes

    def diagnostics(self) -> dict[str, Any]:
        return {"replicates": self.audited, "passed": self.share > 0, "error": self.error}


@dataclass(frozen=True)
class Shortcut(Audited):
    path: LaplacePath
    interpolation: Array
    """(knots, nodes)"""
    relevance: Array
    """(knots,): the most that any prior's posterior leans on each."""
    reference: ReferenceCurve

    @classmethod
    def of(cls, problem: Problem, curve: SampledCurve, reference: ReferenceCurve) -> Self:
        """Knots reach down to where no prior's posterior has mass left."""
        at = curve.nodes.log_delta
        lowest = max(at[np.argmax(curve.mass.cumsum(axis=1).max(axis=0) > 1e-5)], reference.knots[0])
        bottom = min(float(spline.stretch(np.array(lowest))), -3 * _SPACING)
        positions = np.linspace(bottom, 0, int(np.ceil(-bottom / _SPACING)) + 1)
        knots = spline.unstretch(positions)
        interpolation = spline.evaluate(positions, spline.cubic(positions, np.eye(len(knots))), spline.stretch(at))
        path = LaplacePath.of(problem.target(problem.observed[None]), knots[::-1], curve.ladder[-1].laplace.mean[0])
        return cls(path, interpolation.T[::-1], (curve.mass @ shares(knots, at)).max(axis=0)[::-1], reference)

    def _log_bfs(self, curves: Array) -> Array:
        marginals = log_marginals(curves, self.reference.log_priors)
        return marginals[:, :-1] - marginals[:, -1:]

    def _chunk(self, problem: Problem, outcomes: Array) -> tuple[Array, Array]:
        log_z, strain = self.path.differences(problem.target(outcomes, rough=True), len(outcomes))
        curves = (
            self.reference.log_evidence + np.nan_to_num(log_z - log_z[:, :1], posinf=0, neginf=0) @ self.interpolation
        )
        strain = (strain * np.sqrt(self.relevance)).max(axis=1)
        return self._log_bfs(curves), np.where(np.isfinite(strain + log_z.sum(axis=1)), strain, np.inf)

    def log_bfs(self, problem: Problem, outcomes: Array, run: Run) -> tuple[Array, Array]:
        return self.in_chunks(partial(self._chunk, problem), problem.dimension, outcomes, run)

    def sampled(self, problem: Problem, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        """Many rows are worth sharing between threads."""
        counts = self.reference.counts(effort * 64 * (problem.dimension + 2), 1e-3 / effort**4)

        def work(part: Array) -> tuple[Array, Array]:
            target = problem.target(outcomes[part], rough=self.reference.ladder[1].log_delta > -30)
            return sampled_curves(target, len(part), self.reference, counts, effort > 4, run.task(part[0]))

        cost = problem.target(outcomes[:1]).cost * counts.sum() * len(outcomes)
        parts = np.array_split(np.arange(len(outcomes)), min(len(outcomes), 1 + int(cost / 3e7), 8))
        curves, errors = zip(*run.map(work, parts, "Audit", threads=True), strict=True)
        return self._log_bfs(np.concatenate(curves)), np.concatenate(errors)
