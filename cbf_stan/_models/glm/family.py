"""What the families of a GLM share: an outcome of one number in each row, whose mean follows from a link.

Shapes are as in `regression/likelihood.py`. `eta` is a linear predictor.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._data import Design, Rows
from ..._math.arrays import Array
from ..regression.contrasts import Contrasts
from ..regression.likelihood import Likelihood, MeanLikelihood
from ..regression.patterns import (
    LARGEST_SINGLE,
    CollapsedRows,
    PatternIndex,
    Patterns,
    in_row_blocks,
    over_predictors,
    weighted_products,
)


class Family(Likelihood):
    """A likelihood under which the rows of one covariate pattern enter through the sum of their outcomes."""

    contrasts: tuple[str, ...]
    """The kinds of contrast by which its arms are compared, with the difference first."""
    mean_name: str
    """What the mean outcome is called, such as "risk"."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return the inverse link, element by element. It may overwrite `eta`."""

    @abstractmethod
    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        """Return each row's log likelihood less its constant, its slope in eta, and its negative second derivative.

        `eta` and the results are (R, n). `y` is the sum of `count` outcomes. `auxiliary` (R, any) is unconstrained.
        """

    @abstractmethod
    def constant(self, y: Array, trials: Array) -> Array:
        """Return the part of each row's log likelihood that holds no parameter, in the shape of `y`."""

    @abstractmethod
    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        """Return new outcomes (R, n), for the predictors (R, n) and the unconstrained auxiliary parameters (R, any)."""

    @abstractmethod
    def pooled_log_likelihood(self, rows: Rows, mean: float) -> float:
        """Return the log likelihood of one mean for all the rows, up to a constant; -inf for an impossible mean."""

    def pooled_mean(self, rows: Rows) -> float:
        """Return the mean outcome that these rows lead one to expect."""
        return float(rows.weight @ rows.y / (rows.weight @ self.exposure(rows)))

    def mean_likelihood(self, current: Rows, history: Rows) -> MeanLikelihood:
        return MeanLikelihood(
            lambda mean: self.pooled_log_likelihood(current, mean), self.pooled_mean(history), self.mean_scale.possible
        )

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return SummedRows(self, rows)

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        x = patterns.x
        beta, auxiliary = theta[:, : x.shape[1]], theta[:, x.shape[1] :]
        value, slope, weight = self.derivatives(beta @ x.T + patterns.offset, patterns.y, patterns.count, auxiliary)
        return value.sum(axis=1), slope @ x, weighted_products(patterns, weight)

    def thinned(self, patterns: Patterns, rows: int) -> Patterns:
        return patterns if self.auxiliary else patterns.thinned(rows)

    def _predictors(self, x: Array, rows: Rows, values: Array) -> tuple[Array, Array]:
        """Return the linear predictors (R, n) and the unconstrained auxiliary parameters (R, any), at `values`."""
        count = x.shape[1]
        return values[:count].T @ x.T + rows.offset, self.unconstrain(values)[count:].T

    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        eta, auxiliary = self._predictors(x, rows, values)
        return self.draw(eta, rows.trials, auxiliary, rng)

    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        eta, auxiliary = self._predictors(x, rows, values)
        return self.derivatives(eta, rows.y, rows.trials, auxiliary)[0] + self.constant(rows.y, rows.trials)

    def expected_outcomes(self, x: Array, rows: Rows, values: Array, rng: np.random.Generator) -> Array | None:
        return rows.trials * self.mean(x @ values[: x.shape[1]] + rows.offset)

    def mean_outcome(self, x: Array, rows: Rows) -> Callable[[Array], Array]:
        """Return the rows' mean outcome (S,) as a function of the values (p, S), had they the covariates `x`."""
        return MeanOutcome(self, *self.averaged_patterns(x, rows))

    def make_contrasts(self, design: Design, taken: Sequence[str]) -> Contrasts:
        """Return the contrasts between the arms, under names that differ from those `taken`."""
        return Contrasts(
            lambda x: self.mean_outcome(x, design.current), f"the {self.mean_name}", self.contrasts, design, taken
        )


