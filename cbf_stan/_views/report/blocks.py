"""The blocks that a report's sections are made of, beyond the paragraphs and tables of a result's own account."""

import base64
import io
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from ..._core.errors import caught_warnings
from ..._results.text import Block

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Text stays text, so a PDF can be searched and any script has a font. A fixed salt gives the same bytes each time.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "cbf_stan"}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_drawing = threading.Lock()


@dataclass(frozen=True)
class Styled:
    """Text that is set apart from a plain paragraph: as the lead of a section, a heading, a note or code."""

    style: Literal["lead", "heading", "note", "code"]
    text: str


@dataclass(frozen=True)
class Picture:
    """A figure in the page. `source` is its image as a data URL, and `title` is its alternative text."""

    source: str
    title: str
    caption: str


ReportBlock = Block | Styled | Picture


def picture(draw: "Callable[..., Figure]", *arguments: Any, caption: str) -> Picture:
    """Return the figure that `draw(*arguments)` makes, as a captioned picture.

    It is an SVG inside an image element, where it can run no script and share no name with the page.
    """
    from matplotlib import style

    image = io.BytesIO()
    # matplotlib's settings are the whole process's, and a user's own must not change the report.
    # It warns of glyphs that its own fonts lack, but the browser draws the text.
    with _drawing, style.context(["default", _SVG]), caught_warnings():
        figure = draw(*arguments)
        figure.savefig(image, format="svg", metadata=_NO_METADATA)
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(source, figure.get_suptitle().replace(r"\$", "$").replace("\n", " "), caption)
