"""A study's distinct rows, and the blocked loop over their linear predictors that takes most of the time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array, distinct_rows

LARGEST_ETA = 660.0
"""exp() of a linear predictor is capped here, as in the Stan programs, to stay finite."""
LARGEST_SINGLE = 70.0
"""exp() of this still fits in single precision, with room for a sum."""
_BLOCK = 2**17
"""Linear predictors computed at once: few enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Patterns:
    """R sets of outcomes on one study's distinct covariate rows."""

    x: Array
    """(n, k)"""
    offset: Array
    count: Array
    """(n,): the patients or trials that each row stands for."""
    y: Array
    """(R, n): the sums of their outcomes."""
    spread: Array
    """(R,): the sum of squares within rows."""
    constant: Array
    """(R,): the part of the log likelihood that holds no parameter."""

    def take(self, index: Array) -> "Patterns":
        if len(self.y) == 1:
            return self
        return replace(self, y=self.y[index], spread=self.spread[index], constant=self.constant[index])

    def rotated(self, matrix: Array, mean: Array) -> Self:
        """In coordinates u, with coefficients mean + matrix @ u."""
        return replace(self, x=self.x @ matrix, offset=self.offset + self.x @ mean)

    def centred(self) -> "Patterns":
        """The same likelihood, with any part that the rows have in common kept out of them."""
        return self

    def for_stan(self) -> "Patterns":
        """The first set of outcomes, as the family's kernel in Stan takes it."""
        return self

    @property
    def weighted_x(self) -> Array:
        """Its cross product is roughly the information on the coefficients."""
        return self.x * np.sqrt(self.count)[:, None]

    @cached_property
    def design(self) -> Array:
        """x with the offset as its last column."""
        return np.column_stack([self.x, self.offset])

    @cached_property
    def products(self) -> Array:
        """(n, k × k): each row's outer product, so that one matrix product gives many Hessians."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    def thinned(self, rows: int) -> "Patterns":
        """A weighted sample of about this many rows. Outlying ones are favoured: they bend the likelihood most."""
        whitened = self.x @ np.linalg.pinv(np.linalg.qr(self.x * np.sqrt(self.count)[:, None], mode="r"))
        size = np.linalg.norm(whitened, axis=1) ** 3
        chance = self.count * (size + np.average(size, weights=self.count))
        chance *= rows / chance.sum()
        order = np.argsort(self.x[:, 0], kind="stable")
        picks = order[np.searchsorted(np.cumsum(chance[order]), np.arange(rows) + 0.5)]
        picks, times = np.unique(picks, return_counts=True)
        weight = times / chance[picks]
        return replace(
            self,
            x=self.x[picks],
            offset=self.offset[picks],
            count=self.count[picks] * weight,
            y=self.y[:, picks] * weight,
        )

    @cached_property
    def sums(self) -> Array:
        """(R, k + 1)"""
        return self.y @ self.design


class Study:
    """One study's rows, and how they collapse onto distinct covariate rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        distinct, pattern = distinct_rows(np.column_stack([rows.x, rows.offset]))
        # The patterns of one patient come first: a family may treat them faster.
        order = np.argsort(np.bincount(pattern, rows.trials) != 1, kind="stable")
        self.x, self.offset = distinct[order, :-1], distinct[order, -1]
        self.pattern = np.argsort(order)[pattern]
        self.count = np.bincount(self.pattern, rows.trials)
        self.order = np.argsort(self.pattern, kind="stable")
        self.starts = np.searchsorted(self.pattern[self.order], np.arange(len(distinct)))

    def summed(self, values: Array) -> Array:
        """(..., patterns), from (..., rows)."""
        values = values.take(self.order, axis=-1)
        return np.add.reduceat(values, self.starts, axis=-1) if len(self.starts) < len(self.order) else values

    def patterns(self, y: Array) -> Patterns:
        """For R sets of outcomes."""
        raise NotImplementedError


def over_predictors(design: Array, theta: Array, kernel: Callable[[Array, slice], Array]) -> Array:
    """(R, S): the kernel of each block (sets, rows, points) of linear predictors, which it may overwrite."""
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
    """(R, k, k): Σ weight × x xᵀ, for weights (R, n)."""
    x = patterns.x
    if len(weight) > 8 and x.size * x.shape[1] < 8 * _BLOCK:
        return (weight @ patterns.products.astype(weight.dtype, copy=False)).reshape(-1, x.shape[1], x.shape[1])
    step = max(8 * _BLOCK // x.size, 1)
    return np.concatenate([(x.T * weight[start : start + step, None]) @ x for start in range(0, len(weight), step)])
