"""When patients are censored: in a replicate of an observed trial, and in a trial that is planned."""

from dataclasses import dataclass

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array


def _hazards(
    time: Array, counted: Array, entry: Array, weight: Array, first: Array | None = None
) -> tuple[Array, Array]:
    """Return the times at which the rows marked `counted` end, and the weighted share of those at risk who do so.

    A row is at risk after its `entry`, or from the start if that is 0. Rows marked `first` leave the risk set just
    before their time, as events do in the curve of the censoring.
    """
    times, place = np.unique(time[counted], return_inverse=True)

    def weight_of_first(counts: Array) -> Array:
        """Return the weight, at each of the times, of the rows that each count at this many of the first ones."""
        return np.cumsum(np.bincount(counts, weight, len(times) + 1)[::-1])[-2::-1]

    leaves = np.searchsorted(times, time, side="right")
    if first is not None:
        leaves = np.where(first, np.searchsorted(times, time), leaves)
    waits = np.minimum(np.searchsorted(times, entry, side="right") * (entry > 0), leaves - counted)
    at_risk = weight_of_first(leaves) - weight_of_first(waits)
    return times, np.minimum(np.bincount(place, weight[counted], len(times)) / at_risk, 1)


def kaplan_meier(rows: Rows) -> tuple[Array, Array]:
    """Return the times of the rows' events, and the weighted Kaplan–Meier estimate of survival just past each."""
    times, hazards = _hazards(rows.y[0], rows.y[1] > 0, rows.entry, rows.weight)
    return times, np.cumprod(1 - hazards)


def observed_censoring(observed: Array, count: int, rng: np.random.Generator, entry: Array | None = None) -> Array:
    """Return censoring times (count, rows) for replicates of the observed outcomes (2, rows), with these entry times.

    A censored patient keeps the time. For the others it comes from the reverse Kaplan–Meier curve, given that it is
    later than their event. Past the curve's end it is the longest time.
    """
    time, event = observed[0], observed[1] > 0
    times, hazards = _hazards(time, ~event, np.zeros(len(time)) if entry is None else entry, np.ones(len(time)), event)
    # In logs, since with delayed entry the curve can reach 0 before other patients enter.
    heights = -np.cumsum(np.log(np.maximum(1 - hazards, 1e-20)))
    reached = np.append(0, heights)[np.searchsorted(times, time[event], side="right")]
    place = np.searchsorted(heights, reached - np.log(rng.random((count, len(reached)))))
    censoring = np.tile(time, (count, 1))
    censoring[:, event] = np.maximum(np.append(times, time.max())[place], time[event])
    return censoring


@dataclass(frozen=True)
class Schedule:
    """A planned trial's follow-up, in the history's unit of time."""

    accrual: float
    """The time over which patients enter, at a uniform rate."""
    duration: float
    """From the first entry to the analysis; infinite if only the events stop the trial."""
    dropout: float
    """The hazard of being lost to follow-up."""
    events: int | None
    """The number of events at which the trial stops, if any."""

    def expected_end(self, past: Rows, size: int) -> float:
        """Return when a trial of this size ends, if its events follow the Kaplan–Meier curve of the rows `past`."""
        if not self.events:
            return self.duration
        times, lasting = kaplan_meier(past)
        seen = -size * np.diff(lasting, prepend=1) * np.exp(-self.dropout * times)
        for date in np.linspace(0, times[-1] + self.accrual, 501)[1:]:
            entered = np.clip((date - times) / self.accrual, 0, 1) if self.accrual else date >= times
            if seen @ entered >= self.events:
                return min(float(date), self.duration)
        return self.duration

    def censoring(self, times: Array, rng: np.random.Generator) -> Array:
        """Return the censoring times (rows,) of one trial with these event times (rows,).

        A patient who has not entered by the end is censored at 0.
        """
        entry = rng.uniform(0, self.accrual, len(times))
        lost = rng.standard_exponential(len(times)) / self.dropout if self.dropout else np.full(len(times), np.inf)
        dates, end = np.sort((entry + times)[(times <= lost) & np.isfinite(times)]), self.duration
        if self.events and len(dates) >= self.events:
            end = min(end, dates[self.events - 1])
        elif end == np.inf:  # the events never come, so the trial ends with the last that does
            end = max(dates.max(initial=0), self.accrual)
        # The event that stops the trial is seen, whatever the rounding of its date.
        return np.minimum(np.where(entry + times == end, times, np.maximum(end - entry, 0)), lost)
