"""The figure of a calibration's hypotheses: their scores, and why some were ruled out."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._core.priors import Beta, Hypothesis
from ..._math.arrays import Array
from ..._math.criterion import NULL
from ..._results.calibration import CalibrationRecord
from .style import GREY, INK, ORANGE, legend, literal, panels, title

# Even the lowest score is darker than a cell that is ruled out.
_SHADES = ListedColormap(colormaps["Blues"](np.linspace(0.22, 1, 128)))
_MOST_TICKS = 12
_MOST_NAMED = 9
"""The most priors that are labelled in a scatter plot."""


def _lattice(priors: tuple[Hypothesis, ...]) -> tuple[Array, Array] | None:
    """Return the Beta shapes a and b of each prior in the grid, or None unless they fill most of a table.

    The last of `priors` is the null, whose shapes are included if it has a cell in that table.
    """
    pairs = [(prior.a, prior.b) for prior in priors[:-1] if isinstance(prior, Beta)]
    a, b = ({pair[side] for pair in pairs} for side in (0, 1))
    if len(pairs) < len(priors) - 1 or min(len(a), len(b)) < 2 or len(set(pairs)) <= len(a) * len(b) / 2:
        return None
    if isinstance(null := priors[-1], Beta) and null.a in a and null.b in b:
        pairs.append((null.a, null.b))
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


def _heat_map(axes: Axes, a: Array, b: Array, score: Array, norm: Normalize) -> tuple[Array, Array, Any, float]:
    """Draw the scores (hypotheses,) as cells by shape. Cells have one size, however the shapes are spaced.

    Return each prior's x and y, the artist for the colour bar, and the size of a mark.
    """
    (across, x), (up, y) = (np.unique(shapes, return_inverse=True) for shapes in (a, b))
    scores = np.full((len(up), len(across)), np.nan)
    scores[y[: len(score)], x[: len(score)]] = score
    most = max(scores.shape)
    edges = (np.arange(count + 1) - 0.5 for count in (len(across), len(up)))
    borders: dict[str, Any] = {"edgecolors": "#e2e6ea", "linewidth": 0.4} if most <= 30 else {"rasterized": True}
    mesh = axes.pcolormesh(*edges, np.ma.masked_invalid(scores), cmap=_SHADES, norm=norm, **borders)
    for axis, shapes in ((axes.xaxis, across), (axes.yaxis, up)):
        names = [f"{shape:.3g}" for shape in shapes]
        step = math.ceil(len(shapes) / (_MOST_TICKS if max(map(len, names)) <= 3 else _MOST_TICKS // 2))
        axis.set_ticks(range(0, len(shapes), step), names[::step])
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    axes.set(xlabel="Shape a (larger borrows more)", ylabel="Shape b (larger borrows less)")
    return x, y, mesh, min(70 / most, 7)


def _scatter(
    axes: Axes, priors: tuple[Hypothesis, ...], score: Array, norm: Normalize
) -> tuple[Array, Array, Any, float]:
    """Draw the scores (hypotheses,) at each prior's median and interquartile range, which any prior has.

    Return each prior's x and y, the artist for the colour bar, and the size of a mark.
    """
    low, x, high = np.array([[prior.quantile(share) for share in (0.25, 0.5, 0.75)] for prior in priors]).T
    y = high - low
    size = float(np.clip(70 / np.sqrt(len(priors)), 2, 7))
    scored = np.flatnonzero(score > 0)
    dots = axes.scatter(
        x[scored], y[scored], (2.6 * size) ** 2, score[scored], marker="s", cmap=_SHADES, norm=norm, clip_on=False
    )
    if len(priors) <= _MOST_NAMED:
        for prior, across, up in zip(priors, x, y, strict=True):
            side: dict[str, Any] = {"ha": "right", "xytext": (-12, 0)} if across > 0.6 else {"xytext": (12, 0)}
            axes.annotate(
                literal(str(prior), 22), (across, up), textcoords="offset points", va="center", size=8.5, **side
            )
    axes.set(xlim=(-0.05, 1.05), ylim=(-0.05 * y.max(), 1.1 * y.max()))
    axes.set(xlabel="Prior median of δ (larger borrows more)", ylabel="Prior interquartile range of δ")
    return x, y, dots, size


def grid_figure(calibration: CalibrationRecord) -> Figure:
    """Draw each hypothesis's score, with marks for the selected prior, the null and those that were ruled out."""
    priors, selection, verdicts = calibration.priors, calibration.selection, calibration.verdicts()
    figure, (axes,) = panels(4.9)
    score = np.where(verdicts == "eligible", selection.score, np.nan)
    norm = Normalize(0, selection.score.max() if selection.index != NULL else 1)
    shapes = _lattice(priors)
    x, y, shaded, size = _heat_map(axes, *shapes, score, norm) if shapes else _scatter(axes, priors, score, norm)
    if selection.index != NULL:
        figure.colorbar(shaded, ax=axes, label="Score", aspect=28, pad=0.025)
    handles = []

    def mark(chosen: Any, label: str, scale: float, **look: Any) -> None:
        """Mark the priors at the `chosen` indices, and add the mark to the legend."""
        look = {"linestyle": "none", "label": label, "markerfacecolor": "none", "markeredgecolor": GREY} | look
        axes.plot(x[chosen], y[chosen], markersize=scale, clip_on=False, **look)
        handles.append(Line2D([], [], markersize=12 if look["marker"] == "*" else 6, **look))

    null_shown = len(x) == len(priors)
    if selection.index != NULL or null_shown:
        mark([selection.index], "Selected", 17, marker="*", markerfacecolor="white", markeredgecolor=ORANGE, zorder=4)
    if null_shown and selection.index != NULL:
        mark([NULL], "Null hypothesis", max(size, 4), marker="D", markerfacecolor=INK, markeredgecolor=INK)
    for verdict, marker, label in (
        ("evidence", "x", "Out: observed log BF not above 0"),
        ("survival", "v", "Out: most replicates favour the null"),
        ("hpdi", "o", f"Out: observed outside the {selection.hpdi:.0%} HPDI"),
    ):
        if verdict in verdicts:
            mark(np.flatnonzero(verdicts == verdict), label, size, marker=marker, markeredgewidth=min(size / 5, 1))
    legend(figure, handles, 2)
    kept = f"No hypothesis scores, so the null is kept: {calibration.prior}"
    title(figure, kept if selection.index == NULL else f"Scores of the priors on δ: {calibration.prior} is selected")
    return figure
