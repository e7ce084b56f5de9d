"""Z(δ) from Stan, with a fit and a bridge at each rung, and all the draws reweighted to the δ between."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from .._math.arrays import Array, log_sum_exp
from .._math.bridge import iterate
from .._math.importance import GROUPS, Sample
from .._math.student import Student
from .._work.run import Run
from .ladder import Ladder, next_log_delta, shares
from .problem import StanTarget
from .stan import Health, Sampling, StanFit, longer

_MOST_RUNGS = 120


@dataclass(frozen=True)
class StanRung:
    """Stan's fit at one δ."""

    log_delta: float
    fit: StanFit
    history: Array
    """(chains, draws): the historical log likelihood of each draw."""

    def group_values(self) -> Array:
        """Return log Z (groups,) from each group of draws alone, so that the bridge's error shows in their spread."""
        bridge = self.fit.bridge
        values, _ = iterate(_grouped(bridge.posterior_ratios.ravel()), _grouped(bridge.proposal_ratios.ravel()))
        return values - values.mean() + bridge.value


def _grouped(values: Array) -> Array:
    """Return values (S, ...) as (groups, S // groups, ...), dropping any that are left over."""
    return values[: len(values) // GROUPS * GROUPS].reshape(GROUPS, -1, *values.shape[1:])


@dataclass(frozen=True)
class StanLadder:
    """Stan's fits at rising values of δ."""

    rungs: list[StanRung]

    def soundness(self, log_delta: Array) -> Array:
        """Return the share (points,) of the estimate at each log δ that rests on converged fits."""
        at = np.array([rung.log_delta for rung in self.rungs])
        return shares(at, log_delta) @ np.array([rung.fit.sound for rung in self.rungs])

    @property
    def health(self) -> Health:
        """Return the worst diagnostics over the rungs."""
        return Health.worst([rung.fit.health for rung in self.rungs])

    def log_weights(self, history: Array, log_z: Array) -> Array:
        """Return the log weights of draws that come equally from every rung, up to a constant.

        `history` holds the draws' historical log likelihoods, and `log_z` has the rungs on its first axis.
        """
        densities = [np.exp(rung.log_delta) * history - value for rung, value in zip(self.rungs, log_z, strict=True)]
        return -log_sum_exp(np.array(densities), axis=0)

    def sample(self) -> Sample:
        """Return all the rungs' draws as one weighted sample, which gives Z at any δ that the ladder spans."""
        dimension = self.rungs[0].fit.theta.shape[-1]
        theta = np.hstack([_grouped(rung.fit.theta.reshape(-1, dimension)) for rung in self.rungs])
        history = np.hstack([_grouped(rung.history.ravel()) for rung in self.rungs])
        log_weight = self.log_weights(history, np.array([rung.group_values()[:, None] for rung in self.rungs]))
        log_weight -= np.log(history.size / len(self.rungs))
        return Sample(theta.reshape(-1, dimension).T, history.ravel(), log_weight.ravel())


def _fit_rung(target: StanTarget, sampling: Sampling, run: Run, place: tuple[float, Student]) -> StanRung:
    """Return Stan's fit at a `place`, which is a log δ and a guess at the posterior. An unsound fit is run longer."""
    log_delta, guess = place
    for attempt, effort in enumerate((sampling, longer(sampling))):
        fit = target.sample(float(np.exp(log_delta)), guess, effort, run.task(log_delta, attempt))
        if fit.sound:
            break
    # A longer fit is thinned, so that every rung has as many draws.
    fit = fit.thinned(sampling.draws)
    history = target.terms(fit.theta.reshape(-1, target.dimension).T[None])[1]
    return StanRung(log_delta, fit, history.reshape(fit.theta.shape[:2]))


def climb_with_stan(target: StanTarget, ladder: Ladder, sampling: Sampling, run: Run) -> StanLadder:
    """Return Stan's fits at the ladder's rungs, and wherever Stan's own draws show a gap between two of them."""
    places = [(rung.log_delta, rung.proposal) for rung in ladder]
    rungs: list[StanRung] = []
    while places and len(rungs) < _MOST_RUNGS:
        rungs += run.map(partial(_fit_rung, target, sampling, run.task()), places, "Stan fits across δ")
        rungs.sort(key=lambda rung: rung.log_delta)
        places = []
        for low, high in pairwise(rungs):
            history = low.history.ravel()
            reach = next_log_delta(low.log_delta, np.full(len(history), 1 / len(history)), history, target.dimension)
            if high.log_delta - reach > min(reach - low.log_delta, 2):
                theta = low.fit.theta.reshape(-1, target.dimension)
                places.append((reach, Student(theta.mean(axis=0)[None], np.diag(theta.std(axis=0))[None])))
    return StanLadder(rungs)
