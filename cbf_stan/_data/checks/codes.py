"""These checks find numbers that are codes, and are coded differently in two studies or taken for a measurement.

The series that the functions compare count one study's rows at each code, in the order of the codes.
"""

import re

import numpy as np
import pandas as pd

from ..arms import MOST_ARMS
from ..cells import counted, find_column, labels, listing, parse
from ..fixes import OPEN, in_expression, recode_fix
from ..identifiers import identities
from ..subjects import identifies_rows
from .trial import UNLIKELY, Trial, chance_of_absence, named_like_place

_SMALL = set(range(-1, 11))
"""The values that the codes of a scale or of arms usually take."""
_UNKNOWN = (9, 99, 999, -9, -99, -999)
"""The codes that often stand for a missing value."""
_PAIRS = ([0, 1], [1, 2], [-1, 1])
"""The usual codings of two categories."""


def code_warnings(trial: Trial, name: str) -> list[str]:
    """Return warnings on a numeric column that two studies seem to code differently, or else on a stray code in it."""
    column = trial.frame[name]
    dtype = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    if dtype.kind not in "iuf" or name in (*trial.roles.sizes, *trial.roles.exposures):
        return []
    if column.head(1000).nunique() > 4 * MOST_ARMS or named_like_place(name):
        return []
    counts = [study_counts.sort_index() for study_counts in trial.counts(name)]
    warnings = []
    for first, other in trial.pairs(name):
        ours, theirs = counts[first], counts[other]
        # The numbers in one or two grouped rows are doses or sizes rather than a code.
        if min(ours.sum(), theirs.sum()) <= 2 or max(len(ours), len(theirs)) > MOST_ARMS:
            continue
        arms, labelled = trial.is_arm(name), dtype is not column.dtype
        disjoint = labelled and not (arms and len(ours) == 1) and not set(ours.index) & set(theirs.index)
        shift = shift_between(ours, theirs)
        if not (shift or disjoint or _two_codes(ours, theirs, arms) or _doses(ours, theirs) or _doses(theirs, ours)):
            continue
        change: dict[object, object] | str = {
            old: new for old, new in zip(theirs.index, ours.index, strict=False) if old != new
        }
        if len(theirs) < len(ours) and not shift:
            # Order cannot pair so few codes. A history of one arm is there for its controls.
            control = trial.roles.control.get(name) if len(theirs) == 1 else None
            known = control is not None and parse(control) in set(ours.index)
            change = dict.fromkeys(theirs.index, parse(control) if known else OPEN)
        if shift and len(theirs) > 2:
            change = f"{in_expression(name)} {'-' if shift > 0 else '+'} 1"
        warnings.append(
            f"Column {name!r} has the values {listing(ours.index)} in {trial.titles[first]} but "
            f"{listing(theirs.index)} in {trial.titles[other]}. If these mean the same, code them the same way, "
            f"as in {recode_fix(name, change, other, len(counts))}. Check each pair first."
        )
    return warnings or _stray_warnings(trial, name)


