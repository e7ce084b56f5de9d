"""The model behind `GLM`: a regression whose likelihood is one of the registered families."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError, warn
from ..._math.arrays import Array
from ..fitting import CategoryShares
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

    def check_statistics(self, outcomes: dict[str, Array]) -> dict[str, Array] | None:
        return self.family.check_statistics(self.design, outcomes[self.design.outcome])

    def category_shares(self, draws: dict[str, Array]) -> CategoryShares | None:
        named = np.array([draws[name].ravel() for name in self.problem.names])
        return self.family.category_shares(self.design, self.contrasts, named)

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        return f"{RegressionModel.methods(settings, title)} {FAMILIES[settings['family']].methods}".rstrip()

    @staticmethod
    def likelihood_class(settings: dict[str, Any]) -> type[Likelihood]:
        return type(FAMILIES[settings["family"]])
