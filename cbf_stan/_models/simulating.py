"""What `simulate`, `design` and `optimal_prior` ask of a model: true values, and trials that arise from them."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

from .._work.run import Run
from .base import ModelBase
from .trials import AnalysisPlan, Trials


class SimulatingInterface(ModelBase):
    """The methods by which a model serves as the design of a trial whose outcomes are not yet known."""

    usual_contrasts: ClassVar[tuple[str, ...]] = ()
    """The contrasts that a simulation lists among its true values without being asked."""

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        """The number of the current trial's patients, by arm or in all. It is empty if they are not known."""
        return ()

    @property
    def driftable(self) -> tuple[str, ...]:
        """The names whose true values a scenario can move away from the history's."""
        return self.effects

    def as_design(self) -> Self:
        """Return the model for a simulation, in which nothing depends on the current outcomes."""
        return self

    def given_truths(self, truths: Sequence[Mapping[str, float]]) -> Self:
        """Return the design for these scenarios. It learns from them any true values that the history cannot give."""
        return self

    @abstractmethod
    def with_outcome(self, outcome: Any) -> Self:
        """Return a model with the same design and history, and these current outcomes."""

    @abstractmethod
    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        """Return the true value of every quantity in a scenario.

        `truth` sets some values by name, and the others take the history's estimates. `drift` has amounts to add.
        """

    @abstractmethod
    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> Iterable[Trials]:
        """Return the analysed trials of each scenario: all that can occur, or else `count` simulated ones.

        A scenario may be simulated only when it is read, so that one at a time is in memory.
        """
