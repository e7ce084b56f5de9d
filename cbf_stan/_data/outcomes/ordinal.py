"""Ordered categories: whole numbers, an ordered factor, or labels whose order the formula states.

Labels are never sorted by name, and the levels of an unordered factor say nothing of their order.
"""

import numpy as np

from ..._core import limits
from ..._core.errors import InputError
from ..cells import label, listing
from .outcome import Outcome, OutcomeData, OutcomeValues


class Ordinal(Outcome):
    """Each patient's place on an ordered scale. Its `y` counts the categories from 0, the lowest."""

    reserved_names = ("cutpoint",)

    def read(self, data: OutcomeData) -> OutcomeValues:
        name, numbers = data.left.label, data.stack.numbers(data.left.response)
        if (broken := numbers != np.round(numbers)).any():
            raise InputError(f"The ordinal outcome {name!r} must be whole numbers: {listing(numbers[broken], 3)}.")
        scores, y = np.unique(numbers, return_inverse=True)
        if not 2 <= len(scores) <= limits.CATEGORIES:
            raise InputError(f"The ordinal outcome {name!r} needs from 2 to {limits.CATEGORIES} categories.")
        categories = tuple(map(label, scores))
        note = f"From lowest to highest, the categories of {name} are {' < '.join(categories)}."
        return OutcomeValues(y.astype(float), notes=[note], categories=categories)


ORDINAL = Ordinal()
