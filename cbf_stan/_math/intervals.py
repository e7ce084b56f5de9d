"""Highest posterior density intervals of weighted points."""

import numpy as np

from .arrays import Array


def sorted_hpdi(values: Array, weights: Array, mass: float) -> tuple[float, float]:
    """The shortest interval, ends included, that holds `mass` of the weight. The values must be sorted."""
    total = np.cumsum(weights, dtype=np.float64)
    needed = mass * total[-1] * (1 - 1e-12)
    starts = int(np.searchsorted(total, total[-1] - needed, side="right")) + 1
    before = np.concatenate([[0.0], total[: min(starts, len(total)) - 1]])
    ends = np.minimum(np.searchsorted(total, before + needed), len(total) - 1)
    best = int(np.argmin(values[ends] - values[: len(ends)]))
    return float(values[best]), float(values[ends[best]])


def hpdi(values: Array, mass: float, weights: Array | None = None) -> tuple[float, float]:
    order = np.argsort(values)
    return sorted_hpdi(values[order], np.ones(len(values)) if weights is None else weights[order], mass)
