"""The record of what `design` found. It joins the tables of `design_tables` to the text that is written from them."""

from dataclasses import dataclass
from typing import Any

from . import design_region, design_text
from .design_tables import Assessment, DesignTables, SizeSearch
from .text import Block

__all__ = ["Assessment", "DesignRecord", "SizeSearch"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignRecord(DesignTables):
    """Each prior's level, power and size, with their printed account. Users see it as a `Design`."""

    def heading(self) -> list[Block]:
        """Return the heading without any conflict between the studies, since the current outcomes play no part."""
        return [block for block in super().heading() if block != self.info.conflict]

    def blocks(self) -> list[Block]:
        return [
            design_text.question(self),
            *design_text.verdict(self),
            *design_text.tables(self),
            *design_region.printed(self),
            design_text.computation(self),
        ]

    def json_record(self) -> dict[str, Any]:
        tables = {"by_drift": self.by_drift, "by_size": self.by_size, "successes": self.successes}
        rows = {name: table.to_dict("records") for name, table in tables.items()}
        return {"event": self.rule.event, "truth": self.truth, "design": self.rows, **rows}
