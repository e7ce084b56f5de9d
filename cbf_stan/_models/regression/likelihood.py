"""What a likelihood provides, and what a family for one number a row adds to that."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..sam import RATE
from .patterns import LARGEST_SINGLE, Patterns, Study, over_predictors, weighted_products


class Likelihood(ABC):
    """Of a regression. `theta` holds the coefficients, then the log of each auxiliary parameter.

    `values` are the same with the auxiliary parameters on their own scale, and shaped (p, R).
    """

    name: str
    title: str
    support: str
    """The outcomes: "binary", "count", "real" or "survival"."""
    ratio: str | None = None
    """What exp(coefficient) is called, if it has a name."""
    auxiliary: tuple[str, ...] = ()
    cost: float
    """Roughly the nanoseconds for one row at one point."""
    ridged = False
    """Whether the posterior may have a thin ridge, which then gets proposals of its own."""
    possible_means = RATE
    """The lowest and the highest value that the mean outcome can have."""
    largest_dispersion = 1.2
    """The outcomes' variance, over the model's, up to which there is no warning."""
    overdispersion_remedy = ""
    """What to do where the outcomes vary more than this likelihood allows."""

    @property
    def key(self) -> object:
        """Equal for likelihoods that are the same function of the rows."""
        return self.name

    @abstractmethod
    def study(self, rows: Rows, places: list[int]) -> Study:
        """`places` says in which column of these rows each of the design's coefficients is."""

    @abstractmethod
    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        """(R, S) at points (R, p, S), less `patterns.constant`. `rough` allows single precision."""

    @abstractmethod
    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        """The log likelihood less its constant (R,), its gradient and its information, at points (R, p)."""

    @abstractmethod
    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        """R sets of new outcomes, for the rows with covariates `x`."""

    @abstractmethod
    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        """(R, rows): each row's log likelihood."""

    @abstractmethod
    def mean_likelihood(
        self, observed: Array, rows: Rows, alike: Array, past: Rows
    ) -> tuple[Callable[[float], float], float]:
        """The log likelihood of one mean outcome for the rows marked `alike`, and the history's mean."""

    def log_normalizer(self, patterns: Patterns, sd: Array, centre: Array) -> Callable[[float], float] | None:
        """log C(δ), if it needs no sampling, under independent normal priors. Coefficients have centre 0."""
        return None

    def can_misfit(self, rows: Rows) -> bool:
        """Return whether these rows' outcomes could vary more than the likelihood allows."""
        return bool(self.overdispersion_remedy)

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        """Return by how much these outcomes vary more than they should, at the values (p,) that fit them best."""
        return DispersionScore()

    def outcome_warnings(self, rows: Rows, where: str) -> tuple[str, ...]:
        """Return warnings about how the outcomes of the "current" or the "historical" rows were recorded."""
        return ()

    def statistics(self, patterns: Patterns) -> Array:
        """(R, any): outcomes that agree in these have the same likelihood, up to a constant."""
        return patterns.y

    def unit(self, y: Array) -> float:
        """The size of a large effect on the linear predictor."""
        return 1.0

    def default_prior(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Means and SDs of the initial prior on `theta`."""
        return np.zeros(x.shape[1]), np.full(x.shape[1], 10.0)


class _SummedStudy(Study):
    def __init__(self, family: "Family", rows: Rows) -> None:
        super().__init__(rows)
        self.family = family

    def patterns(self, y: Array) -> Patterns:
        sums, spread = self.summed(y), np.zeros(len(y))
        if self.family.auxiliary:
            spread = ((y - (sums / self.count)[:, self.pattern]) ** 2).sum(axis=1)
        constant = self.family.constant(y, self.rows.trials).sum(axis=1)
        return Patterns(self.x, self.offset, self.count, sums, spread, constant)


class Family(Likelihood):
    contrasts: tuple[str, ...]
    """How its arms are compared, the difference first."""
    outcome: str
    """What the mean outcome is called."""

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
        x = patterns.x
        beta, auxiliary = theta[:, : x.shape[1]], theta[:, x.shape[1] :]
        value, slope, weight = self.derivatives(beta @ x.T + patterns.offset, patterns.y, patterns.count, auxiliary)
        return value.sum(axis=1), slope @ x, weighted_products(patterns, weight)

    def pooled_mean(self, y: Array, exposure: Array) -> float:
        """The mean outcome that these data lead one to expect."""
        return float(y.sum() / exposure.sum())

    def study(self, rows: Rows, places: list[int]) -> Study:
        return _SummedStudy(self, rows)

    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        count = x.shape[1]
        return self.draw(values[:count].T @ x.T + rows.offset, rows.trials, np.log(values[count:].T), rng)

    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        eta, auxiliary = values[: x.shape[1]].T @ x.T + rows.offset, np.log(values[x.shape[1] :].T)
        return self.derivatives(eta, rows.y, rows.trials, auxiliary)[0] + self.constant(rows.y, rows.trials)

    def mean_likelihood(
        self, observed: Array, rows: Rows, alike: Array, past: Rows
    ) -> tuple[Callable[[float], float], float]:
        exposure = self.exposure(rows.trials, rows.offset)[alike]
        mean = self.pooled_mean(past.y, self.exposure(past.trials, past.offset))
        return lambda value: self.pooled_log_likelihood(observed[alike], exposure, value), mean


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
        return np.vecdot(sums, extended) - cumulant @ count, gradient, weighted_products(patterns, variance)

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
