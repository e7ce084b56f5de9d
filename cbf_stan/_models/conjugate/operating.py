"""A conjugate model's chance of success at any level and any truth, from one pass over its outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from scipy.special import ndtr

from ..._math.arrays import Array
from ..trials import Reversal

ALPHA_SLACK = 1 + 1e-7
"""A type I error may pass alpha by this factor, which is rounding."""
TIE = 1e-10
"""Outcomes whose posterior probabilities are this near succeed or fail together."""

Truths = Sequence[dict[str, float]]
"""The true values of the quantities in each of some scenarios."""
Chances = Callable[[int, float], Array]
"""A function from the index of a prior and a level to the chance of success under each of some truths."""


class Operating(ABC):
    """The chance that a trial succeeds, under each prior of a plan and at any level of posterior probability.

    It serves the truths that it was made for, and those between near neighbours among them.
    """

    @abstractmethod
    def chances(self, truths: Truths) -> Chances:
        """Return a function from a prior's index and a level to the chance of success under each of these truths."""

    def steps(self, prior: int) -> Array | None:
        """Return the rising posterior probabilities that counts can give, or None if the outcomes are continuous.

        Between two of them, every level is the same rule.
        """
        return None

    @abstractmethod
    def successes(self, prior: int, level: float) -> Array:
        """Return the runs of results that succeed, as (runs, 3).

        The columns are the control arm's result, or -1 with one arm, and the two ends of the run. Counts are integers.
        """

    @abstractmethod
    def reversal(self, prior: int, level: float, truths: Truths) -> Reversal | None:
        """Return the results that fail although a worse one succeeds, or None if these truths give none.

        With two arms, a result is better if it is at least as favourable to the treatment in each arm.
        """


def lowest_level(type_i_error: Callable[[float], float], alpha: float) -> float:
    """Return the lowest level at which a type I error that is continuous in the level is at most `alpha`."""
    from scipy.optimize import brentq

    def excess(score: float) -> float:
        return type_i_error(float(ndtr(score))) - alpha * ALPHA_SLACK

    if excess(7.0) > 0:
        return 1.0
    if excess(-7.0) < 0:
        return 1e-12
    return float(ndtr(brentq(excess, -7, 7, xtol=1e-9) + 2e-9))
