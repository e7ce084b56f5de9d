"""Which figures each result has."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ..._core import checks
from ..._core.errors import InputError
from ..._results.calibration import CalibrationRecord
from ..._results.comparison import ComparisonRecord
from ..._results.description import PriorDescriptionRecord
from ..._results.design import DesignRecord
from ..._results.posterior import PosteriorRecord
from ..._results.result import ResultRecord
from ..._results.simulation import MEASURES, SimulationRecord
from ..._results.tipping import TippingPointRecord
from .delta import delta_figure, evidence_figure
from .design import drift_figure, power_figure, size_figure
from .effects import forest_figure, tipping_figure
from .grid import grid_figure
from .operating import operating_figure
from .replicates import replicates_figure
from .studies import prior_figure, studies_figure
from .survival import survival_figure

_BORROWING = {"delta": delta_figure, "evidence": evidence_figure, "forest": studies_figure}
_KINDS: dict[type, dict[str, Callable[..., Figure]]] = {
    CalibrationRecord: {"grid": grid_figure, "replicates": replicates_figure, **_BORROWING},
    PosteriorRecord: {**_BORROWING, "survival": survival_figure},
    ComparisonRecord: {"forest": forest_figure},
    PriorDescriptionRecord: {"forest": prior_figure},
    DesignRecord: {"power": power_figure, "size": size_figure, "drift": drift_figure},
    TippingPointRecord: {"tipping": tipping_figure},
    SimulationRecord: {measure: partial(operating_figure, measure=measure) for measure in MEASURES},
}


def plot(result: ResultRecord, kind: str | None = None, effect: str | None = None) -> Figure:
    """The default kind is the result's first that its prior has."""
    kinds = _KINDS[type(result)]
    if isinstance(result, PosteriorRecord) and result.survival is None and kind != "survival":
        kinds = {**_BORROWING}
    if kind is None and isinstance(result, PosteriorRecord) and not result.delta_rows:
        kind = "forest"
    draw = kinds[next(iter(kinds)) if kind is None else checks.choice(kind, "kind of plot", kinds)]
    if effect is None:
        return draw(result)
    if not isinstance(result, ComparisonRecord):
        raise InputError("Only a comparison's plot takes an effect. Leave it out.")
    return draw(result, effect)
