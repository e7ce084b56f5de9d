"""The posterior of a rate or a mean whose history has a known bias: on the log odds, or in the outcome's units."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import cast

import numpy as np
from scipy.special import expit, log_expit

from ..._core.diagnostics import Diagnostics
from ..._core.priors import MAP, UNIFORM, EmpiricalBayes, Fixed, Hypothesis, Prior, RobustMAP
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.conjugate import LogOdds, LogRates, moments
from ..._math.distribution import SCORES, Tabulated
from ..._math.hierarchy import LogitPredictive
from ..._math.quadrature import highest_delta
from ..._math.shifted_rates import ShiftedRates
from ..._work.run import Run
from ..._work.sharing import shared
from ..bias import BiasedPosterior, BiasScale
from .binomial_algebra import BinomialAlgebra
from .fitting import ExactFitting
from .normal_algebra import NormalAlgebra
from .rates import log_choose
from .support import LatticeSupport, Support, refined_lattice
from .updates import Blend, Grid, Scale, Update

_LARGEST_ERROR = 0.004
"""The error that is accepted in a posterior probability on a lattice, as it is in a fit."""


class NormalBias(NormalAlgebra, ExactFitting):
    """A bias in normal estimates, which is undone by subtracting it from each historical one."""

    def bias_scale(self) -> BiasScale:
        """Return one patient's SD as the unit or, where that is not known, ten times the largest standard error."""
        errors = [self.historical_se, self.se, *([self.treated[1]] if self.treated else [])]
        return BiasScale(self.patient_sd or 10 * max(errors))

    def posterior_with_bias(self, bias: float, prior: Prior, effect: str, run: Run) -> BiasedPosterior:
        other = copy.copy(self)
        other.historical_estimate = self.historical_estimate - bias
        if not self.informs_delta:  # with no current controls, the outcome is a placeholder that follows the history
            other.outcome = other.historical_estimate
        other.estimates = replace(self.estimates, studies=[(value - bias, se) for value, se in self.estimates.studies])
        fit = other.fit(prior, Sampling(1, 4), run)  # only its exact tables are used
        mean_delta = fit.exact["delta"].mean if "delta" in fit.exact else np.nan
        if self.info.each and isinstance(prior, Hypothesis):
            means = [fit.exact[name].mean for name in self.info.delta_names]
            mean_delta = float(np.average(means, weights=[se**-2 for _, se in self.estimates.studies]))
        return BiasedPosterior(fit.exact[effect], mean_delta, Diagnostics(warnings=fit.diagnostics.warnings))


@dataclass(frozen=True)
class _ShiftedMixture:
    """The posterior of a rate under a mixture of biased power priors.

    It has the two methods of an `Update` from which the tables of a fit are made.
    """

    parts: ShiftedRates
    weights: Array
    mean_delta: float
    log_marginal: float

    @cached_property
    def _cdf(self) -> tuple[Array, Array]:
        return self.parts.cdf(self.weights)

    def table(self, scale: Scale = None, scores: Array = SCORES) -> Tabulated:
        """Return the distribution on this scale as a table."""
        from_logit = np.asarray if scale is LogOdds else log_expit if scale is LogRates else expit
        (logits, cdf), (nodes, mass) = self._cdf, self.parts.masses(self.weights)
        return Tabulated.from_cdf(from_logit(logits), cdf, *moments(mass, from_logit(nodes), 0 * mass))

    def inverse_moment(self, odds: bool, power: int) -> float:
        """Return E[odds^−power] if `odds`, and else E[rate^−power]. With too few events it is infinite."""
        if not odds:  # 1 / rate = 1 + 1 / odds
            return 1 + sum(comb(power, k) * self.inverse_moment(True, k) for k in range(1, power + 1))
        finite = self.parts.events + self.parts.shifted_events > power + 1e-6
        if self.weights[~finite].sum() > 1e-9:
            return np.inf
        tilted = self.parts.take(finite).with_counts(-power, power)
        return float(self.weights[finite] @ np.exp(tilted.log_integrals - self.parts.log_integrals[finite]))


