"""Keep the rows that meet a condition, and count those that a missing value decided."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from ..._core.errors import InputError, suggest
from ..arms import named_like_treatment
from ..cells import fold, label, listing, squeeze
from ..fixes import in_expression, recode_each_fix
from ..flags import EVENT_CODES, is_flag, says_no
from ..formula.expression import Expression
from ..spelling import alike
from .lost import LostRows
from .study import Study
from .values import RawRows, holds, present

_MOST_CODES = 25


def keep_rows(study: Study, condition: Expression, option: str) -> None:
    columns = study.columns(condition.columns, option)
    study.pass_on_warnings(condition.columns)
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
    study.answered += [name for name, column in study.frame.items() if isinstance(name, str) and says_no(column)]
    for lost in study.lost:
        lost.frame = lost.frame[_may_meet(replace(study, frame=lost.frame), condition, columns[keep])]
    for name in condition.columns:
        if (blank := holds(columns[name], "") & ~keep).any():
            others = study.frame[blank].drop(columns=study.find(name) or [])
            meets = _may_meet(replace(study, frame=others), condition, columns[keep])
            codes = name if columns[name][keep].nunique() <= _MOST_CODES else None
            cause = f"that {option} leaves out for lack of {name!r}"
            study.lost.append(LostRows(cause, study.frame[blank][meets], codes))
    study.frame = study.frame[keep]
    study.count(f"{option} {condition}", *remarks)


def _may_meet(lost: Study, condition: Expression, kept: pd.DataFrame) -> np.ndarray:
    """Return which rows meet the condition, if the columns that they lack are those of a row that was `kept`."""
    try:
        owns = {name: lost.find(name) for name in condition.columns}
        columns = {name: lost.frame[own] if own else kept[name].iloc[0] for name, own in owns.items()}
        return RawRows(pd.DataFrame(columns, index=lost.frame.index), 0).truth(condition.node, condition) == 1
    except InputError:  # these rows are never analysed, so a fault in them is no error
        return np.zeros(len(lost.frame), bool)


def refuse_unmet(studies: Sequence[Study], condition: Expression) -> None:
    """Of a condition for all studies that is written for the current one, whose columns a history lacks."""
    sought = {name: values[0] for name, values in condition.sought}
    past = [study for study in studies if study.is_historical]
    lacks = [
        [name for name in condition.columns if not (study.find(name) or fold(name) in study.assumed)] for study in past
    ]
    names = list(dict.fromkeys(name for each in lacks for name in each))
    if names and all(name in sought and studies[0].find(name) for name in names):
        fix = recode_each_fix([{name: {"": sought[name]} for name in each} for each in lacks])
        titles = " or ".join(study.title for study, each in zip(past, lacks, strict=True) if each)
        raise InputError(
            f"where uses {listing(names)}, but there is no such column in {titles}. Rename or join the column that "
            f"holds it. Or, if all those rows meet the condition, say so with {fix}."
        )


def absent_values(studies: Sequence[Study], expression: Expression, option: str) -> list[str]:
    """Warnings of the values that an expression looks for in vain."""
    for study in studies:
        study.columns(expression.columns, option)
    named: dict[str, list[object]] = {
        name: [""] * (f"is.na({in_expression(name)})" in str(expression)) for name in expression.columns
    }
    for name, values in expression.sought:
        named[name] += values
    return [text for name, values in named.items() for text in value_warnings(studies, name, values, option)]


def value_warnings(
    studies: Sequence[Study], name: str, values: Sequence[object], option: str, targets: Iterable[object] = ()
) -> list[str]:
    """Of each value that no study has, or that one has only in another spelling. `targets` are a recoding's."""
    columns, found = {study.title: study.columns([name], option)[name] for study in studies}, []
    named, held = {label(each) for each in (*values, *targets)}, cache(lambda title: present(columns[title]))
    for value in dict.fromkeys(each for each in values if str(each).strip()):
        lacking = {title: held(title) for title, column in columns.items() if not holds(column, value).any()}
        if len(lacking) == len(columns):
            known = sorted(set().union(*lacking.values()))
            if known or label(value) == "NA":
                found.append(
                    f"{option} looks for {value!r} in column {name!r}, but no row of {' or '.join(lacking)} has it. "
                    + (f"For a missing value write is.na({name})." if label(value) == "NA" else _hint(value, known))
                )
            continue
        for title, known in lacking.items():
            beside = set().union(*map(held, columns.keys() - lacking))
            unnamed = [each for each in known if each not in named]
            spellings = [repr(each) for each in _spellings(name, label(value), unnamed, beside)]
            if EVENT_CODES.get(fold(label(value))) == 0 and "NA" not in named and is_flag(columns[title]):
                spellings.append("a blank")
            if spellings:
                found.append(
                    f"{option} looks for {value!r} in column {name!r}, but {title} has it as {spellings[0]}, which "
                    "does not match. Name both spellings, or recode one."
                )
    return found


def _spellings(name: str, value: str, known: list[str], beside: set[str]) -> list[str]:
    """Those of `known` that seem to be this value. One that a study has `beside` the value is something else."""
    arms, code = bool(named_like_treatment([name])), EVENT_CODES.get(fold(value))
    return [each for each in known if squeeze(each) == squeeze(value)] + [
        each
        for each in (known if len(known) <= _MOST_CODES else ())
        if each not in beside
        and ((code is not None and EVENT_CODES.get(fold(each)) == code) or alike(each, value, arms=arms))
    ]


def _hint(value: object, known: list[str]) -> str:
    """A result keeps its warnings, so they list a column's codes, but not every patient's ID or measurement."""
    hint = suggest(value, known)
    return hint if len(known) <= _MOST_CODES else f"{hint.partition('Choose from')[0]}Check it, or remove it."
