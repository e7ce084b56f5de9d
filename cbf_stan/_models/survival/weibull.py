"""Baselines with a Weibull time: that of the event itself, or of each latent cause in the cure model.

The last parameters are the log of the shape k and, for the cure model, λ, the log of the latent rate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.patterns import Patterns, Study, weighted_products
from .hazards import Hazards, capped_exp

_WIDEST_LOG_SHAPE = 30.0


@dataclass(frozen=True)
class Times(Patterns):
    """A row for each patient, and `y` for the events."""

    log_time: Array
    """(R, n)"""
    at_risk: Array
    """(R, n): 0 for a patient censored at time 0, who adds nothing."""

    def take(self, index: Array) -> "Times":
        if len(self.y) == 1:
            return self
        return replace(
            self, **{name: getattr(self, name)[index] for name in ("y", "spread", "constant", "log_time", "at_risk")}
        )

    def for_stan(self) -> Patterns:
        """The programs take the log time in place of the count. A predictor of -1000 takes a row out."""
        offset = np.where(self.at_risk[0] > 0, self.offset, -1000.0)
        return Patterns(self.x * self.at_risk[0, :, None], offset, self.log_time[0], self.y, self.spread, self.constant)

    @cached_property
    def event_totals(self) -> tuple[Array, Array]:
        """(R,) each: the events, and the sum of their log times."""
        return self.y.sum(axis=1), np.vecdot(self.y, self.log_time)


class _TimedStudy(Study):
    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def patterns(self, y: Array) -> Times:
        time, event, rows, zeros = y[:, 0], y[:, 1], self.rows, np.zeros(len(y))
        log_time = np.log(np.where(time > 0, time, 1))
        return Times(rows.x, rows.offset, rows.trials, event, zeros, zeros, log_time, (time > 0).astype(float))


def _shape(log_shape: Array) -> Array:
    return np.exp(np.minimum(log_shape, _WIDEST_LOG_SHAPE))


def _bordered(patterns: Times, weight: Array, crossed: list[Array], corner: Array) -> Array:
    """The information (R, p, p), from the rows' weights for the coefficients, and those against each auxiliary one."""
    side = np.stack([each @ patterns.x for each in crossed], axis=2)
    return np.block([[weighted_products(patterns, weight), side], [side.mT, corner]])


