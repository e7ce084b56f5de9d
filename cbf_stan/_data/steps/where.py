"""The `where` step keeps the rows that meet a condition, and counts those that a missing value decided.

This module also warns of values that a condition or a recoding looks for in vain. Throughout, `option` is the name of
the user's option, for messages.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.errors import InputError, suggest
from ..arms import named_like_treatment
from ..cells import fold, label, listing, parse, squeeze
from ..fixes import in_expression, recode_each_fix
from ..flags import EVENT_CODES, is_flag, says_no
from ..formula.expression import Expression
from ..identifiers import Spellings
from ..spelling import alike
from ..subjects import SCOPE, identifies_rows, names_subjects
from .lost import LostRows
from .study import StudyInProgress
from .values import RawRows, holds, present

_MOST_CODES = 25
"""A column with more distinct values than this holds measurements or IDs, and not codes."""
_MOST_WARNINGS = 5
"""More absent values than this in one column share one warning."""
_MOST_SEARCHED = 2000
"""The most values that are searched for a near spelling."""


def text_columns(studies: Sequence[StudyInProgress], condition: Expression, option: str) -> tuple[str, ...]:
    """Return the identifiers in a condition that must be compared as text, since they differ only in it.

    The patient or site "1.10" of one study is not the "1.1" of another, whereas a dose may be, and so may the sites
    "01" and "1".
    """

    def needs_text(name: str, value: str) -> bool:
        if not names_subjects(name) and not (_names_scope(name) and "." in value):
            return False
        joint = Spellings(pd.concat([study.columns([name], option)[name].astype(object) for study in studies]))
        return bool(joint.ambiguous and (names_subjects(name) or joint.matching([value], as_text=True)[0]))

    return tuple(dict.fromkeys(name for name, value in _quoted_numbers(condition) if needs_text(name, value)))


def merged_code_warnings(
    studies: Sequence[StudyInProgress], condition: Expression, option: str, as_text: tuple[str, ...]
) -> list[str]:
    """Return a warning for each quoted code, such as "1.10", that also matches what may be another, such as "1.1"."""
    warnings = []
    for name, value in _quoted_numbers(condition):
        if name in as_text or "." not in value:
            continue
        spellings = [Spellings(study.columns([name], option)[name]) for study in studies]
        exact = [spelling.matching([value], as_text=True)[0] for spelling in spellings]
        writers = [
            set(spelling.labels)
            for spelling, match in zip(spellings, exact, strict=True)
            if match and not spelling.is_numeric
        ]
        for study, spelling, match in zip(studies, spellings, exact, strict=True):
            if match or not (others := spelling.matching([value])[0]):
                continue
            # Studies that share their values, as they do doses, merely format them differently.
            labels = set(spelling.labels)
            if _names_scope(name) or any(not (labels <= theirs or theirs <= labels) for theirs in writers):
                warnings.append(
                    f"{option} looks for {value!r} in column {name!r}, which also matches "
                    f"{spelling.texts[others[0]]!r} in {study.title}, as the same number. If that is meant, leave out "
                    "the quotes. If they are different codes, give them labels that are not numbers, or filter each "
                    "study on its own."
                )
    return warnings


def _quoted_numbers(condition: Expression) -> list[tuple[str, str]]:
    """Return the column and the text of each number that a condition looks for in quotes."""
    quoted = ((name, value) for name, values in condition.sought for value in values if isinstance(value, str))
    return list(dict.fromkeys((name, value) for name, value in quoted if isinstance(parse(value), float)))


def _names_scope(name: str) -> bool:
    """Return whether a column is named like one within which patients are numbered, such as a study or a site."""
    return any(re.fullmatch(pattern, fold(name)) for pattern in SCOPE)


def keep_rows(study: StudyInProgress, condition: Expression, option: str, as_text: tuple[str, ...]) -> None:
    """Keep the study's rows that meet the condition, in place, and record those that a blank left out.

    `as_text` names the columns in which quoted digits match only the same text. Keeping no row is an error.
    The study's counts of rows, and its record of the rows that earlier steps lost, are brought up to date.
    """
    columns = study.columns(condition.columns, option)
    study.pass_on_warnings(condition.columns)
    rows = RawRows(columns, 0, title=study.title, as_text=as_text)
    keep = rows.truth(condition.node, condition) == 1
    if not keep.any():
        causes = absent_values([study], condition, option) or [
            f"{name} has {listing(present(columns[name])) or 'only missing values'}." for name in columns
        ]
        raise InputError(f"{option} keeps no row of {study.title}: none has {condition}. {' '.join(causes)}")
    unknown = np.isnan(replace(rows, strict=True).truth(condition.node, condition))
    remarks = []
    for fate, decided in (("kept", unknown & keep), ("left out", unknown & ~keep)):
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


def _may_meet(lost: StudyInProgress, condition: Expression, kept: pd.DataFrame) -> np.ndarray:
    """Return which rows of `lost` meet the condition, with any column that they lack filled from a row of `kept`."""
    try:
        spellings = {name: lost.find(name) for name in condition.columns}
        columns = {name: lost.frame[column] if column else kept[name].iloc[0] for name, column in spellings.items()}
        return RawRows(pd.DataFrame(columns, index=lost.frame.index), 0).truth(condition.node, condition) == 1
    except InputError:  # these rows are never analysed, so a fault in them is no error
        return np.zeros(len(lost.frame), bool)


def refuse_unmet(studies: Sequence[StudyInProgress], condition: Expression) -> None:
    """Refuse a condition for all studies that looks for values in columns which a history lacks.

    This applies if the current study has those columns. The error spells out the `historical_recode` that would give
    the history those values.
    """
    sought = {name: values[0] for name, values in condition.sought}
    historical = [study for study in studies if study.is_historical]
    lacks = [
        [name for name in condition.columns if not (study.find(name) or fold(name) in study.assumed)]
        for study in historical
    ]
    names = list(dict.fromkeys(name for lacking in lacks for name in lacking))
    if names and all(name in sought and studies[0].find(name) for name in names):
        fix = recode_each_fix([{name: {"": sought[name]} for name in lacking} for lacking in lacks])
        titles = " or ".join(study.title for study, lacking in zip(historical, lacks, strict=True) if lacking)
        raise InputError(
            f"where uses {listing(names)}, but there is no such column in {titles}. Rename or join the column that "
            f"holds it. Or, if all those rows meet the condition, say so with {fix}."
        )


def absent_values(studies: Sequence[StudyInProgress], expression: Expression, option: str) -> list[str]:
    """Return warnings on the values that an expression looks for in vain. An absent column is refused."""
    for study in studies:
        study.columns(expression.columns, option)
    named: dict[str, list[object]] = {
        name: [""] if f"is.na({in_expression(name)})" in str(expression) else [] for name in expression.columns
    }
    for name, values in expression.sought:
        named[name] += values
    return [text for name, values in named.items() for text in value_warnings(studies, name, values, option)]


def value_warnings(
    studies: Sequence[StudyInProgress], name: str, values: Sequence[object], option: str, targets: Iterable[object] = ()
) -> list[str]:
    """Return a warning for each of the `values` that no study has, or that one has only in another spelling.

    `name` is the column. `targets` are the new values of a recoding, which are not taken for other spellings.
    """
    columns = {study.title: study.columns([name], option)[name] for study in studies}
    sought = list(dict.fromkeys(value for value in values if str(value).strip()))
    if not sought:
        return []
    spellings = {title: Spellings(column) for title, column in columns.items()}
    matches = {
        title: dict(zip(sought, spelling.matching(sought), strict=True)) for title, spelling in spellings.items()
    }
    held = {title: set(filter(None, spelling.labels)) for title, spelling in spellings.items()}
    named = {label(value) for value in (*values, *targets)}
    absent = [value for value in sought if not any(match[value] for match in matches.values())]
    warnings = _absent_warnings(name, absent, set().union(*held.values()), " or ".join(columns), option)
    for title, column in columns.items():
        unnamed = sorted(held[title] - named)
        squeezed = {squeeze(level): level for level in reversed(unnamed)}
        # The spellings of a number that no value finds. Among identifiers, those are other patients or sites.
        spelling = spellings[title]
        matched = {position for match in matches[title].values() for position in match}
        are_codes = spelling.ambiguous and len(spelling.cells) <= _MOST_CODES and not identifies_rows(name)
        missed = {
            spelling.labels[index]: spelling.texts[index]
            for index in range(len(spelling.cells))
            if are_codes and index not in matched
        }
        for value in (value for value in sought if any(match[value] for match in matches.values())):
            others = [repr(missed[label(value)])] if label(value) in missed else []
            if not matches[title][value]:
                others += [repr(squeezed[key])] if (key := squeeze(label(value))) in squeezed else []
                if len(unnamed) <= _MOST_CODES:
                    beside = [held[other] for other in columns if matches[other][value]]
                    others += map(repr, _spellings(name, label(value), unnamed, beside))
                if EVENT_CODES.get(fold(label(value))) == 0 and "NA" not in named and is_flag(column):
                    others.append("a blank")
            if others:
                warnings.append(
                    f"{option} looks for {value!r} in column {name!r}, but {title} has it as {others[0]}, which "
                    "does not match. Name both spellings, or recode one."
                )
    return warnings


def _absent_warnings(name: str, absent: list[object], known: set[str], titles: str, option: str) -> list[str]:
    """Return a warning for each value that no study has, or one for them all if they are many."""
    if known and len(absent) > _MOST_WARNINGS:
        return [
            f"{option} looks for {len(absent):,} values in column {name!r} that no row of {titles} has "
            f"({listing(absent, 3)}). Check them, or remove them."
        ]
    return [
        f"{option} looks for {value!r} in column {name!r}, but no row of {titles} has it. "
        + (f"For a missing value write is.na({name})." if label(value) == "NA" else _hint(value, sorted(known)))
        for value in absent
        if known or label(value) == "NA"
    ]


def _spellings(name: str, value: str, known: list[str], beside: list[set[str]]) -> list[str]:
    """Return the labels in `known` that seem to be other spellings of `value`, in the column `name`.

    `beside` has the labels of each study that has `value`. A study that holds both labels means two things by them.
    """
    arms, code = bool(named_like_treatment([name])), EVENT_CODES.get(fold(value))
    return [
        level
        for level in known
        if not any(level in levels for levels in beside)
        and ((code is not None and EVENT_CODES.get(fold(level)) == code) or alike(level, value, arms=arms))
    ]


def _hint(value: object, known: list[str]) -> str:
    """Return advice on an absent value: near spellings among those `known`, and a list of them if they are few.

    A result keeps its warnings, so they list a column's codes, but not every patient's ID or measurement.
    """
    hint = suggest(value, known if len(known) <= _MOST_SEARCHED else [])
    return hint if len(known) <= _MOST_CODES else f"{hint.partition('Choose from')[0]}Check it, or remove it."
