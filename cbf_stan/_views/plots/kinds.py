"""The figures that each type of result has, and the choice among them."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ..._core import checks
from ..._core.errors import InputError
from ..._results.balance import BalanceRecord
from ..._results.calibration import CalibrationRecord
from ..._results.comparison import ComparisonRecord
from ..._results.description import PriorDescriptionRecord
from ..._results.design import DesignRecord
from ..._results.posterior import PosteriorRecord
from ..._results.result import ResultRecord
from ..._results.simulation import MEASURES, SimulationRecord
from ..._results.tipping import TippingPointRecord
from .balance import love_figure, overlap_figure
from .categories import categories_figure
from .delta import delta_figure, evidence_figure
from .design import drift_figure, power_figure, size_figure
from .effects import forest_figure, tipping_figure
from .grid import grid_figure
from .operating import operating_figure
from .replicates import replicates_figure
from .studies import prior_figure
from .survival import survival_figure

_BORROWING: dict[str, Callable[..., Figure]] = {
    "delta": delta_figure,
    "evidence": evidence_figure,
    "forest": prior_figure,
}
_KINDS: dict[type, dict[str, Callable[..., Figure]]] = {
    CalibrationRecord: {"grid": grid_figure, "replicates": replicates_figure, **_BORROWING},
    PosteriorRecord: {**_BORROWING, "survival": survival_figure, "categories": categories_figure},
    BalanceRecord: {"love": love_figure, "overlap": overlap_figure},
    ComparisonRecord: {"forest": forest_figure},
    PriorDescriptionRecord: {"forest": prior_figure},
    DesignRecord: {"power": power_figure, "size": size_figure, "drift": drift_figure},
    TippingPointRecord: {"tipping": tipping_figure},
    SimulationRecord: {measure: partial(operating_figure, measure=measure) for measure in MEASURES},
}
"""For each type of record, the function that draws each kind of plot. The first kind is the default."""


def checked_kind(result: ResultRecord, kind: str | None, effect: str | None = None) -> str:
    """Return the kind of plot to draw, or raise `InputError` if the result has no such plot or takes no `effect`.

    The default is the result's first kind, or "forest" for a posterior whose prior has no δ.
    """
    kinds = _KINDS[type(result)]
    if isinstance(result, PosteriorRecord):
        # A figure of the outcome is offered only where the fit has it. Asked for elsewhere, it says so itself.
        kinds = {name: draw for name, draw in kinds.items() if name in (*_BORROWING, kind) or getattr(result, name)}
    if kind is None and isinstance(result, PosteriorRecord) and not result.delta_rows:
        kind = "forest"
    kind = next(iter(kinds)) if kind is None else checks.choice(kind, "kind of plot", kinds)
    if effect is not None and not isinstance(result, ComparisonRecord):
        raise InputError("Only a comparison's plot takes an effect. Leave it out.")
    return kind


def plot(result: ResultRecord, kind: str | None = None, effect: str | None = None) -> Figure:
    """Return a figure of the result. `effect` is the quantity that a comparison's figure shows.

    For the "forest" plot of a calibration or a fit, pass the description of its prior, which `gather_plot` returns.
    """
    draw = _KINDS[type(result)][checked_kind(result, kind, effect)]
    return draw(result) if effect is None else draw(result, effect)
