"""Replicated log Bayes factors with a δ for each study.

A replicate's surface is the observed one plus its difference from it. The differences come from Laplace's approximation
where an audit allows, and else from importance sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._core.priors import Hypothesis
from .._math import spline, tensor
from .._math.arrays import Array, group_error
from .._math.importance import adapt, importance_weights, try_proposal
from .._math.laplace_path import LaplacePath
from .._math.newton import laplace
from .._math.student import Student, standard_points
from .._math.tensor import JointSample, ProductRule
from .._work.run import Run
from .audit import AuditedShortcut
from .curves import SMALLEST_ESS
from .ladder import pilot_size, shares
from .replicates import LARGEST_ERROR, ROUTES, TYPICAL_ERROR
from .separate_sampling import JointProblem
from .separate_surface import Surface, halved, observed_surface, probes

_BLOCKS = 8
"""A replicate's draws come in this many blocks, whose spread gives its error."""
_AT_ONCE = 2**20
"""About how many values of surfaces are held at a time."""
_SKELETON_MISS = 0.002
"""The root mean square by which the skeleton may miss any cell's weighted difference in log Z."""
_SMALLEST_ESS = 50
"""With fewer effective draws than this, a replicate's estimated error is not trusted."""
_SPARE = 4
"""How many cells of the skeleton test, in each replicate, what the others predict."""


