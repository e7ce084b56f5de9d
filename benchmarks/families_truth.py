"""The negative binomial and ordinal models of two arms, written plainly. They share no code with cbf_stan.

A study is an array (3, rows) of outcomes, arms, and whether it is the history. A point is the intercept, the arm's
coefficient, the logs of the dispersion or of the gaps between the cutpoints, and then any copies of those logs that the
history has to itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .truth import Array


@dataclass(frozen=True)
class TwoArms:
    """`categories` is 0 for negative binomial counts. With `own`, the history has its own dispersion or gaps."""

    categories: int = 0
    sd: float = 10.0
    own: bool = False

    @property
    def _logs(self) -> int:
        return self.categories - 2 if self.categories else 1

    @property
    def prior_sd(self) -> Array:
        return np.array([self.sd] * 2 + [1.5] * self._logs * (1 + self.own))

    def named(self, theta: Array) -> Array:
        """The current study's parameters as results give them: for categories, the slope and then the cutpoints."""
        positive = np.exp(np.clip(theta[2 : 2 + self._logs], -30, 30))
        if not self.categories:
            return np.concatenate([theta[:2], positive])
        places = np.concatenate([0 * theta[:1], positive.cumsum(axis=0)])
        return np.concatenate([theta[1:2], places - places.mean(axis=0) - theta[0]])

    def log_likelihood(self, study: Array, theta: Array) -> Array:
        """The log likelihood (S,) at the points (parameters, S)."""
        if self.own and study[2, 0]:
            theta = np.concatenate([theta[:2], theta[2 + self._logs :]])
        (y, arm), patients = np.unique(study[:2], axis=1, return_counts=True)
        y, arm, named = y[:, None], arm[:, None], self.named(theta)
        if not self.categories:
            size, log_odds = 1 / named[2], named[0] + arm * named[1] + np.log(named[2])
            logs = size * special.log_expit(-log_odds) + y * special.log_expit(log_odds)
            return patients @ (logs - special.betaln(size, y + 1) - np.log(size + y))
        ends = np.pad(named[1:], ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
        lower, upper = (ends[y[:, 0].astype(int) + step] - arm * named[0] for step in (0, 1))
        # The difference is taken in the nearer tail, where it keeps its digits.
        chance = np.where(
            lower > 0, special.expit(-lower) - special.expit(-upper), special.expit(upper) - special.expit(lower)
        )
        return patients @ np.log(np.maximum(chance, 1e-300))

    def outcomes(self, theta: Array, arm: Array, rng: np.random.Generator) -> Array:
        """Simulated outcomes of patients in these arms, at one point."""
        named = self.named(theta)
        if not self.categories:
            return rng.negative_binomial(1 / named[2], 1 / (1 + named[2] * np.exp(named[0] + arm * named[1]))) * 1.0
        return np.searchsorted(named[1:], arm * named[0] + rng.logistic(size=len(arm))) * 1.0
