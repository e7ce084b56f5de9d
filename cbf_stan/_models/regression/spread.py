"""A check of a published control arm's SD against the current controls', since papers often print an SE instead."""

import math

import numpy as np
from scipy.special import fdtr

from ..._data import Design

_FACTOR = 2.5
"""Like populations' SDs differ by less than this factor. An SE is smaller by more, from 7 patients on."""
_TAIL = 0.0005
"""The tail of the ratio of variances, on either side, that is taken to be beyond chance."""


def spread_warnings(design: Design) -> tuple[str, ...]:
    """Return a warning for each published SD that is far from the current controls', and beyond chance.

    The controls' outcomes are not adjusted for covariates, because a paper's SD is not.
    """
    if design.published is None or design.published.kind != "normal":
        return ()
    outcomes = np.ravel(design.current.y)
    if design.by_arm:
        outcomes = outcomes[np.isclose(design.current.x, design.by_arm[0]).all(axis=1)]
    if len(outcomes) < 2 or not (own := float(outcomes.std(ddof=1))):
        return ()
    warnings = []
    for study in design.published.studies:
        assert study.sd is not None and study.patients is not None
        ratio = study.sd / own
        below = fdtr(max(study.patients - 1, 1), len(outcomes) - 1, ratio * ratio)
        if 1 / _FACTOR < ratio < _FACTOR or _TAIL < below < 1 - _TAIL:
            continue
        if ratio < 1:
            size, sd = "smaller", study.sd * math.sqrt(study.patients)
            slip = "the mean's standard error, multiply it by the square root of the patients"
        else:
            size, sd, slip = "larger", math.sqrt(study.sd), "a variance, take its square root"
        warnings.append(
            f"The SD of {study!r} is far {size} than that of the current controls' outcomes, {own:.3g}. It must be "
            f"the SD between patients, in the current outcome's units. If {study.sd:g} is {slip}: give sd={sd:.4g}."
        )
    return tuple(warnings)
