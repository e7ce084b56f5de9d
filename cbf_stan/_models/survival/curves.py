"""Survival by arm, fitted and observed, and the statistics that check the one against the other."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._data import Design, Rows
from ..._math.arrays import Array
from ..model import ArmCurves, SurvivalCurves
from ..regression.contrasts import Contrasts, arm_members, treatment_places
from .censoring import kaplan_meier
from .hazards import Hazards
from .piecewise import Piecewise
from .times import in_unit

_DRAWS = 1000
_FITTED_POINTS = 33
_STEPS = 200
_MOST_PERIODS = 4
_EVENTS_PER_PERIOD = 10
_SMALLEST_GROUP = 10


def _rounded(values: Array | list[float], digits: int) -> Array:
    """Return the values rounded to this many significant digits, distinct and in rising order."""
    return np.unique([float(f"{value:.{digits}g}") for value in values])


def _on_grid(rows: Rows, grid: Array) -> Array:
    """Return the rows' Kaplan–Meier curve on a grid. It is NaN from a step past the last time."""
    if not len(rows.x):
        return np.full(len(grid), np.nan)
    times, lasting = kaplan_meier(rows)
    curve = np.append(1, lasting)[np.searchsorted(times, grid, side="right")]
    curve[np.searchsorted(grid, rows.y[0].max()) + 1 :] = np.nan
    return curve


def _first_entry(rows: Rows, steps: Array, unit: float) -> float:
    """Return the last of the `steps`, in the user's unit, that is not after the rows' earliest entry."""
    return float(steps[np.searchsorted(steps, rows.entry.min() * unit, side="right") - 1]) if len(rows.x) else 0.0


def survival_curves(
    family: Hazards, design: Design, contrasts: Contrasts, horizon: float, observed: Array, values: Array
) -> SurvivalCurves:
    """Return each arm's fitted and observed curves, from the current outcomes (2, rows) and the draws (p, S)."""
    unit, past = family.time_unit, design.historical.y
    values = values[:, np.linspace(0, values.shape[1] - 1, min(values.shape[1], _DRAWS)).astype(int)]
    # Rounded up, so that the grid does not give away the longest time.
    longest = max(observed[0].max(), past[0].max(initial=0), horizon) * unit
    step = 10.0 ** (np.floor(np.log10(longest)) - 1)
    end = np.ceil(longest / step * (1 - 1e-6)) * step
    # The points are closest near 0, where a curve can be steepest, and include every corner.
    corners = family.baseline.starts * unit if isinstance(family.baseline, Piecewise) else []
    times = np.union1d(_rounded([*end * np.linspace(0, 1, _FITTED_POINTS) ** 2, *corners], 4), [horizon * unit])
    steps = np.linspace(0, end, _STEPS + 1)
    members, means = arm_members(design), contrasts.means
    if not members:
        everyone = np.ones(observed.shape[1], bool), np.ones(past.shape[1], bool)
        members, means = {"All patients": everyone}, [contrasts.overall]
    arms = []
    for (label, (own, earlier)), mean in zip(members.items(), means, strict=True):
        curves = mean.curve(times / unit, values).clip(0, 1)
        low, high = np.quantile(curves, [0.025, 0.975], axis=0)
        studies = replace(design.current, y=observed).take(own), design.historical.take(earlier)
        current, historical = (_on_grid(rows, in_unit(steps, unit)) for rows in studies)
        counts = [len(rows.x) for rows in studies], [int(rows.y[1].sum()) for rows in studies]
        entered = [_first_entry(rows, steps, unit) for rows in studies]
        arms.append(ArmCurves(label, curves.mean(axis=0), low, high, current, historical, *counts, entered))
    controlled = bool(len(arms) > 1 and design.arms and design.arms.reason)
    left_out = past.shape[1] - sum(arm.patients[1] for arm in arms)
    return SurvivalCurves(
        times, steps, arms, horizon * unit, controlled, left_out, bool((design.historical.weight != 1).any())
    )


