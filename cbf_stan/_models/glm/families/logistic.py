"""Logistic regression."""

import numpy as np

from ...._math.arrays import Array
from .base import LARGEST_ETA, Canonical
from .binary import Binary


class Logistic(Canonical, Binary):
    name = "logistic"
    title = "Logistic regression"
    ratio = "odds ratio"
    cost = 3.0

    def logs(self, eta: Array) -> tuple[Array, Array]:
        shared = np.log(1 + np.exp(-np.abs(eta)))
        return np.minimum(eta, 0) - shared, np.minimum(-eta, 0) - shared

    def mean(self, eta: Array) -> Array:
        np.exp(np.minimum(np.negative(eta, out=eta), LARGEST_ETA, out=eta), out=eta)
        eta += 1
        return np.reciprocal(eta, out=eta)

    def cumulant(self, bits: Array, count: Array) -> Array:
        beyond = 0.0
        if bits.max() > 100:  # log(1 + e^eta) is eta out there, and exp2 would overflow
            beyond = count @ np.clip(bits - 100, 0, np.inf)
            np.clip(bits, -100, 100, out=bits)
        np.exp2(bits, out=bits)
        bits += 1
        return np.log(2) * (count @ np.log2(bits, out=bits) + beyond)

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        small = np.exp(-np.abs(eta))
        larger = 1 / (1 + small)
        value = y * eta - count * (np.maximum(eta, 0) - np.log(larger))
        probability = 0.5 + np.copysign(larger - 0.5, eta)
        return value, y - count * probability, count * small * larger**2