class MeanOutcome:
    """The mean outcome of some patients, as a function of the parameters."""

    def __init__(self, family: Family, design: Array, share: Array) -> None:
        """`design` (n, k + 1) has the patients' distinct covariates and offsets, and `share` (n,) their weights."""
        self.family, self.design, self.share = family, design, share

    def __call__(self, values: Array) -> Array:
        """Return the mean outcome (S,) at the values (p, S)."""
        beta = values[: self.design.shape[1] - 1]
        return over_predictors(self.design, beta[None], lambda eta, _: self.share @ self.family.mean(eta))[0]


class SummedRows(CollapsedRows):
    """Rows whose outcomes are summed within each covariate pattern."""

    def __init__(self, family: Family, rows: Rows) -> None:
        super().__init__(rows)
        self.family, self.index = family, PatternIndex(rows)

    def patterns(self, y: Array) -> Patterns:
        index, constant = self.index, self.family.constant(y, self.rows.trials) @ self.rows.weight
        return Patterns(index.x, index.offset, index.count, index.summed(y), constant)


class Canonical(Family):
    """A family whose log likelihood is y × eta − count × cumulant(eta). The first term needs no pass over the rows."""

    @abstractmethod
    def cumulant(self, eta: Array, count: Array) -> Array:
        """Return Σ count × cumulant(eta) over the rows, which are on the last axis but one. It may overwrite `eta`."""

    @abstractmethod
    def cumulants(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the cumulant, the mean and the variance, for eta up to `LARGEST_SINGLE`. It may overwrite `eta`."""

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        # Single precision keeps 7 digits, and a search for a mode needs 4 decimals.
        dtype: Any = np.float32 if rough and patterns.count.sum() + patterns.y[0].sum() < 5000 else np.float64
        design, count, sums = patterns.design.astype(dtype), patterns.count.astype(dtype), patterns.sums
        extended = np.column_stack([theta, np.ones(len(theta))])
        eta = extended.astype(dtype) @ design.T
        if not eta.max() < LARGEST_SINGLE:
            return super().curvature(patterns, theta)
        cumulant, mean, variance = self.cumulants(eta)
        variance *= count
        gradient = sums[:, :-1] - mean @ (design[:, :-1] * count[:, None])
        return np.vecdot(sums, extended) - cumulant @ count, gradient, weighted_products(patterns, variance)

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        return in_row_blocks(partial(self._log_likelihood, rough=rough), patterns, theta)

    def _log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        """Return what `log_likelihood` does, in one pass over the rows."""
        linear = (patterns.sums[:, None, :-1] @ theta)[:, 0] + patterns.sums[:, -1:]

        def summed_cumulants(points: Array, dtype: Any) -> Array:
            design, count = patterns.design.astype(dtype), patterns.count.astype(dtype)
            return over_predictors(design, points, lambda eta, _: self.cumulant(eta, count))

        # Single precision keeps 7 digits, so a sum of this size has an error near 0.002 that varies between points.
        most = 1e5 if rough else 4e4
        if len(patterns.count) < 32 or patterns.count.sum() + 3 * patterns.y[0].sum() > 1.5 * most:
            return linear - summed_cumulants(theta, np.float64)
        total = summed_cumulants(theta, np.float32)
        # Far out, precision matters only where the two terms nearly cancel, or exp() was capped.
        redo = (total > most) & ((np.abs(linear - total) < total / 100) | (total > 1e29))
        if (points := np.flatnonzero(redo.any(axis=0))).size and not rough:
            total[:, points] = summed_cumulants(theta[..., points], np.float64)
        return linear - total

    def statistics(self, patterns: Patterns) -> Array:
        return np.round(patterns.sums[:, :-1], 9) + 0.0

    def thinned_with_slope(self, patterns: Patterns, rows: int) -> tuple[Patterns, Array | None]:
        # The outcomes enter by the linear term alone, so one sample of the rows serves every set of them.
        return replace(patterns, y=np.zeros((1, len(patterns.count)))).thinned(rows), patterns.sums[:, :-1]
