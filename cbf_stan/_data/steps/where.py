"""Keep the rows that meet a condition, and count those that a missing value decided."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.errors import InputError, suggest
from ..cells import label, listing, squeeze
from ..formula.expression import Expression
from .study import Study
from .values import RawRows, holds, present

_MOST_CODES = 25


def keep_rows(study: Study, condition: Expression, option: str) -> None:
    columns = study.columns(condition.columns, option)
    study.pass_on_doubts(condition.columns)
    rows = RawRows(columns, 0, title=study.title)
    keep = rows.truth(condition.node, condition) == 1
    if not keep.any():
        causes = absent_values([study], condition, option) or [
            f"{name} has {listing(present(columns[name])) or 'only missing values'}." for name in columns
        ]
        raise InputError(f"{option} keeps no row of {study.title}: none has {condition}. {' '.join(causes)}")
    open_, remarks = np.isnan(replace(rows, strict=True).truth(condition.node, condition)), []
    for fate, decided in (("kept", open_ & keep), ("left out", open_ & ~keep)):
        if decided.any():
            names = [name for name in sorted(condition.columns) if holds(columns[name], "")[decided].any()]
            cause = f"{' or '.join(names)} missing" if names else "an undefined value"
            remarks.append(f"{decided.sum():,} {fate} with {cause}")
    study.frame = study.frame[keep]
    study.count(f"{option} {condition}", *remarks)


def absent_values(studies: Sequence[Study], expression: Expression, option: str) -> list[str]:
    """Warnings of the values that an expression looks for in vain."""
    for study in studies:
        study.columns(expression.columns, option)
    return [text for name, values in expression.sought for text in value_warnings(studies, name, values, option)]


def value_warnings(studies: Sequence[Study], name: str, values: Sequence[object], option: str) -> list[str]:
    """Of each value that no study has, or that one has only in another case."""
    columns, found = {study.title: study.columns([name], option)[name] for study in studies}, []
    for value in (each for each in values if str(each).strip()):
        lacking = {title: present(column) for title, column in columns.items() if not holds(column, value).any()}
        if len(lacking) == len(columns):
            known = sorted(set().union(*lacking.values()))
            if known or label(value) == "NA":
                found.append(
                    f"{option} looks for {value!r} in column {name!r}, but no row of {' or '.join(lacking)} has it. "
                    + (f"For a missing value write is.na({name})." if label(value) == "NA" else _hint(value, known))
                )
            continue
        for title, known in lacking.items():
            alike = [each for each in known if squeeze(each) == squeeze(label(value)) and each not in values]
            if alike:
                found.append(
                    f"{option} looks for {value!r} in column {name!r}, but {title} has it as {alike[0]!r}, which does "
                    "not match. Name both spellings, or recode one."
                )
    return found


def _hint(value: object, known: list[str]) -> str:
    """A result keeps its warnings, so they list a column's codes, but not every patient's ID or measurement."""
    hint = suggest(value, known)
    return hint if len(known) <= _MOST_CODES else f"{hint.partition('Choose from')[0]}Check it, or remove it."
