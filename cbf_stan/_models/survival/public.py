"""The survival model as users see it."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..._data import Propensity
from ..front import PublicModel
from ..regression.initial_prior import ByCoefficient
from .model import SurvivalModel


class Survival(PublicModel):
    """A proportional hazards model of a current study, which may borrow from a historical one.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ treatment + age"``, ``"Surv(AVAL, 1 - CNSR) ~ TRTP"`` or
        ``"Surv(time, status == 2) ~ arm"``. The event is 1, and censoring 0.
    current, historical
        As in `GLM`. All studies must be in one unit of time. A `Published` history gives a hazard ratio.
    baseline : {"piecewise", "exponential", "weibull", "cure"}
    breaks : list of float, optional
        The times at which a piecewise hazard changes. The default is up to four quantiles of the event times.
    horizon : float, optional
        The time at which the arms' survival is compared, and up to which its restricted mean is. The default is
        just under the shorter of the studies' longest times.
    table, study, initial_mean, initial_sd, initial_cov, control, not_borrowed, deltas, weights, missing
        As in `GLM`.
    rename, historical_rename, join, historical_join, recode, historical_recode, where, historical_where
        As in `GLM`.

    Examples
    --------
    >>> import pandas as pd
    >>> new = pd.DataFrame({"months": [3, 8, 12, 5, 14, 20], "died": [1, 1, 0, 1, 0, 0], "arm": [0, 0, 0, 1, 1, 1]})
    >>> old = pd.DataFrame({"months": [2, 7, 9, 18], "died": [1, 1, 0, 1]})
    >>> Survival("Surv(months, died) ~ arm", new, old, baseline="weibull", control={"arm": 0})
    <Weibull survival: Surv(months, died) ~ arm>
    """

    def __init__(
        self,
        formula: str,
        current: Any,
        historical: Any,
        baseline: str = "piecewise",
        *,
        breaks: Sequence[float] | None = None,
        horizon: float | None = None,
        table: Any = None,
        study: str | None = None,
        initial_mean: ByCoefficient = None,
        initial_sd: ByCoefficient = None,
        initial_cov: Any = None,
        control: Mapping[str, Any] | None = None,
        not_borrowed: str | Sequence[str] = (),
        deltas: str = "shared",
        weights: str | Propensity | None = None,
        missing: str = "error",
        rename: Mapping[str, str] | None = None,
        historical_rename: Mapping[str, str] | Sequence[Mapping[str, str] | None] | None = None,
        join: Any = None,
        historical_join: Any = None,
        recode: Mapping[str, Any] | None = None,
        historical_recode: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
        where: str | None = None,
        historical_where: str | Sequence[str | None] | None = None,
    ) -> None:
        data = {"table": table, "study": study, "control": control, "missing": missing, "deltas": deltas}
        initial = {"initial_mean": initial_mean, "initial_sd": initial_sd, "initial_cov": initial_cov}
        own = {"baseline": baseline, "breaks": breaks, "horizon": horizon, "not_borrowed": not_borrowed}
        super().__init__(
            SurvivalModel,
            formula=formula,
            current=current,
            historical=historical,
            weights=weights,
            rename=rename,
            historical_rename=historical_rename,
            join=join,
            historical_join=historical_join,
            recode=recode,
            historical_recode=historical_recode,
            where=where,
            historical_where=historical_where,
            **own,
            **data,
            **initial,
        )
