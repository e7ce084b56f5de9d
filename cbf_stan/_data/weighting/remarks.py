"""What users are told of the weights: how they were made, and where they cannot make the studies alike."""

from collections.abc import Collection, Sequence

import numpy as np

from ..._core.balance import CovariateBalance, StudyWeights
from ..cells import find_column, fold, labels
from ..planned import stated_columns
from ..studies import Studies
from .propensity import Scores
from .request import Propensity, Weights

_WITHOUT_COUNTERPARTS = 0.05
"""The share of the current patients who may be of a kind that the history lacks altogether."""
_OUTSIDE_RANGE = 0.1
"""The share of the current patients whose scores may lie outside the historical range."""
_BALANCED, _UNBALANCED = 0.1, 0.25
"""The usual limit for a standardized difference after weighting, and the limit where the effective size is small."""
_LARGE_DIFFERENCE = 0.5
_LISTED = 4
_KNOWN = "The weights are taken as known."


def overlap_warnings(title: str, scores: Scores, current_patients: np.ndarray, size: float) -> list[str]:
    """Return a warning if too many current patients are unlike all the `size` patients of the study `title`."""
    alone = np.average(scores.current_alone, weights=current_patients)
    outside = np.average(scores.current_outside, weights=current_patients)
    # Were the studies alike, the share outside the range of n historical scores would pass 12 / n once in 10,000 times.
    if alone <= _WITHOUT_COUNTERPARTS and outside <= max(_OUTSIDE_RANGE, 12 / size):
        return []
    return [
        f"The studies overlap poorly: {outside:.0%} of the current patients have a propensity score outside the range "
        f"of those in {title}. No weights can supply controls for such patients. Look at the scores with "
        "cbf.balance, and check that the covariates are coded alike. Then restrict both studies to the patients that "
        "they have in common, with where."
    ]


def concentration_warnings(study: StudyWeights, weights: np.ndarray, patients: np.ndarray) -> list[str]:
    """Return a warning if a few patients carry most of a study's weight, or one carries much of it."""
    order = np.argsort(-weights, kind="stable")
    carried = np.cumsum((weights * patients)[order])
    last = int(np.searchsorted(carried, study.total / 2))
    # Of the row that passes the half, only as many patients are counted as it takes.
    few = int(np.ceil(patients[order][: last + 1].sum() - (carried[last] - study.total / 2) / weights[order][last]))
    if (few <= 10 and few < 0.15 * study.kept) or (few <= 30 and few < 0.05 * study.kept):
        finding = f"Half of the weight in {study.title} is on {few} of its {study.kept:,.0f} patients"
    elif (share := study.largest / study.total) > max(0.1, 10 / study.kept):
        finding = f"One of the {study.kept:,.0f} patients in {study.title} has {share:.0%} of the weight"
    else:
        return []
    return [
        f"{finding}, so the effective size is {study.effective_size:,.1f}, and what is borrowed rests on few outcomes. "
        "Check those patients' covariates for errors. If they are right, restrict both studies to the patients that "
        "they have in common, with where."
    ]


def scale_warnings(studies: Sequence[StudyWeights], column: str) -> list[str]:
    """Return a warning if any study's weights in a column add up to more than their effective size: if Σw² > Σw."""
    if not (heavy := [study for study in studies if study.total > 1.001 * study.effective_size]):
        return []
    findings = " ".join(
        f"The weights in {study.title} add up to {study.total:,.1f}, but hold the information of only "
        f"{study.effective_size:,.1f} patients."
        for study in heavy
    )
    recodes = [
        {column: f"`{column}` * {study.effective_size / study.total:.4g}"} if study in heavy else None
        for study in studies
    ]
    return [
        f"{findings} So intervals can be too narrow. Unless a weight counts identical patients, scale the weights to "
        f"that size with historical_recode={recodes if len(recodes) > 1 else recodes[0]!r}."
    ]


def current_column_warnings(studies: Studies, column: str) -> list[str]:
    """Return a warning if the current study has the column of weights too, and it varies there."""
    found = None if studies.planned else find_column(studies.current, column, "the current data")
    if found is None or labels(studies.current[found]).nunique() < 2:
        return []
    return [
        f"Column {column!r} varies in the current data too, but only the history is weighted: every current patient "
        "counts once. Weights that were made for both groups, such as overlap or average-effect weights, then leave "
        "the studies apart and bias the comparison. Give the history weights that match it to the trial as it is, as "
        "cbf.Propensity does. If yours are such weights, remove the column from the current data."
    ]


