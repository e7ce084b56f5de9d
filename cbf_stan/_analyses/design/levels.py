"""Levels as a protocol can state them."""

import math

import numpy as np
from scipy.special import ndtr

TRADE_OFF = ndtr(np.linspace(-0.5, 6, 131))
"""The levels at which power is set against the type I error."""


def shortest(low: float, high: float) -> float:
    """The lowest number from `low` to `high` that has the fewest decimals, from four up."""
    for places in range(4, 16):
        if (rounded := math.ceil(low * 10**places) / 10**places) <= high:
            return rounded
    return low


def just_above(level: float) -> float:
    """Rounded up by at most a thousandth of its distance from 0 or 1."""
    return shortest(level, level + min(level, 1 - level) / 1000)


def within_step(low: float, high: float) -> float:
    """Every level from one outcome's probability to the next is the same rule. This one is clear of both."""
    return shortest(low + 0.2 * (high - low), low + 0.7 * (high - low))
