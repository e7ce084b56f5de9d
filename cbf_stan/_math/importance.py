"""Importance sampling in which one set of weighted draws gives Z(δ) at every δ.

The integrand is a `Target`: exp(base(θ) + δ × history(θ)), where `history` is the historical log likelihood. Draws come
from several Student-t proposals and are weighted against their mixture, which is multiple importance sampling with the
balance heuristic. Proposals are adapted by moment matching.
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, effective_size, log_sum_exp, normalize
from .newton import repaired_cholesky
from .student import Student, standard_points
from .target import Target

GROUPS = 16
"""Independent groups of draws, whose spread gives the standard errors."""
_BLOCK = 2**17
"""Roughly how many numbers are worked on at once, which bounds the memory of temporary arrays."""
BLOCK_MAP: ContextVar[Callable[[Any, Any], Iterable[Any]]] = ContextVar("block_map", default=map)
"""Runs the blocks of a large sample. A caller may set one that uses threads: the numbers are the same."""


def integrals(log_weight: Array, history: Array, log_delta: Array, groups: int) -> tuple[Array, Array, Array]:
    """Return log Z (..., D), each group's relative departure from Z (..., groups, D) and the ESS (..., D).

    `log_weight` and `history` (..., S) are as in `Sample`, with the draws in `groups` consecutive groups of equal size.
    `log_delta` is (D,). The ESS is Kish's effective sample size.
    """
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
    """The draws (p, S)."""
    history: Array
    """The historical log likelihood at each draw (S,)."""
    log_weight: Array
    """The log importance weights at δ = 0, divided by the number of draws (S,)."""

    def weights(self, delta: float) -> Array:
        """Return the self-normalized weights (S,) of the posterior at a fixed δ."""
        return normalize(self.log_weight + delta * self.history)

    def integrals(self, log_delta: Array) -> tuple[Array, Array, Array]:
        """Return log Z (D,), the groups' relative departures (GROUPS, D) and the ESS (D,), at `log_delta` (D,)."""
        return integrals(self.log_weight, self.history, log_delta, GROUPS)

    def mixed_weights(self, delta: Array, log_factor: Array) -> Array:
        """Return the self-normalized weights (S,) of the posterior with δ summed out.

        `log_factor` (D,) is the log of the prior mass over C(δ), at each of `delta` (D,).
        """
        step = max(_BLOCK // len(delta), 1)
        sums = [
            log_sum_exp(self.history[start : start + step, None] * delta + log_factor)
            for start in range(0, len(self.history), step)
        ]
        return normalize(self.log_weight + np.concatenate(sums))


def importance_weights(
    target: Target, proposals: Sequence[Student], shares: Array, theta: Array
) -> tuple[Array, Array]:
    """Return the log weights and the historical log likelihoods, each (R, S), of points `theta` (R, p, S).

    The points were drawn from the mixture of the proposals, in proportion to `shares` (proposals,). The weights are for
    δ = 0, and are divided by S.
    """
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
    """Return a sample of a target with one data set. Each group has `counts` (proposals,) points of each proposal."""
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
    """The draws (R, p, S)."""
    history: Array
    """The historical log likelihood at each draw (R, S)."""
    log_weight: Array
    """The log importance weights at δ = 0 (R, S)."""

    def weights(self, delta: float) -> Array:
        """Return the self-normalized weights (R, S) at δ. They are all 0 for a data set that has no usable draw."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(normalize(self.log_weight + delta * self.history))

    def efficiency(self, delta: float) -> Array:
        """Return each data set's effective sample size at δ, as a fraction of its draws (R,)."""
        return effective_size(self.weights(delta)) / self.history.shape[1]

    def where(self, condition: Array, other: "Pilot") -> "Pilot":
        """Return this pilot for the data sets where `condition` (R,) holds, and the other pilot elsewhere."""
        return Pilot(
            self.proposal.where(condition, other.proposal),
            np.where(condition[:, None, None], self.theta, other.theta),
            np.where(condition[:, None], self.history, other.history),
            np.where(condition[:, None], self.log_weight, other.log_weight),
        )

    def matched(self, delta: float) -> Student:
        """Return the proposal that matches the draws' weighted moments at δ.

        Its scale is shrunk towards the old one where the effective sample size is small.
        """
        weights = self.weights(delta)
        mean = (self.theta @ weights[..., None])[..., 0]
        standard = np.linalg.inv(self.proposal.root) @ (self.theta - mean[..., None])
        covariance = (standard * weights[:, None]) @ standard.mT
        dimension, ess = mean.shape[1], effective_size(weights)[:, None, None]
        trust = ess / (ess + dimension + 2)
        root = repaired_cholesky(trust * 0.9 * covariance + (1 - trust) * np.eye(dimension))
        return Student(np.where(ess[:, 0] > 0, mean, self.proposal.mean), self.proposal.root @ root)


def try_proposal(target: Target, proposal: Student, count: int, rng: np.random.Generator) -> Pilot:
    """Return a pilot of `count` weighted draws from the proposal, for each data set."""
    theta = proposal.place(standard_points(target.dimension, count, 1, rng))
    log_weight, history = importance_weights(target, [proposal], np.ones(1), theta)
    return Pilot(proposal, theta, history, log_weight)


def adapt(target: Target, delta: float, pilot: Pilot, rounds: int, rng: np.random.Generator) -> Pilot:
    """Return the pilot after up to `rounds` of adaptive importance sampling at δ, by moment matching.

    It stops early once the proposals fit well or no longer improve.
    """
    for _ in range(rounds):
        before = pilot.efficiency(delta)
        if before.min() > 0.8:
            break
        candidate = try_proposal(target, pilot.matched(delta), pilot.history.shape[1], rng)
        after = candidate.efficiency(delta)
        # Matched moments are trusted over a slightly higher efficiency: that can hide a missed tail.
        pilot = candidate.where(after > 0.8 * before, pilot)
        if ((after < 1.15 * before) & (before > 0.2)).all():
            break
    return pilot
