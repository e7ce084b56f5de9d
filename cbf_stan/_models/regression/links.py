"""A GLM's link, as a published control arm needs it: the link of a mean that is averaged over many patients.

In shapes, n counts the patients' distinct covariate patterns and S the points. The patients' linear predictors `eta`
are (n, S), and their shares `share` (n,) sum to 1.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._math.arrays import Array, log_sum_exp


class Link(ABC):
    """The rising function that turns a mean outcome into a linear predictor."""

    name: str
    """The name of its file in stan/links."""

    @abstractmethod
    def __call__(self, mean: Array) -> Array:
        """Return the link of each mean, in the same shape."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """Return the mean at each linear predictor, in the same shape."""

    @abstractmethod
    def level(self, eta: Array, share: Array) -> Array:
        """Return the link (S,) of the patients' average mean."""

    @abstractmethod
    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        """Return the log of the mean's derivative in eta, and the derivative of that log, each in eta's shape."""

    def shift(self, eta: Array, share: Array, level: Array, rough: bool) -> Array:
        """Return what must be added (S,) to every patient's predictor for them to have this `level` (S,).

        `rough` allows errors near 1e-6. By default the level moves one for one with the predictors.
        """
        return level - self.level(eta, share)


class _Identity(Link):
    name = "identity"

    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> Array:
        return eta

    def level(self, eta: Array, share: Array) -> Array:
        return share @ eta

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        return np.zeros_like(eta), np.zeros_like(eta)


class _Log(Link):
    name = "log"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 300))

    def level(self, eta: Array, share: Array) -> Array:
        return log_sum_exp(eta + np.log(share)[:, None], 0)

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        return eta, np.ones_like(eta)


IDENTITY_LINK, LOG_LINK = _Identity(), _Log()
