"""The marginal posterior of one quantity in many data sets at once, from a few Newton steps and no draws.

The normal score of a tail area is r + log(q / r) / r, where r is the signed root of the profile deviance and q is the
profile's slope, scaled by the determinant of the other parameters' information. This is the modified likelihood root,
r*. Its error falls as the sample size to the power −3/2, where that of a normal approximation falls as the power −1/2.
It is computed two SDs to each side of the mode, where conclusions are drawn, and a cubic joins those points.

In shapes, R counts data sets, K the components of a mixture and p the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from .arrays import Array
from .newton import laplace, repaired_cholesky
from .target import Curved

Quantity = Callable[[Array], Array]
"""Returns a quantity's values (S,) at points (p, S)."""

_REACH = 2.0
"""How far from the mode the tail areas are computed, in SDs."""
_STEP = 0.4
"""The step of the quantity's finite differences, in SDs."""
_CURVED = 4.0
"""The cubic holds for this many SDs to each side. Beyond them the normal score is a straight line."""
_MOST_ITERATIONS = 40
_BISECTIONS = 10
_HERMITE = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class Marginals:
    """Nearly normal distributions of one quantity. All the arrays have one shape, such as (R,) or (R, K).

    At x = (value − centre) / exp(log_scale), the normal score is intercept + linear x + square x² + cube x³.
    """

    centre: Array
    log_scale: Array
    intercept: Array
    linear: Array
    square: Array
    cube: Array
    doubt: Array
    """How far the posterior is from normal, in SDs at the two tails. It is infinite where the approximation failed."""

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Return the distributions side by side as components (R, K), from parts that are each (R,) or (R, any)."""
        return cls(*(np.column_stack([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """Return the distributions with one function applied to each array, as to reshape or to interpolate them."""
        return type(self)(*(function(getattr(self, field.name)) for field in fields(self)))

    def cdf(self, value: float | Array) -> Array:
        """Return the probability below a value, which broadcasts against the arrays."""
        x = (value - self.centre) * np.exp(-self.log_scale)
        near = np.clip(x, -_CURVED, _CURVED)
        return ndtr(self.intercept + x * np.maximum(self.linear + near * (self.square + near * self.cube), 0.3))

    def expectation(self, function: Callable[[Array], Array]) -> Array:
        """Return the mean of a function of the quantity, by Gauss–Hermite quadrature on the inverse of the cubic."""
        square, cube, scale = self.square / self.linear, self.cube / self.linear, np.exp(self.log_scale)
        total = np.zeros_like(self.centre)
        for score, weight in zip(*_HERMITE, strict=True):
            y = (score - self.intercept) / self.linear
            total += weight * function(self.centre + scale * y * (1 - y * (square - y * (2 * square**2 - cube))))
        return total / _HERMITE[1].sum()

    def mixture_quantile(self, weights: Array, probability: float) -> Array:
        """Return a quantile (R,) of the mixtures of these components (R, K), whose weights (R, K) sum to 1."""
        reach, used = 6 * np.exp(self.log_scale), weights > 1e-4
        low = np.where(used, self.centre - reach, np.inf).min(axis=1)
        high = np.where(used, self.centre + reach, -np.inf).max(axis=1)

        def excess(value: Array) -> Array:
            below = np.vecdot(weights, self.cdf(value[:, None]))
            return ndtri(np.clip(below, 1e-15, 1 - 1e-15)) - ndtri(probability)

        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_above = excess(middle) > 0
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        at_low, at_high = excess(low), excess(high)
        return low - at_low * (high - low) / np.maximum(at_high - at_low, 1e-300)


def extrapolation_error(doubt: Array, score: Array) -> Array:
    """Return the typical error that the cubic adds to a normal score beyond the points where it was fitted.

    The arguments broadcast. The factor is from Beta distributions, on the logit's scale and on their own.
    """
    return 0.3 * doubt**2 * np.maximum(score**2 - _REACH**2, 0)


@dataclass(frozen=True)
class Peaks:
    """Laplace's approximation to the densities of R data sets."""

    mode: Array
    """(R, p)"""
    root: Array
    """(R, p, p): square roots of the covariances."""
    height: Array
    """(R,): the log density at the mode, or NaN where no mode was found."""

    @classmethod
    def of(cls, density: Curved, delta: float, start: Array) -> Self:
        """Return the peaks of a density at this δ, searching from the points `start` (R, p)."""
        mode, _ = laplace(density, delta, start, _MOST_ITERATIONS)
        height, gradient, information = density.curvature(mode, delta)
        root = np.linalg.inv(repaired_cholesky(information)).mT
        standard = (gradient[:, None] @ root)[:, 0]
        distance = np.vecdot(standard, standard)
        is_found = distance < 0.01
        step = np.where(is_found[:, None], _times(root, standard), 0)
        return cls(mode + step, root, np.where(is_found, height + distance / 2, np.nan))

    @property
    def log_integral(self) -> Array:
        """Return the log of each density's integral (R,), less a constant that depends only on p."""
        return self.height + np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)


