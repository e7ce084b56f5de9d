"""Laplace's approximation to log Z(δ) for many data sets that resemble one, along a falling path of δ.

Each data set's mode is predicted from its last one and from the reference data's, so that one Newton step is
usually enough. Only differences from the reference data's values are given: most of Laplace's error cancels in them.
"""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np

from .arrays import Array
from .newton import square_root
from .target import Target

_CLOSE = 1e-3
"""The squared distance to a mode, in SDs, at which the curvature is taken."""
_STEPS = 30


@runtime_checkable
class Thinnable(Protocol):
    def thinned(self) -> Self:
        """A cheaper density, from fewer rows. Its difference from this one is the same for every data set."""


@dataclass(frozen=True)
class _Knot:
    """The reference data at one δ, with the quadratic that makes a thinned density exact around their mode."""

    delta: float
    mode: Array
    hessian: Array
    log_diagonal: Array
    """Of the Hessian's Cholesky factor."""
    value: float
    """The thinned density's, at the mode."""
    slope: Array
    bend: Array

    def curvature(self, target: Target, theta: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = target.curvature(theta, self.delta)
        gap = theta - self.mode
        pull = gap @ self.bend
        return value + np.vecdot(gap, self.slope - pull / 2), gradient + self.slope - pull, hessian + self.bend


def _thinned(target: Target) -> Target:
    return target.thinned() if isinstance(target, Thinnable) else target  # type: ignore[return-value]


def _step(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """Newton's step (R, p), and its squared length in SDs; that is infinite where there is no step."""
    usable = np.isfinite(hessian.sum(axis=(1, 2)) + gradient.sum(axis=1))
    hessian = np.where(usable[:, None, None], hessian, np.eye(gradient.shape[1]))
    gradient = np.where(usable[:, None], gradient, 0)
    try:
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
    except np.linalg.LinAlgError:
        step = (np.linalg.pinv(hessian) @ gradient[..., None])[..., 0]
    distance = np.vecdot(step, gradient)
    return step, np.where(usable & (distance >= 0), distance, np.inf)


def _newton(knot: _Knot, target: Target, theta: Array, close: float) -> tuple[Array, Array, Array]:
    """The modes (R, p), the log density there, which is NaN where the search failed, and the Hessians."""
    value, gradient, hessian = knot.curvature(target, theta)
    step, distance = _step(hessian, gradient)
    damping = np.ones(len(theta))
    for _ in range(_STEPS):
        if not len(active := np.flatnonzero((distance > close) & (distance < np.inf))):
            break
        trial = theta[active] + damping[active, None] * step[active]
        new = knot.curvature(target.take(active), trial)
        # Rounding can hide the rise of a short step.
        better = new[0] > value[active] - 1e-3
        moved = active[better]
        theta[moved], value[moved], hessian[moved] = trial[better], new[0][better], new[2][better]
        step[moved], distance[moved] = _step(new[2][better], new[1][better])
        damping[active] = np.where(better, np.minimum(4 * damping[active], 1), damping[active] / 4)
    # Half the squared distance is what one more step would add.
    return theta + step, np.where(distance <= close, value + distance / 2, np.nan), hessian


def _log_diagonal(hessian: Array) -> Array:
    return np.log(np.diagonal(square_root(hessian), axis1=1, axis2=2))


@dataclass(frozen=True)
class LaplacePath:
    knots: tuple[_Knot, ...]

    @classmethod
    def of(cls, reference: Target, log_deltas: Array, start: Array) -> Self:
        """For a target with one data set, from a point (p,) near its mode at the first δ."""
        size, thinned, knots = reference.dimension, _thinned(reference), []
        for delta in np.exp(log_deltas):
            exact = _Knot(delta, start, np.zeros(0), np.zeros(0), 0.0, np.zeros(size), np.zeros((size, size)))
            (start,), _, _ = _newton(exact, reference, start[None].copy(), 1e-7)
            (_, slope, hessian), (value, own_slope, own) = (
                t.curvature(start[None], delta) for t in (reference, thinned)
            )
            log_diagonal = _log_diagonal(hessian)[0]
            knots.append(
                _Knot(delta, start, hessian[0], log_diagonal, value[0], (slope - own_slope)[0], (hessian - own)[0])
            )
        return cls(tuple(knots))

    def differences(self, target: Target, size: int) -> tuple[Array, Array]:
        """For `size` data sets, (R, knots) each: log Z less the reference's, and how far the curvature is from its.

        The second is the distance between the logs of the conditional SDs. Both are NaN where the search failed.
        """
        target, pull = _thinned(target), np.zeros((size, target.dimension))
        log_z, strain = np.empty((2, size, len(self.knots)))
        with np.errstate(all="ignore"):
            for index, knot in enumerate(self.knots):
                # Were the densities normal, a data set's pull on the mode would be the same at every δ.
                start = knot.mode + pull @ np.linalg.pinv(knot.hessian, hermitian=True)
                modes, value, hessian = _newton(knot, target, start, _CLOSE)
                change = _log_diagonal(hessian) - knot.log_diagonal
                log_z[:, index] = value - knot.value - change.sum(axis=1)
                strain[:, index] = np.linalg.norm(change, axis=1) + 0 * value
                pull = np.where(np.isfinite(value)[:, None], modes - knot.mode, 0) @ knot.hessian
        return log_z, strain
