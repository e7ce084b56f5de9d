"""A cubic spline for log C(δ), whose knots adapt until it is accurate between them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array

LOG_DELTA_FLOOR = -650.0
"""Curves are held constant below this log δ, where δ times a log likelihood would underflow."""
TOLERANCE = 2e-4
_MAX_KNOTS = 600


def stretch(log_delta: Array) -> Array:
    """The spline's abscissa: like log δ near δ = 1, and like its log far below."""
    return np.arcsinh(np.maximum(log_delta, LOG_DELTA_FLOOR) / 2)


def unstretch(position: Array) -> Array:
    return 2 * np.sinh(position)


def cubic(knots: Array, values: Array) -> Array:
    """Coefficients (4, pieces, ...) of the not-a-knot cubic spline, highest power first.

    They are those of `scipy.interpolate.CubicSpline`, which is slow to import.
    """
    from scipy.linalg import solve_banded

    if len(knots) < 4:
        from scipy.interpolate import CubicSpline

        return np.asarray(CubicSpline(knots, values).c)
    gap, columns = np.diff(knots).astype(float), values.reshape(len(knots), -1)
    step = gap[:, None]
    chord, first, last = np.diff(columns, axis=0) / step, gap[0] + gap[1], gap[-2] + gap[-1]
    # The slopes make the second derivative continuous, and the third too at the knot next to each end.
    bands = np.zeros((3, len(knots)))
    bands[0, 1:] = np.r_[first, gap[:-1]]
    bands[1] = np.r_[gap[1], 2 * (gap[:-1] + gap[1:]), gap[-2]]
    bands[2, :-1] = np.r_[gap[1:], last]
    sides = [
        ((gap[0] + 2 * first) * gap[1] * chord[0] + gap[0] ** 2 * chord[1]) / first,
        3 * (step[1:] * chord[:-1] + step[:-1] * chord[1:]),
        ((gap[-1] + 2 * last) * gap[-2] * chord[-1] + gap[-1] ** 2 * chord[-2]) / last,
    ]
    slope = solve_banded((1, 1), bands, np.vstack(sides))
    bend = (slope[:-1] + slope[1:] - 2 * chord) / step
    coefficients = np.array([bend / step, (chord - slope[:-1]) / step - bend, slope[:-1], columns[:-1]])
    return coefficients.reshape(4, len(gap), *values.shape[1:])


def evaluate(knots: Array, coefficients: Array, at: Array) -> Array:
    """The spline at these points, held constant outside its knots."""
    at = np.clip(at, knots[0], knots[-1])
    piece = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
    gap = (at - knots[piece]).reshape(at.shape + (1,) * (coefficients.ndim - 2))
    c = coefficients[:, piece]
    return ((c[0] * gap + c[1]) * gap + c[2]) * gap + c[3]


@dataclass(frozen=True)
class Normalizer:
    """log C(δ) = spline(stretch(log δ)) + slope × δ, with its Monte Carlo and interpolation errors."""

    knots: Array
    coefficients: Array
    slope: float
    deviations: Array
    """(knots, groups): each independent group's relative departure from the estimate."""
    ess: Array
    """Effective sample size at each knot."""
    error: float
    """The largest miss found between knots, of those that are not lost in the Monte Carlo error."""

    def __call__(self, log_delta: Array) -> Array:
        return evaluate(self.knots, self.coefficients, stretch(log_delta)) + self.slope * np.exp(log_delta)

    def deviations_at(self, log_delta: Array) -> Array:
        return np.array([np.interp(stretch(log_delta), self.knots, group) for group in self.deviations.T])

    def ess_at(self, log_delta: Array) -> Array:
        return np.interp(stretch(log_delta), self.knots, self.ess)


def fit_normalizer(function: Callable[[Array], tuple[Array, Array, Array]], slope: float) -> Normalizer:
    """Spline a function of log δ that returns log C, its deviations (groups, points) and its ESS.

    Every piece is tested at its midpoint, and split while it misses by more than `TOLERANCE`. A miss under a quarter
    of the Monte Carlo error there does not count: at tiny δ the estimate has a small step for each far draw.
    """
    known: dict[float, Array] = {}

    def at(positions: Array) -> Array:
        new = np.array([position for position in positions if position not in known])
        if len(new):
            log_delta = unstretch(new)
            value, deviations, ess = function(log_delta)
            rows = np.column_stack([value - slope * np.exp(log_delta), ess, deviations.T])
            known.update(zip(new, rows, strict=True))
        return np.array([known[position] for position in positions])

    knots = np.linspace(stretch(np.array(LOG_DELTA_FLOOR)), 0.0, 21)
    while True:
        rows = at(knots)
        coefficients = cubic(knots, rows[:, 0])
        middles = (knots[1:] + knots[:-1]) / 2
        miss = np.abs(evaluate(knots, coefficients, middles) - at(middles)[:, 0])
        noise = at(middles)[:, 2:].std(axis=1) / np.sqrt(rows.shape[1] - 2)
        miss[miss < np.minimum(noise / 4, 10 * TOLERANCE)] = 0
        if miss.max() <= TOLERANCE or len(knots) > _MAX_KNOTS:
            return Normalizer(knots, coefficients, slope, rows[:, 2:], rows[:, 1], float(miss.max()))
        knots = np.sort(np.concatenate([knots, middles[miss > TOLERANCE]]))
