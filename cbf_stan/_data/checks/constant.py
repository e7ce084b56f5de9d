"""Warnings of an outcome or a flag that never varies, in all the studies or, beyond chance, in one."""

import numpy as np

from ..cells import counted, find_column, labels
from ..fixes import in_expression, recode_fix
from ..flags import is_flag
from .trial import UNLIKELY, Trial, chance_all_in_one_group

_FEW_PATIENTS = 100
"""Below this many patients, a history with no events is not warned of when a trial is being planned."""
_CAUSES = "Check how it is coded in each study (recode and historical_recode mend that), and which rows were kept."


def constant_warnings(trial: Trial) -> list[str]:
    """Return warnings of an outcome that is constant in all the observed studies, or in one but not another."""
    roles, outcome = trial.roles, trial.roles.outcome
    if outcome.model_checks_events and roles.formula:
        return []
    trials = np.ones(len(roles.y)) if roles.trials is None else roles.trials
    y = roles.y / trials
    observed = slice(trial.rows[trial.real[0]].start, None)
    if _is_constant(trial, y[observed]):
        # A small history with no events is a fair start for a design.
        if trial.planned and not y[observed][0] and trials[observed].sum() < _FEW_PATIENTS:
            return []
        state = outcome.describe_constant(y[observed][0])
        return [f"The outcome {roles.label} is constant: {state} in any study. {_CAUSES}"]
    if roles.trials is not None:
        return []  # a count of 0 out of 40 was written down, and is no fault of coding
    warnings = []
    for study in trial.real:
        study_y = y[trial.rows[study]]
        if (
            _is_constant(trial, study_y)
            and (other := next((candidate for candidate in trial.real if _differs(trial, y, study, candidate)), None))
            is not None
        ):
            warnings.append(
                f"The outcome {roles.label} is constant in {trial.titles[study]} ({counted(len(study_y), 'row')}): "
                f"{outcome.describe_constant(study_y[0])} there, unlike in {trial.titles[other]}. {_CAUSES}"
            )
    return warnings


def blank_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning for each study in which this Y/blank flag is blank throughout, beyond chance.

    It was read as no there, but may not have been recorded.
    """
    column = trial.frame[name]
    warnings = []
    if column.dtype != "category" or len(column.cat.categories) != 2 or column.hasnans:
        return []
    if trial.is_arm(name) or name in trial.roles.outcomes:
        return []
    for study in trial.real:
        size = len(column[trial.rows[study]])
        spelling = find_column(trial.sources[study], name, trial.titles[study])
        if (
            spelling is None
            or len(counts := trial.counts(name)[study]) > 1
            or labels(trial.source(study, spelling)).notna().any()
        ):
            continue
        if chance_all_in_one_group(np.sum(column != counts.index[0]), len(column) - size, size) < UNLIKELY:
            warnings.append(
                f"Column {name!r} is blank in every row of {trial.titles[study]}, and is read as {counts.index[0]!r}. "
                "If that study did not record it, leave it out of the model."
            )
    return warnings


def unanswered_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning for each study whose blanks in this column were read as no, although other rows say no.

    A column of Y, N and blank looks like a Y/blank flag, if a condition happens to leave no N.
    """
    warnings = []
    for study in trial.real:
        frame, title = trial.sources[study], trial.titles[study]
        spelling = find_column(frame, name, title)
        if spelling in frame.attrs.get("answered", ()) and is_flag(frame[spelling]) and not trial.frame[name].hasnans:
            fix = recode_fix(name, {"": "N"}, study, len(trial.titles))
            warnings.append(
                f"A blank in column {name!r} of {title} is read as no, since the rows kept have only yes and blank. "
                f"But other rows have no written out, so a blank may be missing. If it means no, say so with {fix}. "
                f"If not, add !is.na({in_expression(name)}) to the condition."
            )
    return warnings


def _is_constant(trial: Trial, y: np.ndarray) -> bool:
    """Return whether the outcomes per trial are all equal, at a value that suggests a fault of coding."""
    return not np.ptp(y) and trial.roles.outcome.is_suspect_constant(y[0], len(y))


def _differs(trial: Trial, y: np.ndarray, study: int, other: int) -> bool:
    """Return whether the other study varies too much, in the same arms, for this one to be constant by chance.

    `y` (rows,) has the stacked outcomes per trial.
    """
    rows, other_rows = trial.comparable(study, other)
    value, exposure = y[rows[0]], trial.roles.exposure
    size = float(len(rows))
    if exposure is not None and not value and exposure[other_rows].mean() > 0:
        size *= min(exposure[rows].mean() / exposure[other_rows].mean(), 1)
    return chance_all_in_one_group(np.sum(y[other_rows] != value), len(other_rows), size) < UNLIKELY
