"""Models whose evidence needs draws: what GLMs and users' Stan programs share."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from .._estimate import Estimate
from .._evidence.audit import BridgeEvidence
from .._evidence.curves import SampledCurve, error_limit, observed_curve
from .._evidence.fixed import at_delta, log_integral
from .._evidence.pooled import PooledEvidence
from .._evidence.problem import Problem, StanTarget
from .._evidence.records import Curve, Evidence, Findings
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._math.distribution import Distribution, Weighted
from .._math.importance import GROUPS
from .._math.mcmc import diagnose
from .._priors import UNIFORM, Fixed, Hypothesis, discretize
from .._run import Run
from .model import Fit, Model, highest_delta, power_borrowed


class SampledProblem(Problem):
    """A `Problem` that can also name its parameters and fit the normalized power prior."""

    names: tuple[str, ...]
    parameters: tuple[str, ...]
    """The names that are free, and not computed from others."""
    patients: float
    """In the historical data."""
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

    def trial_point(self, scenario: int, theta: Array, run: Run) -> Array:
        """The true θ of one simulated trial, from its scenario's."""
        return theta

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
        values[used] = self.quantities(target, theta[:, used])[self.names.index(effect)]
        weights = np.where(used, weights, 0) / weights[used].sum()
        values[~used] = values @ weights
        return Weighted(values.reshape(GROUPS, -1), weights.reshape(GROUPS, -1))

    def curve(self, priors: Sequence[Hypothesis], run: Run) -> SampledCurve:
        return observed_curve(self, *discretize(priors, self.dimension), run)

    def best_delta(self, curve: SampledCurve) -> float:
        return highest_delta(lambda at: curve.sample.integrals(at)[0] - curve.normalizer(at), curve.nodes.log_delta)

    def fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        target, history = self.targets_at(delta)
        numerator, fit, findings = log_integral(self, target, delta, run.fork("Z"), sampling)
        assert fit is not None
        denominator = Estimate(0.0)
        if history is not None and (log_c := self.exact_log_c()):
            denominator = Estimate(log_c(delta))
        elif history is not None:
            denominator, _, doubts = log_integral(self, history, delta, run.fork("C"))
            findings += Findings(warnings=doubts.warnings)
        marginal = Estimate(numerator - denominator, np.hypot(numerator.se, denominator.se), numerator.definition)
        draws = self.named(target, fit.theta) | {"delta": np.full(fit.theta.shape[:2], delta)}
        borrowed = power_borrowed(delta, 0, self.patients)
        return Fit(
            draws,
            marginal if self.normalized else None,
            borrowed,
            findings + fit.health.findings(),
            fit.stats,
        )


class SampledModel(Model):
    _problem: SampledProblem

    @property
    def _quantities(self) -> tuple[str, ...]:
        return self._problem.names

    def _weigh(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        if method == "bridge":
            return BridgeEvidence(self._problem, priors, replicates, run)
        return PooledEvidence(self._problem, priors, replicates, run)

    def _with_outcome(self, outcome: Array) -> Self:
        other = copy.copy(self)
        other._problem = copy.copy(self._problem)
        other._problem.observed = outcome
        return other

    def _checked_curve(self, prior: Hypothesis, run: Run) -> tuple[SampledCurve, Estimate, Findings]:
        problem = self._problem
        curve = problem.curve([prior], run.fork("curve"))
        se = curve.errors(curve.mass)
        marginal = Estimate(curve.marginals[0], se[0], "the integral of the evidence curve")
        return curve, marginal, curve.findings(se, 2 * error_limit(problem), "log marginal likelihood")

    def _fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        problem = self._problem
        if isinstance(prior, Fixed):
            return problem.fit_fixed(prior.delta, sampling, run)
        curve, marginal, findings = self._checked_curve(prior, run)
        fit = problem.fit_npp(prior, curve, sampling, run)
        delta = fit.draws["delta"]
        return Fit(
            fit.draws,
            marginal if problem.normalized else None,
            power_borrowed(delta.mean(), diagnose(delta)["mcse_mean"], problem.patients),
            findings + fit.findings,
            fit.stats,
            curve=curve.curve,
            mixture=fit.mixture,
        )

    def _best_delta(self, run: Run) -> tuple[float, Curve, Findings]:
        curve, _, findings = self._checked_curve(UNIFORM, run)
        return self._problem.best_delta(curve), curve.curve, findings

    def _at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Findings]:
        problem = self._problem
        target, _ = problem.targets_at(delta)
        sample, findings = at_delta(
            problem, target, delta, 2**17 if problem.vectorized and target.cost < 5000 else 2**14, run
        )
        return problem.weighted(target, sample.theta, sample.weights(delta), effect), findings
