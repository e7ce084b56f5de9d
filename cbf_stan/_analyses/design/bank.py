"""Simulated trials at some of a grid of truths, reweighted to serve all of them.

A trial from one truth stands for another with the weight L(y | that truth) / Σ n_k L(y | truth k), where n_k trials
came from truth k. This is multiple importance sampling with the balance heuristic.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._math.arrays import Array
from ..._models.trial_analyser import TrialAnalyser
from ..._models.trial_set import TrialSet, Truths
from ..._work.run import Run
from .question import Values


class Bank:
    """A growing set of simulated and analysed `trials`, at the truths of one grid.

    `counts` (priors, truths) is how many each prior has at each truth. Those that priors have in common are the same
    trials. A method's `prior` is an index into the plan's priors.
    """

    def __init__(
        self, analyser: TrialAnalyser, null: bool, truths: Sequence[Values], reweighted: bool, run: Run, name: str
    ) -> None:
        """Start with no trials. `null` says whether the truths have the effect on the rule's threshold.

        Without `reweighted`, no likelihoods are computed, and a trial stands only for its own truth. `name` labels the
        seeds and the checkpoint's entries, so it must be unique in the run.
        """
        points = np.array([analyser.model.problem.true_point(truth) for truth in truths])
        self.reweights = reweighted and len(truths) > 1  # until the trials prove not to come from a known likelihood
        self.trials = TrialSet(analyser, Truths(points, 0 if null else 1, (name,), None, self.reweights), run, name)
        self.counts = np.zeros((len(analyser.plan.priors), len(truths)), int)
        self.rounds = 0

    def extend(self, counts: Array) -> None:
        """Simulate and analyse trials until there are at least `counts` (priors, truths) of them."""
        had, self.counts = self.counts.max(axis=0), np.maximum(counts, self.counts)
        new = self.counts.max(axis=0) - had
        truths = np.repeat(np.arange(len(new)), new)
        self.trials.add(np.column_stack([truths, np.arange(len(truths)) - (new.cumsum() - new - had)[truths]]))
        self.rounds += 1
        origin = self.trials.origin
        self.trials.require(origin[:, 1] < self.counts[:, origin[:, 0]], f"{self.trials.name}, round {self.rounds}")
        self.reweights &= not np.isnan(self.trials.log_likelihood).any()

    def probabilities(self, prior: int) -> Array:
        """Return the posterior probability (trials,) of the rule's event in each of this prior's trials."""
        return self.trials.probabilities(prior)

    def analysis_counts(self) -> Array:
        """Return the numbers (priors, 3) of analyses, of those that failed, and of those that drew a warning."""
        by_prior = map(self.trials.results, self.trials.priors)
        return np.array([(len(rows), np.isnan(rows[:, 0]).sum(), np.nansum(rows[:, -1])) for rows in by_prior], int)

    def _importance_weights(self, prior: int) -> Iterator[Array]:
        """Yield for each truth the importance weights (trials,) of this prior's trials, before they are normalized."""
        logs, wanted = self.trials.log_likelihood, self.trials.wanted[prior]
        # A trial's log likelihoods are relative to its highest, so none overflows.
        mixture = np.zeros(wanted.sum())
        for truth in np.flatnonzero(self.counts[prior]).tolist():
            mixture += self.counts[prior, truth] * np.exp(logs[wanted, truth], dtype=float)
        for truth in range(logs.shape[1]):
            with np.errstate(all="ignore"):
                weights = np.exp(logs[wanted, truth], dtype=float) / mixture
            yield weights

    def weights(self, prior: int) -> Iterator[Array]:
        """Yield for each truth the weights (trials,) with which this prior's trials stand for it.

        They sum to 1, or are all 0 for a truth that no trial stands for. If the importance weights prove unsound, this
        clears `reweights`, and each trial then stands only for its own truth.
        """
        # Each truth's weights add up to about 1, unless the trials are not drawn from the likelihood.
        self.reweights = self.reweights and all(
            abs(weights.sum() - 1) < 0.05 + 5 * np.linalg.norm(weights) for weights in self._importance_weights(prior)
        )
        if self.reweights:
            return (weights / weights.sum() for weights in self._importance_weights(prior))
        own = self.trials.origin[self.trials.wanted[prior], 0]
        return ((own == truth) / max(count, 1) for truth, count in enumerate(self.counts[prior]))

    def effective_trials(self, prior: int) -> Array:
        """Return the number of trials of its own (truths,) that would know each truth as well as the weights do."""
        return 1 / np.maximum([weights @ weights for weights in self.weights(prior)], 1e-300)

    def curve(self, prior: int, level: float) -> Array:
        """Return the chance of success at this level and its error (2, truths), or NaN for a truth with no trials."""
        success, doubts = self.probabilities(prior) > level, self.trials.wrong_chances(prior, level)
        points = []
        for weights in self.weights(prior):
            value, squares = success @ weights, weights @ weights
            se = math.hypot(np.linalg.norm(weights * (success - value)), squares, doubts @ weights)
            points.append((min(value, 1), se) if squares > 0 else (np.nan, np.nan))
        return np.array(points).T
