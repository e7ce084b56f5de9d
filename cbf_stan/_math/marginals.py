"""This module estimates a quantity's distribution function from importance-weighted draws, with its error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from .arrays import Array, group_error, normal_density

_SCORES = np.linspace(-4.5, 4.5, 181)
"""The normal scores, Φ⁻¹(probability), near which a distribution function is estimated."""
_MOST_DIMENSIONS = 16
"""In more dimensions than this, skewness and curvature have too many terms to repay their cost."""
_FITTED_DRAWS = 2**13
"""The most draws to which a quadratic is fitted."""
_FREQUENCIES = 512
"""The most terms in the inversion of a characteristic function."""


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


def quadratic_cdf(slope: Array, curvature: Array, at: Array) -> Array | None:
    """Return P(slopeᵀz + zᵀ curvature z < at) (n,) for a standard normal z, or None if it cannot be had to about 1e-6.

    `slope` is (p,) and `curvature` (p, p) is symmetric. The characteristic function is inverted by Gil-Pelaez's formula
    with the midpoint rule, which converges slowly where the curvature outweighs the slope.
    """
    eigenvalues, axes = np.linalg.eigh(curvature)
    sd = np.sqrt(slope @ slope + 2 * eigenvalues @ eigenvalues)
    if not sd > 0:
        return None
    # The rule errs by the probability of lying more than one period from a threshold.
    period = 40 * sd + np.abs(at - eigenvalues.sum()).max()
    halves = np.arange(_FREQUENCIES) + 0.5
    frequencies = 2 * np.pi / period * halves
    spread = 1 - 2j * np.outer(eigenvalues, frequencies)
    characteristic = np.exp(-(np.outer(slope @ axes, frequencies) ** 2 / spread + np.log(spread)).sum(axis=0) / 2)
    if not abs(characteristic[-1]) < 1e-6:
        return None
    used = np.abs(characteristic) > 1e-10
    waves = np.exp(-1j * np.outer(at, frequencies[used]))
    return 0.5 - (waves * (characteristic / halves)[used]).imag.sum(axis=1) / np.pi


class _Ranking:
    """Draws in the order of one quantity, so that their weights can be summed below any thresholds."""

    def __init__(self, values: Array, weights: Array, groups: int) -> None:
        """Take the `values` (S,) and posterior `weights` (S,) of draws in consecutive groups of equal size."""
        self.order = np.argsort(values)
        self.values, self.groups = values[self.order], groups
        self.group = self.order // (len(values) // groups)
        self.total = np.cumsum(weights[self.order])

    def quantiles(self, probabilities: Array) -> Array:
        """Return the posterior quantiles (n,), each of which is the value at a draw."""
        return self.values[np.minimum(np.searchsorted(self.total, probabilities), len(self.values) - 1)]

    def sums_below(self, at: Array, weights: Array) -> tuple[Array, Array]:
        """Return each group's sum of `weights` (S,) below the rising `at` (groups, n), and in all (groups, 1)."""
        sizes = np.diff(np.searchsorted(self.values, at), prepend=0, append=len(self.values))
        slot = np.repeat(np.arange(len(sizes)) * self.groups, sizes) + self.group
        sums = np.bincount(slot, weights[self.order], len(sizes) * self.groups).reshape(-1, self.groups).cumsum(axis=0)
        return sums[:-1].T, sums[-1:].T

    def cdfs(self, at: Array, weights: Array) -> Array:
        """Return each group's distribution function (groups, n) at the rising points `at`, under these weights (S,)."""
        below, total = self.sums_below(at, weights)
        return below / total


def _cubic_hermite(standard: Array, weights: Array) -> tuple[Array, Array]:
    """Return third moments κ (2, p, p, p) for each half of the draws z (p, S), and Σ κᵢⱼₖ Heᵢⱼₖ(z) / 6 (S,).

    A standard normal density times 1 plus that sum is the Gram-Charlier approximation, which has those third moments.
    Each half takes its moments from the other, since its own would bias a control variate.
    """
    halves, shares = np.split(standard, 2, axis=1), np.split(weights, 2)
    moments = np.array(
        [
            [(half * (share * row)) @ half.T / share.sum() for row in half]
            for half, share in zip(halves[::-1], shares[::-1], strict=True)
        ]
    )
    cubic = [
        sum(row * np.einsum("ps,ps->s", matrix @ half, half) for row, matrix in zip(half, moment, strict=True))
        - 3 * np.einsum("iik->k", moment) @ half
        for half, moment in zip(halves, moments, strict=True)
    ]
    return moments, np.concatenate(cubic) / 6


