"""The record of what `describe_prior` found: what a prior says before the trial, and its printed account."""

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
    """Return a summary's values as text, with decimals that suit its spread, and "-" for any that is not finite."""
    places = decimals(np.fmin(row["sd"], (row["high"] - row["low"]) / 3))
    cells = {name: number(value if np.isfinite(value) else np.nan, places) for name, value in row.items()}
    # A ratio's interval can span many powers of ten, and its median must not then be rounded to 0.
    if 0 < 1000 * row["low"] < row["high"] and row["median"] < row["high"] / 100:
        cells |= {name: f"{value:.3g}" for name, value in row.items() if np.isfinite(value)}
    return cells


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PriorDescriptionRecord(ResultRecord):
    """What a prior says of the control arm before the trial. Users see it as a `PriorDescription`."""

    prior: Prior
    words: str
    """The quantity that the prior is about, such as "the control rate"."""
    distributions: dict[str, Tabulated]
    """The distribution of that quantity, then of any τ, by name. It is empty for an improper prior."""
    effective_sample_size: Estimate | None
    """The expected local information ratio (ELIR). Where it is None, a note says why."""
    errors: dict[str, float]
    """The Monte Carlo error of each mean that comes from draws."""
    notes: tuple[str, ...]
    estimates: tuple[StudyEstimate, ...]
    """Each study's own estimate of the quantity, for the forest plot."""

    @property
    def rows(self) -> dict[str, dict[str, float]]:
        """Return each distribution's mean, SD, median, central 95% interval and 95% HPDI, and any error of its mean."""
        rows = {}
        for name, distribution in self.distributions.items():
            values = (
                distribution.mean,
                distribution.sd,
                *distribution.quantile(np.array([*_QUANTILES.values()])),
                *distribution.hpdi(0.95),
            )
            rows[name] = dict(zip(_COLUMNS, map(float, values), strict=True))
            if name in self.errors:
                rows[name]["mcse_mean"] = self.errors[name]
        return rows

    def summary(self) -> pd.DataFrame:
        """Return `rows` as a DataFrame, which keeps its columns even if the prior is improper."""
        return frame(self.rows) if self.distributions else pd.DataFrame(columns=_COLUMNS, dtype=float)

    @property
    def table(self) -> pd.DataFrame:
        """Return the summary with the quantities' names in the column `parameter`."""
        return self.summary().rename_axis("parameter").reset_index()

    def heading(self) -> list[Block]:
        """Return the heading without any conflict with the current data, which is no part of a prior."""
        return [block for block in super().heading() if block != self.info.conflict]

    def prior_sentence(self) -> str:
        """Return the sentences on the prior's mean, SD, median and interval, or that it is improper."""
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
        """Return the sentence on the effective sample size, or nothing if that is not known."""
        if (size := self.effective_sample_size) is None:
            return ""
        defined = size.definition or "the expected local information ratio (ELIR)"
        return f"Its effective sample size is {with_error(size, 1)}, defined as {defined}."

    def lead(self) -> str:
        """Return the paragraph that opens the account."""
        return f"{self.prior_sentence()} {self.size_sentence()}".strip()

    def summary_table(self) -> TextTable:
        """Return the printed table of `rows`."""
        rows = []
        for name, row in self.rows.items():
            if name in self.info.aliases:
                continue
            cells = _cells(row)
            intervals = (f"{cells[f'{prefix}low']} to {cells[f'{prefix}high']}" for prefix in ("", "hpdi_"))
            line = [name, cells["mean"], cells["sd"], cells["median"], *intervals]
            if self.errors:
                line.append(f"{row['mcse_mean']:.2g}" if np.isfinite(self.errors.get(name, np.nan)) else "-")
            rows.append(tuple(line))
        header = ("", "Mean", "SD", "Median", "Central 95%", "95% HPDI")
        return TextTable((*header, "SE of mean") if self.errors else header, rows)

    def blocks(self) -> list[Block]:
        seed = f"Seed {self.provenance['seed']}." if self.errors else ""
        further = " ".join(filter(None, [map_sentence(self.diagnostics), *self.notes, seed]))
        tables = [self.summary_table()] if self.distributions else []
        return [self.lead(), *tables, *filter(None, [further])]

    def json_record(self) -> dict[str, Any]:
        size = self.effective_sample_size
        return {
            "prior": as_typed(self.prior),
            "prior_summary": self.rows,
            "effective_sample_size": size,
            "effective_sample_size_se": None if size is None else size.se,
            "prior_notes": self.notes,
            "study_estimates": [asdict(study) for study in self.estimates],
        }
