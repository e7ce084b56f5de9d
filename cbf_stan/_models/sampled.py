"""Models whose evidence needs draws: what GLMs and users' Stan programs share."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from .._core import checks
from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.priors import UNIFORM, Fixed, Hypothesis, discretize
from .._evidence.bridge_method import BridgeEvidence
from .._evidence.curves import SampledCurve, error_limit, observed_curve
from .._evidence.empirical import best_delta, is_flat
from .._evidence.fixed import across_deltas, at_delta, log_integral
from .._evidence.normalizer import normalizer
from .._evidence.pooled import PooledEvidence
from .._evidence.probabilities import curve_cdfs, disagreeing, fixed_cdfs
from .._evidence.problem import Problem, StanTarget
from .._evidence.records import Curve, Evidence, uninformative_message
from .._evidence.stan import Sampling
from .._math.arrays import Array, effective_size
from .._math.distribution import Distribution, Weighted
from .._math.importance import GROUPS, Sample
from .._math.marginals import EstimatedCDF
from .._math.mcmc import diagnose
from .._math.spline import Normalizer
from .._work.run import Run
from .._work.sharing import shared
from .model import Fit, HistoricalSize, Model
from .prior_influence import Shift, sampled_shifts
from .sampled_trials import simulate_trials
from .trials import AnalysisPlan, Trials


class SampledProblem(Problem):
    """A `Problem` that can also name its parameters and fit the normalized power prior."""

    names: tuple[str, ...]
    parameters: tuple[str, ...]
    """The names that are free, and not computed from others."""
    historical_size: HistoricalSize
    contrast_names: tuple[str, ...] = ()
    normalized: bool = True
    """Whether the likelihood keeps all its constants, so that a marginal likelihood is known absolutely."""

    @abstractmethod
    def quantities(self, target: StanTarget, theta: Array) -> Array:
        """(names, S), from a target's points (p, S)."""

    @abstractmethod
    def fit_npp(self, prior: Hypothesis, curve: SampledCurve, sampling: Sampling, run: Run) -> Fit:
        """Stan's draws, with a self-check against the curve, which is for this prior alone."""

    @abstractmethod
    def point(self, values: Mapping[str, float]) -> Array:
        """θ (p,) in the coordinates of `target`: these values of named parameters, and the history's of the rest."""

    def contrast_values(self, values: Array, only: str | None = None) -> dict[str, Array]:
        """All of them or `only` one, from the named quantities (names, S)."""
        return {}

    def effects(self, target: StanTarget, theta: Array) -> dict[str, Array]:
        """The named quantities and the contrasts, at a target's points (p, S)."""
        values = self.quantities(target, theta)
        return dict(zip(self.names, values, strict=True)) | self.contrast_values(values)

    def one_effect(self, values: Array, effect: str) -> Array:
        return (
            values[self.names.index(effect)] if effect in self.names else self.contrast_values(values, effect)[effect]
        )

    def new_trial(self, theta: Array, run: Run) -> Array:
        """The outcomes of one simulated trial."""
        return self.simulate(theta[:, None], run)[0]

    @abstractmethod
    def trial_log_likelihood(self, outcome: Array, theta: Array) -> Array | None:
        """Of one trial at true points (p, S), up to a constant. None if trials draw parameters of their own."""

    def trial_point(self, scenario: int, theta: Array, run: Run) -> Array:
        """The true θ of one simulated trial, from its scenario's."""
        return theta

    def history_in_trial_coordinates(self) -> StanTarget:
        """Return the history's target in the coordinates of `target`, so that both can be evaluated at one point."""
        return self.history_target()

    def typical_point(self) -> Array:
        """Return a point (p,) from which to search for the posterior's mode."""
        return np.zeros(self.dimension)

    def targets_at(self, delta: float) -> tuple[StanTarget, StanTarget | None]:
        """Those of Z and of C at one δ. None stands for C = 1."""
        return self.target(self.observed[None]), self.history_target()

    def named(self, target: StanTarget, theta: Array) -> dict[str, Array]:
        """From draws (chains, draws, p)."""
        values = self.quantities(target, theta.reshape(-1, theta.shape[-1]).T)
        return dict(zip(self.names, values.reshape(-1, *theta.shape[:2]), strict=True))

    def weighted(self, target: StanTarget, theta: Array, weights: Array, effect: str) -> Weighted:
        """The posterior of one quantity, from weighted points (p, S) in `GROUPS` groups."""
        used = weights > 1e-6 / len(weights)
        values = np.zeros(len(weights))
        named = self.quantities(target, theta[:, used])
        values[used] = self.one_effect(named, effect)
        weights = np.where(used, weights, 0) / weights[used].sum()
        values[~used] = values @ weights
        return Weighted(values.reshape(GROUPS, -1), weights.reshape(GROUPS, -1))

    def effect_across_deltas(self, effect: str, draws: int, run: Run) -> tuple[Sample, Array, Array] | None:
        """A sample that serves many values of δ, one quantity at its points, and the order of those values."""
        target = self.target(self.observed[None])
        if (sample := across_deltas(target, draws, run)) is None:
            return None
        with np.errstate(all="ignore"):
            named = self.quantities(target, sample.theta)
            values = self.one_effect(named, effect)
            if not np.isfinite(values @ values):
                return None
        return sample, values.reshape(GROUPS, -1), np.argsort(values)

    def curve(self, priors: Sequence[Hypothesis], run: Run) -> SampledCurve:
        return observed_curve(self, *discretize(priors, self.dimension), run)

    def shared_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        """No borrowing is also a part of other priors, and the yardstick of what they borrow."""
        return shared((self, delta, sampling, run.seed, run.engine), lambda: self.fit_fixed(delta, sampling, run))

    def fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        target, history = self.targets_at(delta)
        numerator, fit, diagnostics = log_integral(self, target, delta, run.fork("Z"), sampling)
        assert fit is not None
        denominator = Estimate(0.0)
        if history is not None and (log_c := self.exact_log_c()):
            denominator = Estimate(log_c(delta))
        elif history is not None:
            denominator, _, of_history = log_integral(self, history, delta, run.fork("C"))
            diagnostics += Diagnostics(warnings=of_history.warnings)
        marginal = Estimate(numerator - denominator, np.hypot(numerator.se, denominator.se), numerator.definition)
        draws = self.named(target, fit.theta) | {"delta": np.full(fit.theta.shape[:2], delta)}
        borrowed = self.historical_size.borrowed(delta)
        return Fit(
            draws,
            marginal if self.normalized and np.isfinite(marginal) else None,
            borrowed,
            diagnostics + fit.health.diagnostics(),
            fit.stats,
        )


