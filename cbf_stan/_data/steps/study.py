"""This module holds the state of one study while the steps rename, join, recode and filter it."""

from dataclasses import dataclass, field

import pandas as pd

from ..._core.errors import InputError, suggest
from ..cells import find_column, fold, labels
from ..files.remarks import Remark
from .lost import LostRows
from .options import Request

_WARNING_KINDS = ("warning", "error cells")


@dataclass
class StudyInProgress:
    """One study on its way through the steps, which change it in place and record what they did."""

    title: str
    """How messages name the study."""
    frame: pd.DataFrame
    """The rows that remain. The index keeps the row numbers of the source."""
    names: list[str]
    """Every column, also those that were not read."""
    requests: list[Request]
    """The options that apply to it: any of its own first, then those for all studies."""
    joins: list[tuple[str, object]] = field(default_factory=list)
    """Each option that joins a file, with that file."""
    counts: list[tuple[str, int, str]] = field(default_factory=list)
    """Each step, the rows that it kept, and a remark."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    remarks: list[Remark] = field(default_factory=list)
    """What the readers found, under the columns' present names."""
    assumed: dict[str, str] = field(default_factory=dict)
    """By folded name, the control arm's value, for a condition on a column that the history lacks or has blank."""
    answered: list[str] = field(default_factory=list)
    """The columns that said no in a row which a condition left out."""
    lost: list[LostRows] = field(default_factory=list)
    """The rows that were left out although nobody chose that, by cause."""
    before_recode: pd.DataFrame | None = None
    """The columns that the expressions of `recode` read, as they were then."""

    @property
    def is_historical(self) -> bool:
        return bool(self.requests[0].prefix)

    def find(self, name: str) -> str | None:
        """Return the study's own spelling of a column's name, or None if it has no such column."""
        return find_column(self.frame, name, self.title)

    def columns(self, names: list[str], option: str) -> pd.DataFrame:
        """Return the columns that an option names, under its spellings, with the readers' remarks on them.

        A column that is absent or blank takes its `assumed` value, if it has one. Any other absent column is refused.
        """
        selected = {}
        for name in names:
            column = self.find(name)
            if fold(name) in self.assumed and (column is None or labels(self.frame[column]).isna().all()):
                selected[name] = pd.Series(self.assumed[fold(name)], index=self.frame.index)
                continue
            if column is None:
                raise InputError(
                    f"{option} uses {name!r}, but there is no such column in {self.title}. "
                    f"{suggest(name, self.names)} Put text in quotes, and join the file that holds a missing column."
                )
            selected[name] = self.frame[column]
        frame = pd.DataFrame(selected)
        frame.attrs["remarks"] = tuple(
            remark._replace(column=name)
            for name in names
            for remark in self.remarks
            if remark.column == self.find(name)
        )
        return frame

    def pass_on_warnings(self, names: list[str]) -> None:
        """Add the readers' warnings on columns that a step uses, since the model itself may never see them."""
        columns = set(map(self.find, names)) - {None}
        self.warnings += [text for kind, text, column in self.remarks if column in columns and kind in _WARNING_KINDS]

    def count(self, step: str, *remarks: str) -> None:
        """Record how many rows remain after a step, with those of the remarks that are not empty."""
        self.counts.append((step, len(self.frame), "; ".join(filter(None, remarks))))
