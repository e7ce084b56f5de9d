"""Cubic splines, and an adaptive one for log C(δ), the log normalizing constant of the power prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array

LOG_DELTA_FLOOR = -650.0
"""Curves are held constant below this log δ, where δ times a log likelihood would underflow."""
TOLERANCE = 2e-4
"""The error in log C(δ) that is allowed between knots."""
_MAX_KNOTS = 600


def stretch(log_delta: Array) -> Array:
    """Return the spline's abscissa, in the shape of `log_delta`: like log δ near δ = 1, and like its log far below."""
    return np.arcsinh(np.maximum(log_delta, LOG_DELTA_FLOOR) / 2)


def unstretch(position: Array) -> Array:
    """Return log δ at each abscissa, in the same shape. It inverts `stretch`."""
    return 2 * np.sinh(position)


def cubic(knots: Array, values: Array) -> Array:
    """Return the coefficients (4, n − 1, ...) of the not-a-knot cubic spline, highest power first.

    The spline passes through `values` (n, ...) at the rising `knots` (n,). The coefficients are those of
    `scipy.interpolate.CubicSpline`, which is slow to import.
    """
    from scipy.linalg import solve_banded

    if len(knots) < 4:
        from scipy.interpolate import CubicSpline

        return np.asarray(CubicSpline(knots, values).c)
    gap = np.diff(knots).astype(float)
    columns = values.reshape(len(knots), -1)
    step = gap[:, None]
    chord = np.diff(columns, axis=0) / step
    first = gap[0] + gap[1]
    last = gap[-2] + gap[-1]
    # The slopes make the second derivative continuous, and the third too at the knot next to each end.
    bands = np.zeros((3, len(knots)))
    bands[0, 1:] = np.r_[first, gap[:-1]]
    bands[1] = np.r_[gap[1], 2 * (gap[:-1] + gap[1:]), gap[-2]]
    bands[2, :-1] = np.r_[gap[1:], last]
    right_sides = [
        ((gap[0] + 2 * first) * gap[1] * chord[0] + gap[0] ** 2 * chord[1]) / first,
        3 * (step[1:] * chord[:-1] + step[:-1] * chord[1:]),
        ((gap[-1] + 2 * last) * gap[-2] * chord[-1] + gap[-1] ** 2 * chord[-2]) / last,
    ]
    slope = solve_banded((1, 1), bands, np.vstack(right_sides))
    bend = (slope[:-1] + slope[1:] - 2 * chord) / step
    coefficients = np.array([bend / step, (chord - slope[:-1]) / step - bend, slope[:-1], columns[:-1]])
    return coefficients.reshape(4, len(gap), *values.shape[1:])


def evaluate(knots: Array, coefficients: Array, at: Array) -> Array:
    """Return the spline's values (*at.shape, ...), held constant outside its knots.

    `knots` is (n,), and `coefficients` (4, n − 1, ...) come from `cubic`.
    """
    at = np.clip(at, knots[0], knots[-1])
    piece = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
    gap = (at - knots[piece]).reshape(at.shape + (1,) * (coefficients.ndim - 2))
    c = coefficients[:, piece]
    return ((c[0] * gap + c[1]) * gap + c[2]) * gap + c[3]


@dataclass(frozen=True)
class Normalizer:
    """log C(δ) = spline(stretch(log δ)) + slope × δ, with its Monte Carlo and interpolation errors."""

    knots: Array
    """The rising knots (knots,), on the scale of `stretch`."""
    coefficients: Array
    """The spline's coefficients (4, knots − 1)."""
    slope: float
    deviations: Array
    """Each independent group's relative departure from the estimate (knots, groups)."""
    ess: Array
    """The effective sample size at each knot (knots,)."""
    error: float
    """The largest miss found between knots, of those that are not lost in the Monte Carlo error."""

    def __call__(self, log_delta: Array) -> Array:
        """Return log C(δ), in the shape of `log_delta`."""
        return evaluate(self.knots, self.coefficients, stretch(log_delta)) + self.slope * np.exp(log_delta)

    def deviations_at(self, log_delta: Array) -> Array:
        """Return each group's relative departure (groups, n), interpolated linearly at `log_delta` (n,)."""
        return np.array([np.interp(stretch(log_delta), self.knots, group) for group in self.deviations.T])

    def ess_at(self, log_delta: Array) -> Array:
        """Return the effective sample size (n,), interpolated linearly at `log_delta` (n,)."""
        return np.interp(stretch(log_delta), self.knots, self.ess)


def fit_normalizer(function: Callable[[Array], tuple[Array, Array, Array]], slope: float) -> Normalizer:
    """Return a spline of log C(δ), whose knots are added by bisection until it is accurate between them.

    `function` takes log δ (n,) and returns log C (n,), the groups' relative departures (groups, n) and the effective
    sample size (n,). `slope` × δ is taken out of log C before the spline is fitted.

    Every piece is tested at its midpoint, and split while it misses by more than `TOLERANCE`. A miss under a quarter of
    the Monte Carlo error there does not count: at tiny δ the estimate has a small step for each far draw.
    """
    known: dict[float, Array] = {}

    def rows_at(positions: Array) -> Array:
        """Return the rows (n, 2 + groups) of log C − slope × δ, the ESS and the departures. Each is computed once."""
        new = np.array([position for position in positions if position not in known])
        if len(new):
            log_delta = unstretch(new)
            value, deviations, ess = function(log_delta)
            rows = np.column_stack([value - slope * np.exp(log_delta), ess, deviations.T])
            known.update(zip(new, rows, strict=True))
        return np.array([known[position] for position in positions])

    knots = np.linspace(stretch(np.array(LOG_DELTA_FLOOR)), 0.0, 21)
    while True:
        rows = rows_at(knots)
        coefficients = cubic(knots, rows[:, 0])
        middles = (knots[1:] + knots[:-1]) / 2
        miss = np.abs(evaluate(knots, coefficients, middles) - rows_at(middles)[:, 0])
        noise = rows_at(middles)[:, 2:].std(axis=1) / np.sqrt(rows.shape[1] - 2)
        miss[miss < np.minimum(noise / 4, 10 * TOLERANCE)] = 0
        if miss.max() <= TOLERANCE or len(knots) > _MAX_KNOTS:
            return Normalizer(knots, coefficients, slope, rows[:, 2:], rows[:, 1], float(miss.max()))
        knots = np.sort(np.concatenate([knots, middles[miss > TOLERANCE]]))
