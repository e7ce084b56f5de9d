"""Bridge sampling (Meng and Wong 1996), with the error of Frühwirth-Schnatter (2004)."""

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
    """The log of a normalizing constant."""

    value: float
    se: float
    converged: bool
    posterior_ratios: Array
    """(chains, draws): log density over the proposal's, at the posterior draws."""
    proposal_ratios: Array
    """The same at the proposal's draws."""


def iterate(posterior_ratios: Array, proposal_ratios: Array, share: float = 0.5) -> tuple[Array, bool]:
    """Solve the bridge equation along the last axis. `share` is the posterior's part of the effective draws."""
    estimate = np.median(posterior_ratios, axis=-1)
    for _ in range(_ITERATIONS):
        top, bottom = _terms(posterior_ratios, proposal_ratios, estimate, share)
        change = log_sum_exp(top) - log_sum_exp(bottom) + np.log(bottom.shape[-1] / top.shape[-1])
        if not np.isfinite(change).all():
            break
        estimate = estimate + change
        if np.abs(change).max() < 1e-8:
            return estimate, True
    return estimate, False


def _terms(posterior: Array, proposal: Array, estimate: Array, share: float) -> tuple[Array, Array]:
    own, other, level = np.log(share), np.log1p(-share), estimate[..., None]
    with np.errstate(invalid="ignore"):
        top = proposal - level - np.logaddexp(own + proposal - level, other)
        return top, -np.logaddexp(own + posterior - level, other)


def bridge_sample(log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator) -> Bridge:
    """The integral of exp(log_density), from MCMC draws (chains, draws, dimension) on an unbounded scale."""
    chains, length, dimension = draws.shape
    # The first third of each chain shapes the normal proposal; reusing it would bias the estimate.
    training, held = draws[:, : length // 3].reshape(-1, dimension), draws[:, length // 3 :]
    mean, covariance = training.mean(axis=0), np.atleast_2d(np.cov(training.T))
    root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-300))
    constant = np.log(np.diag(root)).sum() + dimension / 2 * np.log(2 * np.pi)

    def ratios(points: Array) -> Array:
        standard = np.linalg.solve(root, (points - mean).T)
        return (log_density(points) + constant + (standard**2).sum(axis=0) / 2).reshape(chains, -1)

    posterior = ratios(held.reshape(-1, dimension))
    proposal = ratios(mean + rng.standard_normal((posterior.size, dimension)) @ root.T)
    if not np.isfinite(posterior).all():
        return Bridge(float("nan"), float("inf"), False, posterior, proposal)
    effective = min(ess_mean(posterior), posterior.size)
    share = effective / (effective + proposal.size)
    value, converged = iterate(posterior.ravel(), proposal.ravel(), share)
    top, bottom = (np.exp(part) for part in _terms(posterior.ravel(), proposal.ravel(), value, share))
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = top.var() / top.mean() ** 2 / top.size
        variance += bottom.var() / bottom.mean() ** 2 / ess_mean(bottom.reshape(chains, -1))
    se = float(np.sqrt(variance))
    return Bridge(float(value), se, converged and se < _LARGEST_ERROR, posterior, proposal)
