"""Probabilities of counts, and the scales on which two rates are compared."""

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from ..._math.arrays import Array
from ..._math.conjugate import LogOdds, LogRates

RATIO_SCALES: dict[str, type[LogOdds] | type[LogRates]] = {"odds_ratio": LogOdds, "risk_ratio": LogRates}
"""Each ratio is the exponential of a difference on this scale."""


def log_choose(size: float | Array, events: Array) -> Array:
    """Return the log of the binomial coefficient."""
    return gammaln(size + 1) - gammaln(events + 1) - gammaln(size - events + 1)


def log_binomial(events: Array, size: float | Array, rate: Array) -> Array:
    """Return the log probability of `events` among `size` patients at this rate. The arguments broadcast."""
    return log_choose(size, events) + xlogy(events, rate) + xlog1py(size - events, -rate)


def log_beta_binomial(events: Array, size: float | Array, a: Array, b: Array) -> Array:
    """Return the log probability of `events` among `size` patients whose rate is Beta(a, b)."""
    return log_choose(size, events) + betaln(a + events, b + (size - events)) - betaln(a, b)


def deviance(events: Array, sizes: Array) -> float:
    """Return the likelihood-ratio statistic of a rate for each study against one for all."""
    alone, pooled = (log_binomial(events, sizes, rate).sum() for rate in (events / sizes, events.sum() / sizes.sum()))
    return float(2 * (alone - pooled))


def _mean_deviance(size: float, rate: float) -> float:
    """Return the expected deviance of one study against its true rate, which is at most a half.

    With many events it is a chi-square's, 1.
    """
    if size * rate > 100:
        return 1.0
    events = np.arange(min(size, 250) + 1)
    true = log_binomial(events, size, np.array(rate))
    return float(2 * np.exp(true) @ (log_binomial(events, size, events / size) - true))


def corrected_deviance(events: Array, sizes: Array) -> float:
    """Return the deviance between the studies, with Bartlett's correction.

    With few events the deviance runs above its chi-square, so it is scaled down to have that mean.
    """
    rate = min(events.sum(), (sizes - events).sum()) / sizes.sum()
    if len(sizes) < 2 or not rate:
        return 0.0
    mean = sum(_mean_deviance(size, rate) for size in sizes) - _mean_deviance(sizes.sum(), rate)
    return deviance(events, sizes) / max(mean / (len(sizes) - 1), 1)
