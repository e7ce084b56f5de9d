"""From the studies' times to the model's: their unit, the breaks between intervals, and the checks on both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._data import Design, Planned, Rows
from ..._data.fixes import TIME_CAUTION, open_unit_fix
from ..._math.arrays import Array
from .censoring import Schedule
from .risk_sets import FEWEST_EVENTS

_MOST_INTERVALS = 5
_EVENTS_PER_INTERVAL = 15
_EVENTS_PER_STRATUM = 2
"""The fewest events that a default interval has in each stratum."""
MOST_BREAKS = 50
_LOG_HAZARD = "log_hazard"
"""The piecewise baseline's parameters are named log_hazard[1] and so on, or log_hazard[A][1] in stratum A."""


def in_unit(times: Any, unit: float) -> Array:
    """Return the times in this unit, rounded to 7 digits so that days, months and years agree to the last bit."""
    return (np.asarray(times, dtype=float) / unit).astype(np.float32).astype(float)


def _totals(rows: Rows) -> Array:
    """Return the rows' unweighted time at risk and their events (2,)."""
    return rows.y.sum(axis=1) - [rows.entry.sum(), 0]


def time_unit(design: Design) -> tuple[float, str]:
    """Return the model's unit of time, and what it is in words.

    It is the history's total time at risk over its events, both unweighted. A published history has no times, so the
    current study's are taken.
    """
    time, events = _totals(design.current if design.published else design.historical)
    if not events or not time:
        side, use = ("current", "estimate") if design.published else ("historical", "borrow")
        raise InputError(
            f"The {side} data have no {'events' if time else 'time at risk'}, so they give no hazard to {use}. "
            "Check the event column in Surv(time, event): 1 is an event, and 0 is censoring."
            + "".join(f" {warning}" for warning in design.warnings if "recode=" in warning)
        )
    return float(time / events), f"the {'current study' if design.published else 'history'}'s time per event"


def planned_times(design: Design, plan: Planned, horizon: float | None) -> tuple[Design, float, str]:
    """Return a planned trial that has a published history, its unit of time, and what that unit is in words.

    The unit is the trial's length or, where only its events end it, the horizon. It is each placeholder's time at risk.
    """
    if plan.follow_up is not None:
        unit, words = (plan.accrual or 0.0) + plan.follow_up, "the planned trial's length"
    elif horizon is not None:
        unit, words = horizon, "the horizon"
    else:
        raise InputError(
            "A Published history has no times, so the planned trial must say how long it lasts. Give Planned a "
            "follow_up (--follow-up). Or, if it stops at a number of events, give the model a horizon (--horizon)."
        )
    placeholders = np.array([design.current.entry + unit, np.ones(len(design.current.x))])
    return replace(design, current=replace(design.current, y=placeholders)), unit, words


def _each_study(design: Design, planned: bool) -> dict[str, Rows]:
    """Return each study's rows by the name that messages give it. A planned trial has none."""
    count = design.historical.study.max(initial=-1) + 1
    names = ["the historical data"] if count == 1 else [f"historical study {index + 1}" for index in range(count)]
    studies = {name: design.historical.take(design.historical.study == index) for index, name in enumerate(names)}
    return studies if planned else {"the current data": design.current} | studies


def event_counts(design: Design, planned: bool) -> list[str]:
    """Return a note that gives each study's events and patients, unless no study has any rows."""
    studies = _each_study(design, planned).items()
    counts = (f"{rows.y[1].sum():,.0f} of {len(rows.x):,} in {name}" for name, rows in studies)
    return [f"Events: {'; '.join(counts)}."] if studies else []


def study_warnings(design: Design, planned: bool, columns: Sequence[str]) -> list[str]:
    """Return warnings of a study with no events, and of studies whose times seem to be in different units.

    `columns` are those that the time comes from, which the advice names.
    """
    if not (studies := _each_study(design, planned)):
        return []
    warnings = [
        f"There are no events in {name}. Check the event column: 1 is an event, and 0 is censoring."
        for name, rows in studies.items()
        if not rows.y[1].any()
    ]
    (first, first_rows), *others = studies.items()
    for study, (name, rows) in enumerate(others, 1 + planned):
        own, y = first_rows.y, rows.y
        # A study in a smaller unit has a longer follow-up and a lower rate alike. A short study has only the first.
        with np.errstate(all="ignore"):
            longest, waiting = own[0].max() / y[0].max(), np.divide(*_totals(first_rows)) / np.divide(*_totals(rows))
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


