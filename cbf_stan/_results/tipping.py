"""The record of what `tipping_point` found: an effect at each fixed δ, and where the conclusion changes."""

from dataclasses import dataclass
from typing import Any, cast

import pandas as pd

from .._core.estimate import Estimate
from .._core.rule import Rule
from .._math.arrays import Array
from .._models.scales import qualifiers
from .intervals import Row, interval_text
from .result import ResultRecord
from .text import Block, TextTable, chance, decimals, number

_PRINTED_DELTAS = (0, 0.1, 0.25, 0.5, 0.75, 1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingPointRecord(ResultRecord):
    """An effect across fixed values of δ. Users see it as a `TippingPoint`."""

    effect: str
    deltas: tuple[Estimate, ...]
    """Each δ at which the conclusion changes, in rising order."""
    rule: Rule | None
    """The conclusion that may tip, or None if there is no threshold."""
    columns: dict[str, Array]
    """The table's columns, each with a value for every δ that was examined."""

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)

    def verdict(self) -> str:
        """Return the sentence that says whether the conclusion holds without borrowing, and where it changes."""
        if self.rule is None:
            return f"No threshold was given for {self.effect}, so there is no conclusion to tip."
        holds = self.columns["probability"][0] > self.rule.level
        start = f"The conclusion {self.rule} {'holds' if holds else 'is not reached'}"
        if not self.deltas:
            return f"{start} at {'every' if holds else 'any'} delta from 0 to 1, so there is no tipping point."
        changes = [
            f"is {'lost' if holds == (index % 2 == 0) else 'reached'} from delta = {delta:.3g}"
            + (f" (Monte Carlo SE {delta.se:.2g})" if delta.se else "")
            for index, delta in enumerate(self.deltas)
        ]
        return f"{start} without borrowing, and {', then '.join(changes)}."

    @property
    def estimates(self) -> tuple[dict[str, Array], str, str]:
        """Return the columns `median`, `low` and `high` that are shown, and the names of that estimate and interval.

        A file of format 1 or 2 has only the mean and the HPDI, which then stand in for them.
        """
        if "median" in self.columns:
            return {name: self.columns[name] for name in ("median", "low", "high")}, "median", "95% interval"
        stored = {"median": "mean", "low": "hpdi_low", "high": "hpdi_high"}
        return {name: self.columns[column] for name, column in stored.items()}, "mean", "95% HPDI"

    def short_table(self) -> TextTable:
        """Return the printed table, which has the effect at a few values of δ."""
        shown, estimate, interval = self.estimates
        rule = self.rule
        table = self.table.assign(**shown)
        places = decimals(min(table.sd.max(), (table.high - table.low).max()))
        rows = [
            (
                f"{row['delta']:g}",
                number(row["median"], places),
                interval_text(cast(Row, row), places, rule.threshold if rule else None),
                number(row["sd"], places),
                *(
                    [chance(row["probability"], 4, row["probability_se"]), number(row["probability_se"], 4)]
                    if rule
                    else []
                ),
            )
            for row in table[table.delta.isin(_PRINTED_DELTAS)].to_dict("records")
        ]
        extra = (rule.event, "SE") if rule else ()
        return TextTable(("Fixed delta", f"{estimate.capitalize()} of {self.effect}", interval, "SD", *extra), rows)

    def blocks(self) -> list[Block]:
        return [
            f"{self.verdict()} {qualifiers(self.info, self.rule)}" if self.rule else self.verdict(),
            self.short_table(),
        ]

    def json_record(self) -> dict[str, Any]:
        return {
            "tipping_point": {
                "rule": str(self.rule) if self.rule else None,
                "deltas": [{"delta": delta, "se": delta.se} for delta in self.deltas],
                "table": self.table.to_dict("records"),
            }
        }
