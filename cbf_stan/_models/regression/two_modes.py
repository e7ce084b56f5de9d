"""The second mode of a posterior in which the history has its own auxiliary parameters.

Where the studies' means are far apart, either one's spread can grow to explain the gap. So the shared coefficients may
have a mode near each study. Importance sampling follows both, but a chain of Stan's stays in one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._math.arrays import Array, normalize
from ..._math.modes import distinct, peaks
from ..._math.newton import laplace
from ..._math.student import Student
from .likelihood import Curvature
from .target import RegressionTarget

_LEAST_SHARE = 0.002
"""The share of the posterior from which a second mode draws a warning. It is far off, so little of it widens an SD."""


@dataclass(frozen=True)
class _AuxiliaryAlone:
    """A target whose coefficients stay where a search for its mode starts."""

    whole: RegressionTarget

    def curvature(self, theta: Array, delta: float) -> Curvature:
        """Return the log density, and its derivatives in the auxiliary parameters alone, at `theta` (R, p)."""
        value, gradient, information = self.whole.curvature(theta, delta)
        is_free = np.arange(theta.shape[1]) >= self.whole.basis.coefficients
        return value, gradient * is_free, np.where(np.outer(is_free, is_free), information, np.eye(len(is_free)))

    def take(self, index: Array) -> Self:
        """Return the same for the data sets at `index`."""
        return replace(self, whole=self.whole.take(index))


@dataclass(frozen=True, kw_only=True)
class TwoModeTarget(RegressionTarget):
    """A target of both sides that is `Searchable`."""

    def starts(self) -> Array:
        """Return two points (2, p): each side's own coefficients, with the auxiliary parameters that suit them."""
        alone = np.vstack([self.own.modes()[0], replace(self, current=None).modes()[0]])
        with np.errstate(all="ignore"):
            return laplace(_AuxiliaryAlone(self), 1.0, alone)[0]

    def roam(self, delta: float, rng: np.random.Generator) -> Student | None:
        """Return None: the normal initial prior leaves no funnel to get out of."""
        return None


def two_mode_warnings(target: RegressionTarget, delta: float) -> tuple[str, ...]:
    """Return a warning if the posterior of one data set has a second mode of some weight at this δ."""
    if not (delta and isinstance(target, TwoModeTarget)):
        return ()
    modes = distinct(target, delta, peaks(target, delta, target.starts()))
    if len(modes) < 2 or normalize(np.array([mode.log_mass for mode in modes]))[1] < _LEAST_SHARE:
        return ()
    return (
        f"At a delta of {delta:.2g} the posterior has two modes, one near each study: they are so far apart that "
        "either one's own spread can explain the gap. Stan's draws do not weigh the two reliably, so the estimates "
        "and intervals are not to be trusted. Borrow less, as a Beta prior on delta does under such conflict.",
    )
