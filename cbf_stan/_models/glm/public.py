"""The GLM as users see it."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..._data import Propensity
from ..front import PublicModel
from ..regression.initial_prior import ByCoefficient
from .model import GeneralizedLinearModel


class GLM(PublicModel):
    """A generalized linear model of a current study, which may borrow from a historical one.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ age + treatment"``, ``"events/trials ~ arm"`` or ``"y ~ arm + offset(log(time))"``.
    current : path, DataFrame or Planned
    historical : path, DataFrame or Published, or a list of them
        A `Published` gives a paper's effect or control arm, where there are no patients' rows.
    family : {"logistic", "probit", "cloglog", "poisson", "negative_binomial", "ordinal", "gaussian"}
        An ordinal outcome is whole numbers, an ordered factor, or ``ordered(grade, c("Mild", "Severe"))``.
    table, study : path or DataFrame, and str, optional
        One table and its column of study labels. `current` and `historical` are then labels.
    initial_mean, initial_sd : float, list or dict by coefficient, optional
        The normal initial prior. The default is N(0, 10²); for "gaussian" it follows the outcome's scale.
    initial_cov : matrix, optional
        The coefficients' prior covariance, instead of `initial_sd`.
    control : dict, optional
        The treatment column and its control arm, such as ``{"arm": "Placebo"}``. A historical study that lacks the
        column is taken as controls. Without it, both are inferred where that is safe.
    not_borrowed : list of str, optional
        Coefficients, terms or columns for which the historical study gets its own coefficients. Naming the
        treatment borrows the control arm alone. A parameter such as "sigma" or "dispersion" can be named too.
    deltas : {"shared", "each"}
        Whether several historical studies share one δ, or a Beta prior gives each of up to 3 its own.
    weights : str or Propensity, optional
        A weight for each historical patient: the name of a column of the history, or a `Propensity` model that
        estimates them. A patient's likelihood is raised to the power δ times that weight. See `balance`.
    missing : {"error", "drop"}
        What to do about rows with missing values, and rows whose subject a joined file lacks.
    rename : dict, optional
        New names for columns, such as ``{"TRTP": "arm"}``, in every study and joined file that has them.
    join : path or DataFrame, optional
        A file with one row for each subject, such as ADSL, whose columns are added to `current` or to `table`.
    recode : dict, optional
        New values, such as ``{"arm": {"PBO": "Placebo"}}``, or an expression, such as ``{"age": "age / 12"}``.
    where : str, optional
        The rows to keep in every study, such as ``'PARAMCD == "OS" & ITTFL == "Y"'``. The four steps run in this order.
    historical_rename, historical_join, historical_recode, historical_where : optional
        The same for the history alone: one for all its studies, or a list with one, or None, for each.

    Examples
    --------
    >>> import pandas as pd
    >>> new = pd.DataFrame({"events": [12, 6], "patients": [40, 40], "treated": [0, 1]})
    >>> old = pd.DataFrame({"events": [61], "patients": [200]})
    >>> GLM("events/patients ~ treated", new, old, family="logistic", control={"treated": 0})
    <Logistic regression: events/patients ~ treated>
    """

    def __init__(
        self,
        formula: str,
        current: Any,
        historical: Any,
        family: str,
        *,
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
        super().__init__(
            GeneralizedLinearModel,
            formula=formula,
            current=current,
            historical=historical,
            family=family,
            table=table,
            study=study,
            initial_mean=initial_mean,
            initial_sd=initial_sd,
            initial_cov=initial_cov,
            control=control,
            not_borrowed=not_borrowed,
            deltas=deltas,
            weights=weights,
            missing=missing,
            rename=rename,
            historical_rename=historical_rename,
            join=join,
            historical_join=historical_join,
            recode=recode,
            historical_recode=historical_recode,
            where=where,
            historical_where=historical_where,
        )
