"""What a family provides, and the blocked loop over linear predictors that takes most of the time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._math.arrays import Array

LARGEST_ETA = 660.0
"""exp() of a linear predictor is capped here, as in the Stan programs, to stay finite."""
LARGEST_SINGLE = 70.0
"""exp() of this still fits in single precision, with room for a sum."""
_BLOCK = 2**17
"""Linear predictors computed at once: few enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Patterns:
    """R sets of outcomes on one study's distinct covariate rows."""

    x: Array
    """(n, k)"""
    offset: Array
    count: Array
    """(n,): the patients or trials that each row stands for."""
    y: Array
    """(R, n): the sums of their outcomes."""
    spread: Array
    """(R,): the sum of squares within rows."""
    constant: Array
    """(R,): the part of the log likelihood that holds no parameter."""

    def take(self, index: Array) -> "Patterns":
        if len(self.y) == 1:
            return self
        return replace(self, y=self.y[index], spread=self.spread[index], constant=self.constant[index])

    @cached_property
    def design(self) -> Array:
        """x with the offset as its last column."""
        return np.column_stack([self.x, self.offset])

    @cached_property
    def products(self) -> Array:
        """(n, k × k): each row's outer product, so that one matrix product gives many Hessians."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    def thinned(self, rows: int) -> "Patterns":
        """A weighted sample of about this many rows. Outlying ones are favoured: they bend the likelihood most."""
        whitened = self.x @ np.linalg.pinv(np.linalg.qr(self.x * np.sqrt(self.count)[:, None], mode="r"))
        size = np.linalg.norm(whitened, axis=1) ** 3
        chance = self.count * (size + np.average(size, weights=self.count))
        chance *= rows / chance.sum()
        order = np.argsort(self.x[:, 0], kind="stable")
        picks = order[np.searchsorted(np.cumsum(chance[order]), np.arange(rows) + 0.5)]
        picks, times = np.unique(picks, return_counts=True)
        weight = times / chance[picks]
        return replace(
            self,
            x=self.x[picks],
            offset=self.offset[picks],
            count=self.count[picks] * weight,
            y=self.y[:, picks] * weight,
        )

    @cached_property
    def sums(self) -> Array:
        """(R, k + 1)"""
        return self.y @ self.design


def over_predictors(design: Array, theta: Array, kernel: Callable[[Array, slice], Array]) -> Array:
    """(R, S): the kernel of each block (sets, rows, points) of linear predictors, which it may overwrite."""
    sets, _, points = theta.shape
    extended = np.ones((sets, design.shape[1], points), design.dtype)
    extended[:, :-1] = theta
    width = min(max(_BLOCK * 8 // design.itemsize // len(design), 16), sets * points)
    step = max(width // points, 1)
    work = np.empty(len(design) * width, design.dtype)
    result = np.empty((sets, points))
    for first in range(0, sets, step):
        which = slice(first, first + step)
        for start in range(0, points, width):
            block = extended[which, :, start : start + width]
            shape = (len(block), len(design), block.shape[2])
            eta = np.matmul(design, block, out=work[: shape[0] * shape[1] * shape[2]].reshape(shape))
            result[which, start : start + width] = kernel(eta, which)
    return result


def _information(patterns: Patterns, weight: Array) -> Array:
    """(R, k, k): Σ weight × x xᵀ, for weights (R, n)."""
    x = patterns.x
    if len(weight) > 8 and x.size * x.shape[1] < 8 * _BLOCK:
        return (weight @ patterns.products.astype(weight.dtype, copy=False)).reshape(-1, x.shape[1], x.shape[1])
    step = max(8 * _BLOCK // x.size, 1)
    return np.concatenate([(x.T * weight[start : start + step, None]) @ x for start in range(0, len(weight), step)])


class Family(ABC):
    """`theta` holds the coefficients, then the log of each auxiliary parameter."""

    name: str
    title: str
    support: str
    """The outcomes: "binary", "count" or "real"."""
    ratio: str | None = None
    """What exp(coefficient) is called, if it has a name."""
    contrasts: tuple[str, ...]
    """How its arms are compared, the difference first."""
    outcome: str
    """What the mean outcome is called."""
    auxiliary: tuple[str, ...] = ()
    cost: float
    """Roughly the nanoseconds for one row at one point."""

    @abstractmethod
    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        """(R, S) at points (R, p, S), less `cells.constant`. `rough` allows single precision."""

    @abstractmethod
    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        """Each row's log likelihood less its constant, its slope in eta, and its negative second derivative."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The inverse link. It may overwrite eta."""

    @abstractmethod
    def constant(self, y: Array, trials: Array) -> Array:
        """The part of each row's log likelihood that holds no parameter."""

    @abstractmethod
    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        """New outcomes for linear predictors (R, n) and auxiliary parameters (R, number of them)."""

    @abstractmethod
    def exposure(self, trials: Array, offset: Array) -> Array:
        """What each outcome is out of."""

    @abstractmethod
    def pooled_log_likelihood(self, y: Array, exposure: Array, mean: float) -> float:
        """Of outcomes with one common mean, up to a constant; -inf for a mean that is impossible."""

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        """The log likelihood less its constant (R,), its gradient and its information, at points (R, p)."""
        x = patterns.x
        beta, auxiliary = theta[:, : x.shape[1]], theta[:, x.shape[1] :]
        value, slope, weight = self.derivatives(beta @ x.T + patterns.offset, patterns.y, patterns.count, auxiliary)
        return value.sum(axis=1), slope @ x, _information(patterns, weight)

    def log_normalizer(self, patterns: Patterns, sd: Array, centre: Array) -> Callable[[float], float] | None:
        """log C(δ), if it needs no sampling, under independent normal priors. Coefficients have centre 0."""
        return None

    def pooled_mean(self, y: Array, exposure: Array) -> float:
        """The mean outcome that these data lead one to expect."""
        return float(y.sum() / exposure.sum())

    def statistics(self, patterns: Patterns) -> Array:
        """(R, any): outcomes that agree in these have the same likelihood, up to a constant."""
        return patterns.y

    def unit(self, y: Array) -> float:
        """The size of a large effect on the linear predictor."""
        return 1.0

    def default_prior(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Means and SDs of the initial prior on `theta`."""
        return np.zeros(x.shape[1]), np.full(x.shape[1], 10.0)


class Canonical(Family):
    """A log likelihood of y × eta − count × cumulant(eta), whose first term needs no pass over the rows."""

    @abstractmethod
    def cumulant(self, eta: Array, count: Array) -> Array:
        """Σ count × cumulant(eta), over the rows on the last axis but one. It may overwrite eta."""

    @abstractmethod
    def cumulants(self, eta: Array) -> tuple[Array, Array, Array]:
        """The cumulant, the mean and the variance, for eta up to `LARGEST_SINGLE`. It may overwrite eta."""

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        # Single precision keeps 7 digits, and a search for a mode needs 4 decimals.
        kind: Any = np.float32 if rough and patterns.count.sum() + patterns.y[0].sum() < 5000 else np.float64
        design, count, sums = patterns.design.astype(kind), patterns.count.astype(kind), patterns.sums
        extended = np.column_stack([theta, np.ones(len(theta))])
        eta = extended.astype(kind) @ design.T
        if not eta.max() < LARGEST_SINGLE:
            return super().curvature(patterns, theta)
        cumulant, mean, variance = self.cumulants(eta)
        variance *= count
        gradient = sums[:, :-1] - mean @ (design[:, :-1] * count[:, None])
        return np.vecdot(sums, extended) - cumulant @ count, gradient, _information(patterns, variance)

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        linear = (patterns.sums[:, None, :-1] @ theta)[:, 0] + patterns.sums[:, -1:]

        def cumulants(points: Array, kind: Any) -> Array:
            design, count = patterns.design.astype(kind), patterns.count.astype(kind)
            return over_predictors(design, points, lambda eta, _: self.cumulant(eta, count))

        # Single precision keeps 7 digits, so a sum of this size has an error near 0.002 that varies between points.
        most = 1e5 if rough else 4e4
        if len(patterns.count) < 32 or patterns.count.sum() + 3 * patterns.y[0].sum() > 1.5 * most:
            return linear - cumulants(theta, np.float64)
        found = cumulants(theta, np.float32)
        # Far out, precision matters only where the two terms nearly cancel, or exp() was capped.
        redo = (found > most) & ((np.abs(linear - found) < found / 100) | (found > 1e29))
        if (points := np.flatnonzero(redo.any(axis=0))).size and not rough:
            found[:, points] = cumulants(theta[..., points], np.float64)
        return linear - found

    def statistics(self, patterns: Patterns) -> Array:
        return np.round(patterns.sums[:, :-1], 9) + 0.0
