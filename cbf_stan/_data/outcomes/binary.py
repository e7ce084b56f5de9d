"""Binary outcomes, with a row for each patient or for each group of patients."""

import ast

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import labels
from ..fixes import event_choices
from ..flags import EVENT_CODES
from ..formula.expression import Expression, checked
from .count import read_counts
from .outcome import NO_EVENTS, LeftSide, Outcome, OutcomeData, OutcomeValues


class Binary(Outcome):
    """Whether each patient had an event. Groups are written events/trials or cbind(events, failures)."""

    offset_is_log_exposure = True
    adds_over_rows = True
    has_periods_at_risk = True
    published_arm = "binomial"

    def parse(self, node: ast.expr, text: str) -> LeftSide:
        match node:
            case ast.Call(func=ast.Name(id="cbind"), args=[events, failures], keywords=[]):
                response = checked(events, text)
                further = {"failures": checked(failures, text)}
            case ast.BinOp(op=ast.Div(), left=events, right=trials):
                further = {"trials": Expression(trials) if _is_whole_number(trials) else checked(trials, text)}
                response = checked(events, text)
            case _:
                return super().parse(node, text)
        return LeftSide(str(Expression(node)), response, further)

    def read(self, data: OutcomeData) -> OutcomeValues:
        return _read_groups(data) if data.left.further else _read_patients(data)

    def modelled_parts(self, left: LeftSide) -> list[Expression]:
        # The number of trials is fixed by design, so it may also be a covariate.
        return [left.response] if "trials" in left.further else left.parts

    def unobserved_parts(self, left: LeftSide) -> list[Expression]:
        return [left.response]

    def size_parts(self, left: LeftSide) -> list[Expression]:
        return left.parts if left.further else []

    def is_suspect_constant(self, value: float, rows: int) -> bool:
        return value in (0, 1)

    def describe_constant(self, value: float) -> str:
        return "no patient is without an event" if value else NO_EVENTS


BINARY = Binary()


def binary(current: pd.Series, historical: pd.Series, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the current and the historical outcomes as 0 and 1, and a note that says which level is the event."""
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
        shown = levels[:6] + (["..."] if len(levels) > 6 else [])
        raise InputError(
            f"The binary outcome {name!r} must be 0/1, yes/no or true/false, but has the values "
            f"{', '.join(shown)}. {fix}"
        )
    y = values.map({level: EVENT_CODES[level.casefold()] for level in levels}).to_numpy(dtype=float, copy=True)
    events = " or ".join(level for level in levels if EVENT_CODES[level.casefold()])
    note = f"The event is {name} = {events}." if events else f"No row has an event: {name} = {levels[0]} in all."
    return y[: len(current)], y[len(current) :], note


def _read_patients(data: OutcomeData) -> OutcomeValues:
    """Return 0 or 1 for each row, which is one patient."""
    response, stack = data.left.response, data.stack
    is_column = isinstance(response.node, ast.Name)
    values = stack.frame[str(response)] if is_column else stack.values(response.node, response)
    current, historical, note = binary(values[: stack.split], values[stack.split :], str(response))
    return OutcomeValues(np.concatenate([current, historical]), notes=[note])


def _read_groups(data: OutcomeData) -> OutcomeValues:
    """Return the events and the trials of each row, which is a group of patients."""
    left, stack = data.left, data.stack
    events = read_counts(left.response, stack)
    if "failures" in left.further:
        trials = events + read_counts(left.further["failures"], stack)
    else:
        trials = read_counts(left.further["trials"], stack)
    if data.studies.planned:
        # The placeholders were resampled from groups of other sizes.
        events = np.concatenate([np.minimum(events, trials)[: stack.split], events[stack.split :]])
    if (events > trials).any():
        raise InputError(
            f"{left.label!r} has more events than trials in {stack.where(events > trials)}. "
            "Write events/trials, or cbind(events, failures)."
        )
    if not trials.all():
        raise InputError(f"{left.label!r} has no trials in {stack.where(trials == 0)}. Remove those rows.")
    return OutcomeValues(events, trials, notes=[f"The events are counted in {left.response}."])


def _is_whole_number(node: ast.expr) -> bool:
    """Return whether the node is a whole number, written out, that a float holds exactly."""
    return isinstance(node, ast.Constant) and type(node.value) is int and node.value < 2**53
