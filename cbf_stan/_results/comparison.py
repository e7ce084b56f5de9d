"""The record of what `compare` found: one model's posteriors under several priors, and their printed account."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from .._core.priors import UNIFORM, Fixed
from .._math.mcmc import ess_mean
from .._models.registry import no_effect
from .intervals import Row, interval_text
from .posterior import PosteriorRecord
from .result import ResultRecord
from .studies import map_sentence
from .text import Block, TextTable, chance, decimals, number


def _sd_error(posterior: PosteriorRecord, name: str) -> float:
    """Return the relative Monte Carlo error of a quantity's posterior SD."""
    draws = posterior.draws_of(name)
    if name in posterior.exact or np.ptp(draws) == 0:
        return 0.0
    squares = (draws - draws.mean()) ** 2
    return float(squares.std() / np.sqrt(ess_mean(squares)) / squares.mean() / 2)


def _weight_text(value: float, before: float) -> str:
    """Return a mixture's weight as text. It is shown as 0 or 1 only if the prior weight, `before`, was 0 or 1."""
    return chance(value, 2) if 0 < before < 1 else number(value, 2)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ComparisonRecord(ResultRecord):
    """One model's posteriors, by the labels of their priors. Users see it as a `Comparison`."""

    posteriors: dict[str, PosteriorRecord]

    @property
    def baseline(self) -> PosteriorRecord:
        """Return the posterior against which the SDs are compared.

        It is under the uniform prior. With no history it is under no borrowing, or for a single arm the first prior.
        """
        wanted, posteriors = UNIFORM if self.info.has_history else Fixed(0), list(self.posteriors.values())
        return next((posterior for posterior in posteriors[::-1] if posterior.prior == wanted), posteriors[0])

    @property
    def table(self) -> pd.DataFrame:
        """Return a row for each prior and quantity, with the change in its SD from the baseline's, in per cent."""
        baseline = self.baseline
        rows = []
        for label, posterior in self.posteriors.items():
            for name, row in posterior.rows.items():
                # The baseline has no τ, and with a δ for each study it has no common one.
                baseline_sd = baseline.rows[name]["sd"] if name in baseline.rows else np.nan
                ratio = row["sd"] / baseline_sd if 0 < baseline_sd < np.inf else np.nan
                error = 0.0
                if posterior.prior != baseline.prior and name in baseline.rows:
                    error = float(np.hypot(_sd_error(posterior, name), _sd_error(baseline, name)))
                change = {"sd_change": 100 * (ratio - 1), "sd_change_se": 100 * ratio * error}
                rows.append({"prior": label, "parameter": name, **row, **change})
        table = pd.DataFrame(rows)
        last = ["median", "low", "high"]
        return table[[*table.columns.drop(last), *last]]

    def effect_table(self, effect: str, table: pd.DataFrame) -> TextTable:
        """Return the printed table of one effect under each prior, from `self.table`, which is passed in."""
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
        names: dict[object, str] = {UNIFORM: "uniform", Fixed(0): "no borrowing"}
        change = f"SD against {names.get(self.baseline.prior, 'the first')}" + (
            " (SE)" if chosen.sd_change_se.any() else ""
        )
        return TextTable((effect, "Median", "95% interval", "Mean", "SD", change), rows)

    def priors_table(self) -> TextTable:
        """Return the printed table of how much each prior borrows."""
        rows = []
        for label, posterior in self.posteriors.items():
            events = posterior.events_borrowed
            borrowed, weights = posterior.patients_borrowed, posterior.mixture.get("informative")
            rows.append(
                (
                    label,
                    str(posterior.prior),
                    number(posterior.mean_delta, 2),
                    " to ".join(_weight_text(weight, weights[0]) for weight in weights[:2]) if weights else "-",
                    "-" if borrowed is None else number(borrowed, 0),
                    *(["-" if events is None else number(events, 0)] if self.info.counts_events else []),
                )
            )
        counts = ("Patients borrowed", "Events borrowed") if self.info.counts_events else ("Borrowed",)
        return TextTable(("", "Prior", "Mean delta", "Informative weight", *counts), rows, labels=2)

    def definitions(self) -> str:
        """Return the sentences that define the columns of `priors_table`."""
        with_delta_first = sorted(self.posteriors.values(), key=lambda posterior: not posterior.delta_rows)
        definitions = {
            posterior.patients_borrowed.definition: bool(posterior.delta_rows)
            for posterior in with_delta_first
            if posterior.patients_borrowed is not None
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
        names = dict.fromkeys(map(self.info.shown_name, [self.info.effect, *self.baseline.effects]))
        effects = [self.effect_table(name, table) for name in names]
        map_sentences = [(label, map_sentence(posterior.diagnostics)) for label, posterior in self.posteriors.items()]
        settings = [
            sentence if label == "MAP" else f"{label}: {sentence}" for label, sentence in map_sentences if sentence
        ]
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
