"""The posterior under a mixture of two priors at any weight, from the posteriors under the two alone.

With the prior weight w on the first part, and B the Bayes factor of the first against the second, the posterior mixes
the parts' posteriors with the weight v, where logit v = logit w + log B.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, ndtr

from .distribution import SCORES, Distribution, Tabulated, mix_tables


@dataclass(frozen=True)
class TwoParts:
    """The posteriors of one quantity under two priors, and the log Bayes factor of the first against the second."""

    posteriors: tuple[Distribution, Distribution]
    log_bayes_factor: float
    log_bayes_factor_se: float = 0.0

    @cached_property
    def tables(self) -> list[Tabulated]:
        """Each part's posterior as a table, from which both its probabilities and its quantiles are read."""
        return [
            part if isinstance(part, Tabulated) else Tabulated(part.quantile(ndtr(SCORES)), SCORES, part.mean, part.sd)
            for part in self.posteriors
        ]

    def posterior_weight(self, weight: float) -> tuple[float, float]:
        """Return the first part's posterior weight at this prior weight, and its Monte Carlo error."""
        share = float(expit(logit(weight) + self.log_bayes_factor))
        return share, share * (1 - share) * self.log_bayes_factor_se

    def prior_weight(self, share: float) -> float:
        """Return the first part's prior weight at which its posterior weight is `share`."""
        return float(expit(logit(share) - self.log_bayes_factor))

    def below(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each part's P(quantity < threshold), and the Monte Carlo errors of those, both (2,)."""
        return (
            np.array([table.below(threshold)[0] for table in self.tables]),
            np.array([part.below(threshold)[1] for part in self.posteriors]),
        )

    def at(self, weight: float) -> "MixedPosterior":
        """Return the posterior at this prior weight on the first part."""
        share, _ = self.posterior_weight(weight)
        parts = [pair for pair in zip((share, 1 - share), self.tables, strict=True) if pair[0] > 0]
        with np.errstate(invalid="ignore"):  # a ratio's mean can be infinite
            table = mix_tables(parts)
        sd = np.inf if any(np.isinf(part.sd) for _, part in parts) else table.sd
        return MixedPosterior(table.values, table.scores, table.mean, sd, self, weight)

    def crossing(self, threshold: float, probability: float) -> tuple[float, float] | None:
        """Return the prior weight at which P(quantity < threshold) is `probability`, and its Monte Carlo error.

        The probability moves one way as the weight grows, so there is one such weight or None. With the parts'
        probabilities p₁ and p₂, logit w = log((p − p₂) / (p₁ − p)) − log B. The error is that of the three estimates.
        """
        below, errors = self.below(threshold)
        gaps = below - probability
        if gaps.prod() >= 0:
            return None
        weight = float(expit(np.log(-gaps[1] / gaps[0]) - self.log_bayes_factor))
        return weight, weight * (1 - weight) * float(np.linalg.norm([self.log_bayes_factor_se, *(errors / gaps)]))


@dataclass(frozen=True)
class MixedPosterior(Tabulated):
    """The posterior at one weight. Its probabilities carry the errors of the parts and of their Bayes factor."""

    parts: TwoParts
    weight: float

    def below(self, threshold: float) -> tuple[float, float]:
        (share, share_se), (below, errors) = self.parts.posterior_weight(self.weight), self.parts.below(threshold)
        shares = np.array([share, 1 - share])
        return float(shares @ below), float(np.linalg.norm([share_se * (below[0] - below[1]), *(shares * errors)]))
