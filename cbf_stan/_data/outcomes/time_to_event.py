"""Right-censored times, written Surv(time, event) or Surv(entry, exit, event).

Events and censoring are never swapped in silence.
"""

import ast

import numpy as np

from ..._core.errors import InputError
from ..cells import find_column, fold, labels, listing
from ..censoring import censored_as_events, named_like_censoring, origins
from ..fixes import event_choices
from ..flags import EVENT_CODES
from ..formula.caps import events_after_cap
from ..formula.evaluate import Stack
from ..formula.expression import Expression, checked, function_name
from ..studies import Studies
from .entry import read_entry, refuse_absent_entry
from .outcome import NO_EVENTS, LeftSide, Outcome, OutcomeData, OutcomeValues


class TimeToEvent(Outcome):
    """A time to an event or to censoring. Its `y` is (2, rows): the time, and 1 for an event or 0 for censoring."""

    is_timed = True
    reserved_names = ("baseline", "shape", "latent_rate")
    model_checks_events = True

    def parse(self, node: ast.expr, text: str) -> LeftSide:
        *entry, time, event = _surv_arguments(node, text)
        return LeftSide(str(Expression(node)), time, {"event": event} | ({"entry": entry[0]} if entry else {}))

    def check_columns(self, left: LeftSide, studies: Studies) -> None:
        if "entry" in left.further:
            refuse_absent_entry(left, studies)

    def read(self, data: OutcomeData) -> OutcomeValues:
        time, event, written_event = data.left.response, data.left.further["event"], data.written.further["event"]
        times = _read_times(time, data.stack)
        form = "Surv(entry, exit, {})" if "entry" in data.left.further else "Surv(time, {})"
        flags = _read_flags(event, data.stack, form)
        is_column = isinstance(written_event.node, ast.Name)
        if is_column and named_like_censoring(name := str(event)):
            raise InputError(
                f"{name} is named like a censoring flag, but {form.format('event')} takes 1 for an event. If 1 means "
                f"censored, as in ADaM's CNSR, write {form.format(f'{name} == 0')}. If it means an event, write "
                f"{form.format(f'{name} == 1')}."
            )
        warnings = []
        if set(np.unique(times)) <= {0, 1}:
            warnings.append(f"The time {time} is only ever 0 or 1. Surv takes the time first, then the event.")
        warnings += _censoring_warnings(data, flags)
        note = f"The event is {written_event} = 1." if is_column else f"The event is {written_event}."
        values = OutcomeValues(np.array([times, flags]), notes=[note], warnings=warnings)
        if "entry" not in data.left.further:
            return values
        return read_entry(data, _read_times(data.left.further["entry"], data.stack), values)

    def modelled_parts(self, left: LeftSide) -> list[Expression]:
        # The likelihood is conditional on the entry, so that may be a covariate too.
        return [left.response, left.further["event"]]

    def size_parts(self, left: LeftSide) -> list[Expression]:
        return [part for part in left.parts if part is not left.further["event"]]

    def values_to_check(self, y: np.ndarray) -> np.ndarray:
        return y[-1]

    def is_suspect_constant(self, value: float, rows: int) -> bool:
        # A study in which nobody is censored is sound.
        return not value

    def describe_constant(self, value: float) -> str:
        return super().describe_constant(value) if value else NO_EVENTS


TIME_TO_EVENT = TimeToEvent()


def _surv_arguments(node: ast.expr, text: str) -> list[Expression]:
    """Return the checked arguments of Surv, which may be named as in R: any entry, then the time and the event."""
    if not isinstance(node, ast.Call) or function_name(node) != "Surv":
        raise InputError(f"A survival outcome is written Surv(time, event), as in Surv(AVAL, 1 - CNSR), not {text!r}.")
    named = {keyword.arg: keyword.value for keyword in node.keywords}
    kind, unnamed = named.pop("type", None), list(node.args)
    has_entry = len(named) + len(unnamed) > 2
    if kind and not (isinstance(kind, ast.Constant) and kind.value == ("counting" if has_entry else "right")):
        raise InputError(
            f'Cannot use {text!r}: only right censoring is supported, as type="right" with a time, or type="counting" '
            "with an entry and an exit. For left or interval censoring or competing risks, write the model in Stan "
            "and use CustomModel."
        )
    names = ("time", "time2", "event") if has_entry else ("time", "event")
    parts = [named.pop(name) if name in named else unnamed.pop(0) for name in names if name in named or unnamed]
    if named or unnamed or len(parts) != len(names):
        raise InputError(
            f"Cannot use {text!r}: Surv takes a time and an event, as in Surv(time, status == 2). With delayed entry, "
            "write Surv(entry, exit, event)."
        )
    return [*(checked(part, text) for part in parts[:-1]), checked(parts[-1], text, gaps=True)]


def _read_times(time: Expression, stack: Stack) -> np.ndarray:
    """Return the times (rows,), and refuse a negative one."""
    times = stack.numbers(time)
    if (times < 0).any():
        raise InputError(
            f"The time {str(time)!r} is negative in {stack.where(times < 0)}: "
            f"{listing(np.unique(times[times < 0]), 3)}. Correct it, or leave it empty if it stands for a missing "
            "value."
        )
    return times


def _read_flags(event: Expression, stack: Stack, form: str) -> np.ndarray:
    """Return 1 for an event and 0 for censoring (rows,), and refuse codes that do not say which is which.

    `form` is the call of Surv that advice shows, with a place for the event.
    """
    name = str(event)
    is_column = isinstance(event.node, ast.Name)
    values = labels(stack.frame[name] if is_column else stack.values(event.node, event))
    levels = sorted(values.unique())
    if all(level.casefold() in EVENT_CODES for level in levels):
        return values.map({level: EVENT_CODES[level.casefold()] for level in levels}).to_numpy(dtype=float)
    if not is_column:
        fix = "If censoring has several codes, name the event's, as in Surv(AVAL, CNSR == 0) for ADaM."
    elif named_like_censoring(name) and "0" in levels:
        fix = f"Name the event's value, as in {form.format(f'{name} == 0')} if 0 is the event, as it is in ADaM."
    else:
        fix = event_choices(name, levels, form)
    raise InputError(
        f"The event in Surv, {name}, must be 1 for an event and 0 for censoring, but has the values "
        f"{listing(levels, 6)}. {fix}"
    )


def _censoring_warnings(data: OutcomeData, flags: np.ndarray) -> list[str]:
    """Return warnings of censored patients among the events, by the codes that the event reads or was recoded from.

    Events that come after a cap on the time are among them. `flags` (rows,) has the events in the analysed rows.
    """
    time, event, studies = data.written.response, data.written.further["event"], data.studies
    all_flags = np.zeros(len(data.kept))
    all_flags[data.kept] = flags
    by_study = np.split(all_flags, np.cumsum([len(frame) for frame in studies.titled.values()])[:-1])
    observed = list(enumerate(studies.titled.items()))[studies.planned :]
    event_rows = {title: frame[by_study[study] == 1] for study, (title, frame) in observed}
    warnings = events_after_cap(time, event, event_rows)
    for study, (title, frame) in observed:
        for name in event.columns:
            if named_like_censoring(name) and (column := find_column(frame, name, title)):
                warnings += censored_as_events(str(event), name, frame[column], by_study[study], replaced=False)
            for source, codes in origins(studies.before_recode[study] if studies.before_recode else None, name):
                replaced = fold(source) == fold(name)
                warnings += censored_as_events(
                    f"{event}, as recoded,", source, codes, by_study[study], replaced=replaced
                )
    return list(dict.fromkeys(warnings))
