"""The result of `tipping_point`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._core.estimate import Estimate
from .._core.rule import Rule
from .._math.arrays import Array
from .result import Result
from .text import Block, Table, chance, decimals, number

_SHOWN = (0, 0.1, 0.25, 0.5, 0.75, 1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingPoint(Result):
    """An effect across fixed values of δ.

    Attributes
    ----------
    effect : str
    deltas : tuple of float
        Each δ at which the conclusion changes, with its error as `.se`; empty if it never does.
    """

    effect: str
    deltas: tuple[Estimate, ...]
    _rule: Rule | None
    _table: dict[str, Array]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each δ: the effect's mean, SD and 95% HPDI, and the probability with its error."""
        return pd.DataFrame(self._table)

    def _verdict(self) -> str:
        if self._rule is None:
            return f"No threshold was given for {self.effect}, so there is no conclusion to tip."
        holds = self._table["probability"][0] > self._rule.level
        start = f"The conclusion {self._rule} {'holds' if holds else 'is not reached'}"
        if not self.deltas:
            return f"{start} at {'every' if holds else 'any'} delta from 0 to 1, so there is no tipping point."
        changes = [
            f"is {'lost' if holds == (index % 2 == 0) else 'reached'} from delta = {delta:.3g}"
            + (f" (Monte Carlo SE {delta.se:.2g})" if delta.se else "")
            for index, delta in enumerate(self.deltas)
        ]
        return f"{start} without borrowing, and {', then '.join(changes)}."

    def _short_table(self) -> Table:
        table = self.table
        places = decimals(min(table.sd.max(), (table.hpdi_high - table.hpdi_low).max()))
        rows = [
            (
                f"{row['delta']:g}",
                number(row["mean"], places),
                number(row["sd"], places),
                f"{number(row['hpdi_low'], places)} to {number(row['hpdi_high'], places)}",
                *(
                    [chance(row["probability"], 4, row["probability_se"]), number(row["probability_se"], 4)]
                    if self._rule
                    else []
                ),
            )
            for row in table[table.delta.isin(_SHOWN)].to_dict("records")
        ]
        extra = (self._rule.event, "SE") if self._rule else ()
        return Table(("Fixed delta", f"Mean of {self.effect}", "SD", "95% HPDI", *extra), rows)

    def _blocks(self) -> list[Block]:
        return [self._verdict(), self._short_table()]

    def _record(self) -> dict[str, Any]:
        return {
            "tipping_point": {
                "rule": str(self._rule) if self._rule else None,
                "deltas": [{"delta": delta, "se": delta.se} for delta in self.deltas],
                "table": self.table.to_dict("records"),
            }
        }
