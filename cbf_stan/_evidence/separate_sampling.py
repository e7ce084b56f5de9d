"""Importance sampling with a δ for each study.

Proposals are chosen to cover a grid of the δ, whose points are called cells. Draws are then made from them until log Z
or log C is accurate at the cells that matter.
"""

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
"""The most work for one sample, in nanoseconds by the target's own estimate of its cost."""
_MOST_PROPOSALS = 300
_MOST_RIDGES = 8
"""How many of the most relevant proposals are searched for a ridge."""


class JointTarget(Target, Protocol):
    """A `Target` whose `history` is a weighted sum over the studies. `curvature` also takes a δ for each study."""

    @property
    def own(self) -> Target:
        """Return the target without the history: the initial prior times the current likelihood."""

    def histories(self, theta: Array) -> Array:
        """Return each study's log likelihood (studies, R, S), at points (R, p, S)."""

    def weighted(self, weights: Array) -> Self:
        """Return the target with these weights on the studies: (R, studies), or (1, studies) for all data sets."""


class JointProblem(Protocol):
    """A `Problem` whose historical studies are kept apart."""

    pooled: Problem
    """The same model with one δ for all the studies."""
    studies: int
    history_key: str
    """A hash of everything that C(δ₁, …, δ_K) depends on."""

    def target(self, outcomes: Array, rough: bool = False) -> JointTarget:
        """Return the density whose integral is Z, for R sets of outcomes.

        `rough` allows errors near 1e-3 in its log.
        """

    def history_target(self) -> JointTarget:
        """Return the density with no current data, whose integral is C."""

    def exact_log_c(self) -> Callable[[Array], float] | None:
        """Return log C as a function of the δ (studies,), or None if it needs sampling."""


def _rows(student: Student, index: Sequence[int] | Array) -> Student:
    """Return the distributions at these indices of a batch."""
    return Student(student.mean[index], student.root[index])


@dataclass(frozen=True)
class Modes:
    """Laplace's approximation at every cell of a grid."""

    deltas: Array
    """(cells, studies): the δ at each cell."""
    normal: Student
    """The mode, and the root of the covariance, at each cell."""
    log_z: Array
    """Laplace's log integral, less a constant, with an axis for each study."""

    @classmethod
    def of(cls, target: JointTarget, axis: Array, studies: int) -> Self:
        """Return the approximations on the grid in which each study's δ takes the values `axis`."""
        deltas = tensor.cells(axis, studies)
        chunks = []
        pooled = laplace(target, 1.0, np.zeros((1, target.dimension)))[0]
        for part in np.array_split(deltas, 1 + int(len(deltas) * (target.cost + 200) / 5e5)):
            if len(part):
                tilted = target.weighted(part)
                mean, root = laplace(tilted, 1.0, np.repeat(pooled, len(part), axis=0))
                height = np.add(*tilted.terms(mean[..., None]))[:, 0]
                chunks.append((mean, root, height + np.linalg.slogdet(root)[1]))
        mean, root, log_z = (np.concatenate(column) for column in zip(*chunks, strict=True))
        return cls(deltas, Student(mean, root), log_z.reshape((len(axis),) * studies))

    def cover(self, relevance: Array) -> tuple[list[int], Array]:
        """Return a few cells such that every cell is near one of them, and which of them (cells,) each is near.

        The cells with the most `relevance` (cells,) are picked first.
        """
        mean, root = self.normal.mean, self.normal.root
        dimension, volume = mean.shape[1], np.linalg.slogdet(root)[1]
        reach = (0.6 + dimension / 12) * np.where(relevance > 1e-3 / len(relevance), 1, 3)
        while True:
            picks: list[int] = []
            owner = np.zeros(len(mean), int)
            left = np.argsort(-relevance, kind="stable")
            while len(left) and len(picks) < _MOST_PROPOSALS:
                inverse = np.linalg.inv(root[pick := left[0]])
                squares = ((inverse @ root[left]) ** 2).sum(axis=(1, 2))
                squares += (((mean[left] - mean[pick]) @ inverse.T) ** 2).sum(axis=1)
                # The Kullback–Leibler divergence between the two normals.
                far = (squares - dimension) / 2 + volume[pick] - volume[left] > reach[left]
                owner[left[~far]] = len(picks)
                left = left[far]
                picks.append(pick)
            if not len(left):
                return picks, owner
            reach = 2 * reach


