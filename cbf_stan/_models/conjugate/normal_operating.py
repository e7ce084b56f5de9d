"""The chance of success of a trial that gives normal estimates, by quadrature over the control estimate.

Given that estimate, a trial succeeds when the treated arm's posterior mean passes a quantile, and that chance is a
normal tail. So nothing is discrete, and the chance is smooth in the level.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from ..._core import checks
from ..._math.arrays import Array, normalize
from ..._math.distribution import SCORES
from ..._work.run import Run
from ..trials import AnalysisPlan
from .exact_trials import Analyst
from .normal_trials import BINS_PER_SE, estimates, gaps, selections
from .operating import Chances, Operating, Truths

if TYPE_CHECKING:
    from .normal import NormalModel

_KNOT = BINS_PER_SE // 8
"""Bins between the outcomes that are analysed. Under one choice of prior, those between are interpolated."""
_REACH = 6.5
_SCORES = SCORES[::4]


def _quantiles(analyst: Analyst, treated_variance: float, job: tuple[float, int]) -> Array:
    """(priors, _SCORES): of the control mean, less the treated mean's posterior error if there is one."""
    if treated_variance:
        tables = [table for table, _ in gaps(analyst, treated_variance, job)]
    else:
        tables = [analyst.update(prior, *job).table(None, _SCORES) for prior in analyst.plan.priors]
    return np.array([np.interp(_SCORES, table.scores, table.values) for table in tables])


class NormalOperating(Operating):
    def __init__(self, model: "NormalModel", plan: AnalysisPlan, truths: Truths, run: Run) -> None:
        self.model, self.rule = model, plan.rule
        self.two_arms = checks.choice(plan.rule.effect, "effect to design for", ("theta", "mean_difference")) != "theta"
        self.stride = 8 if self.two_arms else 2
        starts, margin = np.unique(self._centres(truths) // BINS_PER_SE), np.arange(-8 * BINS_PER_SE, 9 * BINS_PER_SE)
        self.bins = np.unique(starts[:, None].astype(int) * BINS_PER_SE + margin[:: self.stride])
        analyst = Analyst(model.with_outcome(float(estimates(model, np.abs(self.bins).max()))), plan)
        chosen, below = selections(analyst, model, self.bins, run), self.bins // _KNOT * _KNOT
        ends = np.array([np.concatenate([below, below + _KNOT]), np.tile(chosen, 2)])
        (knots, choices), place = np.unique(ends, axis=1, return_inverse=True)
        self.ends, self.part = place.reshape(2, -1), (self.bins - below) / _KNOT
        self.variance = float(model.treated_posterior(np.zeros(1)).variance[0]) if self.two_arms else 0.0
        jobs = list(zip(estimates(model, knots).tolist(), choices.tolist(), strict=True))
        self.quantiles = np.stack(
            run.map(partial(_quantiles, analyst, self.variance), jobs, "Outcomes", threads=True), -1
        )
        """(priors, _SCORES, knots)"""

    def _centres(self, truths: Truths) -> Array:
        return (np.array([truth["theta"] for truth in truths]) - self.model.past) / self.model.se * BINS_PER_SE

    def _at_level(self, prior: int, level: float) -> tuple[Array, Array]:
        """At each bin, the quantile that decides success, and how much it changes across the bin."""
        upper = (self.rule.side == "above") == self.two_arms
        place = np.interp(ndtri(level) * (1 if upper else -1), _SCORES, np.arange(len(_SCORES)))
        row = min(int(place), len(_SCORES) - 2)
        low, high = (np.array([row + 1 - place, place - row]) @ self.quantiles[prior, row : row + 2])[self.ends]
        return low + (high - low) * self.part, np.abs(high - low) * self.stride / _KNOT

    def chances(self, truths: Truths) -> Chances:
        centres, sign, threshold = self._centres(truths), 1 if self.rule.side == "above" else -1, self.rule.threshold
        first = np.searchsorted(self.bins, centres - _REACH * BINS_PER_SE)
        near = first[:, None] + np.arange(int(2 * _REACH * BINS_PER_SE / self.stride))
        weights = normalize(-(((self.bins[near] - centres[:, None]) / BINS_PER_SE) ** 2) / 2)

        def one_arm(prior: int, level: float) -> Array:
            quantile, change = self._at_level(prior, level)
            with np.errstate(over="ignore"):
                share = np.clip(0.5 + sign * (quantile - threshold) / np.maximum(change, 1e-300), 0, 1)
            return np.vecdot(weights, share[near])

        if not self.two_arms:
            return one_arm
        assert self.model.treated
        means = self.model.treated_posterior(np.array([truth["theta_treated"] for truth in truths])).mean[:, None]
        sd = self.variance / self.model.treated[1]
        return lambda prior, level: np.vecdot(
            weights, ndtr(sign * (means - threshold - self._at_level(prior, level)[0][near]) / sd)
        )
