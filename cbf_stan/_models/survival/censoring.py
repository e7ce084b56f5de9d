"""When patients are censored: in a replicate of an observed trial, and in a trial that is planned."""

from dataclasses import dataclass

import numpy as np

from ..._math.arrays import Array


def kaplan_meier(time: Array, counted: Array, first: Array | None = None) -> tuple[Array, Array]:
    """Return the times at which the rows marked `counted` end, and the Kaplan–Meier estimate just past each.

    Rows marked `first` leave the risk set just before their time, as events do in the curve of the censoring.
    """
    times, ended = np.unique(time[counted], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    if first is not None:
        early = np.sort(time[first])
        at_risk -= np.searchsorted(early, times, side="right") - np.searchsorted(early, times)
    return times, np.cumprod(1 - ended / at_risk)


def observed_censoring(observed: Array, count: int, rng: np.random.Generator) -> Array:
    """Return censoring times (count, rows) for replicates of the observed outcomes (2, rows).

    A censored patient keeps the time. For the others it comes from the reverse Kaplan–Meier curve, given that it is
    later than their event. Past the curve's end it is the longest time.
    """
    time, event = observed[0], observed[1] > 0
    times, lasting = kaplan_meier(time, ~event, event)
    beyond = np.append(1, lasting)[np.searchsorted(times, time[event], side="right")]
    place = np.searchsorted(-lasting, -beyond * rng.random((count, len(beyond))))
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

    def expected_end(self, past: Array, size: int) -> float:
        """Return when a trial of this size ends, if its events follow the Kaplan–Meier curve of the outcomes `past`."""
        if not self.events:
            return self.duration
        times, lasting = kaplan_meier(past[0], past[1] > 0)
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
