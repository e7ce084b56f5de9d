"""This module estimates a quantity's distribution function from importance-weighted draws, with its error."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from .arrays import Array, group_error

_SCORES = np.linspace(-4.5, 4.5, 181)
"""The normal scores, Φ⁻¹(probability), near which a distribution function is estimated."""


@dataclass(frozen=True)
class EstimatedCDF:
    """An estimated distribution function, as normal `scores` (n,) at rising `values` (n,), linear between them."""

    values: Array
    scores: Array
    se: Array
    """The standard error of the probability at each value (n,)."""

    @classmethod
    def from_groups(cls, values: Array, groups: Array) -> Self:
        """Return the mean of independent estimates `groups` (groups, n) of the probabilities below `values` (n,)."""
        cdf = np.clip(np.maximum.accumulate(groups.mean(axis=0)), 1e-7, 1 - 1e-7)
        return cls(values, ndtri(cdf), group_error(groups))

    def below(self, threshold: float) -> tuple[float, float]:
        """Return P(quantity < threshold), and its Monte Carlo error, which includes that of interpolation.

        Beyond the table the probability is given as 0 or 1, and the tail beyond the table's end counts as error.
        """
        if self.values[0] <= threshold <= self.values[-1]:
            score, se = (np.interp(threshold, self.values, column) for column in (self.scores, self.se))
            return float(ndtr(score)), max(float(np.hypot(se, self._interpolation_error(threshold))), 1e-7)
        end = 0 if threshold < self.values[0] else -1
        return float(-end), float(np.hypot(ndtr(-abs(self.scores[end])), self.se[end]))

    def central(self, mass: float) -> tuple[float, float, float]:
        """Return the median and the ends of the equal-tailed interval, by inverting `below`."""
        median, low, high = np.interp(ndtri([0.5, (1 - mass) / 2, (1 + mass) / 2]), self.scores, self.values).tolist()
        return median, low, high

    def _interpolation_error(self, threshold: float) -> float:
        """Return how far the interpolated probability may be off, from how the slope changes in the nearest pieces."""
        after = int(np.clip(np.searchsorted(self.values, threshold), 1, len(self.values) - 1))
        slopes = np.diff(self.scores) / np.diff(self.values)
        score = np.interp(threshold, self.values, self.scores)
        gaps = threshold - self.values[after - 1 : after + 1]
        bends = [abs(slopes[other] - slopes[after - 1]) for other in (after - 2, after) if 0 <= other < len(slopes)]
        width = min(max(bends, default=0) * np.abs(gaps).min() / 2, self.scores[after] - self.scores[after - 1])
        return float(ndtr(score + width / 2) - ndtr(score - width / 2))


def _group_cdfs(values: Array, weights: Array, at: Array) -> Array:
    """Return each group's weighted empirical distribution function (groups, n) at the rising points `at` (n,).

    `values` and `weights` are (groups, draws).
    """
    slot = np.searchsorted(at, values, side="right") + (len(at) + 1) * np.arange(len(values))[:, None]
    sums = (
        np.bincount(slot.ravel(), weights.ravel(), len(values) * (len(at) + 1)).reshape(len(values), -1).cumsum(axis=1)
    )
    return sums[:, :-1] / sums[:, -1:]


class WeightedDraws:
    """Draws (p, S) in consecutive independent groups, with a normal approximation as a control variate.

    The same draws, weighted to the normal approximation, estimate a probability that is known exactly. The two
    estimates err alike, so taking away that error leaves only what is due to the posterior's departure from normal.
    """

    def __init__(self, theta: Array, weights: Array, log_proposal: Array, groups: int) -> None:
        """Take the draws (p, S), their weights (S,), which sum to 1, and the proposal's log density at each (S,)."""
        centred = theta - (theta @ weights)[:, None]
        self.standard = np.linalg.inv(np.linalg.cholesky((centred * weights) @ centred.T)) @ centred
        log_normal = -np.einsum("ps,ps->s", self.standard, self.standard) / 2 - log_proposal
        self.weights = weights.reshape(groups, -1)
        self.normal = np.exp(log_normal - log_normal.max()).reshape(groups, -1)

    def cdf(self, values: Array) -> EstimatedCDF:
        """Return the distribution function of the quantity that has these `values` (S,) at the draws.

        The control variate is used only if it lowers the error.
        """
        order = np.argsort(values)
        weights = self.weights.ravel()
        total = np.cumsum(weights[order])
        at = values[order][np.minimum(np.searchsorted(total, ndtr(_SCORES)), len(values) - 1)]
        # With few events a contrast has a cusp at no effect, which is also the usual threshold.
        at = np.unique([*at, *(value for value in (0.0, 1.0) if at[0] < value < at[-1])])
        groups = _group_cdfs(values.reshape(self.weights.shape), self.weights, at)
        scores = ndtri(np.clip(groups.mean(axis=0), 1e-9, 1 - 1e-9))
        # The linear function of θ that best follows the quantity's ranks is standard normal under the approximation.
        slope = self.standard @ (weights * np.interp(values, at, scores))
        linear = slope / (np.linalg.norm(slope) or 1) @ self.standard
        corrected = groups - _group_cdfs(linear.reshape(self.weights.shape), self.normal, scores) + ndtr(scores)
        estimates = EstimatedCDF.from_groups(at, corrected), EstimatedCDF.from_groups(at, groups)
        best = min(estimates, key=lambda estimate: (estimate.se**2).sum())
        # Sixteen groups give a noisy error, and in the far tails a few draws make it.
        se = np.sqrt(np.convolve(np.pad(best.se, 4, mode="edge") ** 2, np.ones(9) / 9, mode="valid"))
        return EstimatedCDF(at, best.scores, se)
