"""The stacked studies as the checks see them, with the part that each column plays in the model."""

import math
import re
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from ..arms import named_like_treatment
from ..cells import find_column, fold
from ..columns import Table
from ..identifiers import identities
from ..studies import Studies
from ..subjects import identifies_rows, named_column
from .roles import Roles

UNLIKELY = 1e-4
"""A difference between studies is put down to chance unless it is rarer than this."""

_MOST_VALUES = 2000
_PLACE = re.compile(
    r"(study|pooled)?[_ .]?(site|cent(er|re)|clinic|hospital|inst(itution)?|inv(estigator)?|country|region|zip|study)"
    r"[_ .]?(id|no|num(ber)?|code|cd|gr\d*)?\d*n?"
)


class Trial:
    """Studies are numbered from 0, which is the current one."""

    def __init__(self, studies: Studies, table: Table, roles: Roles) -> None:
        self.roles, self.planned, self.titles = roles, studies.planned, list(studies.titled)
        self.frame = pd.concat([table.current, table.historical], ignore_index=True)
        self.study = np.concatenate([np.zeros(len(table.current), int), table.study + 1])
        self.sources = list(studies.titled.values())
        self.requests = studies.requests
        self.real = list(range(int(self.planned), len(self.titles)))
        """The studies whose patients exist."""
        ends = np.cumsum(np.bincount(self.study))
        self.rows = [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]
        self._kept = np.split(table.kept, np.cumsum([len(frame) for frame in self.sources])[:-1])
        self._counts: dict[str, list[pd.Series]] = {}
        self.thresholds = [name for name in studies.chosen_by if not self.uses(name) and self._add_numbers(name)]
        """The measurements that chose every study's rows, and that the model does not use."""

    def _add_numbers(self, name: str) -> bool:
        columns = [find_column(frame, name, title) for frame, title in zip(self.sources, self.titles, strict=True)]
        parts = [self.source(study, column) for study, column in enumerate(columns) if column]
        if identifies_rows(name) or None in columns or any(part.dtype.kind not in "iuf" for part in parts):
            return False
        self.frame[name] = np.concatenate([part.to_numpy(dtype=float, na_value=np.nan) for part in parts])
        return True

    def source(self, study: int, column: str) -> pd.Series:
        """A column as it was read, in the rows that are analysed."""
        return self.sources[study][column][self._kept[study]].reset_index(drop=True)

    def named(self, study: int, *patterns: str) -> str | None:
        return named_column(self.sources[study], *patterns)

    def values(self, study: int, column: str | None) -> list[str]:
        """Those of a column as it was read. Empty if there is no such column, or if they are too many for codes."""
        if column is None or len(found := self.source(study, column).drop_duplicates()) > _MOST_VALUES:
            return []
        return list(identities(found)[0].dropna().unique())

    def uses(self, name: str | None) -> bool:
        return name is not None and fold(name) in map(fold, self.roles.columns)

    def counts(self, name: str) -> list[pd.Series]:
        """The rows with each value that occurs, in each study."""
        if name not in self._counts:
            found = (self.frame[name][rows].value_counts(sort=False) for rows in self.rows)
            self._counts[name] = [each[each > 0].set_axis(each.index[each > 0].tolist()) for each in found]
        return self._counts[name]

    def total(self, name: str) -> pd.Series:
        """The same over all the studies that have been run."""
        return pd.concat([self.counts(name)[study] for study in self.real]).groupby(level=0).sum()

    def pairs(self, name: str) -> list[tuple[int, int]]:
        """The studies to compare in a column. What a planned trial copied from the history says nothing new."""
        column, split = self.frame[name], self.rows[0].stop
        first = int(self.planned and column[:split].isin(column[split:].unique()).all())
        return [(first, other) for other in range(first + 1, len(self.titles))]

    def is_arm(self, name: str) -> bool:
        return name in self.roles.arms or bool(named_like_treatment([name]))

    @cached_property
    def arm(self) -> np.ndarray:
        """A number for each row's arm."""
        names = [name for name in self.roles.columns if self.is_arm(name)]
        if not names:
            return np.zeros(len(self.frame), int)
        return self.frame.groupby(names, observed=True, dropna=False, sort=False).ngroup().to_numpy()

    def comparable(self, one: int, other: int) -> tuple[np.ndarray, np.ndarray]:
        """Each study's rows in the arms that both have, or all if there are none: a treatment changes outcomes."""
        first, second = (np.arange(self.rows[study].start, self.rows[study].stop) for study in (one, other))
        shared = np.intersect1d(pd.unique(self.arm[first]), pd.unique(self.arm[second]))
        if not len(shared):
            return first, second
        return first[np.isin(self.arm[first], shared)], second[np.isin(self.arm[second], shared)]


def named_like_place(name: str) -> bool:
    """Sites, countries and the like, which are labels, and which sound studies need not share."""
    return bool(_PLACE.fullmatch(fold(name)))


def chance_of_none(count: float, size: float, other: float) -> float:
    """That all `count` cases fall among `size` rows and none among `other` rows, were the rows alike."""
    count = min(count, size)
    logs = [math.lgamma(rows + 1) - math.lgamma(rows - count + 1) for rows in (size, size + other)]
    return math.exp(logs[0] - logs[1])


def chance_of_absence(values: Collection[object], here: pd.Series, there: pd.Series) -> float:
    """From two studies' counts: that `there` has none of these values of `here`."""
    return chance_of_none(here[here.index.isin(values)].sum(), here.sum(), there.sum())
