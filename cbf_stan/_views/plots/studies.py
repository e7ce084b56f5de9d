"""Figures with a row for each study: its estimate beside a prior, or the posterior of its own δ."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._core.errors import InputError
from ..._core.priors import Hypothesis
from ..._math.arrays import Array
from ..._models.scales import ratio_name
from ..._results.description import PriorDescriptionRecord
from ..._results.posterior import PosteriorRecord
from ..._results.text import decimals, number
from .style import BLUE, GREY, INK, ORANGE, PALE, SMALL_DELTA, delta_axis, legend, literal, panels, ratio_axis, title

_MOST_NAMED = 50
"""The most rows that get a label."""
_LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
"""The quantiles that a row of δ shows: its median, and its central 50% and 95% intervals."""


def _row_axes(labels: Sequence[str], cells: Sequence[str]) -> tuple[Figure, Axes]:
    """Return a figure and axes with a row for each label, and that row's text from `cells` on the right.

    Of very many rows only some are named, and always the last.
    """
    count = len(labels)
    step = math.ceil(count / _MOST_NAMED)
    named = range(count - 1, -1, -step)
    shown = [literal(labels[place], 26) for place in named]
    figure, (axes,) = panels(1.6 + len(named) * (0.38 if any("\n" in label for label in shown) else 0.27))
    axes.set_yticks(named, shown, fontsize=9.5)
    axes.set_ylim(count - 1 + 0.6 * step, -0.6 * step)
    numbers = axes.secondary_yaxis("right")
    numbers.set_yticks(named, [cells[place] for place in named], fontsize=9)
    for side, name in ((axes, "left"), (numbers, "right")):
        side.tick_params(axis="y", length=0, pad=8)
        side.spines[name].set_visible(False)
    return figure, axes


def _axis_limits(studies: Array, everything: Array) -> tuple[float, float]:
    """Return the ends of the axis, from the studies' intervals (studies, 3) and those of all the rows (rows, 3).

    A vague prior must not squeeze the studies into a line, so it is cut off at twice their range.
    """
    everything = everything[np.isfinite(everything)]
    studies = studies[np.isfinite(studies)] if np.isfinite(studies).sum() > 1 else everything
    reach = 2 * np.ptp(studies)
    low, high = max(everything.min(), studies.min() - reach), min(everything.max(), studies.max() + reach)
    return low - 0.04 * (high - low), high + 0.04 * (high - low)


def prior_figure(description: PriorDescriptionRecord) -> Figure:
    """Draw the forest plot: the historical studies' estimates, then the prior, then the current study's estimate."""
    estimates = sorted(description.estimates, key=lambda study: study.current)
    historical_count = sum(not study.current for study in estimates)
    rows = [(study.label, study.low, study.estimate, study.high) for study in estimates]
    looks = [(INK, "o", "Current study") if study.current else (BLUE, "s", "Historical study") for study in estimates]
    studies = np.array([row[1:] for row in rows])
    if prior := next(iter(description.rows.values()), None):
        rows.insert(historical_count, ("Prior", prior["low"], prior["median"], prior["high"]))
        looks.insert(historical_count, (ORANGE, "D", "Prior"))
    values = np.array([row[1:] for row in rows])
    if not np.isfinite(values).any():
        raise InputError(f"There is nothing to plot: neither the studies nor the prior estimate {description.words}.")
    start, end = _axis_limits(studies, values)
    places = decimals(min(end - start, *(high - low for _, low, _, high in rows if high > low)))
    cells = [f"{number(mid, places)} ({number(low, places)} to {number(high, places)})" for _, low, mid, high in rows]
    figure, axes = _row_axes([row[0] for row in rows], cells)
    for place, ((low, middle, high), (colour, marker, _)) in enumerate(zip(values, looks, strict=True)):
        axes.plot(np.clip([low, high], start, end), [place, place], color=colour, linewidth=1.8)
        axes.plot(middle, place, marker, color=colour, mec="white", ms=8 if len(rows) <= _MOST_NAMED else 4)
        for beyond, edge, arrow in ((low < start, start, "<"), (high > end, end, ">")):
            if beyond:
                axes.plot(edge, place, arrow, color=colour, ms=6, clip_on=False)
    if prior:
        axes.axvspan(prior["low"], prior["high"], color=ORANGE, alpha=0.09, linewidth=0)
        axes.axvline(prior["median"], color=GREY, linestyle=":", linewidth=1.1, zorder=1)
    axes.set(xlim=(start, end), xlabel=literal(description.words[:1].upper() + description.words[1:], 44, 3))
    axes.locator_params(axis="x", nbins=5)
    if description.info.aliases:
        figure.set_figheight(figure.get_figheight() + 0.5)
        ratio_axis(axes, ratio_name(description.info, description.info.effect), "top")
    distinct_looks = dict.fromkeys(looks)
    legend(
        figure, [Line2D([], [], color=c, marker=m, mec="white", ms=8, label=label) for c, m, label in distinct_looks]
    )
    size = description.effective_sample_size
    worth = "" if size is None else f": effective sample size {number(size, 0 if size > 10 else 1)}"
    name = str(description.prior) if len(str(description.prior)) < 45 else f"the {type(description.prior).__name__}"
    title(figure, f"The studies and {name}{worth if prior else ', an improper prior that cannot be drawn'}")
    return figure


def weights_figure(posterior: PosteriorRecord, prior: Hypothesis) -> Figure:
    """Draw the posterior of each study's own δ, below the prior from which they are all drawn."""
    info, exact = posterior.info, posterior.exact
    quantiles = [
        exact[name].quantile(_LEVELS) if name in exact else np.quantile(posterior.draws[name], _LEVELS)
        for name in info.delta_names
    ]
    values = np.array([[prior.quantile(level) for level in _LEVELS], *quantiles])
    texts = [[f"{delta:.3f}" if delta >= 0.001 else f"{delta:.0e}" for delta in row] for row in values]
    cells = [f"{middle} ({low} to {high})" for low, _, middle, _, high in texts]
    figure, axes = _row_axes([f"Prior, {prior}", *info.studies], cells)
    for place, row in enumerate(values):
        colour, box, marker = (BLUE, PALE, "o") if place else (INK, "#c9ced3", "D")
        axes.plot(row[[0, 4]], [place, place], color=colour, linewidth=1.2)
        axes.plot(row[[1, 3]], [place, place], color=box, linewidth=8, solid_capstyle="butt")
        axes.plot(row[2], place, marker, color=colour, mec="white", ms=8, clip_on=False)
    axes.axvline(values[0, 2], color=GREY, linestyle=":", linewidth=1.1, zorder=1)
    small = values[1:, 2].min() < SMALL_DELTA
    delta_axis(axes, "log" if small else "linear", 10 ** np.floor(np.log10(max(values[1:, 1].min() / 10, 1e-30))))
    keys: list[dict[str, Any]] = [
        {"color": BLUE, "marker": "o", "linestyle": "", "label": "Median"},
        {"color": PALE, "linewidth": 8, "solid_capstyle": "butt", "label": "Central 50%"},
        {"color": BLUE, "linewidth": 1.2, "label": "Central 95%"},
    ]
    legend(figure, [Line2D([], [], **key) for key in keys])
    title(figure, "How much is borrowed: the posterior of each study's δ")
    return figure
