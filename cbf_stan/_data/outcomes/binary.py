"""Outcomes as numbers within the family's support."""

import ast

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import labels, listing
from ..fixes import event_choices
from ..flags import EVENT_CODES
from ..formula.evaluate import Stack
from ..formula.expression import Expression
from ..formula.terms import Formula


def binary(current: pd.Series, historical: pd.Series, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Both studies' outcomes as 0 and 1, and a note that says which level is the event."""
    values = pd.concat([labels(current), labels(historical)], ignore_index=True)
    if values.hasnans:
        raise InputError(f"The outcome {name!r} has missing values. Supply the true values.")
    levels = sorted(values.unique())
    if any(level.casefold() not in EVENT_CODES for level in levels):
        fix = (
            event_choices(name, levels, "I({})")
            if len(levels) <= 3
            else "For counts out of a total, write events/trials ~ ...; otherwise choose another family."
        )
        raise InputError(
            f"The binary outcome {name!r} must be 0/1, yes/no or true/false, but has the values "
            f"{', '.join(levels[:6])}{', ...' * (len(levels) > 6)}. {fix}"
        )
    y = values.map({level: EVENT_CODES[level.casefold()] for level in levels}).to_numpy(dtype=float, copy=True)
    events = " or ".join(level for level in levels if EVENT_CODES[level.casefold()])
    note = f"The event is {name} = {events}." if events else f"No row has an event: {name} = {levels[0]} in all."
    return y[: len(current)], y[len(current) :], note


def read_outcome(
    formula: Formula, stack: Stack, support: str, *, planned: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The stacked outcomes and trials, with notes."""
    outcome, ones = formula.outcome, np.ones(len(stack.frame))
    if support == "real":
        return stack.numbers(outcome), ones, []
    if support == "count":
        return _counts(outcome, stack), ones, []
    if formula.failures is not None:
        events = _counts(outcome, stack)
        trials = events + _counts(formula.failures, stack)
    elif formula.trials is not None:
        events, trials = _counts(outcome, stack), _counts(formula.trials, stack)
    else:
        plain = isinstance(outcome.node, ast.Name)
        values = stack.frame[str(outcome)] if plain else stack.values(outcome.node, outcome)
        current, historical, note = binary(values[: stack.split], values[stack.split :], str(outcome))
        return np.concatenate([current, historical]), ones, [note]
    if planned:
        # The placeholders were resampled from groups of other sizes.
        events = np.concatenate([np.minimum(events, trials)[: stack.split], events[stack.split :]])
    if (events > trials).any():
        raise InputError(
            f"{formula.label!r} has more events than trials in {stack.where(events > trials)}. "
            "Write events/trials, or cbind(events, failures)."
        )
    if not trials.all():
        raise InputError(f"{formula.label!r} has no trials in {stack.where(trials == 0)}. Remove those rows.")
    return events, trials, [f"The events are counted in {outcome}."]


def _counts(expression: Expression, stack: Stack) -> np.ndarray:
    values = stack.numbers(expression)
    wrong = (values < 0) | (values != np.round(values))
    if wrong.any():
        raise InputError(
            f"{str(expression)!r} must be a count (0, 1, 2, ...), but is not in {stack.where(wrong)}: "
            f"{listing(np.unique(values[wrong]), 3)}. Correct the data, or choose another family."
        )
    return values
