"""An ordinal outcome's sufficient statistics, and the cutpoints that follow from the gaps between them.

In shapes, R counts sets of outcomes, n slots, J categories and k coefficients. Cutpoint m lies between the categories m
and m + 1, which are counted from 0. The J − 2 gaps are the widths of the categories that have a cutpoint on each side.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.patterns import CollapsedRows, PatternIndex, Patterns


@cache
def gap_loadings(categories: int) -> Array:
    """Return the matrix (J − 1, J − 2) that turns the gaps into the cutpoints' distances from their mean."""
    below = np.tri(categories - 1, categories - 2, -1)
    return below - below.mean(axis=0)


@dataclass(frozen=True)
class Splits:
    """One set of outcomes as logistic rows, each of which sets a category against the next one at their cutpoint."""

    patterns: Patterns
    """Its `x` has a column for each coefficient and then one for each gap. Its events are the higher category's."""
    cutpoint: Array
    """(rows,): the cutpoint that each row is at."""
    within: Array
    """(J − 2,): the patients in the category that each gap spans."""


@dataclass(frozen=True)
class Slots(Patterns):
    """Patients of one covariate pattern and one category. `y` is their number, and `count` its mean in the pattern.

    A pattern has a slot for each category or, if that makes fewer, for each patient. So all sets of outcomes share `x`,
    and the work grows with neither a large study's patients nor a long scale's categories.
    """

    category: Array
    """(R, n)"""
    pattern: Array
    """(n,): the rising numbers of the slots' covariate patterns."""
    categories: int
    """J"""

    by_set = (*Patterns.by_set, "category")

    def reweighted(self, picks: Array, weight: Array) -> Self:
        return replace(super().reweighted(picks, weight), category=self.category[:, picks], pattern=self.pattern[picks])

    def splits(self, index: int) -> Splits:
        """Return the set of outcomes at `index` as logistic rows."""
        size = self.categories
        starts = np.searchsorted(self.pattern, np.arange(self.pattern[-1] + 1))
        cells = np.bincount(self.pattern * size + self.category[index], self.y[index], len(starts) * size)
        cells = cells.reshape(-1, size)
        trials = cells[:, :-1] + cells[:, 1:]
        pattern, cutpoint = np.nonzero(trials)
        order = np.argsort(trials[pattern, cutpoint] != 1, kind="stable")  # rows of one patient are faster, if first
        pattern, cutpoint = pattern[order], cutpoint[order]
        slot, events = starts[pattern], cells[None, pattern, cutpoint + 1]
        x = np.column_stack([self.x[slot], -gap_loadings(size)[cutpoint]])
        rows = Patterns(x, self.offset[slot], trials[pattern, cutpoint], events, np.zeros(1))
        return Splits(rows, cutpoint, cells[:, 1:-1].sum(axis=0))

    @cached_property
    def first_splits(self) -> Splits:
        """Return the `splits` of the first set of outcomes, which is a study's only one unless they are simulated."""
        return self.splits(0)


def sums_by_category(category: Array, values: Array, categories: int) -> Array:
    """Return each set's sum (R, J) of the values (R, n) that are in each category (R, n)."""
    places = category + categories * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), categories * len(values)).reshape(-1, categories)


class SlottedRows(CollapsedRows):
    """Rows whose outcomes are counted by category within each covariate pattern."""

    def __init__(self, rows: Rows, categories: int) -> None:
        super().__init__(rows)
        self.categories, self.index = categories, PatternIndex(rows)
        sizes = np.bincount(self.index.pattern, minlength=len(self.index.count))
        slots, is_large = np.minimum(sizes, categories), sizes >= categories
        self.pattern = np.repeat(np.arange(len(sizes)), slots)
        self.count = (self.index.count / slots)[self.pattern]
        first = slots.cumsum() - slots
        self.place_in_pattern = np.arange(len(self.pattern)) - first[self.pattern]
        self.counted = np.flatnonzero(is_large[self.index.pattern])
        """The rows whose patterns have a slot for each category."""
        self.first_slot = first[self.index.pattern[self.counted]]
        self.listed = np.flatnonzero(~is_large[self.index.pattern])
        """The other rows, which fill the `own_slots`."""
        self.own_slots = np.flatnonzero(~is_large[self.pattern])

    def patterns(self, y: Array) -> Slots:
        outcomes, weight, index, size = y.astype(np.intp), self.rows.weight, self.index, len(self.pattern)
        slot = self.first_slot + outcomes[:, self.counted]
        patients = sums_by_category(slot, np.broadcast_to(weight[self.counted], slot.shape), size).astype(float)
        category = np.tile(self.place_in_pattern.astype(np.int8), (len(y), 1))
        # Sorted, outcomes that differ only in which of two like patients has which fill the slots alike.
        order = np.argsort(index.pattern[self.listed] * self.categories + outcomes[:, self.listed], axis=1)
        rows = self.listed[order]
        category[:, self.own_slots], patients[:, self.own_slots] = np.take_along_axis(outcomes, rows, 1), weight[rows]
        x, offset = index.x[self.pattern], index.offset[self.pattern]
        return Slots(x, offset, self.count, patients, np.zeros(len(y)), category, self.pattern, self.categories)
