"""`Model`, the class that every model extends, and the records that its methods return.

Its methods are in three interfaces, by who calls them: `fitting.py`, `simulating.py` and `describing.py`. What those
share is in `base.py`. A function that needs only one of them is annotated with that one.
"""

from collections.abc import Collection, Sequence

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.priors import Prior
from .._work.run import Run
from .bias import BiasedPosterior, BiasScale
from .describing import DescribingInterface, Predictive
from .fitting import ArmCurves, Fit, FittingInterface, HistoricalSize, SurvivalCurves
from .simulating import SimulatingInterface

__all__ = ["GROUPED_PLAN", "ArmCurves", "Fit", "HistoricalSize", "Model", "Predictive", "SurvivalCurves"]

GROUPED_PLAN = (
    "Planned counts patients, but these rows are groups of them. Give current as a table of the planned groups, "
    "with any outcomes: simulate ignores them."
)
"""The error for a `Planned` trial in a model whose rows are groups of patients."""


class Model(FittingInterface, SimulatingInterface, DescribingInterface):
    """All that the analyses, the report and the commands know of a model.

    Two methods here return a model that need not be of the same class, which no single interface can name. The others
    are for a model whose history has a linear predictor, which a bias can move.
    """

    def before_trial(self) -> "Model":
        """Return the model whose prior is described: a design that measures the same quantity as a fit does."""
        return self.as_design()

    def for_scenarios(
        self, names_by_scenario: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple["Model", Diagnostics]:
        """Return the model that is ready for some scenarios, and the caveats with which to read their results.

        `names_by_scenario` has the names that each scenario sets. `drifting` is the name that drifts, or "" if none
        does, and `effect` is the one in the success rule.
        """
        return self, Diagnostics()

    def bias_scale(self) -> BiasScale:
        """Return the scale of a bias in the history, or raise an `InputError` if the model can have none."""
        raise InputError(
            f"A bias is an offset on the history's linear predictor, and a {self.info.settings['model']} has none that "
            "is known. Give your program an offset as a column of the data, 0 in the current study, and fit it with "
            'several values in the history. Or use over="delta".'
        )

    def posterior_with_bias(self, bias: float, prior: Prior, effect: str, run: Run) -> BiasedPosterior:
        """Return an effect's posterior, given this bias in the history. A model with a `bias_scale` defines this."""
        raise NotImplementedError
