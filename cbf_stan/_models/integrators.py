"""How a sampled model integrates over δ under a Beta prior or a mixture of them.

A model chooses its `Integrator` once. The one here is for a single δ, and `regression/separate_fit.py` has the one for
a δ for each study.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._core.priors import CBF, Hypothesis
from .._data import Rows
from .._evidence.bridge_method import BridgeEvidence
from .._evidence.curves import SampledCurve
from .._evidence.pooled import PooledEvidence
from .._evidence.probabilities import curve_cdfs
from .._evidence.records import Evidence
from .._evidence.selection import select_prior
from .._evidence.stan import Sampling
from .._math.distribution import Weighted
from .._math.mcmc import diagnose
from .._work.run import Run
from .._work.sharing import shared
from .model import Fit
from .sampled_problem import CDFs, SampledProblem
from .trials import AnalysisPlan

TRIAL_REPLICATES = 300
"""The replicates for each hypothesis in a simulated trial. Their noise in a choice averages out over the trials."""
TRIAL_DRAWS = 2**14
"""The weighted draws for a simulated trial at a fixed δ."""
TRIAL_AUDITED = 6
"""The replicates in a simulated trial that check the Laplace shortcut, besides those most likely to defeat it."""


class TrialAnalysis(NamedTuple):
    """What the analysis of one simulated trial gives."""

    posterior: Weighted
    """The posterior of the effect in the success rule."""
    mean_delta: float
    """The posterior mean of δ, or NaN under a prior that has none."""
    flagged: bool
    """Whether a diagnostic warned."""


class Integrator(ABC):
    """The computations that depend on how many δ a model has. It keeps no data: each method is given the problem."""

    @abstractmethod
    def evidence(
        self, problem: SampledProblem, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run
    ) -> Evidence:
        """Return the Bayes factors of the priors against the last of them, and the means to replicate those."""

    @abstractmethod
    def fit(self, problem: SampledProblem, prior: Hypothesis, sampling: Sampling, run: Run) -> tuple[Fit, CDFs]:
        """Return Stan's draws with their self-check, and the distributions from weighted draws if those are sound."""

    @abstractmethod
    def analyse_trial(
        self, problem: SampledProblem, plan: AnalysisPlan, prior: Hypothesis | str, informs_delta: bool, trial: Run
    ) -> TrialAnalysis:
        """Return a simulated trial's analysis under a prior on δ, or under the one that "CBF" selects for it."""

    @abstractmethod
    def by_delta(self, history: Rows) -> list[Rows]:
        """Return the historical rows in groups that each have their own δ."""


class OneDelta(Integrator):
    """One δ weights all the historical data, so the evidence is a curve."""

    def evidence(
        self, problem: SampledProblem, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run
    ) -> Evidence:
        if method == "bridge":
            return BridgeEvidence(problem, priors, replicates, run)
        return PooledEvidence(problem, priors, replicates, run)

    def fit(self, problem: SampledProblem, prior: Hypothesis, sampling: Sampling, run: Run) -> tuple[Fit, CDFs]:
        curve, marginal, diagnostics = problem.checked_curve(prior, run.fork("curve"))

        def weigh() -> CDFs:
            if curve.stan_used or diagnostics.warnings:
                return {}
            target = problem.target(problem.observed[None])
            return curve_cdfs(target, curve, partial(problem.effects, target), run.fork("probabilities"))

        fit, cdfs = problem.beside_stan(lambda: problem.fit_npp(prior, curve, sampling, run), weigh, run)
        delta = fit.draws["delta"]
        fit = replace(
            fit,
            log_marginal_likelihood=marginal if problem.normalized else None,
            borrowed=problem.historical_size.borrowed(delta.mean(), diagnose(delta)["mcse_mean"]),
            diagnostics=diagnostics + fit.diagnostics,
            curve=curve.curve,
        )
        return fit, cdfs

    def analyse_trial(
        self, problem: SampledProblem, plan: AnalysisPlan, prior: Hypothesis | str, informs_delta: bool, trial: Run
    ) -> TrialAnalysis:
        settings = plan.calibration_settings
        if isinstance(prior, str) or (CBF in plan.priors and prior in settings.priors):
            # The calibration's curve also serves any prior of its grid.
            run, replicates = trial.fork(CBF), settings.replicates or TRIAL_REPLICATES
            evidence = shared(
                (problem, run.seed), lambda: PooledEvidence(problem, settings.priors, replicates, run, TRIAL_AUDITED)
            )
            if isinstance(prior, str):
                choice = select_prior(evidence, settings, run, informs_delta)
                index, unreliable = choice.index, choice.unreliable
            else:
                index, unreliable = settings.priors.index(prior), False
            flagged = unreliable or bool(evidence.diagnostics.warnings)
            return _from_curve(problem, evidence.sampled, index, plan.rule.effect, flagged)
        curve, _, diagnostics = problem.checked_curve(prior, trial.fork(prior))
        return _from_curve(problem, curve, 0, plan.rule.effect, bool(diagnostics.warnings))

    def by_delta(self, history: Rows) -> list[Rows]:
        return [history]


def _from_curve(problem: SampledProblem, curve: SampledCurve, index: int, effect: str, flagged: bool) -> TrialAnalysis:
    """Return a trial's analysis under the curve's prior at `index`, from the curve's own weighted draws."""
    target = problem.target(problem.observed[None])
    posterior = problem.weighted(target, curve.sample.theta, curve.weights(index), effect)
    return TrialAnalysis(posterior, curve.mass[index] @ curve.nodes.delta, flagged)
