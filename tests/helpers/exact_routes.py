"""Independent routes to the posteriors of Binomial and Normal, with SciPy alone."""

from itertools import pairwise

import numpy as np
from scipy import integrate, special, stats

import cbf_stan as cbf

UNIFORM = cbf.Beta(1, 1)


def over_delta(log_evidence, prior, *functions):
    """The log marginal likelihood, then the posterior mean of each function of δ: adaptively, in logit δ."""

    def log_density(x):
        log_prior = prior.a * special.log_expit(x) + prior.b * special.log_expit(-x) - special.betaln(prior.a, prior.b)
        return log_evidence(special.expit(x)) + log_prior

    top = log_density(np.linspace(-90, 60, 600)).max()

    def integrand(x):
        delta = special.expit(x[:, 0])
        values = np.array([np.ones(len(x)), *(function(delta) for function in functions)])
        return (values * np.exp(log_density(x[:, 0]) - top)).T

    pieces = pairwise(range(-90, 61, 10))
    total, *rest = sum(integrate.cubature(integrand, [a], [b], rtol=1e-7, atol=1e-10).estimate for a, b in pieces)
    return np.log(total) + top, *(np.array(rest) / total)


def binomial_at(current, historical, initial=UNIFORM):
    """The log evidence and the posterior of θ, as functions of δ."""
    (y, n), (y0, n0) = current, historical
    return (
        lambda d: stats.betabinom.logpmf(y, n, initial.a + d * y0, initial.b + d * (n0 - y0)),
        lambda d: stats.beta(initial.a + y + d * y0, initial.b + (n - y) + d * (n0 - y0)),
    )


def normal_at(current, historical):
    (y, se), (y0, se0) = current, historical
    return (
        lambda d: stats.norm.logpdf(y, y0, np.sqrt(se**2 + se0**2 / d)),
        lambda d: stats.norm((y / se**2 + d * y0 / se0**2) / (se**-2 + d / se0**2), (se**-2 + d / se0**2) ** -0.5),
    )
