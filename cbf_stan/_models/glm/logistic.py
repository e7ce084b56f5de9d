"""Logistic regression."""

import numpy as np

from ..._math.arrays import Array
from ..regression.patterns import LARGEST_ETA, LARGEST_SINGLE
from .binary import BinaryFamily
from .family import Canonical


class Logistic(Canonical, BinaryFamily):
    """The log odds are eta, so the slopes are log odds ratios."""

    name = "logistic"
    title = "Logistic regression"
    ratio = "odds ratio"
    map_baseline_prior = (0.0, 2.0)  # as for the logit of the rate in `Binomial`
    cost = 3.0

    def logs(self, eta: Array) -> tuple[Array, Array]:
        shared = np.log(1 + np.exp(-np.abs(eta)))
        return np.minimum(eta, 0) - shared, np.minimum(-eta, 0) - shared

    def mean(self, eta: Array) -> Array:
        np.exp(np.minimum(np.negative(eta, out=eta), LARGEST_ETA, out=eta), out=eta)
        eta += 1
        return np.reciprocal(eta, out=eta)

    def predictor(self, log_event: Array, log_none: Array) -> Array:
        return log_event - log_none

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        size = np.abs(eta)
        return -size - 2 * np.log(1 + np.exp(-size)), -np.tanh(eta / 2)

    def risk_and_slope(self, eta: Array) -> tuple[Array, Array]:
        risk = self.mean(eta)
        slope = 1 - risk
        slope *= risk
        return risk, slope

    def cumulant(self, eta: Array, count: Array) -> Array:
        beyond: Array | float = 0.0
        if (top := eta.max()) > LARGEST_SINGLE:  # log(1 + e^eta) is eta out there, and exp would overflow
            beyond = count @ np.clip(eta - LARGEST_SINGLE, 0, np.inf)
            np.clip(eta, -LARGEST_SINGLE, LARGEST_SINGLE, out=eta)
        np.exp(eta, out=eta)
        eta += 1
        # Rows of one patient each can be multiplied, in pairs and while that cannot overflow, to save logarithms.
        single = int(np.argmax(np.append(count != 1, True)))
        while single >= 16 and (top := 2 * max(top, 0) + 1.4) < LARGEST_SINGLE:
            half = single // 2
            eta[..., half : 2 * half, :] *= eta[..., :half, :]
            eta, count, single = eta[..., half:, :], count[half:], single - half
        return count @ np.log(eta, out=eta) + beyond

    def cumulants(self, eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta, out=eta)
        total = mean + 1
        mean /= total
        return np.log(total), mean, np.divide(mean, total, out=total)

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        small = np.exp(-np.abs(eta))
        larger = 1 / (1 + small)
        value = y * eta - count * (np.maximum(eta, 0) - np.log(larger))
        probability = 0.5 + np.copysign(larger - 0.5, eta)
        return value, y - count * probability, count * small * larger**2
