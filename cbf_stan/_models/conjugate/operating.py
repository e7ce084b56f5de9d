"""A conjugate model's chance of success at any level and any truth, from one pass over its outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..._math.arrays import Array

Truths = Sequence[dict[str, float]]
Chances = Callable[[int, float], Array]
"""From the index of a prior and a level, the chance of success under each of some truths."""


class Operating(ABC):
    """It serves the truths that it was made for, and those between near neighbours among them."""

    @abstractmethod
    def chances(self, truths: Truths) -> Chances: ...

    def steps(self, prior: int) -> Array | None:
        """For counts: the rising posterior probabilities that can occur. Between two, every level is the same rule."""
        return None

    def successes(self, prior: int, level: float) -> Array:
        """For counts, (runs, 3): the control events, or -1 with one arm, and the first and last count that succeed."""
        return np.zeros((0, 3), int)
