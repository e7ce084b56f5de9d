"""The figures of the studies' balance: a Love plot of the standardized differences, and the propensity scores."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit, logit

from ..._core.balance import BalanceSummary
from ..._core.errors import InputError
from ..._results.result import ResultRecord
from .style import BLUE, GREY, ORANGE, PALE, legend, literal, panels, title

_MOST_ROWS = 30
_USUAL_LIMIT = 0.1
_SCORES = (1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999, 0.9999)
"""The scores at which the axis may have a tick."""


def _summary(result: ResultRecord) -> BalanceSummary:
    assert result.info.balance is not None
    return result.info.balance


def love_figure(result: ResultRecord) -> Figure:
    """Return each covariate's standardized difference before and after weighting, with the largest at the top."""
    summary = _summary(result)
    if not summary.covariates:
        raise InputError("The model has no covariates to plot. Add some to the formula, or to a Propensity.")
    ranked = sorted(summary.covariates, key=lambda row: -max(abs(row.smd), abs(row.smd_weighted)))
    shown = sorted(ranked[:_MOST_ROWS], key=lambda row: abs(row.smd))
    differences = np.array([(row.smd, row.smd_weighted) for row in shown])
    reach = 1.15 * np.abs(differences[np.isfinite(differences)]).max(initial=0.25)
    # A covariate that is constant in each study, and differs, is infinitely far out. It is drawn at the edge.
    before, after = differences.clip(-reach, reach).T
    figure, (axes,) = panels(1.9 + 0.26 * len(shown))
    places = np.arange(len(shown))
    band = axes.axvspan(-_USUAL_LIMIT, _USUAL_LIMIT, color=PALE, alpha=0.45, lw=0, label=f"Within ±{_USUAL_LIMIT}")
    axes.axvline(0, color=GREY, lw=0.8)
    points = axes.plot(before, places, "o", color=ORANGE, mfc="white", mew=1.6, label="Unweighted", clip_on=False)
    if summary.is_weighted:
        axes.hlines(places, before, after, color=GREY, lw=0.7, zorder=1)
        points += axes.plot(after, places, "D", color=BLUE, ms=5.5, label="Weighted", clip_on=False)
    axes.set_yticks(places, [literal(row.name, 28, 1) for row in shown])
    axes.set(xlim=(-reach, reach), ylim=(-0.6, len(shown) - 0.4))
    axes.set_xlabel("Standardized difference, current less historical")
    which = f", in the {_MOST_ROWS} covariates that differ most" if len(ranked) > _MOST_ROWS else ""
    title(figure, f"How the studies' patients differ{which}")
    legend(figure, [*points, band])
    return figure


def overlap_figure(result: ResultRecord) -> Figure:
    """Return the histograms of the propensity scores, with a panel for each historical study."""
    studies = [(study.title, study.scores) for study in _summary(result).studies if study.scores]
    if not studies:
        raise InputError("The plot of the overlap needs propensity scores. Give the model weights=cbf.Propensity(...).")
    figure, all_axes = panels(1.3 + 2.1 * len(studies), len(studies))
    for axes, (name, scores) in zip(all_axes, studies, strict=True):
        edges = scores.edges
        handles = [
            axes.stairs(scores.current, edges, fill=True, color=PALE, label="Current"),
            axes.stairs(scores.historical, edges, color=ORANGE, ls="--", lw=1.5, label="Historical"),
            axes.stairs(scores.weighted, edges, color=BLUE, lw=1.8, label="Historical, weighted"),
        ]
        ticks = [score for score in _SCORES if edges[0] <= logit(score) <= edges[-1]]
        if len(ticks) < 3:
            ticks = [float(f"{score:.2g}") for score in expit(np.linspace(edges[2], edges[-3], 4))]
        ticks = ticks[:: 1 + len(ticks) // 10]
        axes.set_xticks(logit(ticks), [f"{score:g}" for score in ticks])
        axes.set(xlim=(edges[0], edges[-1]), ylabel="Share of patients")
        if len(studies) > 1:
            axes.set_title(name.capitalize(), loc="left", fontsize=10)
    all_axes[-1].set_xlabel("Propensity score: the chance of being in the current study (logit scale)")
    title(figure, "The overlap of the propensity scores")
    legend(figure, handles)
    return figure
