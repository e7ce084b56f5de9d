"""The jobs that workers do in a simulation: screening a block of trials, and analysing one trial in full.

A trial's outcomes follow from its seed alone, so both jobs simulate them, and no outcomes are kept or sent.
"""

import base64
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._math.arrays import Array
from .._work.run import Run
from .screening import WIDTH, unscreened
from .trial_analyser import TrialAnalyser


@dataclass(frozen=True)
class Origins:
    """Where R simulated trials come from."""

    scenario: int
    """The index of their scenario, for a model whose trials draw parameters of their own."""
    points: Array
    """(R, p): each trial's true parameters."""
    labels: list[tuple[object, ...]]
    """The labels of each trial's seed."""
    run: Run
    """The run whose seed the labels fork."""

    def simulate(self, analyser: TrialAnalyser, index: int) -> tuple[Array, Run]:
        """Return the outcomes of the trial at this index, and the run in which to analyse them."""
        problem, run = analyser.model.problem, self.run.fork(*self.labels[index])
        theta = problem.trial_point(self.scenario, self.points[index], run.fork("truth"))
        return problem.new_trial(theta, run.fork("outcome")), run


def screen_block(analyser: TrialAnalyser, truth: float, others: Array, origins: Origins) -> str:
    """Simulate and screen a block of trials, and return the text that `read_block` reads.

    `truth` is the true effect, and `others` (p, T) are true points at which each trial's log likelihood is wanted.
    """
    problem, count = analyser.model.problem, len(origins.labels)
    outcomes = [origins.simulate(analyser, index)[0] for index in range(count)]
    rows = unscreened(len(analyser.plan.priors), count)
    if analyser.screen:
        with suppress(np.linalg.LinAlgError):  # the block's trials then take the full analysis
            rows = analyser.screen(np.array(outcomes), truth, origins.run.fork("screen", *origins.labels[0]))
    logs = np.full((count, others.shape[1]), np.nan)
    for index, outcome in enumerate(outcomes if others.size else []):
        if (own := problem.trial_log_likelihood(outcome, others)) is not None:
            logs[index] = own - own.max()
    # A checkpoint holds JSON values, and numbers written out would take three times the room.
    return base64.b64encode(np.append(rows, logs).astype("<f8").tobytes()).decode()


def read_block(text: str, priors: int, count: int) -> tuple[Array, Array]:
    """Return a block's rows (priors, count, WIDTH), and its trials' log likelihoods (count, T) less their highest."""
    rows, logs = np.split(np.frombuffer(base64.b64decode(text), "<f8"), [priors * count * WIDTH])
    return rows.reshape(priors, count, WIDTH), logs.reshape(count, len(logs) // count)


def analyse_in_full(analyser: TrialAnalyser, job: tuple[Origins, list[int], Array | None]) -> list[list[float]]:
    """Simulate one trial and return its rows. The job has its origin, its priors' indices and their probes."""
    origins, priors, probes = job
    outcome, run = origins.simulate(analyser, 0)
    return analyser.in_full(outcome, priors, probes, run)
