"""Laplace's approximation to log Z(δ) for many data sets that resemble one, along a falling path of δ.

Each data set's mode is predicted from its last one and from the reference data's, so that one Newton step is usually
enough. Only differences from the reference data's values are given: most of Laplace's error cancels in them.

This is a predictor–corrector continuation in δ. Every Hessian here is that of minus the log density.
"""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np

from .arrays import Array
from .newton import repaired_cholesky
from .target import Target

_CLOSE = 1e-3
"""The squared distance to a mode, in SDs, at which the curvature is taken."""
_STEPS = 30
"""The most Newton steps at one δ."""


@runtime_checkable
class Thinnable(Protocol):
    """A target that has a cheaper approximation."""

    def thinned(self) -> Self:
        """Return a cheaper density, from fewer rows. Its difference from this one is the same for every data set."""


@dataclass(frozen=True)
class _Knot:
    """The reference data at one δ, with the quadratic that makes a thinned density exact around their mode."""

    delta: float
    mode: Array
    """The reference data's mode (p,)."""
    hessian: Array
    """The full density's Hessian at the mode (p, p)."""
    log_diagonal: Array
    """The log of the diagonal of that Hessian's Cholesky factor (p,)."""
    value: float
    """The thinned log density at the mode."""
    gradient_correction: Array
    """The full density's gradient less the thinned one's, at the mode (p,)."""
    hessian_correction: Array
    """The full density's Hessian less the thinned one's, at the mode (p, p)."""

    def curvature(self, target: Target, theta: Array) -> tuple[Array, Array, Array]:
        """Return a thinned target's log density (R,), gradient (R, p) and Hessian (R, p, p), after the correction.

        `theta` (R, p) holds a point for each data set.
        """
        value, gradient, hessian = target.curvature(theta, self.delta)
        gap = theta - self.mode
        gradient_change = gap @ self.hessian_correction
        return (
            value + np.vecdot(gap, self.gradient_correction - gradient_change / 2),
            gradient + self.gradient_correction - gradient_change,
            hessian + self.hessian_correction,
        )


def _thinned(target: Target) -> Target:
    return target.thinned() if isinstance(target, Thinnable) else target  # type: ignore[return-value]


def _newton_step(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """Return Newton's step (R, p) and its squared length in SDs (R,), which is the squared Newton decrement.

    `hessian` is (R, p, p) and `gradient` is (R, p). The length is infinite where there is no usable step.
    """
    usable = np.isfinite(hessian.sum(axis=(1, 2)) + gradient.sum(axis=1))
    hessian = np.where(usable[:, None, None], hessian, np.eye(gradient.shape[1]))
    gradient = np.where(usable[:, None], gradient, 0)
    try:
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
    except np.linalg.LinAlgError:
        step = (np.linalg.pinv(hessian) @ gradient[..., None])[..., 0]
    distance = np.vecdot(step, gradient)
    return step, np.where(usable & (distance >= 0), distance, np.inf)


def _damped_newton(knot: _Knot, target: Target, theta: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Return the modes (R, p), the log density there (R,) and the Hessians (R, p, p), by damped Newton steps.

    The search starts at `theta` (R, p), which it overwrites, and ends when the squared length of a step in SDs is
    within `tolerance`. The log density is NaN where the search failed.
    """
    value, gradient, hessian = knot.curvature(target, theta)
    step, distance = _newton_step(hessian, gradient)
    damping = np.ones(len(theta))
    for _ in range(_STEPS):
        if not len(active := np.flatnonzero((distance > tolerance) & (distance < np.inf))):
            break
        trial = theta[active] + damping[active, None] * step[active]
        new = knot.curvature(target.take(active), trial)
        # Rounding can hide the rise of a short step.
        better = new[0] > value[active] - 1e-3
        moved = active[better]
        theta[moved], value[moved], hessian[moved] = trial[better], new[0][better], new[2][better]
        step[moved], distance[moved] = _newton_step(new[2][better], new[1][better])
        damping[active] = np.where(better, np.minimum(4 * damping[active], 1), damping[active] / 4)
    # Half the squared distance is what one more step would add.
    return theta + step, np.where(distance <= tolerance, value + distance / 2, np.nan), hessian


def _log_diagonal(hessian: Array) -> Array:
    """Return the log diagonals (R, p) of the Cholesky factors of (R, p, p). A row sums to half the log determinant."""
    return np.log(np.diagonal(repaired_cholesky(hessian), axis1=1, axis2=2))


@dataclass(frozen=True)
class LaplacePath:
    """The reference data's modes and curvatures along a path of δ, from which other data sets' are predicted."""

    knots: tuple[_Knot, ...]

    @classmethod
    def of(cls, reference: Target, log_deltas: Array, start: Array) -> Self:
        """Return the path through `log_deltas` (knots,) of a target with one data set.

        `start` (p,) is a point near its mode at the first δ.
        """
        size = reference.dimension
        thinned = _thinned(reference)
        knots = []
        for delta in np.exp(log_deltas):
            exact = _Knot(delta, start, np.zeros(0), np.zeros(0), 0.0, np.zeros(size), np.zeros((size, size)))
            (start,), _, _ = _damped_newton(exact, reference, start[None].copy(), 1e-7)
            (_, slope, hessian), (value, thinned_slope, thinned_hessian) = (
                density.curvature(start[None], delta) for density in (reference, thinned)
            )
            log_diagonal = _log_diagonal(hessian)[0]
            knots.append(
                _Knot(
                    delta,
                    start,
                    hessian[0],
                    log_diagonal,
                    value[0],
                    (slope - thinned_slope)[0],
                    (hessian - thinned_hessian)[0],
                )
            )
        return cls(tuple(knots))

    def differences(self, target: Target, size: int) -> tuple[Array, Array]:
        """Return log Z less the reference data's, and the curvature mismatch, each (R, knots), where R is `size`.

        The mismatch says how far a data set's curvature is from the reference data's: it is the Euclidean distance
        between the logs of their conditional SDs. Both are NaN where the search for the mode failed.
        """
        gradient_shift = np.zeros((size, target.dimension))
        target = _thinned(target)
        log_z, curvature_mismatch = np.empty((2, size, len(self.knots)))
        with np.errstate(all="ignore"):
            for index, knot in enumerate(self.knots):
                # Were the densities normal, a data set's shift in the gradient would be the same at every δ.
                start = knot.mode + gradient_shift @ np.linalg.pinv(knot.hessian, hermitian=True)
                modes, value, hessian = _damped_newton(knot, target, start, _CLOSE)
                change = _log_diagonal(hessian) - knot.log_diagonal
                log_z[:, index] = value - knot.value - change.sum(axis=1)
                # Adding 0 × value passes on the NaN of a failed search.
                curvature_mismatch[:, index] = np.linalg.norm(change, axis=1) + 0 * value
                gradient_shift = np.where(np.isfinite(value)[:, None], modes - knot.mode, 0) @ knot.hessian
        return log_z, curvature_mismatch
