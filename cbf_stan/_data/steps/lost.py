"""Rows that a step left out although nobody chose that. They are kept to be compared with the rows analysed."""

from dataclasses import dataclass

import pandas as pd


@dataclass
class LostRows:
    """Rows of one study with one cause. They go through the later steps, as far as their columns allow."""

    cause: str
    """Words that follow "left out", such as "because the joined file lacks their subject"."""
    frame: pd.DataFrame
    blank: str | None = None
    """The column whose missing value failed a condition. Such rows matter only if the model uses that column."""
    never_recorded: bool = False
    """Whether these are subjects of a joined file, who may belong to arms that the study's file is not about."""
