"""The scales on which a prior on the control arm's mean outcome is described: its logit, its log, or itself."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logit

from ..._math.arrays import Array
from ..._math.distribution import Weighted

FAR = 30.0
"""Logits and log rates are cut off at this distance from 0."""


class MeanScale(ABC):
    """A link from a mean outcome to the real line, and how much one patient tells of the mean on that line."""

    is_cut_off = True
    """Whether the mean has a bound, near which `link` is cut off at `FAR`."""
    possible: tuple[float, float]
    """The lowest and the highest value that the mean can have."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Return the means on the real line."""

    @abstractmethod
    def inverse(self, link: Array) -> Array:
        """Return the means at these points of the real line."""

    @abstractmethod
    def information(self, link: Array) -> Array:
        """Return one patient's Fisher information at these points, up to a factor that does not vary with them."""

    def moments(self, draws: Weighted, heavy_tailed: bool) -> tuple[float, float]:
        """Return the mean and the SD of a prior's draws, with NaN for one that rests on a tail that draws miss.

        `heavy_tailed` says that the prior is known to have no finite variance on the real line.
        """
        return draws.mean, draws.sd


class Bounded(MeanScale):
    """The logit of how far the mean is from its lowest value toward its highest."""

    def __init__(self, lowest: float, highest: float) -> None:
        self.possible, self.lowest, self.width = (lowest, highest), lowest, highest - lowest

    def link(self, mean: Array) -> Array:
        return np.clip(logit(np.clip((mean - self.lowest) / self.width, 0, 1)), -FAR, FAR)

    def inverse(self, link: Array) -> Array:
        return self.lowest + self.width * expit(link)

    def information(self, link: Array) -> Array:
        link = np.clip(link, -300, 300)
        return expit(link) * expit(-link)


class _Rate(MeanScale):
    possible = (0.0, np.inf)

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.clip(np.log(mean), -FAR, FAR)

    def inverse(self, link: Array) -> Array:
        return np.exp(link)

    def information(self, link: Array) -> Array:
        return np.exp(np.clip(link, -300, 300))

    def moments(self, draws: Weighted, heavy_tailed: bool) -> tuple[float, float]:
        first, second = (draws.weights * np.minimum(draws.values, 1e100) ** power for power in (1, 2))
        if heavy_tailed or first.max() > 0.01 * first.sum():
            return np.nan, np.nan
        return draws.mean, np.nan if second.max() > 0.05 * second.sum() else draws.sd


class _Measurement(MeanScale):
    is_cut_off = False
    possible = (-np.inf, np.inf)

    def link(self, mean: Array) -> Array:
        return mean

    def inverse(self, link: Array) -> Array:
        return link

    def information(self, link: Array) -> Array:
        return np.ones_like(link)

    def moments(self, draws: Weighted, heavy_tailed: bool) -> tuple[float, float]:
        return draws.mean, np.inf if heavy_tailed else draws.sd


PROPORTION, RATE, MEASUREMENT = Bounded(0.0, 1.0), _Rate(), _Measurement()