class Weibull(Hazards):
    name = "weibull"
    title = "Weibull survival"
    auxiliary: tuple[str, ...] = ("shape",)
    cost = 4.0

    def study(self, rows: Rows, places: list[int]) -> Study:
        return _TimedStudy(rows)

    def default_prior(self, y: Array, x: Array) -> tuple[Array, Array]:
        sd = np.append(np.full(x.shape[1], 10.0), [1.0, 2.0][: len(self.auxiliary)])
        return np.zeros(len(sd)), sd

    def cumulative(self, times: Array, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.minimum(times ** values[-1][:, None], 1e300)

    def log_baseline(self, times: Array, values: Array) -> Array:
        shape = values[-1][:, None]
        return np.log(shape) + (shape - 1) * np.log(times)

    def inverse(self, heights: Array, values: Array) -> Array:
        return heights ** (1 / values[-1][:, None])

    def linear(self, patterns: Times, theta: Array) -> Array:
        count, ((events,), (logs,)) = patterns.x.shape[1], patterns.event_totals
        slopes = patterns.sums[0, :-1] @ theta[:count] + patterns.sums[0, -1]
        return slopes + events * theta[count:].sum(axis=0) + (_shape(theta[count]) - 1) * logs

    def expected(self, patterns: Times, theta: Array, kind: Any) -> Array:
        design = np.column_stack([patterns.design, patterns.log_time[0]]).astype(kind)
        points = np.vstack([theta[:-1], np.ones(theta.shape[1]), _shape(theta[-1])]).astype(kind)
        return patterns.at_risk[0].astype(kind) @ capped_exp(design @ points)

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        """The shape's own term leaves out its gradient, which is near 0 at a mode, and so stays positive."""
        assert isinstance(patterns, Times)
        (events, logs), shape = patterns.event_totals, _shape(theta[:, -1])
        power = shape[:, None] * patterns.log_time
        hazard = capped_exp(theta[:, :-1] @ patterns.x.T + patterns.offset + power, 0.9) * patterns.at_risk
        value = np.vecdot(patterns.sums[:, :-1], theta[:, :-1]) + patterns.sums[:, -1] - hazard.sum(axis=1)
        crossed = hazard * power
        gradient = np.column_stack(
            [patterns.sums[:, :-1] - hazard @ patterns.x, events + shape * logs - crossed.sum(axis=1)]
        )
        corner = (np.vecdot(crossed, power) + events)[:, None, None]
        return (
            value + events * theta[:, -1] + (shape - 1) * logs,
            gradient,
            _bordered(patterns, hazard, [crossed], corner),
        )


class Cure(Weibull):
    """Promotion times: a patient has a Poisson number of latent causes, with mean exp(eta), and is cured with none."""

    name = "cure"
    title = "Cure-rate survival"
    auxiliary = ("shape", "latent_rate")
    cost = 8.0
    # As the latent rate falls and the intercept rises, the model nears a Weibull one with no plateau.
    ridged = True

    def _latent(self, times: Array, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return values[-1][:, None] * super().cumulative(times, values[:-1])

    def cumulative(self, times: Array, values: Array) -> Array:
        return -np.expm1(-self._latent(times, values))

    def log_baseline(self, times: Array, values: Array) -> Array:
        return np.log(values[-1][:, None]) + super().log_baseline(times, values[:-1]) - self._latent(times, values)

    def inverse(self, heights: Array, values: Array) -> Array:
        latent = -np.log1p(-np.minimum(heights, 1))
        return super().inverse(latent / values[-1][:, None], values[:-1])

    def expected(self, patterns: Times, theta: Array, kind: Any) -> Array:
        ones = np.ones(theta.shape[1])
        times = np.column_stack([patterns.log_time[0], np.ones(len(patterns.x))]).astype(kind)
        latent = capped_exp(times @ np.array([_shape(theta[-2]), theta[-1]], dtype=kind))
        causes = capped_exp(patterns.design.astype(kind) @ np.vstack([theta[:-2], ones]).astype(kind))
        # 1 - exp(-g) = 2t / (1 + t), with t = tanh(g / 2), keeps its digits near 0 and is faster than expm1.
        half = np.tanh(latent * kind(0.5))
        causes *= half
        half += 1
        causes /= half
        return patterns.y[0].astype(kind) @ latent + (2 * patterns.at_risk[0]).astype(kind) @ causes

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        assert isinstance(patterns, Times)
        (events, logs), shape, slopes = patterns.event_totals, _shape(theta[:, -2]), theta[:, :-2]
        kind: Any = np.float32 if rough and events.max() < 2000 else np.float64
        power = shape.astype(kind)[:, None] * patterns.log_time.astype(kind)
        latent = capped_exp(power + theta[:, -1:].astype(kind), 0.4)
        causes = capped_exp((slopes @ patterns.x.T + patterns.offset).astype(kind), 0.4) * patterns.at_risk.astype(kind)
        half = np.tanh(latent * kind(0.5))
        hazard = causes * (2 * half / (1 + half))
        # With z = λ + k log s: the cumulative hazard's slope in z, and minus the log likelihood's two derivatives.
        rise, spent = (causes - hazard) * latent, patterns.y.astype(kind) * latent
        first, second = spent + rise, spent + rise * (1 - latent)
        value = (
            np.vecdot(patterns.sums[:, :-1], slopes) + patterns.sums[:, -1] - (hazard + spent).sum(axis=1, dtype=float)
        )
        value += events * theta[:, -2:].sum(axis=1) + (shape - 1) * logs
        by_shape, by_rate = events + shape * logs - np.vecdot(first, power), events - first.sum(axis=1)
        gradient = np.column_stack([patterns.sums[:, :-1] - hazard @ patterns.x, by_shape, by_rate])
        mixed = second * power
        between = mixed.sum(axis=1)
        corner = np.array([[np.vecdot(mixed, power) + events, between], [between, second.sum(axis=1)]]).transpose(
            2, 0, 1
        )
        return value, gradient, _bordered(patterns, hazard, [rise * power, rise], corner)
