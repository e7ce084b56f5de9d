"""Lay out the index page of a batch of analyses."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from ..._results.text import decimals, number
from .render import render


def _cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the template shows of one analysis, from its row in the batch's summary."""

    def cell(key: str, places: int) -> str:
        return "-" if row.get(key) is None else number(row[key], places)

    places = decimals(row.get("sd") or 0)
    return {
        **{key: row.get(key) for key in ("name", "status", "prior", "effect", "warnings", "error")},
        # Quoted and behind "./", a name can be neither a scheme nor a host.
        "link": "./" + quote(row["report"], errors="replace") if row.get("report") else None,
        "median": cell("median", 2),
        "estimate": cell("effect_median", places),
        "sd": cell("sd", places),
        "interval": f"{cell('low', places)} to {cell('high', places)}",
    }


def index_page(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return an HTML page with a row for each analysis in the batch's summary, and a link to its report."""
    return render(
        "index.html",
        title="Batch of analyses",
        rows=[_cells(row) for row in rows],
        counts=Counter(row["status"] for row in rows),
        warned=sum(bool(row.get("warnings")) for row in rows),
    )
