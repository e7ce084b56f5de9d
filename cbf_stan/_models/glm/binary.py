"""What the families for yes/no outcomes and events of trials share."""

from abc import abstractmethod

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ..._data import Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..regression.likelihood import Family
from ..regression.patterns import Patterns, over_predictors
from ..sam import PROPORTION


class Binary(Family):
    support = "binary"
    contrasts = ("risk_difference", "risk_ratio", "odds_ratio")
    outcome = "risk"
    possible_means = PROPORTION
    overdispersion_remedy = (
        "If the rows are centres or clusters, give each a random effect in a CustomModel, as centres.stan does "
        "(cbf-stan examples). If a covariate explains their differences, add it to the formula."
    )

    @abstractmethod
    def logs(self, eta: Array) -> tuple[Array, Array]:
        """log P(event) and log P(no event)."""

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        events = np.broadcast_to(patterns.y, (len(theta), len(patterns.count)))[:, None]

        def kernel(eta: Array, which: slice) -> Array:
            event, none = self.logs(eta)
            return (events[which] @ event + (patterns.count - events[which]) @ none)[:, 0]

        return over_predictors(patterns.design, theta, kernel)

    def mean(self, eta: Array) -> Array:
        return np.exp(self.logs(eta)[0])

    def constant(self, y: Array, trials: Array) -> Array:
        if (trials == 1).all():
            return np.zeros_like(y)
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        probability = self.mean(eta)
        if (trials == 1).all():
            return (rng.random(eta.shape) < probability).astype(float)
        return rng.binomial(trials.astype(np.int64), probability).astype(float)

    def can_misfit(self, rows: Rows) -> bool:
        return bool((rows.trials > 1).any())

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        risk = self.mean(rows.x @ values + rows.offset)
        mean = rows.trials * risk
        return DispersionScore.of_counts(rows.x, rows.y - mean, mean * (1 - risk), 1 - 2 * risk, rows.trials > 1)

    def exposure(self, trials: Array, offset: Array) -> Array:
        return trials

    def pooled_mean(self, y: Array, exposure: Array) -> float:
        """Under a uniform initial prior, as in the Binomial model."""
        return float((y.sum() + 1) / (exposure.sum() + 2))

    def pooled_log_likelihood(self, y: Array, exposure: Array, mean: float) -> float:
        if not 0 <= mean <= 1:
            return -np.inf
        return float(xlogy(y.sum(), mean) + xlog1py((exposure - y).sum(), -mean))