class SampledModel(Model):
    problem: SampledProblem
    planned_arms: tuple[int, ...] = ()

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        return self.planned_arms

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.problem.names

    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        if method == "bridge":
            return BridgeEvidence(self.problem, priors, replicates, run)
        return PooledEvidence(self.problem, priors, replicates, run)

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

    def checked_curve(self, prior: Hypothesis, run: Run) -> tuple[SampledCurve, Estimate, Diagnostics]:
        problem = self.problem
        curve = problem.curve([prior], run.fork("curve"))
        se = curve.errors(curve.mass)
        marginal = Estimate(curve.marginals[0], se[0], "the integral of the evidence curve")
        return curve, marginal, curve.diagnostics(se, 2 * error_limit(problem), "log marginal likelihood")

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        problem = self.problem
        if isinstance(prior, Fixed):
            key = (self, prior.delta, sampling, run.seed, run.engine)
            return shared(key, lambda: self._fit_fixed(prior.delta, sampling, run))
        curve, marginal, diagnostics = self.checked_curve(prior, run)

        def probabilities() -> dict[str, EstimatedCDF]:
            if curve.stan_used or diagnostics.warnings:
                return {}
            target = problem.target(problem.observed[None])
            return curve_cdfs(target, curve, partial(problem.effects, target), run.fork("probabilities"))

        fit, cdfs = self._together(lambda: problem.fit_npp(prior, curve, sampling, run), probabilities, run)
        delta = fit.draws["delta"]
        fit = Fit(
            fit.draws,
            marginal if problem.normalized else None,
            problem.historical_size.borrowed(delta.mean(), diagnose(delta)["mcse_mean"]),
            diagnostics + fit.diagnostics,
            fit.stats,
            curve=curve.curve,
            mixture=fit.mixture,
        )
        return self.with_cdfs(fit, cdfs)

    def _fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        problem = self.problem
        target, _ = problem.targets_at(delta)
        cdfs = partial(fixed_cdfs, problem, target, delta, partial(problem.effects, target), run.fork("probabilities"))
        return self.with_cdfs(*self._together(lambda: problem.shared_fixed(delta, sampling, run), cdfs, run))

    def _together(
        self, stan: Callable[[], Fit], weighted: Callable[[], dict[str, EstimatedCDF]], run: Run
    ) -> tuple[Fit, dict[str, EstimatedCDF]]:
        """Draws in NumPy are weighted while Stan samples. A user's program does one thing at a time."""
        with (run if self.problem.vectorized else replace(run, jobs=1)).meanwhile(weighted) as cdfs:
            return stan(), cdfs()

    def with_cdfs(self, fit: Fit, cdfs: dict[str, EstimatedCDF]) -> Fit:
        """Stan's draws check the weighted ones, unless they drew a warning themselves."""
        if not fit.diagnostics.warnings and (missed := disagreeing(cdfs, fit.draws)):
            warning = (
                f"Stan's draws of {missed[0]} disagree with the importance-weighted draws, so one of them misses "
                "part of the posterior. Probabilities are from Stan's. Raise draws, or use a narrower initial prior."
            )
            return replace(fit, diagnostics=fit.diagnostics + Diagnostics(warnings=(warning,)))
        return replace(fit, cdfs=cdfs)

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        values = np.array([draws[name] for name in self.problem.names])
        found = self.problem.contrast_values(values.reshape(len(values), -1))
        return {name: each.reshape(values.shape[1:]) for name, each in found.items()}

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        problem = self.problem
        target = problem.target(problem.observed[None])

        def completed(values: Mapping[str, float]) -> dict[str, float]:
            found = problem.quantities(target, problem.point(values)[:, None])[:, 0]
            return dict(zip(problem.names, found.tolist(), strict=True)) | dict(values)

        base = completed(truth)
        moved = {name: base[checks.choice(name, "parameter", base)] + by for name, by in drift.items()}
        return completed({name: base[name] for name in problem.parameters} | moved)

    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        curve, _, diagnostics = self.checked_curve(UNIFORM, run)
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

    def analyse_each(self, plan: AnalysisPlan, prior: Hypothesis | str, trial: Run) -> tuple[Weighted, float, bool]:
        """A simulated trial under a δ for each study: the effect, the mean of δ, and whether a diagnostic warned."""
        raise NotImplementedError

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        return simulate_trials(self, plan, truths, count, run)

    @property
    def history_key(self) -> str:
        return self.problem.history_key

    def log_c(self) -> Normalizer:
        return normalizer(self.problem)
