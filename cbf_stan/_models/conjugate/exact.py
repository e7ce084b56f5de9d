"""Models with a conjugate posterior at every δ, which need no simulation."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.priors import (
    MAP,
    UNIFORM,
    Commensurate,
    Comparator,
    ControlPrior,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    discretize,
    informative_part,
)
from ..._evidence.records import Curve, Evidence
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.conjugate import Betas, Components
from ..._math.distribution import Distribution, Tabulated, from_masses
from ..._math.lattice import Lattice
from ..._math.quadrature import Nodes, highest_delta
from ..._work.run import Run
from ..conflict import prior_conflict_sentence
from ..mixing import curve_weights
from ..model import Fit, HistoricalSize, Model
from ..prior_influence import Shift
from ..prior_summary import PriorSummary
from ..trials import AnalysisPlan
from . import comparators, effective_size as described
from .operating import Operating, Truths
from .rates import log_beta_binomial
from .support import ExactEvidence, Support, lattice_diagnostics, posterior_diagnostics, settled
from .updates import Blend, Mixture, Update


class ExactModel(Model):
    """The current data are one number, the outcome."""

    exact = True
    outcome: float
    patients: float | None
    """In the historical data, if known."""
    rates: ClassVar[bool]
    """Whether θ is a rate, or else a mean."""
    words: str
    """For θ."""
    patient_sd: float | None = None
    """Of one patient's outcome, where θ is a mean and that is known."""

    @abstractmethod
    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        """(outcomes, δ)"""

    @abstractmethod
    def components(self, delta: Array) -> Components:
        """The posterior of θ at each δ."""

    @abstractmethod
    def prior_components(self, delta: Array) -> Components:
        """The power prior at each δ."""

    @abstractmethod
    def conjugate(self, prior: Components) -> tuple[Components, Array]:
        """The posterior and the log marginal likelihood under each component."""

    @abstractmethod
    def robust_deltas(self, prior: Robust) -> Array:
        """Those at which the power prior is `RobustMAP`'s informative part and its vague part."""

    @abstractmethod
    def without_initial_prior(self) -> Self | None:
        """Return the model with next to no initial prior, or None if its own is no more informative than that."""

    def initial_prior_shifts(self, delta: float, effect: str | None = None) -> list[Shift]:
        if (vague := self.without_initial_prior()) is None:
            return []
        # A ratio's SD can be infinite, so the arms are always compared by their difference.
        effect = effect if effect in ("theta", "theta_treated") else self.info.effect
        own, other = (model.tables(model.update_fixed(delta))[effect] for model in (self, vague))
        return [Shift(effect, own.central(0.95)[0], other.central(0.95)[0], own.sd)]

    def conflict_under(self, prior: Prior) -> str:
        """A pasted mixture stands in for the history, so the data are set against its heaviest component."""
        pasted = getattr(prior, "informative", prior)
        if not isinstance(pasted, ControlPrior):
            return self.info.conflict
        components, weights = self.pasted(pasted)
        main = components.take(np.argmax(weights, keepdims=True))
        # The p value is the predictive probability of the outcomes that are no likelier than the observed one.
        if isinstance(main, Betas):
            size = self.arm_sizes[0]
            chances = np.exp(log_beta_binomial(np.arange(size + 1), size, main.a, main.b))
            estimate, p_value = self.outcome / size, chances[chances <= chances[int(self.outcome)] * (1 + 1e-9)].sum()
        else:
            sd = np.hypot(self.standard_errors[1], main.variance[0] ** 0.5)
            estimate, p_value = self.outcome, 2 * ndtr(-abs(self.outcome - main.mean[0]) / sd)
        return prior_conflict_sentence(self.words, estimate, float(main.mean[0]), float(p_value))

    def vague_part(self, prior: Robust, informative: Update) -> Components:
        """Beside a MAP or a pasted prior."""
        return self.prior_components(self.robust_deltas(prior)[1:])

    @abstractmethod
    def pasted(self, prior: ControlPrior) -> tuple[Components, Array]:
        """Its components and weights."""

    @abstractmethod
    def map_settings(self, prior: MAP) -> dict[str, float]:
        """`mean`, `mean_sd` and `tau_scale`, with the defaults filled in."""

    @abstractmethod
    def predictive(self, prior: MAP, observed: bool) -> tuple[Update, Array]:
        """The MAP prior, or the posterior under it; and its nodes of τ."""

    @abstractmethod
    def with_past(self, means: Array) -> Self:
        """With a history of the same size that has this mean, or one of these for each δ."""

    @abstractmethod
    def lattice(self, posterior: bool, fineness: float) -> Lattice: ...

    @abstractmethod
    def expected(self, theta: float) -> float:
        """The mean outcome."""

    @abstractmethod
    def outcomes_at(self, theta: float) -> tuple[Array, Array]:
        """Outcomes and their probabilities, for the mean of a smooth function of them."""

    @property
    @abstractmethod
    def standard_errors(self) -> list[float]:
        """Of the history's estimate of θ, of the current one, and of any treated arm's."""

    @abstractmethod
    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> Operating:
        """With `whole`, for a table of the outcomes that succeed as well."""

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

    def smoothly(self, function: Callable[[Array], Array], outcomes: Array) -> Array:
        """A costly function of the outcomes, which may be interpolated if they are continuous."""
        return function(outcomes)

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
        return ExactEvidence.of(self, priors)

    def applies(self, prior: Prior) -> bool:
        return not isinstance(prior, Commensurate)

    def require(self, prior: Prior) -> None:
        super().require(prior)
        part = informative_part(prior) if isinstance(prior, Robust) else prior
        if isinstance(part, ControlPrior):
            self.pasted(part)
        elif isinstance(part, MAP):
            self.map_settings(part)

    def with_outcome(self, outcome: float) -> Self:
        other = copy.copy(self)
        other.outcome = outcome
        return other

    def typical_support(self) -> Support:
        """With a δ for each study: one that is fine enough for a trial like the history."""
        return settled(self.with_outcome(self.expected(self.historical_mean)), [UNIFORM], True)[0]

    def for_scenarios(self, set_: Sequence[Collection[str]], drifting: str, effect: str) -> tuple[Self, Diagnostics]:
        if not self.info.each:
            return self, Diagnostics()
        typical = self.with_outcome(self.expected(self.historical_mean))
        return self, posterior_diagnostics(typical, self.typical_support())

    def own_evidence(self, log_delta: Array) -> Array:
        return self.log_evidence(np.array([self.outcome]), log_delta)[0]

    def curve(self, nodes: Nodes) -> Curve:
        return Curve(nodes, self.own_evidence(nodes.log_delta))

    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        nodes, _ = self.discretize([UNIFORM])
        return Estimate(highest_delta(self.own_evidence, nodes.log_delta)), self.curve(nodes), Diagnostics()

    def update_power(self, log_delta: Array, log_prior: Array) -> Mixture:
        terms = log_prior + self.own_evidence(log_delta)
        weights, delta = normalize(terms) if len(terms) > 1 else np.ones(1), np.exp(log_delta)
        return Mixture(
            components=self.components(delta), weights=weights, delta=delta, log_marginal=float(log_sum_exp(terms))
        )

    def update_on(self, support: Support, prior: int) -> Mixture:
        update = support.at(self).update_power(support.log_delta, support.log_priors[prior])
        return replace(update, many=support.lattice is not None)

    def update_fixed(self, delta: float) -> Mixture:
        with np.errstate(divide="ignore"):
            return self.update_power(np.log([delta]), np.zeros(1))

    def mixture(self, components: Components, log_weights: Array, observed: bool) -> Mixture:
        """This prior, or the posterior under it."""
        if observed:
            components, log_evidence = self.conjugate(components)
            log_weights = log_weights + log_evidence
        total = float(log_sum_exp(log_weights))
        return Mixture(components=components, weights=normalize(log_weights), log_marginal=total)

    def informative_weight(self, prior: Robust) -> float:
        return comparators.informative_weight(self, prior)

    def describe(self, prior: Hypothesis | Fixed | Comparator, sampling: Sampling, run: Run) -> PriorSummary:
        self.require(prior)
        assert not isinstance(prior, Commensurate)
        return described.describe(self, prior)

    def tables(self, update: Update) -> dict[str, Tabulated]:
        theta = update.table()
        return {"theta": theta, **self.derived(theta, update)}

    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        return self.tables(self.update_fixed(delta))[effect], Diagnostics()

    def independent_draws(self, update: Update, sampling: Sampling, run: Run) -> tuple[dict[str, Array], Array]:
        """With the index of each draw's δ or τ."""
        rng = run.rng("draws")
        theta, picks = update.draw((sampling.chains, sampling.draws), rng)
        return {"theta": theta, **self.derived_draws(theta, rng)}, picks

    def marginal(self, update: Update) -> Estimate | None:
        value = update.log_marginal + self.other_evidence()
        return Estimate(value, 0, "exact") if np.isfinite(value) else None

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        if self.info.each and not isinstance(prior, Fixed):
            return self.fit_each(prior, sampling, run)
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
            delta = from_masses(fine.delta, fine.weights)
            curve = self.curve(nodes)
            mixture = curve_weights(prior, curve, 0)
        draws, picks = self.independent_draws(fine, sampling, run)
        return Fit(
            draws | {"delta": fine.delta[picks]},
            self.marginal(fine),
            None if self.patients is None else HistoricalSize(self.patients).borrowed(delta.mean),
            exact=self.tables(update) | {"delta": delta},
            curve=curve,
            mixture=mixture,
        )

    def fit_each(self, prior: Hypothesis, sampling: Sampling, run: Run) -> Fit:
        support, marginal, step = settled(self, [prior], True)
        assert support.lattice is not None
        update, nodes, names = self.update_on(support, 0), support.nodes.delta, self.info.delta_names
        draws, picks = self.independent_draws(update, sampling, run)
        masses, deltas = support.lattice.unwind(
            nodes, np.exp(support.node_priors[0]), update.weights, picks, run.rng("deltas")
        )
        tables = {name: from_masses(nodes, mass) for name, mass in zip(names, masses, strict=True)}
        borrowed = None
        if sizes := self.info.study_sizes:
            definition = f"the sum of each study's posterior mean of delta times its patients, {sum(sizes):,.0f} in all"
            borrowed = Estimate(masses @ nodes @ sizes, 0, definition)
        return Fit(
            draws | dict(zip(names, deltas, strict=True)),
            Estimate(marginal[0] + self.other_evidence(), abs(step[0]), "quadrature over each study's delta"),
            borrowed,
            lattice_diagnostics(np.ones(1), np.abs(step), "log marginal likelihood")
            + posterior_diagnostics(self, support),
            exact=self.tables(update) | tables,
        )

    def fit_comparator(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        assert not isinstance(prior, Commensurate)
        update = comparators.update(self, prior)
        assert isinstance(update, Mixture | Blend)
        (draws, picks), tables = self.independent_draws(update, sampling, run), self.tables(update)
        if isinstance(prior, ControlPrior):
            names = [f"component {place + 1}" for place in np.flatnonzero(self.pasted(prior)[1])]
            before = comparators.informative(self, prior, False).node_mass()
        else:
            names, before = ["informative", "vague"], np.array([weight := self.informative_weight(prior), 1 - weight])
        mixture = {name: (float(w), float(v), 0.0) for name, w, v in zip(names, before, update.weights, strict=True)}
        part, borrowed = prior if isinstance(prior, ControlPrior) else informative_part(prior), None
        if isinstance(part, MAP):
            draws["tau"] = self.predictive(part, False)[1][picks]
            tables["tau"] = comparators.tau_table(self, part, update)
        if part is not None:
            part_weight = 1.0 if isinstance(prior, ControlPrior) else update.weights[0]
            borrowed = described.patients_borrowed(self, part, part_weight)
        elif self.patients is not None:
            definition = f"the informative part's posterior weight times the {self.patients:,.0f} historical patients"
            borrowed = Estimate(update.weights[0] * self.patients, 0, definition)
        if len(mixture) == 1 or (isinstance(prior, MAP) and prior.weight == 1):
            mixture = {}
        taken = comparators.settings_taken(self, prior)
        return Fit(draws, self.marginal(update), borrowed, taken, exact=tables, mixture=mixture)
