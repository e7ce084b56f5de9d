"""Linear regression with unknown variance. The last parameter is log σ."""

from collections.abc import Callable

import numpy as np

from ..._core.errors import InputError
from ..._math.arrays import Array, log_sum_exp
from ..regression.likelihood import Family
from ..regression.patterns import Patterns
from ..sam import MEAN


def _precision(log_sigma: Array) -> Array:
    return np.exp(np.minimum(-2 * log_sigma, 500))


class Gaussian(Family):
    name = "gaussian"
    title = "Linear regression"
    support = "real"
    auxiliary = ("sigma",)
    contrasts = ("mean_difference",)
    outcome = "mean"
    cost = 0.0
    possible_means = MEAN

    def mean(self, eta: Array) -> Array:
        return eta

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        # A QR factorization gives the residual sum of squares without a pass over the rows at each point.
        scale = np.sqrt(patterns.count)
        q, r = np.linalg.qr(patterns.x * scale[:, None])
        outcome = patterns.y / scale - patterns.offset * scale
        fitted = outcome @ q
        floor = patterns.spread + ((outcome - fitted @ q.T) ** 2).sum(axis=1)
        squares = floor[:, None] + ((r @ theta[:, :-1] - fitted[..., None]) ** 2).sum(axis=1)
        return -patterns.count.sum() * theta[:, -1] - squares * _precision(theta[:, -1]) / 2

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        residual, weight = y / count - eta, count * _precision(auxiliary)
        return -count * auxiliary - weight * residual**2 / 2, weight * residual, weight

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        value, gradient, information = super().curvature(patterns, theta)
        value = value - patterns.spread * _precision(theta[:, -1]) / 2
        size = patterns.count.sum()
        squares = -2 * (value + size * theta[:, -1])
        # The cross terms vanish at the mode, and leaving them out keeps the matrix positive definite.
        information = np.pad(information, ((0, 0), (0, 1), (0, 1)))
        information[:, -1, -1] = 2 * np.maximum(squares, 0)
        return value, np.column_stack([gradient, squares - size]), information

    def log_normalizer(self, patterns: Patterns, sd: Array, centre: Array) -> Callable[[float], float]:
        """Given σ the coefficients integrate out. Sampling misses a funnel where δ × rows is near their number."""
        scale, size = np.sqrt(patterns.count), patterns.count.sum()
        u, singular, _ = np.linalg.svd(patterns.x * scale[:, None] * sd[:-1], full_matrices=False)
        outcome = patterns.y[0] / scale - patterns.offset * scale
        fitted = outcome @ u
        floor = patterns.spread[0] + ((outcome - u @ fitted) ** 2).sum()
        highest = max(centre[-1] + 10 * sd[-1], np.log1p(floor + fitted @ fitted) / 2 + 2)

        def log_c(delta: float) -> float:
            low, high = max(centre[-1] - 10 * sd[-1] - sd[-1] ** 2 * delta * size, -250), highest
            for _ in range(3):  # each pass closes in on where the mass lies
                at, step = np.linspace(low, high, 601, retstep=True)
                precision = delta * _precision(at)
                gain = 1 + precision[:, None] * singular**2
                values = -precision * (floor + (fitted**2 / gain).sum(axis=1)) - np.log(gain).sum(axis=1)
                values = (values - ((at - centre[-1]) / sd[-1]) ** 2) / 2 - delta * size * at
                low, high = at[values >= values.max() - 40][[0, -1]] + (-step, step)
            return float(
                log_sum_exp(values) + np.log(step / sd[-1] / np.sqrt(2 * np.pi)) + delta * patterns.constant[0]
            )

        return log_c

    def statistics(self, patterns: Patterns) -> Array:
        return np.column_stack([patterns.y, patterns.spread])

    def constant(self, y: Array, trials: Array) -> Array:
        return np.full_like(y, -np.log(2 * np.pi) / 2)

    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        return eta + np.exp(auxiliary) * rng.standard_normal(eta.shape)

    def exposure(self, trials: Array, offset: Array) -> Array:
        return trials

    def pooled_log_likelihood(self, y: Array, exposure: Array, mean: float) -> float:
        return float(-len(y) * (y.mean() - mean) ** 2 / (2 * self.unit(y) ** 2))

    def unit(self, y: Array) -> float:
        if np.ptp(y) == 0:
            raise InputError("The outcome has one value only in a study, so it has no variance to estimate.")
        return float(y.std(ddof=1))

    def default_prior(self, y: Array, x: Array) -> tuple[Array, Array]:
        """It follows the current outcome alone, so that ignoring the history really ignores it."""
        unit, intercept = self.unit(y), np.flatnonzero((x == 1).all(axis=0))[:1]
        mean = np.append(np.zeros(x.shape[1]), np.log(unit))
        mean[intercept] = y.mean()
        scale = unit if len(intercept) else np.hypot(unit, y.mean())
        return mean, np.append(np.full(x.shape[1], 10 * scale), 1.5)
