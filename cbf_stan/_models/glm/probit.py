"""Probit regression."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri_exp

from ..._math.arrays import Array
from .binary import BinaryFamily


class Probit(BinaryFamily):
    """The risk is Φ(eta), where Φ is the standard normal distribution function."""

    name = "probit"
    title = "Probit regression"
    coefficient_scale = "on the probit scale"
    cost = 30.0

    def logs(self, eta: Array) -> tuple[Array, Array]:
        smaller = log_ndtr(-np.abs(eta))
        larger = np.log1p(-np.exp(smaller))
        positive = eta > 0
        return np.where(positive, larger, smaller), np.where(positive, smaller, larger)

    def predictor(self, log_event: Array, log_none: Array) -> Array:
        return np.copysign(ndtri_exp(np.minimum(log_event, log_none)), log_event - log_none)

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        return -(eta**2 + float(np.log(2 * np.pi))) / 2, -eta

    def risk_and_slope(self, eta: Array) -> tuple[Array, Array]:
        return ndtr(eta), np.exp(self.log_slope(eta)[0])

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        event, none = self.logs(eta)
        # Inverse Mills ratios: the density over each tail.
        up, down = (np.sqrt(2 / np.pi) / erfcx(sign * eta / np.sqrt(2)) for sign in (-1, 1))
        rest = count - y
        weight = y * up * (up + eta) + rest * down * (down - eta)
        return y * event + rest * none, y * up - rest * down, np.maximum(weight, 0)
