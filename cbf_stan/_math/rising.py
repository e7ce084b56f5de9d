"""The log of 1 (1 + k) (1 + 2k) ... (1 + (y − 1)k), which is where a negative binomial's counts y meet its dispersion.

It equals lgamma(y + 1/k) − lgamma(1/k) + y log k, but that form loses every digit as k goes to 0. Here the first
`FIRST_FACTORS` factors are taken one by one, and the rest from Stirling's series, whose error is then under 1e-11.

In shapes, R counts sets of counts, n the counts in each, and S values of k.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array

FIRST_FACTORS = 16
"""stan/families/negative_binomial.stan has the same number."""
_STEPS = np.arange(float(FIRST_FACTORS))
_BLOCK = 2**15
"""The terms that are computed at once: few enough to stay in the processor's cache."""


def _stirling(y: Array | float, k: Array) -> Array:
    """Return the log of the product, less a term that depends on k alone, for y of at least `FIRST_FACTORS`."""
    shifted = y + 1 / k
    inverse = 1 / shifted
    square = inverse * inverse
    return (shifted - 0.5) * np.log1p(y * k) - y + inverse * (1 / 12 - square * (1 / 360 - square / 1260))


def _stirling_derivatives(y: Array | float, k: Array) -> Array:
    """Return `_stirling` and its first two derivatives in log k, on a new first axis."""
    size, log = 1 / k, np.log1p(y * k)
    inverse = 1 / (y + size)
    share, rest, square = y * inverse, size * inverse, inverse * inverse
    series_slope = rest * inverse * (1 / 12 - square * (1 / 120 - square / 252))
    series_bend = rest**2 * inverse * (1 / 6 - square * (1 / 30 - square / 42)) - series_slope
    slope = y - size * log - share / 2 + series_slope
    return np.array([_stirling(y, k), slope, size * (log - share) - share * rest / 2 + series_bend])


def log_rising(y: Array, k: Array) -> Array:
    """Return the log of the product (R, n), for the counts `y` (n,) at each of the dispersions `k` (R, 1)."""
    partial_sums = np.pad(np.log1p(k * _STEPS).cumsum(axis=1), ((0, 0), (1, 0)))
    logs, is_large = partial_sums[:, np.minimum(y, FIRST_FACTORS).astype(int)], y > FIRST_FACTORS
    logs[:, is_large] += _stirling(y[is_large], k) - _stirling(FIRST_FACTORS, k)
    return logs


@dataclass(frozen=True)
class Tally:
    """How often each count occurs in R sets of weighted counts. It gives the sum of their `log_rising` at little cost.

    One set stands for any number.
    """

    above: Array
    """(R, `FIRST_FACTORS`): the weight of the counts that exceed 0, 1, 2 and so on."""
    large: Array
    """(R, any): the distinct counts over `FIRST_FACTORS`, in falling order. That number itself fills the rest."""
    weight: Array
    """(R, any): the weight of each of those, and 0 for the filling."""

    @classmethod
    def of(cls, y: Array, weight: Array) -> Self:
        """Return the tally of the counts (R, n), which have these weights (n,)."""
        sets, bins = len(y), FIRST_FACTORS + 1
        cells = np.minimum(y, FIRST_FACTORS).astype(int) + bins * np.arange(sets)[:, None]
        equal = np.bincount(cells.ravel(), np.tile(weight, sets), sets * bins).reshape(sets, bins)
        above = equal[:, :0:-1].cumsum(axis=1)[:, ::-1]

        owner, row = np.nonzero(y > FIRST_FACTORS)
        order = np.lexsort((-y[owner, row], owner))
        owner, row = owner[order], row[order]
        counts = y[owner, row]
        distinct = np.cumsum((np.diff(owner, prepend=-1) != 0) | (np.diff(counts, prepend=-1) != 0))
        place = distinct - distinct[np.searchsorted(owner, owner)]
        large = np.full((sets, place.max(initial=-1) + 1), float(FIRST_FACTORS))
        large[owner, place], weights = counts, np.zeros_like(large)
        np.add.at(weights, (owner, place), weight[row])
        return cls(above, large, weights)

    def __getitem__(self, index: Array | slice) -> Self:
        """Return the sets at `index`."""
        return self if len(self.above) == 1 else type(self)(self.above[index], self.large[index], self.weight[index])

    def log_rising(self, k: Array) -> Array:
        """Return the weighted sum (R, S) of each set's `log_rising`, at the dispersions `k` (R, S)."""
        total = np.zeros(np.broadcast_shapes(k.shape, (len(self.above), 1)))
        for step in np.flatnonzero(self.above.any(axis=0))[1:]:
            total += self.above[:, step, None] * np.log(1 + step * k)
        if columns := self.large.shape[1]:
            start, width = _stirling(FIRST_FACTORS, k)[:, None], max(_BLOCK // total.size, 1)
            for part in (slice(first, first + width) for first in range(0, columns, width)):
                rest = _stirling(self.large[:, part, None], k[:, None]) - start
                total += (self.weight[:, None, part] @ rest)[:, 0]
        return total

    def derivatives(self, k: Array) -> Array:
        """Return `log_rising` and its first two derivatives in log k (3, R), at one dispersion (R, 1) for each set."""
        scaled = k * _STEPS
        share = scaled / (1 + scaled)
        total = np.vecdot(np.array([np.log1p(scaled), share, share / (1 + scaled)]), self.above)
        if self.large.size:
            rest = _stirling_derivatives(self.large, k) - _stirling_derivatives(FIRST_FACTORS, k)
            total += np.vecdot(rest, self.weight)
        return total
