"""Times and events from Surv(time, event), never the wrong way round in silence."""

import ast
import re

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .cells import labels, listing
from .fixes import event_choices
from .flags import EVENT_CODES
from .formula.evaluate import Stack
from .formula.expression import Expression
from .formula.terms import Formula

_CENSORING = re.compile(
    r"(?:^|[^a-z])(?:is|right|r)?(?:cnsr|cnsor|cens|censor\w*|csr|alive|survived)(?:fl|flag|ind)?(?:$|[^a-z])"
)
_JOINED = re.compile(r"cnsr|censor(?:ed|ing)?(?:fl)?\d*$")


def _named_like_censoring(name: str) -> bool:
    """By whole words: failcens, in the ECOG trials, is an event flag."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold()
    return bool(_CENSORING.search(words) or _JOINED.search(words)) and not re.search(
        "(?:un|not?_?)(?:cens|cnsr)", words
    )


def _flags(event: Expression, stack: Stack) -> np.ndarray:
    plain, name = isinstance(event.node, ast.Name), str(event)
    values = labels(stack.frame[name] if plain else pd.Series(stack.numbers(event)))
    levels = sorted(values.unique())
    if all(level.casefold() in EVENT_CODES for level in levels):
        return values.map({level: EVENT_CODES[level.casefold()] for level in levels}).to_numpy(dtype=float)
    if not plain:
        fix = "If censoring has several codes, name the event's, as in Surv(AVAL, CNSR == 0) for ADaM."
    elif _named_like_censoring(name) and "0" in levels:
        fix = f"Name the event's value, as in Surv(time, {name} == 0) if 0 is the event, as it is in ADaM."
    else:
        fix = event_choices(name, levels, "Surv(time, {})")
    raise InputError(
        f"The event in Surv, {name}, must be 1 for an event and 0 for censoring, but has the values "
        f"{listing(levels, 6)}. {fix}"
    )


def read_survival(formula: Formula, stack: Stack) -> tuple[np.ndarray, list[str], list[str]]:
    """The stacked times and events (2, n), with notes and warnings."""
    event, time = formula.event, stack.numbers(formula.outcome)
    assert event is not None
    if (time < 0).any():
        raise InputError(
            f"The time {str(formula.outcome)!r} is negative in {stack.where(time < 0)}: "
            f"{listing(np.unique(time[time < 0]), 3)}. Correct it, or leave it empty if it stands for a missing value."
        )
    flags = _flags(event, stack)
    if isinstance(event.node, ast.Name) and _named_like_censoring(name := str(event)):
        raise InputError(
            f"{name} is named like a censoring flag, but Surv(time, event) takes 1 for an event. If 1 means censored, "
            f"as in ADaM's CNSR, write Surv(time, {name} == 0). If it means an event, write Surv(time, {name} == 1)."
        )
    warnings = []
    if set(np.unique(time)) <= {0, 1}:
        warnings.append(f"The time {formula.outcome} is only ever 0 or 1. Surv takes the time first, then the event.")
    for column in event.columns:
        # ADaM fixes the meaning of this name, so even an explicit reading can be seen to be reversed.
        if column.casefold() == "cnsr" and (flags[labels(stack.frame[column]).to_numpy() == "1"] == 1).any():
            warnings.append(
                f"{event} counts {column} = 1 as an event, but in ADaM that is censoring. Use {column} == 0."
            )
    return np.array([time, flags]), [f"The event is {event}{' = 1' * isinstance(event.node, ast.Name)}."], warnings
