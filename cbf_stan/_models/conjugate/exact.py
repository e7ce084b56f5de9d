"""Models with a conjugate posterior at every δ, which need no simulation."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.priors import SAM, UNIFORM, Commensurate, Fixed, Hypothesis, Prior, RobustMAP, discretize
from ..._evidence.records import Curve, Evidence, Pool
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.conjugate import Components, moments, tabulate
from ..._math.distribution import Distribution, Tabulated
from ..._math.quadrature import Nodes, highest_delta, log_marginals, posteriors
from ..._work.run import Run
from ..mixing import curve_weights
from ..model import Fit, HistoricalSize, Model, sam_weight


@dataclass(frozen=True)
class Update:
    """A posterior of θ: a mixture, with the δ of each part."""

    components: Components
    weights: Array
    delta: Array
    log_marginal: float


class ExactModel(Model):
    """The current data are one number, the outcome."""

    exact = True
    outcome: float
    patients: float | None
    """In the historical data, if known."""

    @abstractmethod
    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        """(outcomes, δ)"""

    @abstractmethod
    def components(self, delta: Array) -> Components:
        """The posterior of θ at each δ."""

    @abstractmethod
    def robust_parts(self, prior: RobustMAP | SAM) -> tuple[Components, Array]:
        """The posteriors and log marginal likelihoods under the informative part and the vague part."""

    @abstractmethod
    def log_likelihood(self, mean: float) -> float:
        """The log likelihood of θ = mean, up to a constant."""

    @property
    @abstractmethod
    def historical_mean(self) -> float: ...

    @property
    @abstractmethod
    def depth(self) -> float:
        """Roughly how far below 0 conflict can push log δ."""

    @abstractmethod
    def replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """Every outcome that a replicate can have (R,), and its probability under each posterior of δ (H, R)."""

    def keep_peaks(self, excess: Array) -> None:
        """Mend, in place, replicated less observed log Bayes factors (H, R) where outcomes stand for bins."""
        return None

    def derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        return {}

    def derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {}

    def other_evidence(self) -> float:
        """The log marginal likelihood of any current data that do not bear on θ."""
        return 0.0

    def discretize(self, priors: Sequence[Hypothesis], refine: float = 1.0) -> tuple[Nodes, Array]:
        """The usual nodes resolve a posterior down to log δ = −15, and spread in proportion below that."""
        return discretize(priors, 1, max(refine, self.depth / 15))

    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        return ExactEvidence(self, *self.discretize(priors))

    def applies(self, prior: Prior) -> bool:
        return not isinstance(prior, Commensurate)

    def with_outcome(self, outcome: float) -> Self:
        other = copy.copy(self)
        other.outcome = outcome
        return other

    def own_evidence(self, log_delta: Array) -> Array:
        return self.log_evidence(np.array([self.outcome]), log_delta)[0]

    def curve(self, nodes: Nodes) -> Curve:
        return Curve(nodes, self.own_evidence(nodes.log_delta))

    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        nodes, _ = self.discretize([UNIFORM])
        return Estimate(highest_delta(self.own_evidence, nodes.log_delta)), self.curve(nodes), Diagnostics()

    def update_power(self, log_delta: Array, log_prior: Array) -> Update:
        terms = log_prior + self.own_evidence(log_delta)
        weights = normalize(terms) if len(terms) > 1 else np.ones(1)
        delta = np.exp(log_delta)
        return Update(self.components(delta), weights, delta, float(log_sum_exp(terms)))

    def update_fixed(self, delta: float) -> Update:
        with np.errstate(divide="ignore"):
            return self.update_power(np.log([delta]), np.zeros(1))

    def informative_weight(self, prior: RobustMAP | SAM) -> float:
        if isinstance(prior, RobustMAP):
            return prior.weight
        return sam_weight(self.log_likelihood, self.historical_mean, prior)

    def update_robust(self, prior: RobustMAP | SAM) -> Update:
        """The informative part is the power prior at δ = 1, and the vague part borrows nothing."""
        weight = self.informative_weight(prior)
        components, terms = self.robust_parts(prior)
        with np.errstate(divide="ignore"):
            terms = terms + np.log([weight, 1 - weight])
        return Update(components, normalize(terms), np.array([1.0, 0.0]), float(log_sum_exp(terms)))

    def tables(self, update: Update) -> dict[str, Tabulated]:
        theta = tabulate(update.components, update.weights)
        return {"theta": theta, **self.derived(theta, update)}

    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        return self.tables(self.update_fixed(delta))[effect], Diagnostics()

    def independent_draws(self, update: Update, sampling: Sampling, run: Run) -> dict[str, Array]:
        rng = run.rng("draws")
        picks = rng.choice(len(update.weights), (sampling.chains, sampling.draws), p=update.weights)
        theta = update.components.take(picks).draw(rng)
        return {"theta": theta, **self.derived_draws(theta, rng), "delta": update.delta[picks]}

    def marginal(self, update: Update) -> Estimate | None:
        value = update.log_marginal + self.other_evidence()
        return Estimate(value, 0, "exact") if np.isfinite(value) else None

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        curve, mixture = None, {}
        if isinstance(prior, Fixed):
            update = fine = self.update_fixed(prior.delta)
            delta = Tabulated(np.full(2, prior.delta), np.array([-40.0, 40.0]), prior.delta, 0.0)
        else:
            nodes, (log_prior,) = self.discretize([prior])
            update = self.update_power(nodes.log_delta, log_prior)
            # The distribution of δ is read off the nodes, so it needs finer ones than an integral does.
            nodes, (log_prior,) = self.discretize([prior], refine=4)
            fine = self.update_power(nodes.log_delta, log_prior)
            cdf = np.cumsum(fine.weights) - fine.weights / 2
            delta = Tabulated.from_cdf(fine.delta, cdf, *moments(fine.weights, fine.delta, 0 * cdf))
            curve = self.curve(nodes)
            mixture = curve_weights(prior, curve, 0)
        return Fit(
            self.independent_draws(fine, sampling, run),
            self.marginal(fine),
            None if self.patients is None else HistoricalSize(self.patients).borrowed(delta.mean),
            exact=self.tables(update) | {"delta": delta},
            curve=curve,
            mixture=mixture,
        )

    def fit_comparator(self, prior: RobustMAP | SAM | Commensurate, sampling: Sampling, run: Run) -> Fit:
        assert not isinstance(prior, Commensurate)
        update, weight = self.update_robust(prior), self.informative_weight(prior)
        draws = self.independent_draws(update, sampling, run)
        del draws["delta"]
        borrowed = None
        if self.patients is not None:
            definition = f"the informative part's posterior weight times the {self.patients:,.0f} historical patients"
            borrowed = Estimate(update.weights[0] * self.patients, 0, definition)
        informative, vague = map(float, update.weights)
        mixture = {"informative": (weight, informative, 0.0), "vague": (1 - weight, vague, 0.0)}
        return Fit(draws, self.marginal(update), borrowed, exact=self.tables(update), mixture=mixture)


class ExactEvidence:
    """See `Evidence`. The null is the last of the priors."""

    replicates = None
    most_pools = 1
    diagnostics = Diagnostics()

    def __init__(self, model: ExactModel, nodes: Nodes, log_priors: Array) -> None:
        self.model, self.log_priors = model, log_priors
        self.curve = model.curve(nodes)
        self.observed = self._log_bfs(self.curve.log_evidence[None])[0]
        self.se = np.zeros_like(self.observed)

    def _log_bfs(self, curves: Array) -> Array:
        marginals = log_marginals(curves, self.log_priors)
        return marginals[:, :-1] - marginals[:, -1:]

    def replicate(self, run: Run) -> Pool:
        nodes = self.curve.nodes
        mass = posteriors(self.curve.log_evidence, self.log_priors[:-1])
        used = mass.max(axis=0) > 1e-13
        outcomes, weights = self.model.replicated(nodes.delta[used], mass[:, used])
        excess = self._log_bfs(self.model.log_evidence(outcomes, nodes.log_delta)) - self.observed
        excess[outcomes == self.model.outcome] = 0
        excess = np.ascontiguousarray(excess.T)
        self.model.keep_peaks(excess)
        return Pool(excess, weights)

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        return Diagnostics()
