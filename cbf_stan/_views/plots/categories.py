"""The figure of an ordinal outcome: each category's share by arm, observed and fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..._core.errors import InputError
from ..._models.fitting import ArmShares, CategoryShares
from ..._results.posterior import PosteriorRecord
from .style import BLUE, ORANGE, PALE, legend, literal, panels, subtitle, title

_MOST_COLUMNS = 3


def _panel(axes: Axes, shares: CategoryShares, arm: ArmShares, has_history: bool) -> list[Any]:
    """Draw one arm's shares, with the lowest category at the bottom, and return the legend's keys."""
    places, (current, historical) = np.arange(len(shares.categories)), arm.patients
    handles: list[Any] = []
    if current:
        handles.append(axes.barh(places, arm.current, 0.72, color=PALE, label="Current, observed"))
    axes.hlines(places + 0.1, arm.low, arm.high, color=BLUE, linewidth=1.6)
    handles += axes.plot(arm.mean, places + 0.1, "o", color=BLUE, ms=5, clip_on=False, label="Fitted, 95% interval")
    if historical:
        label = "Historical, " + ("weighted" if shares.weighted else "observed")
        look: dict[str, Any] = {"color": ORANGE, "mfc": "white", "ms": 4.5, "clip_on": False, "zorder": 3}
        handles += axes.plot(arm.historical, places - 0.18, "D", label=label, **look)
    name = f"{arm.label} (control)" if shares.controlled and arm is shares.arms[0] else arm.label
    axes.set_title(literal(name, 60 // min(len(shares.arms), _MOST_COLUMNS) - 2, 3), loc="left", fontsize=10, pad=16)
    counts = f"{current:,} current" + f", {historical:,} historical" * has_history
    subtitle(axes, counts, 8)
    axes.set_yticks(places, [literal(category, 18) for category in shares.categories], fontsize=9)
    axes.set(ylim=(-0.6, len(places) - 0.4), xlabel="Share of the arm")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="#e2e6ea")
    axes.set_axisbelow(True)
    return handles


def categories_figure(posterior: PosteriorRecord) -> Figure:
    """Draw a panel for each arm, or raise `InputError` if the fit's outcome is not ordinal."""
    if (shares := posterior.categories) is None:
        raise InputError('Only a fit with family="ordinal" has categories. Plot another kind.')
    columns = 2 if len(shares.arms) == 4 else min(len(shares.arms), _MOST_COLUMNS)
    rows = -(-len(shares.arms) // columns)
    height = 0.9 + rows * (1.1 + max(0.33 * len(shares.categories), 1.6))
    figure, frames = panels(height, rows, columns, sharex=True, sharey=True)
    handles: dict[str, Any] = {}
    for axes, arm in zip(frames, shares.arms, strict=False):
        handles |= {handle.get_label(): handle for handle in _panel(axes, shares, arm, not posterior.info.published)}
    frames[0].set_xlim(left=0)
    for axes in frames[::columns]:
        axes.set_ylabel(f"{literal(shares.outcome, 30, 1)}\nlower → higher")
    for axes in frames[len(shares.arms) :]:
        axes.remove()
    legend(figure, list(handles.values()))
    title(figure, f"Fitted and observed shares, under {posterior.prior}")
    return figure
