"""The analysis of every outcome of a conjugate model, many at a time."""

from collections.abc import Callable

import numpy as np

from ..._core.priors import Comparator, ControlPrior, EmpiricalBayes, Fixed, Hypothesis, Prior, Robust
from ..._evidence.selection import select_prior
from ..._math.arrays import Array
from ..._math.conjugate import moments
from ..._math.criterion import NULL
from ..._math.distribution import SCORES
from ..._math.quadrature import highest_delta
from ..._work.run import Run
from ..trials import TAILS, AnalysisPlan
from . import comparators, single_arm
from .base import ConjugateModel
from .evidence import ExactEvidence
from .updates import Mixture, Update


class Analyst:
    """The analysis of a simulated trial, which gives the posterior of any outcome under each of the plan's priors.

    A prior that is a string stands for the one that calibration selects.
    """

    def __init__(self, model: ConjugateModel, plan: AnalysisPlan) -> None:
        if model.single_arm:
            single_arm.check_rule(plan.rule)
        self.model, self.plan = model, plan
        self.calibrates = model.informs_delta and any(isinstance(prior, str) for prior in plan.priors)
        others = [prior for prior in plan.priors if isinstance(prior, Hypothesis)]
        supports = model.deltas.trial_supports(model, plan.calibration_settings.priors, others, self.calibrates)
        self.hypotheses, self.support, self.selection_support = supports

    def choose(self, outcome: float) -> int:
        """Return the index among `hypotheses` of the prior that calibration selects, or the null's without one."""
        settings = self.plan.calibration_settings
        if not self.calibrates:
            return self.hypotheses.index(settings.priors[-1])
        evidence = ExactEvidence(self.model.with_outcome(outcome), self.selection_support)
        index = select_prior(evidence, settings, Run(0)).index  # nothing is drawn, so any seed serves
        return len(settings.priors) - 1 if index == NULL else index

    def update(self, prior: Prior | str, outcome: float, chosen: int) -> Update:
        """Return the posterior of θ for this outcome. `chosen` is what `choose` returned for it."""
        model = self.model.with_outcome(outcome)
        if isinstance(prior, Robust | ControlPrior):
            return comparators.update(model, prior)
        if isinstance(prior, Fixed):
            return model.update_fixed(prior.delta)
        if isinstance(prior, EmpiricalBayes):
            return model.update_fixed(highest_delta(model.observed_log_evidence, self.support.nodes.log_delta))
        assert isinstance(prior, str | Hypothesis)
        index = chosen if isinstance(prior, str) else self.hypotheses.index(prior)
        return self.support.posterior(model, index)

    def mean_delta(self, prior: Prior | str, update: Update) -> float:
        """Return the posterior mean of δ, or NaN under a prior that has none."""
        if isinstance(prior, Comparator) or not isinstance(update, Mixture):
            return np.nan
        return float(update.weights @ update.delta)


def mean_and_interval(cdf: Callable[[Array, Array], Array], mean: Array, sd: Array) -> Array:
    """Return the mean and the ends of the 95% interval of several distributions, as (distributions, 3).

    `cdf` takes some points, and for each the index of its distribution.
    """
    from scipy.optimize.elementwise import find_root

    def miss(score: Array, index: Array, tail: Array) -> Array:
        which = index.astype(int).ravel()
        return cdf(mean[which] + sd[which] * score.ravel(), which).reshape(score.shape) - tail

    every = np.arange(len(mean))
    # By Chebyshev's inequality, the quantiles lie within 7 SD of the mean.
    roots = find_root(miss, (-7.0, 7.0), args=(every[:, None], TAILS), tolerances={"xatol": 1e-6})
    return np.column_stack([mean, mean[:, None] + sd[:, None] * roots.x])


def theta_summaries(posteriors: list[Update]) -> Array:
    """Return the mean of θ and the ends of its interval under each update, as (updates, 3)."""
    updates = [update for update in posteriors if isinstance(update, Mixture) and update.has_one_delta]
    if not updates:  # they have no components in common
        tables = (update.table(None, SCORES[::2]) for update in posteriors)
        return np.array([(table.mean, *table.quantile(TAILS)) for table in tables])
    weights = np.array([update.weights for update in updates])
    used = weights.max(axis=0) > 1e-12
    fields = zip(*(vars(update.components).values() for update in updates), strict=True)
    components = type(updates[0].components)(*(np.array(field)[:, used] for field in fields))

    def cdf(at: Array, which: Array) -> Array:
        return (components.take(which).cdf(at[:, None]) * weights[which][:, used]).sum(axis=1)

    mean, sd = np.array([moments(u.weights, u.components.mean, u.components.variance) for u in updates]).T
    return mean_and_interval(cdf, mean, sd)
