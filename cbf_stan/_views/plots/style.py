"""The colours, panels, titles and axes that all figures share.

Colour never carries a meaning alone: shape, dashes or lightness repeat it.
"""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..._results.text import printable

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE = "#0072b2", "#d55e00"
COLOURS = (BLUE, ORANGE, "#000000", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PALE, GREY, INK = "#a9cde6", "#666666", "#1c2127"
WIDTH = 6.2
"""The width of every figure, in inches."""
DELTA_LABEL = "Weight of the historical data, δ"
SMALL_DELTA = 0.03
"""What happens below this cannot be seen on an even axis of δ."""


class NotebookFigure(Figure):
    """A figure that shows itself in Jupyter, which draws a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def panels(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure of this height in inches, and its panels row by row. The options go to `Figure.subplots`."""
    figure = NotebookFigure(figsize=(WIDTH, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False)
    return figure, axes


def literal(text: str, width: int = 60, lines: int = 2) -> str:
    """Return text that may hold a user's names, wrapped, cut if very long, and never read as mathematics.

    `width` is in characters, and `lines` is the most lines that are kept.
    """
    wrapped = textwrap.wrap(printable(text), width, break_on_hyphens=False)
    shown = "\n".join(wrapped[:lines])
    if len(wrapped) > lines:
        shown += "…"
    # A legend drops a label that starts with an underscore.
    if shown.startswith("_"):
        shown = f" {shown}"
    return shown.replace("$", r"\$")


def title(figure: Figure, text: str) -> None:
    """Give the figure a bold title at its top left."""
    figure.suptitle(literal(text, 64), x=0.012, ha="left", fontsize=11, fontweight="bold")


def subtitle(axes: Axes, text: str, size: float) -> None:
    """Write grey text of this font size just above a panel. The panel's title needs enough padding to clear it."""
    above: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "bottom"}
    axes.annotate(text, (0, 1), (0, 2), size=size, color=GREY, **above)


def legend(figure: Figure, handles: Sequence[Any], columns: int = 3) -> None:
    """Put a legend below the panels, where it can hide no data."""
    place: Any = "outside lower center"
    figure.legend(handles=handles, loc=place, ncols=columns, frameon=False, fontsize=9.5, columnspacing=1.4)


def _decade_label(delta: float, _: float) -> str:
    """Return a tick's label on a log axis of δ: a decimal, or a power of ten below 0.001."""
    if not 0 < delta < 0.001:
        return f"{delta:g}"
    return "10" + f"{math.log10(delta):.0f}".translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def delta_axis(axes: Axes, scale: Literal["linear", "log", "symlog"] = "linear", lowest: float = 0.0) -> None:
    """Make the horizontal axis one of δ, up to 1. `lowest` is where a log scale starts; "symlog" joins it to 0."""
    if scale != "linear":
        axes.set_xscale(scale, **({"linthresh": lowest} if scale == "symlog" else {}))
        axes.xaxis.set_major_formatter(_decade_label)
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlim(lowest if scale == "log" else 0, 1)
    axes.set_xlabel(DELTA_LABEL if scale == "linear" else f"{DELTA_LABEL} (log scale)")


def ratio_axis(axes: Axes, ratio: str, side: Literal["top", "right"]) -> None:
    """Give an axis of a log ratio a second scale on this side, with round values of the `ratio` itself.

    Nothing is drawn if `ratio` is empty, or if the axis is too narrow or too wide for such values.
    """
    low, high = axes.get_xlim() if side == "top" else axes.get_ylim()
    for steps in ((1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1,)):
        values = [step * 10.0**power for power in range(-4, 5) for step in steps]
        values = [value for value in values if low <= math.log(value) <= high]
        if ratio and 2 <= len(values) <= 6:
            second = axes.secondary_xaxis("top") if side == "top" else axes.secondary_yaxis("right")
            second.set_ticks([math.log(value) for value in values], [f"{value:g}" for value in values])
            (second.set_xlabel if side == "top" else second.set_ylabel)(ratio.capitalize())
            return
