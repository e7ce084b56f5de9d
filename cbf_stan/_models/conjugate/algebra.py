"""The conjugate algebra of a rate or a mean θ: its likelihood, its priors and their closed-form updates.

The integrals over δ need only `PowerPriorAlgebra`. The priors that have no δ need `ConjugateAlgebra`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np

from ..._core.priors import (
    MAP,
    ControlPrior,
    Hypothesis,
    Robust,
    discretize,
)
from ..._evidence.records import Curve
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.conjugate import Components
from ..._math.lattice import Lattice
from ..._math.quadrature import Nodes
from .updates import Mixture, Update


class PowerPriorAlgebra(ABC):
    """The likelihood of θ and its power priors. The current data that bear on θ are one number, the outcome."""

    outcome: float
    """The events or the estimate of the current trial; with two arms, of its control arm."""
    single_arm = False
    """Whether every current patient is treated. No current data then bear on θ, and `outcome` is a placeholder."""

    @abstractmethod
    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        """Return the log marginal likelihood of each outcome under the power prior at each δ, as (outcomes, δ)."""

    @abstractmethod
    def components(self, delta: Array) -> Components:
        """Return the posterior of θ at each δ."""

    @abstractmethod
    def prior_components(self, delta: Array) -> Components:
        """Return the power prior of θ at each δ."""

    @property
    @abstractmethod
    def historical_mean(self) -> float:
        """The mean of θ given the whole history and no current data."""

    @abstractmethod
    def with_historical_mean(self, means: Array) -> Self:
        """Return the model with a history of the same size that has this mean, or one of these for each δ."""

    @abstractmethod
    def expected(self, theta: float) -> float:
        """Return the mean outcome at this θ."""

    @property
    @abstractmethod
    def depth(self) -> float:
        """Roughly how far below 0 a conflict with the history can push log δ."""

    @abstractmethod
    def lattice(self, for_posterior: bool, fineness: float) -> Lattice:
        """Return the lattice of the studies' δ. It resolves θ's posterior if `for_posterior`, and else the evidence."""

    @abstractmethod
    def replicates_on_nodes(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """Return the outcomes that a replicated trial can have (R,), and their probabilities (H, R).

        `mass` (H, nodes) holds the posterior of one shared δ under each of H hypotheses, at the nodes `delta`.
        """

    @abstractmethod
    def replicates_on_lattice(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """Return the same as `replicates_on_nodes`, where the model has a historical mean for each lattice point."""

    def interpolate_over_outcomes(self, function: Callable[[Array], Array], outcomes: Array) -> Array:
        """Return a costly function at rising outcomes. A model with continuous outcomes may interpolate it."""
        return function(outcomes)

    def is_proper(self, log_delta: Array) -> Array:
        """Return whether the power prior at each log δ is a proper distribution, as opposed to flat."""
        return np.ones(log_delta.shape, bool)

    @property
    def flat_initial_prior(self) -> bool:
        """Whether θ has no proper prior unless something is borrowed."""
        return not self.is_proper(np.array([-np.inf])).all()

    def restore_peaks(self, excess: Array) -> None:
        """Restore, in place, the peaks that binning flattens in replicated less observed log Bayes factors (H, R)."""
        return None

    def with_outcome(self, outcome: float) -> Self:
        """Return a copy of the model with another current outcome."""
        other = copy.copy(self)
        other.outcome = outcome
        return other

    def like_history(self) -> Self:
        """Return the model of a trial whose outcome is just what the history predicts."""
        return self.with_outcome(self.expected(self.historical_mean))

    def discretize(self, priors: Sequence[Hypothesis], refine: float = 1.0) -> tuple[Nodes, Array]:
        """Return nodes of δ that suit all these priors, and each prior's log mass on them (priors, nodes).

        The usual nodes resolve a posterior down to log δ = −15. They are refined in proportion for a model that goes
        deeper, and by at least the factor `refine`.
        """
        return discretize(priors, 1, max(refine, self.depth / 15))

    def observed_log_evidence(self, log_delta: Array) -> Array:
        """Return the log marginal likelihood of the model's own outcome at each log δ."""
        return self.log_evidence(np.array([self.outcome]), log_delta)[0]

    def curve(self, nodes: Nodes) -> Curve:
        """Return the evidence curve of the model's own outcome on these nodes."""
        return Curve(nodes, self.observed_log_evidence(nodes.log_delta))

    def update_power(self, log_delta: Array, log_prior: Array) -> Mixture:
        """Return the posterior of θ under a prior that has the log mass `log_prior` at each of `log_delta`."""
        terms = log_prior + self.observed_log_evidence(log_delta)
        weights = normalize(terms) if len(terms) > 1 else np.ones(1)
        delta = np.exp(log_delta)
        return Mixture(
            components=self.components(delta), weights=weights, delta=delta, log_marginal=float(log_sum_exp(terms))
        )

    def update_fixed(self, delta: float) -> Mixture:
        """Return the posterior of θ at a fixed δ."""
        with np.errstate(divide="ignore"):
            return self.update_power(np.log([delta]), np.zeros(1))


