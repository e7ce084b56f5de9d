"""The figure of fitted survival by arm, over each study's Kaplan–Meier curve."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._core.errors import InputError
from ..._models.model import ArmCurves, SurvivalCurves
from ..._results.posterior import PosteriorRecord
from .style import BLUE, GREY, INK, ORANGE, PALE, legend, literal, panels, subtitle, title


def _panel(axes: Axes, curves: SurvivalCurves, arm: ArmCurves, has_history: bool) -> list[Any]:
    """Draw one arm's fitted and Kaplan–Meier curves, with its counts of events above, and return the legend's keys."""
    times, control = curves.times, curves.arms[0]
    handles: list[Any] = axes.plot(times, arm.mean, color=BLUE, linewidth=2, zorder=3, label="Fitted mean")
    handles.append(axes.fill_between(times, arm.low, arm.high, color=PALE, alpha=0.7, lw=0, label="95% band"))
    looks: dict[str, Any] = {"Current": (arm.current, INK, "-"), "Historical": (arm.historical, ORANGE, (0, (4, 1.5)))}
    counts = []
    for (study, (survival, colour, dashes)), patients, events, entered in zip(
        looks.items(), arm.patients, arm.events, arm.entered, strict=True
    ):
        if study == "Historical" and not has_history:
            continue
        counts.append(f"{study}: {events:,} of {patients:,} had an event" if patients else f"{study}: none")
        if patients:
            counts[-1] += f"; at risk from {entered:.3g}" if entered else ""
            label = f"{study} Kaplan–Meier" + ", weighted" * (curves.weighted and study == "Historical")
            at_risk = curves.steps >= entered
            steps = np.append(entered, curves.steps[at_risk]), np.append(1, survival[at_risk])
            handles += axes.plot(*steps, drawstyle="steps-post", color=colour, ls=dashes, lw=1.1, label=label)
    if curves.controlled and arm is not control:
        handles += axes.plot(times, control.mean, color=GREY, ls="-.", linewidth=1, label="Fitted control")
    if curves.controlled:
        handles.append(axes.axvline(curves.horizon, color=GREY, ls=":", lw=1, label=f"Horizon, {curves.horizon:.4g}"))
    name = literal(f"{arm.label} (control)" if curves.controlled and arm is control else arm.label, 34)
    axes.set_title(name, loc="left", fontsize=10, pad=27 if has_history else 16)
    subtitle(axes, "\n".join(counts), 8.5)
    axes.set(xlim=(0, times[-1]), ylim=(0, 1.02), xlabel="Time, in the data's unit")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="y", color="#e2e6ea")
    axes.set_axisbelow(True)
    return handles


def survival_figure(posterior: PosteriorRecord) -> Figure:
    """Draw a panel for each arm, or raise `InputError` if the fit has no survival curves."""
    if (curves := posterior.survival) is None:
        raise InputError("Only a fit of a Survival model has survival curves. Plot another kind.")
    columns = min(len(curves.arms), 2)
    rows = math.ceil(len(curves.arms) / columns)
    figure, frames = panels(1.1 + 3.0 * rows if rows == 1 else 1 + 2.6 * rows, rows, columns, sharey=True)
    handles: dict[str, Any] = {}
    for axes, arm in zip(frames, curves.arms, strict=False):
        handles |= {handle.get_label(): handle for handle in _panel(axes, curves, arm, not posterior.info.published)}
    for axes in frames[::columns]:
        axes.set_ylabel("Share without an event")
    for axes in frames[len(curves.arms) :]:
        axes.remove()
    legend(figure, list(handles.values()))
    title(figure, f"Fitted and observed survival, under {posterior.prior}")
    return figure
