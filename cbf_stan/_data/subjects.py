"""The columns that say whose a row is, and the count of patients where a patient may have several rows."""

import re

import numpy as np
import pandas as pd

from .cells import fold
from .identifiers import identities

_NAMES = (
    r"usubjid|unique subject identifier",
    r"(subj(ect)?|pat(ient)?|participant|pt)[_ .]?(id|no|number)|subject|patient|participant",
    r"id",
    r"(subj(ect)?|pat(ient)?|participant|pt)[_ .]?(nr|num|code|identifier)|subj|pid|person[_ .]?id|rand(no|num|id)",
)
"""Patterns of the names of a patient's identifier, with the surest first."""
PARAMETER = (r"paramcd", r"param", r"paramn")
"""Patterns of the names of the column that says which endpoint a row measures."""
VISIT = (r"avisit", r"visit", r"avisitn", r"visit[_ .]?(n|no|num|number|id)")
"""Patterns of the names of the column that says which visit a row is from."""
OCCASION = (r"week", r"month", r"cycle", r"period", r"time[_ .]?point")
"""Like a visit, but taken for one only where a patient repeats."""
NARROWING = (r"atpt", r"anl01fl", r"basetype", r"parcat1", r"aperiod", r"aoccfl", r"dtype")
"""Further columns of ADaM that tell a patient's rows apart."""
SCOPE = (r"study[_ .]?(id)?|trial[_ .]?(id)?", r"(site|cent(er|re))[_ .]?(id|no)?")
"""Columns within whose values an ID may be unique."""


def named_column(frame: pd.DataFrame, *patterns: str) -> str | None:
    """Return the column whose name fits the earliest pattern, or None.

    The model may not use it, so it may hold anything. One that holds lists is passed over.
    """
    names = frame.columns.drop_duplicates(keep=False)
    fitting = (name for pattern in patterns for name in names if re.fullmatch(pattern, fold(name)))
    return next((name for name in fitting if not _holds_lists(frame[name])), None)


def _holds_lists(column: pd.Series) -> bool:
    return column.dtype.kind in "OV" and not all(map(pd.api.types.is_hashable, column.head(1000)))


def subject_column(frame: pd.DataFrame) -> str | None:
    """Return the column that is named like a patient's identifier, or None."""
    return named_column(frame, *_NAMES)


def names_subjects(name: str) -> bool:
    """Return whether a column is named like a patient's identifier."""
    return any(re.fullmatch(pattern, fold(name)) for pattern in _NAMES)


def count_subjects(frame: pd.DataFrame, weights: np.ndarray) -> float | None:
    """Return the number of patients, or None if the rows do not all say whose they are.

    Each patient counts for the mean of the `weights` (rows,) of that patient's rows.
    """
    column = subject_column(frame)
    if column is None or (patients := identities(frame[column])[0]).hasnans:
        return None
    return float(pd.Series(weights).groupby(patients.to_numpy()).mean().sum())


def identifies_rows(name: str) -> bool:
    """Return whether a column may say whose a row is, or which of a patient's rows it is.

    Such a column is read even if the model does not use it.
    """
    patterns = (*_NAMES, *PARAMETER, *VISIT, *OCCASION, *NARROWING, *SCOPE)
    return any(re.fullmatch(pattern, fold(name)) for pattern in patterns)
