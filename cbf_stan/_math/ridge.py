"""Proposals along a thin ridge that runs from the mode, as in a cure model whose plateau is in doubt.

A proposal at the mode all but never reaches such a ridge. Its draws then agree on an integral that is too low.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .arrays import Array, log_sum_exp
from .importance import Pilot, try_proposal
from .newton import laplace
from .student import Student
from .target import Target

_CENTRES = np.array([3.0, 6.0, 11.0, 19.0, 32.0])
"""Of the windows, in the mode's SDs. Each one's own SD is `_WIDTH` of its centre, so that neighbours overlap."""
_WIDTH = 0.3
_SKEW = 0.1
"""A posterior whose mean is fewer SDs than this from its mode is taken to have no ridge."""
_THIN = 20
"""A point is out of reach if its importance weight would be this many times the mean."""
_LEAST = 1e-4
"""The share of the mass that a window must find out of reach, to get a proposal."""
_POINTS = 128


@dataclass(frozen=True)
class Windowed:
    """Each data set's density times exp(-(slope @ θ - level)² / 2). See `Target`; only `curvature` has the factor."""

    whole: Target
    slope: Array
    """(R, p)"""
    level: Array

    @property
    def dimension(self) -> int:
        return self.whole.dimension

    @property
    def cost(self) -> float:
        return self.whole.cost

    def terms(self, theta: Array) -> tuple[Array, Array]:
        return self.whole.terms(theta)

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.whole.curvature(theta, delta)
        gap, slope = np.vecdot(self.slope, theta) - self.level, self.slope
        return value - gap**2 / 2, gradient - gap[:, None] * slope, hessian + slope[..., None] * slope[:, None]

    def take(self, index: Array) -> Self:
        return replace(self, whole=self.whole.take(index), slope=self.slope[index], level=self.level[index])


@dataclass(frozen=True)
class Stretch:
    """A part of the ridge: its window, and Laplace's approximation there."""

    slope: Array
    level: float
    shape: Student

    def of(self, target: Target, size: int) -> Windowed:
        """The same window on each of the target's data sets."""
        return Windowed(target, np.tile(self.slope, (size, 1)), np.full(size, self.level))


def stretches(target: Target, delta: float, mode: Student, pilot: Pilot) -> list[Stretch]:
    """Those out of reach of the pilot's proposal, for one data set. They are looked for where the mean lies."""
    if not getattr(target, "ridged", False):
        return []
    inverse = np.linalg.inv(mode.root[0])
    skew = inverse @ (pilot.theta[0] @ pilot.weights(delta)[0] - mode.mean[0])
    if not np.linalg.norm(skew) > _SKEW:
        return []
    slopes = skew / np.linalg.norm(skew) @ inverse / (_WIDTH * _CENTRES[:, None])
    total, found = log_sum_exp(pilot.log_weight[0] + delta * pilot.history[0]), []
    # The choice has its own generator, so that a search that finds nothing changes no result.
    start, rng = mode.mean, np.random.default_rng(0)
    for slope, level in zip(slopes, slopes @ mode.mean[0] + 1 / _WIDTH, strict=True):
        with np.errstate(all="ignore"):
            shape = Student(*laplace(Windowed(target, slope[None], np.array([level])), delta, start, 30))
            draws, start = try_proposal(target, shape, _POINTS, rng), shape.mean
            log_mass = (draws.log_weight + delta * draws.history)[0] - total
            ratio = log_mass + (shape.log_density(draws.theta) - pilot.proposal.log_density(draws.theta))[0]
            if np.exp(log_mass[ratio > np.log(_THIN / _POINTS)]).sum() > _LEAST:
                found.append(Stretch(slope, level, shape))
            elif not np.exp(log_mass).sum() > _LEAST:
                break
    return found
