"""Patients with several rows, which a model counts as several patients, and the filter that leaves one."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..cells import counted, distinct, fold, labels, listing, parse
from ..fixes import condition, where_each_fix, where_fix
from ..subjects import NARROWING, PARAMETER, SCOPE, VISIT, subject_column
from .trial import Trial

_MOST_VALUES = 2000


def repeat_warnings(trial: Trial) -> list[str]:
    patients = {study: _patients(trial, study) for study in trial.real}
    causes = {study: cause for study in trial.real if (cause := _cause(trial, study, patients[study]))}
    if not causes:
        return _parameter_warnings(trial)
    return [
        f"Each row counts as an independent patient, but {'; and '.join(causes.values())}. "
        + _advice(trial, {study: patients[study] for study in causes})
    ]


def _patients(trial: Trial, study: int) -> np.ndarray | None:
    """A number for each row's patient. Sites, or the studies in a pooled file, may each count theirs from 1."""
    column = subject_column(trial.sources[study])
    if column is None:
        return None
    index, values = pd.factorize(trial.source(study, column))
    if len(values) == len(index):
        return index
    # Only an ID that repeats need be parsed, to see whether it is a blank.
    sizes = np.bincount(index[index >= 0], minlength=len(values))
    blanks = [-1, *(each for each in np.argsort(-sizes)[:20] if parse(values[each]) is None)]
    if (unknown := np.isin(index, blanks)).all():
        return None
    index = np.where(unknown, len(values) + np.arange(len(index)), index)
    for pattern in SCOPE[: 1 if fold(column) == "usubjid" else None]:
        if scope := trial.named(study, pattern):
            within, names = pd.factorize(trial.source(study, scope))
            index = pd.factorize(index * (len(names) + 1) + within + 1)[0]
    return index


def _values(trial: Trial, study: int, column: str | None) -> list[object]:
    if column is None or len(found := trial.source(study, column).drop_duplicates()) > _MOST_VALUES:
        return []
    return list(dict.fromkeys(cell for cell in distinct(found)[1] if cell is not None))


def _cause(trial: Trial, study: int, patients: np.ndarray | None) -> str:
    title, subject = trial.titles[study], subject_column(trial.sources[study])
    parameter, visit = trial.named(study, *PARAMETER), trial.named(study, *VISIT)
    varying = {name: values for name in (parameter, visit) if name and len(values := _values(trial, study, name)) > 1}
    mixed = parameter in varying and not trial.uses(parameter)
    details = " and ".join(
        f"{len(values):,} values of {name} ({listing(values, 4)})" for name, values in varying.items()
    )
    if patients is None:
        visits = visit in varying and not trial.uses(visit) and trial.roles.exposure is None
        return f"there are {details} in {title}" if mixed or (visits and trial.roles.trials is None) else ""
    count = len(pd.unique(patients))
    if count == len(patients) or (not mixed and (trial.uses(subject) or _is_split(trial, study, patients))):
        return f"there are {details} in {title}" if mixed else ""
    rows = f"the {len(patients):,} rows of {title} are from {counted(count, 'patient')} by {subject}"
    return rows + (f", with {details}" if details else "")


def _is_split(trial: Trial, study: int, patients: np.ndarray) -> bool:
    """Whether a patient's rows are parts of one record, whose likelihoods multiply."""
    roles, y = trial.roles, trial.roles.y[trial.rows[study]]
    if roles.support == "survival" or roles.support == "real":
        return False
    by_patient = pd.Series(y).groupby(patients, sort=False)
    sizes = by_patient.size()
    if roles.trials is not None or roles.exposure is not None:
        # Unless each row repeats the patient's total, as after a join to a long file.
        most = by_patient.max()
        with_events = (sizes > 1) & (most > 0)
        return bool(with_events.sum() < 5 or (most != by_patient.min())[with_events].any())
    if roles.support != "binary" or y[pd.Series(patients).duplicated(keep="last").to_numpy()].any():
        return False
    # Periods at risk: an event is always a patient's last row, and cuts the record short.
    ended = sizes[by_patient.max() > 0]
    return bool((ended > 1).sum() >= 3 and (ended < sizes.max()).sum() >= 3)


