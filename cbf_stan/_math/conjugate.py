"""Mixtures of Beta or of normal distributions, as conjugate posteriors are, and differences of two of them.

`Betas`, `LogOdds`, `LogRates` and `Normals` each hold a mixture's components, in arrays (components,), and have the
same methods. `mean` and `variance` have that shape, and `take` selects components. `cdf` and `quantile` broadcast, so
that an argument (n, 1) gives (n, components). The mixture's weights are kept apart.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betainc, betaincinv, betaln, digamma, expit, logit, ndtr, ndtri, polygamma

from .arrays import Array
from .distribution import SCORES, Tabulated

_DEEP = 100.0
"""The size of log odds beyond which a tail is taken to be exponential."""


@dataclass(frozen=True)
class Betas:
    """Beta(a, b) distributions of a rate. Quantiles and draws are kept strictly between 0 and 1."""

    a: Array
    b: Array

    @property
    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    @property
    def variance(self) -> Array:
        return self.mean * self.b / (self.a + self.b) / (self.a + self.b + 1)

    def take(self, index: Array) -> Self:
        return type(self)(self.a[index], self.b[index])

    def cdf(self, at: Array) -> Array:
        return betainc(self.a, self.b, np.clip(at, 0, 1))

    def quantile(self, probability: Array) -> Array:
        return np.clip(betaincinv(self.a, self.b, probability), 1e-300, 1 - 1e-16)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one draw from each component (components,)."""
        return np.clip(rng.beta(self.a, self.b), 1e-300, 1 - 1e-16)


@dataclass(frozen=True)
class LogOdds:
    """The distributions of the log odds of Beta(a, b) rates.

    Each tail is computed from its own end, since a rate near 1 keeps few digits.
    """

    a: Array
    b: Array

    @property
    def mean(self) -> Array:
        return digamma(self.a) - digamma(self.b)

    @property
    def variance(self) -> Array:
        return polygamma(1, self.a) + polygamma(1, self.b)

    def take(self, index: Array) -> Self:
        return type(self)(self.a[index], self.b[index])

    def cdf(self, at: Array) -> Array:
        near = np.where(at < 0, self.a, self.b)
        far = np.where(at < 0, self.b, self.a)
        depth = np.abs(at)
        # Where the rate would underflow, the tail is exponential.
        tail = betainc(near, far, expit(-np.minimum(depth, _DEEP))) * np.exp(-near * np.maximum(depth - _DEEP, 0))
        return np.where(at < 0, tail, 1 - tail)

    def quantile(self, probability: Array) -> Array:
        lower = probability < betainc(self.a, self.b, 0.5)
        near, far = np.where(lower, self.a, self.b), np.where(lower, self.b, self.a)
        tail = np.where(lower, probability, 1 - probability)
        deep = (np.log(tail * near) + betaln(near, far)) / near
        return np.where(lower, 1, -1) * np.where(deep < -_DEEP, deep, logit(betaincinv(near, far, tail)))


@dataclass(frozen=True)
class LogRates:
    """The distributions of the logs of Beta(a, b) rates."""

    a: Array
    b: Array

    @property
    def mean(self) -> Array:
        return digamma(self.a) - digamma(self.a + self.b)

    @property
    def variance(self) -> Array:
        return polygamma(1, self.a) - polygamma(1, self.a + self.b)

    def take(self, index: Array) -> Self:
        return type(self)(self.a[index], self.b[index])

    def cdf(self, at: Array) -> Array:
        at = np.minimum(at, -1e-300)
        return LogOdds(self.a, self.b).cdf(at - np.log(-np.expm1(at)))

    def quantile(self, probability: Array) -> Array:
        return -np.logaddexp(0, -LogOdds(self.a, self.b).quantile(probability))


