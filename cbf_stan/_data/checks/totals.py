"""Rows that total several patients' counts, in a model that takes each row for one patient with a rate of their own."""

import numpy as np

from ..._core.errors import InputError
from .trial import Trial

_FEW_ROWS, _MOST_GROUPS = 8, 50
"""So few rows are hardly a study of patients, and a table of totals seldom has more than the second number."""
_MANY = 10
"""A row with this many times the usual events and exposure is hardly one patient's."""
_WHY = (
    "This family needs a row for each patient, since it estimates how much patients differ, and totals hide that. Give "
    "the patients' own rows or, for a history of which only totals are known, "
    "historical=cbf.Published(events=..., exposure=..., patients=...)."
)


def total_warnings(trial: Trial) -> list[str]:
    """Return a warning if a study's rows seem to be totals, or raise an `InputError` if it has one row for each arm."""
    if not trial.roles.outcome.needs_whole_patients:
        return []
    for study in trial.real:
        arms = trial.arm[trial.rows[study]]
        if len(arms) == len(np.unique(arms)):
            raise InputError(f"There is only one row for each arm in {trial.titles[study]}. {_WHY}")
    signs = [f"{trial.titles[study]} {sign}" for study in trial.real if (sign := _sign(trial, study))]
    return [f"Some rows may be totals of several patients: {'; and '.join(signs)}. {_WHY}"] if signs else []


def _sign(trial: Trial, study: int) -> str:
    """Return a clause that says why a study's rows seem to be totals, or "" if they do not."""
    roles, rows = trial.roles, trial.rows[study]
    count, events = len(roles.y[rows]), float(np.median(roles.y[rows]))
    if events < _MANY:
        return ""
    for other in (trial.rows[other] for other in trial.real if other != study):
        if roles.exposure is None:
            is_longer = count <= _MOST_GROUPS
        else:
            is_longer = np.median(roles.exposure[rows]) >= _MANY * roles.exposure[other].mean()
        if is_longer and events >= _MANY * (usual := roles.y[other].mean()) > 0:
            return f"has about {events:,.0f} events in a row, where another study has {usual:,.2g}"
    return f"has only {count} rows, with about {events:,.0f} events in each" if count <= _FEW_ROWS else ""
