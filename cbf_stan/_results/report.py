"""The results that a report shows. `_analyses/report.py` gathers them, and `_views/report/` lays them out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.rule import Rule
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._models.registry import model_class_of
from .balance import BalanceRecord
from .calibration import CalibrationRecord
from .comparison import ComparisonRecord
from .description import PriorDescriptionRecord
from .design import DesignRecord
from .posterior import PosteriorRecord
from .result import ResultRecord
from .simulation import SimulationRecord
from .text import Block
from .tipping import TippingPointRecord

MISFIT = 0.01
"""A posterior predictive p value below this draws a warning."""


@dataclass(frozen=True)
class Statistic:
    """One statistic of a posterior predictive check: its observed value, and its values (replicates,)."""

    name: str
    observed: float
    replicated: Array

    @property
    def p_value(self) -> float:
        """Return twice the smaller tail. Ties count in both, and the observed value counts as one more replicate."""
        tie = np.isclose(self.replicated, self.observed, rtol=1e-12, atol=0)
        tails = ((tie | side).sum() for side in (self.replicated < self.observed, self.replicated > self.observed))
        return float(min(2 * (min(tails) + 1) / (len(self.replicated) + 1), 1))


def misfit_warnings(statistics: Sequence[Statistic], guide: str = "") -> tuple[str, ...]:
    """Return a warning that names the statistics which fail the check, if any do. `guide` is the model's advice."""
    failed = [statistic.name for statistic in statistics if statistic.p_value < MISFIT]
    if not failed:
        return ()
    warning = (
        f"The posterior predictive check fails (p below {MISFIT:g}) for: {'; '.join(failed)}. The model may not suit "
        "the current data, or the historical data may pull it away from them. Compare with no borrowing."
    )
    return (f"{warning} {guide}" if guide else warning,)


@dataclass(frozen=True)
class ReportContent:
    """A result and the further analyses that its report shows.

    A field is None where that analysis does not apply, or needs the model that a loaded result lacks.
    """

    result: ResultRecord
    """The result that is reported. It is also in the field below that has its type."""
    effect: str
    command: str | None
    """The command line that gives the report again. Without one, the report shows Python code."""
    rule: Rule | None = None
    side_was_given: bool = True
    """False if the rule's side was taken from the data."""
    effect_is_guessed: bool = False
    """True if the effect was neither named nor clear, so that no conclusion is drawn."""
    calibration: CalibrationRecord | None = None
    posterior: PosteriorRecord | None = None
    sampling: Sampling | None = None
    """How `posterior` was sampled, where it is the fit under a calibration's selected prior."""
    comparison: ComparisonRecord | None = None
    tipping: TippingPointRecord | None = None
    bias: TippingPointRecord | None = None
    """The tipping point over the history's bias. Where it is the result itself, it is `tipping` too."""
    weight: TippingPointRecord | None = None
    """The tipping point over a mixture prior's weight. Where it is the result itself, it is `tipping` too."""
    why_no_bias: str = ""
    """The reason that there is no `bias`, where the report should have had one."""
    simulation: SimulationRecord | None = None
    design: DesignRecord | None = None
    description: PriorDescriptionRecord | None = None
    balance: BalanceRecord | None = None
    thresholds: tuple[Block, ...] = ()
    """The command line's account of the levels that hold a simulation's type I error."""
    statistics: tuple[Statistic, ...] = ()
    """The statistics of the posterior predictive check."""
    new_warnings: tuple[str, ...] = ()
    """The warnings of the analyses that were run for the report."""

    @property
    def warnings(self) -> list[str]:
        """Return every warning that heads the report, each of them once."""
        of_posterior = self.posterior.warnings if self.calibration and self.posterior else ()
        misfit = misfit_warnings(self.statistics, model_class_of(self.result.info).check_guide)
        return list(dict.fromkeys((*self.result.warnings, *of_posterior, *self.new_warnings, *misfit)))
