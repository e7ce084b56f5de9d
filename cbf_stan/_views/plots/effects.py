"""Figures of an effect under different degrees of borrowing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._core import checks
from ..._core.model_info import ModelInfo
from ..._core.priors import CBF
from ..._math.arrays import Array
from ..._models.scales import ratio_name
from ..._results.comparison import ComparisonRecord
from ..._results.tipping import FURTHER_INTERVALS, TippingPointRecord, weight_text
from .style import BLUE, GREY, INK, ORANGE, PALE, SMALL_DELTA, delta_axis, legend, literal, panels, ratio_axis, title

_REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1.3}
_RATIO_TICKS = (0.1, 0.2, 0.5, 1, 2, 5, 10)
_INTERVAL_SHADES = ("#deecf6", "#c2dcee", PALE, "#86b9db")
"""The colours of nested intervals, from the widest to the narrowest."""


def _axis_label(info: ModelInfo, effect: str) -> str:
    """Return the axis label of an effect. Readers expect a ratio, so its logarithm must not pass for one."""
    return f"{effect} (log {info.ratios[effect]})" if effect in info.ratios else effect


def forest_figure(comparison: ComparisonRecord, effect: str | None = None) -> Figure:
    """Draw an effect's posterior median and 95% interval under each prior. The default is the model's own effect."""
    info, table = comparison.info, comparison.table
    effect = info.effect if effect is None else checks.choice(effect, "effect", dict.fromkeys(table.parameter))
    rows = table[table.parameter == effect].to_dict("records")
    ratio = ratio_name(info, effect) if info.aliases else ""
    priors = comparison.provenance["settings"]["priors"]
    labels = [literal(row["prior"], 24) for row in rows]
    figure, (axes,) = panels(
        1.2 + 0.5 * bool(ratio) + len(rows) * (0.42 if any("\n" in label for label in labels) else 0.32)
    )
    for place, row in enumerate(rows):
        colour, marker = (ORANGE, "D") if priors.get(row["prior"]) == CBF else (BLUE, "o")
        axes.plot([row["low"], row["high"]], [place, place], color=colour, linewidth=2)
        axes.plot(row["median"], place, marker, color=colour, mec="white", ms=8)
    if (threshold := info.threshold if effect == info.effect else info.no_effect.get(effect)) is not None:
        axes.axvline(threshold, **_REFERENCE)
    name, posterior = _axis_label(info, effect), next(iter(comparison.posteriors.values()))
    if posterior.survival and posterior.depends_on_horizon(effect):
        name += f" at time {posterior.survival.horizon:.4g}"
    axes.set_yticks(range(len(rows)), labels)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=literal(name, 36))
    axes.locator_params(axis="x", nbins=5)
    ratio_axis(axes, ratio, "top")
    numbers = axes.secondary_yaxis("right")
    cells = comparison.effect_table(effect, table).rows
    numbers.set_yticks(range(len(rows)), [f"{median} ({interval})" for _, median, interval, *_ in cells], fontsize=9)
    for side, name in ((axes, "left"), (numbers, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[name].set_visible(False)
    title(figure, "Posterior median and 95% interval under each prior")
    return figure


def tipping_figure(tipping: TippingPointRecord) -> Figure:
    """Draw the effect at each δ, weight or bias and, if there is a rule, its probability and tipping points below.

    Where δ adapts to a bias, a last panel has its mean. Over a mixture's weight, it has the posterior weight.
    """
    table, rule = tipping.columns, tipping.rule
    values = table["ratio" if tipping.ratio else tipping.over]
    points = np.exp(tipping.points) if tipping.ratio else np.array(tipping.points)
    over_weight = tipping.over == "weight"
    borrowing, borrowing_label = (
        ("posterior_weight", "Posterior weight") if over_weight else ("mean_delta", "Mean of δ")
    )
    adapts = bool(np.isfinite(table[borrowing]).all()) if over_weight else tipping.delta_adapts
    shown, estimate, interval = tipping.estimates
    figure, rows = panels((4.8 if rule else 3.2) + 1.9 * adapts, (2 if rule else 1) + adapts, sharex=True)
    handles: list[Any] = rows[0].plot(values, shown["median"], color=BLUE, linewidth=2, label=f"Posterior {estimate}")
    band = _INTERVAL_SHADES[0] if over_weight else PALE
    handles.append(rows[0].fill_between(values, shown["low"], shown["high"], color=band, label=interval))
    for mass, shade in zip(FURTHER_INTERVALS[::-1], _INTERVAL_SHADES[1:], strict=True) if over_weight else ():
        ends = table[f"low_{mass}"], table[f"high_{mass}"]
        handles.append(rows[0].fill_between(values, *ends, color=shade, linewidth=0, label=f"{mass}% interval"))
    rows[0].set_ylabel(literal(_axis_label(tipping.info, tipping.effect), 24))
    if rule:
        handles.append(rows[0].axhline(rule.threshold, label=f"Threshold, {rule.threshold:g}", **_REFERENCE))
        chance, error = table["probability"], 2 * table["probability_se"]
        # The tipping points are known points of the curve too.
        places = np.searchsorted(values, points)
        rows[1].plot(np.insert(values, places, points), np.insert(chance, places, rule.level), color=BLUE, lw=2)
        rows[1].vlines(values, chance - error, chance + error, color=BLUE, linewidth=0.8)
        needed = f"Probability needed, {rule.level:g}"
        handles.append(rows[1].axhline(rule.level, color=INK, linestyle="--", linewidth=1.1, label=needed))
        # A floor on the span keeps Monte Carlo noise from looking like a trend.
        low, high = min(chance.min(), rule.level), max(chance.max(), rule.level)
        margin = max(0.08 * (high - low), 0.2 * min(rule.level, 1 - rule.level))
        rows[1].set(ylim=(low - margin, high + margin), ylabel=literal(rule.event, 24))
        rows[1].set_yticks(
            [tick for tick in rows[1].get_yticks() if max(low - margin, 0) <= tick <= min(high + margin, 1)]
        )
        for point in points:
            for axes in rows:
                axes.axvline(point, color=ORANGE, linewidth=1)
            label = f"Tipping point, {'δ =' if tipping.over == 'delta' else tipping.ratio or tipping.over} "
            label += weight_text(point) if over_weight else f"{point:.3g}"
            handles += rows[1].plot(point, rule.level, "D", color=ORANGE, mec="white", ms=8, zorder=4, label=label)
    if adapts:
        rows[-1].plot(values, table[borrowing], color=BLUE, linewidth=2)
        rows[-1].set(ylim=(0, 1), ylabel=borrowing_label)
    if tipping.over == "delta":
        _tipping_delta_axis(rows[-1], tipping)
        if tipping.info.uncontrolled:
            _limit_to_informed(rows[0], tipping)
        heading = "The effect at each fixed weight"
    elif over_weight:
        rows[-1].set(xlim=(0, 1), xlabel="Prior weight of the part that borrows")
        heading = "The effect at each prior weight of the mixture"
    else:
        _bias_axis(rows, values, tipping.ratio)
        heading = "The effect at each bias in the historical data"
    if over_weight or tipping.info.aliases:
        ratio_axis(rows[0], ratio_name(tipping.info, tipping.effect), "right")
    figure.align_ylabels()
    legend(figure, handles, 2)
    title(figure, heading)
    return figure


def _limit_to_informed(axes: Axes, tipping: TippingPointRecord) -> None:
    """Fit the effect's axis to the larger δ, since a single arm's interval widens without bound as δ goes to 0."""
    shown, informed = tipping.estimates[0], tipping.columns["delta"] >= SMALL_DELTA
    ends = [shown["low"][informed].min(), shown["high"][informed].max()]
    ends += [tipping.rule.threshold] if tipping.rule else []
    margin = 0.1 * (max(ends) - min(ends))
    axes.set_ylim(min(ends) - margin, max(ends) + margin)


def _tipping_delta_axis(axes: Axes, tipping: TippingPointRecord) -> None:
    """Label the axis of δ, and stretch its small values if that is where the effect or the conclusion changes."""
    delta, shown = tipping.columns["delta"], tipping.estimates[0]
    # An odds ratio's mean can be infinite.
    middle = shown["median"] if np.isfinite(shown["median"]).all() else shown["high"]
    early = np.ptp(middle[delta <= SMALL_DELTA]) > np.ptp(middle) / 2
    if early or min(tipping.points, default=1) < SMALL_DELTA:
        delta_axis(axes, "symlog", delta[1])
    else:
        delta_axis(axes)


def _bias_axis(rows: Sequence[Axes], values: Array, ratio: str) -> None:
    """Label the axis of the bias, whose `values` are ratios if `ratio` names them, and mark no bias in each panel."""
    for axes in rows:
        axes.axvline(1 if ratio else 0, color=GREY, linewidth=0.8, zorder=1)
    label = "Unmeasured difference, historical less current patients"
    if ratio:
        label = f"Unmeasured {ratio}, historical over current patients"
        rows[-1].set_xscale("log")
        rows[-1].set_xticks(_RATIO_TICKS, [f"{tick:g}" for tick in _RATIO_TICKS])
        rows[-1].minorticks_off()
    rows[-1].set_xlabel(label)
    rows[-1].set_xlim(*((_RATIO_TICKS[0], _RATIO_TICKS[-1]) if ratio else values[[0, -1]]))
