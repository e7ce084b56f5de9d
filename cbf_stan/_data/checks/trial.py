"""The checks see the studies through this module: stacked, and with the part that each column plays in the model."""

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
"""A column with more distinct values than this does not hold codes."""
_PLACE = re.compile(
    r"(study|pooled)?[_ .]?(site|cent(er|re)|clinic|hospital|inst(itution)?|inv(estigator)?|country|region|zip|study)"
    r"[_ .]?(id|no|num(ber)?|code|cd|gr\d*)?\d*n?"
)


class Trial:
    """The current and the historical studies together, numbered from 0, which is the current one.

    `frame` stacks the rows analysed. `study`, of shape (rows,), has each row's study, and `rows` has each study's slice
    of them. `sources` has each study's table as the steps left it, also with columns that the model does not use. If
    `planned`, the current study has not been run, and its rows are placeholders.
    """

    def __init__(self, studies: Studies, table: Table, roles: Roles) -> None:
        self.roles = roles
        self.planned = studies.planned
        self.titles = list(studies.titled)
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
        """Add a column to `frame` if it is a numeric measurement in every study, and return whether it was added."""
        columns = [find_column(frame, name, title) for frame, title in zip(self.sources, self.titles, strict=True)]
        parts = [self.source(study, column) for study, column in enumerate(columns) if column]
        if identifies_rows(name) or None in columns or any(part.dtype.kind not in "iuf" for part in parts):
            return False
        self.frame[name] = np.concatenate([part.to_numpy(dtype=float, na_value=np.nan) for part in parts])
        return True

    def source(self, study: int, column: str) -> pd.Series:
        """Return a column of a study's source, in the rows that are analysed."""
        return self.sources[study][column][self._kept[study]].reset_index(drop=True)

    def named(self, study: int, *patterns: str) -> str | None:
        """Return the name of the study's column that matches one of the regular expressions, or None."""
        return named_column(self.sources[study], *patterns)

    def values(self, study: int, column: str | None) -> list[str]:
        """Return the distinct values of a source's column as text.

        The list is empty if `column` is None, or if the values are too many for codes.
        """
        if column is None or len(distinct := self.source(study, column).drop_duplicates()) > _MOST_VALUES:
            return []
        return list(identities(distinct)[0].dropna().unique())

    def uses(self, name: str | None) -> bool:
        """Return whether the model uses a column of this name."""
        return name is not None and fold(name) in map(fold, self.roles.columns)

    def counts(self, name: str) -> list[pd.Series]:
        """Return, for each study, the number of rows with each value that occurs in the column."""
        if name not in self._counts:
            by_study = (self.frame[name][rows].value_counts(sort=False) for rows in self.rows)
            self._counts[name] = [counts[counts > 0].set_axis(counts.index[counts > 0].tolist()) for counts in by_study]
        return self._counts[name]

    def total(self, name: str) -> pd.Series:
        """Return the number of rows with each value of the column, over all the studies that have been run."""
        return pd.concat([self.counts(name)[study] for study in self.real]).groupby(level=0).sum()

    def pairs(self, name: str) -> list[tuple[int, int]]:
        """Return the pairs of studies to compare in a column: the study of reference with each later one.

        The reference is the current study. But what a planned trial copied from the history says nothing new, so the
        first historical study then takes its place.
        """
        column, split = self.frame[name], self.rows[0].stop
        first = int(self.planned and column[:split].isin(column[split:].unique()).all())
        return [(first, other) for other in range(first + 1, len(self.titles))]

    def is_arm(self, name: str) -> bool:
        """Return whether a column holds the arm, by its role in the model or by its name."""
        return name in self.roles.arms or bool(named_like_treatment([name]))

    @cached_property
    def arm(self) -> np.ndarray:
        """Return a number for each row's arm, of shape (rows,)."""
        names = [name for name in self.roles.columns if self.is_arm(name)]
        if not names:
            return np.zeros(len(self.frame), int)
        return self.frame.groupby(names, observed=True, dropna=False, sort=False).ngroup().to_numpy()

    def comparable(self, one: int, other: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of each study's rows in the arms that both have, or of all rows if they share no arm.

        A treatment changes outcomes, so only like arms can be compared.
        """
        first, second = (np.arange(self.rows[study].start, self.rows[study].stop) for study in (one, other))
        shared = np.intersect1d(pd.unique(self.arm[first]), pd.unique(self.arm[second]))
        if not len(shared):
            return first, second
        return first[np.isin(self.arm[first], shared)], second[np.isin(self.arm[second], shared)]


def named_like_place(name: str) -> bool:
    """Return whether a name is that of a site, a country or the like, whose labels sound studies need not share."""
    return bool(_PLACE.fullmatch(fold(name)))


def chance_all_in_one_group(count: float, size: float, other: float) -> float:
    """Return the chance that all `count` cases fall among `size` rows, and none among `other` rows like them."""
    count = min(count, size)
    logs = [math.lgamma(rows + 1) - math.lgamma(rows - count + 1) for rows in (size, size + other)]
    return math.exp(logs[0] - logs[1])


def chance_of_absence(values: Collection[object], here: pd.Series, there: pd.Series) -> float:
    """Return the chance that the study `there` has none of these values of `here`, were the studies alike.

    Both series count a study's rows by value.
    """
    return chance_all_in_one_group(here[here.index.isin(values)].sum(), here.sum(), there.sum())
