"""This module estimates a normalizing constant from MCMC draws by bridge sampling.

It uses the optimal bridge function of Meng and Wong (1996), and the error of Frühwirth-Schnatter (2004).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array, log_sum_exp
from .mcmc import ess_mean

_ITERATIONS = 1000
_LARGEST_ERROR = 0.1
"""Past this the two samples barely overlap, and the error estimate itself fails."""


@dataclass(frozen=True)
class Bridge:
    """A bridge sampling estimate of the log of a normalizing constant, with its standard error."""

    value: float
    se: float
    converged: bool
    """Whether the iteration converged, with an error small enough to be believed."""
    posterior_ratios: Array
    """The log of the density over the proposal's, at the posterior draws not used to fit it (chains, draws)."""
    proposal_ratios: Array
    """The same log ratio at the proposal's draws (chains, draws)."""


def iterate(posterior_ratios: Array, proposal_ratios: Array, share: float = 0.5) -> tuple[Array, bool]:
    """Return the log normalizing constants (...) by Meng and Wong's iteration, and whether all of them converged.

    The ratios (..., draws) are the logs of the density over the proposal's, at draws from the posterior and from the
    proposal. `share` is the posterior's fraction of the effective draws.
    """
    estimate = np.median(posterior_ratios, axis=-1)
    for _ in range(_ITERATIONS):
        numerator, denominator = _log_bridge_terms(posterior_ratios, proposal_ratios, estimate, share)
        change = log_sum_exp(numerator) - log_sum_exp(denominator) + np.log(denominator.shape[-1] / numerator.shape[-1])
        if not np.isfinite(change).all():
            break
        estimate = estimate + change
        if np.abs(change).max() < 1e-8:
            return estimate, True
    return estimate, False


def _log_bridge_terms(posterior: Array, proposal: Array, estimate: Array, share: float) -> tuple[Array, Array]:
    """Return the logs of the terms that are averaged in the numerator and the denominator of the bridge identity.

    They have the shapes (..., draws) of the log ratios `proposal` and `posterior`. `estimate` (...) is the current log
    normalizing constant.
    """
    log_share = np.log(share)
    log_other_share = np.log1p(-share)
    level = estimate[..., None]
    with np.errstate(invalid="ignore"):
        numerator = proposal - level - np.logaddexp(log_share + proposal - level, log_other_share)
        return numerator, -np.logaddexp(log_share + posterior - level, log_other_share)


def bridge_sample(
    log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator, at_draws: Array | None = None
) -> Bridge:
    """Estimate the log of the integral of exp(log_density), by bridge sampling with a normal proposal.

    `draws` (chains, draws, p) are MCMC draws from that density, on an unbounded scale. `log_density` takes points
    (S, p) and returns (S,). `at_draws` (chains, draws) has its values at the draws up to a constant, if the sampler
    kept them, which halves the evaluations.
    """
    chains, length, dimension = draws.shape
    # The first third of each chain shapes the normal proposal; reusing it would bias the estimate.
    training = draws[:, : length // 3].reshape(-1, dimension)
    held_out = draws[:, length // 3 :].reshape(-1, dimension)
    mean, covariance = training.mean(axis=0), np.atleast_2d(np.cov(training.T))
    root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-300))
    constant = np.log(np.diag(root)).sum() + dimension / 2 * np.log(2 * np.pi)

    def log_ratios(points: Array, values: Array) -> Array:
        standard = np.linalg.solve(root, (points - mean).T)
        return (values + constant + (standard**2).sum(axis=0) / 2).reshape(chains, -1)

    if at_draws is None:
        posterior = log_ratios(held_out, log_density(held_out))
    else:
        known = at_draws[:, length // 3 :].ravel()
        posterior = log_ratios(held_out, known + (log_density(held_out[:1]) - known[0]))
    proposed = mean + rng.standard_normal(held_out.shape) @ root.T
    proposal = log_ratios(proposed, log_density(proposed))
    if not np.isfinite(posterior).all():
        return Bridge(float("nan"), float("inf"), False, posterior, proposal)
    effective = min(ess_mean(posterior), posterior.size)
    share = effective / (effective + proposal.size)
    value, converged = iterate(posterior.ravel(), proposal.ravel(), share)
    numerator, denominator = (
        np.exp(part) for part in _log_bridge_terms(posterior.ravel(), proposal.ravel(), value, share)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = numerator.var() / numerator.mean() ** 2 / numerator.size
        variance += denominator.var() / denominator.mean() ** 2 / ess_mean(denominator.reshape(chains, -1))
    se = float(np.sqrt(variance))
    return Bridge(float(value), se, converged and se < _LARGEST_ERROR, posterior, proposal)
