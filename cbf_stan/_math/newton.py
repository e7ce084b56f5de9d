"""This module finds the modes and Laplace approximations of many densities at once, by a damped Newton method."""

import numpy as np

from .arrays import Array
from .target import Curved

_ITERATIONS = 200
_CLOSE = 0.02
"""A squared distance to the mode, in SDs, from which one more step is close enough for a proposal."""


def repaired_cholesky(matrices: Array) -> Array:
    """Return the lower Cholesky factors (R, p, p) of matrices (R, p, p), repairing any that is not positive definite.

    A matrix that is not finite is replaced by the identity. Any other is scaled to a unit diagonal, and its eigenvalues
    are replaced by their absolute values, with a floor.
    """
    identity = np.eye(matrices.shape[-1])
    matrices = np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, identity)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) > 1:
            return np.concatenate([repaired_cholesky(matrix[None]) for matrix in matrices])
    scale = np.sqrt(np.abs(np.diagonal(matrices[0])))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrices[0] / scale / scale[:, None])
    values = np.maximum(np.abs(values), 1e-10 * max(np.abs(values).max(), 1.0))
    return (scale[:, None] * np.linalg.cholesky((vectors * values) @ vectors.T))[None]


def laplace(target: Curved, delta: float, start: Array, iterations: int = _ITERATIONS) -> tuple[Array, Array]:
    """Return the modes (R, p) at δ, and square roots (R, p, p) of the covariances of Laplace's approximation.

    The search takes damped Newton steps from `start` (R, p). `root @ root.T` is the inverse of the negative Hessian.

    A search that stalls returns its best point: importance weights then show whether that matters.
    """
    theta = start.copy()
    value, gradient, hessian = target.curvature(theta, delta)
    roots = np.empty_like(hessian)
    damping = np.ones(len(theta))
    active = np.arange(len(theta))
    for _ in range(iterations):
        roots[active] = np.linalg.inv(repaired_cholesky(hessian[active])).mT
        with np.errstate(all="ignore"):
            standard = roots[active].mT @ gradient[active, :, None]
            step = (roots[active] @ standard)[..., 0]
            distance = (standard**2).sum(axis=(1, 2))
        close = (distance < _CLOSE) & (damping[active] == 1)
        theta[active[close]] += step[close]
        keep = ~close & np.isfinite(step).all(axis=1) & (damping[active] > 1e-12) & (distance > 1e-8)
        active, step = active[keep], step[keep]
        if not len(active):
            break
        trial = theta[active] + damping[active, None] * step
        new = target.take(active).curvature(trial, delta)
        better = (new[0] > value[active]) & np.isfinite(new[1]).all(axis=1)
        moved = active[better]
        theta[moved] = trial[better]
        value[moved], gradient[moved], hessian[moved] = (part[better] for part in new)
        damping[active] = np.where(better, np.minimum(4 * damping[active], 1.0), damping[active] / 4)
    return theta, roots