@dataclass(frozen=True)
class Normals:
    """Normal distributions, given by their means and variances."""

    mean: Array
    variance: Array

    def take(self, index: Array) -> Self:
        return type(self)(self.mean[index], self.variance[index])

    def cdf(self, at: Array) -> Array:
        return ndtr((at - self.mean) / np.sqrt(self.variance))

    def quantile(self, probability: Array) -> Array:
        return self.mean + np.sqrt(self.variance) * ndtri(probability)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one draw from each component (components,)."""
        return rng.normal(self.mean, np.sqrt(self.variance))


Components = Betas | Normals


def moments(weights: Array, mean: Array, variance: Array) -> tuple[float, float]:
    """Return a mixture's mean and SD, from its components' weights, means and variances, each (components,)."""
    centre = weights @ mean
    return float(centre), float(np.sqrt(weights @ (variance + (mean - centre) ** 2)))


def merged(components: Components, weights: Array) -> tuple[Components, Array]:
    """Return the components and weights of a smaller mixture, in which similar components are merged.

    Components are binned by their precision and location, and each bin becomes one component by moment matching: it
    keeps the bin's mean and variance. `weights` is (components,).
    """
    components, weights = components.take(weights > 1e-16), weights[weights > 1e-16]
    mean, variance = components.mean, components.variance
    if isinstance(components, Betas):
        size_bin = np.round(5 * np.log(components.a + components.b))
        # A tail depends on the smaller shape, however small that is. It is taken at the group's own size, since equal
        # shapes at sizes a fifth apart have means many SDs apart.
        smaller = np.minimum(components.a, components.b) / (components.a + components.b) * np.exp(size_bin / 5)
        location_bin = np.round(6 * np.sqrt(smaller) + 2 * np.log(smaller)) + 1e9 * (mean > 0.5)
    else:
        size_bin = np.round(5 * np.log(variance))
        location_bin = np.round(3 * (mean - mean[np.argmax(weights)]) * np.exp(-size_bin / 10))
    # A complex number holds both bins, so that one sort finds the distinct pairs.
    group = np.unique(size_bin + 1j * location_bin, return_inverse=True)[1]
    total = np.bincount(group, weights)
    centre = np.bincount(group, weights * mean) / total
    group_variance = np.bincount(group, weights * (variance + (mean - centre[group]) ** 2)) / total
    if not isinstance(components, Betas):
        return Normals(centre, group_variance), total
    complement = np.bincount(group, weights * components.b / (components.a + components.b)) / total
    concentration = np.maximum(centre * complement / group_variance - 1, 1e-12)
    return Betas(centre * concentration, complement * concentration), total


def tabulate(
    components: Components | LogOdds | LogRates, weights: Array, scores: Array = SCORES, thorough: bool = False
) -> Tabulated:
    """Return the distribution of a mixture with these weights (components,), tabulated near the normal `scores` (n,).

    The distribution function is first computed roughly, to find where the quantiles lie, and then at those quantiles.
    That is enough for components on one path, such as those along δ. `thorough` bisects the gaps that any others leave.
    """
    mean, sd = moments(weights, components.mean, components.variance)
    # Neighbouring components that are all but equal, as at both ends of δ, are merged.
    used = np.flatnonzero(weights > 1e-14)
    shape = np.array([components.mean[used] / sd, np.log(components.variance[used])])
    first = np.flatnonzero(np.append(True, np.diff(np.round(shape, 6)).any(axis=0)))
    components, weights = components.take(used[first]), np.add.reduceat(weights[used], first)
    extremes = [pick(part) for pick in (np.argmin, np.argmax) for part in (components.mean, components.variance)]
    landmarks = components.take(np.unique([*extremes, np.argmax(weights)]))
    values = np.unique(landmarks.quantile(ndtr(np.linspace(-7.5, 7.5, 21))[:, None]))
    rough = Tabulated.from_cdf(values, components.cdf(values[:, None]) @ weights, mean, sd)
    values = components.quantile(ndtr(scores)) if len(weights) == 1 else rough.quantile(ndtr(scores))
    cdf = components.cdf(values[:, None]) @ weights
    most_rounds = 400 if thorough and len(weights) > 1 else 0
    for _ in range(most_rounds):
        rises, gaps = np.diff(ndtri(np.clip(cdf, 1e-13, 1 - 1e-13))), np.diff(values)
        # A gap is too wide in probability, or far wider than its neighbour, as between two modes.
        wide = (rises > 2 * (scores[1] - scores[0])) | (gaps > 3 * np.minimum(np.roll(gaps, 1), np.roll(gaps, -1)))
        middles = values[:-1] + gaps / 2
        split = np.flatnonzero(wide & (rises > 1e-3) & (middles > values[:-1]) & (middles < values[1:]))
        if not len(split) or len(values) > 10 * len(scores):
            break
        values = np.insert(values, split + 1, middles[split])
        cdf = np.insert(cdf, split + 1, components.cdf(middles[split, None]) @ weights)
    return Tabulated.from_cdf(values, cdf, mean, sd)


def difference(first: Tabulated, second: Tabulated, scores: Array = SCORES) -> Tabulated:
    """Return the distribution of `first` minus `second`, which are independent, by numerical convolution.

    The narrower is integrated over, at the evenly spaced normal `scores` (n,), which keeps the integrand smooth.
    """
    weights = np.exp(-(scores**2) / 2)
    weights /= weights.sum()
    first_quantiles, second_quantiles = first.quantile(ndtr(scores)), second.quantile(ndtr(scores))
    values = first_quantiles - second_quantiles[::-1]
    if second.sd < first.sd:
        cdf = first.cdf(values[:, None] + second_quantiles) @ weights
    else:
        cdf = 1 - second.cdf(first_quantiles - values[:, None]) @ weights
    return Tabulated.from_cdf(values, cdf, first.mean - second.mean, float(np.hypot(first.sd, second.sd)))