def _stray_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning on a rare code such as 9 beside 0 and 1, or on one row with a code of its own among the arms."""
    total = trial.total(name)
    if not 2 < len(total) <= MOST_ARMS or trial.roles.trials is not None:
        return []
    value, count = total.idxmin(), total.min()
    rest = total.drop(value)
    unknown = value in _UNKNOWN and list(rest.index) in _PAIRS and count <= rest.sum() / 5
    if rest.min() < 10 or not (unknown or (trial.is_arm(name) and count == 1)):
        return []
    return [
        f"Column {name!r} has {listing([value])} in only {counted(count, 'row')}, and otherwise "
        f"{listing(rest.index)}. Correct it or, if it stands for a missing value, write "
        f"{recode_fix(name, {value: None})}."
    ]


def _two_codes(ours: pd.Series, theirs: pd.Series, arms: bool) -> bool:
    """Return whether two categories seem to be coded differently, such as 0/1 against 1/2, or 0/1 against 2 alone.

    `arms` says that the column holds the arm, where no evidence beyond chance is needed.
    """
    one, other = set(ours.index), set(theirs.index)
    if not (len(one | other) > 2 == max(len(one), len(other)) and one | other <= _SMALL):
        return False
    if not arms and sorted(one) not in _PAIRS and sorted(other) not in _PAIRS:
        return False  # such as doses of 5 and of 10
    chance = chance_of_absence(one - other, ours, theirs) * chance_of_absence(other - one, theirs, ours)
    most = max(ours.loc[list(one - other)].sum() / ours.sum(), theirs.loc[list(other - one)].sum() / theirs.sum())
    # With so few rows nothing is beyond chance, and a value in most of them is the only sign.
    return arms or chance < UNLIKELY or (most > 0.5 and min(ours.sum(), theirs.sum()) < 8)


def _doses(codes: pd.Series, doses: pd.Series) -> bool:
    """Return whether one study numbers what the other measures, such as 0/1 against 0/54, or 1/2/3 against 0/54/81."""
    numbered, others = list(codes.index), [value for value in doses.index if value]
    if len(numbered) < 2 or len(doses) > len(numbered) + 2 or not others or set(others) & set(numbered):
        return False
    if numbered not in (*_PAIRS, list(range(len(numbered))), list(range(1, len(numbered) + 1))):
        return False
    # No dose is negative, and values that run on from the other study's are later years or periods.
    if min(others) < 0 or (len(others) > 2 and set(np.diff(sorted({*numbered, *others}))) == {1}):
        return False
    chance = chance_of_absence(others, doses, codes) * chance_of_absence([v for v in numbered if v], codes, doses)
    return chance < UNLIKELY or (len(doses) > 1 and min(others) > 10)


def shift_between(ours: pd.Series, theirs: pd.Series) -> int:
    """Return how much higher their scale seems to start than ours: -1, 0 or 1. Both are counts by sorted code."""
    return _shift(ours, theirs) or -_shift(theirs, ours)


def _shift(low: pd.Series, high: pd.Series) -> int:
    """Return 1 if a scale seems to start at 0 (or -1) in `low` and one step later in `high`, and else 0."""
    if min(len(low), len(high)) < 2 or not {*low.index, *high.index} <= _SMALL:
        return 0
    if low.index[0] not in (-1, 0) or high.index[0] != low.index[0] + 1 or high.index[-1] <= low.index[-1]:
        return 0
    above = [value for value in high.index if value > low.index[-1]]
    # That every step of a scale has moved by one is a sign in itself.
    exact = len(low) > 2 and [value + 1 for value in low.index] == list(high.index)
    chance = chance_of_absence([low.index[0]], low, high) * chance_of_absence(above, high, low)
    if chance >= UNLIKELY * (50 if exact else 1):
        return 0
    ours, theirs = low / low.sum(), high / high.sum()
    before, after = (ours.sub(theirs.set_axis(theirs.index - by), fill_value=0).abs().sum() for by in (0, 1))
    return int(after < before)


def merged_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning if labels that differ as text, such as "1.1" and "1.10", are one value in the model."""
    are_labels = isinstance(trial.frame[name].dtype, pd.CategoricalDtype)
    for study in trial.real if are_labels or name in trial.roles.factors or identifies_rows(name) else ():
        column = find_column(trial.sources[study], name, trial.titles[study])
        if column is None or trial.sources[study][column].dtype.kind in "fb":
            continue
        values = trial.source(study, column).drop_duplicates()
        texts = identities(values)[0].dropna().drop_duplicates()
        numbers = labels(texts)
        if len(repeated := numbers[numbers.duplicated()].dropna()):
            merged = texts[numbers == repeated.iloc[0]]
            return [
                f"Column {name!r} has {listing(merged, 3)} in {trial.titles[study]}, which the model reads as one "
                "number. If they are different, give them labels that are not numbers, in the file or with recode."
            ]
    return []


def slope_notes(trial: Trial) -> list[str]:
    """Return a note for each column that gets one slope although it looks like a code, as a site's number does."""
    notes = []
    for name in trial.roles.slopes:
        column = trial.frame[name]
        if column.dtype.kind != "i" or not (named_like_place(name) or _stored_as_codes(trial, name)):
            continue
        if (count := column.nunique()) > 2:
            fix = f"write C({in_expression(name)})" if trial.roles.formula else "give each its own parameter"
            notes.append(
                f"{name} looks like a code, but its {count:,} values are read as numbers, so it gets one slope. "
                f"If they are categories, {fix}."
            )
    return notes


def _stored_as_codes(trial: Trial, name: str) -> bool:
    """Return whether a study stores the column as text that looks like codes.

    Those have leading zeros, or are a few long numbers of one length that many patients share.
    """
    for study in trial.real:
        frame = trial.sources[study]
        column = find_column(frame, name, trial.titles[study])
        if column is None or frame[column].dtype.kind in "iufb":
            continue
        cells = frame[column].head(10_000).dropna()
        texts = [cell.strip() for cell in cells.unique() if isinstance(cell, str) and cell.strip()]
        lengths = np.unique([len(text) for text in texts])
        if any(re.fullmatch(r"0\d+", text) for text in texts):
            return True
        if len(lengths) == 1 and lengths[0] >= 3 and len(texts) <= min(30, len(cells) / 5):
            return True
    return False