def _periods(time: Array, event: Array) -> Array:
    """Return the round times that split the events about evenly into periods."""
    times = time[event > 0]
    count = min(len(times) // _EVENTS_PER_PERIOD, _MOST_PERIODS)
    cuts = _rounded(np.quantile(times, np.arange(1, count) / count) if count > 1 else [], 2)
    return cuts[(cuts > 0) & (cuts < time.max() * (1 - 1e-6))]


def _trend(one: Array, other: Array) -> Array:
    """Return the z score (R,) of the trend in two groups' log rate ratio over J periods.

    Each group is given as its events and its time at risk (2, R, J).
    """
    known = (one[1] > 0) & (other[1] > 0)
    logs = [np.log((events + 0.5) / np.where(known, time, 1)) for events, time in (one, other)]
    weight = known / (1 / (one[0] + 0.5) + 1 / (other[0] + 0.5))
    place = np.arange(known.shape[1])
    place = place - (weight @ place / np.maximum(weight.sum(axis=1), 1e-12))[:, None]
    spread = (weight * place**2).sum(axis=1)
    return (weight * place * (logs[0] - logs[1])).sum(axis=1) / np.sqrt(np.maximum(spread, 1e-12))


def _halves(design: Design, skipped: set[int]) -> dict[str, Array]:
    """Return, for each covariate that splits the current rows in two, a mask of those with its higher values."""
    halves = {}
    for index, (name, column) in enumerate(zip(design.names, design.current.x.T, strict=True)):
        median = np.median(column)
        higher = min(column > median, column >= median, key=lambda rows: abs(rows.mean() - 0.5))
        if index not in skipped and _SMALLEST_GROUP <= higher.sum() <= len(column) - _SMALLEST_GROUP:
            halves[name] = higher
    return halves


def check_statistics(design: Design, unit: float, time: Array, event: Array) -> dict[str, Array]:
    """Return each period's event rate and the trends in hazard ratios (R,), by name, for a predictive check.

    `time` and `event` are (R, rows), in the user's unit. Their first set is the observed one, which sets the periods.
    """
    cuts = _periods(time[0], event[0])
    # The times have been through the model's unit, and one that ties with a cut must still do so.
    edges = [-1.0, *in_unit(cuts, unit) * unit, np.inf]
    arms = {label: own for label, (own, _) in arm_members(design).items()}
    halves = _halves(design, (treatment_places(design) if arms else set()) | set(range(len(design.intercepts))))
    groups = np.column_stack([np.ones(time.shape[1]), *arms.values(), *halves.values()])
    events = [(event * ((time > low) & (time <= high))) @ groups for low, high in pairwise(edges)]
    entry = design.current.entry * unit
    exposure = [(np.minimum(time, high) - np.maximum(entry, low)).clip(0) @ groups for low, high in pairwise(edges)]
    everyone, *totals = np.array([events, exposure]).transpose(3, 0, 2, 1)
    names = ["Event rate"]
    if len(cuts):
        names = [f"Event rate, time {low:g} to {high:g}" for low, high in pairwise([0, *cuts])]
        names.append(f"Event rate, after time {cuts[-1]:g}")
    rates = np.divide(everyone[0], everyone[1], out=np.zeros_like(everyone[0]), where=everyone[1] > 0)
    statistics = dict(zip(names, rates.T, strict=True))
    if not len(cuts):
        return statistics
    present = [(label, total) for (label, own), total in zip(arms.items(), totals, strict=False) if own.any()]
    for label, total in present[1:]:
        statistics[f"Hazard ratio trend (z), {label}"] = _trend(total, present[0][1])
    if halves:
        # Each replicate has its own strongest covariate, so that having many raises no false alarms.
        trends = np.array([_trend(total, (everyone - total).round(9)) for total in totals[len(arms) :]])
        strongest = np.abs(trends).argmax(axis=0)
        name = list(halves)[strongest[0]] + f" (strongest of {len(halves)})" * (len(halves) > 1)
        statistics[f"Hazard ratio trend (z), {name}"] = trends[strongest, np.arange(len(time))]
    return statistics
