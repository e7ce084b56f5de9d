"""The `Problem` protocol, which is all that the evidence code knows of a model with one δ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from .._core.priors import Beta
from .._math.arrays import Array
from .._math.spline import Normalizer
from .._math.student import Student
from .._math.target import Target
from .._work.run import Run
from .stan import Sampling, StanFit


class StanTarget(Target, Protocol):
    """A `Target` that Stan can also sample."""

    def sample(self, delta: float, guess: Student, sampling: Sampling, run: Run) -> StanFit:
        """Return Stan's draws and Z at a fixed δ, for a target with one data set. `guess` is near the posterior."""


@dataclass(frozen=True)
class Marginal:
    """A bridge-sampled log marginal likelihood under one prior on δ."""

    value: float
    se: float
    sound: bool
    """Whether Stan and bridge sampling converged."""
    theta: Array
    """(p, S): posterior draws."""

    @classmethod
    def of(cls, fit: StanFit) -> "Marginal":
        """Return the bridge-sampled integral of a Stan fit, with the draws of all its chains."""
        return cls(fit.bridge.value, fit.bridge.se, fit.sound, fit.theta.reshape(-1, fit.theta.shape[-1]).T)


class Problem(Protocol):
    """A model with its current and historical data, as densities to integrate and outcomes to simulate."""

    dimension: int
    """The number p of parameters in θ."""
    observed: Array
    """The current outcomes, with rows on the last axis."""
    history_key: str
    """A hash of everything that C(δ) depends on."""
    vectorized: bool
    """Whether densities come in large NumPy batches, and not one Stan call at a time. Batches are
    cheap enough for tighter errors and more replicates, and can share threads."""

    def target(self, outcomes: Array, rough: bool = False) -> StanTarget:
        """Return the density whose integral is Z(δ), for R sets of current outcomes on the first axis.

        `rough` allows errors near 1e-3 in a log density.
        """

    def history_target(self) -> StanTarget:
        """Return the density with no current data, whose integral is C(δ)."""

    def exact_log_c(self) -> Callable[[float], float] | None:
        """Return log C as a function of δ, or None if it needs sampling."""
        return None

    def simulate(self, theta: Array, run: Run) -> Array:
        """Return new current outcomes (R, ...), one set for each of the draws (p, R)."""

    def statistics(self, outcomes: Array) -> Array:
        """Return statistics (R, k) of R outcomes, such that outcomes with equal rows have equal Bayes factors."""

    def bridge(
        self, outcome: Array, priors: Sequence[Beta], normalizer: Normalizer, sampling: Sampling, run: Run
    ) -> list[Marginal]:
        """Return the marginal likelihood of one outcome under each prior, by Stan and bridge sampling alone."""

    def bridge_fits(self, priors: int, run: Run) -> int:
        """Return how many Stan fits `bridge` makes for this many priors."""
