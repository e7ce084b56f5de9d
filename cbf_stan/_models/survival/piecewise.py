"""A hazard that is constant within intervals. The first J coefficients are its logs.

In the design each of those has a column of 1/J, so that adding to all of them adds as much to a row's predictor, as
an intercept would. The likelihood takes them apart again.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.likelihood import StanRows
from ..regression.patterns import CollapsedRows, PatternIndex, Patterns, weighted_products
from .hazards import Baseline, capped_exp


@dataclass(frozen=True)
class Intervals(Patterns):
    """The time at risk and the events of each covariate pattern, in each of J intervals.

    Pattern i in interval j has the log hazard x_i θ + offset_i + z_j θ + z_offset_j. `y` has each pattern's events.
    """

    z: Array
    """(J, k)"""
    z_offset: Array
    """(J,)"""
    exposure: Array
    """(R, J, n): the time at risk."""
    events: Array
    """(R, J, n)"""

    by_set = (*Patterns.by_set, "exposure", "events")

    def rotated(self, matrix: Array, mean: Array) -> Self:
        return replace(super().rotated(matrix, mean), z=self.z @ matrix, z_offset=self.z_offset + self.z @ mean)

    def centred(self) -> Self:
        centre = self.x.mean(axis=0)
        return replace(self, x=self.x - centre, z=self.z + centre)

    def reweighted(self, picks: Array, weight: Array) -> Self:
        exposure, events = (cells[..., picks] * weight for cells in (self.exposure, self.events))
        return replace(super().reweighted(picks, weight), exposure=exposure, events=events)

    def thinned(self, rows: int) -> Self:
        """Return a weighted sample of the patterns, scaled so that each interval keeps its time at risk and events."""
        sample = super().thinned(rows)
        exposure, events = (
            picked * (cells.sum(axis=2) / np.maximum(picked.sum(axis=2), 1e-300))[..., None]
            for picked, cells in ((sample.exposure, self.exposure), (sample.events, self.events))
        )
        return replace(sample, y=events.sum(axis=1), exposure=exposure, events=events)

    @cached_property
    def centre(self) -> Array:
        """Return the mean (k + 1,) of the rows of `design`."""
        return self.design.mean(axis=0)

    @cached_property
    def by_precision(self) -> dict[Any, tuple[Array, Array]]:
        """Return `design` less its centre, and the first set's `exposure`, in single and in double precision."""
        design = self.design - self.centre
        return {kind: (design.astype(kind), self.exposure[0].astype(kind)) for kind in (np.float32, np.float64)}

    def as_poisson(self) -> Patterns:
        """Return the first set of outcomes as Poisson rows, one for each interval in which a pattern is at risk."""
        interval, row = np.nonzero(self.exposure[0] + self.events[0])
        if not len(row):
            interval = row = np.zeros(1, int)
        x, offset = self.x[row] + self.z[interval], self.offset[row] + self.z_offset[interval]
        exposure, events = (cells[0, interval, row].astype(float) for cells in (self.exposure, self.events))
        return Patterns(x, offset, exposure, events[None], self.constant)

    @property
    def weighted_x(self) -> Array:
        return self.as_poisson().weighted_x

    @cached_property
    def sums(self) -> Array:
        return self.y @ self.design + self.events.sum(axis=2, dtype=float) @ np.column_stack([self.z, self.z_offset])


class _SplitRows(CollapsedRows):
    """Rows whose times are split at the breaks, and then summed within each covariate pattern."""

    def __init__(self, family: "Piecewise", rows: Rows, places: list[int]) -> None:
        super().__init__(rows)
        self.family, self.places = family, places[: family.intervals]
        x = rows.x.copy()
        x[:, self.places] = 0
        self.index = PatternIndex(replace(rows, x=x))

    def patterns(self, y: Array) -> Intervals:
        time, event, family, index = y[:, :1], y[:, 1:], self.family, self.index
        exposure = index.summed(family.time_at_risk(time[:, 0], self.rows.entry))
        ends_here = (time > family.lower[:, None]) & (time <= family.ends[:, None]) & (event > 0)
        events = index.summed(ends_here.astype(np.float32))
        z, totals = np.eye(index.x.shape[1])[self.places], events.sum(axis=1, dtype=float)
        constant, z_offset = np.zeros(len(y)), np.zeros(len(z))
        return Intervals(index.x, index.offset, index.count, totals, constant, z, z_offset, exposure, events)