class BinomialBias(BinomialAlgebra, ExactFitting):
    """A bias in the log odds of the historical counts. It ends conjugacy, so the rate is integrated by quadrature."""

    def bias_scale(self) -> BiasScale:
        return BiasScale(1.0, "odds ratio")

    def posterior_with_bias(self, bias: float, prior: Prior, effect: str, run: Run) -> BiasedPosterior:
        if isinstance(prior, MAP):
            return BiasedPosterior(self.tables(self._under_map(bias, prior))[effect], np.nan)
        if isinstance(prior, RobustMAP):
            informative = cast(Update, self._mixed(bias, np.ones(1), np.zeros(1)))
            vague = self.mixture(self.vague_part(prior, informative), np.zeros(1), True)
            return BiasedPosterior(self.tables(Blend.of(informative, vague, prior.weight, np.ones(1)))[effect], np.nan)
        diagnostics = Diagnostics()
        if isinstance(prior, Hypothesis):
            support = shared((self, "support for bias", prior), lambda: self._support(prior))
            posterior = self._on_support(bias, support)
            if isinstance(support, LatticeSupport) and support.coarse:
                diagnostics = _lattice_warning(posterior, self._on_support(bias, support.coarse))
        else:
            posterior = self._mixed(bias, np.array([self._one_delta(bias, prior)]), np.zeros(1))
        return BiasedPosterior(self.tables(cast(Update, posterior))[effect], posterior.mean_delta, diagnostics)

    def _support(self, prior: Hypothesis) -> Support:
        """Return the power priors over which a fit with no bias integrates this prior."""
        return refined_lattice(self, [prior], True)[0] if self.deltas.per_study else self.deltas.support(self, prior)

    def _on_support(self, bias: float, support: Support) -> _ShiftedMixture:
        """Return the posterior under the support's one prior on δ."""
        at_points = cast(BinomialBias, support.at(self))
        return at_points._mixed(bias, np.exp(support.log_delta), support.log_priors[0])  # noqa: SLF001

    def _one_delta(self, bias: float, prior: Prior) -> float:
        """Return the δ that this prior fixes, or that empirical Bayes estimates under this bias."""
        if isinstance(prior, Fixed):
            return prior.delta
        assert isinstance(prior, EmpiricalBayes)
        log_delta = self.discretize([UNIFORM])[0].log_delta
        return highest_delta(lambda at: self._updated(bias, np.exp(at))[1], log_delta) if self.informs_delta else 0.0

    def _updated(self, bias: float, delta: Array) -> tuple[ShiftedRates, Array]:
        """Return the posterior at each δ, and the log evidence there up to a constant."""
        events, size = self.historical_counts
        before = ShiftedRates(self.initial.a, self.initial.b, delta * events, delta * (size - events), bias)
        after = before.with_counts(self.outcome, self.size - self.outcome)
        return after, after.log_integrals - before.log_integrals

    def _mixed(self, bias: float, delta: Array, log_prior: Array) -> _ShiftedMixture:
        """Return the posterior under a prior that has the log mass `log_prior` at each δ."""
        parts, log_evidence = self._updated(bias, delta)
        weights = normalize(log_prior + log_evidence)
        used = weights > 1e-14
        marginal = float(log_sum_exp(log_prior + log_evidence) + log_choose(self.size, np.array(self.outcome)))
        return _ShiftedMixture(parts.take(used), weights[used], float(weights @ delta), marginal)

    def _under_map(self, bias: float, prior: MAP) -> Update:
        """Return the posterior under a MAP prior.

        The studies' biased logits follow the usual hierarchy, around a mean that is higher by the bias. So the prior is
        that hierarchy's prediction, less the bias.
        """
        settings = self.map_settings(prior)
        events, sizes = np.array(sorted(self.studies), float).T
        biased = LogitPredictive.of(events, sizes, settings["mean"] + bias, settings["mean_sd"], settings["tau_scale"])
        predictive = replace(biased, centre=biased.centre - bias)
        logits, log_mass = predictive.posterior(self.outcome, self.size)
        total = float(log_sum_exp(log_mass))
        marginal = total + float(log_choose(self.size, np.array(self.outcome)))
        informative = Grid(prior=predictive, logit=logits, log_mass=log_mass - total, log_marginal=marginal)
        vague = self.mixture(self.vague_part(prior, informative), np.zeros(1), True)
        return Blend.of(informative, vague, prior.weight, informative.node_mass())


def _lattice_warning(fine: _ShiftedMixture, coarse: _ShiftedMixture) -> Diagnostics:
    """Return a warning if the posterior changes too much between a lattice and one that is half as fine."""
    first, second = fine.table(), coarse.table()
    warning = (
        "Under some biases the quadrature over the studies' deltas has an error of more than "
        f'{_LARGEST_ERROR:g} in posterior probabilities. Use the MAP prior, or deltas="shared".'
    )
    error = np.abs(first.cdf(first.values) - second.cdf(first.values)).max() / 3
    return Diagnostics(warnings=(warning,) if error > _LARGEST_ERROR else ())
