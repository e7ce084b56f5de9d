"""With a δ for each study: proposals that cover every δ, and draws from them until log Z or log C is accurate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from .._core.priors import Beta
from .._math import tensor
from .._math.arrays import Array, group_error
from .._math.importance import GROUPS, Pilot, adapt, draw, try_proposal
from .._math.newton import laplace
from .._math.ridge import stretches
from .._math.student import Student
from .._math.target import Target
from .._math.tensor import JointSample
from .ladder import pilot_size
from .problem import Problem

_BUDGET = 8e9
"""Nanoseconds by the target's own estimate of its cost."""
_MOST_PROPOSALS = 300
_MOST_RIDGES = 8


class JointTarget(Target, Protocol):
    """Its `history` is a weighted sum over the studies. `curvature` also takes a δ for each study."""

    @property
    def own(self) -> Target:
        """Without the history."""

    def histories(self, theta: Array) -> Array:
        """Each study's log likelihood (studies, R, S)."""

    def weighted(self, weights: Array) -> Self:
        """With these weights (R, studies), or (1, studies) for all."""


class JointProblem(Protocol):
    """A `Problem` whose historical studies are kept apart."""

    pooled: Problem
    studies: int
    history_key: str

    def target(self, outcomes: Array, rough: bool = False) -> JointTarget: ...

    def history_target(self) -> JointTarget: ...

    def exact_log_c(self) -> Callable[[Array], float] | None: ...


def _rows(student: Student, index: Sequence[int] | Array) -> Student:
    return Student(student.mean[index], student.root[index])


@dataclass(frozen=True)
class Modes:
    """Laplace's approximation at every cell of a grid."""

    deltas: Array
    """(cells, studies)"""
    normal: Student
    log_z: Array

    @classmethod
    def of(cls, target: JointTarget, axis: Array, studies: int) -> Self:
        deltas, found = tensor.cells(axis, studies), []
        pooled = laplace(target, 1.0, np.zeros((1, target.dimension)))[0]
        for part in np.array_split(deltas, 1 + int(len(deltas) * (target.cost + 200) / 5e5)):
            if len(part):
                tilted = target.weighted(part)
                mean, root = laplace(tilted, 1.0, np.repeat(pooled, len(part), axis=0))
                height = np.add(*tilted.terms(mean[..., None]))[:, 0]
                found.append((mean, root, height + np.linalg.slogdet(root)[1]))
        mean, root, log_z = (np.concatenate(each) for each in zip(*found, strict=True))
        return cls(deltas, Student(mean, root), log_z.reshape((len(axis),) * studies))

    def cover(self, relevance: Array) -> tuple[list[int], Array]:
        """Cells, the most relevant first, such that each is near one of them; and which of them each is near."""
        mean, root = self.normal.mean, self.normal.root
        dimension, volume = mean.shape[1], np.linalg.slogdet(root)[1]
        reach = (0.6 + dimension / 12) * np.where(relevance > 1e-3 / len(relevance), 1, 3)
        while True:
            picks, owner, left = list[int](), np.zeros(len(mean), int), np.argsort(-relevance, kind="stable")
            while len(left) and len(picks) < _MOST_PROPOSALS:
                inverse = np.linalg.inv(root[pick := left[0]])
                squares = ((inverse @ root[left]) ** 2).sum(axis=(1, 2))
                squares += (((mean[left] - mean[pick]) @ inverse.T) ** 2).sum(axis=1)
                # The Kullback–Leibler divergence between the two normals.
                far = (squares - dimension) / 2 + volume[pick] - volume[left] > reach[left]
                owner[left[~far]], left = len(picks), left[far]
                picks.append(pick)
            if not len(left):
                return picks, owner
            reach = 2 * reach


