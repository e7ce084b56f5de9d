"""The `Evidence` protocol that a model hands to the calibration, and the records that it gives."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._core import limits
from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.priors import Hypothesis
from .._math.arrays import Array
from .._math.quadrature import Nodes
from .._work.run import Run


def uninformative_message(has_like_patients: bool) -> str:
    """Return the sentences that say why the data do not inform δ."""
    if not has_like_patients:
        return (
            "The data can't tell how much to borrow: with no concurrent controls, a change in the controls cannot be "
            "told from an effect of the treatment."
        )
    return (
        "The data can't tell how much to borrow: the evidence is all but the same at every delta. The usual cause is "
        "that the historical data inform nothing that the studies share. Check not_borrowed and the initial prior."
    )


@dataclass(frozen=True)
class Curve:
    """The evidence curve log m(y|δ) at quadrature nodes."""

    nodes: Nodes
    log_evidence: Array
    """(nodes,)"""


@dataclass(frozen=True)
class Pool:
    """Replicated log Bayes factors, as `Criterion` takes them."""

    excess: Array
    """(H, R): each replicated log Bayes factor less the observed one."""
    weights: Array
    """(H, R): each hypothesis' weights on the replicates."""
    errors: Array = field(default_factory=lambda: np.zeros(0))
    """The estimated error of each simulated replicate's log Bayes factors."""
    routes: Counter[str] = field(default_factory=Counter)
    """How many replicates each route computed."""

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(
            np.hstack([self.excess, other.excess]),
            np.hstack([self.weights, other.weights]),
            np.hstack([self.errors, other.errors]),
            self.routes + other.routes,
        )


def check_pool_size(hypotheses: int, replicates: int) -> None:
    """Raise an `InputError` if the table of replicated Bayes factors would be too large to hold."""
    if hypotheses * replicates > limits.ARRAY_SIZE:
        raise InputError(
            f"{hypotheses:,} hypotheses with {replicates:,} replicated outcomes make more than the limit of "
            f"{limits.ARRAY_SIZE:,} Bayes factors. Use a smaller grid or fewer replicates."
        )


class Evidence(Protocol):
    """The observed Bayes factors of some hypotheses against a null, and the way to replicate them."""

    @property
    def observed(self) -> Array:
        """Return the observed log Bayes factors (H,) of the hypotheses against the null."""

    @property
    def se(self) -> Array:
        """Return the standard errors (H,) of `observed`, which are 0 where it is exact."""

    @property
    def shared_errors(self) -> Array:
        """Return a matrix (K, H) such that the errors of `observed` are K independent standard normals times it."""

    @property
    def curve(self) -> Curve:
        """Return the evidence curve of the observed data."""

    @property
    def diagnostics(self) -> Diagnostics:
        """Return the diagnostics and warnings from computing the observed log Bayes factors."""

    @property
    def replicates(self) -> int | None:
        """Return the number of replicates for each hypothesis, or None where every outcome is enumerated."""

    @property
    def most_pools(self) -> int:
        """Return how many pools of replicates may be drawn to settle an open choice."""

    def replicate(self, run: Run) -> Pool:
        """Return a pool of replicated log Bayes factors, from each hypothesis' posterior predictive distribution."""

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        """Compare the marginal likelihood under this prior with an independent route."""