def residual_warnings(
    study: StudyWeights, covariates: Sequence[CovariateBalance], fitted: Collection[str], current_size: float
) -> list[str]:
    """Return a warning if a difference that is more than chance is left after weighting.

    `fitted` names the covariates that are in the propensity model. It removes their chance differences too, so their
    limit is tighter than that of the others.
    """
    limit = float(np.clip(1.5 / np.sqrt(study.effective_size), _BALANCED, _UNBALANCED))
    by_chance = max(limit, 3 * np.sqrt(1 / current_size + 1 / study.effective_size))
    left = {
        row.name: row.smd_weighted
        for row in covariates
        if abs(row.smd_weighted) > (limit if row.name in fitted else by_chance)
    }
    if not left:
        return []
    return [
        f"After weighting, {study.title} still {'differ' if study.title.endswith('data') else 'differs'} from the "
        f"current patients: {_differences(left)}. That can bias what is borrowed, unless the model adjusts for it. Add "
        "to the propensity model any such covariate that it lacks, or a square or an interaction of one that it has."
    ]


def imbalance_notes(covariates: Sequence[CovariateBalance], current_size: float, historical_size: float) -> list[str]:
    """Return a note if a history that is not weighted differs greatly from the current patients, and beyond chance."""
    limit = max(_LARGE_DIFFERENCE, 3 * np.sqrt(1 / current_size + 1 / historical_size))
    if not (large := {row.name: row.smd for row in covariates if abs(row.smd) > limit}):
        return []
    return [
        f"The studies' patients differ: {_differences(large)}. Borrowing then relies on the model's adjustment being "
        "right. To weight the history as well, give weights=cbf.Propensity(...)."
    ]


def _differences(by_name: dict[str, float]) -> str:
    """Return a clause that gives the largest of these standardized differences."""
    names = sorted(by_name, key=lambda name: -abs(by_name[name]))
    listed = ", ".join(f"{by_name[name]:.2f} in {name}" for name in names[:_LISTED])
    more = f", and large in {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return f"the standardized difference is {listed}{more}"


def weighting_note(request: Weights, studies: Sequence[StudyWeights], size: float) -> str:
    """Return the note that says how the history is weighted, and what it is then worth."""
    patients, kept, total = (sum(getattr(study, name) for study in studies) for name in ("patients", "kept", "total"))
    source = f"a propensity score on {request.covariates}" if isinstance(request, Propensity) else f"column {request}"
    left_out = f", of whom {patients - kept:,.0f} get no weight," if kept < patients else ""
    return (
        f"The history is weighted by {source}. Its {patients:,.0f} patients{left_out} have a total weight of "
        f"{total:,.1f} and an effective size of {size:,.1f}. {_KNOWN}"
    )


def weighting_method(request: Weights) -> str:
    """Return the sentences of a report's methods that define the weights."""
    weighted = "Each historical patient's log likelihood is multiplied by that patient's weight"
    if not isinstance(request, Propensity):
        return f"{weighted}, which is read from the column {request}. {_KNOWN}"
    trimmed = " Those whose e is outside the range of the current patients' get no weight." if request.trim else ""
    return (
        f"{weighted}. For each historical study, a logistic regression on {request.covariates}, fitted by maximum "
        "likelihood to its patients and all the current ones, gives the chance e of being in the current study. A "
        "historical patient's weight is proportional to the odds e / (1 − e), and the weights are scaled to add up to "
        f"Kish's effective size.{trimmed} {_KNOWN}"
    )


def plan_warnings(studies: Studies) -> list[str]:
    """Return a warning if a planned trial takes covariates of the propensity model from the history itself."""
    if not (drawn := _drawn_from_history(studies, studies.weighted_by.covariates)):
        return []
    return [
        f"The planned patients' values of {', '.join(drawn)} are drawn from the history, so the studies seem alike in "
        "them. The weights, their effective size and any design then flatter a trial of different patients. Give each "
        "covariate of the propensity model, under its name, in Planned(covariates=...) (--covariates)."
    ]


def plan_notes(studies: Studies, covariates: Sequence[str]) -> list[str]:
    """Return a note for a balance table, if a planned trial's values of any of the model's covariates are made up."""
    if not (drawn := _drawn_from_history(studies, covariates)):
        return []
    return [f"The trial is only planned, and its values of {', '.join(drawn)} are drawn from the history."]


def _drawn_from_history(studies: Studies, names: Sequence[str]) -> list[str]:
    """Return those of the named columns that a planned trial's covariates do not give; none if the trial has run."""
    if studies.plan is None or not names:
        return []
    stated = set(map(fold, stated_columns(studies.plan)))
    return [name for name in names if fold(name) not in stated]
