"""Baselines with a Weibull time: that of the event itself, or of each latent cause in the cure model.

The last parameters are the log of the shape k and, for the cure model, λ, the log of the latent rate. `theta` holds
those logs, and `values` the shape and the rate themselves. R counts sets of outcomes, n patients and S points.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.likelihood import StanRows
from ..regression.parameters import LOG, Block, Role
from ..regression.patterns import CollapsedRows, Patterns, weighted_products
from .hazards import Baseline, capped_exp

_WIDEST_LOG_SHAPE = 30.0
"""The log of the shape is capped here, as in the Stan programs."""


@dataclass(frozen=True)
class Times(Patterns):
    """A row for each patient, since no two times collapse. `y` is the patient's weight for an event, and else 0."""

    log_time: Array
    """(R, n)"""
    at_risk: Array
    """(R, n): the patient's weight, but 0 for one who is censored at time 0 and so adds nothing."""
    late: Array
    """(m,): the places of the patients whose entry is after time 0."""
    log_entry: Array
    """(m,): the logs of their entry times."""

    by_set = (*Patterns.by_set, "log_time", "at_risk")

    def reweighted(self, picks: Array, weight: Array) -> Self:
        is_late, is_picked = np.isin(picks, self.late), np.isin(self.late, picks)
        return replace(
            super().reweighted(picks, weight),
            log_time=self.log_time[:, picks],
            at_risk=self.at_risk[:, picks] * weight,
            late=np.flatnonzero(is_late),
            log_entry=self.log_entry[is_picked],
        )

    @cached_property
    def by_precision(self) -> dict[Any, tuple[Array, Array]]:
        """Return `design` with the first set's log times beside it, and its `at_risk`, in each precision."""
        design = np.column_stack([self.design, self.log_time[0]])
        return {kind: (design.astype(kind), self.at_risk[0].astype(kind)) for kind in (np.float32, np.float64)}

    @cached_property
    def event_totals(self) -> tuple[Array, Array]:
        """Return the number of events (R,), and the sum of their log times (R,)."""
        return self.y.sum(axis=1), np.vecdot(self.y, self.log_time)

    @cached_property
    def log_ratio(self) -> Array:
        """Return the log (R, m) of each late patient's exit over the entry."""
        return np.maximum(self.log_time[:, self.late] - self.log_entry, 0)


class _TimedRows(CollapsedRows):
    """Rows that each keep their own time."""

    def patterns(self, y: Array) -> Times:
        """Return the statistics of R sets of outcomes `y` (R, 2, n): the times, and then 1 for each event."""
        time, event, rows = y[:, 0], y[:, 1], self.rows
        log_time, at_risk = np.log(np.where(time > 0, time, 1)), (time > 0) * rows.weight
        events, late = event * rows.weight, np.flatnonzero(rows.entry)
        log_entry = np.log(rows.entry[late])
        return Times(rows.x, rows.offset, rows.weight, events, np.zeros(len(y)), log_time, at_risk, late, log_entry)


def _shape(log_shape: Array) -> Array:
    """Return the shape, capped so that a power of a time stays finite."""
    return np.exp(np.minimum(log_shape, _WIDEST_LOG_SHAPE))


def _after_entry(log_ratio: Array) -> Array:
    """Return the share of a power of the exit time that comes after the entry, from the log of the two powers' ratio.

    A difference of the powers would lose its digits, and would be 0 wherever both are capped.
    """
    half = np.tanh(log_ratio / 2)
    return 2 * half / (1 + half)  # this is 1 - exp(-log_ratio), and is faster than expm1


def _bordered(patterns: Times, weight: Array, crossed: list[Array], corner: Array) -> Array:
    """Return the information (R, p, p), from its parts.

    `weight` (R, n) is each row's information on eta, and `crossed` has that between eta and each auxiliary parameter.
    `corner` (R, any, any) is the information on the auxiliary parameters.
    """
    side = np.stack([row_weights @ patterns.x for row_weights in crossed], axis=2)
    return np.block([[weighted_products(patterns, weight), side], [side.mT, corner]])


