"""From a regression's arguments to its studies, their design matrices and the history's weights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data import Design, Studies, build_design, load_studies
from ..._data.arms import named_like_treatment
from ..._data.formula.terms import Formula, parse_formula
from ..._data.outcomes import Outcome
from ..._data.planned import refuse_unstated
from ..._data.published import publications
from ..._data.published_design import placeholders, refuse_row_options, refuse_unfit_kind, with_publications
from ..._data.steps.options import step_settings
from ..._data.weighting.request import weight_columns, weight_settings
from ..._data.weighting.weigh import Analysed, HistoryWeights, read_weighted
from ..._work.workers import one_blas_thread
from ..origins import sources


@dataclass(frozen=True)
class Reading:
    """What a regression has read from its data."""

    studies: Studies
    design: Design
    weights: HistoryWeights | None
    """None for a published history, which has no rows to weight."""
    settings: dict[str, Any]
    """The arguments that were used to read the data, for the provenance."""


def read_design(formula: str, current: Any, historical: Any, outcome: Outcome, options: Mapping[str, Any]) -> Reading:
    """Load the studies, encode them and weight the history. `options` are the user's other arguments."""
    table, study, control, missing = (options[name] for name in ("table", "study", "control", "missing"))
    parsed, request = parse_formula(formula, outcome), options["weights"]
    if published := publications(historical):
        refuse_row_options(options)
        refuse_unfit_kind(published, outcome)
    studies = load_studies(
        current,
        historical,
        table=table,
        study=study,
        timed=outcome.is_timed,
        used=parsed.columns,
        options=options,
        weights=weight_columns(request),
        placeholders=(fillers := placeholders(parsed)),
    )
    if published and studies.plan:
        refuse_unstated(studies.plan, [name for name in parsed.columns if name not in fillers])

    def read(studies: Studies) -> tuple[Design, Analysed]:
        design = build_design(formula, studies, outcome=outcome, missing=missing, control=control)
        return design, _analysed(parsed, design)

    with one_blas_thread():
        if published:
            covariates = [name for term in parsed.terms for factor in term for name in factor.columns]
            design, weights = with_publications(read(studies)[0], published, covariates, control or {}), None
        else:
            studies, design, weights = read_weighted(studies, request, missing, read)
            design = replace(
                design,
                historical=replace(design.historical, weight=weights.analysed),
                notes=design.notes + weights.balance.notes,
                warnings=design.warnings + weights.balance.warnings,
            )
    warnings = tuple(dict.fromkeys(studies.warnings + design.warnings))
    design = replace(design, notes=studies.notes + design.notes, warnings=warnings)
    named = {str(name): str(value) for name, value in (control or {}).items()}
    settings = sources(current, historical, table, study) | step_settings(options)
    settings |= {"control": named, "missing": missing} | weight_settings(request)
    return Reading(studies, design, weights, settings)


def _analysed(formula: Formula, design: Design) -> Analysed:
    """Return the design's rows with the part that each column plays, which weighting needs to know."""
    on_right = [
        name for part in (*formula.right, *formula.strata) if part not in formula.offsets for name in part.columns
    ]
    treatments = list(design.arms.columns) if design.arms else named_like_treatment(on_right)
    of_arm = {index for name in treatments for index in design.terms.get(name, ())}
    # A column whose coefficients are all the treatment's is made from the arm, as a dose is.
    covariates = [
        name
        for name in design.table.current.columns
        if name not in treatments
        and (not of_arm.issuperset(design.terms[name]) if name in design.terms else name in on_right)
    ]
    outcomes = [name for part in (*formula.left, *formula.offsets) for name in part.columns if name not in on_right]
    patients = np.concatenate([design.current.trials, design.historical.trials])
    return Analysed(design.table, patients, covariates, formula.labelled, outcomes, treatments)
