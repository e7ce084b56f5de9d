"""An outcome that never varies, in all the studies or, beyond chance, in one."""

import numpy as np

from ..cells import counted, label
from .trial import UNLIKELY, Trial, chance_of_none

_FEW_PATIENTS = 100
_CAUSES = "Check how it is coded in each study (recode and historical_recode mend that), and which rows were kept."


def constant_warnings(trial: Trial) -> list[str]:
    roles = trial.roles
    if roles.support == "survival":
        return []
    trials = np.ones(len(roles.y)) if roles.trials is None else roles.trials
    y, real = roles.y / trials, slice(trial.rows[trial.real[0]].start, None)
    if _is_constant(trial, y[real]):
        # A small history with no events is a fair start for a design.
        if trial.planned and not y[real][0] and trials[real].sum() < _FEW_PATIENTS:
            return []
        return [f"The outcome {roles.label} is constant: {_state(trial, y[real][0])} in any study. {_CAUSES}"]
    found = []
    for study in trial.real:
        own = y[trial.rows[study]]
        if (
            _is_constant(trial, own)
            and (other := next((each for each in trial.real if _differs(trial, y, trials, study, each)), None))
            is not None
        ):
            found.append(
                f"The outcome {roles.label} is constant in {trial.titles[study]} ({counted(len(own), 'row')}): "
                f"{_state(trial, own[0])} there, unlike in {trial.titles[other]}. {_CAUSES}"
            )
    return found


def _is_constant(trial: Trial, y: np.ndarray) -> bool:
    if np.ptp(y):
        return False
    if trial.roles.support == "binary":
        return y[0] in (0, 1)
    return len(y) >= 5 or (trial.roles.support == "count" and not y[0])


def _state(trial: Trial, value: float) -> str:
    if trial.roles.support != "real" and not value:
        return "no patient has an event"
    return (
        "no patient is without an event"
        if trial.roles.support == "binary"
        else f"no value is other than {label(value)}"
    )


def _differs(trial: Trial, y: np.ndarray, trials: np.ndarray, study: int, other: int) -> bool:
    """Whether the other study varies too much, in the same arms, for this one to be constant by chance."""
    own, rest = trial.comparable(study, other)
    value, exposure = y[own[0]], trial.roles.exposure
    unlike = np.abs(y[rest] - value) * trials[rest] if trial.roles.support == "binary" else y[rest] != value
    size = trials[own].sum()
    if exposure is not None and not value and exposure[rest].mean() > 0:
        size *= min(exposure[own].mean() / exposure[rest].mean(), 1)
    return chance_of_none(unlike.sum(), trials[rest].sum(), size) < UNLIKELY
