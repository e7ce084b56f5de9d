"""This module smooths weighted draws into a density: a mixture of normals, fitted to their histogram by EM."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array, normalize

_COMPONENTS = 5
_BINS = 300
_STEPS = 400
"""The number of iterations of the expectation–maximization (EM) algorithm."""


@dataclass(frozen=True)
class NormalMixtures:
    """Several mixtures of normals. Each array is (mixtures, components), and the weights need not sum to 1."""

    weight: Array
    mean: Array
    sd: Array

    @classmethod
    def fitted(cls, values: Array, weights: Array) -> Self:
        """Return a mixture for each row of `weights` (mixtures, n) on `values` (n,). The first row sets the bins."""
        order = np.argsort(values)
        quantiles = np.interp(np.linspace(0, 1, 51), np.cumsum(weights[0, order]) / weights[0].sum(), values[order])
        # The shortest interval with a fifth of the mass is half an SD wide in a normal.
        widths = quantiles[10:] - quantiles[:-10]
        centre = quantiles[np.argmin(widths) + 5]
        core_sd = max(2 * widths.min(), 1e-6 * widths.mean())
        warped = np.arcsinh((values - centre) / core_sd)
        bins = ((warped - warped.min()) / np.ptp(warped) * (_BINS - 1)).round().astype(int)
        at = centre + core_sd * np.sinh(np.linspace(warped.min(), warped.max(), _BINS))
        mass = np.array([np.bincount(bins, row, _BINS) for row in weights])
        spread = np.sqrt(np.average((at - centre) ** 2, weights=mass[0]))
        sd = np.tile(np.geomspace(0.7 * core_sd, 2 * max(spread, core_sd), _COMPONENTS), (len(mass), 1))
        weight, mean = np.full_like(sd, 1 / _COMPONENTS), np.full_like(sd, centre)
        narrowest = np.maximum(0.3 * core_sd, np.gradient(at))
        for _ in range(_STEPS):
            logs = np.log(weight / sd)[:, None] - ((at[:, None] - mean[:, None]) / sd[:, None]) ** 2 / 2
            responsibilities = normalize(logs) * mass[..., None] + 1e-200
            weight = responsibilities.sum(axis=1)
            mean = at @ responsibilities / weight
            sd = np.sqrt((responsibilities * (at[:, None] - mean[:, None]) ** 2).sum(axis=1) / weight)
            sd = np.maximum(sd, np.interp(mean, at, narrowest))
        return cls(weight, mean, sd)

    def nodes(self) -> Array:
        """Return rising points (n,) that resolve every component of the first mixture."""
        return np.unique(self.mean[0, :, None] + self.sd[0, :, None] * np.linspace(-9, 9, 181))

    def bending(self, at: Array) -> Array:
        """Return each mixture's density times minus the second derivative of its log (mixtures, n), at `at` (n,).

        Its integral is the mixture's expected Fisher information for location, times the sum of its weights.
        """
        sd = self.sd[:, None]
        slope = (self.mean[:, None] - at[:, None]) / sd**2
        parts = self.weight[:, None] / sd * np.exp(-((slope * sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        density, first, second = ((parts * factor).sum(axis=-1) for factor in (1, slope, slope**2 - sd**-2))
        return first**2 / np.maximum(density, 1e-300) - second
