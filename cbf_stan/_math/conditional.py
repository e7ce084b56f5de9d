"""This module draws some coordinates of a density given the others, by slice sampling (Neal 2003)."""

from collections.abc import Callable

import numpy as np

from .arrays import Array
from .newton import repaired_cholesky

_SWEEPS = 12
"""How many times each axis is updated."""
_MOST_STEPS = 100
"""The limit on the steps out, and also on the shrinkages, of one update."""


def slice_sample_conditional(
    log_density: Callable[[Array], Array], precision: Array, point: Array, index: Array, rng: np.random.Generator
) -> Array:
    """Return `point` (p,) with the coordinates `index` (k,) drawn from their conditional distribution.

    `log_density` takes points (S, p) and returns (S,). The slice sampler moves along axes whitened by `precision`
    (k, k), the negative Hessian in those coordinates, or along the coordinates themselves if that is not positive
    definite.
    """
    axes = np.zeros((len(index), len(point)))
    usable = np.isfinite(precision).all() and np.linalg.eigvalsh(precision)[0] > 1e-12
    axes[:, index] = np.linalg.inv(repaired_cholesky(precision[None])[0]) if usable else np.eye(len(index))
    for axis in np.tile(3 * axes, (_SWEEPS, 1)):
        point = _slice_step(log_density, point, axis, rng)
    return point


def _slice_step(log_density: Callable[[Array], Array], point: Array, axis: Array, rng: np.random.Generator) -> Array:
    """Return the point (p,) after one slice sampling update, by Neal's stepping-out and shrinkage procedures.

    `axis` (p,) is the direction of the update, and its length is the first width of the interval.
    """
    level = log_density(point[None])[0] - rng.exponential()

    def inside(step: float) -> bool:
        return bool(log_density((point + step * axis)[None])[0] > level)

    low = -rng.random()
    steps_left = int(rng.integers(_MOST_STEPS))
    high = low + 1
    steps_right = _MOST_STEPS - 1 - steps_left
    while steps_left and inside(low):
        low, steps_left = low - 1, steps_left - 1
    while steps_right and inside(high):
        high, steps_right = high + 1, steps_right - 1
    for _ in range(_MOST_STEPS):
        if inside(step := rng.uniform(low, high)):
            return point + step * axis
        low, high = (step, high) if step < 0 else (low, step)
    return point
