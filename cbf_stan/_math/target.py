"""The protocols of the unnormalized densities whose integrals give the evidence."""

from typing import Protocol, Self

from .arrays import Array

LOWEST_HISTORY = -1e300
"""Historical log likelihoods are floored here, so that δ = 0 times one is 0."""


class Curved(Protocol):
    """What the search for a mode needs of a `Target`."""

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        """Return the log density (R,), its gradient (R, p) and its negative Hessian (R, p, p), at `theta` (R, p)."""

    def take(self, index: Array) -> Self:
        """Return the density of the data sets at `index` (n,), which may repeat."""


class Target(Curved, Protocol):
    """The density exp(base(θ) + δ × history(θ)), for R data sets at once, with θ unbounded.

    `base` is the log of the initial prior times the data set's likelihood, and `history` is the historical log
    likelihood. The integral over θ is Z(δ). With no current data it is C(δ).
    """

    @property
    def dimension(self) -> int:
        """Return p, the number of parameters."""

    @property
    def cost(self) -> float:
        """Return roughly the nanoseconds that one point takes, to set budgets that do not depend on a clock."""

    def terms(self, theta: Array) -> tuple[Array, Array]:
        """Return `base` and `history`, each (R, S), at the points `theta` (R, p, S). Neither is ever NaN."""
