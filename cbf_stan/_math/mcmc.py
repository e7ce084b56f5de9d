"""R-hat and effective sample sizes of Vehtari et al. (2021), for draws of shape (chains, draws).

ArviZ has the same, and the tests compare the two; importing it costs more than a whole calibration.
"""

import numpy as np
from scipy.special import ndtri

from .arrays import Array


def _split(draws: Array) -> Array:
    """Return the two halves of each chain as chains of their own (2 × chains, draws // 2)."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    """Return the rank-normalized draws, in the same shape. Ties get their average rank."""
    _, position, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[position].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _ess(draws: Array) -> float:
    """Return the effective sample size of chains that are already split, from autocorrelations found by FFT."""
    length = draws.shape[1]
    if np.ptp(draws) == 0:
        return float(draws.size)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + draws.mean(axis=1).var(ddof=1))
    correlation[0] = 1
    # Geyer's initial monotone sequence: sums of pairs of lags, while positive, forced to fall.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    autocorrelation_time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return float(draws.size / max(autocorrelation_time, 1 / np.log10(draws.size)))


def _r_hat(draws: Array) -> float:
    """Return the potential scale reduction factor of chains that are already split."""
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    if within == 0:
        return 1.0 if between == 0 else float("inf")
    return float(np.sqrt((length - 1) / length + between / within))


def ess_mean(draws: Array) -> float:
    """Return the effective sample size for the mean of draws (chains, draws)."""
    return _ess(_split(draws))


def diagnose(draws: Array) -> dict[str, float]:
    """Return the Monte Carlo error of the mean, the bulk and tail ESS, and the rank-normalized split R-hat."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(draws)))
    return {
        "mcse_mean": float(draws.std(ddof=1) / np.sqrt(_ess(halves))),
        "ess_bulk": _ess(scores),
        "ess_tail": min(_ess((halves <= end).astype(float)) for end in np.quantile(draws, [0.05, 0.95])),
        "r_hat": max(_r_hat(scores), _r_hat(folded)),
    }
