"""The public function `tipping_point`, which shows how a conclusion depends on δ, a mixture's weight or a bias."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._core import checks
from .._core.diagnostics import Diagnostics
from .._core.errors import warn
from .._core.estimate import Estimate
from .._core.priors import Prior
from .._core.rule import LEVEL, Rule, check_effect, check_side, default_effect_warnings
from .._math.arrays import Array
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
from .tipping_axes import Axis, BiasAxis, DeltaAxis
from .tipping_weight import WeightAxis

Row = dict[str, float]
"""The table's entries at one value of the axis."""
_SMALLEST_TURN = 1e-5
"""A turn in the probability that is smaller than this is not searched for a crossing."""
_AXES: dict[str, type[Axis]] = {"delta": DeltaAxis, "weight": WeightAxis, "bias": BiasAxis}


def tipping_point(
    model: PublicModel,
    effect: str | None = None,
    *,
    below: float | None = None,
    above: float | None = None,
    level: float = LEVEL,
    over: str = "delta",
    prior: Prior | str | None = None,
    seed: int | None = None,
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
) -> TippingPoint:
    """Follow an effect as δ, a mixture's weight or the history's bias varies, and find where the conclusion changes.

    Parameters
    ----------
    model : GLM, Survival, Binomial, Normal or CustomModel
    effect : str, optional
        A row of the posterior summary, or a contrast. The default is the one that looks like the treatment effect.
    below, above : float, optional
        The conclusion is that P(effect < below), or P(effect > above), exceeds `level`. The default is
        the side of no effect that the current data favour or, over a bias, that the posterior with no bias favours.
    level : float
    over : {"delta", "weight", "bias"}
        What varies. The weight is the prior probability of the part of a mixture that borrows: the informative part of
        `RobustMAP`, `MAP` or `SAM`, the spike of `Commensurate`, all but the widest component of a `ControlPrior`, or
        all but the component of a `BetaMixture` that has the lowest mean.
        A bias b is unmeasured confounding: an offset on the history's linear predictor, so that the
        historical patients' hazard, odds or rate is exp(b) times that of current patients who look the same.
        In a linear model their mean is higher by b. A `CustomModel` has no linear predictor, and so no bias.
    prior : prior, optional
        Over the weight, the mixture, which must be given. Over a bias, the prior that is held fixed, which cannot be
        `SAM` or a `ControlPrior`; by default `calibrate` selects it once, with no bias.
    seed, engine, jobs, progress
        As in `calibrate`.

    Returns
    -------
    TippingPoint
        With `table`, and `points`: each δ, weight or bias b at which the conclusion changes.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> tipping = tipping_point(cbf.Normal(current=(0.09, 0.052), historical=(0.205, 0.051)), above=0)
    >>> print(round(tipping.points[0], 3))
    0.074
    >>> trial = cbf.Binomial(current=(12, 50), historical=(30, 200), treated=(35, 100))
    >>> tipping = tipping_point(trial, above=0, over="bias", prior=cbf.Fixed(0.5))
    >>> print(round(tipping.points[0], 2))
    -0.5
    >>> children = cbf.Normal(current=(-0.395, 0.703), historical=(-0.694, 0.13))
    >>> mixture = cbf.RobustMAP(vague_mean=0, vague_sd=3.5)
    >>> print(round(tipping_point(children, below=0, over="weight", prior=mixture).points[0], 2))
    0.7
    """
    checked = check_model(model)
    side = None if below is None and above is None else check_side(below, above)
    run = Run.checked(seed, engine, jobs, progress)
    cautions = Diagnostics(warnings=default_effect_warnings(checked.info, effect, side is not None))
    effect = check_effect(checked.info, effect, checked.effects, True)
    level = checks.fraction(level, "level")
    axis = _AXES[checks.choice(over, "value of over", _AXES)].checked(checked, prior, run)
    cautions += axis.cautions(checked)
    result = run_tipping(checked, effect, side, level, run, axis)
    cautions += Diagnostics(warnings=threshold_warnings(checked.info, result.rule) if result.rule else ())
    result = replace(result, diagnostics=result.diagnostics + cautions)
    warn(result.own_warnings)
    return TippingPoint(result)


