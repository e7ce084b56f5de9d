"""Tables of a normal model's marginal likelihoods, which serve the calibration of every current estimate.

A place is an estimate in standard errors from the historical one. Two facts make the tables possible. The log Bayes
factor of a replicate does not depend on the observed estimate. And two estimates y and y′ of one θ have a difference
that is free of θ, so that the posterior predictive density of y′ is

    p(y′ | y) ∝ exp(−(y′ − y)² / 4) M((y + y′) / 2),

where M is the marginal likelihood of an estimate with half the variance. In the shapes of arrays, H is the number of
hypotheses.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._math.arrays import Array
from ..._math.criterion import TIE
from .normal_algebra import NormalAlgebra
from .support import Support

_RESOLUTIONS = (48, 96)
"""The knots of a table in each standard error. A very precise history makes sharp bends, which need the second."""
STRIP = 1 / 8
"""The width of the strips over which a survival is roughly summed."""
_TILE = 2
"""The width of the stretches that are tabulated at a time."""
_MOST_KNOTS = 6000
"""The most knots in a window. With more, a table would be no smaller than that of the replicates."""
_MOST_VALUES = 2**22
"""The most values in one table of a window."""
_ROUGHNESS = 0.01
"""The largest fourth difference in a table. It is reached only at a sharp bend, and the error is a fortieth of it."""


@dataclass(frozen=True, eq=False)
class Window:
    """The tables over one stretch of places. Each is (H, knots), and has a spare knot beyond either end."""

    start: float
    """The lowest place."""
    resolution: int
    """The knots in each standard error."""
    log_bayes_factors: Array
    log_pair_marginals: Array
    """The log of M."""
    favourable_shares: Array
    """(H, strips): the share of each strip on which the log Bayes factor is positive."""

    @property
    def knots(self) -> Array:
        """The place of each knot."""
        return self.start + np.arange(-1, self.log_bayes_factors.shape[1] - 1) / self.resolution

    @property
    def strip_middles(self) -> Array:
        """The place in the middle of each strip."""
        return self.start + STRIP * (np.arange(self.favourable_shares.shape[1]) + 0.5)

    def interpolator(self, places: Array) -> Callable[[Array], Array]:
        """Return a function that takes a table's rows (..., knots) to these places, of any shape, by local cubics."""
        position = (places - self.start) * self.resolution
        first = np.minimum(np.maximum(position, 0), self.log_bayes_factors.shape[1] - 4).astype(np.intp)
        step = position - first
        inner, outer = step * (step - 1) / 6, (step + 1) * (step - 2) / 2
        weights = (inner * (2 - step), outer * (step - 1), -outer * step, inner * (step + 1))

        def interpolate(rows: Array) -> Array:
            values = rows.take(first, axis=-1, mode="clip") * weights[0]
            for shift in (1, 2, 3):
                values += rows[..., shift:].take(first, axis=-1, mode="clip") * weights[shift]
            return values

        return interpolate


def _favourable_shares(log_bayes_factors: Array, resolution: int) -> Array:
    """Return the share (H, strips) of each strip on which a line through the values (H, knots) is positive."""
    left, right = log_bayes_factors[:, :-1] - TIE, log_bayes_factors[:, 1:] - TIE
    shares = (np.maximum(left, 0) + np.maximum(right, 0)) / np.maximum(np.abs(left) + np.abs(right), 1e-300)
    return shares.reshape(len(shares), -1, round(STRIP * resolution)).mean(axis=2)


class MarginalTables:
    """The tables of one model and one grid of hypotheses. They are filled in as they are needed."""

    def __init__(self, model: NormalAlgebra, support: Support) -> None:
        self.model, self.support = model, support
        self.pair_model = copy.copy(model)
        self.pair_model.se = model.se / np.sqrt(2)
        largest_window = _MOST_VALUES // (len(support.log_priors) * _TILE * _RESOLUTIONS[0])
        self._tile = lru_cache(maxsize=largest_window)(self._compute_tile)
        self._joined = lru_cache(maxsize=4)(self._join)

    def window(self, low: float, high: float) -> Window | None:
        """Return tables that cover these places, or None if they would be too large or too rough to interpolate."""
        first, last = int(low // _TILE), int(high // _TILE)
        for resolution in _RESOLUTIONS:
            knots = (last - first + 1) * _TILE * resolution
            if knots > _MOST_KNOTS or knots * len(self.support.log_priors) > _MOST_VALUES:
                break
            if window := self._joined(first, last, resolution):
                return window
        return None

    def _compute_tile(self, index: int, resolution: int) -> Array:
        """Return the log Bayes factors and log M as (2, H, knots), with a spare knot beyond either end of the tile."""
        places = _TILE * index + np.arange(-1, _TILE * resolution + 2) / resolution
        outcomes = self.model.historical_estimate + self.model.se * places
        pair_marginals = self.support._best_log_marginals(self.pair_model, outcomes)[:, :-1]  # noqa: SLF001
        return np.array([self.support.log_bayes_factors(self.model, outcomes).T, pair_marginals.T])

    def _join(self, first: int, last: int, resolution: int) -> Window | None:
        """Return the window from the first of these tiles to the last, or None if it is too rough."""
        tiles = [self._tile(index, resolution) for index in range(first, last + 1)]
        tables = np.concatenate([*(tile[..., :-3] for tile in tiles), tiles[-1][..., -3:]], axis=-1)
        if not np.abs(np.diff(tables, 4)).max() <= _ROUGHNESS:
            return None
        return Window(
            _TILE * first, resolution, tables[0], tables[1], _favourable_shares(tables[0, :, 1:-1], resolution)
        )
