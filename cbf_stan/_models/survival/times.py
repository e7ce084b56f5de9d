"""From the studies' times to the model's: their unit, the breaks between intervals, and the checks on both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._data import Design
from ..._data.fixes import TIME_CAUTION, open_unit_fix
from ..._math.arrays import Array
from .censoring import Schedule

_MOST_INTERVALS = 5
_EVENTS_PER_INTERVAL = 15
MOST_BREAKS = 50
_LOG_HAZARD = "log_hazard"
"""The piecewise baseline's parameters are named log_hazard[1], log_hazard[2] and so on."""


def in_unit(times: Any, unit: float) -> Array:
    """Return the times in this unit, rounded to 7 digits so that days, months and years agree to the last bit."""
    return (np.asarray(times, dtype=float) / unit).astype(np.float32).astype(float)


def time_unit(design: Design) -> float:
    """Return the history's total time over its events, which is the model's unit of time."""
    time, events = design.historical.y.sum(axis=1)
    if not events or not time:
        raise InputError(
            f"The historical data have no {'events' if time else 'time at risk'}, so they give no hazard to borrow. "
            "Check the event column in Surv(time, event): 1 is an event, and 0 is censoring."
            + "".join(f" {warning}" for warning in design.warnings if "recode=" in warning)
        )
    return float(time / events)


def _each_study(design: Design, planned: bool) -> dict[str, Array]:
    """Return each study's outcomes (2, rows) by the name that messages give it. A planned trial has none."""
    count = design.historical.study.max() + 1
    names = ["the historical data"] if count == 1 else [f"historical study {index + 1}" for index in range(count)]
    studies = {name: design.historical.y[:, design.historical.study == index] for index, name in enumerate(names)}
    return studies if planned else {"the current data": design.current.y} | studies


def event_counts(design: Design, planned: bool) -> str:
    """Return a note that gives each study's events and patients."""
    counts = (f"{y[1].sum():,.0f} of {y.shape[1]:,} in {name}" for name, y in _each_study(design, planned).items())
    return f"Events: {'; '.join(counts)}."


def study_warnings(design: Design, planned: bool, columns: Sequence[str]) -> list[str]:
    """Return warnings of a study with no events, and of studies whose times seem to be in different units.

    `columns` are those that the time comes from, which the advice names.
    """
    studies = _each_study(design, planned)
    warnings = [
        f"There are no events in {name}. Check the event column: 1 is an event, and 0 is censoring."
        for name, y in studies.items()
        if not y[1].any()
    ]
    (first, own), *others = studies.items()
    for study, (name, y) in enumerate(others, 1 + planned):
        # A study in a smaller unit has a longer follow-up and a lower rate alike. A short study has only the first.
        with np.errstate(all="ignore"):
            longest, waiting = own[0].max() / y[0].max(), (own[0].sum() / own[1].sum()) / (y[0].sum() / y[1].sum())
            low, high = sorted([longest, waiting] if longest > 1 else [1 / longest, 1 / waiting])
            sure = abs(np.log(waiting)) - 2.5 * np.sqrt(1 / own[1].sum() + 1 / y[1].sum())
        doubtful = (low > 2.5 and high > 3.5 and sure > np.log(1.25)) or (low > 2 and sure > np.log(3))
        if doubtful and np.isfinite(high):
            fix = "historical_recode (--historical-recode)"
            if len(columns) == 1:
                fix = open_unit_fix(columns[0], longest <= 1, study, len(studies) + planned)
            warnings.append(
                f"The studies may be in different units of time: the longest time is {own[0].max():.4g} in {first} but "
                f"{y[0].max():.4g} in {name}, and their event rates differ to match. Convert them to one unit, "
                f"as with {fix}. {TIME_CAUTION} "
                f"The data suggest about {np.sqrt(low * high):.3g}, but risks differ too."
            )
    return warnings


def plan_warnings(schedule: Schedule, longest: float, horizon: float, unit: float) -> list[str]:
    """Return warnings of a planned duration or dropout that does not suit the history, whose last time is `longest`."""
    warnings = []
    if np.isfinite(schedule.duration) and not (min(longest / 8, 0.5) < schedule.duration < 8 * longest):
        warnings.append(
            f"The planned trial lasts {schedule.duration * unit:.4g}, but the history's longest time is "
            f"{longest * unit:.4g}. Check that accrual and follow_up are in the history's unit of time."
        )
    if (lost := -np.expm1(-schedule.dropout * horizon)) > 0.5:
        warnings.append(
            f"At the planned dropout, {lost:.0%} of the patients with no event are lost by time {horizon * unit:.4g}. "
            "dropout is a hazard per unit of time, not a share of the patients: 10% by time t is 0.105 / t."
        )
    return warnings


