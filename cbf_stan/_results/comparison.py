"""The result of `compare`."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from .._core.priors import UNIFORM
from .._math.mcmc import ess_mean
from .._models.registry import no_effect
from .intervals import Row, interval_text
from .posterior import PosteriorRecord
from .result import ResultRecord
from .studies import map_sentence
from .text import Block, TextTable, chance, decimals, number


def _sd_error(posterior: PosteriorRecord, name: str) -> float:
    """The relative Monte Carlo error of a posterior SD."""
    draws = posterior.draws_of(name)
    if name in posterior.exact or np.ptp(draws) == 0:
        return 0.0
    squares = (draws - draws.mean()) ** 2
    return float(squares.std() / np.sqrt(ess_mean(squares)) / squares.mean() / 2)


def _weight(value: float, before: float) -> str:
    return chance(value, 2) if 0 < before < 1 else number(value, 2)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ComparisonRecord(ResultRecord):
    """See `Comparison`."""

    posteriors: dict[str, PosteriorRecord]

    @property
    def baseline(self) -> PosteriorRecord:
        return [each for each in self.posteriors.values() if each.prior == UNIFORM][-1]

    @property
    def table(self) -> pd.DataFrame:
        baseline, rows = self.baseline, []
        for label, posterior in self.posteriors.items():
            for name, row in posterior.rows.items():
                # The baseline has no τ, and with a δ for each study it has no common one.
                usual = baseline.rows[name]["sd"] if name in baseline.rows else np.nan
                ratio = row["sd"] / usual if 0 < usual < np.inf else np.nan
                error = 0.0
                if posterior.prior != UNIFORM and name in baseline.rows:
                    error = float(np.hypot(_sd_error(posterior, name), _sd_error(baseline, name)))
                change = {"sd_change": 100 * (ratio - 1), "sd_change_se": 100 * ratio * error}
                rows.append({"prior": label, "parameter": name, **row, **change})
        table, last = pd.DataFrame(rows), ["median", "low", "high"]
        return table[[*table.columns.drop(last), *last]]

    def effect_table(self, effect: str, table: pd.DataFrame) -> TextTable:
        chosen = table[table.parameter == effect]
        places = decimals(np.fmin(chosen.sd.max(), (chosen.high - chosen.low).max()))
        rows = [
            (
                row["prior"],
                number(row["median"], places),
                interval_text(cast(Row, row), places, no_effect(self.info, effect)),
                number(row["mean"], places),
                number(row["sd"], places),
                f"{row['sd_change']:+.1f}%" + (f" ({row['sd_change_se']:.1f})" if row["sd_change_se"] else "")
                if np.isfinite(row["sd_change"])
                else "-",
            )
            for row in chosen.to_dict("records")
        ]
        change = "SD against uniform" + (" (SE)" if chosen.sd_change_se.any() else "")
        return TextTable((effect, "Median", "95% interval", "Mean", "SD", change), rows)

    def priors_table(self) -> TextTable:
        rows = []
        for label, posterior in self.posteriors.items():
            events = posterior.events_borrowed
            borrowed, weights = posterior.patients_borrowed, posterior.mixture.get("informative")
            rows.append(
                (
                    label,
                    str(posterior.prior),
                    number(posterior.mean_delta, 2),
                    " to ".join(_weight(each, weights[0]) for each in weights[:2]) if weights else "-",
                    "-" if borrowed is None else number(borrowed, 0),
                    *(["-" if events is None else number(events, 0)] if self.info.counts_events else []),
                )
            )
        counts = ("Patients borrowed", "Events borrowed") if self.info.counts_events else ("Borrowed",)
        return TextTable(("", "Prior", "Mean delta", "Informative weight", *counts), rows, labels=2)

    def definitions(self) -> str:
        with_delta_first = sorted(self.posteriors.values(), key=lambda each: not each.delta_rows)
        definitions = {
            each.patients_borrowed.definition: bool(each.delta_rows)
            for each in with_delta_first
            if each.patients_borrowed is not None
        }
        borrowed = ""
        for place, (definition, has_delta) in enumerate(definitions.items()):
            start = "; or, with no delta, " if not has_delta else "; or "
            borrowed += (start if place else f"Borrowed {self.info.unit} are ") + definition
        weighting = self.info.weighting
        sentences = [
            f"{borrowed}." if borrowed else "",
            weighting.events_definition if definitions and self.info.counts_events else "",
            weighting.comparison_note,
            "An informative weight is shown before and after the data.",
        ]
        return " ".join(filter(None, sentences))

    def blocks(self) -> list[Block]:
        table = self.table
        names = dict.fromkeys([self.info.effect, *self.baseline.effects])
        effects = [self.effect_table(name, table) for name in names]
        taken = [(label, map_sentence(each.diagnostics)) for label, each in self.posteriors.items()]
        settings = [f"{label}: " * (label != "MAP") + sentence for label, sentence in taken if sentence]
        return [
            self.priors_table(),
            self.definitions(),
            *settings,
            *effects,
            f"Intervals are equal-tailed. Seed {self.provenance['seed']}.",
        ]

    def json_record(self) -> dict[str, Any]:
        priors = {label: posterior.json_record() for label, posterior in self.posteriors.items()}
        return {"comparison": self.table.to_dict("records"), "priors": priors}
