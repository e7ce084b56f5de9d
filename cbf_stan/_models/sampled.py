"""Models whose evidence needs draws: what the regressions and users' Stan programs share."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np

from .._core import checks
from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.mixtures import MixturePrior, two_parts
from .._core.priors import UNIFORM, BetaMixture, EmpiricalBayes, Fixed, Hypothesis, Prior
from .._evidence.curves import error_limit
from .._evidence.empirical import best_delta, is_flat, rough_best_delta
from .._evidence.fixed import at_delta
from .._evidence.normalizer import normalizer
from .._evidence.probabilities import disagreeing, fixed_cdfs
from .._evidence.records import Curve, Evidence, uninformative_message
from .._evidence.stan import Sampling
from .._math.arrays import Array, effective_size
from .._math.distribution import Distribution, Weighted
from .._math.spline import Normalizer
from .._math.two_parts import TwoParts
from .._work.run import Run
from .._work.sharing import shared
from .integrators import TRIAL_DRAWS, Integrator, OneDelta, TrialAnalysis
from .model import Fit, Model
from .prior_influence import Shift, sampled_shifts
from .sampled_problem import CDFs, SampledProblem
from .screening import Screen
from .trial_analyser import TrialAnalyser
from .trial_set import TrialSet, Truths
from .trials import FIELDS, AnalysisPlan, Trials


class SampledModel(Model):
    """A model whose densities are those of a `SampledProblem`, integrated by importance sampling and by Stan."""

    problem: SampledProblem
    integrator: Integrator = OneDelta()
    planned_arms: tuple[int, ...] = ()
    """The patients in each arm, if the trial is only planned."""

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        return self.planned_arms

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.problem.names

    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        return self.integrator.evidence(self.problem, priors, method, replicates, run)

    def with_outcome(self, outcome: Array) -> Self:
        other = copy.copy(self)
        other.problem = copy.copy(self.problem)
        other.problem.observed = outcome
        return other

    @property
    def main_effects(self) -> list[str]:
        """The effects whose assumptions every fit checks."""
        return [self.info.effect] if self.info.effect_is_clear else []

    def initial_prior_shifts(self, delta: float, effect: str | None = None) -> list[Shift]:
        problem, names = self.problem, self.main_effects if effect is None else [effect]
        if not names:
            return []
        target = problem.target(problem.observed[None])

        def effects(theta: Array) -> dict[str, Array]:
            values = problem.quantities(target, theta)
            return {name: problem.one_effect(values, name) for name in names}

        try:
            history = problem.history_in_trial_coordinates()
            return sampled_shifts(target, history, delta, problem.typical_point(), effects)
        except (InputError, np.linalg.LinAlgError):  # a user's program may have no density where the prior is wider
            return []

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        if isinstance(prior, Fixed):
            key = (self, prior.delta, sampling, run.seed, run.engine)
            return shared(key, lambda: self._fit_fixed(prior.delta, sampling, run))
        return _with_cdfs(*self.integrator.fit(self.problem, prior, sampling, run))

    def _fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        """Return Stan's draws at a fixed δ, with the distributions from weighted draws."""
        problem = self.problem
        target, _ = problem.targets_at(delta)
        cdfs = partial(fixed_cdfs, problem, target, delta, partial(problem.effects, target), run.fork("probabilities"))
        return _with_cdfs(*problem.beside_stan(lambda: problem.shared_fixed(delta, sampling, run), cdfs, run))

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        values = np.array([draws[name] for name in self.problem.names])
        contrasts = self.problem.contrast_values(values.reshape(len(values), -1))
        return {name: contrast.reshape(values.shape[1:]) for name, contrast in contrasts.items()}

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        problem = self.problem
        target = problem.target(problem.observed[None])

        def completed(values: Mapping[str, float]) -> dict[str, float]:
            quantities = problem.quantities(target, problem.point(values)[:, None])[:, 0]
            return dict(zip(problem.names, quantities.tolist(), strict=True)) | dict(values)

        base = completed(truth)
        moved = {name: base[checks.choice(name, "parameter", base)] + by for name, by in drift.items()}
        return completed({name: base[name] for name in problem.parameters} | moved)

    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        curve, _, diagnostics = self.problem.checked_curve(UNIFORM, run.fork("curve"))
        if is_flat(curve) or not self.informs_delta:
            return (
                Estimate(0.0),
                curve.curve,
                diagnostics
                + Diagnostics(warnings=(f"{uninformative_message(self.informs_delta)} So delta is set to 0.",)),
            )
        return best_delta(self.problem, curve, run.fork("top")), curve.curve, diagnostics

    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        problem = self.problem
        target, _ = problem.targets_at(delta)
        cheap = problem.vectorized and target.cost < 5000
        draws = 2**17 if cheap else 2**14
        if cheap and delta:
            common = shared((problem, effect, run.seed), lambda: problem.effect_across_deltas(effect, draws, run))
            if common:
                sample, values, order = common
                # It serves only where it is worth more than a sample for this δ alone could be.
                if effective_size(weights := sample.weights(delta)) >= draws:
                    return Weighted(values, weights.reshape(values.shape), order), Diagnostics()
        sample, diagnostics = at_delta(problem, target, delta, draws, run)
        return problem.weighted(target, sample.theta, sample.weights(delta), effect), diagnostics

    def two_parts(self, prior: MixturePrior, effect: str, run: Run) -> tuple[TwoParts, Diagnostics]:
        """Two priors on δ share one evidence curve and its draws, so much of its error cancels between them."""
        if not isinstance(prior, BetaMixture):
            return super().two_parts(prior, effect, run)
        problem = self.problem
        curve = problem.curve(cast(Sequence[Hypothesis], two_parts(prior)), run)
        target, se = problem.target(problem.observed[None]), curve.errors(curve.mass[:1] - curve.mass[1:])
        first, second = (problem.weighted(target, curve.sample.theta, curve.weights(part), effect) for part in (0, 1))
        warnings = curve.diagnostics(se, 2 * error_limit(problem), "log Bayes factor").warnings
        parts = TwoParts((first, second), float(curve.marginals[0] - curve.marginals[1]), float(se[0]))
        return parts, Diagnostics(warnings=warnings)

    def analyse_trial(self, plan: AnalysisPlan, prior: Prior | str, trial: Run) -> TrialAnalysis:
        """Return the analysis of this model's outcomes, as a simulated trial's, under one of the plan's priors."""
        problem, effect, run = self.problem, plan.rule.effect, trial.fork(prior)
        if isinstance(prior, str | Hypothesis):
            return self.integrator.analyse_trial(problem, plan, prior, self.informs_delta, trial)
        if isinstance(prior, Fixed | EmpiricalBayes):
            delta = prior.delta if isinstance(prior, Fixed) else 0.0
            if isinstance(prior, EmpiricalBayes) and self.informs_delta:
                delta = rough_best_delta(problem.curve([UNIFORM], run))
            target, _ = problem.targets_at(delta)
            sample, diagnostics = at_delta(problem, target, delta, TRIAL_DRAWS, run)
            posterior = problem.weighted(target, sample.theta, sample.weights(delta), effect)
            return TrialAnalysis(posterior, delta, bool(diagnostics.warnings))
        fit = self.fit(prior, Sampling(), run)
        draws = fit.draws[effect] if effect in fit.draws else self.contrast_draws(fit.draws)[effect]
        posterior = Weighted(draws, np.full(draws.shape, 1 / draws.size))
        return TrialAnalysis(posterior, np.nan, bool(fit.diagnostics.warnings))

    def for_trials(self, plan: AnalysisPlan, run: Run) -> Self:
        """Return the model with the work done that all its simulated trials share under this plan."""
        return self

    def screen(self, plan: AnalysisPlan, run: Run) -> Screen | None:
        """Return a fast analysis of many simulated trials at once, or None if each needs the full one."""
        return None

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> Iterator[Trials]:
        analyser = TrialAnalyser.of(self, plan, run)
        points = np.array([self.problem.true_point(truth) for truth in truths])
        for index, truth in enumerate(truths):
            trials = TrialSet(analyser, Truths(points, index, effect=truth[plan.rule.effect]), run, f"Scenario {index}")
            trials.add(np.column_stack([np.full(count, index), np.arange(count)]))
            trials.require(np.ones_like(trials.wanted), "Trials", index * count)
            trials.settle(lambda _: plan.rule.level)
            yield Trials(
                truth,
                trials.rows[..., : len(FIELDS)],
                np.full(count, 1 / count),
                approximations=tuple(map(trials.approximation, trials.priors)),
                routes=trials.routes,
            )

    @property
    def history_key(self) -> str:
        return self.problem.history_key

    def log_c(self) -> Normalizer:
        return normalizer(self.problem)


def _with_cdfs(fit: Fit, cdfs: CDFs) -> Fit:
    """Return the fit with the distributions from weighted draws, or with a warning if Stan's draws contradict them.

    Draws that drew a warning themselves are no check.
    """
    if not fit.diagnostics.warnings and (missed := disagreeing(cdfs, fit.draws)):
        warning = (
            f"Stan's draws of {missed[0]} disagree with the importance-weighted draws, so one of them misses "
            "part of the posterior. Probabilities are from Stan's. Raise draws, or use a narrower initial prior."
        )
        return replace(fit, diagnostics=fit.diagnostics + Diagnostics(warnings=(warning,)))
    return replace(fit, cdfs=cdfs)
