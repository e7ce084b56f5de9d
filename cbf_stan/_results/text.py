"""Write numbers, paragraphs and tables, as plain text for the terminal and as HTML for notebooks."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from .._core.estimate import Estimate

_WIDTH = 100


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are already text. The first `labels` columns are aligned left, and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


Block = str | TextTable
"""A paragraph or a table."""


def decimals(scale: float) -> int:
    """Return the decimal places that show three digits of `scale`, such as an SD, or 3 unless it is positive and
    finite.
    """
    return 3 if not 0 < scale < math.inf else max(2 - math.floor(math.log10(scale)), 0)


def number(value: float, places: int = 3) -> str:
    """Return a number with these decimal places, or "-" for NaN. A huge value, or over 8 places, gives four digits."""
    if math.isnan(value):
        return "-"
    if places > 8 or abs(value) >= 1e7:
        return f"{value:.4g}"
    return f"{round(value, places) + 0.0:.{places}f}"


def chance(value: float, places: int = 4, se: float = 0.0) -> str:
    """Return a probability as text, with a bound such as "<0.0001" where it would round to 0 or 1.

    A bound claims no more than the standard error `se` allows.
    """
    if not (min(value, 1 - value) < 0.5 * 10**-places):
        return number(value, places)
    places = min(places, max(math.floor(-math.log10(3 * se)), 1)) if se > 0 else places
    return f"<{10**-places:.{places}f}" if value < 0.5 else f">{1 - 10**-places:.{places}f}"


def standard_error(se: float, places: int) -> str:
    """Return a standard error as text. One too small for these places is shown as a bound, and not as 0."""
    return f"<{10**-places:.{places}f}" if 0 < se < 0.5 * 10**-places else number(se, places)


def with_error(estimate: Estimate, places: int = 3) -> str:
    """Return an estimate as text, followed by its Monte Carlo or quadrature error if it has one."""
    error_name = "quadrature error" if estimate.definition.startswith("quadrature") else "Monte Carlo SE"
    error = f" ({error_name} {standard_error(estimate.se, places + 1)})" if estimate.se else ""
    return number(estimate, places) + error


def printable(text: str) -> str:
    """Return the text with spaces for unprintable characters.

    Names come from users' files, and must not steer the terminal.
    """
    return "".join(character if character.isprintable() else " " for character in text)


def _lines(table: TextTable) -> str:
    """Return a table as lines of plain text, with its columns aligned."""
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = [str.ljust if index < table.labels else str.rjust for index in range(len(widths))]
    return "\n".join(
        "  " + "  ".join(fit(cell, width) for fit, cell, width in zip(pad, row, widths, strict=True)).rstrip()
        for row in rows
    )


def as_text(blocks: Sequence[Block]) -> str:
    """Return the blocks as plain text, with paragraphs wrapped and a blank line between blocks."""
    wrap = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n\n".join(wrap.fill(printable(block)) if isinstance(block, str) else _lines(block) for block in blocks)


def _html_row(cells: Sequence[str], tag: str, labels: int) -> str:
    """Return one row of an HTML table. `tag` is "th" or "td", and the first `labels` cells are aligned left."""
    aligned = ((cell, "left" if index < labels else "right") for index, cell in enumerate(cells))
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>' for cell, side in aligned)
        + "</tr>"
    )


def as_html(blocks: Sequence[Block]) -> str:
    """Return the blocks as HTML for a notebook, with all their text escaped."""
    pieces = []
    for block in blocks:
        if isinstance(block, str):
            pieces.append(f"<p>{html.escape(block)}</p>")
        else:
            body = "".join(_html_row(row, "td", block.labels) for row in block.rows)
            pieces.append(
                f"<table><thead>{_html_row(block.header, 'th', block.labels)}</thead><tbody>{body}</tbody></table>"
            )
    # These classes stop notebooks from typesetting a name such as $x$.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'
