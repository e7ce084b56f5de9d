"""The analysis of every outcome of a conjugate model, many at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._core.priors import Comparator, ControlPrior, EmpiricalBayes, Fixed, Hypothesis, Prior, Robust
from ..._math.arrays import Array
from ..._math.conjugate import moments
from ..._math.criterion import NULL, Criterion
from ..._math.distribution import SCORES
from ..._math.quadrature import highest_delta
from ..._work.run import Run
from ..trials import TAILS, AnalysisPlan
from . import comparators
from .exact import ExactModel
from .support import ExactEvidence, Support
from .updates import Mixture, Update

_BATCH = 12


class Analyst:
    """Gives the posterior of any outcome under each of the plan's priors."""

    def __init__(self, model: ExactModel, plan: AnalysisPlan) -> None:
        self.model, self.plan = model, plan
        self.calibrates = any(isinstance(prior, str) for prior in plan.priors)
        grid = plan.calibration_settings.priors
        # Each prior on a lattice has its cost, so the grid is left out unless it is used.
        self.grid = grid if self.calibrates or not model.info.each else grid[-1:]
        self.hypotheses = [*self.grid, *(prior for prior in plan.priors if isinstance(prior, Hypothesis))]
        fineness = model.typical_support().fineness if model.info.each else 1
        self.support = self.choosing = Support.of(model, self.hypotheses, True, fineness)
        if model.info.each and self.calibrates:
            self.choosing = replace(Support.of(model, grid, False), coarse=Support.of(model, grid, False, 0.5))

    def choose(self, outcome: float) -> int:
        """The index among `hypotheses` of the prior that calibration selects."""
        count = len(self.grid)
        if not self.calibrates:
            return count - 1
        evidence = ExactEvidence(self.model.with_outcome(outcome), self.choosing.first(count))
        pool, observed = evidence.replicate(Run(0)), evidence.observed
        # A score is at most its log Bayes factor, so most hypotheses never need their replicates sorted.
        order, best, chosen = np.argsort(-observed, kind="stable"), 0.0, count - 1
        for batch in np.split(order, range(_BATCH, len(order), _BATCH)):
            if observed[batch[0]] <= best:
                break
            criterion = Criterion(observed[batch], pool.excess[batch], pool.weights[batch])
            index = criterion.select(self.plan.calibration_settings.hpdi)
            if index != NULL and (score := criterion.survival[index] * observed[batch[index]]) > best:
                best, chosen = score, int(batch[index])
        return chosen

    def update(self, prior: Prior | str, outcome: float, chosen: int) -> Update:
        model = self.model.with_outcome(outcome)
        if isinstance(prior, Robust | ControlPrior):
            return comparators.update(model, prior)
        if isinstance(prior, Fixed):
            return model.update_fixed(prior.delta)
        if isinstance(prior, EmpiricalBayes):
            return model.update_fixed(highest_delta(model.own_evidence, self.support.nodes.log_delta))
        assert isinstance(prior, str | Hypothesis)
        index = chosen if isinstance(prior, str) else self.hypotheses.index(prior)
        return model.update_on(self.support, index)

    def mean_delta(self, prior: Prior | str, update: Update) -> float:
        if isinstance(prior, Comparator) or not isinstance(update, Mixture):
            return np.nan
        return float(update.weights @ update.delta)


def summarize(cdf: Callable[[Array, Array], Array], mean: Array, sd: Array) -> Array:
    """Return the mean and the interval's ends (distributions, 3), given cdf(points, which distribution)."""
    from scipy.optimize.elementwise import find_root

    def miss(score: Array, index: Array, tail: Array) -> Array:
        which = index.astype(int).ravel()
        return cdf(mean[which] + sd[which] * score.ravel(), which).reshape(score.shape) - tail

    every = np.arange(len(mean))
    # By Chebyshev's inequality, the quantiles lie within 7 SD of the mean.
    found = find_root(miss, (-7.0, 7.0), args=(every[:, None], TAILS), tolerances={"xatol": 1e-6})
    return np.column_stack([mean, mean[:, None] + sd[:, None] * found.x])


def theta_summaries(given: list[Update]) -> Array:
    """Return the mean of θ and the ends of its interval under each update, as (updates, 3)."""
    updates = [each for each in given if isinstance(each, Mixture) and len(each.delta) and not each.many]
    if not updates:  # they have no components in common
        tables = (each.table(None, SCORES[::2]) for each in given)
        return np.array([(table.mean, *table.quantile(TAILS)) for table in tables])
    weights = np.array([update.weights for update in updates])
    used = weights.max(axis=0) > 1e-12
    fields = zip(*(vars(update.components).values() for update in updates), strict=True)
    components = type(updates[0].components)(*(np.array(field)[:, used] for field in fields))

    def cdf(at: Array, which: Array) -> Array:
        return (components.take(which).cdf(at[:, None]) * weights[which][:, used]).sum(axis=1)

    mean, sd = np.array([moments(u.weights, u.components.mean, u.components.variance) for u in updates]).T
    return summarize(cdf, mean, sd)
