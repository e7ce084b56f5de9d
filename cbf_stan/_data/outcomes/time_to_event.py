"""Times and events from Surv(time, event), never the wrong way round in silence."""

import ast

import numpy as np

from ..._core.errors import InputError
from ..cells import find_column, fold, labels, listing
from ..censoring import censored_as_events, named_like_censoring, origins
from ..fixes import event_choices
from ..flags import EVENT_CODES
from ..formula.caps import events_after_cap
from ..formula.evaluate import Stack
from ..formula.expression import Expression
from ..formula.terms import Formula
from ..studies import Studies


def _flags(event: Expression, stack: Stack) -> np.ndarray:
    plain, name = isinstance(event.node, ast.Name), str(event)
    values = labels(stack.frame[name] if plain else stack.values(event.node, event))
    levels = sorted(values.unique())
    if all(level.casefold() in EVENT_CODES for level in levels):
        return values.map({level: EVENT_CODES[level.casefold()] for level in levels}).to_numpy(dtype=float)
    if not plain:
        fix = "If censoring has several codes, name the event's, as in Surv(AVAL, CNSR == 0) for ADaM."
    elif named_like_censoring(name) and "0" in levels:
        fix = f"Name the event's value, as in Surv(time, {name} == 0) if 0 is the event, as it is in ADaM."
    else:
        fix = event_choices(name, levels, "Surv(time, {})")
    raise InputError(
        f"The event in Surv, {name}, must be 1 for an event and 0 for censoring, but has the values "
        f"{listing(levels, 6)}. {fix}"
    )


def read_survival(formula: Formula, stack: Stack, written: Expression) -> tuple[np.ndarray, list[str], list[str]]:
    """The stacked times and events (2, n), with notes and warnings. `written` is the event as the user gave it."""
    event, time = formula.event, stack.numbers(formula.outcome)
    assert event is not None
    if (time < 0).any():
        raise InputError(
            f"The time {str(formula.outcome)!r} is negative in {stack.where(time < 0)}: "
            f"{listing(np.unique(time[time < 0]), 3)}. Correct it, or leave it empty if it stands for a missing value."
        )
    flags = _flags(event, stack)
    if isinstance(written.node, ast.Name) and named_like_censoring(name := str(event)):
        raise InputError(
            f"{name} is named like a censoring flag, but Surv(time, event) takes 1 for an event. If 1 means censored, "
            f"as in ADaM's CNSR, write Surv(time, {name} == 0). If it means an event, write Surv(time, {name} == 1)."
        )
    warnings = []
    if set(np.unique(time)) <= {0, 1}:
        warnings.append(f"The time {formula.outcome} is only ever 0 or 1. Surv takes the time first, then the event.")
    return np.array([time, flags]), [f"The event is {written}{' = 1' * isinstance(written.node, ast.Name)}."], warnings


def censoring_warnings(
    time: Expression, event: Expression, studies: Studies, kept: np.ndarray, flags: np.ndarray
) -> list[str]:
    """Return warnings of censored patients among the events, by the codes that the event reads or was recoded from.

    Events that come after a cap on the time are among them.
    `kept` marks which of the studies' stacked rows are analysed, and `flags` has the events in those.
    """
    events = np.zeros(len(kept))
    events[kept] = flags
    by_study = np.split(events, np.cumsum([len(frame) for frame in studies.titled.values()])[:-1])
    real = list(zip(studies.titled.items(), by_study, strict=True))[studies.planned :]
    warnings = events_after_cap(time, event, {title: frame[own == 1] for (title, frame), own in real})
    for study, (title, frame) in list(enumerate(studies.titled.items()))[studies.planned :]:
        for name in event.columns:
            if named_like_censoring(name) and (column := find_column(frame, name, title)):
                warnings += censored_as_events(str(event), name, frame[column], by_study[study], replaced=False)
            for source, codes in origins(studies.before_recode[study] if studies.before_recode else None, name):
                replaced = fold(source) == fold(name)
                warnings += censored_as_events(
                    f"{event}, as recoded,", source, codes, by_study[study], replaced=replaced
                )
    return list(dict.fromkeys(warnings))
