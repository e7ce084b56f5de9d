"""Mixtures of Beta or of normal distributions, as conjugate posteriors are, and differences of two of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betainc, betaincinv, betaln, digamma, expit, logit, ndtr, ndtri, polygamma

from .arrays import Array
from .distribution import SCORES, Tabulated

_DEEP = 100.0


@dataclass(frozen=True)
class Betas:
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
        return np.clip(rng.beta(self.a, self.b), 1e-300, 1 - 1e-16)


@dataclass(frozen=True)
class LogOdds:
    """Of Beta(a, b) rates. Each tail is taken from its own end, since a rate near 1 keeps few digits."""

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
        near, far, depth = np.where(at < 0, self.a, self.b), np.where(at < 0, self.b, self.a), np.abs(at)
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
    """Of Beta(a, b) rates."""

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
    mean: Array
    variance: Array

    def take(self, index: Array) -> Self:
        return type(self)(self.mean[index], self.variance[index])

    def cdf(self, at: Array) -> Array:
        return ndtr((at - self.mean) / np.sqrt(self.variance))

    def quantile(self, probability: Array) -> Array:
        return self.mean + np.sqrt(self.variance) * ndtri(probability)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, np.sqrt(self.variance))


Components = Betas | Normals


def moments(weights: Array, mean: Array, variance: Array) -> tuple[float, float]:
    """A mixture's mean and SD."""
    centre = weights @ mean
    return float(centre), float(np.sqrt(weights @ (variance + (mean - centre) ** 2)))


def merged(components: Components, weights: Array) -> tuple[Components, Array]:
    """A mixture with its alike components as one each, of the same mean and variance."""
    components, weights = components.take(weights > 1e-16), weights[weights > 1e-16]
    mean, variance = components.mean, components.variance
    if isinstance(components, Betas):
        size = np.round(5 * np.log(components.a + components.b))
        # A tail depends on the smaller shape, however small that is. It is taken at the group's own size, since equal
        # shapes at sizes a fifth apart have means many SDs apart.
        smaller = np.minimum(components.a, components.b) / (components.a + components.b) * np.exp(size / 5)
        place = np.round(6 * np.sqrt(smaller) + 2 * np.log(smaller)) + 1e9 * (mean > 0.5)
    else:
        size = np.round(5 * np.log(variance))
        place = np.round(3 * (mean - mean[np.argmax(weights)]) * np.exp(-size / 10))
    group = np.unique(size + 1j * place, return_inverse=True)[1]
    total = np.bincount(group, weights)
    centre = np.bincount(group, weights * mean) / total
    spread = np.bincount(group, weights * (variance + (mean - centre[group]) ** 2)) / total
    if not isinstance(components, Betas):
        return Normals(centre, spread), total
    rest = np.bincount(group, weights * components.b / (components.a + components.b)) / total
    count = np.maximum(centre * rest / spread - 1, 1e-12)
    return Betas(centre * count, rest * count), total


def tabulate(
    components: Components | LogOdds | LogRates, weights: Array, scores: Array = SCORES, thorough: bool = False
) -> Tabulated:
    """A mixture's distribution function: first roughly, to find where its quantiles lie, then there.

    That is enough for components on one path. `thorough` fills the gaps that any others leave.
    """
    mean, sd = moments(weights, components.mean, components.variance)
    # Neighbouring components that are all but equal, as at both ends of δ, are merged.
    used = np.flatnonzero(weights > 1e-14)
    shape = np.array([components.mean[used] / sd, np.log(components.variance[used])])
    first = np.flatnonzero(np.append(True, np.diff(np.round(shape, 6)).any(axis=0)))
    components, weights = components.take(used[first]), np.add.reduceat(weights[used], first)
    extremes = [pick(part) for pick in (np.argmin, np.argmax) for part in (components.mean, components.variance)]
    leaders = components.take(np.unique([*extremes, np.argmax(weights)]))
    values = np.unique(leaders.quantile(ndtr(np.linspace(-7.5, 7.5, 21))[:, None]))
    rough = Tabulated.from_cdf(values, components.cdf(values[:, None]) @ weights, mean, sd)
    values = components.quantile(ndtr(scores)) if len(weights) == 1 else rough.quantile(ndtr(scores))
    cdf = components.cdf(values[:, None]) @ weights
    for _ in range(400 * (thorough and len(weights) > 1)):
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
    """Of two independent quantities. The narrower is integrated over, which keeps the integrand smooth."""
    weights = np.exp(-(scores**2) / 2)
    weights /= weights.sum()
    ones, others = first.quantile(ndtr(scores)), second.quantile(ndtr(scores))
    values = ones - others[::-1]
    if second.sd < first.sd:
        cdf = first.cdf(values[:, None] + others) @ weights
    else:
        cdf = 1 - second.cdf(ones - values[:, None]) @ weights
    return Tabulated.from_cdf(values, cdf, first.mean - second.mean, float(np.hypot(first.sd, second.sd)))