class Piecewise(Baseline):
    """A hazard that is constant between breaks. With no breaks it is the exponential model."""

    name = "piecewise"
    title = "Piecewise exponential survival"
    stan_statistics = ("events", "time_at_risk")
    cost = 4.0

    def __init__(self, time_unit: float, breaks: Array) -> None:
        """`breaks` are the times at which the hazard changes, in the history's unit."""
        super().__init__(time_unit)
        self.starts, self.ends = np.append(0, breaks), np.append(breaks, np.inf)
        self.intervals = len(self.starts)
        self.lower = np.append(-1, breaks)
        """Intervals are closed on the right, and the first takes an event at time 0."""

    @property
    def key(self) -> object:
        return self.name, self.starts.tolist()

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return _SplitRows(self, rows, places)

    def stan_rows(self, patterns: Patterns) -> StanRows:
        assert isinstance(patterns, Intervals)
        return super().stan_rows(patterns.as_poisson())

    def exposures(self, times: Array) -> Array:
        """Return the part (..., J, n) of each time (..., n) that lies in each interval."""
        return np.clip(times[..., None, :] - self.starts[:, None], 0, (self.ends - self.starts)[:, None])

    def time_at_risk(self, times: Array, entry: Array) -> Array:
        """Return the part (..., J, n) of each interval that lies after the entry (n,) and up to the time (..., n)."""
        return self.exposures(times) - self.exposures(entry) if entry.any() else self.exposures(times)

    def predictor(self, x: Array, offset: Array, values: Array) -> Array:
        count = len(self.starts)
        return values[count : x.shape[1]].T @ x[:, count:].T + offset

    def hazards(self, values: Array) -> Array:
        """Return the baseline's hazard (R, J) in each interval, at the values (p, R)."""
        return np.exp(np.clip(values[: len(self.starts)].T, -300, 300))

    def cumulative(self, times: Array, values: Array) -> Array:
        return (self.hazards(values)[:, None] @ self.exposures(times))[:, 0]

    def log_baseline(self, times: Array, values: Array) -> Array:
        return values[np.searchsorted(self.ends, times)].T

    def inverse(self, heights: Array, values: Array) -> Array:
        hazards, reached = self.hazards(values), self.cumulative(self.starts, values)
        times = np.zeros_like(heights)
        for index, width in enumerate(self.ends - self.starts):
            times += np.clip((heights - reached[:, index, None]) / hazards[:, index, None], 0, width)
        return times

    def linear(self, patterns: Intervals, theta: Array) -> Array:
        return patterns.sums[0, :-1] @ theta + patterns.sums[0, -1]

    def expected(self, patterns: Intervals, theta: Array, kind: Any) -> Array:
        points = np.vstack([theta, np.ones(theta.shape[1])])
        # The rows' mean moves to the intervals, which are few enough for double precision.
        centre, (design, exposure) = patterns.centre, patterns.by_precision[kind]
        totals = exposure @ capped_exp(design @ points.astype(kind), 1 if kind is np.float32 else 0.5)
        baseline = capped_exp((np.column_stack([patterns.z, patterns.z_offset]) + centre) @ points, 0.5)
        return np.where(
            totals.max(axis=0) > 1e25 if kind is np.float32 else False, np.inf, (baseline * totals).sum(axis=0)
        )

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        assert isinstance(patterns, Intervals)
        x, z, exposure = patterns.x, patterns.z, patterns.exposure
        relative = capped_exp(theta @ x.T + patterns.offset, 0.5)
        baseline = capped_exp(theta @ z.T + patterns.z_offset, 0.5)
        if len(exposure) == 1:
            by_row, by_interval = baseline @ exposure[0], relative @ exposure[0].T
            crossed = (relative @ (exposure[0].T[:, :, None] * x[:, None]).reshape(len(x), -1)).reshape(-1, *z.shape)
        else:
            by_row, weighted = (baseline[:, None] @ exposure)[:, 0], exposure * relative[:, None]
            both = (weighted.reshape(-1, len(x)) @ np.column_stack([x, np.ones(len(x))])).reshape(
                len(theta), len(z), -1
            )
            crossed, by_interval = both[..., :-1], both[..., -1]
        by_row, by_interval = by_row * relative, by_interval * baseline
        cross = z.T @ (crossed * baseline[..., None])
        information = weighted_products(patterns, by_row) + (z.T * by_interval[:, None]) @ z + cross + cross.mT
        value = np.vecdot(patterns.sums[:, :-1], theta) + patterns.sums[:, -1] - by_interval.sum(axis=1)
        return value, patterns.sums[:, :-1] - by_row @ x - by_interval @ z, information
