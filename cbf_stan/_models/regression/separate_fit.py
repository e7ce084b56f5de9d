"""The posterior under a δ for each study: in full, and in a simulated trial."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from ..._core import checks
from ..._core.errors import InputError
from ..._core.estimate import Estimate
from ..._core.model_info import ModelInfo
from ..._core.priors import CBF, BetaMixture, Hypothesis
from ..._evidence.check import compare_routes
from ..._evidence.curves import error_limit
from ..._evidence.normalizer import tolerance
from ..._evidence.probabilities import cdfs_until
from ..._evidence.selection import uninformative
from ..._evidence.separate import SeparateEvidence
from ..._evidence.separate_surface import MOST_STUDIES, Surface, observed_surface
from ..._evidence.stan import Sampling, StanFit
from ..._math.arrays import Array
from ..._math.criterion import NULL, Criterion
from ..._math.distribution import Weighted
from ..._math.marginals import EstimatedCDF
from ..._math.mcmc import diagnose
from ..._math.student import Student
from ..._work.run import Run
from ..._work.sharing import shared
from ..mixing import mix_fits, mixture_weights
from ..model import Fit
from ..sampled_trials import AUDITED, REPLICATES
from ..trials import AnalysisPlan
from .separate import SeparateProblem

_TRIAL_SLACK = 3.0
"""A simulated trial's errors may be this much wider: they average out over the trials."""


def has_separate_deltas(deltas: str, study: Array) -> bool:
    """One study has one δ either way."""
    count = int(study.max()) + 1
    if checks.choice(deltas, "deltas", ("shared", "each")) == "each" and count > MOST_STUDIES:
        raise InputError(
            f'deltas="each" takes at most {MOST_STUDIES} historical studies in a regression, not {count}. With many '
            'studies the separate weights hardly move from their prior. Use the MAP prior, with deltas="shared".'
        )
    return deltas == "each" and count > 1


def _cdfs(separate: SeparateProblem, surface: Surface, run: Run) -> dict[str, EstimatedCDF]:
    problem, cover = separate.problem, surface.cover.above(1e-6)
    target = separate.target(problem.observed[None])

    def weighted(size: int) -> tuple[Array, Array, list[Student], Array]:
        counts = cover.counts(size / surface.sample.groups, 8)
        sample = cover.draw(target, counts, run.rng(size))
        return sample.theta, surface.group_weights(sample), cover.each(), counts

    return cdfs_until(target, weighted, partial(problem.effects, target.own))


def fit_separate(
    separate: SeparateProblem, info: ModelInfo, prior: Hypothesis, sampling: Sampling, run: Run
) -> tuple[Fit, dict[str, EstimatedCDF]]:
    """Stan's draws with their self-check, and the distributions from weighted draws."""
    problem, places = separate.problem, np.argsort(separate.order)
    with run.threaded_blocks(True):
        surface = observed_surface(separate, [prior], tolerance(problem), run.fork("surface"))
    value, se = float(surface.marginals[0]), float(surface.errors()[0])
    diagnostics = surface.diagnostics(np.array([se]), 2 * error_limit(problem), "log marginal likelihood")
    with run.meanwhile(lambda: {} if diagnostics.warnings else _cdfs(separate, surface, run.fork("cdfs"))) as later:
        samples, cdfs = separate.samples(prior, surface, sampling, run), later()

    def named(found: StanFit, log_marginal: float) -> Fit:
        deltas = expit(np.moveaxis(found.theta[..., problem.dimension :], -1, 0)[places])
        draws = problem.named_natural(found.theta) | dict(zip(info.delta_names, deltas, strict=True))
        return Fit(draws, Estimate(log_marginal, se), None, found.health.diagnostics(), found.stats)

    samples.sort(key=lambda pair: [str(pair[0].priors[place]) for place in places])
    fits = [named(found, each.log_marginal) if found else None for each, found in samples]
    fit = next(filter(None, fits))
    if isinstance(prior, BetaMixture):
        names = [" × ".join(str(each.priors[place]) for place in places) for each, _ in samples]
        fit = mix_fits(names, [each.weight * bool(found) for each, found in samples], fits, run.rng("mix"))
        weights, values = zip(*((each.weight, each.log_marginal) for each, _ in samples), strict=True)
        fit = replace(fit, mixture=mixture_weights(names, weights, values, [se] * len(names)))
    counts = np.tensordot(np.array(info.study_sizes), np.array([fit.draws[name] for name in info.delta_names]), 1)
    size = problem.historical_size
    borrowed = Estimate(
        counts.mean(),
        diagnose(counts)["mcse_mean"] if size.count else 0.0,
        f"the sum over the studies of the posterior mean of delta times the study's part of the {size.count:,.0f} "
        f"{size.words}",
    )
    check = compare_routes(value, np.hypot(se, surface.misses[1, 0]), separate.marginal(samples, run))
    marginal = Estimate(value, se, "the integral of the evidence over every study's delta")
    diagnostics += fit.diagnostics + check
    return replace(fit, log_marginal_likelihood=marginal, borrowed=borrowed, diagnostics=diagnostics), cdfs


def analyse_separate(
    separate: SeparateProblem, info: ModelInfo, plan: AnalysisPlan, prior: Hypothesis | str, trial: Run
) -> tuple[Weighted, float, bool]:
    """The effect's posterior, the share of the history that is borrowed, and whether a diagnostic warned."""
    problem, settings = separate.problem, plan.calibration_settings
    if isinstance(prior, str) or (CBF in plan.priors and prior in settings.priors):
        run, replicates = trial.fork(CBF), settings.replicates or REPLICATES
        evidence = shared(
            (problem, run.seed),
            lambda: SeparateEvidence(separate, settings.priors, replicates, run, AUDITED, _TRIAL_SLACK),
        )
        surface, flagged = evidence.surface, bool(evidence.observed_diagnostics.warnings)
        index = NULL if isinstance(prior, str) else settings.priors.index(prior)
        if isinstance(prior, str) and not uninformative(evidence, settings.priors):
            pool = evidence.replicate(run.fork("replicates"))
            index = Criterion(evidence.observed, pool.excess, pool.weights).select(settings.hpdi)
            flagged |= bool(pool.routes["unreliable"])
    else:
        surface = observed_surface(separate, [prior], _TRIAL_SLACK * tolerance(problem), trial.fork(prior))
        limit = _TRIAL_SLACK * 2 * error_limit(problem)
        index, flagged = 0, bool(surface.diagnostics(surface.errors(), limit, "").warnings)
    target, weights = separate.target(problem.observed[None]).own, surface.weights(index, surface.sample)
    means = surface.margins([index] * separate.studies) @ np.exp(surface.rule.log_delta)
    sizes = np.array(info.study_sizes)[separate.order]
    delta = float(np.average(means, weights=sizes if sizes.any() else None))
    return problem.weighted(target, surface.sample.theta, weights, plan.rule.effect), delta, flagged
