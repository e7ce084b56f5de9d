"""Complementary log-log regression."""

import numpy as np

from ..._math.arrays import Array
from ..regression.patterns import LARGEST_ETA
from .binary import BinaryFamily


class Cloglog(BinaryFamily):
    """The risk is 1 − exp(−exp(eta)), so the slopes are log hazard ratios."""

    name = "cloglog"
    title = "Complementary log-log regression"
    ratio = "hazard ratio"
    cost = 10.0

    def logs(self, eta: Array) -> tuple[Array, Array]:
        raised = np.clip(eta, -36, LARGEST_ETA)
        none = -np.exp(raised)
        # Below -36, log P(event) is eta to double precision.
        return np.log(-np.expm1(none)) + np.minimum(eta - raised, 0), none

    def predictor(self, log_event: Array, log_none: Array) -> Array:
        # A small risk is lost in rounding in its complement, and below e^-36 it equals the hazard.
        risk = np.exp(np.clip(log_event, -36, -1))
        hazard = np.where(log_event < -1, -np.log1p(-risk), -log_none)
        return np.log(hazard) + np.minimum(log_event + 36, 0)

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        hazard = np.exp(np.minimum(eta, LARGEST_ETA))
        return eta - hazard, 1 - hazard

    def risk_and_slope(self, eta: Array) -> tuple[Array, Array]:
        hazard = np.exp(np.minimum(eta, LARGEST_ETA, out=eta), out=eta)
        risk = -np.expm1(-hazard)
        return risk, hazard * (1 - risk)

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        event, none = self.logs(eta)
        hazard, rest = -none, count - y
        slope = np.exp(np.minimum(eta, LARGEST_ETA) - hazard - event)
        weight = y * slope * (slope + hazard - 1) + rest * hazard
        return y * event + rest * none, y * slope - rest * hazard, np.maximum(weight, 0)
