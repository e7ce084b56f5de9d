"""The historical studies one by one, and a density in which each has a weight and its own choice of parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..._math.newton import laplace
from ..._math.target import LOWEST_HISTORY
from ..._work.hashing import digest
from ..glm import Likelihood, Patterns


def in_fixed_order(studies: list[Rows]) -> list[Rows]:
    """So that the user's order does not even change the random numbers."""
    return sorted(studies, key=lambda rows: digest(*rows.content))


@dataclass(frozen=True)
class Joint:
    """A `Target` whose base is independent normal priors times the studies' weighted likelihoods."""

    family: Likelihood
    studies: list[Patterns]
    mean: Array
    sd: Array
    weights: Array
    """(R, studies)"""
    places: Array | None = None
    """(studies, p): where each study's parameters are in θ. By default each has them all."""
    reach: float = np.inf
    """The prior SDs within which a mode is sought."""

    @property
    def dimension(self) -> int:
        return len(self.mean)

    @property
    def cost(self) -> float:
        return self.family.cost * sum(len(patterns.count) for patterns in self.studies)

    def _place(self, study: int) -> Array:
        return np.arange(self.dimension) if self.places is None else self.places[study]

    def take(self, index: Array) -> Self:
        return replace(self, studies=[each.take(index) for each in self.studies], weights=self.weights[index])

    def terms(self, theta: Array) -> tuple[Array, Array]:
        """For studies with one set of outcomes, up to a constant."""
        base = -(((theta - self.mean[:, None]) / self.sd[:, None]) ** 2).sum(axis=1) / 2
        flat = theta.swapaxes(0, 1).reshape(1, self.dimension, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            for index, patterns in enumerate(self.studies):
                found = self.family.log_likelihood(patterns, flat[:, self._place(index)], False)
                base += self.weights[:, index, None] * np.fmax(found, LOWEST_HISTORY).reshape(base.shape)
        return np.fmax(base, -np.inf), np.zeros_like(base)

    def likelihood(self, theta: Array) -> tuple[Array, Array, Array]:
        """As `curvature`, without the prior."""
        value, gradient = np.zeros(len(theta)), np.zeros_like(theta)
        information = np.zeros((*theta.shape, self.dimension))
        with np.errstate(over="ignore", invalid="ignore"):
            for index, patterns in enumerate(self.studies):
                place, weight = self._place(index), self.weights[:, index]
                own, slope, curvature = self.family.curvature(patterns, theta[:, place])
                value += weight * own
                gradient[:, place] += weight[:, None] * slope
                information[:, place[:, None], place] += weight[:, None, None] * curvature
        # A hazard's factors are capped one by one, so far out a Newton step could find a gain that is not real.
        far = (np.abs(theta - self.mean) > self.reach * self.sd).any(axis=1)
        return np.where(far, -np.inf, np.fmax(value, -np.inf)), gradient, information

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        value, gradient, information = self.likelihood(theta)
        standard = (theta - self.mean) / self.sd
        return value - (standard**2).sum(axis=1) / 2, gradient - standard / self.sd, information + np.diag(self.sd**-2)

    def modes(self, start: Array | None = None) -> tuple[Array, Array]:
        """See `laplace`."""
        start = np.broadcast_to(self.mean if start is None else start, (len(self.weights), self.dimension))
        with np.errstate(all="ignore"):
            return laplace(self, 0.0, start)
