"""The filter that leaves one row for each patient of a long data set."""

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
    """Narrow the long studies by one column after another. `patients` numbers each row's patient, if known."""
    kept = {study: np.ones(len(trial.study[trial.rows[study]]), bool) for study in patients}

    def repeats(rows: dict[int, np.ndarray]) -> int:
        known = (each[rows[study]] for study, each in patients.items() if each is not None)
        return sum(len(each) - len(pd.unique(each)) for each in known)

    wanted: Wanted = {study: {} for study in range(len(trial.titles))}
    unnamed = any(each is None for each in patients.values())
    for patterns in (PARAMETER, VISIT, OCCASION, *((pattern,) for pattern in NARROWING)):
        if patterns is not PARAMETER and not repeats(kept) and not (unnamed and patterns is VISIT):
            break
        columns = {study: column for study in patients if (column := trial.named(study, *patterns))}
        cells = {study: labels(trial.source(study, column)) for study, column in columns.items()}
        if patterns == ("dtype",):  # blank where a row was observed, and not derived from others
            cells = {study: each.fillna("") for study, each in cells.items()}
        left = {study: each[kept[study]] for study, each in cells.items()}
        if all(each.nunique(dropna=False) <= 1 for each in left.values()):
            continue
        values = _choices(trial, left, patterns)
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
    """One value for all these studies or, if they share no endpoint or visit, one for each."""
    if (shared := _choice(trial, cells, patterns)) is not None:
        return dict.fromkeys(cells, shared)
    found: dict[int, str] = {}
    for study, each in cells.items() if patterns in (PARAMETER, VISIT, OCCASION) else ():
        alike = (value for value in each.dropna().unique() if squeeze(value) in map(squeeze, found.values()))
        if (value := next(alike, None) or _choice(trial, {study: each}, patterns)) is not None:
            found[study] = value
    return found


def _choice(trial: Trial, cells: dict[int, pd.Series], patterns: tuple[str, ...]) -> str | None:
    """A value that all these studies have: the last well-attended visit, or else the most frequent."""
    counts = [each.value_counts(sort=False) for each in cells.values()]
    shared = [value for value in counts[0].index if all(value in each.index for each in counts)]
    # A study that is already down to one value says which is meant.
    for study in trial.real if patterns in (PARAMETER, VISIT) else ():
        if len(own := trial.values(study, trial.named(study, *patterns))) == 1 and own[0] in shared:
            return own[0]
    if not shared:
        return None
    total = sum(each[shared] for each in counts[1:]) + counts[0][shared]
    if preferred := [value for value in ("Y", "") if value in shared and patterns not in (PARAMETER, VISIT)]:
        return preferred[0]
    # Another endpoint, or the baseline visit, may not have the outcome at all.
    outcomes = (pd.Series(trial.roles.y[trial.rows[study]]).groupby(each).nunique() for study, each in cells.items())
    varying = {value for each in outcomes for value in each.index[each > 1]}
    total = total[[value for value in shared if value in varying] or shared]
    if patterns not in (VISIT, OCCASION):
        return str(total.idxmax())
    attended = list(total.index[total >= total.max() / 2])
    numbers = pd.Series(attended).str.extract(r"(\d+)")[0].astype(float).fillna(-1).to_numpy()
    return str(attended[len(numbers) - 1 - int(numbers[::-1].argmax())])


def _joined(values: Mapping[str, str]) -> str:
    return " & ".join(condition(name, value) for name, value in values.items())


def _held(trial: Trial, study: int, name: str) -> list[str]:
    """A column's values, with "" for a blank. Empty if the study lacks it."""
    own = [column for column in trial.sources[study].columns if fold(column) == fold(name)]
    return list(labels(trial.source(study, own[0])).fillna("").unique()) if len(own) == 1 else []


def _for_the_history(trial: Trial, wanted: Wanted) -> str:
    """Where the current study is not long. One condition serves all the studies that have rows which meet it."""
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
    """Only `where` reaches the current study, and each history must be made to meet it."""
    changes, further = [], []
    for study in trial.real[1:]:
        own, change = {fold(name): value for name, value in wanted[study].items()}, {}
        for name, value in wanted[0].items():
            held = [own[fold(name)]] if fold(name) in own else _held(trial, study, name)
            if value not in held:
                change[name] = dict.fromkeys(held or [""], value)
        changes.append(change)
        further.append(_joined({n: v for n, v in wanted[study].items() if fold(n) not in map(fold, wanted[0])}))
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