def _row(model: Model, axis: Axis, effect: str, threshold: float, run: Run, value: float) -> tuple[Row, Diagnostics]:
    """Return the table's row at one value of the axis, and its diagnostics.

    The probability is that of being below the threshold. Every value has the same seed, which keeps the curve smooth.
    """
    posterior, own, diagnostics = axis.posterior(model, value, effect, run.task("tipping"))
    row = {axis.name: value, **own, "mean": posterior.mean, "sd": posterior.sd}
    row |= zip(("hpdi_low", "hpdi_high"), posterior.hpdi(0.95), strict=True)
    row |= zip(("probability", "probability_se"), posterior.below(threshold), strict=True)
    row |= zip(("median", "low", "high"), posterior.central(0.95), strict=True)
    for mass in axis.intervals:
        row |= zip((f"low_{mass}", f"high_{mass}"), posterior.central(mass / 100)[1:], strict=True)
    return row, diagnostics


def _columns(rows: dict[float, tuple[Row, Diagnostics]]) -> dict[str, Array]:
    """Return the table's columns, in rising order of the axis, from the result of `_row` at each value."""
    ordered = [rows[value][0] for value in sorted(rows)]
    return {name: np.array([row[name] for row in ordered], float) for name in ordered[0]}


def _favoured_side(values: Array, below: Array) -> str:
    """Return "below" or "above", from the probability (values,) that the effect is below its threshold.

    It is the side that is favoured at the value 0, with no borrowing or no bias. Where that leans to neither side, it
    is the side of the nearest value that does.
    """
    below = below[np.argsort(np.abs(values), kind="stable")]
    return "below" if below[np.argmax(np.abs(below - 0.5) > 0.005)] > 0.5 else "above"


def _beside_turns(values: Array, margin: Array, se: Array) -> list[float]:
    """Return the midpoints on both sides of each value where the probability nears the level and then turns back.

    Two crossings can hide there. `margin` is the probability less the level, and `se` its error, each (values,).
    """
    # How much farther from the level each neighbour is, which is negative if the neighbour is across it.
    away = np.sign(margin[1:-1]) * (np.array([margin[:-2], margin[2:]]) - margin[1:-1])
    noise = np.maximum(4 * np.maximum.reduce([se[:-2], se[1:-1], se[2:]]), _SMALLEST_TURN)
    turns = 1 + np.flatnonzero((away.min(axis=0) >= 0) & (away.max(axis=0) > noise))
    return sorted({float(values[turn] + values[turn + side]) / 2 for turn in turns for side in (-1, 1)})


def _crossings(
    values: Array, margin: Array, se: Array, margin_at: Callable[[float], float], definition: str
) -> tuple[Estimate, ...]:
    """Return each value at which the margin changes sign, with its Monte Carlo error, in rising order."""
    from scipy.optimize import brentq

    points = []
    for index in np.flatnonzero(np.diff(margin > 0)):
        low, high = values[index : index + 2]
        error = se[index : index + 2].max() * (high - low) / abs(margin[index + 1] - margin[index])
        point = brentq(margin_at, low, high, xtol=max(error / 10, 1e-9 * values[-1]))
        points.append(Estimate(point, error, definition))
    return tuple(points)


