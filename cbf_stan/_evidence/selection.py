"""The choice of prior from the replicated Bayes factors, and how sure it is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.priors import Hypothesis
from .._math.arrays import Array
from .._math.criterion import Criterion
from .._work.run import Run

MASSES = tuple(percent / 100 for percent in range(50, 100, 5))
DIFFERENT_MEDIANS = 0.15
"""Priors whose medians differ by more than this borrow very differently."""
OPEN_SHARE = 0.1


@dataclass(frozen=True)
class Selection:
    """Indices are into the grid followed by the null, so that -1 is the null."""

    hpdi: float
    index: int
    survival: Array
    hpdi_low: Array
    hpdi_high: Array
    score: Array
    resampled: Array
    """The selection in each resample of the replicates; just the selection itself if they are exact."""
    by_mass: Array
    """The selection at each of `MASSES`."""


def resampled(criterion: Criterion, hpdi: float, seed: int) -> Array:
    if criterion.error is None:
        return np.array([criterion.select(hpdi)])
    return criterion.resampled_selections(hpdi, Run(seed).rng("resamples"))


def rival_share(index: int, choices: Array, priors: Sequence[Hypothesis]) -> float:
    """How often resamples pick a prior that borrows very differently from this one."""
    picked, counts = np.unique(choices, return_counts=True)
    medians = np.array([priors[each].quantile(0.5) for each in picked])
    return float(counts[np.abs(medians - priors[index].quantile(0.5)) > DIFFERENT_MEDIANS].sum() / len(choices))


def select(criterion: Criterion, hpdi: float, choices: Array) -> Selection:
    by_mass = np.array([criterion.select(mass) for mass in MASSES])
    return Selection(hpdi, criterion.select(hpdi), criterion.survival, *criterion.scores(hpdi), choices, by_mass)
