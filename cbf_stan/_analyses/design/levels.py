"""Rounding of a success rule's level, the posterior probability to exceed, to a number that a protocol can state."""

import math

import numpy as np
from scipy.special import ndtr

TRADE_OFF = ndtr(np.linspace(-0.5, 6, 131))
"""The levels at which power is set against the type I error."""


def shortest(low: float, high: float) -> float:
    """Return the lowest number from `low` to `high` that has the fewest decimals, from four up."""
    for places in range(4, 16):
        if (rounded := math.ceil(low * 10**places) / 10**places) <= high:
            return rounded
    return low


def just_above(level: float) -> float:
    """Return the level rounded up, by at most a thousandth of its distance from 0 or 1."""
    return shortest(level, level + min(level, 1 - level) / 1000)


def within_step(low: float, high: float) -> float:
    """Return a short level between two neighbouring outcomes' posterior probabilities, and clear of both.

    Every level from one outcome's probability to the next gives the same rule.
    """
    return shortest(low + 0.2 * (high - low), low + 0.7 * (high - low))
