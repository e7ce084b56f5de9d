"""From a model's `weights` argument to a weight for each historical row, and to the balance of the covariates."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ..._core.balance import BalanceSummary, CovariateBalance, ScoreHistogram, StudyWeights
from ..._core.errors import InputError
from ..cells import fold
from ..columns import Table
from ..studies import Studies
from . import remarks
from .column import read_weights
from .covariates import PropensityCovariates, read_covariates, refuse_outcome_or_treatment
from .differences import covariate_values, effective_size, standardized_difference
from .propensity import Scores, fit_scores, odds_weights
from .request import Propensity, Weights

_BINS = 24

Read = TypeVar("Read")


@dataclass(frozen=True)
class Analysed:
    """The rows that a model analyses, and the parts that its columns play."""

    table: Table
    patients: np.ndarray
    """(rows,): the patients that each of the table's rows stands for, with the current rows first."""
    covariates: Sequence[str]
    factors: Collection[str]
    """The covariates whose numbers are labels."""
    outcomes: Collection[str]
    treatments: Collection[str]


@dataclass(frozen=True)
class HistoryWeights:
    """The weight of each historical row, and the balance that results."""

    by_row: np.ndarray
    """A weight for each historical row that the steps left, in order. It is 0 for a row that is not analysed."""
    balance: BalanceSummary
    plan_notes: tuple[str, ...]
    """What a balance must say of a planned trial. A model has notes of its own on that."""

    @property
    def analysed(self) -> np.ndarray:
        """The weights of the historical rows that are analysed."""
        return np.asarray(self.by_row[self.by_row > 0])


def read_weighted(
    studies: Studies, request: Weights, missing: str, read: Callable[[Studies], tuple[Read, Analysed]]
) -> tuple[Studies, Read, HistoryWeights]:
    """Return the studies without the rows that weighting leaves out, what `read` makes of them, and their weights.

    A row is left out if its weight is 0 or, where `missing` is "drop", if it lacks a covariate of the propensity model.
    The studies are then read again, so that such a row sets no level, knot or default of the model.
    """
    result, analysed = read(studies)
    if studies.expected is None:
        in_use, weights = _weigh(studies, request, analysed, missing)
    else:
        # Weights that were fitted to one resample of the patients expected would change with the size and the seed.
        whole = replace(studies, current=studies.expected)
        weights = _weigh(whole, request, read(whole)[1], missing)[1]
        in_use = analysed.table.kept.copy()
    in_use[len(studies.current) :] &= weights.by_row > 0
    if (left_out := analysed.table.kept & ~in_use).any():
        studies = studies.without(left_out, "weighting")
        result, _ = read(studies)
    return studies, result, weights


@dataclass(frozen=True)
class _Sample:
    """The rows in use of the current study and of some or all of the history, with the current ones first."""

    split: int
    """The number of current rows."""
    study: np.ndarray
    """(historical rows,): the study that each is from, counted from 0."""
    patients: np.ndarray
    covariates: dict[str, np.ndarray]
    """Each row of the balance table, with its number (rows,) for each patient."""

    def rows_of(self, study: int) -> np.ndarray:
        """Return a mask (rows,) of the current rows and those of one historical study."""
        return np.concatenate([np.ones(self.split, bool), self.study == study])

    def of_study(self, study: int) -> "_Sample":
        """Return the current rows with those of one historical study."""
        rows = self.rows_of(study)
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return _Sample(self.split, self.study[self.study == study], self.patients[rows], covariates)

    @property
    def current_patients(self) -> np.ndarray:
        """The patients that each current row stands for."""
        return self.patients[: self.split]

    @property
    def historical_patients(self) -> np.ndarray:
        """The patients that each historical row stands for."""
        return self.patients[self.split :]

    def balance(self, weights: np.ndarray) -> tuple[CovariateBalance, ...]:
        """Return the rows of the balance table under these weights (historical rows,)."""
        return tuple(
            standardized_difference(name, values, self.split, self.patients, weights)
            for name, values in self.covariates.items()
        )


def _weigh(studies: Studies, request: Weights, analysed: Analysed, missing: str) -> tuple[np.ndarray, HistoryWeights]:
    """Return a mask of the studies' stacked rows that have every value needed, and the weights."""
    table, current_rows = analysed.table, len(studies.current)
    in_use, scored = table.kept.copy(), None
    if isinstance(request, Propensity):
        refuse_outcome_or_treatment(request, analysed.outcomes, analysed.treatments)
        scored = read_covariates(request, studies, missing, table.current.columns)
        in_use &= scored.table.kept
    sample, fitted = _sample(studies, analysed, scored, in_use)
    historical_rows = in_use[current_rows:]
    if isinstance(request, Propensity) and scored:
        scores = _scores(studies, request, sample, scored.x[in_use[scored.table.kept]])
        weights = np.concatenate(
            [
                odds_weights(found, sample.historical_patients[sample.study == study], request.trim)
                for study, found in enumerate(scores)
            ]
        )
        balance = _weighted_balance(studies, request, sample, weights, scores, fitted)
        notes = [note for note in scored.table.notes if note not in table.notes]
        warnings = (*scored.warnings, *remarks.plan_warnings(studies), *balance.warnings)
        balance = replace(balance, notes=(*notes, *balance.notes), warnings=warnings)
    elif isinstance(request, str):
        if fold(request) in map(fold, (*analysed.outcomes, *analysed.treatments)):
            raise InputError(
                f"weights names {request!r}, which is the treatment or part of the outcome. Name a column of weights."
            )
        weights = read_weights(request, studies.titled_history)[historical_rows]
        balance = _weighted_balance(studies, request, sample, weights, [], ())
    else:
        weights = np.ones(len(sample.study))
        covariates, size = sample.balance(weights), float(sample.historical_patients.sum())
        notes = remarks.imbalance_notes(covariates, sample.current_patients.sum(), size)
        balance = BalanceSummary(covariates, size, notes=tuple(notes))
    by_row = np.zeros(len(historical_rows))
    by_row[historical_rows] = weights
    return in_use, HistoryWeights(by_row, balance, tuple(remarks.plan_notes(studies, analysed.covariates)))