def rescaled(design: Design, unit: float, continuous: bool, planned: bool) -> tuple[Design, list[str]]:
    """Return the design with its times in this unit, and notes on any times of 0.

    A `continuous` baseline has no density at 0, so an event there is moved.
    """
    y = np.hstack([design.current.y, design.historical.y])
    study, split = np.append(np.full(design.current.y.shape[1], -1), design.historical.study), design.current.y.shape[1]
    real = (study >= 0) | (not planned)
    at_zero, notes = (y[0] == 0) & (y[1] > 0), []
    if count := int(((y[0] == 0) & (y[1] == 0) & real).sum()):
        notes.append(f"Patients censored at time 0, who add nothing: {count:,}.")
    if count := int((at_zero & real).sum()):
        treated = (
            "moved to half their study's smallest positive time" if continuous else "counted in the first interval"
        )
        notes.append(f"Events at time 0, {treated}: {count:,}.")
    for index in np.unique(study[at_zero]) if continuous else ():
        y[0, at_zero & (study == index)] = (
            y[0, (study == index) & (y[0] > 0)].min(initial=unit * 1e30 if (y[0, study == index] > 0).any() else unit)
            / 2
        )
    y[0] = in_unit(y[0], unit)
    current, historical = (np.ascontiguousarray(part) for part in (y[:, :split], y[:, split:]))
    return replace(
        design, current=replace(design.current, y=current), historical=replace(design.historical, y=historical)
    ), notes


def default_breaks(studies: list[Array]) -> Array:
    """Return breaks at quantiles of these outcomes' event times. Each interval has events, and every study at risk."""
    times = np.sort(np.concatenate([y[0, y[1] > 0] for y in studies]))
    count = int(np.clip(len(times) // _EVENTS_PER_INTERVAL, 1, _MOST_INTERVALS))
    breaks: list[float] = []
    before, shortest = 0, min(y[0].max() for y in studies)
    for time in np.quantile(times, np.arange(1, count) / count, method="inverted_cdf"):
        # Ties can leave an interval far fewer than its share.
        upto = int(np.searchsorted(times, time, side="right"))
        if 0 < time < shortest and min(upto - before, len(times) - upto) >= _EVENTS_PER_INTERVAL * 2 / 3:
            breaks, before = [*breaks, time], upto
    return np.array(breaks)


def checked_breaks(breaks: Any) -> list[float]:
    """Return the user's breaks without a leading 0, or raise an `InputError` unless they are rising times."""
    if isinstance(breaks, str) or not np.iterable(breaks):
        raise InputError(f"breaks must be a list of times, such as [6, 12, 24], not {breaks!r:.60}.")
    times = [checks.number(time, "Each break", 0) for time in breaks]
    times = times[1:] if times[:1] == [0] else times
    if len(times) > MOST_BREAKS or (np.diff([0, *times]) <= 0).any():
        raise InputError(f"breaks must be at most {MOST_BREAKS} times above 0, in rising order and with none twice.")
    return times


def break_warnings(breaks: Array, longest: dict[str, float], unit: float) -> list[str]:
    """Return a warning for each side that has no one at risk after a break, and refuse a break after both.

    `longest` is each side's longest time at risk, by its name in a message.
    """
    if len(breaks) and breaks[-1] >= max(longest.values()):
        raise InputError(
            f"No one is at risk after the break at {breaks[-1] * unit:.4g}: the longest time is "
            f"{max(longest.values()) * unit:.4g}. Remove that break, or check its unit of time."
        )
    return [
        f"No one in {name} is at risk after the break at {breaks[breaks >= time][0] * unit:.4g}, so the later hazards "
        "rest on the other study alone. Remove that break unless this is meant."
        for name, time in longest.items()
        if (breaks >= time).any()
    ]


def is_baseline(name: str) -> bool:
    """Return whether a survival model's parameter of this name sets the level of the baseline hazard."""
    return name == "Intercept" or name.startswith(f"{_LOG_HAZARD}[")


def with_intervals(design: Design, count: int) -> Design:
    """Return the design in which the intercept, its first column, has become a log hazard for each interval."""

    def widened(x: Array) -> Array:
        return np.column_stack([np.full((len(x), count), 1 / count), x[:, 1:]])

    coding = np.eye(len(design.names) + count - 1)
    coding[:count, count:], coding[count:, count:] = design.coding[0, 1:], design.coding[1:, 1:]
    names = tuple(f"{_LOG_HAZARD}[{index + 1}]" for index in range(count))
    if set(names) & set(design.names):
        raise InputError("A covariate is named like log_hazard[1], the baseline's own parameter. Rename it.")
    terms = {name: tuple(place + count - 1 for place in places) for name, places in design.terms.items()}
    return replace(
        design,
        names=(*names, *design.names[1:]),
        terms={"baseline": tuple(range(count))} | terms | {"Intercept": tuple(range(count))},
        current=replace(design.current, x=widened(design.current.x)),
        historical=replace(design.historical, x=widened(design.historical.x)),
        by_arm=tuple(map(widened, design.by_arm)),
        coding=coding,
        intercepts=names,
    )