def _times(matrices: Array, vectors: Array) -> Array:
    """Return the products (R, p) of matrices (R, p, p) and vectors (R, p)."""
    return (matrices @ vectors[..., None])[..., 0]


def _differences(quantity: Quantity, points: Array, axes: Array) -> tuple[Array, Array, Array]:
    """Return a quantity at points (R, p), and its first and second derivatives (R, p) along the columns of `axes`."""
    count, size = points.shape
    centre = points[..., None]
    around = np.concatenate([centre, centre + _STEP * axes, centre - _STEP * axes], axis=2)
    values = quantity(around.transpose(1, 0, 2).reshape(size, -1)).reshape(count, -1)
    value, ahead, behind = values[:, :1], values[:, 1 : size + 1], values[:, size + 1 :]
    return value[:, 0], (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * value) / _STEP**2


def _turned(root: Array, direction: Array) -> Array:
    """Return roots (R, p, p) of the same covariances, whose first columns are `root` times unit directions (R, p)."""
    sign = np.where(direction[:, :1] < 0, -1.0, 1.0)
    normal = direction + sign * np.eye(direction.shape[1])[0]
    # This is Householder's reflection, with its sign chosen so that no digits cancel.
    reflected = root - _times(root, normal)[..., None] * (2 * normal / np.vecdot(normal, normal)[:, None])[:, None]
    return -sign[..., None] * reflected


def _tail(
    density: Curved, delta: float, peaks: Peaks, axes: Array, quantity: Quantity, reach: float
) -> tuple[Array, Array, Array, Array]:
    """Return the quantity's value about `reach` SDs from the mode, and there r, log(q / r) / r and a doubt, each (R,).

    The first column of `axes` (R, p, p) is the direction in which the quantity rises fastest. The doubt is the length,
    in SDs, of the Newton step that still remained to the highest point with that value.
    """
    point, log_volume = peaks.mode + reach * axes[..., 0], np.zeros(len(axes))
    across = np.diag(np.arange(axes.shape[1]) > 0)
    for is_last in (False, True):
        height, gradient, information = density.curvature(point, delta)
        value, slope, bend = _differences(quantity, point, axes)
        gradient = _times(axes.mT, gradient)
        multiplier = np.vecdot(slope, gradient) / np.vecdot(slope, slope)
        # Where the quantity is held fixed, its own curvature adds to the information on the other parameters.
        added = across * np.maximum(multiplier[:, None] * bend, -0.8)[:, None]
        factor = repaired_cholesky(axes.mT @ information @ axes + added)
        whiten = np.linalg.inv(factor)
        gradient, slope = _times(whiten, gradient), _times(whiten, slope)
        steepness = np.linalg.norm(slope, axis=1)
        multiplier = np.vecdot(slope, gradient) / steepness**2
        remaining = gradient - multiplier[:, None] * slope
        log_volume += np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        if not is_last:
            axes = axes @ whiten.mT
            point, axes = point + _times(axes, remaining), _turned(axes, slope / steepness[:, None])
    distance = np.vecdot(remaining, remaining)
    r = np.sign(reach) * np.sqrt(2 * (peaks.height - height) - distance)
    return value, r, (np.log(-multiplier * steepness / r) + log_volume) / r, np.sqrt(distance)


def marginals(density: Curved, delta: float, peaks: Peaks, quantity: Quantity) -> Marginals:
    """Return a quantity's distribution (R,) under a density at this δ, which has these peaks.

    Where the approximation fails, the doubt is infinite and the distribution is a standard normal.
    """
    centre, slope, _ = _differences(quantity, peaks.mode, peaks.root)
    scale = np.linalg.norm(slope, axis=1)
    axes = _turned(peaks.root, np.nan_to_num(slope / scale[:, None]))
    reaches = np.array([[-_REACH], [_REACH]])
    tails = [_tail(density, delta, peaks, axes, quantity, reach) for reach in reaches[:, 0]]
    value, r, correction, remaining = np.array(tails).swapaxes(0, 1)
    x = (value - centre) / scale

    def line_through(heights: Array) -> tuple[Array, Array]:
        """Return the intercepts (R,) and slopes (R,) of the lines through these heights (2, R) at `x`."""
        rise = (heights[1] - heights[0]) / (x[1] - x[0])
        return heights[0] - rise * x[0], rise

    # r is x + square x² + cube x³, and the correction is a straight line.
    (intercept, rise), (square, cube) = line_through(correction), line_through((r - x) / x**2)
    doubt = np.max([np.abs(r - reaches), np.abs(r - x), np.abs(correction), 3 * remaining], axis=(0, 1))
    terms = np.array([centre, np.log(scale), intercept, 1 + rise, square, cube])
    is_sound = np.isfinite(terms).all(axis=0) & (doubt < _REACH)
    terms = np.where(is_sound, terms, np.array([0, 0, 0, 1, 0, 0])[:, None])
    return Marginals(*np.vstack([terms, np.where(is_sound, doubt, np.inf)]))
