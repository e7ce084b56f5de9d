"""Coordinates in which a regression's initial prior and its design matrix are both uncorrelated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._math.arrays import Array
from .patterns import Patterns


class Sides(NamedTuple):
    """The places in θ of what each side's likelihood takes: all the coefficients, then that side's auxiliary ones."""

    current: Array
    historical: Array


@dataclass(frozen=True)
class Basis:
    """Coordinates u, with θ = mean + matrix @ u. In them, huge or near-collinear covariates cost no precision.

    The coefficients are rotated together. Each auxiliary parameter is only centred and scaled.
    """

    mean: Array
    """(p,): the initial prior's mean of θ."""
    covariance: Array
    """(p, p): the initial prior's covariance of θ."""
    matrix: Array
    """(p, p)"""
    prior_sd: Array
    """(p,): the prior SDs of u, whose parts are independent and have mean 0."""
    coefficients: int
    """How many of the parameters are coefficients. They come first."""
    sides: Sides | None = None
    """Which parameters each side has, if the history has its own copy of an auxiliary one. It holds for u too."""

    @classmethod
    def of(cls, mean: Array, covariance: Array, studies: Sequence[Patterns], sides: Sides | None = None) -> Self:
        """Return the coordinates in which the posterior given these studies is roughly standard normal."""
        k = studies[0].x.shape[1]
        matrix, prior_sd = np.linalg.cholesky(covariance), np.ones(len(mean))
        x = np.concatenate([patterns.weighted_x for patterns in studies]) @ matrix[:k, :k]
        _, singular, rotation = np.linalg.svd(np.linalg.qr(x, mode="r"))
        prior_sd[: len(singular)] = np.hypot(1, singular)
        matrix[:k, :k] = matrix[:k, :k] @ rotation.T / prior_sd[:k]
        return cls(mean, covariance, matrix, prior_sd, k, sides)

    def for_studies(self, studies: Sequence[Patterns]) -> Self:
        """Return the coordinates for the same initial prior and other studies."""
        return self.of(self.mean, self.covariance, studies, self.sides)

    def natural(self, u: Array) -> Array:
        """Return θ (..., p, S) at the points u (..., p, S)."""
        return self.mean[:, None] + self.matrix @ u

    def coordinates(self, theta: Array) -> Array:
        """Return u (..., p) at the points θ (..., p)."""
        return (theta - self.mean) @ np.linalg.inv(self.matrix).T

    def rotate(self, patterns: Patterns) -> Patterns:
        """Return the patterns whose coefficients are the first coordinates of u."""
        k = self.coefficients
        return patterns.rotated(self.matrix[:k, :k], self.mean[:k])

    @property
    def rescaling(self) -> tuple[Array, Array] | None:
        """Return the shift (p,) and scale (p,) that turn u into the parameters of a rotated study's likelihood.

        They change only the auxiliary parameters, so the result is None if there are none.
        """
        is_auxiliary = np.arange(len(self.mean)) >= self.coefficients
        if not is_auxiliary.any():
            return None
        return self.mean * is_auxiliary, np.where(is_auxiliary, np.diag(self.matrix), 1.0)
