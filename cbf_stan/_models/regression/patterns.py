"""A study's rows collapsed onto their distinct covariate patterns, and the loops over those that take most time.

In shapes, R counts sets of outcomes, n patterns, k coefficients and S points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array, distinct_rows

LARGEST_ETA = 660.0
"""A linear predictor is capped here before exp(), as in the Stan programs, so that the result is finite."""
LARGEST_SINGLE = 70.0
"""exp() of this still fits in single precision, with room for a sum."""
_BLOCK = 2**17
"""The linear predictors that are computed at once: few enough to stay in the processor's cache."""
_ROWS_IN_BLOCK = 1024
"""The most patterns in one block of a large study."""
_MOST_IN_BLOCKS = 3e5
"""The largest study, in patients and events, whose blocks may each be summed in single precision."""


@dataclass(frozen=True)
class Patterns:
    """The sufficient statistics of R sets of outcomes on one study's covariate patterns. They hold the rows' weights.

    A likelihood that needs further statistics has a subclass.
    """

    x: Array
    """(n, k): each pattern's row of the design matrix."""
    offset: Array
    """(n,)"""
    count: Array
    """(n,): the patients or trials that each pattern stands for."""
    y: Array
    """(R, n): the sums of their outcomes."""
    constant: Array
    """(R,): the part of the log likelihood that holds no parameter."""

    by_set: ClassVar[tuple[str, ...]] = ("y", "constant")
    """The fields whose first axis counts the sets of outcomes."""

    def take(self, index: Array) -> Self:
        """Return the sets of outcomes at `index`. A single set stands for any number, and is returned as it is."""
        if len(self.y) == 1:
            return self
        return replace(self, **{name: getattr(self, name)[index] for name in self.by_set})

    def rotated(self, matrix: Array, mean: Array) -> Self:
        """Return the same likelihood in the coordinates u, where the coefficients are `mean + matrix @ u`."""
        return replace(self, x=self.x @ matrix, offset=self.offset + self.x @ mean)

    def centred(self) -> Self:
        """Return the same likelihood, with any part of the predictor that all the rows share kept apart from them."""
        return self

    @property
    def work(self) -> float:
        """Return the number of rows that take as long as these statistics do, at one point."""
        return len(self.count)

    @property
    def weighted_x(self) -> Array:
        """Return a matrix (any, k) whose cross product is roughly the information on the coefficients."""
        return self.x * np.sqrt(self.count)[:, None]

    @cached_property
    def design(self) -> Array:
        """Return `x` with the offset as a last column (n, k + 1)."""
        return np.column_stack([self.x, self.offset])

    @cached_property
    def products(self) -> Array:
        """Return each pattern's outer product (n, k × k), so that one matrix product gives many Hessians."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    @cached_property
    def sums(self) -> Array:
        """Return Σ y × `design` (R, k + 1), which multiplies the coefficients in a canonical log likelihood."""
        return self.y @ self.design

    @cached_property
    def row_blocks(self) -> list[Self]:
        """Return the patterns of one large set of outcomes in blocks, or else nothing. `in_row_blocks` says why."""
        count = len(self.count)
        if count <= 8 * _ROWS_IN_BLOCK or len(self.y) > 1 or self.count.sum() + self.y.sum() > _MOST_IN_BLOCKS:
            return []
        return [
            self.reweighted(picks, np.ones(len(picks)))
            for picks in np.array_split(np.arange(count), -(-count // _ROWS_IN_BLOCK))
        ]

    def thinned(self, rows: int) -> Self:
        """Return a weighted sample of about this many patterns. It favours outlying ones, which bend the most."""
        whitened = self.x @ np.linalg.pinv(np.linalg.qr(self.x * np.sqrt(self.count)[:, None], mode="r"))
        size = np.linalg.norm(whitened, axis=1) ** 3
        chance = self.count * (size + np.average(size, weights=self.count))
        chance *= rows / chance.sum()
        order = np.argsort(self.x[:, 0], kind="stable")
        picks = order[np.searchsorted(np.cumsum(chance[order]), np.arange(rows) + 0.5)]
        picks, times = np.unique(picks, return_counts=True)
        return self.reweighted(picks, times / chance[picks])

    def reweighted(self, picks: Array, weight: Array) -> Self:
        """Return the patterns at the rising places `picks` (m,), each with its likelihood raised to a `weight` (m,)."""
        return replace(
            self,
            x=self.x[picks],
            offset=self.offset[picks],
            count=self.count[picks] * weight,
            y=self.y[:, picks] * weight,
        )


class CollapsedRows(ABC):
    """One study's rows, and the way from any outcomes of theirs to a likelihood's sufficient statistics."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def patterns(self, y: Array) -> Patterns:
        """Return the sufficient statistics of R sets of outcomes, which are on the first axis of `y`."""

    def own_patterns(self) -> Patterns:
        """Return the sufficient statistics of the rows' own outcomes."""
        return self.patterns(self.rows.y[None])


