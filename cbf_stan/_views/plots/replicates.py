"""Figures of replicated values beside the observed one, for log Bayes factors and for a predictive check."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..._math.arrays import Array
from ..._math.criterion import NULL, TIE
from ..._math.distribution import Weighted
from ..._results.calibration import CalibrationRecord
from ..._results.text import chance, number
from .style import BLUE, GREY, INK, ORANGE, PALE, legend, literal, panels, title

_LEADERS = 3
"""The most hypotheses whose replicates are drawn."""
_BINS = 50
_MOST_SPIKES = 70
"""With more distinct values than this, a distribution is drawn as a histogram."""


def _distribution(axes: Axes, values: Array, weights: Array, edges: Array, split: float) -> float:
    """Draw weighted values (replicates,) between the bins' `edges`, and return the greatest height.

    Few distinct values are drawn as spikes, and more as bars. Those above `split` are blue.
    """
    shown = (edges[0] <= values) & (values <= edges[-1])
    distinct, which = np.unique(values[shown], return_inverse=True)
    if len(distinct) <= _MOST_SPIKES:
        heights = np.bincount(which, weights[shown])
        for side, colour, width in ((distinct > split, BLUE, 2.0), (distinct <= split, GREY, 1.0)):
            axes.vlines(distinct[side], 0, heights[side], color=colour, linewidth=width)
        return float(heights.max(initial=1e-9))
    above, below = (
        np.histogram(values, edges, weights=weights * side)[0] for side in (values > split, values <= split)
    )
    axes.stairs(above, edges, fill=True, color=PALE)
    axes.stairs(above + below, edges, color=BLUE, linewidth=1)
    return float((above + below).max())


def _hide_y_axis(axes: Axes) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def replicates_figure(calibration: CalibrationRecord) -> Figure:
    """Draw a panel for each leading hypothesis: its replicated log Bayes factors, their HPDI and the observed one."""
    criterion, selection = calibration.criterion, calibration.selection
    leaders = calibration.leaders(_LEADERS)
    observed = criterion.observed[leaders]
    values, weights = criterion.excess[leaders] + observed[:, None], criterion.weights[leaders].astype(float)
    weights /= weights.sum(axis=1, keepdims=True)
    # The lower tail is long and thin, and would squeeze the rest.
    tails = [Weighted(*pair).quantile(np.array([0.025, 0.999])) for pair in zip(values, weights, strict=True)]
    needed = np.concatenate([*tails, observed, selection.hpdi_low[leaders], selection.hpdi_high[leaders], [0]])
    step = (np.ptp(needed) or 1) / _BINS
    edges = step * np.arange(np.floor(needed.min() / step) - 1, np.ceil(needed.max() / step) + 2)
    figure, rows = panels(1.4 + 1.05 * len(leaders), len(leaders), sharex=True)
    for row, (axes, index) in enumerate(zip(rows, leaders, strict=True)):
        top = _distribution(axes, values[row], weights[row], edges, TIE)
        zero = axes.axvline(0, color=INK, linestyle=":", linewidth=1.2, label="No preference")
        ends = selection.hpdi_low[index], selection.hpdi_high[index]
        (interval,) = axes.plot(ends, [-0.17 * top] * 2, "|-", color=INK, label=f"{selection.hpdi:.0%} HPDI")
        (observed_mark,) = axes.plot(observed[row], -0.17 * top, "D", color=ORANGE, mec="white", ms=8, label="Observed")
        axes.set(xlim=edges[[0, -1]], ylim=(-0.36 * top, 1.05 * top))
        name = f"{calibration.priors[index]}{', selected' if index == selection.index else ''}"
        shown = chance(selection.survival[index], 2)
        facts = f"P(replicate > 0) {'= ' if shown[0].isdigit() else ''}{shown}, score {number(selection.score[index])}"
        axes.set_title(literal(f"{name}: {facts}", 76), loc="left", fontsize=10)
        _hide_y_axis(axes)
    rows[-1].set_xlabel(literal(f"Log Bayes factor against {calibration.priors[-1]}"))
    spiked = not rows[-1].patches
    key = Line2D([], [], color=BLUE, marker="|", ms=11, mew=2, ls="") if spiked else Patch(fc=PALE, ec=BLUE)
    key.set_label("Replicates above 0")
    legend(figure, [key, observed_mark, interval, zero], 4)
    which = "closest hypotheses" if selection.index == NULL else "leading priors"
    title(figure, f"Replicated log Bayes factors of the {which}")
    return figure


def predictive_figure(statistics: Mapping[str, tuple[float, Array]]) -> Figure:
    """Draw a panel for each named statistic, from its observed value and its replicated values (replicates,)."""
    columns = 2 if len(statistics) == 4 else min(len(statistics), 3)
    rows = math.ceil(len(statistics) / columns)
    figure, frames = panels(0.8 + 1.45 * rows, rows, columns, gridspec_kw={"wspace": 0.1})
    for axes, (name, (observed, values)) in zip(frames, statistics.items(), strict=False):
        values = values[np.isfinite(values)]
        needed = np.append(np.quantile(values, [0.002, 0.998]) if len(values) else [], observed)
        margin = (np.ptp(needed) or 1) / 20
        edges = np.linspace(needed.min() - margin, needed.max() + margin, 28)
        top = _distribution(axes, values, np.ones(len(values)), edges, -np.inf)
        axes.axvline(observed, color=ORANGE, linewidth=1.2)
        (observed_mark,) = axes.plot(observed, 1.12 * top, "D", color=ORANGE, mec="white", ms=8, label="Observed")
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1.24 * top))
        axes.set_xlabel(literal(name, 72 // columns), fontsize=9.5)
        # Rates a day, and large counts, have long labels.
        long = edges[-1] - edges[0] < 0.1 or np.abs(edges).max() >= 1e4
        axes.xaxis.set_major_locator(MaxNLocator(7 - columns - 2 * long, integer=bool((values % 1 == 0).all())))
        _hide_y_axis(axes)
    for axes in frames[len(statistics) :]:
        axes.remove()
    legend(figure, [Line2D([], [], color=BLUE, label="Replicated from the posterior"), observed_mark])
    title(figure, "Posterior predictive check")
    return figure
