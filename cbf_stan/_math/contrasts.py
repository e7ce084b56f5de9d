"""Ways to compare a treated arm's mean outcome with the control arm's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array


class Contrast(NamedTuple):
    """A measure of the treatment's effect, and the value that it has when the arms are equal."""

    compare: Callable[[Array, Array], Array]
    """Returns the contrast of (treated, control), element by element. It rises with the first."""
    no_effect: float


def _ratio(treated: Array, control: Array) -> Array:
    """Return treated / control element by element, kept positive and finite even where either is 0."""
    return np.exp(np.clip(np.log(np.maximum(treated, 1e-300)) - np.log(np.maximum(control, 1e-300)), -300, 300))


def _odds(risk: Array) -> Array:
    return risk / np.maximum(1 - risk, 1e-16)


def _chance_higher(treated: Array, control: Array) -> Array:
    """Return the chance that a treated patient is in a higher category than a control, with a tie counted as half.

    The arms' shares have the categories on their first axis, from the lowest to the highest.
    """
    return np.sum(treated * (np.cumsum(control, axis=0) - control / 2), axis=0)


CONTRASTS = {
    "risk_difference": Contrast(np.subtract, 0.0),
    "risk_ratio": Contrast(_ratio, 1.0),
    "odds_ratio": Contrast(lambda treated, control: _ratio(_odds(treated), _odds(control)), 1.0),
    "rate_difference": Contrast(np.subtract, 0.0),
    "rate_ratio": Contrast(_ratio, 1.0),
    "mean_difference": Contrast(np.subtract, 0.0),
    "survival_difference": Contrast(np.subtract, 0.0),
    "rmst_difference": Contrast(np.subtract, 0.0),
    "cure_difference": Contrast(np.subtract, 0.0),
    "hazard_ratio": Contrast(_ratio, 1.0),
    "probability_higher": Contrast(_chance_higher, 0.5),
    "common_odds_ratio": Contrast(_ratio, 1.0),
}
