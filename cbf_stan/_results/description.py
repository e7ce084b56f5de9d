"""The result of `describe_prior`."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.estimate import Estimate
from .._core.priors import Prior, as_typed
from .._math.distribution import Tabulated
from .._models.prior_summary import StudyEstimate
from .posterior import frame
from .result import ResultRecord
from .studies import map_sentence
from .text import Block, TextTable, decimals, number, with_error

_QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}
_COLUMNS = ["mean", "sd", *_QUANTILES, "hpdi_low", "hpdi_high"]


def _cells(row: dict[str, float]) -> dict[str, str]:
    places = decimals(np.fmin(row["sd"], (row["high"] - row["low"]) / 3))
    return {name: number(value if np.isfinite(value) else np.nan, places) for name, value in row.items()}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PriorDescriptionRecord(ResultRecord):
    """See `PriorDescription`, and `PriorSummary` for the fields."""

    prior: Prior
    words: str
    distributions: dict[str, Tabulated]
    effective_sample_size: Estimate | None
    errors: dict[str, float]
    notes: tuple[str, ...]
    estimates: tuple[StudyEstimate, ...]

    @property
    def rows(self) -> dict[str, dict[str, float]]:
        rows = {}
        for name, known in self.distributions.items():
            values = (known.mean, known.sd, *known.quantile(np.array([*_QUANTILES.values()])), *known.hpdi(0.95))
            rows[name] = dict(zip(_COLUMNS, map(float, values), strict=True))
            if name in self.errors:
                rows[name]["mcse_mean"] = self.errors[name]
        return rows

    def summary(self) -> pd.DataFrame:
        return frame(self.rows) if self.distributions else pd.DataFrame(columns=_COLUMNS, dtype=float)

    @property
    def table(self) -> pd.DataFrame:
        return self.summary().rename_axis("parameter").reset_index()

    def heading(self) -> list[Block]:
        """Whether the current data conflict is no part of a prior."""
        return [block for block in super().heading() if block != self.info.conflict]

    def prior_sentence(self) -> str:
        if not self.distributions:
            return f"Under {self.prior}, the prior on {self.words} is improper, so it has no mean or interval."
        cells = _cells(row := next(iter(self.rows.values())))
        # A moment that does not exist makes the SD infinite. One that draws cannot measure leaves it NaN.
        missing = "no measurable" if np.isnan(row["sd"]) else "no finite"
        mean, sd = (
            f"{missing} {word}" if cells[name] == "-" else f"{article} {word} of {cells[name]}"
            for name, article, word in (("mean", "a", "mean"), ("sd", "an", "SD"))
        )
        return (
            f"Under {self.prior}, the prior on {self.words} has {mean} and {sd}. Its median is {cells['median']}, "
            f"and its central 95% interval is {cells['low']} to {cells['high']}."
        )

    def size_sentence(self) -> str:
        if (size := self.effective_sample_size) is None:
            return ""
        defined = size.definition or "the expected local information ratio (ELIR)"
        return f"Its effective sample size is {with_error(size, 1)}, defined as {defined}."

    def lead(self) -> str:
        return f"{self.prior_sentence()} {self.size_sentence()}".strip()

    def summary_table(self) -> TextTable:
        rows = []
        for name, row in self.rows.items():
            cells = _cells(row)
            intervals = (f"{cells[f'{kind}low']} to {cells[f'{kind}high']}" for kind in ("", "hpdi_"))
            error = [f"{row['mcse_mean']:.2g}" if np.isfinite(self.errors.get(name, np.nan)) else "-"] * bool(
                self.errors
            )
            rows.append((name, cells["mean"], cells["sd"], cells["median"], *intervals, *error))
        return TextTable(
            ("", "Mean", "SD", "Median", "Central 95%", "95% HPDI", *["SE of mean"] * bool(self.errors)), rows
        )

    def blocks(self) -> list[Block]:
        seed = f"Seed {self.provenance['seed']}." if self.errors else ""
        further = " ".join(filter(None, [map_sentence(self.diagnostics), *self.notes, seed]))
        return [self.lead(), *[self.summary_table()] * bool(self.distributions), *filter(None, [further])]

    def json_record(self) -> dict[str, Any]:
        size = self.effective_sample_size
        return {
            "prior": as_typed(self.prior),
            "prior_summary": self.rows,
            "effective_sample_size": size,
            "effective_sample_size_se": None if size is None else size.se,
            "prior_notes": self.notes,
            "study_estimates": [asdict(each) for each in self.estimates],
        }
