"""The public function `balance`, which shows how alike the current and the historical patients are."""

from dataclasses import replace

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.model_info import ModelInfo
from .._models.front import PublicModel, check_model
from .._results.balance import BalanceRecord
from .._results.public import Balance
from .._work.run import Run
from .provenance import provenance


def balance(model: PublicModel) -> Balance:
    """Compare the studies' covariates, before and after the history is weighted.

    Nothing in the result depends on an outcome or on a current patient's arm, so it can be seen before the trial is
    unblinded. Until the outcomes exist, give the model ``Planned(size, covariates=...)`` as its current study.

    Parameters
    ----------
    model : GLM, Survival or CustomModel
        The covariates compared are those of its `Propensity`, if it has one, and its own.

    Returns
    -------
    Balance
        With the `weights`, their `effective_size` and the `table` of standardized differences.

    Examples
    --------
    >>> import cbf_stan as cbf, pandas as pd
    >>> new = pd.DataFrame({"died": [0, 1, 0, 0] * 10, "old": [0] * 30 + [1] * 10})
    >>> past = pd.DataFrame({"died": [0, 1, 0, 1] * 20, "old": [0] * 40 + [1] * 40})
    >>> found = cbf.balance(cbf.GLM("died ~ 1", new, past, "logistic", weights=cbf.Propensity("old")))
    >>> round(found.effective_size), found.table.loc["old", ["current", "historical", "weighted"]].round(2).tolist()
    (64, [0.25, 0.5, 0.25])
    """
    checked = check_model(model, planned=True)
    if checked.info.published:
        raise InputError(
            "balance needs the historical patients' rows, and a Published history has none. Compare the paper's "
            "baseline table with the current patients', which a report lists."
        )
    if checked.history_weights is None:
        raise InputError(
            f"A {checked.info.settings['model']} has each study's totals, and no covariates to compare. balance needs "
            "the patients' rows, in a GLM, a Survival model or a CustomModel."
        )
    info = _blinded(checked.info, checked.history_weights.plan_notes)
    origin = provenance(checked, Run(0), "balance", {}) | {"seed": None, "model": info.settings}
    weights = checked.history_weights.by_row.copy()
    return Balance(BalanceRecord(info=info, provenance=origin, diagnostics=Diagnostics(), weights=weights))


def _blinded(info: ModelInfo, plan_notes: tuple[str, ...]) -> ModelInfo:
    """Return only as much of a model's description as says nothing of the outcomes.

    Its other notes and warnings may count events, and a default initial prior may follow the outcome's mean and SD.
    """
    assert info.balance is not None
    settings = {name: value for name, value in info.settings.items() if not name.startswith("initial_")}
    blank = ModelInfo(info.title, settings, info.hashes, [], "", None, info.ratios, planned=info.planned)
    return replace(
        blank,
        notes=info.balance.notes + plan_notes,
        warnings=info.balance.warnings,
        rows_kept=info.rows_kept,
        initial_arguments=info.initial_arguments,
        balance=info.balance,
    )