def plan_warnings(schedule: Schedule, longest: float | None, horizon: float, unit: float) -> list[str]:
    """Return warnings of a planned duration or dropout that does not suit the history.

    `longest` is the history's last time, or None if it is only published.
    """
    warnings = []
    if longest and np.isfinite(schedule.duration) and not (min(longest / 8, 0.5) < schedule.duration < 8 * longest):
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
    current, historical = (
        replace(rows, y=np.ascontiguousarray(part), entry=in_unit(rows.entry, unit))
        for rows, part in ((design.current, y[:, :split]), (design.historical, y[:, split:]))
    )
    return replace(design, current=current, historical=historical), notes


def default_breaks(studies: list[Rows]) -> Array:
    """Return breaks at quantiles of these rows' event times.

    In each interval every study is at risk, and every stratum has events, unless it has hardly any at all.
    """
    rows = Rows.stacked(studies)
    order = np.argsort(rows.y[0])
    order = order[rows.y[1, order] > 0]
    times, strata = rows.y[0, order], rows.stratum[order]
    large = np.flatnonzero(np.bincount(strata) >= FEWEST_EVENTS)
    count = int(np.clip(len(times) // (_EVENTS_PER_INTERVAL * max(len(large), 1)), 1, _MOST_INTERVALS))
    breaks: list[float] = []
    before, latest, shortest = 0, max(own.entry.min() for own in studies), min(own.y[0].max() for own in studies)
    for time in np.quantile(times, np.arange(1, count) / count, method="inverted_cdf"):
        # Ties can leave an interval far fewer than its share.
        upto = int(np.searchsorted(times, time, side="right"))
        sides = strata[before:upto], strata[upto:]
        fewest = min(np.bincount(side, minlength=strata.max() + 1)[large].min(initial=len(side)) for side in sides)
        has_events = min(map(len, sides)) >= _EVENTS_PER_INTERVAL * 2 / 3 and fewest >= _EVENTS_PER_STRATUM
        if latest < time < shortest and has_events:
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
    return name == "Intercept" or name.startswith((f"{_LOG_HAZARD}[", "Intercept["))


def with_intervals(design: Design, count: int) -> Design:
    """Return the design in which each intercept, which comes first, has become a log hazard for each interval."""
    strata, total = len(design.strata), len(design.strata) * count
    if total + len(design.names) - strata > limits.COEFFICIENTS and strata > 1:
        raise InputError(
            f"{strata} strata with {count} intervals each make more than the limit of {limits.COEFFICIENTS} "
            "coefficients. Use fewer breaks, or merge some strata."
        )

    def widened(x: Array) -> Array:
        return np.column_stack([np.repeat(x[:, :strata], count, axis=1) / count, x[:, strata:]])

    coding = np.eye(len(design.names) + total - strata)
    coding[:total, total:] = np.repeat(design.coding[:strata, strata:], count, axis=0)
    coding[total:, total:] = design.coding[strata:, strata:]
    prefixes = [name.replace("Intercept", _LOG_HAZARD, 1) for name in design.intercepts]
    names = tuple(f"{prefix}[{index + 1}]" for prefix in prefixes for index in range(count))
    if set(names) & set(design.names):
        raise InputError("A covariate is named like log_hazard[1], the baseline's own parameter. Rename it.")
    terms = {
        name: tuple(range(total)) if 0 in places else tuple(place + total - strata for place in places)
        for name, places in design.terms.items()
    }
    return replace(
        design,
        names=(*names, *design.names[strata:]),
        terms={"baseline": tuple(range(total))} | terms | {"Intercept": tuple(range(total))},
        current=replace(design.current, x=widened(design.current.x)),
        historical=replace(design.historical, x=widened(design.historical.x)),
        by_arm=tuple(map(widened, design.by_arm)),
        coding=coding,
        intercepts=names,
    )