def _sample(
    studies: Studies, analysed: Analysed, scored: PropensityCovariates | None, in_use: np.ndarray
) -> tuple[_Sample, list[str]]:
    """Return the rows `in_use`, and the names of the rows of the balance table that are in the propensity model.

    The propensity model's covariates come first, and then the model's others.
    """
    table, sizes = analysed.table, list(map(len, studies.titled.values()))
    study = np.repeat(np.arange(len(sizes)), sizes)[in_use]
    if absent := [title for place, title in enumerate(studies.titled) if place not in study]:
        raise InputError(f"Every row of {absent[0]} lacks a value of the model or of the propensity model.")
    covariates: dict[str, np.ndarray] = {}
    if scored:
        frame = scored.frame[in_use[scored.table.kept]]
        covariates = {name: values for _, name, values in covariate_values(frame, scored.factors)}
    fitted, taken = list(covariates), set(map(fold, scored.table.current.columns if scored else ()))
    others = [name for name in analysed.covariates if fold(name) not in taken]
    frame = pd.concat([table.current[others], table.historical[others]], ignore_index=True)[in_use[table.kept]]
    covariates |= {name: values for _, name, values in covariate_values(frame, analysed.factors)}
    patients = analysed.patients[in_use[table.kept]]
    return _Sample(int(np.sum(study == 0)), study[study > 0] - 1, patients, covariates), fitted


def _scores(studies: Studies, request: Propensity, sample: _Sample, x: np.ndarray) -> list[Scores]:
    """Return the scores against each historical study, and refuse a model that separates one from the current study."""
    found = []
    for study, title in enumerate(studies.titled_history):
        rows = sample.rows_of(study)
        found.append(scores := fit_scores(x[rows], sample.split, sample.patients[rows]))
        if np.average(scores.current_alone, weights=sample.current_patients) > 0.5:
            pair = sample.of_study(study)
            furthest = sorted(pair.balance(np.ones(len(pair.study))), key=lambda row: -abs(row.smd))[:1]
            hint = "".join(
                f" They differ most in {row.name}, whose mean is {row.current:.4g} against {row.historical:.4g}."
                for row in furthest
            )
            raise InputError(
                f"The propensity model {request.covariates!r} separates the current study from {title}: for most "
                "current patients there is no historical one like them, so no weights can make the studies alike."
                f"{hint} Check that each covariate has the same units and labels in both studies. Leave out any that "
                "only marks the study, such as the site or the year, and use fewer terms if there are few patients."
            )
    return found


def _weighted_balance(
    studies: Studies,
    request: Weights,
    sample: _Sample,
    weights: np.ndarray,
    scores: Sequence[Scores],
    fitted: Collection[str],
) -> BalanceSummary:
    """Return the balance under these weights (historical rows,). `scores` is empty if they are from a column."""
    summaries, warnings = [], []
    for study, title in enumerate(studies.titled_history):
        pair, own = sample.of_study(study), weights[sample.study == study]
        patients = pair.historical_patients
        if not own.any():
            raise InputError(
                f"No patient of {title} is left with a weight above 0. "
                + (
                    "Use trim=False, or fewer covariates."
                    if scores
                    else "Correct the weights, or leave that study out."
                )
            )
        summary = StudyWeights(
            title,
            float(patients.sum()),
            float(patients[own > 0].sum()),
            float(patients @ own),
            effective_size(own, patients),
            float(own.max()),
            _histogram(scores[study], pair, own) if scores else None,
        )
        summaries.append(summary)
        if scores:
            warnings += remarks.overlap_warnings(title, scores[study], pair.current_patients, summary.patients)
        # Equal weights make no claim to balance the studies.
        if scores or np.ptp(own):
            warnings += remarks.concentration_warnings(summary, own, patients)
            warnings += remarks.residual_warnings(summary, pair.balance(own), fitted, pair.current_patients.sum())
    if isinstance(request, str):
        warnings += remarks.scale_warnings(summaries, request) + remarks.current_column_warnings(studies, request)
    size = effective_size(weights, sample.historical_patients)
    method, note = remarks.weighting_method(request), remarks.weighting_note(request, summaries, size)
    return BalanceSummary(sample.balance(weights), size, method, tuple(summaries), (note,), tuple(warnings))


def _histogram(scores: Scores, pair: _Sample, weights: np.ndarray) -> ScoreHistogram:
    """Return the histograms of one study's scores and the current ones. The end bins hold any that are further out."""
    informative = np.concatenate([scores.current[~scores.current_alone], scores.historical[~scores.historical_alone]])
    low, high = np.quantile(informative, [0.001, 0.999])
    margin = max(high - low, 0.5) / _BINS
    edges = np.linspace(low - margin, high + margin, _BINS + 1)

    def shares(logits: np.ndarray, patients: np.ndarray) -> tuple[float, ...]:
        counts = np.histogram(logits.clip(edges[0], edges[-1]), edges, weights=patients)[0]
        return tuple((counts / patients.sum()).tolist())

    return ScoreHistogram(
        tuple(edges.tolist()),
        shares(scores.current, pair.current_patients),
        shares(scores.historical, pair.historical_patients),
        shares(scores.historical, pair.historical_patients * weights),
    )
