"""A target whose log likelihood is the mean over several data sets, as a stand-in for its expectation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._math.arrays import Array
from .._math.target import Target


@dataclass(frozen=True)
class MeanTarget:
    """A `Target` with one data set, whose log likelihood is a weighted mean over the R data sets of another."""

    data_sets: Target
    weights: Array
    """The weights (R,) of the data sets, which sum to 1."""

    @classmethod
    def balanced(cls, data_sets: Target, scores: Array) -> Self:
        """Return the mean with weights under which the data sets' scores (R, p) at the true point average about 0.

        The true score has mean 0, so these weights remove most of the noise.
        """
        terms = np.column_stack([np.ones(len(scores)), scores])
        weights = np.maximum(np.linalg.lstsq(terms.T, np.eye(terms.shape[1])[0])[0], 1e-12)
        return cls(data_sets, weights / weights.sum())

    @property
    def count(self) -> int:
        return len(self.weights)

    @property
    def dimension(self) -> int:
        return self.data_sets.dimension

    @property
    def cost(self) -> float:
        return self.data_sets.cost * self.count

    def terms(self, theta: Array) -> tuple[Array, Array]:
        blocks = np.array_split(theta, 1 + theta.shape[2] // 512, axis=2)
        base, history = zip(
            *(self.data_sets.terms(np.repeat(block, self.count, axis=0)) for block in blocks), strict=True
        )
        return self.weights[None] @ np.hstack(base), np.hstack(history)[:1]

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        parts = self.data_sets.curvature(np.repeat(theta, self.count, axis=0), delta)
        value, gradient, hessian = (np.tensordot(self.weights[None], part, 1) for part in parts)
        return value, gradient, hessian

    def take(self, index: Array) -> Self:
        return self
