"""Replicated log Bayes factors by Laplace's approximation, where an audit shows that it is good enough.

A replicate's curve is the accurate observed curve plus a spline through the difference of their Laplace values. This
is the shortcut for a shared δ; audit.py decides which replicates may take it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._math import spline
from .._math.arrays import Array
from .._math.laplace_path import LaplacePath
from .._math.quadrature import log_marginals
from .._work.run import Run
from .audit import AuditedShortcut
from .curves import SampledCurve
from .ladder import shares
from .problem import Problem
from .replicates import ReferenceCurve, sampled_curves

_SPACING = 0.25
"""The widest gap between knots, on the stretched scale of log δ."""


@dataclass(frozen=True)
class Shortcut(AuditedShortcut):
    """The Laplace shortcut for a shared δ. Its knots fall from δ = 1."""

    path: LaplacePath
    """The observed data's modes at the knots."""
    interpolation: Array
    """(knots, nodes): takes values at the knots to their spline at the quadrature's nodes."""
    relevance: Array
    """(knots,): the most that any prior's posterior leans on each."""
    reference: ReferenceCurve

    @classmethod
    def of(cls, problem: Problem, curve: SampledCurve, reference: ReferenceCurve) -> Self:
        """Return the shortcut around the observed curve, not yet audited.

        Its knots reach down to where no prior's posterior has mass left.
        """
        at = curve.nodes.log_delta
        lowest = max(at[np.argmax(curve.mass.cumsum(axis=1).max(axis=0) > 1e-5)], reference.knots[0])
        bottom = min(float(spline.stretch(np.array(lowest))), -3 * _SPACING)
        positions = np.linspace(bottom, 0, int(np.ceil(-bottom / _SPACING)) + 1)
        knots = spline.unstretch(positions)
        interpolation = spline.evaluate(positions, spline.cubic(positions, np.eye(len(knots))), spline.stretch(at))
        path = LaplacePath.of(problem.target(problem.observed[None]), knots[::-1], curve.ladder[-1].laplace.mean[0])
        return cls(path, interpolation.T[::-1], (curve.mass @ shares(knots, at)).max(axis=0)[::-1], reference)

    def _log_bfs(self, curves: Array) -> Array:
        """Return the log Bayes factors (R, H) from log evidence curves (R, nodes)."""
        marginals = log_marginals(curves, self.reference.log_priors)
        return marginals[:, :-1] - marginals[:, -1:]

    def _chunk(self, problem: Problem, outcomes: Array) -> tuple[Array, Array]:
        """Return what `log_bfs` does, for one chunk of outcomes."""
        log_z, mismatch = self.path.differences(problem.target(outcomes, rough=True), len(outcomes))
        curves = (
            self.reference.log_evidence + np.nan_to_num(log_z - log_z[:, :1], posinf=0, neginf=0) @ self.interpolation
        )
        mismatch = (mismatch * np.sqrt(self.relevance)).max(axis=1)
        return self._log_bfs(curves), np.where(np.isfinite(mismatch + log_z.sum(axis=1)), mismatch, np.inf)

    def log_bfs(self, problem: Problem, outcomes: Array, run: Run) -> tuple[Array, Array]:
        return self.in_chunks(partial(self._chunk, problem), problem.dimension, outcomes, run)

    def sampled(self, problem: Problem, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        """Return log Bayes factors (R, H) by importance sampling and their errors (R,), on threads if rows are many."""
        counts = self.reference.counts(effort * 64 * (problem.dimension + 2), 1e-3 / effort**4)

        def work(part: Array) -> tuple[Array, Array]:
            target = problem.target(outcomes[part], rough=self.reference.ladder[1].log_delta > -30)
            return sampled_curves(target, len(part), self.reference, counts, effort > 4, run.task(part[0]))

        cost = problem.target(outcomes[:1]).cost * counts.sum() * len(outcomes)
        parts = np.array_split(np.arange(len(outcomes)), min(len(outcomes), 1 + int(cost / 3e7), 8))
        curves, errors = zip(*run.map(work, parts, "Audit", threads=True), strict=True)
        return self._log_bfs(np.concatenate(curves)), np.concatenate(errors)