class PatternIndex:
    """The distinct covariate patterns of some rows, and sums over the rows of each.

    `x`, `offset` and `count` are as in `Patterns`. `pattern` (rows,) is the place of each row's pattern.
    """

    def __init__(self, rows: Rows) -> None:
        distinct, pattern = distinct_rows(np.column_stack([rows.x, rows.offset]))
        count = np.bincount(pattern, rows.trials * rows.weight)
        # The patterns of one patient come first, since a likelihood may treat those faster.
        order = np.argsort(count != 1, kind="stable")
        self.x, self.offset, self.count = distinct[order, :-1], distinct[order, -1], count[order]
        self.pattern = np.argsort(order)[pattern]
        self._by_pattern = np.argsort(self.pattern, kind="stable")
        self._starts = np.searchsorted(self.pattern[self._by_pattern], np.arange(len(distinct)))
        self._weight = rows.weight if (rows.weight != 1).any() else None

    def summed(self, values: Array) -> Array:
        """Return each pattern's weighted sum (..., n) of the rows' values (..., rows)."""
        values = (values if self._weight is None else values * self._weight).take(self._by_pattern, axis=-1)
        return np.add.reduceat(values, self._starts, axis=-1) if len(self._starts) < len(self.pattern) else values


def in_row_blocks(log_likelihood: Callable[[Patterns, Array], Array], patterns: Patterns, theta: Array) -> Array:
    """Return a log likelihood (R, S) at `theta` (R, p, S), summed over the row blocks of a study that has any.

    A block stays in the processor's cache, and is small enough for single precision. The points are rounded to that
    precision first, so that all the terms see the same point, and the blocks' errors do not add up.
    """
    if not patterns.row_blocks:
        return log_likelihood(patterns, theta)
    rounded = np.clip(theta, -1e30, 1e30).astype(np.float32).astype(float)
    return np.asarray(sum(log_likelihood(block, rounded) for block in patterns.row_blocks))


def over_predictors(design: Array, theta: Array, kernel: Callable[[Array, slice], Array]) -> Array:
    """Return a function (R, S) of the rows' linear predictors at the coefficients `theta` (R, k, S), block by block.

    `design` (n, k + 1) ends with the offset. `kernel` takes a block (sets, n, points) of predictors, which it may
    overwrite, and the slice of the sets that it is for. It returns (sets, points).
    """
    sets, _, points = theta.shape
    extended = np.ones((sets, design.shape[1], points), design.dtype)
    extended[:, :-1] = theta
    width = min(max(_BLOCK * 8 // design.itemsize // len(design), 16), sets * points)
    step = max(width // points, 1)
    work = np.empty(len(design) * width, design.dtype)
    result = np.empty((sets, points))
    for first in range(0, sets, step):
        which = slice(first, first + step)
        for start in range(0, points, width):
            block = extended[which, :, start : start + width]
            shape = (len(block), len(design), block.shape[2])
            eta = np.matmul(design, block, out=work[: shape[0] * shape[1] * shape[2]].reshape(shape))
            result[which, start : start + width] = kernel(eta, which)
    return result


def weighted_products(patterns: Patterns, weight: Array) -> Array:
    """Return the sums Σ weight × x xᵀ (R, k, k) over the patterns, for weights (R, n)."""
    x = patterns.x
    if len(weight) > 8 and x.size * x.shape[1] < 8 * _BLOCK:
        return (weight @ patterns.products.astype(weight.dtype, copy=False)).reshape(-1, x.shape[1], x.shape[1])
    step = max(8 * _BLOCK // x.size, 1)
    return np.concatenate([(x.T * weight[start : start + step, None]) @ x for start in range(0, len(weight), step)])
