"""Highest posterior density intervals and equal-tailed intervals of weighted points."""

import numpy as np

from .arrays import Array


def sorted_hpdi(values: Array, weights: Array, mass: float) -> tuple[float, float]:
    """Return the shortest interval, ends included, that holds the fraction `mass` of the weight.

    `values` (n,) must be sorted. `weights` (n,) need not sum to 1.
    """
    total = np.cumsum(weights, dtype=np.float64)
    needed = mass * total[-1] * (1 - 1e-12)
    starts = int(np.searchsorted(total, total[-1] - needed, side="right")) + 1
    before = np.concatenate([[0.0], total[: min(starts, len(total)) - 1]])
    ends = np.minimum(np.searchsorted(total, before + needed), len(total) - 1)
    best = int(np.argmin(values[ends] - values[: len(ends)]))
    return float(values[best]), float(values[ends[best]])


def sorted_central(values: Array, weights: Array, mass: float) -> tuple[float, float, float]:
    """Return the median and the ends of the equal-tailed interval of sorted `values` (n,) with `weights` (n,).

    Each end is one of the values, chosen so that the interval lies above a threshold exactly when more than (1 + mass)
    / 2 of the weight does, and likewise below.
    """
    rising, falling = np.cumsum(weights, dtype=np.float64), np.cumsum(weights[::-1], dtype=np.float64)
    tail = (1 - mass) / 2 * rising[-1] * (1 - 1e-12)
    median = np.interp(rising[-1] / 2, rising - weights / 2, values)
    return (
        float(median),
        float(values[np.searchsorted(rising, tail)]),
        float(values[-1 - np.searchsorted(falling, tail)]),
    )


def hpdi(values: Array, mass: float, weights: Array | None = None) -> tuple[float, float]:
    """Return the shortest interval that holds `mass` of unsorted `values` (n,). `weights` (n,) default to equal."""
    order = np.argsort(values)
    return sorted_hpdi(values[order], np.ones(len(values)) if weights is None else weights[order], mass)
