"""Counting patients, where a patient may have several rows."""

import re

import pandas as pd

from .cells import fold, labels

_NAMES = (r"usubjid", r"(subj(ect)?|pat(ient)?|participant|pt)[_ .]?(id|no|number)|subject|patient|participant", r"id")
PARAMETER = (r"paramcd", r"param", r"paramn")
VISIT = (r"avisit", r"visit", r"avisitn", r"visit[_ .]?(n|no|num|number|id)")
NARROWING = (r"atpt", r"anl01fl", r"basetype", r"parcat1", r"aperiod", r"aoccfl", r"dtype")
"""Further columns of ADaM that tell a patient's rows apart."""
SCOPE = (r"study[_ .]?(id)?|trial[_ .]?(id)?", r"(site|cent(er|re))[_ .]?(id|no)?")
"""Columns within whose values an ID may be unique."""


def subject_column(frame: pd.DataFrame) -> str | None:
    """The column that is named like a patient's identifier."""
    names = [name for name in frame.columns if list(frame.columns).count(name) == 1]
    return next((name for pattern in _NAMES for name in names if re.fullmatch(pattern, fold(name))), None)


def count_subjects(frame: pd.DataFrame) -> int | None:
    """None if the rows do not say whose they are."""
    column = subject_column(frame)
    if column is None or (found := labels(frame[column])).hasnans:
        return None
    return int(found.nunique())


def identifies_rows(name: str) -> bool:
    """Whether a column may say whose a row is, or which of a patient's rows, so that it is read even if unused."""
    return any(re.fullmatch(pattern, fold(name)) for pattern in (*_NAMES, *PARAMETER, *VISIT, *NARROWING, *SCOPE))
