"""This module keeps the table of a batch's analyses, and writes it as JSON, CSV, HTML and text."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..._results import store
from ..._results.posterior import PosteriorRecord
from ..._results.text import TextTable, as_text, decimals, number
from ..._work.files import json_text, plain, write_atomically
from ..output import FORMAT_VERSION, Output, check_replaceable, versioned_csv
from .folder import REPORT

_TEXT_COLUMNS = ("name", "status", "prior", "effect", "warning_text", "error", "folder", "report")
_COLUMNS = (
    *("name", "status", "prior", "a", "b", "median", "effect", "mean", "sd", "hpdi_low", "hpdi_high", "mcse_mean"),
    *("probability", "probability_se", "mean_delta", "seed", "warnings", "warning_text", "error", "folder", "report"),
    *("effect_median", "low", "high"),
)
"""The table's columns, in order.

`a`, `b` and `median` describe the selected prior, and `mean` to `mcse_mean` the effect.
"""


def _effect_columns(posterior: PosteriorRecord, effect: str) -> dict[str, float]:
    """Return the effect's summary under the table's names, in which `median` is that of the selected prior."""
    return {"effect_median" if name == "median" else name: value for name, value in posterior.rows[effect].items()}


def result_row(output: Output, effect: str) -> dict[str, Any]:
    """Return the row of a finished analysis, with the posterior summary of this effect."""
    record = output.record()
    posterior = output.results[-1]
    assert isinstance(posterior, PosteriorRecord)
    probability = record.get("probability", {})
    row = {
        "status": "done",
        "prior": record["prior"],
        **record.get("selected", {}),
        "effect": effect,
        **_effect_columns(posterior, effect),
        "probability": probability.get("value"),
        "probability_se": probability.get("se"),
        "mean_delta": posterior.mean_delta,
        "seed": record["provenance"]["seed"],
        "warnings": len(output.warnings),
        "warning_text": " ".join(output.warnings) or None,
    }
    return dict(plain({name: row[name] for name in _COLUMNS if name in row}))


@dataclass(frozen=True)
class Summary:
    """The table of a batch, and the folder in which it is stored."""

    folder: Path
    rows: dict[str, dict[str, Any]]
    """The row of each analysis by its name, in the plan's order."""

    def set(self, name: str, folder: str, row: dict[str, Any]) -> None:
        """Enter or replace an analysis' row, with its name, its folder's name and the path of any report."""
        if row["status"] == "done" and "effect_median" not in row:  # an earlier release wrote this row's receipt
            stored = _effect_columns(store.read(self.folder / folder / "posterior.npz"), row["effect"])
            row = row | {name: stored[name] for name in ("effect_median", "low", "high")}
        report = row["status"] == "done" and (self.folder / folder / REPORT).is_file()
        place = {"name": name, "folder": folder, "report": f"{folder}/{REPORT}" if report else None}
        self.rows[name] = dict.fromkeys(_COLUMNS) | row | place

    @property
    def failed(self) -> list[dict[str, Any]]:
        return [row for row in self.rows.values() if row["status"] == "failed"]

    def table(self) -> pd.DataFrame:
        """Return the rows as the data frame that `batch` gives."""
        frame = pd.DataFrame(list(self.rows.values()), dtype=object)
        numeric = {
            name: "Int64" if name in ("seed", "warnings") else float for name in _COLUMNS if name not in _TEXT_COLUMNS
        }
        return frame.astype(numeric)

    def record(self) -> dict[str, Any]:
        """Return the JSON object of the batch."""
        return {"format_version": FORMAT_VERSION, "command": "batch", "analyses": list(self.rows.values())}

    def check(self) -> None:
        """Refuse to replace files that cbf-stan did not write.

        The page shows no format, but summary.json is written first, and so vouches for it.
        """
        names = ["summary.json", "summary.csv"]
        if not (self.folder / "summary.json").exists():
            names.append("index.html")
        for name in names:
            check_replaceable(self.folder / name)

    def write(self) -> None:
        """Write summary.json, summary.csv and index.html."""
        from ..._views.report import index_page

        write_atomically(self.folder / "summary.json", json_text(self.record()))
        write_atomically(self.folder / "summary.csv", versioned_csv(self.table()))
        write_atomically(self.folder / "index.html", index_page(list(self.rows.values())))

    def text(self) -> str:
        """Return the account to print: the table, the cause of each failure, and a count."""
        rows = []
        for row in self.rows.values():
            cells = [""] * 5
            if row["status"] == "done":
                values = (row[name] for name in ("effect_median", "low", "high"))
                places = decimals(row["sd"] or 0)
                median, low, high = ("-" if value is None else number(value, places) for value in values)
                cells = [row["prior"], row["effect"], median, f"{low} to {high}", str(row["warnings"])]
            rows.append((row["name"], row["status"], *cells))
        table = TextTable(
            ("Analysis", "Status", "Prior", "Effect", "Median", "95% interval", "Warnings"), rows, labels=4
        )
        causes = [f"{row['name']} failed: {row['error']}" for row in self.failed]
        ending = f"{len(rows) - len(causes):,} of {len(rows):,} analyses are done. See {self.folder / 'index.html'}"
        return as_text([table, *causes, ending])
