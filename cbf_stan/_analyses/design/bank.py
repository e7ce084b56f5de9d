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
from ..._models.sampled_trials import reweightable_trial
from ..._models.trials import FIELDS, AnalysisPlan, probabilities
from ..._work.run import Run
from .question import Values


class Bank:
    """A growing set of simulated and analysed trials, at the truths of one grid.

    Priors may have different numbers of trials at a truth. Those that they have in common are the same trials. A
    method's `prior` is an index into the plan's priors, and a trial's key is (index of its truth, its number there).
    """

    def __init__(
        self, model: SampledModel, plan: AnalysisPlan, null: bool, truths: Sequence[Values], run: Run, name: str
    ) -> None:
        """Start with no trials. `null` says whether the truths have the effect on the rule's threshold.

        `name` labels the seeds and the checkpoint's entries, so it must be unique in the run.
        """
        self.model, self.plan, self.run, self.name = model, plan, run, name
        self.scenario = 0 if null else 1
        self.points = np.array([model.problem.true_point(truth) for truth in truths]).T
        self.counts = np.zeros((len(plan.priors), len(truths)), int)
        self.results: list[dict[tuple[int, int], list[float]]] = [{} for _ in plan.priors]
        self.log_likelihood: dict[tuple[int, int], Array] = {}
        self.reweights = True  # until the trials prove not to come from a known likelihood
        self.rounds = 0

    def extend(self, counts: Array, reweighted: bool = True) -> None:
        """Simulate and analyse trials until there are at least `counts` (priors, truths) of them.

        Without `reweighted`, no likelihoods are computed, and a trial then stands only for its own truth.
        """
        counts = np.maximum(counts, self.counts)
        jobs, keys = [], []
        for truth in range(counts.shape[1]):
            for trial in range(self.counts[:, truth].min(), counts[:, truth].max()):
                if len(priors_due := np.flatnonzero((self.counts[:, truth] <= trial) & (trial < counts[:, truth]))):
                    plan = replace(self.plan, priors=tuple(self.plan.priors[prior] for prior in priors_due))
                    jobs.append((plan, self.scenario, self.points[:, truth], self.run.task(self.name, truth, trial)))
                    keys.append(((truth, trial), priors_due))
        self.rounds += 1
        points = self.points if reweighted else self.points[:, :0]
        work = partial(reweightable_trial, self.model, normalizer(self.model.problem), points)
        analysed = self.run.map(work, jobs, f"{self.name}, round {self.rounds}", resumable=True) if jobs else []
        for (key, priors_due), (rows, log_likelihood) in zip(keys, analysed, strict=True):
            self.log_likelihood[key] = np.array(log_likelihood)
            self.reweights &= bool(log_likelihood) and not np.isnan(log_likelihood).any()
            for prior, row in zip(priors_due, rows, strict=True):
                self.results[prior][key] = row
        self.counts = counts

    def probabilities(self, prior: int) -> Array:
        """Return the posterior probability (trials,) of the rule's event in each of this prior's trials."""
        return probabilities(self._fields(prior), self.plan.rule)

    def _fields(self, prior: int) -> Array:
        """Return the results (trials, FIELDS) of this prior's analyses."""
        return np.array(list(self.results[prior].values())).reshape(-1, len(FIELDS))

    def analysis_counts(self) -> Array:
        """Return the numbers (priors, 3) of analyses, of those that failed, and of those that drew a warning."""
        by_prior = map(self._fields, range(len(self.results)))
        return np.array([(len(rows), np.isnan(rows[:, 0]).sum(), np.nansum(rows[:, -1])) for rows in by_prior], int)

    def weights(self, prior: int) -> Array:
        """Return the weights (trials, truths) with which this prior's trials stand for each truth.

        They sum to 1 for each truth, or are all 0 for a truth that no trial stands for. If the importance weights prove
        unsound, this clears `reweights`, and each trial then stands only for its own truth.
        """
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
        """Return the chance of success at this level and its error (2, truths), or NaN for a truth with no trials."""
        weights, success = self.weights(prior), self.probabilities(prior) > level
        value, squares = success @ weights, (weights**2).sum(axis=0)
        se = np.sqrt(((weights * (success[:, None] - value)) ** 2).sum(axis=0) + squares**2)
        return np.where(squares > 0, [np.minimum(value, 1), se], np.nan)
