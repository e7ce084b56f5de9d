"""The array type, and small operations on weights, Monte Carlo groups and rows that many modules share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """Return log Σ exp(values) along an axis, which is dropped, without overflow.

    SciPy's `logsumexp` costs several times as much on the small arrays of the inner loops.
    """
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis)


def normalize(log_weight: Array, axis: int = -1) -> Array:
    """Return weights that sum to 1 along the axis, from unnormalized log weights of the same shape."""
    return np.exp(log_weight - np.expand_dims(log_sum_exp(log_weight, axis), axis))


def normal_density(score: Array | float) -> Array:
    """Return the standard normal density at each score, in the same shape."""
    return np.exp(-np.square(score) / 2) / np.sqrt(2 * np.pi)


def effective_size(weight: Array, axis: int = -1) -> Array:
    """Return Kish's effective sample size along an axis, which is dropped. It is 0 where there is no weight."""
    return weight.sum(axis=axis) ** 2 / np.maximum((weight * weight).sum(axis=axis), 1e-300)


def group_error(deviations: Array, axis: int = 0) -> Array:
    """Return the standard error of a mean, from its independent groups' values along an axis, which is dropped."""
    return deviations.std(axis=axis, ddof=1) / np.sqrt(deviations.shape[axis])


def error_factors(*parts: Array) -> Array:
    """Return a matrix F (all groups, H) for which Fᵀ F is the covariance of a sum of independent means.

    Each part (groups, H) holds the independent groups of one mean.
    """
    return np.vstack([(part - part.mean(axis=0)) / np.sqrt(len(part) * (len(part) - 1)) for part in parts])


def resample(weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices in rising order, drawn by systematic resampling from unnormalized weights (n,)."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Return the sorted distinct rows (m, columns) of a table (n, columns), and each row's index among them (n,).

    `np.unique(axis=0)` gives the same, but is far slower.
    """
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    first = np.ones(len(table), bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    place = np.empty(len(table), np.intp)
    place[order] = np.cumsum(first) - 1
    return ordered[first], place
