"""The integrator for a δ for each historical study: the evidence, the posterior, and a simulated trial's analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from ..._core import checks
from ..._core.errors import InputError
from ..._core.estimate import Estimate
from ..._core.priors import CBF, BetaMixture, Hypothesis
from ..._data import Rows
from ..._evidence.check import compare_routes
from ..._evidence.curves import error_limit
from ..._evidence.normalizer import tolerance
from ..._evidence.probabilities import cdfs_until
from ..._evidence.records import Evidence
from ..._evidence.selection import select_prior
from ..._evidence.separate import SeparateEvidence
from ..._evidence.separate_surface import MOST_STUDIES, Surface, observed_surface
from ..._evidence.stan import Sampling, StanFit
from ..._math.arrays import Array
from ..._math.mcmc import diagnose
from ..._math.student import Student
from ..._work.run import Run
from ..._work.sharing import shared
from ..integrators import TRIAL_AUDITED, TRIAL_REPLICATES, Integrator, TrialAnalysis
from ..mixing import mix_fits, mixture_weights
from ..model import Fit
from ..sampled_problem import CDFs, SampledProblem
from ..trials import AnalysisPlan
from .problem import RegressionProblem
from .separate import SeparateProblem

_TRIAL_SLACK = 3.0
"""A simulated trial's errors may be this much wider, since they average out over the trials."""


def has_separate_deltas(deltas: str, study: Array) -> bool:
    """Return whether the argument `deltas` gives several studies their own δ. `study` is each historical row's."""
    count = int(study.max()) + 1
    if checks.choice(deltas, "deltas", ("shared", "each")) == "each" and count > MOST_STUDIES:
        raise InputError(
            f'deltas="each" takes at most {MOST_STUDIES} historical studies in a regression, not {count}. With many '
            'studies the separate weights hardly move from their prior. Use the MAP prior, with deltas="shared".'
        )
    return deltas == "each" and count > 1


