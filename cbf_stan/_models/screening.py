"""What a screen gives: a fast, approximate analysis of many simulated trials at once.

In shapes, R counts trials and K the components of a posterior.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from .._math.arrays import Array
from .._math.tail_areas import Marginals
from .._work.run import Run
from .trials import FIELDS, TAILS


class Check(IntEnum):
    """The columns that follow `FIELDS` in a screened trial's row, by which it is judged whether the row can stand.

    A score is the normal score of the probability that the effect is below a value. Its lowest and highest are over
    all the priors that CBF could select, and are equal under any other prior.
    """

    LOWEST_AT_THRESHOLD = 0
    HIGHEST_AT_THRESHOLD = 1
    LOWEST_AT_TRUTH = 2
    HIGHEST_AT_TRUTH = 3
    LOW_PROBE = 4
    """The ends of the 95% interval that an audit checks. Under CBF they are the null prior's, whatever is chosen."""
    HIGH_PROBE = 5
    DOUBT = 6
    """How far the posterior is from normal. It is infinite for a trial that could not be screened."""


WIDTH = len(FIELDS) + len(Check)
"""The length of a screened trial's row."""


class Screen(Protocol):
    """A fast analysis of trials with one design, under the priors of one plan."""

    def __call__(self, outcomes: Array, truth: float, run: Run) -> Array:
        """Return the rows (priors, R, WIDTH) of R trials' outcomes, in which the effect has this true value."""


def unscreened(*shape: int) -> Array:
    """Return rows (*shape, WIDTH) for trials that have not been screened."""
    rows = np.full((*shape, WIDTH), np.nan)
    rows[..., len(FIELDS) + Check.DOUBT] = np.inf
    return rows


@dataclass(frozen=True)
class ScreenedPosteriors:
    """The effect's posterior in R trials, each a mixture of nearly normal components."""

    components: Marginals
    """(R, K)"""
    weights: Array
    """(R, K): they sum to 1 in each trial."""
    mean_delta: Array
    """(R,): the posterior mean of δ, or NaN under a prior that has none."""
    doubt: Array
    """(R,)"""
    logarithmic: bool
    """Whether the components are distributions of the effect's logarithm, as they are for a ratio."""

    def _natural(self, values: Array) -> Array:
        """Return the effects that have these values on the components' scale."""
        return np.exp(values) if self.logarithmic else values

    def component_cdfs(self, value: float) -> Array:
        """Return each component's probability (R, K) that the effect is below a value."""
        return self.components.cdf(np.log(value) if self.logarithmic else value)

    def interval(self) -> Array:
        """Return the ends (R, 2) of the equal-tailed 95% intervals."""
        return self._natural(np.column_stack([self.components.mixture_quantile(self.weights, tail) for tail in TAILS]))

    def rows(self, threshold: float, truth: float) -> Array:
        """Return the trials' rows (R, WIDTH), for a prior that is fixed in advance."""
        below = np.column_stack([np.vecdot(self.weights, self.component_cdfs(value)) for value in (threshold, truth)])
        below, interval = np.minimum(below, 1), self.interval()
        mean = np.vecdot(self.weights, self.components.expectation(self._natural))
        results = np.column_stack([below[:, 0], mean, interval])
        doubt = np.where(np.isfinite(results).all(axis=1) & ~np.isnan(self.doubt), self.doubt, np.inf)
        scores = np.repeat(ndtri(below), 2, axis=1)
        return np.column_stack([results, self.mean_delta, np.zeros(len(mean)), scores, interval, doubt])
