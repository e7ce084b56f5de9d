"""The Beta-binomial algebra of a response rate θ, and of a treated arm's rate beside it."""

import copy
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import MAP, Beta, ControlPrior, Robust
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array, log_sum_exp
from ..._math.conjugate import Betas, Components
from ..._math.hierarchy import LogitPredictive
from ..._math.lattice import Lattice
from ..sam import PROPORTION
from .base import ConjugateModel
from .rates import log_beta_binomial, log_binomial, log_choose
from .updates import Grid, Mixture, Update


@lru_cache(maxsize=16)
def _logit_predictive(
    studies: tuple[tuple[int, int], ...], mean: float, mean_sd: float, tau_scale: float
) -> LogitPredictive:
    """Return the MAP prior of a new study's logit, given each study's events and patients."""
    events, sizes = np.array(studies, float).T
    return LogitPredictive.of(events, sizes, mean, mean_sd, tau_scale)


class BinomialAlgebra(ConjugateModel):
    """The likelihood and the priors of counts. The outcome is the number of events among the current controls."""

    possible_means = PROPORTION
    size: int
    """The current patients; with two arms, those of the control arm. A single-arm trial has 0."""
    studies: list[tuple[int, int]]
    """The events and the patients of each historical study."""
    historical_counts: tuple[Any, int]
    """The pooled events and patients. On a lattice the events are an array, with a value for each point."""
    treated: tuple[int, int] | None
    """The events and the patients of the treated arm."""
    initial: Beta
    treated_initial: Beta

    @property
    def has_patient_information(self) -> bool:
        return True

    @property
    def depth(self) -> float:
        return float(np.log(max(self.historical_counts[1], 1)))

    @property
    def historical_mean(self) -> float:
        return float(Betas(*self.prior_shapes(np.ones(1))).mean[0])

    def with_historical_mean(self, means: Array) -> Self:
        other = copy.copy(self)
        other.historical_counts = (means * self.historical_counts[1], self.historical_counts[1])
        return other

    def expected(self, theta: float) -> float:
        return theta * self.size

    def prior_shapes(self, delta: Array) -> tuple[Array, Array]:
        """Return the two shapes of the Beta power prior at each δ."""
        events, trials = self.historical_counts
        return self.initial.a + delta * events, self.initial.b + delta * (trials - events)

    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        return log_beta_binomial(outcomes[:, None], self.size, *self.prior_shapes(np.exp(log_delta)))

    def log_likelihood(self, mean: float) -> float:
        return float(log_binomial(np.array(self.outcome), self.size, np.array(mean))) if 0 <= mean <= 1 else -np.inf

    def components(self, delta: Array) -> Betas:
        a, b = self.prior_shapes(delta)
        return Betas(a + self.outcome, b + (self.size - self.outcome))

    def prior_components(self, delta: Array) -> Betas:
        return Betas(*self.prior_shapes(delta))

    def conjugate(self, prior: Components) -> tuple[Betas, Array]:
        assert isinstance(prior, Betas)
        posterior = Betas(prior.a + self.outcome, prior.b + (self.size - self.outcome))
        return posterior, log_beta_binomial(np.array(self.outcome), self.size, prior.a, prior.b)

    def robust_deltas(self, prior: Robust) -> Array:
        if prior.vague_sd is not None:
            raise InputError(
                "For a control arm, vague_sd is for Normal only. For a rate, the initial prior sets the vague part's "
                "width."
            )
        if prior.vague_mean is not None and not 1e-6 <= prior.vague_mean <= 1 - 1e-6:
            raise InputError(
                f"For Binomial, vague_mean is a rate between 0 and 1, such as 0.2, and not {prior.vague_mean:g}. "
                "Leave it out for the initial prior. No effect is borrowed here, so none needs centring."
            )
        return np.array([1.0, 0.0])

    def vague_part(self, prior: Robust, informative: Update) -> Betas:
        """Return the initial prior, or the Beta with the same a + b whose mean is `vague_mean`."""
        if prior.vague_mean is None:
            return self.prior_components(np.zeros(1))
        mean, size = np.array([prior.vague_mean]), self.initial.a + self.initial.b
        return Betas(size * mean, size * (1 - mean))

    def control_prior_mixture(self, prior: ControlPrior) -> tuple[Betas, Array]:
        if prior.beta is None:
            raise InputError("A prior on a rate is a mixture of Betas: give ControlPrior(beta=[(weight, a, b), ...]).")
        weights, a, b = np.array(prior.beta).T
        return Betas(a, b), weights

    def map_settings(self, prior: MAP) -> dict[str, float]:
        """Return the settings on the logit scale, where larger values would say only that every rate is 0 or 1."""
        return {
            "mean": checks.number(prior.mean or 0, "MAP's mean, which is a logit,", -20, 20),
            "mean_sd": checks.number(prior.mean_sd or 2, "MAP's mean_sd, on the logit scale,", 1e-4, 1000),
            "tau_scale": checks.number(prior.tau_scale or 1, "MAP's tau_scale, on the logit scale,", 1e-4, 10),
        }

    def map_distribution(self, prior: MAP, observed: bool) -> tuple[Grid, Array]:
        predictive = _logit_predictive(tuple(sorted(self.studies)), **self.map_settings(prior))
        events, size = (self.outcome, self.size) if observed else (0, 0)
        logits, log_mass = predictive.posterior(events, size)
        total = float(log_sum_exp(log_mass))
        marginal = total + float(log_choose(size, np.array(events))) if observed else 0.0
        grid = Grid(
            prior=predictive, logit=logits, log_mass=log_mass - total, log_marginal=marginal, counts=(events, size)
        )
        return grid, predictive.tau

    def lattice(self, for_posterior: bool, fineness: float) -> Lattice:
        events, sizes = np.array(self.studies, float).T
        # On the arcsine scale, n patients give a variance of 1 / 4n.
        historical_variance, current_variance = 0.25 / sizes.sum(), 0.0 if for_posterior else 0.25 / self.size
        return Lattice.of(
            sizes / sizes.sum(), events / sizes, True, historical_variance, current_variance, self.depth, fineness
        )

    def replicates_on_nodes(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        check_pool_size(len(mass), self.size + 1)
        return self._replicates(np.arange(self.size + 1.0), self.components(delta), mass, blocks=1)

    def replicates_on_lattice(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        check_pool_size(len(mass), self.size + 1)
        events, posterior = np.arange(self.size + 1.0), self.components(delta)
        # A lattice has too many points to spend on counts that cannot occur.
        sd = np.sqrt(self.size * posterior.variance * (posterior.a + posterior.b + self.size))
        centre = self.size * posterior.mean
        events = events[((centre - 8 * sd).min() - 20 <= events) & (events <= (centre + 8 * sd).max() + 20)]
        return self._replicates(events, posterior, mass, blocks=1 + len(events) * len(delta) // 2**21)

    def _replicates(self, events: Array, posterior: Betas, mass: Array, blocks: int) -> tuple[Array, Array]:
        """Return those of the counts that can occur (R,), and their probabilities (H, R), computed in blocks."""
        chances = (
            np.exp(log_beta_binomial(block[:, None], self.size, posterior.a, posterior.b))
            for block in np.array_split(events, blocks)
        )
        weights = np.hstack([mass @ chance.T for chance in chances])
        possible = weights.max(axis=0) > 1e-16
        return events[possible], weights[:, possible]

    def treated_posterior(self, events: Array) -> Betas:
        """Return the posterior of the treated rate for each of these counts of treated events."""
        assert self.treated
        return Betas(self.treated_initial.a + events, self.treated_initial.b + (self.treated[1] - events))

    def ratio_moment(self, name: str, arm: Betas, update: Update, power: int) -> Array:
        """Return E[ratio^power] for each treated posterior in `arm`, given the control's posterior `update`.

        `name` is "odds_ratio" or "risk_ratio". With too few events the moment is infinite.

        Under Beta(a, b), with i < k, E[odds^k] = Π (a + i) / (b − i − 1) and E[rate^k] = Π (a + i) / (a + b + i).
        """
        steps, odds = np.arange(1, power + 1)[:, None], name == "odds_ratio"
        below = arm.b - steps if odds else arm.a + arm.b + steps - 1
        with np.errstate(divide="ignore"):
            return self.inverse_moment(update, odds, power) * ((arm.a + steps - 1) / np.maximum(below, 0)).prod(axis=0)

    def inverse_moment(self, update: Update, odds: bool, power: int) -> float:
        """Return `update.inverse_moment`, with more care where the update has one δ.

        The history's events are then added last, so that rounding loses no tiny δ.
        """
        if not isinstance(update, Mixture) or not update.has_one_delta:
            return update.inverse_moment(odds, power)
        steps, used = np.arange(1, power + 1)[:, None], update.weights > 0
        delta = update.delta[used]
        spare = (self.initial.a + self.outcome - steps) + delta * self.historical_counts[0]
        if spare.min() <= 1e-280:
            return np.inf
        failures = self.prior_shapes(delta)[1] + (self.size - self.outcome)
        terms = update.weights[used] * ((failures + (steps - 1 if odds else spare)) / spare).prod(axis=0)
        diverges = len(update.delta) > 2 and used[0] and terms[0] > 1e-6 * terms.sum()  # as δ goes to 0
        return np.inf if diverges else float(terms.sum())
