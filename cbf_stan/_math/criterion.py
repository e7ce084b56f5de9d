"""The calibrated Bayes factor, which scores each hypothesis from its replicates and selects the best.

A hypothesis' survival is the probability that a replicated log Bayes factor is positive. Its score is the survival
times the observed log Bayes factor, provided that the survival is over a half and the observed value lies in the
highest posterior density interval (HPDI) of the replicates. Otherwise its score is 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .intervals import sorted_hpdi

NULL = -1
"""The selection when no hypothesis has a positive score."""
TIE = 1e-9
"""Log Bayes factors this close are equal. With discrete data the observed one is often an end of the HPDI."""


@dataclass(frozen=True)
class Criterion:
    """Observed and replicated log Bayes factors of H hypotheses. R replicates serve all of them."""

    observed: Array
    """(H,): the observed log Bayes factors against the null."""
    excess: Array
    """(H, R): replicated minus observed, so that a tie is exactly 0 even in single precision."""
    weights: Array
    """(H, R): each hypothesis' weights on the replicates. They need not sum to 1."""
    error: Array | None = None
    """(H,): the numerical error of a replicated log Bayes factor. None where all outcomes are enumerated."""
    flat: bool = False
    """Whether every observed value is noise around 0, so that none may score."""
    floored: bool = False
    """Whether `survival_se` is at least one replicate's weight. A file of format 1 keeps the errors that it stated."""
    shared_errors: Array | None = None
    """(K, H): the error of the observed evidence curve, as K independent factors. A replicate's curve is built on the
    observed one, so this error moves the observed log Bayes factor and all its replicates together."""
    least: float = 0.0
    """No hypothesis scores unless the highest observed log Bayes factor reaches this."""

    @cached_property
    def _favourable(self) -> Array:
        """Return the weights (H, R), with 0 for each replicate whose log Bayes factor is not positive."""
        return np.where(self.excess > (TIE - self.observed)[:, None], self.weights, 0)

    @cached_property
    def survival(self) -> Array:
        """Return each hypothesis' probability (H,) that a replicated log Bayes factor is positive."""
        return self._favourable.sum(axis=1, dtype=np.float64) / self.weights.sum(axis=1, dtype=np.float64)

    @cached_property
    def _numerical_survival_error(self) -> Array:
        """Return how far (H,) the numerical `error` could move each survival.

        A likely outcome with a log Bayes factor near 0 can change sides.
        """
        if self.error is None:
            return np.zeros_like(self.survival)
        near = np.abs(self.excess + self.observed[:, None]) < 2 * self.error[:, None]
        return np.where(near, self.weights, 0).sum(axis=1) / self.weights.sum(axis=1) / 4

    @property
    def survival_se(self) -> Array:
        """Return the standard error (H,) of each survival, from the finite pool and from numerical error."""
        if self.error is None:
            return self._numerical_survival_error
        spread = np.linalg.norm(self._favourable - self.weights * self.survival[:, None], axis=1)
        if self.floored:  # replicates that all fall on one side have no spread
            spread = np.maximum(spread, self.weights.max(axis=1))
        return np.hypot(spread / self.weights.sum(axis=1), self._numerical_survival_error)

    @cached_property
    def _sorted_rows(self) -> dict[int, tuple[Array, Array, Array]]:
        """Return the store of the rows that `_sorted` has been asked for so far."""
        return {}

    def _sorted(self, index: int) -> tuple[Array, Array, Array]:
        """Return the order (R,) that sorts one hypothesis' replicates, and its excesses and weights in that order.

        A row is sorted only when it is first needed, since a selection seldom looks past the leading hypotheses.
        """
        if index not in self._sorted_rows:
            excess = self.excess[index]
            order = excess.argsort()
            self._sorted_rows[index] = order.astype(np.int32), excess[order], self.weights[index][order]
        return self._sorted_rows[index]

    def _interval(self, index: int, mass: float, counts: Array | None = None) -> tuple[float, float]:
        """Return the ends of one hypothesis' HPDI of the excesses, which holds `mass` of the weight.

        `counts` (R,) says how often a bootstrap resample holds each replicate.
        """
        order, values, weights = self._sorted(index)
        return sorted_hpdi(values, weights if counts is None else weights * counts[order], mass)

    def _inside(self, index: int, mass: float, counts: Array | None = None) -> bool:
        """Return whether one hypothesis' observed log Bayes factor lies in the HPDI that `_interval` gives."""
        low, high = self._interval(index, mass, counts)
        return low <= TIE and high >= -TIE

    def _potential(self, survival: Array, shift: Array | float = 0.0) -> Array:
        """Return the scores (..., H) for these survivals (..., H), were each observed value to lie in its HPDI.

        `shift` is added to the observed log Bayes factors.
        """
        observed = self.observed + shift
        scoring = (observed.max(axis=-1, keepdims=True) >= self.least) & (not self.flat)
        return np.where((survival > 0.5) & scoring, survival * observed, 0.0)

    @property
    def undecided(self) -> bool:
        """Return whether no observed log Bayes factor is clearly above 0, nor all of them clearly below."""
        return self.flat or bool(-self.least < self.observed.max() < self.least)

    def _survival_change(self, shift: Array) -> Array:
        """Return by how much each survival changes if all log Bayes factors move by `shift` (times, H)."""
        change = np.empty_like(shift)
        for index, observed in enumerate(self.observed):
            _, values, weights = self._sorted(index)
            below = np.append(0, np.cumsum(weights, dtype=np.float64))
            places = np.searchsorted(values, TIE - observed - np.append(0, shift[:, index]), side="right")
            change[:, index] = (below[places[0]] - below[places[1:]]) / below[-1]
        return change

    def scores(self, mass: float) -> tuple[Array, Array, Array]:
        """Return the lower and upper ends of the HPDIs of the log Bayes factors, and the scores, each (H,)."""
        low, high = np.array([self._interval(index, mass) for index in range(len(self.observed))]).T
        inside = (low <= TIE) & (high >= -TIE)
        return (
            low + self.observed,
            high + self.observed,
            np.where(inside, self._potential(self.survival), 0.0),
        )

    def select(self, mass: float) -> int:
        """Return the index of the highest positive score with HPDIs of this mass, or `NULL` if there is none."""
        potential = self._potential(self.survival)
        for index in np.argsort(-potential, kind="stable")[: (potential > TIE).sum()]:
            if self._inside(index, mass):
                return int(index)
        return NULL

    def resampled_selections(self, mass: float, rng: np.random.Generator, times: int = 200) -> Array:
        """Return the selection in each of many bootstrap resamples, each with its own draw of the shared error."""
        size = self.excess.shape[1]
        counts = rng.multinomial(size, np.full(size, 1 / size), times).astype(self.weights.dtype)
        survival = (counts @ self._favourable.T) / np.maximum(counts @ self.weights.T, 1e-30)
        survival = survival + rng.standard_normal((times, 1)) * self._numerical_survival_error
        potential = self._potential(survival)
        if self.shared_errors is not None:
            shift = rng.standard_normal((times, len(self.shared_errors))) @ self.shared_errors
            potential = self._potential(survival + self._survival_change(shift), shift)
        best, chosen = np.full(times, TIE), np.full(times, NULL)
        # Resampling moves an interval's mass by far less than this margin.
        wider = min(mass + max(0.1, 4 / np.sqrt(size)), 1.0)
        for index in np.argsort(-potential.mean(axis=0), kind="stable"):
            beatable = np.flatnonzero(potential[:, index] > best)
            if len(beatable) and (self._inside(index, mass) or self._inside(index, wider)):
                for row in beatable:
                    if self._inside(index, mass, counts[row]):
                        best[row], chosen[row] = potential[row, index], index
        return chosen
