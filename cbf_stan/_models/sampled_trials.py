"""Simulated trials of a GLM or a custom model, each analysed from scratch."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._core.errors import InputError
from .._core.priors import CBF, UNIFORM, EmpiricalBayes, Fixed, Hypothesis, Prior
from .._evidence.curves import SampledCurve, error_limit
from .._evidence.empirical import rough_best_delta
from .._evidence.fixed import at_delta
from .._evidence.normalizer import normalizer, remember
from .._evidence.pooled import PooledEvidence
from .._evidence.selection import uninformative
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._math.criterion import NULL, Criterion
from .._math.distribution import Weighted
from .._math.spline import Normalizer
from .._work.run import Run
from .._work.sharing import shared, sharing_parts
from .trials import FIELDS, TAILS, AnalysisPlan, Trials

if TYPE_CHECKING:
    from .sampled import SampledModel, SampledProblem

REPLICATES = 300
"""For each hypothesis in each trial. The noise that this adds to a choice averages out over the trials."""
AUDITED = 6
"""Replicates in each trial that check the shortcut, besides the most strained."""
_DRAWS = 2**14


def _evidence(problem: "SampledProblem", plan: AnalysisPlan, run: Run) -> PooledEvidence:
    settings = plan.calibration_settings
    return shared(
        (problem, run.seed),
        lambda: PooledEvidence(problem, settings.priors, settings.replicates or REPLICATES, run, AUDITED),
    )


def _analyse(model: "SampledModel", plan: AnalysisPlan, prior: Prior | str, trial: Run) -> tuple[Weighted, float, bool]:
    """The effect's posterior, the mean of δ, and whether a diagnostic warned."""
    if model.info.each and isinstance(prior, str | Hypothesis):
        kept = prior if model.informs_delta or not isinstance(prior, str) else plan.calibration_settings.priors[-1]
        return model.analyse_each(plan, kept, trial)
    problem, effect, run = model.problem, plan.rule.effect, trial.fork(prior)

    def from_curve(curve: SampledCurve, index: int, flagged: bool) -> tuple[Weighted, float, bool]:
        target = problem.target(problem.observed[None])
        posterior = problem.weighted(target, curve.sample.theta, curve.weights(index), effect)
        return posterior, curve.mass[index] @ curve.nodes.delta, flagged

    if isinstance(prior, str):
        evidence = _evidence(problem, plan, run)
        if not model.informs_delta or uninformative(evidence, evidence.priors):
            return from_curve(evidence.sampled, NULL, bool(evidence.diagnostics.warnings))
        pool = evidence.replicate(run.fork("replicates"))
        index = Criterion(evidence.observed, pool.excess, pool.weights).select(plan.calibration_settings.hpdi)
        return from_curve(evidence.sampled, index, bool(evidence.diagnostics.warnings or pool.routes["unreliable"]))
    if CBF in plan.priors and prior in (grid := plan.calibration_settings.priors):  # the calibration's curve serves
        evidence = _evidence(problem, plan, trial.fork(CBF))
        return from_curve(evidence.sampled, grid.index(prior), bool(evidence.diagnostics.warnings))
    if isinstance(prior, Hypothesis):
        curve = problem.curve([prior], run)
        return from_curve(
            curve, 0, bool(curve.diagnostics(curve.errors(curve.mass), 2 * error_limit(problem), "").warnings)
        )
    if isinstance(prior, Fixed | EmpiricalBayes):
        delta = prior.delta if isinstance(prior, Fixed) else 0.0
        if isinstance(prior, EmpiricalBayes) and model.informs_delta:
            delta = rough_best_delta(problem.curve([UNIFORM], run))
        target, _ = problem.targets_at(delta)
        sample, diagnostics = at_delta(problem, target, delta, _DRAWS, run)
        return problem.weighted(target, sample.theta, sample.weights(delta), effect), delta, bool(diagnostics.warnings)
    fit = model.fit(prior, Sampling(), run)
    draws = fit.draws[effect] if effect in fit.draws else model.contrast_draws(fit.draws)[effect]
    return Weighted(draws, np.full(draws.shape, 1 / draws.size)), np.nan, bool(fit.diagnostics.warnings)


def _simulated(model: "SampledModel", log_c: Normalizer, job: tuple[int, Array, Run]) -> "SampledModel":
    scenario, theta, run = job
    theta = model.problem.trial_point(scenario, theta, run.fork("truth"))
    remember(model.problem.history_key, log_c)
    return model.with_outcome(model.problem.new_trial(theta, run.fork("outcome")))


@sharing_parts()
def _rows(trial: "SampledModel", plan: AnalysisPlan, run: Run) -> list[list[float]]:
    """(priors, FIELDS). Every prior sees the same simulated outcomes."""
    rows = []
    for prior in plan.priors:
        try:
            posterior, delta, flagged = _analyse(trial, plan, prior, run)
        except (InputError, np.linalg.LinAlgError):
            rows.append([np.nan] * len(FIELDS))
        else:
            row = (
                posterior.below(plan.rule.threshold)[0],
                posterior.mean,
                *posterior.quantile(TAILS),
                delta,
                flagged,
            )
            rows.append(list(map(float, row)))
    return rows


def _trial(
    model: "SampledModel", plan: AnalysisPlan, log_c: Normalizer, job: tuple[int, Array, Run]
) -> list[list[float]]:
    return _rows(_simulated(model, log_c, job), plan, job[2])


def reweightable_trial(
    model: "SampledModel", log_c: Normalizer, points: Array, job: tuple[AnalysisPlan, int, Array, Run]
) -> tuple[list[list[float]], list[float]]:
    """With the outcomes' log likelihood at each of the true points (p, S), if that is known."""
    trial = _simulated(model, log_c, job[1:])
    found = model.problem.trial_log_likelihood(trial.problem.observed, points) if points.shape[1] > 1 else None
    return _rows(trial, job[0], job[3]), [] if found is None else found.tolist()


def true_point(model: "SampledModel", truth: dict[str, float]) -> Array:
    return model.problem.point({name: truth[name] for name in model.problem.parameters})


def simulate_trials(
    model: "SampledModel", plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run
) -> list[Trials]:
    problem = model.problem
    points = [true_point(model, truth) for truth in truths]
    jobs = [(index, point, run.task(index, trial)) for index, point in enumerate(points) for trial in range(count)]
    rows = run.map(partial(_trial, model, plan, normalizer(problem)), jobs, "Trials", resumable=True)
    results = np.array(rows).reshape(len(truths), count, len(plan.priors), -1).swapaxes(1, 2)
    return [Trials(truth, each, np.full(count, 1 / count)) for truth, each in zip(truths, results, strict=True)]
