"""What the families for yes/no outcomes and events of trials share."""

from abc import abstractmethod

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ..._data import BINARY, Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..regression.mean_scales import PROPORTION
from ..regression.patterns import Patterns, over_predictors
from ..regression.risk_link import RiskLink
from .family import Family


class BinaryFamily(Family):
    """The binomial likelihood. A subclass gives its link, through `derivatives` and the methods below."""

    outcome = BINARY
    stan_statistics = ("events", "trials")
    contrasts = ("risk_difference", "risk_ratio", "odds_ratio")
    mean_name = "risk"
    mean_scale = PROPORTION
    overdispersion_remedy = (
        "If the rows are centres or clusters, give each a random effect in a CustomModel, as centres.stan does "
        "(cbf-stan examples). If a covariate explains their differences, add it to the formula."
    )

    def __init__(self) -> None:
        self.link = RiskLink(self)

    @abstractmethod
    def logs(self, eta: Array) -> tuple[Array, Array]:
        """Return log P(event) and log P(no event), element by element."""

    @abstractmethod
    def predictor(self, log_event: Array, log_none: Array) -> Array:
        """Return the eta that has these `logs`, element by element."""

    @abstractmethod
    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        """Return the log of the risk's derivative in eta, and the derivative of that log, element by element."""

    @abstractmethod
    def risk_and_slope(self, eta: Array) -> tuple[Array, Array]:
        """Return the risk and its derivative in eta, element by element and quickly. It may overwrite `eta`."""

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

    def pooled_mean(self, rows: Rows) -> float:
        """Return the risk's posterior mean under a uniform initial prior, as in the `Binomial` model."""
        return float((rows.weight @ rows.y + 1) / (rows.weight @ rows.trials + 2))

    def pooled_log_likelihood(self, rows: Rows, mean: float) -> float:
        if not 0 <= mean <= 1:
            return -np.inf
        return float(xlogy(rows.y.sum(), mean) + xlog1py((rows.trials - rows.y).sum(), -mean))
