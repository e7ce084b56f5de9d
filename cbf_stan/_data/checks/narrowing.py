"""This module proposes the filter that leaves one row for each patient of a long data set.

A study is long if it has several rows for a patient, such as one for each endpoint or visit.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..cells import fold, labels, squeeze
from ..fixes import condition, recode_each_fix, where_each_fix, where_fix
from ..subjects import NARROWING, OCCASION, PARAMETER, VISIT
from .trial import Trial

Wanted = dict[int, dict[str, str]]
"""For each study, the value that some of its columns must have."""


def narrowing_advice(trial: Trial, patients: Mapping[int, np.ndarray | None]) -> str:
    """Return advice, with a filter if one is found, on how to keep one row for each patient.

    The long studies are narrowed by one column after another. For each of them, `patients` has an array that numbers
    each row's patient, or None if the patients are not known.
    """
    kept = {study: np.ones(len(trial.study[trial.rows[study]]), bool) for study in patients}

    def repeats(rows: dict[int, np.ndarray]) -> int:
        known = (ids[rows[study]] for study, ids in patients.items() if ids is not None)
        return sum(len(ids) - len(pd.unique(ids)) for ids in known)

    wanted: Wanted = {study: {} for study in range(len(trial.titles))}
    unnamed = any(ids is None for ids in patients.values())
    for patterns in (PARAMETER, VISIT, OCCASION, *((pattern,) for pattern in NARROWING)):
        if patterns is not PARAMETER and not repeats(kept) and not (unnamed and patterns is VISIT):
            break
        columns = {study: column for study in patients if (column := trial.named(study, *patterns))}
        cells = {study: labels(trial.source(study, column)) for study, column in columns.items()}
        if patterns == ("dtype",):  # blank where a row was observed, and not derived from others
            cells = {study: values_read.fillna("") for study, values_read in cells.items()}
        remaining = {study: values_read[kept[study]] for study, values_read in cells.items()}
        if all(values_read.nunique(dropna=False) <= 1 for values_read in remaining.values()):
            continue
        values = _choices(trial, remaining, patterns)
        narrowed = kept | {study: kept[study] & (cells[study] == value).to_numpy() for study, value in values.items()}
        if patterns in (PARAMETER, VISIT) or repeats(narrowed) < repeats(kept):
            kept = narrowed
            for study, value in values.items():
                wanted[study][columns[study]] = value
    if not any(wanted.values()):
        return (
            "Keep one row for each patient, with where (--where) on the column that tells a patient's rows apart, or "
            "remove copies. To model repeated measures, use a CustomModel that takes the patient's ID."
        )
    fix, more = _for_all(trial, wanted) if wanted[0] else (_for_the_history(trial, wanted), "")
    rest = " Some patients would still have several rows, so narrow it further." if repeats(kept) else ""
    return f"Keep one row for each patient by adding a filter such as {fix}, with the values that you mean.{more}{rest}"


def _choices(trial: Trial, cells: dict[int, pd.Series], patterns: tuple[str, ...]) -> dict[int, str]:
    """Return the value to keep in each study: one for all or, if they share no endpoint or visit, one for each.

    `cells` has each study's remaining values of the column whose name matches the `patterns`.
    """
    if (shared := _choice(trial, cells, patterns)) is not None:
        return dict.fromkeys(cells, shared)
    chosen: dict[int, str] = {}
    for study, column in cells.items() if patterns in (PARAMETER, VISIT, OCCASION) else ():
        alike = (value for value in column.dropna().unique() if squeeze(value) in map(squeeze, chosen.values()))
        if (value := next(alike, None) or _choice(trial, {study: column}, patterns)) is not None:
            chosen[study] = value
    return chosen


def _choice(trial: Trial, cells: dict[int, pd.Series], patterns: tuple[str, ...]) -> str | None:
    """Return a value that all these studies have, or None: the last well-attended visit, or else the most frequent."""
    counts = [column.value_counts(sort=False) for column in cells.values()]
    shared = [value for value in counts[0].index if all(value in frequencies.index for frequencies in counts)]
    # A study that is already down to one value says which is meant.
    for study in trial.real if patterns in (PARAMETER, VISIT) else ():
        if len(held := trial.values(study, trial.named(study, *patterns))) == 1 and held[0] in shared:
            return held[0]
    if not shared:
        return None
    total = sum(frequencies[shared] for frequencies in counts[1:]) + counts[0][shared]
    if preferred := [value for value in ("Y", "") if value in shared and patterns not in (PARAMETER, VISIT)]:
        return preferred[0]
    # Another endpoint, or the baseline visit, may not have the outcome at all.
    outcomes = (
        pd.Series(trial.roles.y[trial.rows[study]]).groupby(column).nunique() for study, column in cells.items()
    )
    varying = {value for distinct in outcomes for value in distinct.index[distinct > 1]}
    total = total[[value for value in shared if value in varying] or shared]
    if patterns not in (VISIT, OCCASION):
        return str(total.idxmax())
    attended = list(total.index[total >= total.max() / 2])
    numbers = pd.Series(attended).str.extract(r"(\d+)")[0].astype(float).fillna(-1).to_numpy()
    return str(attended[len(numbers) - 1 - int(numbers[::-1].argmax())])


def _joined(values: Mapping[str, str]) -> str:
    """Return the condition that each of these columns has its value."""
    return " & ".join(condition(name, value) for name, value in values.items())


def _held(trial: Trial, study: int, name: str) -> list[str]:
    """Return the distinct values of a study's column, with "" for a blank, or none if the study lacks it."""
    matches = [column for column in trial.sources[study].columns if fold(column) == fold(name)]
    return list(labels(trial.source(study, matches[0])).fillna("").unique()) if len(matches) == 1 else []


def _for_the_history(trial: Trial, wanted: Wanted) -> str:
    """Return the filter to propose where the current study is not long.

    One condition serves all the studies that have rows which meet it.
    """
    first = next(filter(None, wanted.values()))
    meet = [
        study
        for study in trial.real
        if wanted[study] in ({}, first) and all(value in _held(trial, study, name) for name, value in first.items())
    ]
    if meet in (trial.real, trial.real[not trial.planned :]):
        return where_fix(_joined(first), historical=meet != trial.real)
    return where_each_fix([_joined(values) for study, values in wanted.items() if study])


def _for_all(trial: Trial, wanted: Wanted) -> tuple[str, str]:
    """Return the filter to propose where the current study is long, and a sentence on any recoding that it needs.

    Only `where` reaches the current study, and each history must be made to meet it.
    """
    changes, further = [], []
    for study in trial.real[1:]:
        required = {fold(name): value for name, value in wanted[study].items()}
        change = {}
        for name, value in wanted[0].items():
            held = [required[fold(name)]] if fold(name) in required else _held(trial, study, name)
            if value not in held:
                change[name] = dict.fromkeys(held or [""], value)
        changes.append(change)
        further.append(
            _joined(
                {column: level for column, level in wanted[study].items() if fold(column) not in map(fold, wanted[0])}
            )
        )
    fix = where_fix(_joined(wanted[0]))
    if any(further):
        same = len(set(further)) == 1
        fix += f" and {where_fix(further[0], historical=True) if same else where_each_fix(further)}"
    if not any(changes):
        return fix, ""
    return fix, (
        " As where is for every study, the history needs those values too: if it has the same endpoint at the same "
        f"time, add {recode_each_fix(changes)}."
    )