class Weibull(Baseline):
    """The baseline's cumulative hazard is the time to the power `shape`."""

    name = "weibull"
    title = "Weibull survival"
    auxiliary_blocks: tuple[Block, ...] = (Block(("shape",), Role.NUISANCE, LOG, prior_sd=1.0),)
    stan_statistics: tuple[str, ...] = ("events", "log_time", "weight")
    cost = 4.0

    def __init__(self, time_unit: float, general: bool = False) -> None:
        """With `general`, Stan gets the slower program that allows for delayed entry and strata."""
        super().__init__(time_unit)
        self.general = general
        if general:
            self.name += "_general"
            self.stan_statistics += ("is_late", "log_ratio", "in_stratum")

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return _TimedRows(rows)

    def stan_rows(self, patterns: Patterns) -> StanRows:
        assert isinstance(patterns, Times)
        statistics = np.column_stack([patterns.y[0], patterns.log_time[0], patterns.at_risk[0]])
        if self.general:
            further = np.tile([0.0, 0.0, 1.0], (len(statistics), 1))
            further[patterns.late, 0], further[patterns.late, 1] = 1, patterns.log_ratio[0]
            statistics = np.column_stack([statistics, further])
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
        design, at_risk = patterns.by_precision[kind]
        points = np.vstack([theta[:-1], np.ones(theta.shape[1]), _shape(theta[-1])]).astype(kind)
        hazard = capped_exp(design @ points)
        if len(patterns.late):
            hazard[patterns.late] *= _after_entry(np.outer(patterns.log_ratio[0].astype(kind), points[-1]))
        return at_risk @ hazard

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        """Return each data set's log likelihood (R,), gradient (R, p) and information (R, p, p), at `theta` (R, p)."""
        # The shape's own information leaves out its gradient, which is near 0 at a mode, and so stays positive.
        assert isinstance(patterns, Times)
        (events, logs), shape = patterns.event_totals, _shape(theta[:, -1])
        power = shape[:, None] * patterns.log_time
        hazard = capped_exp(theta[:, :-1] @ patterns.x.T + patterns.offset + power, 0.9) * patterns.at_risk
        late, log_ratio = patterns.late, shape[:, None] * patterns.log_ratio
        # The cumulative hazard at the entry, which is taken off, has derivatives of its own in the log of the shape.
        entry_part = hazard[:, late] * np.exp(-log_ratio) * log_ratio
        hazard[:, late] *= _after_entry(log_ratio)
        value = np.vecdot(patterns.sums[:, :-1], theta[:, :-1]) + patterns.sums[:, -1] - hazard.sum(axis=1)
        crossed = hazard * power
        crossed[:, late] += entry_part
        gradient = np.column_stack(
            [patterns.sums[:, :-1] - hazard @ patterns.x, events + shape * logs - crossed.sum(axis=1)]
        )
        corner = (np.vecdot(crossed, power) + np.vecdot(entry_part, power[:, late] - log_ratio) + events)[:, None, None]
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
        eta = patterns.design.astype(kind) @ np.vstack([theta[:-2], ones]).astype(kind)
        spent = patterns.y[0].astype(kind) @ latent
        if len(late := patterns.late):  # only the causes that are left at the entry count, and only from then
            shape = _shape(theta[-2]).astype(kind)
            eta[late] -= capped_exp(np.outer(patterns.log_entry.astype(kind), shape) + theta[-1].astype(kind))
            latent[late] *= _after_entry(np.outer(patterns.log_ratio[0].astype(kind), shape))
        causes = capped_exp(eta)
        # 1 - exp(-g) = 2t / (1 + t), with t = tanh(g / 2), keeps its digits near 0 and is faster than expm1.
        half = np.tanh(latent * kind(0.5))
        causes *= half
        half += 1
        causes /= half
        return spent + (2 * patterns.at_risk[0]).astype(kind) @ causes

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        """Return what `Weibull.curvature` does. With `rough`, a small trial is computed in single precision."""
        assert isinstance(patterns, Times)
        (events, logs), shape, slopes = patterns.event_totals, _shape(theta[:, -2]), theta[:, :-2]
        kind: Any = np.float32 if rough and events.max() < 2000 and not len(patterns.late) else np.float64
        power = shape.astype(kind)[:, None] * patterns.log_time.astype(kind)
        latent = capped_exp(power + theta[:, -1:].astype(kind), 0.4)
        late, entry_power = patterns.late, shape[:, None] * patterns.log_entry
        at_entry = capped_exp(entry_power + theta[:, -1:], 0.4)
        eta, half = (slopes @ patterns.x.T + patterns.offset).astype(kind), latent * kind(0.5)
        eta[:, late] -= at_entry
        half[:, late] *= _after_entry(shape[:, None] * patterns.log_ratio)
        causes, half = capped_exp(eta, 0.4) * patterns.at_risk.astype(kind), np.tanh(half)
        hazard = causes * (2 * half / (1 + half))
        # With z = λ + k log s: the cumulative hazard's slope in z, and minus the log likelihood's two derivatives.
        rise, spent = (causes - hazard) * latent, patterns.y.astype(kind) * latent
        first, second = spent + rise, spent + rise * (1 - latent)
        value = (
            np.vecdot(patterns.sums[:, :-1], slopes) + patterns.sums[:, -1] - (hazard + spent).sum(axis=1, dtype=float)
        )
        value += events * theta[:, -2:].sum(axis=1) + (shape - 1) * logs
        # The cumulative hazard at the entry is taken off, and so are its two derivatives.
        entry_first = causes[:, late] * at_entry
        entry_second = entry_first * (1 - at_entry)
        by_shape = events + shape * logs - np.vecdot(first, power) + np.vecdot(entry_first, entry_power)
        by_rate = events - first.sum(axis=1) + entry_first.sum(axis=1)
        gradient = np.column_stack([patterns.sums[:, :-1] - hazard @ patterns.x, by_shape, by_rate])
        corner = _corner(second, power) - _corner(entry_second, entry_power)
        corner[:, 0, 0] += events
        with_shape = rise * power
        with_shape[:, late] -= entry_first * entry_power
        rise[:, late] -= entry_first
        return value, gradient, _bordered(patterns, hazard, [with_shape, rise], corner)


def _corner(second: Array, power: Array) -> Array:
    """Return the information (R, 2, 2) on log k and λ, from each row's (R, n) on z = λ + `power`."""
    mixed = second * power
    between = mixed.sum(axis=1)
    return np.array([[np.vecdot(mixed, power), between], [between, second.sum(axis=1)]], float).transpose(2, 0, 1)
