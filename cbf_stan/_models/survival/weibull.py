"""Baselines with a Weibull time: that of the event itself, or of each latent cause in the cure model.

The last parameters are the log of the shape k and, for the cure model, λ, the log of the latent rate. `theta` holds
those logs, and `values` the shape and the rate themselves. R counts sets of outcomes, n patients and S points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.likelihood import StanRows
from ..regression.parameters import LOG, Block, Role
from ..regression.patterns import CollapsedRows, Patterns, weighted_products
from .hazards import Hazards, capped_exp

_WIDEST_LOG_SHAPE = 30.0
"""The log of the shape is capped here, as in the Stan programs."""


@dataclass(frozen=True)
class Times(Patterns):
    """A row for each patient, since no two times collapse. `y` is the patient's weight for an event, and else 0."""

    log_time: Array
    """(R, n)"""
    at_risk: Array
    """(R, n): the patient's weight, but 0 for one who is censored at time 0 and so adds nothing."""

    by_set = (*Patterns.by_set, "log_time", "at_risk")

    @cached_property
    def event_totals(self) -> tuple[Array, Array]:
        """Return the number of events (R,), and the sum of their log times (R,)."""
        return self.y.sum(axis=1), np.vecdot(self.y, self.log_time)


class _TimedRows(CollapsedRows):
    """Rows that each keep their own time."""

    def patterns(self, y: Array) -> Times:
        """Return the statistics of R sets of outcomes `y` (R, 2, n): the times, and then 1 for each event."""
        time, event, rows = y[:, 0], y[:, 1], self.rows
        log_time, at_risk = np.log(np.where(time > 0, time, 1)), (time > 0) * rows.weight
        return Times(rows.x, rows.offset, rows.weight, event * rows.weight, np.zeros(len(y)), log_time, at_risk)


def _shape(log_shape: Array) -> Array:
    """Return the shape, capped so that a power of a time stays finite."""
    return np.exp(np.minimum(log_shape, _WIDEST_LOG_SHAPE))


def _bordered(patterns: Times, weight: Array, crossed: list[Array], corner: Array) -> Array:
    """Return the information (R, p, p), from its parts.

    `weight` (R, n) is each row's information on eta, and `crossed` has that between eta and each auxiliary parameter.
    `corner` (R, any, any) is the information on the auxiliary parameters.
    """
    side = np.stack([row_weights @ patterns.x for row_weights in crossed], axis=2)
    return np.block([[weighted_products(patterns, weight), side], [side.mT, corner]])


class Weibull(Hazards):
    """The baseline's cumulative hazard is the time to the power `shape`."""

    name = "weibull"
    title = "Weibull survival"
    auxiliary_blocks: tuple[Block, ...] = (Block(("shape",), Role.NUISANCE, LOG, prior_sd=1.0),)
    stan_statistics = ("events", "log_time", "weight")
    cost = 4.0

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return _TimedRows(rows)

    def stan_rows(self, patterns: Patterns) -> StanRows:
        assert isinstance(patterns, Times)
        statistics = np.column_stack([patterns.y[0], patterns.log_time[0], patterns.at_risk[0]])
        return StanRows(patterns.x, patterns.offset, statistics, 0.0)

    def cumulative(self, times: Array, values: Array) -> Array:
        """Return the baseline's cumulative hazard (R, n), at times (n,) or (R, n) and the values (p, R)."""
        with np.errstate(over="ignore"):
            return np.minimum(times ** values[-1][:, None], 1e300)

    def log_baseline(self, times: Array, values: Array) -> Array:
        """Return the log of the baseline's hazard (R, n), at times (n,) and the values (p, R)."""
        shape = values[-1][:, None]
        return np.log(shape) + (shape - 1) * np.log(times)

    def inverse(self, heights: Array, values: Array) -> Array:
        """Return the times (R, n) at which the baseline's cumulative hazard reaches these heights (R, n)."""
        return heights ** (1 / values[-1][:, None])

    def linear(self, patterns: Times, theta: Array) -> Array:
        """Return the part (S,) of one data set's log likelihood that needs only totals, at `theta` (p, S)."""
        count, ((events,), (logs,)) = patterns.x.shape[1], patterns.event_totals
        slopes = patterns.sums[0, :-1] @ theta[:count] + patterns.sums[0, -1]
        return slopes + events * theta[count:].sum(axis=0) + (_shape(theta[count]) - 1) * logs

    def expected(self, patterns: Times, theta: Array, kind: Any) -> Array:
        """Return `linear` less the log likelihood (S,): the total cumulative hazard, in the float type `kind`."""
        design = np.column_stack([patterns.design, patterns.log_time[0]]).astype(kind)
        points = np.vstack([theta[:-1], np.ones(theta.shape[1]), _shape(theta[-1])]).astype(kind)
        return patterns.at_risk[0].astype(kind) @ capped_exp(design @ points)

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        """Return each data set's log likelihood (R,), gradient (R, p) and information (R, p, p), at `theta` (R, p)."""
        # The shape's own information leaves out its gradient, which is near 0 at a mode, and so stays positive.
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
    auxiliary_blocks = (*Weibull.auxiliary_blocks, Block(("latent_rate",), Role.NUISANCE, LOG, prior_sd=2.0))
    cost = 8.0
    # As the latent rate falls and the intercept rises, the model nears a Weibull one with no plateau.
    ridged = True

    def _latent(self, times: Array, values: Array) -> Array:
        """Return one latent cause's cumulative hazard (R, n), at times (n,) or (R, n) and the values (p, R)."""
        with np.errstate(over="ignore"):
            return values[-1][:, None] * super().cumulative(times, values[:-1])

    def cumulative(self, times: Array, values: Array) -> Array:
        return -np.expm1(-self._latent(times, values))

    def log_baseline(self, times: Array, values: Array) -> Array:
        return np.log(values[-1][:, None]) + super().log_baseline(times, values[:-1]) - self._latent(times, values)

    def inverse(self, heights: Array, values: Array) -> Array:
        """Return the times (R, n) at which `cumulative` reaches these heights; infinite, for a cure, from 1 up."""
        latent = -np.log1p(-np.minimum(heights, 1))
        return super().inverse(latent / values[-1][:, None], values[:-1])

    def expected(self, patterns: Times, theta: Array, kind: Any) -> Array:
        """Return `linear` less the log likelihood (S,), which also holds the latent hazard at each event."""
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
        """Return what `Weibull.curvature` does. With `rough`, a small trial is computed in single precision."""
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
