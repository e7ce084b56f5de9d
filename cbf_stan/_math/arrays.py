"""Array types and sums on the log scale."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """As SciPy's, which costs several times as much on the small arrays of the inner loops."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis)


def normalize(log_weight: Array, axis: int = -1) -> Array:
    """Weights that sum to 1 along the axis."""
    return np.exp(log_weight - np.expand_dims(log_sum_exp(log_weight, axis), axis))


def effective_size(weight: Array, axis: int = -1) -> Array:
    """Kish's effective sample size; 0 where there is no weight."""
    return weight.sum(axis=axis) ** 2 / np.maximum((weight * weight).sum(axis=axis), 1e-300)


def group_error(deviations: Array, axis: int = 0) -> Array:
    """Standard error of a mean, from the values of its independent groups."""
    return deviations.std(axis=axis, ddof=1) / np.sqrt(deviations.shape[axis])


def error_factors(*parts: Array) -> Array:
    """Return F (K, H), where Fᵀ F is the covariance of a sum of independent means, from their groups (groups, H)."""
    return np.vstack([(part - part.mean(axis=0)) / np.sqrt(len(part) * (len(part) - 1)) for part in parts])


def resample(weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in rising order, by systematic resampling."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """The sorted distinct rows, and each row's place among them. As `np.unique(axis=0)`, which is far slower."""
    order = np.lexsort(table.T[::-1])
    ordered, first = table[order], np.ones(len(table), bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    place = np.empty(len(table), np.intp)
    place[order] = np.cumsum(first) - 1
    return ordered[first], place
