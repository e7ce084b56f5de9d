"""Notes and warnings on times and strata at which the data say little, since few or no patients are at risk."""

import ast
from collections.abc import Collection, Sequence

import numpy as np

from ..._core.errors import InputError
from ..._data import Design, Rows
from ..._data.cells import fold, listing
from ..._data.fixes import in_expression, where_fix
from ..._data.formula.expression import Expression
from ..._data.outcomes import LeftSide
from ..._data.weighting.column import WeightColumns
from ..._math.arrays import Array
from .piecewise import Piecewise

FEWEST_EVENTS = 5
"""A stratum with fewer events than this says little of its baseline."""
_LATE_START = 0.1
"""Survival up to a first entry within this share of the horizon is too near 1 for its extrapolation to matter."""
_NEGLIGIBLE_LOSS = 0.02
"""The share of a cohort that may have had the event before entering, without that changing its mix of patients."""


def observed_sides(design: Design, planned: bool) -> dict[str, Rows]:
    """Return the rows of each side whose outcomes are in use, by its name in a message.

    With a published history that is always the current trial, which alone has times.
    """
    if design.published:
        return {"the current trial": design.current}
    return {"the historical data": design.historical} | ({} if planned else {"the current trial": design.current})


def entry_warnings(
    design: Design, left: LeftSide, breaks: Array, horizon: float, unit: float, planned: bool
) -> list[str]:
    """Return warnings of early times at which no one is at risk, and refuse a break before anyone is.

    The times are in the history's `unit`. `left` is the call of Surv, and `planned` says that the trial is a plan.
    """
    earliest = {name: float(rows.entry.min()) for name, rows in observed_sides(design, False).items()}
    if len(breaks) and breaks[0] <= min(earliest.values()):
        raise InputError(
            f"No one is at risk before the break at {breaks[0] * unit:.4g}: the earliest entry is "
            f"{min(earliest.values()) * unit:.4g}. Remove that break, or check its unit of time."
        )
    warnings = [
        f"No one in {name} is at risk before the break at {breaks[breaks <= time][-1] * unit:.4g}, so the earlier "
        "hazards rest on the other study alone. Remove that break unless this is meant."
        for name, time in earliest.items()
        if (breaks <= time).any()
    ]
    own, past = earliest["the current trial"], earliest.get("the historical data", np.inf)
    if own > _LATE_START * horizon:
        source = "the history and the baseline's form" if past < own / 2 else "the baseline's form alone"
        warnings.append(
            f"No one in the current trial is at risk before time {own * unit:.4g}, but survival, its restricted mean "
            f"and the fraction cured count from time 0. Up to then they rest on {source}; the hazard ratio does not. "
            f"To count from that time, {_landmark_fix(left, own * unit)}. Then count breaks and horizon from it too."
        )
    elif planned and not design.published and past > _LATE_START * horizon:
        warnings.append(
            f"No one in the historical data is at risk before time {past * unit:.4g}, but planned patients are. Their "
            "true hazard up to then rests on the baseline's form alone. If they too enter late, give their entry "
            "times in the plan's covariates."
        )
    return warnings


def _landmark_fix(left: LeftSide, time: float) -> str:
    """Return a clause with the outcome and the condition that move the origin to this time."""
    entry, start = left.further["entry"], f"{time:.4g}"
    entry_text, exit_text, event_text = map(_in_formula, (entry, left.response, left.further["event"]))
    outcome = f"Surv(pmax({entry_text} - {start}, 0), {exit_text} - {start}, {event_text})"
    return f"write {outcome}, with {where_fix(f'{exit_text} > {start}')}"


def _in_formula(part: Expression) -> str:
    """Return an expression as a formula must write it."""
    return in_expression(str(part)) if isinstance(part.node, ast.Name) else str(part)


def stratum_events(design: Design, rows: Sequence[Rows]) -> Array:
    """Return each stratum's events (strata,) among these rows."""
    return np.sum([np.bincount(own.stratum, own.y[1], len(design.strata)) for own in rows], axis=0)


