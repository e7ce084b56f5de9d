"""Simulated trials at some of a grid of truths, reweighted to serve all of them.

A trial from one truth stands for another with the weight L(y | that truth) / Σ n_k L(y | truth k), where n_k trials
came from truth k. This is multiple importance sampling with the balance heuristic.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._evidence.normalizer import normalizer
from ..._math.arrays import Array, log_sum_exp
from ..._models.sampled import SampledModel
from ..._models.sampled_trials import reweightable_trial, true_point
from ..._models.trials import FIELDS, AnalysisPlan, probabilities
from ..._work.run import Run
from .question import Values


class Bank:
    """Priors may have different numbers of trials at a truth. Those that they have in common are the same trials."""

    def __init__(
        self, model: SampledModel, plan: AnalysisPlan, null: bool, truths: Sequence[Values], run: Run, name: str
    ) -> None:
        """`name` must be unique in the run."""
        self.model, self.plan, self.scenario, self.run, self.name = model, plan, int(not null), run, name
        self.points = np.array([true_point(model, truth) for truth in truths]).T
        self.counts = np.zeros((len(plan.priors), len(truths)), int)
        self.results: list[dict[tuple[int, int], list[float]]] = [{} for _ in plan.priors]
        self.log_likelihood: dict[tuple[int, int], Array] = {}
        self.reweights, self.rounds = True, 0

    def extend(self, counts: Array, reweighted: bool = True) -> None:
        """Until each prior has at least these (priors, truths) trials."""
        counts, jobs, keys = np.maximum(counts, self.counts), [], []
        for truth in range(counts.shape[1]):
            for trial in range(self.counts[:, truth].min(), counts[:, truth].max()):
                if len(due := np.flatnonzero((self.counts[:, truth] <= trial) & (trial < counts[:, truth]))):
                    plan = replace(self.plan, priors=tuple(self.plan.priors[prior] for prior in due))
                    jobs.append((plan, self.scenario, self.points[:, truth], self.run.task(self.name, truth, trial)))
                    keys.append(((truth, trial), due))
        self.rounds += 1
        work = partial(
            reweightable_trial, self.model, normalizer(self.model.problem), self.points[:, : None if reweighted else 0]
        )
        found = self.run.map(work, jobs, f"{self.name}, round {self.rounds}", resumable=True) if jobs else []
        for (key, due), (rows, log_likelihood) in zip(keys, found, strict=True):
            self.log_likelihood[key] = np.array(log_likelihood)
            self.reweights &= bool(log_likelihood) and not np.isnan(log_likelihood).any()
            for prior, row in zip(due, rows, strict=True):
                self.results[prior][key] = row
        self.counts = counts

    def probabilities(self, prior: int) -> Array:
        """Of the rule's event, in each of this prior's trials."""
        return probabilities(self._fields(prior), self.plan.rule)

    def _fields(self, prior: int) -> Array:
        return np.array(list(self.results[prior].values())).reshape(-1, len(FIELDS))

    def troubles(self) -> Array:
        """(priors, 3): the analyses, those that failed, and those that drew a warning."""
        each = map(self._fields, range(len(self.results)))
        return np.array([(len(rows), np.isnan(rows[:, 0]).sum(), np.nansum(rows[:, -1])) for rows in each], int)

    def weights(self, prior: int) -> Array:
        """(trials, truths), summing to 1 for each truth; 0 for a truth that no trial stands for."""
        keys, counts = list(self.results[prior]), self.counts[prior]
        if self.reweights:
            logs, used = np.array([self.log_likelihood[key] for key in keys]), counts > 0
            with np.errstate(all="ignore"):
                weights = np.exp(logs - log_sum_exp(logs[:, used] + np.log(counts[used]))[:, None])
            # Each truth's weights add up to about 1, unless the trials are not drawn from the likelihood.
            total = weights.sum(axis=0)
            self.reweights = bool((np.abs(total - 1) < 0.05 + 5 * np.linalg.norm(weights, axis=0)).all())
            if self.reweights:
                return weights / total
        return (np.array(keys)[:, :1] == np.arange(len(counts))) / np.maximum(counts, 1)

    def curve(self, prior: int, level: float) -> Array:
        """(2, truths): the chance of success and its error; NaN for a truth that no trial stands for."""
        weights, success = self.weights(prior), self.probabilities(prior) > level
        value, squares = success @ weights, (weights**2).sum(axis=0)
        se = np.sqrt(((weights * (success[:, None] - value)) ** 2).sum(axis=0) + squares**2)
        return np.where(squares > 0, [np.minimum(value, 1), se], np.nan)
