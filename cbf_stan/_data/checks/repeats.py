"""Warnings of patients with several rows, which a model counts as several patients."""

import numpy as np
import pandas as pd

from ..cells import counted, fold, listing, parse
from ..subjects import PARAMETER, SCOPE, VISIT, subject_column
from .narrowing import narrowing_advice
from .trial import Trial


def repeat_warnings(trial: Trial) -> list[str]:
    """Return a warning if a study has several rows for a patient or, failing that, if the studies' endpoints differ."""
    patients = {study: _patients(trial, study) for study in trial.real}
    causes = {study: cause for study in trial.real if (cause := _cause(trial, study, patients[study]))}
    if not causes:
        return _split_warnings(trial, patients) + _parameter_warnings(trial)
    return [
        f"Each row counts as an independent patient, but {'; and '.join(causes.values())}. "
        + narrowing_advice(trial, {study: patients[study] for study in causes})
    ]


def _split_warnings(trial: Trial, patients: dict[int, np.ndarray | None]) -> list[str]:
    """Return a warning if patients' records are split into rows, where the model needs them whole.

    `patients` has each study's result of `_patients`.
    """
    causes = []
    for study, ids in patients.items() if trial.roles.outcome.needs_whole_patients else ():
        title, visit = trial.titles[study], trial.named(study, *VISIT)
        if ids is not None and (count := len(pd.unique(ids))) < len(ids):
            subject = subject_column(trial.sources[study])
            causes.append(f"the {len(ids):,} rows of {title} are from {counted(count, 'patient')} by {subject}")
        elif ids is None and (visits := len(trial.values(study, visit))) > 1:
            causes.append(f"there are {visits:,} values of {visit} in {title}")
    if not causes:
        return []
    return [
        f"Each row counts as an independent patient, but {'; and '.join(causes)}. Unlike a Poisson model, this one "
        "cannot take a patient's time in parts: they share that patient's own rate, so the intervals would be too "
        "narrow. Add up each patient's events and time at risk into one row."
    ]


def _patients(trial: Trial, study: int) -> np.ndarray | None:
    """Return a number for each row's patient, or None if the study does not identify them.

    Sites, or the studies in a pooled file, may each count theirs from 1.
    """
    column = subject_column(trial.sources[study])
    if column is None:
        return None
    index, values = pd.factorize(trial.source(study, column))
    if len(values) == len(index):
        return index
    # Only an ID that repeats need be parsed, to see whether it is a blank.
    sizes = np.bincount(index[index >= 0], minlength=len(values))
    blanks = [-1, *(place for place in np.argsort(-sizes)[:20] if parse(values[place]) is None)]
    if (unknown := np.isin(index, blanks)).all():
        return None
    index = np.where(unknown, len(values) + np.arange(len(index)), index)
    for pattern in SCOPE[: 1 if fold(column) == "usubjid" else None]:
        if scope := trial.named(study, pattern):
            within, names = pd.factorize(trial.source(study, scope))
            index = pd.factorize(index * (len(names) + 1) + within + 1)[0]
    return index


def _cause(trial: Trial, study: int, patients: np.ndarray | None) -> str:
    """Return a clause that says why a study's rows are not independent patients, or "" if they seem to be.

    `patients` is from `_patients`.
    """
    title, subject = trial.titles[study], subject_column(trial.sources[study])
    parameter, visit = trial.named(study, *PARAMETER), trial.named(study, *VISIT)
    varying = {name: values for name in (parameter, visit) if name and len(values := trial.values(study, name)) > 1}
    mixed = parameter in varying and not trial.uses(parameter)
    details = " and ".join(
        f"{len(values):,} values of {name} ({listing(map(parse, values), 4)})" for name, values in varying.items()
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
    """Return whether a patient's rows are parts of one record, and not repeated measures or copies."""
    roles, y = trial.roles, trial.roles.y[trial.rows[study]]
    if not (roles.outcome.adds_over_rows or roles.outcome.needs_whole_patients):
        return False
    by_patient = pd.Series(y).groupby(patients, sort=False)
    sizes = by_patient.size()
    if roles.trials is not None or roles.exposure is not None:
        # Unless each row repeats the patient's total, as after a join to a long file.
        most = by_patient.max()
        with_events = (sizes > 1) & (most > 0)
        return bool(with_events.sum() < 5 or (most != by_patient.min())[with_events].any())
    if not roles.outcome.has_periods_at_risk or y[pd.Series(patients).duplicated(keep="last").to_numpy()].any():
        return False
    # Periods at risk: an event is always a patient's last row, and cuts the record short.
    ended = sizes[by_patient.max() > 0]
    return bool((ended > 1).sum() >= 3 and (ended < sizes.max()).sum() >= 3)


def _differing(trial: Trial, pattern: str) -> str:
    """Return a phrase on a column that has one value in each study, but not the same one, and otherwise "".

    `pattern` matches the column's name.
    """
    columns = {study: trial.named(study, pattern) for study in trial.real}
    by_study = {study: values[0] for study in columns if len(values := trial.values(study, columns[study])) == 1}
    if len({fold(value) for value in by_study.values()}) <= 1:
        return ""
    return " but ".join(f"{listing([parse(value)])} in {trial.titles[study]}" for study, value in by_study.items())


def visit_notes(trial: Trial) -> list[str]:
    """Return a note if the studies' visits differ.

    Sound studies may name one visit differently, or measure a little earlier.
    """
    return [f"AVISIT is {visits}."] if (visits := _differing(trial, VISIT[0])) else []


def _parameter_warnings(trial: Trial) -> list[str]:
    """Return a warning if each study has one endpoint by PARAMCD, but not the same one."""
    if not (endpoints := _differing(trial, PARAMETER[0])):
        return []
    return [
        f"PARAMCD is {endpoints}. Choose one endpoint with where (--where) or, if these are the same one, give it "
        "one name with recode (--recode)."
    ]
