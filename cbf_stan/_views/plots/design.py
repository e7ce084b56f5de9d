"""Figures of a design's power against its type I error, its size and the drift."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..._core.errors import InputError
from ..._results.design import DesignRecord
from ..._results.design_text import span
from .operating import prior_looks
from .style import GREY, legend, literal, panels, title

_RANGE_COLOUR = "#eef2f6"


def _finish(figure: Figure, frames: list[Axes], design: DesignRecord, text: str, *more: Line2D | Patch) -> Figure:
    """Return the figure with grid lines, `text` as its title, and a legend of the priors and of `more` keys."""
    for axes in frames:
        axes.grid(axis="y", color="#e2e6ea")
        axes.set_axisbelow(True)
    looks = prior_looks(design.labels)
    legend(figure, [*(Line2D([], [], label=literal(label, 24), **look) for label, look in looks.items()), *more])
    title(figure, text)
    return figure


def _reference_key(label: str) -> Line2D:
    """Return the legend's key for a dotted line that marks alpha or the target power."""
    return Line2D([], [], color=GREY, linestyle=":", label=label)


def power_figure(design: DesignRecord) -> Figure:
    """Draw each prior's power against its highest type I error as the level changes, and mark its own level."""
    figure, (axes,) = panels(3.8 + 0.1 * len(design.labels))
    alpha = design.settings["alpha"]
    widest = min(max(4 * alpha, *(1.3 * assessment.row["type_i_error"] for assessment in design.assessments)), 1)
    for assessment, look in zip(design.assessments, prior_looks(design.labels).values(), strict=True):
        axes.plot(*assessment.trade_off, color=look["color"], linestyle=look["linestyle"])
        row = assessment.row
        errors: dict[str, Any] = (
            {} if design.exact else {"xerr": 2 * row["type_i_error_se"], "yerr": 2 * row["power_se"]}
        )
        axes.errorbar(row["type_i_error"], row["power"], fmt=look["marker"], color=look["color"], lw=0.9, **errors)
    axes.axvline(alpha, color=GREY, linestyle=":")
    axes.set(xlim=(0, widest), ylim=(0, 1), xlabel=literal(f"Highest type I error {span(design)}", 70), ylabel="Power")
    text = "Power against the type I error, as the level changes"
    if design.searches:
        text += ", each prior at its own size"
    return _finish(figure, [axes], design, text, _reference_key(f"alpha, {alpha:g}"))


def size_figure(design: DesignRecord) -> Figure:
    """Draw each prior's power at the sizes that were tried, or raise `InputError` if no size was searched for."""
    if not design.searches:
        raise InputError("This design has one size. To try others, give design a power, such as power=0.8.")
    figure, (axes,) = panels(3.8 + 0.1 * len(design.labels))
    for search, look in zip(design.searches, prior_looks(design.labels).values(), strict=True):
        size, power, se = search.tried
        axes.plot(size, power, markersize=3, linewidth=1.1, **look)
        axes.vlines(size, power - 2 * se, np.minimum(power + 2 * se, 1), color=look["color"], linewidth=0.9)
        axes.plot(
            search.size, np.interp(search.size, size, power), look["marker"], color=look["color"], ms=9, mfc="white"
        )
    axes.axhline(target := design.settings["power"], color=GREY, linestyle=":")
    axes.set(xlabel="Patients in the new trial", ylabel="Power")
    size_key = Line2D([], [], color=GREY, marker="o", ms=9, mfc="white", ls="", label="The size found")
    return _finish(
        figure, [axes], design, "Power at each size that was tried", _reference_key(f"Target, {target:g}"), size_key
    )


def drift_figure(design: DesignRecord) -> Figure:
    """Draw the type I error and the power against drift, side by side, with the range of drift shaded."""
    figure, frames = panels(3.6 + 0.1 * len(design.labels), 1, 2)
    name, low, high = design.drift_range
    for measure, (axes, axis_label) in enumerate(zip(frames, ("Type I error", "Power"), strict=True)):
        for assessment, look in zip(design.assessments, prior_looks(design.labels).values(), strict=True):
            known = ~np.isnan(assessment.curves[measure, 0])
            drifts, (value, se) = assessment.drifts[known], assessment.curves[measure][:, known]
            axes.plot(drifts, value, markersize=4, markevery=max(len(drifts) // 6, 1), **look)
            axes.fill_between(drifts, value - 2 * se, value + 2 * se, color=look["color"], alpha=0.12, linewidth=0)
        axes.axvspan(low, high, color=_RANGE_COLOUR, zorder=0)
        axes.set(
            xlabel=literal(f"Drift in {name or 'the truth'}", 30),
            ylabel=axis_label,
            ylim=(0, 1.02 if measure else None),
        )
        axes.locator_params(axis="x", nbins=5)
    if frames[0].get_ylim()[1] > 8 * design.settings["alpha"]:
        frames[0].set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
        frames[0].set_ylabel("Type I error (square-root scale)")
        ticks = [tick for tick in (0, 0.025, 0.1, 0.2, 0.4, 0.6, 1) if tick <= frames[0].get_ylim()[1]]
        frames[0].set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    frames[0].axhline(alpha := design.settings["alpha"], color=GREY, linestyle=":")
    more = _reference_key(f"alpha, {alpha:g}"), Patch(color=_RANGE_COLOUR, label="The range of drift")
    return _finish(figure, frames, design, "Type I error and power at each prior's level", *more)
