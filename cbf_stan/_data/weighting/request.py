"""What a user may give as `weights`: the name of a column of the history, or a propensity model."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..formula.expression import Expression
from ..formula.terms import Formula, parse_formula
from ..outcomes import CONTINUOUS, LeftSide
from .column import WeightColumns

_STUDY = "`the study`"
"""A left side for a propensity model's formula, which no column is named like."""


@dataclass(frozen=True)
class Propensity:
    """Weights that make the historical patients resemble the current ones, to pass as ``weights=``.

    A logistic regression estimates each patient's chance e of being in the current study, given the covariates. It
    reads no outcomes. A historical patient's weight is proportional to the odds e / (1 − e), and the weights add up to
    Kish's effective size, so that δ = 1 borrows what the weighted sample is worth. Each historical study is weighted
    alone.

    Parameters
    ----------
    covariates : str
        The right side of a formula, such as ``"age + C(stage) + log(ldh)"``. Name what was known of a patient at
        baseline and bears on the outcome. The covariates need not be in the model's own formula.
    trim : bool, default False
        Whether to leave out the historical patients whose e is outside the range of the current patients'.

    Examples
    --------
    >>> Propensity("age + stage", trim=True)
    Propensity(covariates='age + stage', trim=True)
    """

    covariates: str
    trim: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.covariates, str) or not self.covariates.strip().removeprefix("~").strip():
            raise InputError(f"Propensity takes its covariates as text, as in 'age + stage', not {self.covariates!r}.")
        if not isinstance(self.trim, bool | np.bool_):
            raise InputError(f"trim must be True or False, not {self.trim!r}.")
        object.__setattr__(self, "covariates", self.covariates.strip().removeprefix("~").strip())
        object.__setattr__(self, "trim", bool(self.trim))
        propensity_formula(self)


Weights = str | Propensity | None
"""A model's `weights` argument."""


def propensity_formula(propensity: Propensity) -> Formula:
    """Return the checked formula of a propensity model. Its left side is a constant, so it reads no outcome."""
    try:
        formula = parse_formula(f"{_STUDY} ~ {propensity.covariates}", CONTINUOUS)
    except InputError as error:
        if "one ~" not in str(error):
            raise
        raise InputError(
            f"Propensity takes only the covariates, with no left side and no ~, unlike {propensity.covariates!r}. "
            "What it predicts is always whether a patient is in the current study."
        ) from None
    if formula.offsets or () not in formula.terms or len(formula.terms) < 2:
        raise InputError(
            f"The propensity model {propensity.covariates!r} needs at least one covariate, keeps its intercept and has "
            "no offset. Write it as in 'age + stage'."
        )
    return replace(formula, left_side=LeftSide("", Expression(ast.Constant(0))))


def weight_columns(weights: object) -> WeightColumns:
    """Return the columns that the weights are read or estimated from, and refuse what cannot be `weights`."""
    if isinstance(weights, Propensity):
        return WeightColumns(None, tuple(dict.fromkeys(propensity_formula(weights).columns)))
    if weights is None or isinstance(weights, str):
        return WeightColumns(weights)
    raise InputError(
        "weights must be the name of a column of the historical data, or cbf.Propensity('age + stage'), not "
        f"{type(weights).__name__}. If you have the weights themselves, add them to the historical data as a column."
    )


def weight_settings(weights: Weights) -> dict[str, Any]:
    """Return the entry that records the weights in a model's settings. There is none without weights."""
    if isinstance(weights, Propensity):
        return {"weights": {"propensity": weights.covariates, "trim": weights.trim}}
    return {} if weights is None else {"weights": weights}
