"""A ladder of proposals from δ = 0 to δ = 1, and draws from it until Z(δ) is accurate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._math.arrays import Array, group_error
from .._math.importance import GROUPS, Pilot, Sample, adapt, draw, try_proposal
from .._math.newton import laplace
from .._math.spline import LOG_DELTA_FLOOR
from .._math.student import Student
from .._math.target import Target

_OVERLAP = 0.3
"""The share of one rung's draws that stays effective at the next."""
_BUDGET = 6e9
"""Nanoseconds by the target's own estimate of its cost, so that results never depend on a clock."""


@dataclass(frozen=True)
class Rung:
    log_delta: float
    proposal: Student
    laplace: Student

    @property
    def delta(self) -> float:
        return float(np.exp(self.log_delta))


Ladder = list[Rung]


def pilot_size(dimension: int) -> int:
    return int(2 ** np.ceil(np.log2(max(256, 50 * dimension))))


def settle(target: Target, log_delta: float, guess: Student | None, rng: np.random.Generator) -> tuple[Rung, Pilot]:
    """A proposal at one δ: the Laplace approximation, or a guess if that is better, improved by moments."""
    delta, size = float(np.exp(log_delta)), pilot_size(target.dimension)
    guess = guess or Student(np.zeros((1, target.dimension)), np.eye(target.dimension)[None])
    mode = Student(*laplace(target, delta, guess.mean))
    pilot = try_proposal(target, mode, size, rng)
    if pilot.efficiency(delta)[0] < 0.6:
        other = try_proposal(target, guess, size, rng)
        pilot = max(pilot, other, key=lambda candidate: candidate.efficiency(delta)[0])
    pilot = adapt(target, delta, pilot, 8, rng)
    return Rung(log_delta, pilot.proposal, mode), pilot


def next_log_delta(log_delta: float, weights: Array, history: Array, dimension: int) -> float:
    """The highest δ at which draws for this one are still of use."""
    history = history[weights > 0]
    weights, delta = weights[weights > 0], np.exp(log_delta)
    if not len(weights):
        return min(max(log_delta + 2, -20), 0.0)

    def overlaps(candidate: float) -> bool:
        ratio = np.exp(np.maximum((np.exp(candidate) - delta) * (history - history.max()), -300))
        return bool((weights @ ratio) ** 2 > _OVERLAP * (weights @ ratio**2))

    # Under strong conflict true overlap would take thousands of rungs, all at δ that the evidence rules out.
    low, high = max(log_delta + min(0.3, 1.5 / np.sqrt(dimension)), LOG_DELTA_FLOOR), 0.0
    if low >= 0 or overlaps(high):
        return 0.0
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if overlaps(middle) else (low, middle)
    return low


def climb(target: Target, rng: np.random.Generator) -> Ladder:
    rung, pilot = settle(target, -np.inf, None, rng)
    ladder = [rung]
    while rung.log_delta < 0:
        log_delta = next_log_delta(rung.log_delta, pilot.weights(rung.delta)[0], pilot.history[0], target.dimension)
        # Leaps keep the ladder finite where the pilots are too poor to measure overlap.
        log_delta = max(log_delta, rung.log_delta * 0.9 if rung.log_delta > -np.inf else log_delta)
        rung, pilot = settle(target, log_delta, pilot.matched(float(np.exp(log_delta))), rng)
        ladder.append(rung)
    return ladder


def heights(ladder: Ladder) -> Array:
    return np.array([rung.log_delta for rung in ladder])


def shares(at: Array, log_delta: Array) -> Array:
    """(points, rungs): how much each value of log δ leans on the rungs at these heights."""
    if len(at) > 1 and at[0] == -np.inf:
        at = np.concatenate([[at[1] - 3], at[1:]])
    return np.array([np.interp(log_delta, at, row) for row in np.eye(len(at))]).T


def refine(
    target: Target,
    ladder: Ladder,
    tolerance: float,
    rng: np.random.Generator,
    relevance: Callable[[Sample], Array] | None = None,
) -> Sample:
    """Draw afresh, more where needed, until the error of log Z at each rung is under the tolerance.

    `relevance` gives each rung's importance from 0 to 1, and loosens its tolerance. The work has a
    budget, so the caller must still look at the errors.
    """
    at = heights(ladder)
    probes = np.concatenate([at, np.logaddexp(at[1:], at[:-1]) - np.log(2)])
    dimension = target.dimension
    cost = target.cost + 500 + len(ladder) * (10 + dimension * (2 + dimension / 10))
    most = min(max(_BUDGET / cost, 100_000), 1_000_000, 2e7 / dimension) / GROUPS
    counts = np.full(len(ladder), min(pilot_size(dimension) // 8, max(2 ** int(np.log2(most / len(ladder))), 1)))
    needed: Array | None = None
    while True:
        sample = draw(target, [rung.proposal for rung in ladder], counts, rng)
        errors = group_error(sample.integrals(probes)[1])
        between = np.concatenate([[0], errors[len(at) :], [0]])
        errors = np.sqrt((2 * errors[: len(at)] ** 2 + between[1:] ** 2 + between[:-1] ** 2) / 4)
        if needed is None:
            needed = np.sqrt(relevance(sample)) if relevance else np.ones(len(at))
        excess = errors * needed / tolerance
        if excess.max() <= 1.25:
            return sample
        # Sobol points' error falls about as their number to the power 2/3.
        doublings = np.clip(np.ceil(1.5 * np.log2(np.maximum(excess, 1e-9))), 0, 4).astype(int)
        while doublings.any() and (counts << doublings).sum() > most:
            doublings = np.maximum(doublings - 1, 0)
        if not doublings.any():
            return sample
        counts = counts << doublings