@dataclass(frozen=True)
class DeltaPerStudy(Integrator):
    """Each historical study of a regression has its own δ, so the evidence is a surface."""

    names: tuple[str, ...]
    """The name of each study's δ, in the user's order."""
    sizes: tuple[float, ...]
    """The patients that δ = 1 borrows from each study, in the user's order."""

    def evidence(
        self, problem: SampledProblem, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run
    ) -> Evidence:
        if method == "bridge":
            raise InputError(
                'method="bridge" takes one delta for all the studies. With deltas="each" use method="auto", which '
                "checks the selected prior's marginal likelihood by bridge sampling."
            )
        return SeparateEvidence(_separate(problem), priors, replicates, run)

    def fit(self, problem: SampledProblem, prior: Hypothesis, sampling: Sampling, run: Run) -> tuple[Fit, CDFs]:
        separate = _separate(problem)
        places = np.argsort(separate.order)
        with run.threaded_blocks(True):
            surface = observed_surface(separate, [prior], tolerance(problem), run.fork("surface"))
        value, se = float(surface.marginals[0]), float(surface.errors()[0])
        diagnostics = surface.diagnostics(np.array([se]), 2 * error_limit(problem), "log marginal likelihood")
        with run.meanwhile(lambda: {} if diagnostics.warnings else _cdfs(separate, surface, run.fork("cdfs"))) as later:
            samples, cdfs = separate.samples(prior, surface, sampling, run), later()

        def named(stan: StanFit, log_marginal: float) -> Fit:
            deltas = expit(np.moveaxis(stan.theta[..., problem.dimension :], -1, 0)[places])
            draws = separate.problem.named_natural(stan.theta) | dict(zip(self.names, deltas, strict=True))
            return Fit(draws, Estimate(log_marginal, se), None, stan.health.diagnostics(), stan.stats)

        samples.sort(key=lambda pair: [str(pair[0].priors[place]) for place in places])
        fits = [named(stan, assignment.log_marginal) if stan else None for assignment, stan in samples]
        fit = next(filter(None, fits))
        if isinstance(prior, BetaMixture):
            names = [" × ".join(str(assignment.priors[place]) for place in places) for assignment, _ in samples]
            weights, values = zip(*((one.weight, one.log_marginal) for one, _ in samples), strict=True)
            sampled = [weight * bool(part) for weight, part in zip(weights, fits, strict=True)]
            fit = mix_fits(names, sampled, fits, run.rng("mix"))
            fit = replace(fit, mixture=mixture_weights(names, weights, values, [se] * len(names)))
        check = compare_routes(value, np.hypot(se, surface.misses[1, 0]), separate.marginal(samples, run))
        fit = replace(
            fit,
            log_marginal_likelihood=Estimate(value, se, "the integral of the evidence over every study's delta"),
            borrowed=self._borrowed(problem, fit),
            diagnostics=diagnostics + (fit.diagnostics + check),
        )
        return fit, cdfs

    def _borrowed(self, problem: SampledProblem, fit: Fit) -> Estimate | None:
        """Return the patients borrowed from all the studies, from a fit's draws of their δ; None if uncounted."""
        if np.isnan(problem.historical_size.count):
            return None
        counts = np.tensordot(np.array(self.sizes), np.array([fit.draws[name] for name in self.names]), 1)
        size = problem.historical_size
        return Estimate(
            counts.mean(),
            diagnose(counts)["mcse_mean"] if size.count else 0.0,
            f"the sum over the studies of the posterior mean of delta times the study's part of the {size.count:,.0f} "
            f"{size.words}",
        )

    def analyse_trial(
        self, problem: SampledProblem, plan: AnalysisPlan, prior: Hypothesis | str, informs_delta: bool, trial: Run
    ) -> TrialAnalysis:
        """Return the trial's analysis, whose mean δ is the share of the history that is borrowed."""
        separate, settings = _separate(problem), plan.calibration_settings
        if isinstance(prior, str) or (CBF in plan.priors and prior in settings.priors):
            run, replicates = trial.fork(CBF), settings.replicates or TRIAL_REPLICATES
            evidence = shared(
                (problem, run.seed),
                lambda: SeparateEvidence(separate, settings.priors, replicates, run, TRIAL_AUDITED, _TRIAL_SLACK),
            )
            surface, flagged = evidence.surface, bool(evidence.observed_diagnostics.warnings)
            if isinstance(prior, str):
                choice = select_prior(evidence, settings, run, informs_delta)
                index, flagged = choice.index, flagged or choice.unreliable
            else:
                index = settings.priors.index(prior)
        else:
            surface = observed_surface(separate, [prior], _TRIAL_SLACK * tolerance(problem), trial.fork(prior))
            limit = _TRIAL_SLACK * 2 * error_limit(problem)
            index, flagged = 0, bool(surface.diagnostics(surface.errors(), limit, "").warnings)
        target, weights = separate.target(problem.observed[None]), surface.weights(index, surface.sample)
        means = surface.margins([index] * separate.studies) @ np.exp(surface.rule.log_delta)
        sizes = np.array(self.sizes)[separate.order]
        delta = float(np.average(means, weights=sizes if sizes.any() else None))
        return TrialAnalysis(problem.weighted(target, surface.sample.theta, weights, plan.rule.effect), delta, flagged)

    def by_delta(self, history: Rows) -> list[Rows]:
        return history.by_study()


def _separate(problem: SampledProblem) -> SeparateProblem:
    """Return a regression's problem with its historical studies kept apart."""
    assert isinstance(problem, RegressionProblem)
    return SeparateProblem(problem)


def _cdfs(separate: SeparateProblem, surface: Surface, run: Run) -> CDFs:
    """Return the distribution of every quantity and contrast under the surface's one prior, from weighted draws."""
    problem, cover = separate.problem, surface.cover.above(1e-6)
    target = separate.target(problem.observed[None])

    def weighted(size: int) -> tuple[Array, Array, list[Student], Array]:
        counts = cover.counts(size / surface.sample.groups, 8)
        sample = cover.draw(target, counts, run.rng(size))
        return sample.theta, surface.group_weights(sample), cover.each(), counts

    return cdfs_until(target, weighted, partial(problem.effects, target))
