"""Negative binomial regression with a log link. A count's variance is μ + kμ², and the last parameter is log k.

A count y has the log likelihood y eta − (y + 1/k) log(1 + kμ) + log_rising(y, k) − log y!. The first two terms add up
over the rows of a covariate pattern. The third holds no coefficient, so it needs only a tally of the study's counts.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

from ..._data import Design, Rows
from ..._data.outcomes import PATIENT_COUNT
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..._math.rising import FIRST_FACTORS, Tally, log_rising
from ..model import HistoricalSize
from ..regression.likelihood import Curvature, MeanLikelihood, StanRows
from ..regression.parameters import LOG, Block, Role
from ..regression.patterns import (
    LARGEST_ETA,
    LARGEST_SINGLE,
    CollapsedRows,
    Patterns,
    in_row_blocks,
    over_predictors,
    weighted_products,
)
from .counts import CountFamily, poisson_counts
from .family import SummedRows
from .negative_binomial_checks import published_arm_warnings, unequal_dispersion_warnings

_DISPERSION = Block(("dispersion",), Role.NUISANCE, LOG, prior_sd=1.5)
_LOG_DISPERSIONS = (-40.0, 200.0)
"""log k is held within these, as in the Stan program. At the lower one the counts are Poisson to the last digit."""
_MOST_IN_SINGLE = 6e4
"""The patients plus three times the events, up to which a sum in single precision errs by under about 0.002."""


@dataclass(frozen=True)
class TalliedPatterns(Patterns):
    """The sums of the counts in each pattern, and how often each count occurs in the whole study."""

    tally: Tally

    by_set = (*Patterns.by_set, "tally")

    @property
    def work(self) -> float:
        """The tally's terms are in double precision, and a large count has several."""
        return super().work + 2 * self.tally.above.any(axis=0).sum() + 5 * self.tally.large.shape[1]


class _TalliedRows(SummedRows):
    """Rows whose counts are summed within each covariate pattern, and tallied over all of them."""

    def patterns(self, y: Array) -> TalliedPatterns:
        sums = super().patterns(y)
        return TalliedPatterns(sums.x, sums.offset, sums.count, sums.y, sums.constant, Tally.of(y, self.rows.weight))


def _tally(patterns: Patterns) -> Tally:
    """Return the tally of patterns that this family made."""
    assert isinstance(patterns, TalliedPatterns)
    return patterns.tally


def _log1p_exp(values: Array) -> tuple[Array, Array]:
    """Return log(1 + exp(values)), accurate in the values' own precision, and exp(values) with a cap.

    It overwrites `values`.
    """
    cap = LARGEST_SINGLE if values.dtype == np.float32 else LARGEST_ETA
    excess = np.maximum(values - cap, 0) if values.max() > cap else None
    if excess is not None or values.min() < -cap:
        np.clip(values, -cap, cap, out=values)
    power = np.exp(values, out=values)
    # log() is several times as quick as log1p(). What the sum lost to rounding is put back to first order.
    rounded = power + 1
    lost = rounded - 1
    np.subtract(power, lost, out=lost)
    lost /= rounded
    logs = np.log(rounded, out=rounded)
    logs += lost
    return logs if excess is None else logs + excess, power


def _precision(patterns: Patterns, most: float) -> Any:
    """Return single precision if the study is large enough to gain by it, and no larger than `most`."""
    is_single = len(patterns.count) >= 32 and patterns.count.sum() + 3 * patterns.y.sum(axis=1).max() <= most
    return np.float32 if is_single else np.float64


