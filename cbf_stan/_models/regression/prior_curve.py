"""Any prior on the one parameter φ that a published history informs, as a spline of its log density.

A density takes it as a history with a δ of 1, whose log likelihood is this prior's log density less the initial
prior's. So every such prior is fitted by the code and the Stan program that fit a power prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._math import spline
from ..._math.arrays import Array
from .likelihood import Curvature, StanRows
from .patterns import Patterns
from .publications import OneParameter

_STEP = 0.07
_FARTHEST = 60.0
"""The position t up to which the log density goes on in a straight line, from each end of the spline."""
_CLIFF = -40.0
"""The spline ends where the log density is this far from its top and falls too fast for a cubic to follow."""


@dataclass(frozen=True, eq=False)
class PriorCurve:
    """A normalized density of φ. Its log is a spline in the position t, where φ = centre + scale × sinh t."""

    centre: float
    scale: float
    knots: Array
    """(n,): rising positions, of which one is 0."""
    coefficients: Array
    """(4, n − 1), as from `spline.cubic`. The first and the last piece are straight."""

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], centre: float, scale: float, reach: float) -> Self:
        """Return the curve of a log density whose peak is near `centre`, with no feature sharper than `scale`.

        The function is called once, at values of φ (n,) up to `reach` from the centre.
        """
        count = int(np.arcsinh(reach / scale) / _STEP)
        t = _STEP * np.arange(-count, count + 1)
        with np.errstate(all="ignore"):
            values = log_density(centre + scale * np.sinh(t))
        heights = values - np.nanmax(values)
        inner = heights[np.arange(len(t)) - np.sign(t).astype(int)]
        lost = ~np.isfinite(heights) | ((heights < _CLIFF) & (heights < 1.5 * inner))
        kept = (t > t[lost & (t < 0)].max(initial=-np.inf)) & (t < t[lost & (t > 0)].min(initial=np.inf))
        t, values = t[kept], values[kept]
        pieces = spline.cubic(t, values)
        # Slopes of at least 2 give the tails a finite mass.
        rise, fall = max(pieces[2, 0], 2), min(float(np.polyval(np.polyder(pieces[:, -1]), _STEP)), -2)
        first, last = np.array([[0, 0, rise, values[0] - rise * (t[0] + _FARTHEST)], [0, 0, fall, values[-1]]])
        return cls(centre, scale, np.r_[-_FARTHEST, t, _FARTHEST], np.column_stack([first, pieces, last]))

    def at(self, phi: Array) -> Curvature:
        """Return the log density, its derivative and minus its second derivative, each in the shape of `phi`."""
        distance = phi - self.centre
        t, radius = np.clip(np.arcsinh(distance / self.scale), -_FARTHEST, _FARTHEST), np.hypot(self.scale, distance)
        piece = np.clip(np.searchsorted(self.knots, t) - 1, 0, len(self.knots) - 2)
        # The first piece is long, so it is measured from its right end to keep precision.
        c3, c2, c1, c0 = self.coefficients[:, piece]
        run = t - self.knots[np.maximum(piece, 1)]
        value = ((c3 * run + c2) * run + c1) * run + np.where(piece, c0, self.coefficients[3, 1])
        slope, bend = (3 * c3 * run + 2 * c2) * run + c1, 6 * c3 * run + 2 * c2
        return value, slope / radius, (slope * distance / radius - bend) / radius**2

    def nodes(self) -> Array:
        """Return rising values of φ (n,) that resolve the density, for the trapezoid rule."""
        return self.centre + self.scale * np.sinh(np.arange(self.knots[1], self.knots[-2], _STEP / 8))

    def masses(self) -> tuple[Array, Array]:
        """Return `nodes` (n,), and the probability (n,) at each."""
        phi = self.nodes()
        mass = np.exp(self.at(phi)[0]) * np.gradient(phi)
        return phi, mass / mass.sum()


class InPlaceOfInitial(OneParameter):
    """The term that replaces φ's initial prior, which is normal with this mean and SD, by a `PriorCurve`."""

    name = "prior_curve"

    def __init__(self, curve: PriorCurve, mean: float, sd: float) -> None:
        self.curve, self.mean, self.sd = curve, mean, sd

    def at(self, patterns: Patterns, phi: Array) -> Curvature:
        (value, slope, weight), score = self.curve.at(phi), (phi - self.mean) / self.sd
        return (
            value + score**2 / 2 + np.log(self.sd * np.sqrt(2 * np.pi)),
            slope + score / self.sd,
            weight - self.sd**-2,
        )

    def stan_rows(self, patterns: Patterns) -> StanRows:
        """Return a row for each piece of the spline, as stan/histories/prior_curve.stan takes them."""
        curve, count = self.curve, len(self.curve.knots) - 1
        settings = np.tile([curve.centre, curve.scale, self.mean, self.sd], (count, 1))
        statistics = np.column_stack([curve.knots[:-1], np.diff(curve.knots), curve.coefficients[:3].T, settings])
        constant = float(curve.at(np.array(curve.centre))[0] + np.log(self.sd * np.sqrt(2 * np.pi)))
        return StanRows(patterns.x.repeat(count, axis=0), patterns.offset.repeat(count), statistics, constant)
