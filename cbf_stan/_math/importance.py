"""Importance sampling in which one set of weighted draws gives Z(δ) at every δ."""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, effective_size, log_sum_exp, normalize
from .newton import square_root
from .student import Student, standard_points
from .target import Target

GROUPS = 16
"""Independent groups of draws, whose spread gives the standard errors."""
_BLOCK = 2**17
BLOCK_MAP: ContextVar[Callable[[Any, Any], Iterable[Any]]] = ContextVar("block_map", default=map)
"""Runs the blocks of a large sample. A caller may set one that uses threads: the numbers are the same."""


def integrals(log_weight: Array, history: Array, log_delta: Array, groups: int) -> tuple[Array, Array, Array]:
    """From draws (..., S): log Z (..., δ), each group's relative departure from it (..., groups, δ), and the ESS."""
    # Values of δ that round alike, as many do beside 1, are computed once.
    deltas, position = np.unique(np.exp(np.round(log_delta, 13)), return_inverse=True)
    batch = history.shape[:-1]
    top, squares = np.empty((2, *batch, len(deltas)))
    sums = np.empty((*batch, groups, len(deltas)))
    work = np.empty_like(history)
    # For a whole curve, weights of 7 digits are enough, and much faster.
    weights, floor = (np.empty(work.shape, np.float32), -40) if len(deltas) > 100 else (work, -300)
    for index, delta in enumerate(deltas):
        np.multiply(history, delta, out=work)
        work += log_weight
        top[..., index] = work.max(axis=-1)
        work -= np.maximum(top[..., index, None], -1e308)
        np.exp(np.maximum(work, floor, out=weights, casting="same_kind"), out=weights)
        sums[..., index] = weights.reshape(*batch, groups, -1).sum(axis=-1)
        squares[..., index] = np.vecdot(weights, weights)
    total = sums.sum(axis=-2)
    ess = np.where(np.isfinite(top), total**2 / squares, 1.0)
    deviations = sums * (groups / total[..., None, :]) - 1
    return (top + np.log(total))[..., position], deviations[..., position], ess[..., position]


@dataclass(frozen=True)
class Sample:
    """Weighted draws of one data set: Z(δ) = Σ exp(log_weight + δ × history).

    The draws come in `GROUPS` consecutive groups of equal size.
    """

    theta: Array
    """(p, S)"""
    history: Array
    log_weight: Array

    def weights(self, delta: float) -> Array:
        """Weights of the posterior at a fixed δ."""
        return normalize(self.log_weight + delta * self.history)

    def integrals(self, log_delta: Array) -> tuple[Array, Array, Array]:
        return integrals(self.log_weight, self.history, log_delta, GROUPS)

    def mixed_weights(self, delta: Array, log_factor: Array) -> Array:
        """Weights of the posterior with δ summed out: exp(log_factor) is its prior mass over C(δ)."""
        step = max(_BLOCK // len(delta), 1)
        sums = [
            log_sum_exp(self.history[start : start + step, None] * delta + log_factor)
            for start in range(0, len(self.history), step)
        ]
        return normalize(self.log_weight + np.concatenate(sums))


def importance_weights(
    target: Target, proposals: Sequence[Student], shares: Array, theta: Array
) -> tuple[Array, Array]:
    """Log weights and historical log likelihoods, each (R, S), of points drawn from a mixture."""
    log_weight, history = np.empty((2, theta.shape[0], theta.shape[2]))
    step = max(_BLOCK // 4 // (theta.shape[0] * theta.shape[1]), 2048)

    def block(start: int) -> None:
        part = np.s_[..., start : start + step]
        densities = np.array([proposal.log_density(theta[part]) for proposal in proposals])
        mixture = log_sum_exp(densities + np.log(shares / shares.sum())[:, None, None], axis=0)
        base, history[part] = target.terms(theta[part])
        log_weight[part] = base - mixture - np.log(theta.shape[2])

    list(BLOCK_MAP.get()(block, range(0, theta.shape[2], step)))
    return log_weight, history


def draw(target: Target, proposals: Sequence[Student], counts: Array, rng: np.random.Generator) -> Sample:
    """Draw `counts` points for each group from each proposal, for a target with one data set."""
    parts = [
        proposal.place(standard_points(target.dimension, int(count), GROUPS, rng))
        for proposal, count in zip(proposals, counts, strict=True)
    ]
    theta = np.concatenate(parts, axis=2).transpose(1, 0, 2).reshape(1, target.dimension, -1)
    log_weight, history = importance_weights(target, proposals, counts, theta)
    return Sample(theta[0], history[0], log_weight[0])


@dataclass(frozen=True)
class Pilot:
    """A proposal for each of R data sets, with a few weighted draws that show how well it fits."""

    proposal: Student
    theta: Array
    history: Array
    log_weight: Array

    def weights(self, delta: float) -> Array:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(normalize(self.log_weight + delta * self.history))

    def efficiency(self, delta: float) -> Array:
        return effective_size(self.weights(delta)) / self.history.shape[1]

    def where(self, condition: Array, other: "Pilot") -> "Pilot":
        """This pilot for the data sets where the condition holds, and the other elsewhere."""
        return Pilot(
            self.proposal.where(condition, other.proposal),
            np.where(condition[:, None, None], self.theta, other.theta),
            np.where(condition[:, None], self.history, other.history),
            np.where(condition[:, None], self.log_weight, other.log_weight),
        )

    def matched(self, delta: float) -> Student:
        """The proposal with the draws' weighted moments, shrunk to the old one where the draws say little."""
        weights = self.weights(delta)
        mean = (self.theta @ weights[..., None])[..., 0]
        standard = np.linalg.inv(self.proposal.root) @ (self.theta - mean[..., None])
        covariance = (standard * weights[:, None]) @ standard.mT
        dimension, ess = mean.shape[1], effective_size(weights)[:, None, None]
        trust = ess / (ess + dimension + 2)
        root = square_root(trust * 0.9 * covariance + (1 - trust) * np.eye(dimension))
        return Student(np.where(ess[:, 0] > 0, mean, self.proposal.mean), self.proposal.root @ root)


def try_proposal(target: Target, proposal: Student, count: int, rng: np.random.Generator) -> Pilot:
    theta = proposal.place(standard_points(target.dimension, count, 1, rng))
    log_weight, history = importance_weights(target, [proposal], np.ones(1), theta)
    return Pilot(proposal, theta, history, log_weight)


def adapt(target: Target, delta: float, pilot: Pilot, rounds: int, rng: np.random.Generator) -> Pilot:
    """Match moments until the proposals fit well or stop improving."""
    for _ in range(rounds):
        before = pilot.efficiency(delta)
        if before.min() > 0.8:
            break
        new = try_proposal(target, pilot.matched(delta), pilot.history.shape[1], rng)
        after = new.efficiency(delta)
        # Matched moments are trusted over a slightly higher efficiency: that can hide a missed tail.
        pilot = new.where(after > 0.8 * before, pilot)
        if ((after < 1.15 * before) & (before > 0.2)).all():
            break
    return pilot
