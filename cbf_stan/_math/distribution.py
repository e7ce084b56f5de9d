"""Posteriors of one quantity: tabulated where they are known exactly, or weighted draws.

The two classes answer the same questions. Their `quantile` keeps the shape of its argument, and `mass` is the
probability that an interval holds. The normal score of a probability P is Φ⁻¹(P).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .arrays import Array, group_error
from .intervals import sorted_central, sorted_hpdi

SCORES = np.linspace(-7.5, 7.5, 601)
"""Normal scores at which exact distributions are tabulated."""


@dataclass(frozen=True)
class Tabulated:
    """A distribution function, as normal `scores` (n,) at rising `values` (n,). It is nearly linear between them."""

    values: Array
    scores: Array
    mean: float
    sd: float

    @classmethod
    def from_cdf(cls, values: Array, cdf: Array, mean: float, sd: float) -> "Tabulated":
        """Return the distribution with the probabilities `cdf` (n,) at rising `values` (n,), forced not to fall."""
        scores = ndtri(np.clip(np.maximum.accumulate(cdf), 1e-15, 1 - 1e-15))
        return cls(values, scores, float(mean), float(sd))

    def cdf(self, at: Array) -> Array:
        """Return P(quantity < at), in the shape of `at`. It is 0 below the table and 1 above it."""
        return ndtr(np.interp(at, self.values, self.scores, left=-np.inf, right=np.inf))

    def quantile(self, probability: Array) -> Array:
        return np.interp(ndtri(probability), self.scores, self.values)

    def below(self, threshold: float) -> tuple[float, float]:
        """Return P(quantity < threshold), and its Monte Carlo error, which is 0."""
        return float(self.cdf(np.array(threshold))), 0.0

    def central(self, mass: float) -> tuple[float, float, float]:
        """Return the median and the ends of the equal-tailed interval."""
        median, low, high = self.quantile(np.array([0.5, (1 - mass) / 2, (1 + mass) / 2])).tolist()
        return median, low, high

    def hpdi(self, mass: float) -> tuple[float, float]:
        """Return the highest posterior density interval: the shortest one that holds `mass`."""
        tails = np.linspace(0, 1 - mass, 2001)
        low, high = self.quantile(tails), self.quantile(np.minimum(tails + mass, 1))
        best = np.argmin(high - low)
        return float(low[best]), float(high[best])


def mix_tables(parts: list[tuple[float, Tabulated]]) -> Tabulated:
    """Return the mixture of these pairs of a weight and a distribution. The weights sum to 1."""
    if len(parts) == 1:
        return parts[0][1]
    values = np.unique(np.concatenate([table.values for _, table in parts]))
    mean = sum(weight * table.mean for weight, table in parts)
    variance = sum(weight * (table.sd**2 + (table.mean - mean) ** 2) for weight, table in parts)
    cdf = np.sum([weight * table.cdf(values) for weight, table in parts], axis=0)
    return Tabulated.from_cdf(values, cdf, mean, variance**0.5)


def from_masses(values: Array, mass: Array) -> Tabulated:
    """Return the distribution with the probabilities `mass` (n,) at the rising quadrature nodes `values` (n,).

    The nodes must be fine enough to read a distribution function off.
    """
    mean = float(mass @ values)
    return Tabulated.from_cdf(values, np.cumsum(mass) - mass / 2, mean, float(mass @ (values - mean) ** 2) ** 0.5)


@dataclass(frozen=True)
class Weighted:
    """Draws of one quantity in independent groups, with weights that sum to 1. Both arrays are (groups, draws)."""

    values: Array
    weights: Array
    order: Array | None = None
    """The indices (groups × draws,) that sort the flattened values, where many sets of weights share them."""

    @classmethod
    def mixed(cls, shares: Array, parts: Sequence["Weighted"]) -> "Weighted":
        """Return the mixture of distributions that have the same number of groups. The `shares` sum to 1."""
        weights = [share * part.weights for share, part in zip(shares, parts, strict=True)]
        return cls(np.hstack([part.values for part in parts]), np.hstack(weights))

    def _sorted(self) -> tuple[Array, Array]:
        """Return the flattened values in rising order, and their weights, each (groups × draws,)."""
        order = np.argsort(self.values.ravel()) if self.order is None else self.order
        return self.values.ravel()[order], self.weights.ravel()[order]

    @property
    def mean(self) -> float:
        return float((self.values * self.weights).sum())

    @property
    def sd(self) -> float:
        return float(np.sqrt(((self.values - self.mean) ** 2 * self.weights).sum()))

    def quantile(self, probability: Array) -> Array:
        values, weights = self._sorted()
        return np.interp(probability, np.cumsum(weights) - weights / 2, values)

    def below(self, threshold: float) -> tuple[float, float]:
        """Return P(quantity < threshold), and its Monte Carlo error from the spread between the groups."""
        under = self.values < threshold
        value = float(self.weights[under].sum())
        deviations = ((under - value) * self.weights).sum(axis=1) * len(self.values)
        return min(value, 1.0), float(group_error(deviations))

    def central(self, mass: float) -> tuple[float, float, float]:
        """Return the median and the ends of the equal-tailed interval, as `sorted_central` defines them."""
        return sorted_central(*self._sorted(), mass)

    def hpdi(self, mass: float) -> tuple[float, float]:
        """Return the highest posterior density interval: the shortest one that holds `mass`."""
        return sorted_hpdi(*self._sorted(), mass)


Distribution = Tabulated | Weighted
