"""Integrals over δ in (0, 1), by the trapezoid rule in t, where logit δ = 6 sinh t.

This is a tanh-sinh rule. It handles the poles of a Beta density and a posterior piled up at tiny δ alike.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from .arrays import Array, log_sum_exp, normalize

_SPREAD = 6.0
"""The factor in logit δ = 6 sinh t."""


@dataclass(frozen=True)
class Nodes:
    """Rising values of δ, kept as logs so that neither end rounds to 0 or 1. Every array is (nodes,)."""

    log_delta: Array
    log_complement: Array
    """The log of 1 − δ."""
    log_width: Array
    """The log of the stretch of logit δ that each node stands for."""

    @property
    def delta(self) -> Array:
        return np.exp(self.log_delta)

    @property
    def logit(self) -> Array:
        return self.log_delta - self.log_complement

    def beta(self, a: float, b: float) -> Array:
        """Return the log of the mass that Beta(a, b) puts on each node (nodes,)."""
        return a * self.log_delta + b * self.log_complement + self.log_width - betaln(a, b)


def make_nodes(a: Array, b: Array, dimension: int, refine: float = 1.0) -> Nodes:
    """Return nodes that integrate each prior Beta(a, b) times the evidence curve of a model.

    `a` and `b` are (H,), and `dimension` is the model's number of parameters. `refine` divides the step.
    """
    # A bump of SD s is integrated to 1e-9 by a step of s. The prior makes one at logit δ = log(a/b);
    # conflict makes one of SD 1/sqrt(a + dimension/2) that can lie as low as logit δ = -15.
    prior_step = np.sqrt(1 / a + 1 / b) / np.hypot(_SPREAD, np.log(a / b)) / 1.5
    conflict_step = 1 / np.sqrt(a.max() + dimension / 2) / 16
    step = min(0.025, prior_step.min(), conflict_step) / refine
    low = np.arcsinh((40 + 30 / a.min()) / _SPREAD)
    high = np.arcsinh((12 + 30 / b.min()) / _SPREAD)
    t = step * np.arange(-np.ceil(low / step), np.ceil(high / step) + 1)
    logit = _SPREAD * np.sinh(t)
    return Nodes(-np.logaddexp(0, -logit), -np.logaddexp(0, logit), np.log(step * _SPREAD * np.cosh(t)))


def log_marginals(log_curves: Array, log_priors: Array) -> Array:
    """Return the log marginal likelihoods log ∫ m(δ) prior(δ) dδ, as (R, H).

    `log_curves` (R, nodes) holds each data set's log evidence m(δ), and `log_priors` (H, nodes) the log prior masses.
    """
    curve_top = log_curves.max(axis=1, keepdims=True)
    prior_top = log_priors.max(axis=1, keepdims=True)
    # Flooring both factors keeps subnormal numbers, which are slow, out of the product.
    curves = np.exp(np.maximum(log_curves - curve_top, -340))
    priors = np.exp(np.maximum(log_priors - prior_top, -340))
    sums = curves @ priors.T
    result = np.log(sums) + curve_top + prior_top.T
    for column in np.flatnonzero((sums < 1e-120).any(axis=0)):  # prior and curve barely overlap
        result[:, column] = log_sum_exp(log_curves + log_priors[column])
    return result


def posteriors(log_curve: Array, log_priors: Array) -> Array:
    """Return the posterior masses (H, nodes), from the log evidence (nodes,) and log prior masses (H, nodes)."""
    return normalize(log_curve + log_priors)


def highest_point(function: Callable[[Array], Array], points: Array) -> float:
    """Return where a vectorized function is highest: the best of the rising `points` (n,), refined on finer grids."""
    values = function(points)
    for _ in range(4):
        best = int(np.clip(np.argmax(values), 1, len(values) - 2))
        points = np.linspace(points[best - 1], points[best + 1], 21)
        values = function(points)
    return float(points[np.argmax(values)])


def highest_delta(log_evidence: Callable[[Array], Array], log_delta: Array) -> float:
    """Return the δ that maximizes a vectorized function of log δ, by a grid search from rising `log_delta` (n,).

    If an end of the grid is as high as any other point, the answer is exactly 1 or 0.
    """
    values = log_evidence(log_delta)
    for end, delta in ((-1, 1.0), (0, 0.0)):
        if values[end] >= values.max() - 1e-7:
            return delta
    return float(np.exp(highest_point(lambda at: values if at is log_delta else log_evidence(at), log_delta)))
