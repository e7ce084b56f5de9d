"""Probabilities of counts, and the scales on which two rates are compared."""

from scipy.special import betaln, gammaln, xlog1py, xlogy

from ..._math.arrays import Array
from ..._math.conjugate import LogOdds, LogRates

RATIO_SCALES: dict[str, type[LogOdds] | type[LogRates]] = {"odds_ratio": LogOdds, "risk_ratio": LogRates}
"""Each ratio is the exponential of a difference on this scale."""


def log_choose(size: float | Array, events: Array) -> Array:
    return gammaln(size + 1) - gammaln(events + 1) - gammaln(size - events + 1)


def log_binomial(events: Array, size: float | Array, rate: Array) -> Array:
    return log_choose(size, events) + xlogy(events, rate) + xlog1py(size - events, -rate)


def log_beta_binomial(events: Array, size: float | Array, a: Array, b: Array) -> Array:
    return log_choose(size, events) + betaln(a + events, b + (size - events)) - betaln(a, b)


def deviance(events: Array, sizes: Array) -> float:
    """The likelihood-ratio statistic of a rate for each study against one for all."""
    alone, pooled = (log_binomial(events, sizes, rate).sum() for rate in (events / sizes, events.sum() / sizes.sum()))
    return float(2 * (alone - pooled))