@dataclass(frozen=True)
class Reference:
    """What the observed data's surface tells the replicates. The null is the last prior."""

    problem: JointProblem
    priors: Sequence[Hypothesis]
    surface: Surface
    rule: ProductRule
    """The quadrature for the replicates, which may have fewer nodes than the surface's."""
    first: int
    """The index of the lowest of the coarse knots at which any posterior has mass."""

    @cached_property
    def log_evidence(self) -> Array:
        """Return the observed log evidence at the nodes of `rule`."""
        return self.rule.at_nodes(self.surface.at_knots, self.surface.knots)

    @cached_property
    def offset(self) -> Array:
        """Return what this rule's few nodes miss in each observed log marginal likelihood, as (H + 1,)."""
        return self.surface.marginals - self.rule.marginals(self.log_evidence[None])[0]

    def log_bfs(self, differences: Array, matrix: Array) -> Array:
        """Return log Bayes factors (R, H), from differences (R, ...) from the observed log Z on a grid of knots.

        `matrix` (nodes, knots) takes values at the knots of one axis to their spline at the nodes.
        """
        step = max(_AT_ONCE // self.log_evidence.size, 1)
        chunks = []
        for start in range(0, len(differences), step):
            moved = tensor.along(differences[start : start + step], matrix, self.problem.studies)
            chunks.append(self.rule.marginals(moved + self.log_evidence))
        marginals = np.concatenate(chunks) + self.offset
        return marginals[:, :-1] - marginals[:, -1:]

    def sampled(self, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        """Return the log Bayes factors (R, H) of R outcomes by importance sampling, and their errors (R,).

        `effort` multiplies the number of draws. Above 1, the proposals are also adapted to each replicate.
        """
        size = max(32 // effort, 2)
        jobs = [(outcomes[start : start + size], run.task(start)) for start in range(0, len(outcomes), size)]
        chunks = run.map(lambda job: self._sampled(job[0], effort, job[1].rng()), jobs, "Replicates", threads=True)
        log_bfs, errors = zip(*chunks, strict=True)
        return np.concatenate(log_bfs), np.concatenate(errors)

    def _sampled(self, outcomes: Array, effort: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return what `sampled` does, for one chunk of outcomes. An error is infinite where it cannot be trusted.

        Each proposal moves with the replicate's mode. The blocks are parts of one Sobol net, so their spread overstates
        the error.
        """
        surface, target, size = self.surface, self.problem.target(outcomes), len(outcomes)
        cover, dimension = surface.cover, target.dimension
        proposals = []
        # A replicate may lean on δ that the observed data rule out, so no proposal is left out.
        counts = cover.counts(effort * 192 * (dimension + 2), effort * 2 * _BLOCKS)
        for deltas, mean, root, observed_proposal in zip(
            cover.deltas, cover.laplace.mean, cover.laplace.root, cover.each(), strict=True
        ):
            tilted = target.weighted(deltas[None])
            modes, roots = laplace(tilted, 1.0, np.tile(mean, (size, 1)))
            carry = roots @ np.linalg.inv(root)
            proposal = Student(modes + carry @ (observed_proposal.mean[0] - mean), carry @ observed_proposal.root)
            if effort > 1:
                proposal = adapt(
                    tilted, 1.0, try_proposal(tilted, proposal, pilot_size(dimension), rng), 2, rng
                ).proposal
            proposals.append(proposal)
        parts = [
            proposal.place(standard_points(dimension, int(count), size, rng)).reshape(size, dimension, _BLOCKS, -1)
            for proposal, count in zip(proposals, counts, strict=True)
        ]
        theta = np.concatenate(parts, axis=3).reshape(size, dimension, -1)
        log_weight, _ = importance_weights(target.own, proposals, counts, theta)
        histories = target.histories(theta)
        knots = surface.knots[2 * self.first :]
        by_replicate, sound = [], []
        matrix = tensor.cardinal(knots, self.rule.positions)
        observed = surface.numerator.value[(slice(2 * self.first, None),) * len(histories)]
        for index in range(size):
            sample = JointSample(theta[index], histories[:, index], log_weight[index], _BLOCKS)
            value, deviations = sample.integrals(tensor.deltas(knots))
            by_replicate.append(self.log_bfs(value - observed + np.concatenate([[0 * value], deviations]), matrix))
            ess = sample.ess(tensor.deltas(knots[::2]), halved(value))
            sound.append(self._is_covered(tensor.along(value - observed, matrix, value.ndim), ess))
        log_bfs = np.array(by_replicate)
        return log_bfs[:, 0], np.where(sound, np.sqrt((group_error(log_bfs[:, 1:], axis=1) ** 2).mean(axis=1)), np.inf)

    @cached_property
    def _lumping(self) -> tuple[Array, list[int]]:
        """Return the matrix (nodes, knots) that shares mass out to the coarse knots, and three priors to probe."""
        return shares(self.surface.knots[::2][self.first :], self.rule.positions), probes(self.rule)[:3]

    def _is_covered(self, difference: Array, ess: Array) -> bool:
        """Return whether a replicate's posteriors keep to where its draws are many, and off the lowest knot.

        `difference` is its log Z less the observed one at the nodes, and `ess` its effective draws at the coarse knots.
        """
        mass = self.rule.lumped(self.log_evidence + difference, *self._lumping)
        inner = mass[:, *(slice(min(self.first, 1), None),) * ess.ndim].reshape(len(mass), -1).sum(axis=1)
        return bool(inner.min() > 0.995 and (mass / ess).reshape(len(mass), -1).sum(axis=1).max() < 1 / _SMALLEST_ESS)

    def replicated_log_bfs(self, outcomes: Array, run: Run) -> tuple[Array, Array, Array]:
        """Return the log Bayes factors (R, H) of R outcomes, their errors (R,), and their indices in `ROUTES` (R,).

        Rough ones are redone with more draws, and then as the observed data are.
        """
        log_bfs, errors = self.sampled(outcomes, 1, run.fork(1))
        routes = np.full(len(outcomes), ROUTES.index("first_pass"))
        if len(redo := np.flatnonzero(~(errors <= 1.5 * TYPICAL_ERROR))):
            log_bfs[redo], errors[redo] = self.sampled(outcomes[redo], 4, run.fork(4))
            routes[redo] = ROUTES.index("more_draws")
        for index in np.flatnonzero(~(errors <= LARGEST_ERROR)):
            surface = observed_surface(self.problem, self.priors, TYPICAL_ERROR, run.task(index), outcomes[index])
            log_bfs[index], routes[index] = surface.marginals[:-1] - surface.marginals[-1], ROUTES.index("own_ladder")
            sound = min(surface.ess(surface.numerator), surface.ess(surface.denominator)) >= SMALLEST_ESS
            errors[index] = np.sqrt((surface.errors(against_last=True) ** 2).mean()) if sound else np.inf
        routes[~(errors <= LARGEST_ERROR)] = ROUTES.index("unreliable")
        return log_bfs, np.fmin(errors, 1), routes


def _skeleton(pilot: Array, weight: Array) -> list[int]:
    """Return a few cells whose values in the replicates `pilot` (R, cells) predict all the others'.

    They are picked by pivoted Gram–Schmidt, with each cell scaled by its `weight` (cells,). The spare cells come last.
    """
    rest = pilot * weight
    picks: list[int] = []
    spare = _SPARE
    while spare and len(picks) < min(len(pilot) // 2, pilot.shape[1]):
        norms = np.linalg.norm(rest, axis=0)
        if picks and norms.max() < 1e-9:
            break
        spare -= norms.max() < _SKELETON_MISS * np.sqrt(len(pilot))
        picks.append(int(np.argmax(norms)))
        unit = rest[:, picks[-1]] / (norms.max() or 1)
        rest = rest - np.outer(unit, unit @ rest)
    return picks


@dataclass(frozen=True, kw_only=True)
class JointShortcut(AuditedShortcut):
    """The Laplace shortcut for separate δs.

    Laplace's differences vary in few ways between replicates. So a few of the grid's cells, called the skeleton and
    chosen on training replicates, predict the rest. A replicate in which that fails a test is computed at every cell.
    """

    reference: Reference
    knots: Array
    path: LaplacePath
    """The observed data's modes at the cells, from all δ = 1 downwards."""
    weight: Array
    """(cells,): from 0 to 1, by how much any posterior leans on each."""
    skeleton: list[int] | None = None
    prediction: Array | None = None
    """(skeleton, cells): takes the differences at the skeleton to those at every cell."""
    test: Array | None = None
    """(skeleton, spare): gives what the spare cells differ by from their prediction."""

    @classmethod
    def of(cls, reference: Reference, training: Array, stride: int) -> Self:
        """Return the shortcut on every `stride`th of the surface's coarse knots, not yet audited.

        The outcomes `training` choose the skeleton. There is none if too few of them can be used, or if it would save
        nothing.
        """
        problem, surface = reference.problem, reference.surface
        knots = surface.knots[::2][max(reference.first - stride + 1, 0) :][::-stride][::-1]
        # From δ = 1 downwards, so that each search starts beside the last one's mode.
        log_deltas = tensor.cells(spline.unstretch(knots), problem.studies)[::-1]
        start = surface.cover.laplace.mean[np.argmax(surface.cover.deltas.sum(axis=1))]
        path = LaplacePath.of(problem.target(problem.pooled.observed[None]), log_deltas, start)
        mass = tensor.along(surface.mass, shares(knots, surface.knots[::2]).T, problem.studies).max(axis=0)
        weight = np.sqrt(np.minimum(mass.ravel()[::-1] * 2.0**problem.studies + 1e-6, 1))
        whole = cls(reference=reference, knots=knots, path=path, weight=weight)
        values = whole._differences(training, None)[0]
        if len(values := values[np.isfinite(values).all(axis=1)]) < 4 * _SPARE:
            return whole
        if not _SPARE < len(picks := _skeleton(values, weight)) < len(weight) - 1:
            return whole
        main, spare = picks[:-_SPARE], picks[-_SPARE:]
        test = np.vstack([np.linalg.lstsq(values[:, main], values[:, spare])[0], -np.eye(_SPARE)]) * weight[spare]
        order = np.argsort(picks)
        skeleton = np.array(picks)[order].tolist()
        prediction = np.linalg.lstsq(values[:, skeleton], values)[0]
        return replace(whole, skeleton=skeleton, prediction=prediction, test=test[order])

    def _differences(self, outcomes: Array, cells: list[int] | None) -> tuple[Array, Array]:
        """Return each outcome's log Z less the observed one (R, cells), and its curvature mismatch (R,).

        The differences are at these cells, or at all if None, and are measured from that at the grid's first cell.
        """
        chosen = np.arange(len(self.weight)) if cells is None else np.array([0, *cells])
        path = LaplacePath(tuple(self.path.knots[index] for index in chosen))
        log_z, mismatch = path.differences(self.reference.problem.target(outcomes, rough=True), len(outcomes))
        if cells is None and self.skeleton:  # the mismatch must mean the same in every replicate
            chosen = np.array([0, *self.skeleton])
            mismatch = mismatch[:, chosen]
        mismatch = (mismatch * self.weight[chosen]).max(axis=1)
        differences = log_z - log_z[:, :1]
        return differences if cells is None else differences[:, 1:], mismatch

    def _chunk(self, outcomes: Array) -> tuple[Array, Array]:
        """Return what `log_bfs` does, for one chunk of outcomes."""
        reference = self.reference
        values, mismatch = self._differences(outcomes, self.skeleton)
        if self.prediction is not None and self.test is not None:
            redo = np.flatnonzero(np.abs(values @ self.test).max(axis=1) > 10 * _SKELETON_MISS)
            values = values @ self.prediction
            if len(redo):
                values[redo], mismatch[redo] = self._differences(outcomes[redo], None)
        finite = np.isfinite(mismatch + values.sum(axis=1))
        knots = self.knots
        values = np.where(finite[:, None], values, 0)[:, ::-1].reshape(-1, *[len(knots)] * reference.problem.studies)
        log_bfs = reference.log_bfs(values, tensor.cardinal(knots, reference.rule.positions))
        return log_bfs, np.where(finite, mismatch, np.inf)

    def log_bfs(self, problem: object, outcomes: Array, run: Run) -> tuple[Array, Array]:
        return self.in_chunks(self._chunk, self.reference.problem.pooled.dimension, outcomes, run)

    def sampled(self, problem: object, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        return self.reference.sampled(outcomes, effort, run)