def strata_remarks(design: Design, term: str, planned: bool) -> tuple[list[str], list[str]]:
    """Return a note that lists the strata of the formula's `term`, and warnings of those that lack a side or events."""
    if len(design.strata) == 1:
        return [], []
    labels = np.array(design.strata, dtype=object)
    own, past = (np.bincount(rows.stratum, minlength=len(labels)) for rows in (design.current, design.historical))
    events = stratum_events(design, list(observed_sides(design, planned).values()))
    if design.published:
        counts = "; ".join(f"{now:,} in {label!r}" for label, now in zip(labels, own, strict=True))
        notes = [f"Each stratum of {term} has its own baseline. The patients number {counts}."]
        return notes, _few_events_warnings(labels[(events < FEWEST_EVENTS) & (not planned)], term)
    counts = "; ".join(
        f"{now:,} and {before:,} in {label!r}" for label, now, before in zip(labels, own, past, strict=True)
    )
    notes = [f"Each stratum of {term} has its own baseline. The current and historical patients number {counts}."]
    warnings = []
    if not (own * past).any():
        warnings.append(
            f"No stratum of {term} has both current and historical patients. So nothing of the baseline hazard is "
            "borrowed, only the covariates' effects, and the patients borrowed overstate the gain. Check that the "
            "studies code the strata alike."
        )
    else:
        if not past.all():
            simulated = " Their true hazard in a simulated trial is arbitrary, unless truth sets it." * planned
            warnings.append(
                f"The historical data have no patient in the strata {listing(labels[past == 0])} of {term}, so nothing "
                f"is borrowed for those baselines.{simulated} Merge them with other strata unless this is meant."
            )
        if not own.all():
            warnings.append(
                f"The current trial has no patient in the strata {listing(labels[own == 0])} of {term}. Their "
                f"{past[own == 0].sum():,} historical patients count as borrowed, but inform only the covariates' "
                "effects. Leave them out with historical_where (--historical-where) unless this is meant."
            )
    few = (events < FEWEST_EVENTS) & ((past > 0) | (not planned))
    return notes, warnings + _few_events_warnings(labels[few], term)


def _few_events_warnings(labels: Array, term: str) -> list[str]:
    """Return a warning that the strata with these labels have too few events, if there are any."""
    if not len(labels):
        return []
    return [
        f"There are fewer than {FEWEST_EVENTS} events in each of the strata {listing(labels)} of {term}, so "
        "the initial prior shapes those baselines, and through them the survival contrasts. Merge small strata."
    ]


def empty_interval_warnings(design: Design, family: Piecewise, horizon: float, planned: bool) -> list[str]:
    """Return a warning if no one in a stratum of the current trial is at risk in an interval before the horizon."""
    entry = (design.current if design.published else design.historical).entry
    if len(design.strata) == 1 and not entry.any():
        return []
    rows = Rows.stacked(list(observed_sides(design, planned).values()))
    exposure = family.time_at_risk(rows.y[0], rows.entry) @ np.eye(len(design.strata))[rows.stratum]
    # A stratum with no rows here has its own warning.
    counted = np.isin(np.arange(len(design.strata)), design.current.stratum) & exposure.any(axis=0)
    empty = ((exposure == 0) & (family.starts < horizon)[:, None] & counted).T.ravel()
    if not empty.any():
        return []
    return [
        f"No one is at risk in the interval of {listing(np.array(design.intercepts, dtype=object)[empty])}, so only "
        "the initial prior sets that hazard. Survival and its restricted mean depend on it, but the hazard ratio does "
        "not. Use fewer breaks or strata, or an earlier horizon."
    ]


def weighted_entry_warnings(design: Design, weighted_by: WeightColumns, adjusted: Collection[str]) -> list[str]:
    """Return a warning if the history enters late, and is weighted on covariates that the model does not adjust for.

    Those who live to enter are the fitter ones, and the weights make up for that. A model without the covariates
    then makes up for it again through the entry times. `adjusted` has the model's columns, apart from the treatment.
    """
    past = design.historical
    expected_before_entry = past.entry.mean() * past.y[1].sum() / (past.y[0] - past.entry).sum()
    if not (np.ptp(past.weight) and expected_before_entry > _NEGLIGIBLE_LOSS):
        return []
    omitted = [name for name in weighted_by.covariates if fold(name) not in map(fold, adjusted)]
    if not omitted and (weighted_by.covariates or adjusted):
        return []
    return [
        "The historical patients enter late, so they are the fitter survivors of their cohort. Weighting them to look "
        "like the trial's patients at time 0 then overstates the controls' hazard, and can show an effect where there "
        f"is none. Add {', '.join(omitted) or 'the covariates behind the weights'} to the model's formula, which "
        "removes that bias."
    ]
