"""A hazard that is constant within intervals. The first J coefficients are its logs.

In the design each of those has a column of 1/J, so that adding to all of them adds as much to a row's predictor, as
an intercept would. The likelihood takes them apart again.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.patterns import Patterns, Study, weighted_products
from .hazards import Hazards, capped_exp


@dataclass(frozen=True)
class Intervals(Patterns):
    """Row i in interval j has the predictor x_i θ + offset_i + z_j θ + z_offset_j."""

    z: Array
    """(J, k)"""
    z_offset: Array
    exposure: Array
    """(R, J, n): the time at risk."""
    events: Array
    """(R, J, n)"""

    def take(self, index: Array) -> "Intervals":
        if len(self.y) == 1:
            return self
        parts = {name: getattr(self, name)[index] for name in ("y", "spread", "constant", "exposure", "events")}
        return replace(self, **parts)

    def rotated(self, matrix: Array, mean: Array) -> "Intervals":
        return replace(super().rotated(matrix, mean), z=self.z @ matrix, z_offset=self.z_offset + self.z @ mean)

    def centred(self) -> "Intervals":
        centre = self.x.mean(axis=0)
        return replace(self, x=self.x - centre, z=self.z + centre)

    def for_stan(self) -> Patterns:
        """A Poisson row for each interval in which a pattern has time or events."""
        interval, row = np.nonzero(self.exposure[0] + self.events[0])
        if not len(row):
            interval = row = np.zeros(1, int)
        x, offset = self.x[row] + self.z[interval], self.offset[row] + self.z_offset[interval]
        counts = (each[0, interval, row].astype(float) for each in (self.exposure, self.events))
        return Patterns(x, offset, next(counts), next(counts)[None], self.spread, self.constant)

    @property
    def weighted_x(self) -> Array:
        return self.for_stan().weighted_x

    @cached_property
    def sums(self) -> Array:
        return self.y @ self.design + self.events.sum(axis=2, dtype=float) @ np.column_stack([self.z, self.z_offset])


class _SplitStudy(Study):
    def __init__(self, family: "Piecewise", rows: Rows, places: list[int]) -> None:
        self.hazards, self.places = family, places[: len(family.starts)]
        x = rows.x.copy()
        x[:, self.places] = 0
        super().__init__(replace(rows, x=x))
        self.rows = rows

    def patterns(self, y: Array) -> Intervals:
        time, event, family = y[:, :1], y[:, 1:], self.hazards
        exposure = self.summed(family.exposures(time[:, 0]))
        events = self.summed(
            ((time > family.lower[:, None]) & (time <= family.ends[:, None]) & (event > 0)).astype(np.float32)
        )
        z, zeros = np.eye(self.x.shape[1])[self.places], np.zeros(len(y))
        totals = events.sum(axis=1, dtype=float)
        return Intervals(self.x, self.offset, self.count, totals, zeros, zeros, z, np.zeros(len(z)), exposure, events)


class Piecewise(Hazards):
    name = "piecewise"
    title = "Piecewise exponential survival"
    cost = 4.0

    def __init__(self, time_unit: float, breaks: Array) -> None:
        super().__init__(time_unit)
        self.starts, self.ends = np.append(0, breaks), np.append(breaks, np.inf)
        self.lower = np.append(-1, breaks)
        """Intervals are closed on the right, and the first takes an event at time 0."""

    @property
    def key(self) -> object:
        return self.name, self.starts.tolist()

    def study(self, rows: Rows, places: list[int]) -> Study:
        return _SplitStudy(self, rows, places)

    def exposures(self, times: Array) -> Array:
        """(..., J, n): the part of each time (..., n) that lies in each interval."""
        return np.clip(times[..., None, :] - self.starts[:, None], 0, (self.ends - self.starts)[:, None])

    def predictor(self, x: Array, offset: Array, values: Array) -> Array:
        count = len(self.starts)
        return values[count : x.shape[1]].T @ x[:, count:].T + offset

    def hazards(self, values: Array) -> Array:
        """(R, J)"""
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
        centre = patterns.design.mean(axis=0)
        relative = capped_exp(
            (patterns.design - centre).astype(kind) @ points.astype(kind), 1 if kind is np.float32 else 0.5
        )
        totals = patterns.exposure[0].astype(kind) @ relative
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
