"""Figures of a simulation's operating characteristics against drift."""

import math
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._core.errors import InputError
from ..._results.simulation import SimulationRecord
from .style import COLOURS, GREY, legend, literal, panels, title

_LABELS_AND_TITLES = {
    "success": ("Probability of success", "Type I error and power of {rule}"),
    "bias": ("Bias", "Bias of the posterior mean of {rule.effect}"),
    "rmse": ("Root mean squared error", "Error of the posterior mean of {rule.effect}"),
    "coverage": ("Coverage", "Coverage of the 95% interval for {rule.effect}"),
    "width": ("Mean width", "Width of the 95% interval for {rule.effect}"),
    "mean_delta": ("Posterior mean of δ", "How much is borrowed, on average"),
}
"""For each measure, the label of its axis and the title of its figure."""
_SHARES = ("success", "coverage", "mean_delta")
"""The measures that cannot exceed 1."""
_MOST_PANELS = 12


def prior_looks(labels: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """Return each prior's colour, marker and dashes, by its label.

    The three cycles have different lengths, so that no two priors look alike, even in grey.
    """
    styles = zip(labels, cycle(COLOURS), cycle("osD^vP"), cycle(["-", "--", "-.", (0, (5, 3)), (0, (3, 1, 1, 1))]))
    return {label: {"color": colour, "marker": marker, "linestyle": dashes} for label, colour, marker, dashes in styles}


def _panel(axes: Axes, rows: pd.DataFrame, across: str, measure: str, looks: dict[str, dict[str, Any]]) -> None:
    """Draw a line for each prior, of the column `measure` against the column `across`, with bars of ± 2 SE."""
    for label, look in looks.items():
        prior_rows = rows[rows.prior == label].sort_values(across)
        x, y = prior_rows[across], prior_rows[measure]
        error = 2 * prior_rows[f"{measure}_se"]
        size = 5.5 if len(prior_rows) < 15 else 3.5
        axes.plot(x, y, markersize=size, **look)
        if error.any():
            lowest, highest = (None if measure == "bias" else 0), (1 if measure in _SHARES else None)
            axes.vlines(
                x, (y - error).clip(lowest), (y + error).clip(upper=highest), color=look["color"], linewidth=0.9
            )
        if measure == "success":
            axes.plot(
                x[prior_rows["null"]], y[prior_rows["null"]], look["marker"], color=look["color"], ms=size, mfc="white"
            )
    axes.grid(axis="y", color="#e2e6ea")
    axes.set_axisbelow(True)


def operating_figure(simulation: SimulationRecord, measure: str) -> Figure:
    """Draw one measure, with a panel for each set of true values.

    With one drift, the true effect takes its place on the axis.
    """
    table, rule, settings = simulation.table, simulation.rule, simulation.provenance["settings"]
    if table[measure].isna().all():
        raise InputError(f"No analysis in this simulation gave a value of {measure}. Plot another measure.")
    looks = {
        label: look
        for label, look in prior_looks(simulation.labels).items()
        if table[table.prior == label][measure].notna().any()
    }
    by_truth = table.drift.nunique() == 1 and table.truth.nunique() == len(simulation.scenarios) > 1
    groups = [table] if by_truth else [rows for _, rows in table.groupby("setting")]
    shown = groups[:_MOST_PANELS]
    columns = min(len(shown), 2)
    lines = math.ceil(len(shown) / columns)
    figure, frames = panels(1.3 + 2.1 * lines + 0.1 * len(looks), lines, columns, sharey=True)
    drifting = next(iter(settings["drift"])) if isinstance(settings["drift"], dict) else "the truth"
    nominal = {"success": 1 - rule.level, "coverage": 0.95, "bias": 0.0}.get(measure)
    for place, (axes, rows) in enumerate(zip(frames, shown, strict=False)):
        _panel(axes, rows, "truth" if by_truth else "drift", measure, looks)
        if nominal is not None:
            axes.axhline(nominal, color=GREY, linestyle=":", linewidth=1.3)
        axes.set_xlabel(literal(f"True {rule.effect}" if by_truth else f"Drift in {drifting}", 60 // columns))
        axes.set_ylabel("" if place % columns else _LABELS_AND_TITLES[measure][0])
        axes.locator_params(axis="x", nbins=8 // columns)
        truth = ", ".join(f"{name} = {value:g}" for name, value in settings["truth"][rows.setting.iloc[0]].items())
        if not by_truth and (truth or len(groups) > 1):
            axes.set_title(literal(truth or "As in the history", 60 // columns), loc="left", fontsize=10)
    for axes in frames[len(shown) :]:
        axes.remove()
    handles = [Line2D([], [], label=literal(label, 24), **look) for label, look in looks.items()]
    if measure == "success" and table["null"].any():
        handles.append(Line2D([], [], color=GREY, marker="o", mfc="white", ls="", label="Open: type I error"))
    if nominal:
        handles.append(Line2D([], [], color=GREY, linestyle=":", label=f"Nominal, {nominal:g}"))
    if not simulation.exact:
        handles.append(Line2D([], [], color=GREY, marker="|", ms=11, ls="", label="± 2 Monte Carlo SE"))
    legend(figure, handles)
    cut = f"First {len(shown)} of {len(groups)} truths. " if len(shown) < len(groups) else ""
    title(figure, cut + _LABELS_AND_TITLES[measure][1].format(rule=rule))
    return figure
