"""The densities that the evidence is an integral of."""

from typing import Protocol, Self

from .arrays import Array

LOWEST_HISTORY = -1e300
"""Historical log likelihoods are floored here, so that δ = 0 times one is 0."""


class Curved(Protocol):
    """What the search for a mode needs of a `Target`."""

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        """The log density (R,), its gradient and its negative Hessian, at points (R, dimension)."""

    def take(self, index: Array) -> Self:
        """The same for some of the data sets."""


class Target(Curved, Protocol):
    """exp(base(θ) + δ × history(θ)) for R data sets at once, with θ unbounded.

    `base` is the log of the initial prior times the data set's likelihood, and `history` is the
    historical log likelihood. The integral over θ is Z(δ). With no current data it is C(δ).
    """

    @property
    def dimension(self) -> int: ...

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that one point takes, to set budgets that do not depend on a clock."""

    def terms(self, theta: Array) -> tuple[Array, Array]:
        """`base` and `history`, each (R, S), at points (R, dimension, S). Neither is ever NaN."""
