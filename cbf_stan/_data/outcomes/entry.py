"""Delayed entry: in Surv(entry, exit, event), a patient is at risk on (entry, exit]."""

import ast
from dataclasses import replace

import numpy as np

from ..._core.errors import InputError, suggest
from ..cells import find_column, fold, tidy
from ..files import read_table
from ..formula.expression import Expression
from ..studies import Studies
from .outcome import LeftSide, OutcomeData, OutcomeValues

_FEWEST_CHAINED = 5
"""Fewer rows than this may well start where the row above ends by chance."""


def refuse_absent_entry(left: LeftSide, studies: Studies) -> None:
    """Raise an `InputError` if only some studies have the column of entry times.

    It is never taken as 0 unasked: under another name, it would be lost and the hazard would come out too low.
    """
    if not isinstance(node := left.further["entry"].node, ast.Name):
        return
    observed = list(studies.titled.items())[studies.planned :]
    lacking = [(title, frame) for title, frame in observed if find_column(frame, node.id, title) is None]
    if lacking and len(lacking) < len(observed):
        title, frame = lacking[0]
        raise InputError(
            f"There is no column {node.id!r} in {title}. {suggest(node.id, frame.attrs.get('columns', frame.columns))} "
            "If that study has its entry times under another name, use rename or historical_rename. If all its "
            f"patients were followed from time 0, give it a column {node.id!r} of zeros."
        )


def read_entry(data: OutcomeData, entry: np.ndarray, values: OutcomeValues) -> OutcomeValues:
    """Return the outcome's `values` with these entry times (rows,), and refuse one that is not before its exit.

    An entry and an exit that are both 0 stand for a time of 0, as in Surv(time, event).
    """
    stack, written = data.stack, data.written.further["entry"]
    (times, flags), notes = values.y.copy(), list(values.notes)
    is_real = np.arange(len(entry)) >= stack.split * data.studies.planned
    if data.studies.planned:
        if not _is_planned(written, data.studies) and entry[~is_real].any():
            entry = entry * is_real
            notes.append(
                f"Planned patients are at risk from time 0. Otherwise, give {written} in the plan's covariates."
            )
        times = np.where(is_real, times, np.maximum(times, entry))  # the planned times are only placeholders
    if (wrong := is_real & (entry >= times) & (entry > 0)).any():
        first = np.flatnonzero(wrong)[0]
        raise InputError(
            f"The entry {str(written)!r} is at or after the exit {str(data.written.response)!r} in "
            f"{stack.where(wrong)}, as with {entry[first]:g} and {times[first]:g}. In Surv(entry, exit, event) a "
            "patient is at risk after the entry and up to the exit, and both count from one origin: the exit is not "
            "the time since entry. Correct the times, or use where to leave out patients who were never at risk."
        )
    if (late := is_real & (entry > 0)).any():
        notes.append(f"Entry is delayed in {stack.where(late)}. Those patients are at risk only after their entry.")
    chained, warnings = late & np.append(False, (entry[1:] == times[:-1]) & (flags[:-1] == 0)), list(values.warnings)
    sides = (slice(stack.split), slice(stack.split, None))
    if any(chained[side].sum() >= max(_FEWEST_CHAINED, late[side].sum() / 3) for side in sides):
        warnings.append(
            f"{chained.sum():,} rows start where the row above is censored, as if a patient had a row for each "
            "period. Each row is taken as a patient, in the counts, contrasts and replicates, and covariates cannot "
            "vary in time. Give each patient one row."
        )
    return replace(values, y=np.array([times, flags]), entry=entry, notes=notes, warnings=warnings)


def _is_planned(entry: Expression, studies: Studies) -> bool:
    """Return whether the plan's covariates have every column that the entry times come from."""
    if studies.plan is None or studies.plan.covariates is None:
        return False
    given = {fold(tidy(name)) for name in read_table(studies.plan.covariates).columns}
    return given.issuperset(map(fold, entry.columns))
