"""The weight that the self-adapting mixture (SAM) gives to its informative part."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InputError
from .._core.priors import SAM

PROPORTION, MEAN = (0.0, 1.0), (-np.inf, np.inf)
"""The lowest and the highest value that each exact model's mean outcome can have."""

_INSIDE = 0.02
"""An alternative is also held this share of the way back from an end of the range to the historical mean."""


def sam_weight(
    log_likelihood: Callable[[float], float], mean: float, prior: SAM, possible: tuple[float, float]
) -> float:
    """Return R / (1 + R), where R is the likelihood of the historical mean over that of the best alternative.

    The alternatives are `prior.difference` above and below that mean, and are held within the `possible` range.
    A rate of exactly 0 is ruled out by one event, which would then count as agreement with any history. So an
    alternative is tried just inside the range as well as at its end.
    """
    centre, (lowest, highest) = mean if prior.historical_mean is None else prior.historical_mean, possible
    if not lowest <= centre <= highest:
        raise InputError(f"SAM's historical_mean, {centre:g}, is not a possible mean of this outcome.")
    if prior.difference >= highest - lowest:
        raise InputError(
            f"SAM's difference, {prior.difference:g}, leads from the historical mean {centre:.3g} to no possible "
            "mean. For a yes/no outcome give a difference in proportions, such as 0.1."
        )
    alternatives = [
        centre + sign * min(prior.difference, share * room)
        for sign, room in ((-1, centre - lowest), (1, highest - centre))
        for share in (1, 1 - _INSIDE)
        if room > 0
    ]
    best = max(log_likelihood(float(np.clip(value, lowest, highest))) for value in alternatives)
    return float(np.exp(-np.logaddexp(0, best - log_likelihood(centre))))