def _pattern_terms(patterns: Patterns, theta: Array, rough: bool) -> Array:
    """Return the terms (R, S) of the log likelihood that hold a coefficient, at `theta` (R, p, S)."""
    dtype = _precision(patterns, _MOST_IN_SINGLE * (2.5 if rough else 1))
    # log kμ is a linear predictor too, in which log k is one more intercept.
    design = np.column_stack([patterns.x, np.ones(len(patterns.x)), patterns.offset]).astype(dtype)
    events = np.broadcast_to(patterns.y.astype(dtype), (len(theta), len(design)))[:, None]
    patients, size = patterns.count.astype(dtype), np.exp(-theta[:, -1])
    # The kernel is told its block's sets but not its points, so each point's 1/k is applied afterwards.
    by_patients: list[Array] = []

    def by_events(log_scaled_mean: Array, sets: slice) -> Array:
        logs = _log1p_exp(log_scaled_mean)[0]
        by_patients.append((patients @ logs).ravel())
        return (events[sets] @ logs)[:, 0]

    linear = (patterns.sums[:, None, :-1] @ theta[:, :-1])[:, 0] + patterns.sums[:, -1:]
    return linear - over_predictors(design, theta, by_events) - size * np.concatenate(by_patients).reshape(size.shape)


class NegativeBinomial(CountFamily):
    """Counts that are Poisson given each patient's own rate, where the rates have a gamma distribution."""

    name = "negative_binomial"
    title = "Negative binomial regression"
    outcome = PATIENT_COUNT
    auxiliary_blocks = (_DISPERSION,)
    stan_statistics = ("events", "patients", "value", "above", "large_weight")
    rows_are_patients = True
    cost = 4.0
    overdispersion_remedy = (
        "A few counts are too large even for a negative binomial. Check the largest ones, and that the formula has any "
        "differing follow-up, as in offset(log(time)). If they are right, give a CustomModel a heavier tail."
    )
    published_arm_caveat = (
        "The published events are taken as Poisson, since a total does not show how much its patients differ. With a "
        "dispersion k and a mean count m, it is worth only 1 / (1 + k m) of that, and a larger delta borrows too much."
    )

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return _TalliedRows(self, rows)

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        theta = theta.copy()
        k = np.exp(np.clip(theta[:, -1], *_LOG_DISPERSIONS, out=theta[:, -1]))
        terms = in_row_blocks(lambda block, points: _pattern_terms(block, points, rough), patterns, theta)
        return terms + _tally(patterns).log_rising(k)

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        """The value leaves out `log_rising`, which does not follow from a sum of counts."""
        log_k = np.clip(auxiliary, *_LOG_DISPERSIONS)
        (logs, scaled_mean), total = _log1p_exp(eta + log_k), y + count * np.exp(-log_k)
        fitted = total * (scaled_mean / (1 + scaled_mean))
        return y * eta - total * logs, y - fitted, fitted / (1 + scaled_mean)

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> Curvature:
        x, y, count = patterns.x, patterns.y, patterns.count
        beta, log_k = theta[:, :-1], np.clip(theta[:, -1:], *_LOG_DISPERSIONS)
        size = np.exp(-log_k[:, 0])
        logs, scaled_mean = _log1p_exp(beta @ x.T + (patterns.offset + log_k))
        rest = 1 / (1 + scaled_mean)
        share = scaled_mean * rest
        by_size = np.outer(size, count) * share
        fitted = y * share + by_size
        weight = fitted * rest
        size_logs, size_shares = size * (logs @ count), by_size.sum(axis=1)
        rising, rising_slope, rising_bend = _tally(patterns).derivatives(np.exp(log_k))

        value = np.vecdot(patterns.sums[:, :-1], beta) + patterns.sums[:, -1] - np.vecdot(y, logs) - size_logs + rising
        gradient = np.column_stack([(y - fitted) @ x, size_logs - fitted.sum(axis=1) + rising_slope])
        information = np.empty((*theta.shape, theta.shape[1]))
        information[:, :-1, :-1] = weighted_products(patterns, weight)
        information[:, -1, :-1] = information[:, :-1, -1] = (weight - by_size) @ x
        information[:, -1, -1] = size_logs - 2 * size_shares + weight.sum(axis=1) - rising_bend
        return value, gradient, information

    def stan_rows(self, patterns: Patterns) -> StanRows:
        """The tally's columns have nothing to do with the patterns beside them. Empty patterns make room for them."""
        tally = _tally(patterns)
        values = np.append(np.arange(FIRST_FACTORS + 1), tally.large[0])
        weights = np.concatenate([np.zeros(FIRST_FACTORS), [-tally.weight[0].sum()], tally.weight[0]])
        columns = [patterns.y[0], patterns.count, values, tally.above[0], weights]
        rows = max(map(len, columns))
        statistics = np.column_stack([np.pad(column, (0, rows - len(column))) for column in columns])
        design = np.pad(patterns.design, ((0, rows - len(patterns.x)), (0, 0)))
        return StanRows(design[:, :-1], design[:, -1], statistics, patterns.constant[0])

    def statistics(self, patterns: Patterns) -> Array:
        tally = _tally(patterns)
        return np.column_stack([patterns.y, tally.above, tally.large, tally.weight])

    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        k = np.clip(values[-1:].T, *np.exp(_LOG_DISPERSIONS))
        return super().pointwise(x, rows, values) + log_rising(rows.y, k)

    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        k = np.exp(np.clip(auxiliary, *_LOG_DISPERSIONS))
        with np.errstate(divide="ignore"):
            return poisson_counts(eta + np.log(rng.gamma(1 / k, k, eta.shape)), rng)

    def expected_outcomes(self, x: Array, rows: Rows, values: Array, rng: np.random.Generator) -> None:
        """No one set of counts has the expected log likelihood, since that is not linear in them."""

    def pooled_dispersion(self, rows: Rows) -> float:
        """Return the dispersion of these counts around one rate for all: its mode under the default prior."""
        from scipy.optimize import minimize_scalar

        tally, mean = Tally.of(rows.y[None], rows.weight), self.pooled_mean(rows) * self.exposure(rows)

        def loss(log_k: float) -> float:
            k = np.exp(log_k)
            value = tally.derivatives(np.array([[k]]))[0, 0] - rows.weight @ ((rows.y + 1 / k) * np.log1p(k * mean))
            return float((log_k / _DISPERSION.prior_sd) ** 2 / 2 - value)

        return float(np.exp(minimize_scalar(loss, bounds=(-25, 10), options={"xatol": 1e-4}).x))

    def pooled_log_likelihood(self, rows: Rows, mean: float) -> float:
        return self.mean_likelihood(rows, rows).log_likelihood(mean)

    def mean_likelihood(self, current: Rows, history: Rows) -> MeanLikelihood:
        """The dispersion is held at the current counts' own, as a linear model's SD is."""
        k, exposure = self.pooled_dispersion(current), self.exposure(current)

        def log_likelihood(mean: float) -> float:
            if not 0 <= mean < np.inf:
                return -np.inf
            return float(xlogy(current.y.sum(), mean) - (current.y + 1 / k) @ np.log1p(k * mean * exposure))

        return MeanLikelihood(log_likelihood, self.pooled_mean(history), self.mean_scale.possible)

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        """A patient tells 1 + kμ times less than under a Poisson model. That factor is taken at the history's rate."""
        k, exposure = values[-1], self.exposure(history)
        factor = np.average(exposure / (1 + k * self.pooled_mean(history) * exposure), weights=history.weight)
        return float(factor), f"patients with the history's exposures and its dispersion, {k:.3g}"

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        mean = self.mean(rows.x @ values[:-1] + rows.offset)
        return DispersionScore.of_negative_binomial(rows.y - mean, mean, values[-1])

    def effect_warnings(
        self, design: Design, gradients: Iterable[Array], delta: float, has_own: bool
    ) -> tuple[str, ...]:
        warnings = unequal_dispersion_warnings(self, design, gradients, delta, has_own)
        if not design.published or design.published.is_effect:
            return warnings
        is_control = (design.current.x == (design.by_arm or [design.current.x])[0]).all(axis=1)
        controls = design.current.take(is_control | (is_control.sum() < 2))
        return warnings + published_arm_warnings(design, controls, self.pooled_dispersion(controls), delta)