@dataclass(frozen=True)
class Cover:
    """Proposals for one data set."""

    deltas: Array
    laplace: Student
    proposals: Student
    relevance: Array
    """The most that any prior's posterior leans on each."""

    def each(self) -> list[Student]:
        return [_rows(self.proposals, [index]) for index in range(len(self.deltas))]

    def counts(self, total: float, fewest: int = 1) -> Array:
        """Powers of two that sum to about this."""
        share = np.sqrt(self.relevance)
        return 2 ** np.round(np.log2(np.maximum(share / share.sum() * total, fewest))).astype(int)

    def above(self, floor: float) -> Self:
        kept = np.flatnonzero(self.relevance >= min(floor, self.relevance.max()))
        modes, proposals = _rows(self.laplace, kept), _rows(self.proposals, kept)
        return replace(
            self, deltas=self.deltas[kept], laplace=modes, proposals=proposals, relevance=self.relevance[kept]
        )

    def draw(self, target: JointTarget, counts: Array, rng: np.random.Generator) -> JointSample:
        sample = draw(target.own, self.each(), counts, rng)
        return JointSample(sample.theta, target.histories(sample.theta[None])[:, 0], sample.log_weight, GROUPS)


def _with_ridges(target: JointTarget, cover: Cover, pilot: Pilot) -> tuple[Cover, Array]:
    """With proposals along any ridge of the most relevant cells; and the old proposal that each one belongs to."""
    source, proposals = list(range(len(cover.deltas))), [cover.proposals]
    for index in np.argsort(-cover.relevance, kind="stable")[:_MOST_RIDGES]:
        at = [index]
        own = Pilot(_rows(pilot.proposal, at), pilot.theta[at], pilot.history[at], pilot.log_weight[at])
        for _, shape in stretches(target.weighted(cover.deltas[at]), 1.0, _rows(cover.laplace, at), own):
            source.append(index)
            proposals.append(shape)
    joined = Student(
        np.concatenate([each.mean for each in proposals]), np.concatenate([each.root for each in proposals])
    )
    relevance = np.append(cover.relevance, cover.relevance[source[len(cover.deltas) :]] / 16)
    return Cover(cover.deltas[source], _rows(cover.laplace, source), joined, relevance), np.array(source)


def sample_until(
    target: JointTarget, modes: Modes, axis: Array, relevance: Array, tolerance: float, rng: np.random.Generator
) -> tuple[Cover, JointSample]:
    """As `refine`, on the grid of the modes. The work has a budget, so the caller must still look at the errors."""
    relevance, dimension = relevance.ravel() + 1e-12, target.dimension
    picks, owner = modes.cover(relevance)
    tilted, normal, total = (
        target.weighted(modes.deltas[picks]),
        _rows(modes.normal, picks),
        np.bincount(owner, relevance),
    )
    pilot = adapt(tilted, 1.0, try_proposal(tilted, normal, pilot_size(dimension), rng), 3, rng)
    plain = Cover(modes.deltas[picks], normal, pilot.proposal, np.minimum(total, 1))
    cover, source = _with_ridges(target, plain, pilot)
    cost = target.cost + 1000 + len(source) * (10 + dimension * (2 + dimension / 10))
    most = min(max(_BUDGET / cost, 100_000), 1_000_000, 2e7 / dimension) / GROUPS
    counts = cover.counts(min(4 * pilot_size(dimension), most / 2), 8)
    while True:
        sample = cover.draw(target, counts, rng)
        errors = np.bincount(owner, relevance * group_error(sample.integrals(axis)[1]).ravel()) / total
        excess = (errors * np.sqrt(plain.relevance))[source] / tolerance
        doublings = np.clip(np.ceil(1.5 * np.log2(np.maximum(excess, 1e-9))), 0, 4).astype(int)
        while doublings.any() and (counts << doublings).sum() > most:
            doublings = np.maximum(doublings - 1, 0)
        if excess.max() <= 1.25 or not doublings.any():
            return cover, sample
        counts = counts << doublings


USUAL_PRIORS = (Beta(6, 0.5), Beta(1, 1), Beta(1, 6))
"""log C is first made accurate where these have mass, so that it owes nothing to the current data."""