class WeightedDraws:
    """Draws (p, S) in an even number of consecutive independent groups, with a normal control variate.

    The same draws, weighted to the normal approximation, estimate a probability that is known exactly. The two
    estimates err alike, so taking away that error leaves only what is due to the posterior's departure from normal.
    They err most alike when their events hold the same draws, so the known event is that a linear or quadratic stand-in
    for the quantity lies below its own posterior quantile. A second control variate allows for the posterior's
    skewness. Each has a mean of 0 however poor the approximation is.
    """

    def __init__(self, theta: Array, weights: Array, log_proposal: Array, groups: int) -> None:
        """Take the draws (p, S), their weights (S,), which sum to 1, and the proposal's log density at each (S,)."""
        centred = theta - (theta @ weights)[:, None]
        self.standard = np.linalg.inv(np.linalg.cholesky((centred * weights) @ centred.T)) @ centred
        log_normal = -np.einsum("ps,ps->s", self.standard, self.standard) / 2 - log_proposal
        self.weights, self.groups = weights, groups
        normal = np.exp(log_normal - log_normal.max()).reshape(groups, -1)
        self.normal = (normal / normal.sum(axis=1, keepdims=True)).ravel()
        """The weights (S,) of the normal approximation, which sum to 1 in each group."""
        self.skewness = _cubic_hermite(self.standard, weights) if len(theta) <= _MOST_DIMENSIONS else None

    def cdf(self, values: Array) -> EstimatedCDF:
        """Return the distribution function of the quantity that has these `values` (S,) at the draws.

        Each control variate is used only if it lowers the error.
        """
        ranking = _Ranking(values, self.weights, self.groups)
        at = ranking.quantiles(ndtr(_SCORES))
        # With few events a contrast has a cusp at no effect, which is also the usual threshold.
        at = np.unique([*at, *(value for value in (0.0, 1.0) if at[0] < value < at[-1])])
        groups = ranking.cdfs(at, self.weights)
        candidates = [groups, *(groups - error for error in self._known_errors(values, ranking, at))]
        estimates = [EstimatedCDF.from_groups(at, candidate) for candidate in candidates]
        best = min(estimates, key=lambda estimate: (estimate.se**2).sum())
        # Sixteen groups give a noisy error, and in the far tails a few draws make it.
        se = np.sqrt(np.convolve(np.pad(best.se, 4, mode="edge") ** 2, np.ones(9) / 9, mode="valid"))
        return EstimatedCDF(at, best.scores, se)

    def _known_errors(self, values: Array, ranking: _Ranking, at: Array) -> list[Array]:
        """Return each group's errors (groups, n) in known probabilities that follow the quantity's below `at` (n,).

        The first is for the normal approximation. The second, if there is one, is for the skewed approximation.
        """
        middles = ranking.total - self.weights[ranking.order] / 2
        probabilities = middles[np.searchsorted(ranking.values, at)]
        slope, scores = self._exact_slope(values), None
        if slope is None:
            # Normal scores keep the long tail of a ratio from dominating the fit.
            scores = np.empty(len(values))
            scores[ranking.order] = ndtri(np.clip(middles, 1e-6, 1 - 1e-6))
            slope = self.standard @ (self.weights * scores)
        if not (length := np.linalg.norm(slope)) > 0:
            return []
        direction = slope / length
        linear = _Ranking(direction @ self.standard, self.weights, self.groups)
        ends = linear.quantiles(probabilities)
        error = None if scores is None or self.skewness is None else self._quadratic_error(scores, probabilities)
        if error is None:
            error = linear.cdfs(ends, self.normal) - ndtr(ends)
        if self.skewness is None:
            return [error]
        moments, cubic = self.skewness
        below, total = linear.sums_below(ends, self.normal * cubic)
        # Along one direction, skewness κ moves the normal distribution function by κ (1 − s²) φ(s) / 6.
        skewness = np.repeat(moments @ direction @ direction @ direction, self.groups // 2)
        shift = np.outer(skewness / 6, (1 - ends**2) * normal_density(ends))
        return [error, error + below - total * ndtr(ends) - shift]

    def _exact_slope(self, values: Array) -> Array | None:
        """Return the slope (p,) of a quantity that is linear in the draws, as a coefficient is; otherwise None."""
        with np.errstate(over="ignore", invalid="ignore"):
            centred = values - values @ self.weights
            slope, variance = self.standard @ (self.weights * centred), self.weights @ centred**2
            return slope if abs(slope @ slope / variance - 1) < 1e-6 else None

    @cached_property
    def _quadratic_fit(self) -> tuple[Array, Array]:
        """Return some draws' places (m,), and the matrix (terms, m) that fits a quadratic to values at those draws.

        The terms are the upper triangle of the products of (1, z). The fit is by weighted least squares.
        """
        # Every k-th Sobol point would lie in one corner. Consecutive ones are spread out, but are of one proposal.
        size = len(self.weights)
        places = np.random.default_rng(0).choice(size, min(size, _FITTED_DRAWS), replace=False, shuffle=False)
        extended = np.vstack([np.ones(len(places)), self.standard[:, places]])
        rows, columns = np.triu_indices(len(extended))
        terms = extended[rows] * extended[columns]
        weighted = terms * self.weights[places]
        return places, np.linalg.pinv(weighted @ terms.T, hermitian=True) @ weighted

    def _quadratic_error(self, scores: Array, probabilities: Array) -> Array | None:
        """Return each group's error (groups, n) in the normal probabilities of a quadratic fitted to `scores` (S,).

        They are those below the quadratic's posterior quantiles at `probabilities` (n,). The result is None if they are
        not known precisely.
        """
        places, fit = self._quadratic_fit
        form = np.zeros((len(self.standard) + 1,) * 2)
        form[np.triu_indices(len(form))] = fit @ scores[places]
        slope, curvature = form[0, 1:], (form + form.T)[1:, 1:] / 2
        values = np.einsum("ps,ps->s", curvature @ self.standard + slope[:, None], self.standard)
        quadratic = _Ranking(values, self.weights, self.groups)
        ends = quadratic.quantiles(probabilities)
        known = quadratic_cdf(slope, curvature, ends)
        return None if known is None else quadratic.cdfs(ends, self.normal) - known