class ConjugateAlgebra(PowerPriorAlgebra):
    """The algebra of the priors that have no δ as well: MAP, robust MAP, SAM and `ControlPrior`."""

    possible_means: ClassVar[tuple[float, float]]
    """The lowest and the highest value that θ can have."""
    patient_sd: float | None = None
    """The SD of one patient's outcome, where θ is a mean and that SD is known."""

    @property
    @abstractmethod
    def has_patient_information(self) -> bool:
        """Whether one patient's information about θ is known, as an effective sample size needs."""

    @abstractmethod
    def log_likelihood(self, mean: float) -> float:
        """Return the log likelihood of θ = mean, up to a constant."""

    @abstractmethod
    def conjugate(self, prior: Components) -> tuple[Components, Array]:
        """Return the posterior and the log marginal likelihood under each component of a prior."""

    @abstractmethod
    def robust_deltas(self, prior: Robust) -> Array:
        """Return the two δ at which the power prior is `RobustMAP`'s informative part and its vague part.

        The second holds only with no `vague_mean`. Settings of the vague part that the model cannot use are refused.
        """

    @abstractmethod
    def control_prior_mixture(self, prior: ControlPrior) -> tuple[Components, Array]:
        """Return the components of a `ControlPrior` and their weights, or refuse one of the wrong family."""

    @abstractmethod
    def map_settings(self, prior: MAP) -> dict[str, float]:
        """Return a MAP prior's checked `mean`, `mean_sd` and `tau_scale`, with the defaults filled in."""

    @abstractmethod
    def map_distribution(self, prior: MAP, observed: bool) -> tuple[Update, Array]:
        """Return the MAP prior of θ, or if `observed` the posterior under it, and the nodes of the heterogeneity τ."""

    @abstractmethod
    def vague_part(self, prior: Robust, informative: Update) -> Components:
        """Return the one vague component that is mixed with `informative`, the prior's informative part."""

    def vague_settings(self, prior: Robust, informative: MAP) -> dict[str, float]:
        """Return the settings of the vague part beside a MAP prior that a result reports, if it has any."""
        return {}

    def vague_sentence(self, prior: Robust, informative: Update) -> str:
        """Return the sentences that define the vague part beside any other informative part, if it needs them."""
        return ""

    def mixture(self, components: Components, log_weights: Array, observed: bool) -> Mixture:
        """Return the prior that mixes these components, or if `observed` the posterior under it."""
        if observed:
            components, log_evidence = self.conjugate(components)
            log_weights = log_weights + log_evidence
        total = float(log_sum_exp(log_weights))
        return Mixture(components=components, weights=normalize(log_weights), log_marginal=total)
