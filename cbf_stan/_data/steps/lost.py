"""Rows that a step left out although nobody chose that are kept, to be compared with the rows analysed."""

import contextlib
from dataclasses import dataclass

import pandas as pd

from ..._core.errors import InputError
from ..cells import labels
from ..flags import is_flag


@dataclass
class LostRows:
    """Rows of one study with one cause. They go through the later steps, as far as their columns allow."""

    cause: str
    """Words that follow "left out", such as "because the joined file lacks their subject"."""
    frame: pd.DataFrame
    blank: str | None = None
    """The column of codes whose blank failed a condition. That may be meant, unless the model uses the column."""
    never_recorded: bool = False
    """Whether these are subjects of a joined file, who may belong to arms that the study's file is not about."""

    def read_flags_as_in(self, kept: pd.DataFrame) -> None:
        """Read a blank as no in each column that is yes or blank in these rows and those kept."""
        names = self.frame.columns.drop_duplicates(keep=False).intersection(kept.columns.drop_duplicates(keep=False))
        texts = [name for name in names if len(self.frame) and kept[name].dtype.kind == "O"]
        for name in texts:
            with contextlib.suppress(InputError):  # a column that the model does not use may hold lists
                if is_flag(pd.concat([kept[name], self.frame[name]])):
                    self.frame = self.frame.assign(**{name: labels(self.frame[name]).fillna("N")})