def _borderline_warnings(rule: Rule, axis: Axis, values: Array, margin: Array, se: Array) -> tuple[str, ...]:
    """Return a warning if Monte Carlo error could hide a crossing, make one, or decide the conclusion with no bias.

    A stretch of values within their error of the level is expected where the probability passes through it once.
    """
    close = np.abs(margin) < 2 * se
    if axis.name == "bias" and abs(margin[values == 0][0]) < 3 * se[values == 0][0]:
        return (
            f"With no {axis.name}, {rule.event} is within Monte Carlo error of {rule.level:g}, so another seed could "
            "change the conclusion. Report it as borderline.",
        )
    for start, end in np.flatnonzero(np.diff(close, prepend=False, append=False)).reshape(-1, 2):
        if np.diff(margin[max(start - 1, 0) : end + 1] > 0).sum() != 1:
            return (
                f"{rule.event} comes within its Monte Carlo error of {rule.level:g}, so a tipping point may have been "
                f"missed, or be due to chance. Treat the conclusion as borderline at those values of {axis.name}.",
            )
    return ()


@sharing_parts()
def run_tipping(
    model: Model, effect: str, side: tuple[str, float] | None, level: float, run: Run, axis: Axis | None = None
) -> TippingPointRecord:
    """Return the record behind `tipping_point`, for checked arguments. Its warnings are kept and not raised.

    `side` is "below" or "above" with the threshold, or None for the favoured side of no effect. With no side and no
    value that means no effect, there is no conclusion: only the effect is followed. The default axis is δ.
    """
    with one_blas_thread():
        axis = (axis or DeltaAxis()).prepared(model, effect, run.fork("parts"))
    threshold = side[1] if side else no_effect(model.info, effect)
    row = partial(_row, model, axis, effect, threshold or 0.0, run.task())
    rows: dict[float, tuple[Row, Diagnostics]] = {}

    def examine(values: list[float]) -> dict[str, Array]:
        """Add the rows at these values, and return the columns of all the rows so far."""
        rows.update(zip(values, run.map(row, values, "Tipping point", threads=True), strict=True))
        return _columns(rows)

    table = examine(axis.grid.tolist())
    points: tuple[Estimate, ...] = ()
    by_level: dict[str, tuple[Estimate, ...]] = {}
    rule, borderline = None, Diagnostics()
    if threshold is None:
        del table["probability"], table["probability_se"]
    else:
        # A single arm has no controls unless it borrows, so its side is the one that pooling favours.
        origin = 1 if model.info.uncontrolled and axis.name != "bias" else 0
        direction = side[0] if side else _favoured_side(table[axis.name] - origin, table["probability"])
        rule = Rule(effect, direction, threshold, level)

        def curve() -> tuple[Array, Array, Array]:
            """Return the values, by how much the probability of the rule's event exceeds the level, and its error."""
            return table[axis.name], np.asarray(rule.probability(table["probability"])) - level, table["probability_se"]

        def margin_at(value: float) -> float:
            return float(rule.probability((rows.get(value) or row(value))[0]["probability"]) - level)

        for _ in range(axis.turn_rounds):
            if more := _beside_turns(*curve()):
                table = examine(more)
        if (exact := axis.exact_crossings(rule)) is not None:
            levels = sorted({level, LEVEL, *((100 + mass) / 200 for mass in axis.intervals)})
            points = exact
            by_level = {f"{other:.15g}": axis.exact_crossings(replace(rule, level=other)) or () for other in levels}
        else:
            with one_blas_thread():
                points = _crossings(*curve(), margin_at, f"where {rule.event} is {level:g}")
        borderline = Diagnostics(warnings=_borderline_warnings(rule, axis, *curve()))
        table["probability"] = np.asarray(rule.probability(table["probability"]))
    settings = {"effect": effect, **({rule.side: rule.threshold} if rule else {}), "level": level, **axis.settings}
    return TippingPointRecord(
        info=model.info,
        provenance=provenance(model, run, "tipping_point", settings),
        diagnostics=sum((diagnostics for _, diagnostics in rows.values()), Diagnostics()) + borderline,
        model=model,
        effect=effect,
        points=points,
        rule=rule,
        columns=table,
        over=axis.name,
        prior=axis.prior,
        ratio=axis.ratio,
        stated=axis.stated,
        by_level=by_level,
    )