def _advice(trial: Trial, patients: dict[int, np.ndarray | None]) -> str:
    """Narrow by one column after another, until each patient has one row."""
    kept = {study: np.ones(len(trial.study[trial.rows[study]]), bool) for study in patients}

    def repeats(rows: dict[int, np.ndarray]) -> int:
        known = (each[rows[study]] for study, each in patients.items() if each is not None)
        return sum(len(each) - len(pd.unique(each)) for each in known)

    chosen: dict[str, str] = {}
    unnamed = any(each is None for each in patients.values())
    for patterns in (PARAMETER, VISIT, *((pattern,) for pattern in NARROWING)):
        if patterns is not PARAMETER and not repeats(kept) and not (unnamed and patterns is VISIT):
            break
        columns = {study: column for study in patients if (column := trial.named(study, *patterns))}
        cells = {study: labels(trial.source(study, column)) for study, column in columns.items()}
        if patterns == ("dtype",):  # blank where a row was observed, and not derived from others
            cells = {study: each.fillna("") for study, each in cells.items()}
        if all(each[kept[study]].nunique(dropna=False) <= 1 for study, each in cells.items()):
            continue
        value = _choice(trial, [each[kept[study]] for study, each in cells.items()], patterns)
        narrowed = kept | {study: kept[study] & (each == value).to_numpy() for study, each in cells.items()}
        if value is not None and (patterns in (PARAMETER, VISIT) or repeats(narrowed) < repeats(kept)):
            kept, chosen[next(iter(columns.values()))] = narrowed, value
    if not chosen:
        return (
            "Keep one row for each patient, with where (--where) on the column that tells a patient's rows apart, or "
            "remove copies. To model repeated measures, use a CustomModel that takes the patient's ID."
        )
    rest = " Some patients would still have several rows, so narrow it further." if repeats(kept) else ""
    fix, obstacle = _filter(trial, chosen, list(patients))
    advice = f"Keep one row for each patient by adding a filter such as {fix}, with the values that you mean."
    return advice + rest + obstacle


def _filter(trial: Trial, chosen: dict[str, str], long: list[int]) -> tuple[str, str]:
    """The argument, and what stands in its way. `where` is for all the studies, so each must have rows that pass."""

    def passed(study: int) -> list[str]:
        own = {fold(column): column for column in trial.sources[study].columns}
        present = [name for name in chosen if fold(name) in own]
        return [
            name for name in present if chosen[name] in set(labels(trial.source(study, own[fold(name)])).fillna(""))
        ]

    def joined(names: Iterable[str]) -> str:
        return " & ".join(condition(name, chosen[name]) for name in names)

    passes = {study: passed(study) for study in trial.real}
    failing = [study for study, names in passes.items() if len(names) < len(chosen)]
    if not failing or (failing == [0] and 0 not in long):
        return where_fix(joined(chosen), historical=bool(failing)), ""
    if 0 not in long:
        return where_each_fix([joined(passes[study]) if study in long else "" for study in passes if study]), ""
    lacking = " and ".join(name for name in chosen if name not in passes[failing[0]])
    return where_fix(joined(chosen)), (
        f" As where is for every study, first give {trial.titles[failing[0]]} those values of {lacking} too, or filter "
        "the long data before passing them."
    )


def _choice(trial: Trial, cells: list[pd.Series], patterns: tuple[str, ...]) -> str | None:
    """A value that all these studies have: the last well-attended visit, or else the most frequent."""
    counts = [each.value_counts(sort=False) for each in cells]
    shared = [value for value in counts[0].index if all(value in each.index for each in counts)]
    # A study that is already down to one value says which is meant.
    for study in trial.real if patterns in (PARAMETER, VISIT) else ():
        own = [condition("x", value) for value in _values(trial, study, trial.named(study, *patterns))]
        if len(own) == 1 and (meant := [value for value in shared if condition("x", value) == own[0]]):
            return str(meant[0])
    if not shared:
        return None
    total = sum(each[shared] for each in counts[1:]) + counts[0][shared]
    if patterns is not VISIT:
        return next((value for value in ("Y", "") if value in shared), str(total.idxmax()))
    attended = [value for value in shared if total[value] >= total.max() / 2]
    numbers = pd.Series(attended).str.extract(r"(\d+)")[0].astype(float).fillna(-1).to_numpy()
    return str(attended[len(numbers) - 1 - int(numbers[::-1].argmax())])


def _parameter_warnings(trial: Trial) -> list[str]:
    """Each study may hold one endpoint, but not the same one."""
    columns = {study: trial.named(study, PARAMETER[0]) for study in trial.real}
    found = {study: values[0] for study in columns if len(values := _values(trial, study, columns[study])) == 1}
    if len({fold(value) for value in found.values()}) <= 1:
        return []
    each = " but ".join(f"{listing([value])} in {trial.titles[study]}" for study, value in found.items())
    return [
        f"PARAMCD is {each}. Choose one endpoint with where (--where) or, if these are the same one, give it one name "
        "with recode (--recode)."
    ]