@dataclass(frozen=True)
class Cover:
    """Proposals for one data set, which together cover its posteriors of θ over the whole grid of the δ."""

    deltas: Array
    """(proposals, studies): the δ for which each proposal was made."""
    laplace: Student
    proposals: Student
    relevance: Array
    """(proposals,): the most that any prior's posterior leans on each."""

    def each(self) -> list[Student]:
        """Return the proposals one by one."""
        return [_rows(self.proposals, [index]) for index in range(len(self.deltas))]

    def counts(self, total: float, fewest: int = 1) -> Array:
        """Return the draws for each proposal: powers of two, at least `fewest`, that sum to about `total`."""
        share = np.sqrt(self.relevance)
        return 2 ** np.round(np.log2(np.maximum(share / share.sum() * total, fewest))).astype(int)

    def above(self, floor: float) -> Self:
        """Return the cover without the proposals of less relevance than `floor`. The most relevant is always kept."""
        kept = np.flatnonzero(self.relevance >= min(floor, self.relevance.max()))
        modes, proposals = _rows(self.laplace, kept), _rows(self.proposals, kept)
        return replace(
            self, deltas=self.deltas[kept], laplace=modes, proposals=proposals, relevance=self.relevance[kept]
        )

    def draw(self, target: JointTarget, counts: Array, rng: np.random.Generator) -> JointSample:
        """Return weighted draws, with `counts` (proposals,) in each group from each proposal."""
        sample = draw(target.own, self.each(), counts, rng)
        return JointSample(sample.theta, target.histories(sample.theta[None])[:, 0], sample.log_weight, GROUPS)


def _with_ridges(target: JointTarget, cover: Cover, pilot: Pilot) -> tuple[Cover, Array]:
    """Return the cover with proposals added along any ridge of its most relevant cells.

    Also return, for each proposal of the new cover, the index of the old one that it belongs to.
    """
    source, proposals = list(range(len(cover.deltas))), [cover.proposals]
    for index in np.argsort(-cover.relevance, kind="stable")[:_MOST_RIDGES]:
        at = [index]
        cell_pilot = Pilot(_rows(pilot.proposal, at), pilot.theta[at], pilot.history[at], pilot.log_weight[at])
        for _, shape in stretches(target.weighted(cover.deltas[at]), 1.0, _rows(cover.laplace, at), cell_pilot):
            source.append(index)
            proposals.append(shape)
    joined = Student(
        np.concatenate([proposal.mean for proposal in proposals]),
        np.concatenate([proposal.root for proposal in proposals]),
    )
    relevance = np.append(cover.relevance, cover.relevance[source[len(cover.deltas) :]] / 16)
    return Cover(cover.deltas[source], _rows(cover.laplace, source), joined, relevance), np.array(source)


def sample_until(
    target: JointTarget, modes: Modes, axis: Array, relevance: Array, tolerance: float, rng: np.random.Generator
) -> tuple[Cover, JointSample]:
    """Return a cover of the modes' grid, and draws from it that aim at this standard error in the log integral.

    `axis` holds the grid's values of each δ. `relevance` gives each cell's importance from 0 to 1, which loosens its
    tolerance. The work has a budget, so the caller must still look at the errors.
    """
    relevance = relevance.ravel() + 1e-12
    dimension = target.dimension
    picks, owner = modes.cover(relevance)
    tilted = target.weighted(modes.deltas[picks])
    normal = _rows(modes.normal, picks)
    total = np.bincount(owner, relevance)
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
