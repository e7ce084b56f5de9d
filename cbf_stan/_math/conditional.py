"""A draw of some coordinates of a density, given the others."""

from collections.abc import Callable

import numpy as np

from .arrays import Array
from .newton import square_root

_SWEEPS = 12
_MOST_STEPS = 100


def redraw(
    log_density: Callable[[Array], Array], precision: Array, point: Array, index: Array, rng: np.random.Generator
) -> Array:
    """By slice sampling (Neal 2003) along axes whitened by `precision`, the curvature in those coordinates."""
    axes = np.zeros((len(index), len(point)))
    usable = np.isfinite(precision).all() and np.linalg.eigvalsh(precision)[0] > 1e-12
    axes[:, index] = np.linalg.inv(square_root(precision[None])[0]) if usable else np.eye(len(index))
    for axis in np.tile(3 * axes, (_SWEEPS, 1)):
        point = _slide(log_density, point, axis, rng)
    return point


def _slide(log_density: Callable[[Array], Array], point: Array, axis: Array, rng: np.random.Generator) -> Array:
    level = log_density(point[None])[0] - rng.exponential()

    def inside(step: float) -> bool:
        return bool(log_density((point + step * axis)[None])[0] > level)

    low, left = -rng.random(), int(rng.integers(_MOST_STEPS))
    high, right = low + 1, _MOST_STEPS - 1 - left
    while left and inside(low):
        low, left = low - 1, left - 1
    while right and inside(high):
        high, right = high + 1, right - 1
    for _ in range(_MOST_STEPS):
        if inside(step := rng.uniform(low, high)):
            return point + step * axis
        low, high = (step, high) if step < 0 else (low, step)
    return point
