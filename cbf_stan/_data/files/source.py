"""A `Source` tells a reader what to read, and collects what it finds beside the values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ..cells import tidy
from .remarks import Kind, Remark


@dataclass
class Source:
    """One request to read a file. The reader fills in `names` and `remarks`."""

    path: Path
    part: str | None = None
    """What follows "#" in the name: a sheet, a data frame or an encoding."""
    keep: Callable[[str], bool] | None = None
    """A test of whether a column is wanted, by its trimmed name. None keeps them all."""
    names: list[str] = field(default_factory=list)
    """Every named column, whether it was read or not."""
    remarks: list[Remark] = field(default_factory=list)

    def __str__(self) -> str:
        return str(self.path)

    def wants(self, name: object) -> bool:
        """Return whether the column of this name is to be read."""
        # Columns without a name are R's row names, a saved index or notes in the margin.
        return bool(tidy(name)) and (self.keep is None or self.keep(tidy(name)))

    def select(self, names: Iterable[object]) -> list[int]:
        """Record the table's column names, and return the positions of those to read."""
        tidied = list(map(tidy, names))
        self.names = list(filter(None, tidied))
        return [position for position, name in enumerate(tidied) if self.wants(name)]

    def remark(self, kind: Kind, text: str, column: object = None) -> None:
        """Record a remark on a column, or on the whole table if `column` is None."""
        self.remarks.append(Remark(kind, text, None if column is None else tidy(column)))
