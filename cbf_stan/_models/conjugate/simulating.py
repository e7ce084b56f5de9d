"""What simulations and designs ask of a conjugate model."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Self

from ..._core.diagnostics import Diagnostics
from ..._math.arrays import Array
from ..._work.run import Run
from ..trials import AnalysisPlan
from .base import ConjugateModel
from .operating import Operating, Truths


class ExactSimulating(ConjugateModel):
    """The part of a conjugate model that `simulate`, `design` and `optimal_prior` call."""

    @abstractmethod
    def outcomes_at(self, theta: float) -> tuple[Array, Array]:
        """Return outcomes and their probabilities at this θ, which serve for the mean of a smooth function of them."""

    @property
    @abstractmethod
    def standard_errors(self) -> list[float]:
        """The standard errors of the history's estimate of θ, of the current one, and of any treated arm's.

        With no history, the first arm's stands in for the history's.
        """

    @abstractmethod
    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> Operating:
        """Return the chances of success under the plan's priors, for these truths.

        With `whole`, enough outcomes are analysed for a table of those that succeed as well.
        """

    def for_scenarios(
        self, names_by_scenario: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple[Self, Diagnostics]:
        return self, self.deltas.scenario_diagnostics(self)
