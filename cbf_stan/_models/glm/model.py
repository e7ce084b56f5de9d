"""The model behind `GLM`: a regression whose likelihood is one of the registered families."""

from collections.abc import Sequence
from typing import Any

from ..._core import checks
from ..._core.errors import InputError, warn
from ..regression.contrasts import Contrasts
from ..regression.likelihood import Likelihood
from ..regression.model import RegressionModel
from ..regression.reading import read_design
from .family import Family
from .ordinal import Ordinal
from .registry import FAMILIES


class GeneralizedLinearModel(RegressionModel):
    """A generalized linear model of a current study and a history. `GLM` documents its arguments."""

    family: Family | Ordinal
    ranks_rows = True

    def __init__(self, formula: str, current: Any, historical: Any, family: str, **options: Any) -> None:
        if isinstance(family, str) and family.casefold() == "binomial":
            raise InputError(
                'R\'s binomial family is named here by its link. Use family="logistic", "probit" or "cloglog".'
            )
        likelihood = FAMILIES[checks.choice(family, "family", FAMILIES)]
        read = read_design(formula, current, historical, likelihood.outcome, options)
        self.set_up(
            likelihood.for_design(read.design), read, {"model": "GLM", "formula": formula, "family": family}, options
        )
        warn(self.info.warnings)

    def make_contrasts(self, taken: Sequence[str]) -> Contrasts:
        return self.family.make_contrasts(self.design, taken)

    @staticmethod
    def likelihood_class(settings: dict[str, Any]) -> type[Likelihood]:
        return type(FAMILIES[settings["family"]])
