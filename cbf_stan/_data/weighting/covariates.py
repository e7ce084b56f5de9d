"""The covariates of a propensity model, read from the studies as a model's own covariates are."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..arms import named_like_treatment
from ..cells import fold
from ..checks import check_covariates
from ..columns import Table
from ..design import encode_right_side
from ..formula.gaps import with_gaps_resolved
from ..studies import Studies
from .request import Propensity, propensity_formula, weight_columns


@dataclass(frozen=True)
class PropensityCovariates:
    """The complete rows of all the studies, with the current ones first."""

    table: Table
    """The checked columns. Its `kept` says which of the studies' rows these are."""
    x: np.ndarray
    """(rows, coefficients): the propensity model's design matrix."""
    factors: tuple[str, ...]
    """The columns that the model treats as labels."""
    warnings: tuple[str, ...]

    @property
    def frame(self) -> pd.DataFrame:
        """The columns, stacked."""
        return pd.concat([self.table.current, self.table.historical], ignore_index=True)


def refuse_outcome_or_treatment(propensity: Propensity, outcomes: Collection[str], treatments: Collection[str]) -> None:
    """Refuse a propensity model that names one of the model's outcome or treatment columns."""
    names = weight_columns(propensity).covariates
    # A column named like a treatment is one even where the model leaves it out, as a model of the controls alone does.
    plain = [name for name in names if named_like_treatment([name, "treatment"]) == [name, "treatment"]]
    for name in names:
        if fold(name) in map(fold, outcomes):
            raise InputError(
                f"The propensity model names {name!r}, which is part of the outcome. Weights that follow the outcome "
                "would make the studies agree by construction. Name only what was known of a patient at baseline."
            )
        if fold(name) in map(fold, treatments or plain):
            raise InputError(
                f"The propensity model names {name!r}, which is the treatment. That is assigned within the trial, and "
                "does not describe the patients who enter it. Leave it out of Propensity."
            )


def read_covariates(
    propensity: Propensity, studies: Studies, missing: str, checked: Collection[str]
) -> PropensityCovariates:
    """Return the propensity model's covariates. The columns in `checked` have had their data checks already."""
    formula, resolved = with_gaps_resolved(propensity_formula(propensity), studies, None)
    # The model's own reading has checked a planned trial's arguments.
    table, x = encode_right_side(formula, replace(resolved, plan=None), missing)
    unchecked = [name for name in table.current.columns if fold(name) not in map(fold, checked)]
    warnings = (*table.warnings, *check_covariates(resolved, table, formula, unchecked))
    return PropensityCovariates(table, x, formula.labelled, warnings)
