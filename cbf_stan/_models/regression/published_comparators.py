"""Fits and simulated trials under the priors that have no δ, where the history is published."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import chdtrc

from ..._core.estimate import Estimate
from ..._core.priors import SAM, Comparator, ControlPrior, Robust, informative_part
from ..._evidence.fixed import at_delta, log_integral
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, normalize
from ..._math.distribution import Weighted
from ..._work.run import Run
from ..._work.sharing import shared
from ..conflict import prior_conflict_sentence
from ..integrators import TRIAL_DRAWS, TrialAnalysis
from ..mixing import mix_fits
from ..model import Fit
from ..sam import MEAN, sam_weight
from .comparators import precision_gain
from .links import LOG_LINK
from .prior_curve import InPlaceOfInitial
from .problem import RegressionProblem
from .published_priors import Part, PublishedPriors
from .published_quantity import Profile, PublishedQuantity
from .target import RegressionTarget


class PublishedComparators:
    """The comparators of a problem whose history is published. `priors` serve any outcomes of its design."""

    def __init__(self, problem: RegressionProblem, priors: PublishedPriors) -> None:
        self.problem, self.priors, self.published = problem, priors, priors.published

    def weights(self, prior: Comparator, outcomes: Array) -> Array:
        """Return the prior weight (R,) of the informative part for R sets of outcomes. Only SAM's depends on them."""
        self.priors.mixture(prior, 1.0)  # it refuses unusable settings
        if not isinstance(prior, SAM):
            return np.full(len(outcomes), prior.weight if isinstance(prior, Robust) else 1.0)
        problem, mean = self.problem, self._historical_mean(prior)
        if self.published.is_effect:
            profile = cache(Profile(problem, outcomes))
            by_trial = [partial(lambda trial, phi: float(profile(phi)[trial]), trial) for trial in range(len(outcomes))]
            return np.array([sam_weight(log_likelihood, mean, prior, MEAN) for log_likelihood in by_trial])
        design, family, rows = problem.design, problem.family, problem.current.rows
        is_control = (design.current.x == (design.by_arm or [design.current.x])[0]).all(axis=1)
        is_control = is_control if is_control.sum() > len(family.auxiliary) else np.ones_like(is_control)
        means = (family.mean_likelihood(replace(rows, y=y).take(is_control), rows) for y in outcomes)
        return np.array([sam_weight(own.log_likelihood, mean, prior, own.possible) for own in means])

    def weight(self, prior: Comparator) -> float:
        """Return the prior weight of the informative part, for the problem's own outcomes."""
        return float(self.weights(prior, self.problem.observed[None])[0])

    def _historical_mean(self, prior: SAM) -> float:
        """Return the value of the published quantity that SAM sets the current outcomes against, by default."""
        priors, summary = self.priors, self.priors.summary
        if prior.informative is None:
            added = 0.0 if summary.link is LOG_LINK else 1.0  # a risk is moderated as in `Binomial`
            return float(np.divide(*summary.moderated(priors.y.sum(), priors.count.sum(), added)))
        parts = [(weight, *part.curve.masses()) for weight, part in priors.informative(prior).values()]
        if summary.link is LOG_LINK:  # MAP's tail may leave a rate with no mean
            return float(np.exp(sum(weight * mass @ phi for weight, phi, mass in parts)))
        return float(sum(weight * mass @ summary.link.inverse(phi) for weight, phi, mass in parts))

    def _target(self, part: Part) -> RegressionTarget:
        """Return the density whose integral at δ = 1 is the current outcomes' marginal likelihood under a part."""
        problem, priors = self.problem, self.priors
        if part is priors.initial:
            return problem.current_target()
        current = problem.current.patterns(problem.observed[None])
        history = self.published.as_estimate(part.curve.centre, part.curve.scale)
        kernel = InPlaceOfInitial(part.curve, priors.mean, priors.sd)
        basis = problem.basis.for_studies([current, history])
        return RegressionTarget.of(problem.family, basis, current, [history], False, kernel, problem.level)

    def _phi(self, fit: Fit) -> Array:
        """Return a fit's draws of φ (chains, draws)."""
        problem, values = self.problem, np.array([fit.draws[name] for name in self.problem.names])
        gamma = problem.in_control_coding(values.reshape(len(values), -1))[1]
        theta = problem.level.parameters(gamma) if problem.level else gamma
        return theta[self.published.place].reshape(values.shape[1:])

    def _fit_part(self, part: Part, sampling: Sampling, run: Run) -> Fit:
        """Return Stan's draws under one part, with the marginal likelihood. Priors that share the part fit it once."""
        problem = self.problem
        if part is self.priors.initial:
            fit = problem.shared_fixed(0.0, sampling, run)
            return replace(fit, draws={name: fit.draws[name] for name in problem.names})

        def fitted() -> Fit:
            target, own = self._target(part), run.fork("part", part.curve.centre, part.curve.scale)
            marginal, stan, diagnostics = log_integral(problem, target, 1.0, own, sampling)
            assert stan is not None
            known = marginal if np.isfinite(marginal) else None
            diagnostics += stan.health.diagnostics()
            return Fit(problem.named(target, stan.theta), known, None, diagnostics, stan.stats)

        return shared((problem, part, sampling, run.seed, run.engine), fitted)

    def _with_tau(self, fit: Fit, part: Part, is_informed: bool, run: Run) -> Fit:
        """Return the fit with draws of a MAP part's τ: given each φ if `is_informed`, and else the history alone."""
        assert part.tau is not None and part.tau_given
        phi, name = self._phi(fit), "tau (MAP)" if "tau" in self.problem.names else "tau"
        uniform, draws = run.rng("tau", is_informed).random(phi.size), []
        # Each node stands for the values of τ that are nearer to it than to any other.
        edges = np.r_[0, (part.tau[1:] + part.tau[:-1]) / 2, part.tau[-1]]
        for block in np.array_split(np.arange(phi.size), 1 + phi.size // 10_000):
            masses = part.tau_given(phi.ravel()[block]) if is_informed else part.tau_mass()[None]
            below = (uniform[block, None] - (masses.cumsum(axis=1) - masses)) / np.maximum(masses, 1e-300)
            draws.append(np.clip(below, 0, 1) @ np.diff(edges))
        return replace(fit, draws=fit.draws | {name: np.concatenate(draws).reshape(phi.shape)})

    def fit(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        """Return the fit under a prior. Each part is fitted alone, since NUTS may not cross between them."""
        weight, parts = self.weight(prior), self.priors.informative(prior)
        informative = vague = None
        if weight > 0:
            fits = [self._fit_part(part, sampling, run) for _, part in parts.values()]
            shares = [share for share, _ in parts.values()]
            informative = mix_fits(list(parts), shares, fits, run.rng("parts")) if len(fits) > 1 else fits[0]
        if weight < 1:
            vague = self._fit_part(self.priors.vague(prior), sampling, run)
        if (part := next(iter(parts.values()))[1]).tau is not None:
            informative = informative and self._with_tau(informative, part, True, run)
            vague = vague and self._with_tau(vague, part, False, run)
        fit = informative
        if isinstance(prior, Robust):
            fit = mix_fits(["informative", "vague"], [weight, 1 - weight], [informative, vague], run.rng("mix"))
        assert fit
        fit = replace(fit, diagnostics=fit.diagnostics + self.priors.remarks(prior))
        return replace(fit, borrowed=self._borrowed(prior, fit, sampling, run))

    def _borrowed(self, prior: Comparator, fit: Fit, sampling: Sampling, run: Run) -> Estimate | None:
        """Return the published patients borrowed, or None if those or the mixture's weights are not known."""
        size, priors = self.problem.historical_size, self.priors
        if not np.isfinite([size.count, *(row[1] for row in fit.mixture.values())]).all():
            return None
        history = f"the {size.count:,.0f} {size.words}"
        if isinstance(prior, Robust) and informative_part(prior) is None:
            _, share, se = fit.mixture["informative"]
            definition = f"the informative part's posterior weight times {history}"
            return Estimate(share * size.count, se * size.count, definition)
        alone = self._phi(self._fit_part(priors.initial, sampling, run))
        gain, se = precision_gain(self._phi(fit)[None], alone[None])
        worth = size.count / alone.var() / float(priors.summary.estimates(priors.y.sum(), priors.count.sum())[1])
        definition = (
            f"the gain over no borrowing in the posterior precision of {PublishedQuantity(self.problem).words}, as a "
            f"share of the precision of {history}, times their number"
        )
        return Estimate(worth * (gain - 1), worth * se, definition)

    def analyse_trial(self, prior: Comparator, effect: str, trial: Run) -> TrialAnalysis:
        """Return the analysis of the problem's outcomes as a simulated trial's, from weighted draws."""
        weights, parts = zip(*self.priors.mixture(prior, self.weight(prior)), strict=True)
        # Priors that differ only in their weight analyse each part once.
        analyses = [
            shared((self.problem, part, trial.seed), partial(self._weighted, part, effect, trial)) for part in parts
        ]
        posteriors, logs, is_sound = zip(*analyses, strict=True)
        mixed = Weighted.mixed(normalize(np.log(weights) + logs), posteriors)
        return TrialAnalysis(mixed, np.nan, not all(is_sound))

    def _weighted(self, part: Part, effect: str, trial: Run) -> tuple[Weighted, float, bool]:
        """Return an effect's posterior under one part, the log marginal likelihood, and whether both are sound."""
        target, run = self._target(part), trial.fork("part", part.curve.centre, part.curve.scale)
        sample, diagnostics = at_delta(self.problem, target, 1.0, TRIAL_DRAWS, run)
        posterior = self.problem.weighted(target, sample.theta, sample.weights(1.0), effect)
        return posterior, float(sample.integrals(np.zeros(1))[0][0]), not diagnostics.warnings

    def conflict(self, prior: ControlPrior) -> str:
        """Return a sentence if a likelihood ratio finds the current data in conflict with the heaviest component."""
        problem, (_, part) = self.problem, max(self.priors.informative(prior).values(), key=lambda pair: pair[0])
        quantity, target, (phi, mass) = PublishedQuantity(problem), self._target(part), part.curve.masses()
        alone, mode = Profile(problem, problem.observed[None]), target.modes(target.modes()[0])[0]
        joint = float(target.basis.natural(mode.T)[self.published.place, 0])
        log_densities = part.curve.at(np.append(phi, joint))[0]
        statistic = 2 * (alone(alone.estimate[0])[0] - alone(joint)[0] + log_densities.max() - log_densities[-1])
        current, mean = float(quantity.shown(alone.estimate)[0]), float(mass @ quantity.shown(phi))
        return prior_conflict_sentence(quantity.words, current, mean, float(chdtrc(1, max(statistic, 0))))
