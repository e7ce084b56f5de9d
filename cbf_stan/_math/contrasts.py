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
}
