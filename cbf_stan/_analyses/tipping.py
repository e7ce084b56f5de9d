"""The public function `tipping_point`, which shows how a conclusion depends on a fixed weight δ."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._core import checks
from .._core.diagnostics import Diagnostics
from .._core.errors import warn
from .._core.estimate import Estimate
from .._core.priors import Fixed
from .._core.rule import LEVEL, Rule, check_effect, check_side, default_effect_warnings
from .._math.arrays import Array
from .._models.fitting import FittingInterface
from .._models.front import PublicModel, check_model
from .._models.model import Model
from .._models.registry import no_effect
from .._models.scales import threshold_warnings
from .._results.public import TippingPoint
from .._results.tipping import TippingPointRecord
from .._work.run import Run
from .._work.sharing import sharing_parts
from .._work.workers import one_blas_thread
from .provenance import provenance

# Against a large history, most of the change comes at small δ.
_DELTAS = np.concatenate([[0, 1e-5, 1e-4, 0.001, 0.003, 0.01, 0.025], np.arange(1, 21) / 20])
_COLUMNS = ("delta", "mean", "sd", "hpdi_low", "hpdi_high", "probability", "probability_se", "median", "low", "high")


def tipping_point(
    model: PublicModel,
    effect: str | None = None,
    *,
    below: float | None = None,
    above: float | None = None,
    level: float = LEVEL,
    seed: int | None = None,
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
) -> TippingPoint:
    """Follow an effect as δ goes from 0 to 1, and find where the conclusion changes.

    Parameters
    ----------
    model : GLM, Survival, Binomial, Normal or CustomModel
    effect : str, optional
        A row of the posterior summary, or a contrast. The default is the one that looks like the treatment effect.
    below, above : float, optional
        The conclusion is that P(effect < below), or P(effect > above), exceeds `level`. The default is
        the side of no effect that the current data favour.
    level : float
    seed, engine, jobs, progress
        As in `calibrate`.

    Returns
    -------
    TippingPoint
        With `table`, and `deltas`: each δ at which the conclusion changes.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> tipping = tipping_point(cbf.Normal(current=(0.09, 0.052), historical=(0.205, 0.051)), above=0)
    >>> print(round(tipping.deltas[0], 3))
    0.074
    """
    checked = check_model(model)
    side = None if below is None and above is None else check_side(below, above)
    run = Run.checked(seed, engine, jobs, progress)
    cautions = Diagnostics(warnings=default_effect_warnings(checked.info, effect, side is not None))
    cautions += checked.assumption_warnings(Fixed(1))
    effect = check_effect(checked.info, effect, checked.effects, True)
    result = run_tipping(checked, effect, side, checks.fraction(level, "level"), run)
    cautions += Diagnostics(warnings=threshold_warnings(checked.info, result.rule) if result.rule else ())
    result = replace(result, diagnostics=result.diagnostics + cautions)
    warn(result.own_warnings)
    return TippingPoint(result)


def _row(
    model: FittingInterface, effect: str, threshold: float, run: Run, delta: float
) -> tuple[list[float], Diagnostics]:
    """Return the effect's posterior at one δ as a row of `_COLUMNS`, and its diagnostics.

    The probability is that of being below the threshold. Every δ has the same seed, which keeps the curve smooth.
    """
    posterior, diagnostics = model.posterior_at(delta, effect, run.task("tipping"))
    return [
        delta,
        posterior.mean,
        posterior.sd,
        *posterior.hpdi(0.95),
        *posterior.below(threshold),
        *posterior.central(0.95),
    ], diagnostics


def _favoured_side(below: Array) -> str:
    """Return "below" or "above", from the probability (deltas,) that the effect is below its threshold.

    It is the side that the current trial favours alone, at δ = 0. Where that leans to neither side, it is the side of
    the first δ that does.
    """
    return "below" if below[np.argmax(np.abs(below - 0.5) > 0.005)] > 0.5 else "above"


@sharing_parts()
def run_tipping(
    model: Model, effect: str, side: tuple[str, float] | None, level: float, run: Run
) -> TippingPointRecord:
    """Return the record behind `tipping_point`, for checked arguments. Its warnings are kept and not raised.

    `side` is "below" or "above" with the threshold, or None for the favoured side of no effect. With no side and no
    value that means no effect, there is no conclusion: only the effect is followed.
    """
    from scipy.optimize import brentq

    threshold = side[1] if side else no_effect(model.info, effect)
    row = partial(_row, model, effect, threshold or 0.0, run.task())
    rows, diagnostics = zip(*run.map(row, _DELTAS.tolist(), "Tipping point", threads=True), strict=True)
    table = dict(zip(_COLUMNS, np.array(rows).T, strict=True))
    rule, deltas = None, []
    if threshold is None:
        del table["probability"], table["probability_se"]
    else:
        below = table["probability"]
        rule = Rule(effect, side[0] if side else _favoured_side(below), threshold, level)
        table["probability"] = rule.probability(below)
        margin = table["probability"] - level
        known = dict(zip(_DELTAS.tolist(), margin, strict=True))

        def margin_at(delta: float) -> float:
            """Return by how much the probability of the rule's event exceeds the level at this δ."""
            if delta in known:
                return known[delta]
            return float(rule.probability(row(delta)[0][_COLUMNS.index("probability")]) - level)

        with one_blas_thread():
            for index in np.flatnonzero(np.diff(margin > 0)):
                low, high = _DELTAS[index : index + 2]
                slope = abs(margin[index + 1] - margin[index]) / (high - low)
                se = table["probability_se"][index : index + 2].max() / slope
                delta = brentq(margin_at, low, high, xtol=max(se / 10, 1e-9))
                deltas.append(Estimate(delta, se, f"where {rule.event} is {level:g}"))
        if not deltas and (np.abs(margin) < 2 * table["probability_se"]).any():
            warning = (
                f"{rule.event} comes within its Monte Carlo error of {level:g}, so a tipping point may have been "
                "missed. Treat the conclusion as borderline at those values of delta."
            )
            diagnostics += (Diagnostics(warnings=(warning,)),)
    settings = {"effect": effect, **({rule.side: rule.threshold} if rule else {}), "level": level}
    return TippingPointRecord(
        info=model.info,
        provenance=provenance(model, run, "tipping_point", settings),
        diagnostics=sum(diagnostics, Diagnostics()),
        model=model,
        effect=effect,
        deltas=tuple(deltas),
        rule=rule,
        columns=table,
    )
