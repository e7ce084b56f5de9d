"""Simulated trials of a regression or a custom model, each analysed in full."""

from functools import partial
from typing import Protocol, Self

import numpy as np

from .._core.errors import InputError
from .._core.priors import Prior
from .._evidence.normalizer import normalizer, remember
from .._math.arrays import Array
from .._math.spline import Normalizer
from .._work.run import Run
from .._work.sharing import sharing_parts
from .integrators import TrialAnalysis
from .sampled_problem import SampledProblem
from .trials import FIELDS, TAILS, AnalysisPlan, Trials


class TrialModel(Protocol):
    """What a simulation needs of a `SampledModel`."""

    @property
    def problem(self) -> SampledProblem:
        """Return the model's densities, which also simulate its outcomes."""

    def with_outcome(self, outcome: Array) -> Self:
        """Return a model with the same design and history, and these current outcomes."""

    def analyse_trial(self, plan: AnalysisPlan, prior: Prior | str, trial: Run) -> TrialAnalysis:
        """Return the analysis of the model's outcomes under one of the plan's priors."""


def _simulated(model: TrialModel, log_c: Normalizer, job: tuple[int, Array, Run]) -> TrialModel:
    """Return the model with one trial's new outcomes. A job is a scenario's index, its true θ, and the trial's run."""
    scenario, theta, run = job
    theta = model.problem.trial_point(scenario, theta, run.fork("truth"))
    remember(model.problem.history_key, log_c)
    return model.with_outcome(model.problem.new_trial(theta, run.fork("outcome")))


@sharing_parts()
def _rows(trial: TrialModel, plan: AnalysisPlan, run: Run) -> list[list[float]]:
    """Return one trial's results (priors, FIELDS). Every prior sees the same outcomes."""
    rows = []
    for prior in plan.priors:
        try:
            posterior, delta, flagged = trial.analyse_trial(plan, prior, run)
        except (InputError, np.linalg.LinAlgError):
            rows.append([np.nan] * len(FIELDS))
        else:
            below = posterior.below(plan.rule.threshold)[0]
            rows.append(list(map(float, (below, posterior.mean, *posterior.quantile(TAILS), delta, flagged))))
    return rows


def _trial(model: TrialModel, plan: AnalysisPlan, log_c: Normalizer, job: tuple[int, Array, Run]) -> list[list[float]]:
    """Simulate one trial, and return its results (priors, FIELDS)."""
    return _rows(_simulated(model, log_c, job), plan, job[2])


def reweightable_trial(
    model: TrialModel, log_c: Normalizer, points: Array, job: tuple[AnalysisPlan, int, Array, Run]
) -> tuple[list[list[float]], list[float]]:
    """Simulate one trial, and return its results and its log likelihood at each true point (p, S), if that is known."""
    trial = _simulated(model, log_c, job[1:])
    logs = model.problem.trial_log_likelihood(trial.problem.observed, points) if points.shape[1] > 1 else None
    return _rows(trial, job[0], job[3]), [] if logs is None else logs.tolist()


def simulate_trials(
    model: TrialModel, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run
) -> list[Trials]:
    """Return `count` simulated and analysed trials for each of the truths."""
    points = [model.problem.true_point(truth) for truth in truths]
    jobs = [(index, point, run.task(index, trial)) for index, point in enumerate(points) for trial in range(count)]
    rows = run.map(partial(_trial, model, plan, normalizer(model.problem)), jobs, "Trials", resumable=True)
    results = np.array(rows).reshape(len(truths), count, len(plan.priors), -1).swapaxes(1, 2)
    return [Trials(truth, own, np.full(count, 1 / count)) for truth, own in zip(truths, results, strict=True)]
