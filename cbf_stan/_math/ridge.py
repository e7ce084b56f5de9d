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
"""The windows' distances from the mode, in its SDs. A window's SD is `_WIDTH` of that, so that neighbours overlap."""
_WIDTH = 0.3
_SKEW = 0.1
"""A posterior whose mean is fewer SDs than this from its mode is taken to have no ridge."""
_THIN = 20
"""A point is out of reach if its importance weight would be this many times the mean."""
_LEAST = 1e-4
"""The share of the mass that a window must find out of reach, to get a proposal."""
_POINTS = 128
"""The number of draws that test each window."""


@dataclass(frozen=True)
class Window:
    """The Gaussian factor exp(-(slope @ θ - level)² / 2), which picks out one stretch of a ridge. `slope` is (p,)."""

    slope: Array
    level: float

    def laplace(self, target: Target, delta: float, start: Array) -> Student:
        """Return Laplace's approximation to each data set's density times this window, from `start` (R, p)."""
        return Student(*laplace(_Windowed(target, self), delta, start, 30))


@dataclass(frozen=True)
class _Windowed:
    """A target's density times a window. It implements `Curved`, so that its mode can be found."""

    whole: Target
    window: Window

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.whole.curvature(theta, delta)
        slope = self.window.slope
        gap = np.vecdot(slope, theta) - self.window.level
        return value - gap**2 / 2, gradient - gap[:, None] * slope, hessian + np.outer(slope, slope)

    def take(self, index: Array) -> Self:
        return replace(self, whole=self.whole.take(index))


def stretches(target: Target, delta: float, mode: Student, pilot: Pilot) -> list[tuple[Window, Student]]:
    """Return a window and a proposal for each part of a ridge that the pilot's proposal does not reach.

    The target has one data set, and is searched only if its attribute `ridged` is true. `mode` is its Laplace
    approximation at δ. The search runs from the mode in the direction of the pilot's weighted mean.
    """
    if not getattr(target, "ridged", False):
        return []
    inverse = np.linalg.inv(mode.root[0])
    skew = inverse @ (pilot.theta[0] @ pilot.weights(delta)[0] - mode.mean[0])
    if not np.linalg.norm(skew) > _SKEW:
        return []
    slopes = skew / np.linalg.norm(skew) @ inverse / (_WIDTH * _CENTRES[:, None])
    total = log_sum_exp(pilot.log_weight[0] + delta * pilot.history[0])
    unreached = []
    # The choice has its own generator, so that a search that finds nothing changes no result.
    start = mode.mean
    rng = np.random.default_rng(0)
    for window in map(Window, slopes, slopes @ mode.mean[0] + 1 / _WIDTH):
        with np.errstate(all="ignore"):
            shape = window.laplace(target, delta, start)
            draws = try_proposal(target, shape, _POINTS, rng)
            start = shape.mean
            log_mass = (draws.log_weight + delta * draws.history)[0] - total
            ratio = log_mass + (shape.log_density(draws.theta) - pilot.proposal.log_density(draws.theta))[0]
            if np.exp(log_mass[ratio > np.log(_THIN / _POINTS)]).sum() > _LEAST:
                unreached.append((window, shape))
            elif not np.exp(log_mass).sum() > _LEAST:
                break
    return unreached
