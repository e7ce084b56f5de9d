"""The meta-analytic predictive (MAP) prior: the distribution of a new study's parameter, by quadrature.

Each study's parameter is N(μ, τ²), where μ is N(`mean`, `mean_sd`²) and τ is half-normal. The K historical studies give
either normal estimates, or counts. A count's parameter is the logit of the rate, unless another `Counts` is given.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit

from . import spline
from .arrays import Array, log_sum_exp, normalize
from .conjugate import Normals
from .distribution import Tabulated, from_masses


def tau_nodes(scale: float, sharpest: float, span: float, studies: int) -> tuple[Array, Array]:
    """Return quadrature nodes for τ and the log of their half-normal prior masses, each (nodes,).

    `scale` is the half-normal's. The nodes are evenly spaced below `sharpest`, the smallest standard error that
    matters, then geometric, then even again.

    The integrands are even functions of τ, so the midpoint rule in t is exact to high order. A study `span` from the
    others pulls τ up to about √(span × scale).
    """
    ratio = min(sharpest / scale, 0.5) / 3
    step = min(0.08, 0.5 / np.sqrt(2 * studies))
    top = (8 + 1.5 * np.sqrt(span * np.sqrt(studies) / scale)) / 3
    t = np.arange(step / 2, top - np.log(ratio), step)
    # asinh(ratio sinh t), by logs, so that nothing overflows.
    log_sinh = np.log(ratio) + t + np.log(-np.expm1(-2 * t) / 2)
    log_cosh = np.logaddexp(0, 2 * log_sinh) / 2
    tau = 3 * np.logaddexp(log_sinh, log_cosh)
    log_mass = log_sinh - np.log(np.tanh(t)) - log_cosh - tau**2 / 2
    return scale * tau, log_mass - log_sum_exp(log_mass)


def tau_distribution(tau: Array, mass: Array) -> Tabulated:
    """Return the distribution of τ that has these masses at the nodes of `tau_nodes`, each (nodes,).

    The mass is a smooth, even function of the nodes' index, so a spline gives the finer steps that a table needs.
    """
    place = np.arange(-len(tau), len(tau)) + 0.5
    columns = [np.append(-tau[::-1], tau), np.log(np.append(mass[::-1], mass) + 1e-25 * mass.max())]
    fine = np.arange(1 / 32, len(tau) - 0.5, 1 / 16)
    values, log_mass = spline.evaluate(place, spline.cubic(place, np.transpose(columns)), fine).T
    return from_masses(values, normalize(log_mass))


def normal_predictive(
    estimates: Array, errors: Array, mean: float, mean_sd: float, tau: Array, log_prior: Array
) -> tuple[Normals, Array]:
    """Return the normal predictive distribution at each τ, and the log posterior masses of τ (nodes,).

    `estimates` and their standard `errors` are (K,). `tau` and `log_prior` (nodes,) come from `tau_nodes`. `mean_sd`
    may be infinite.
    """
    precisions = 1 / (errors**2 + tau[:, None] ** 2)
    mu_precision = precisions.sum(axis=1) + mean_sd**-2
    centre = mean + precisions @ (estimates - mean) / mu_precision
    squared_residuals = (precisions * (estimates - centre[:, None]) ** 2).sum(axis=1) + ((centre - mean) / mean_sd) ** 2
    log_mass = log_prior + (np.log(precisions).sum(axis=1) - np.log(mu_precision) - squared_residuals) / 2
    return Normals(centre, 1 / mu_precision + tau**2), log_mass - log_sum_exp(log_mass)


def log_kernel(events: Array | float, size: Array | float, logit: Array) -> Array:
    """Return the binomial log likelihood without its binomial coefficient. The arguments broadcast."""
    return events * logit - size * np.logaddexp(0, logit)


class Counts(Protocol):
    """The log likelihood of `events` out of `size`, as a concave function of a parameter x. Arguments broadcast."""

    def value(self, x: Array, events: Array, size: Array, /) -> Array:
        """Return the log likelihood, up to a constant."""

    def slope_and_curvature(self, x: Array, events: Array, size: Array, /) -> tuple[Array, Array]:
        """Return its derivative, and minus its second derivative."""

    def peak(self, events: Array, size: Array, /) -> Array:
        """Return the x at which it is highest, or one far out on that side if there is none."""

    def information(self, events: Array, size: Array, /) -> Array:
        """Return roughly the precision of an estimate of x."""


class _Logit:
    """The `Counts` of a binomial whose rate has the logit x."""

    def value(self, x: Array, events: Array, size: Array) -> Array:
        return log_kernel(events, size, x)

    def slope_and_curvature(self, x: Array, events: Array, size: Array) -> tuple[Array, Array]:
        expected = size * expit(x)
        return events - expected, expected * expit(-x)

    def peak(self, events: Array, size: Array) -> Array:
        return np.log(np.maximum(events, 1e-30)) - np.log(np.maximum(size - events, 1e-30))

    def information(self, events: Array, size: Array) -> Array:
        return (events + 0.5) * (size - events + 0.5) / (size + 1)


_LOGIT = _Logit()


def _sinh_rule(reach: float, count: int) -> tuple[Array, Array]:
    """Return the points and log weights, each (count,), that integrate a peak at 0 of SD 1 over ±`reach`.

    This is the trapezoid rule after a sinh transformation, so its steps grow in the tails.
    """
    t, step = np.linspace(-1, 1, count, retstep=True)
    stretch = np.arcsinh(reach / 3)
    return 3 * np.sinh(stretch * t), np.log(3 * stretch * step * np.cosh(stretch * t))


def _conditional_modes(events: Array, size: Array, mu: Array, tau: Array, counts: Counts) -> tuple[Array, Array]:
    """Return the mode in x of a study's likelihood times N(x | μ, τ²), and the likelihood's curvature there.

    The mode is found by bisection. The arguments broadcast, and both results have their common shape.
    """
    # The mode lies between μ and the study's own estimate, which with no events is as far as the slope can pull.
    peak = counts.peak(events, size)
    low, high = np.minimum(mu, peak), np.maximum(mu, peak)
    for _ in range(30):
        middle = (low + high) / 2
        rising = counts.slope_and_curvature(middle, events, size)[0] * tau**2 > middle - mu
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return middle, counts.slope_and_curvature(middle, events, size)[1]


def integrated_log_likelihood(events: Array, size: Array, mu: Array, tau: Array, counts: Counts) -> Array:
    """Return the log likelihood (nodes, m) of each pair (τ, μ), with the studies' own x integrated out.

    `events` and `size` are (K,), `mu` is (nodes, m) and `tau` broadcasts to that. Each integral is by adaptive
    quadrature, centred and scaled at its integrand's mode. It leaves out the normal density's factor 1 / √(2π).
    """
    points, log_weight = _sinh_rule(16, 41)
    total = np.zeros(mu.shape)
    for count, trials in zip(events, size, strict=True):
        mode, curvature = _conditional_modes(count, trials, mu, tau, counts)
        sd = (curvature + tau**-2) ** -0.5
        x = mode[..., None] + sd[..., None] * points
        terms = counts.value(x, count, trials) - ((x - mu[..., None]) / tau[..., None]) ** 2 / 2 + log_weight
        total += log_sum_exp(terms) + np.log(sd / tau)
    return total


def _laplace_of_mu(
    events: Array, size: Array, mean: float, mean_sd: float, tau: Array, counts: Counts
) -> tuple[Array, Array]:
    """Return the approximate posterior mode and SD of μ, each (nodes, 1), given each τ (nodes, 1).

    They are those of the joint density of μ and the studies' logits, which is near enough to place a quadrature rule.
    `events` and `size` are (K,).
    """
    low, high = np.full(tau.shape, min(mean, -25.0)), np.full(tau.shape, max(mean, 25.0))
    for _ in range(24):
        mu = (low + high) / 2
        mode, curvature = _conditional_modes(events, size, mu, tau, counts)
        # Each study's slope has two forms. The bisection's last bit matters less in the one with the flatter curve.
        slopes = np.where(
            curvature * tau**2 < 1, counts.slope_and_curvature(mode, events, size)[0], (mode - mu) / tau**2
        )
        rising = slopes.sum(axis=1, keepdims=True) > (mu - mean) / mean_sd**2
        low, high = np.where(rising, mu, low), np.where(rising, high, mu)
    return mu, ((curvature / (1 + curvature * tau**2)).sum(axis=1, keepdims=True) + mean_sd**-2) ** -0.5


@dataclass(frozen=True)
class LogitPredictive:
    """The density of a new study's logit, as a spline of its log in t, where logit = centre + scale sinh t.

    With other `Counts`, their parameter stands wherever the logit is named, and `posterior` does not apply.
    """

    centre: float
    scale: float
    t: Array
    """The spline's knots (knots,)."""
    log_density: Array
    """The spline's coefficients (4, knots − 1)."""
    tau: Array
    """The quadrature nodes of τ (nodes,)."""
    tau_given: Array
    """The posterior mass of τ, given the new study's logit at each knot (knots, nodes)."""

    @classmethod
    def of(
        cls, events: Array, size: Array, mean: float, mean_sd: float, tau_scale: float, counts: Counts = _LOGIT
    ) -> "LogitPredictive":
        """Return the predictive density, from the historical studies' `events` among `size` patients, each (K,)."""
        sharpest = float(counts.information(events, size).sum() + mean_sd**-2) ** -0.5
        tau, log_prior = tau_nodes(tau_scale, sharpest, 20, len(events))
        centres, sds = _laplace_of_mu(events, size, mean, mean_sd, tau[:, None], counts)
        grid, log_weight = _sinh_rule(80, 81)
        mu = centres + sds * grid
        joint = integrated_log_likelihood(events, size, mu, tau[:, None], counts)
        joint = joint - ((mu - mean) / mean_sd) ** 2 / 2 + log_prior[:, None]
        joint -= log_sum_exp((joint + log_weight + np.log(sds)).ravel())
        likeliest = np.argmax(log_sum_exp(joint + log_weight) + np.log(sds[:, 0]))
        centre, scale = float(centres[likeliest, 0]), float(sds.min())
        t = np.linspace(-1, 1, 401) * np.arcsinh((40 + 30 * tau_scale + 8 * sds[likeliest, 0]) / scale)
        x = centre + scale * np.sinh(t)
        points, log_weight = _sinh_rule(16, 41)
        terms = np.empty((len(t), len(tau)))
        for index, (middle, sd, tau_value) in enumerate(zip(centres[:, 0], sds[:, 0], tau, strict=True)):
            # The nodes in μ lie where its posterior and N(x | μ, τ²) overlap.
            shrinkage = sd**2 / (sd**2 + tau_value**2)
            at = (shrinkage * (x - middle))[:, None] + tau_value * np.sqrt(shrinkage) * points
            inside = np.clip(at / sd, grid[0], grid[-1])
            values = spline.evaluate(grid, spline.cubic(grid, joint[index]), inside.ravel()).reshape(at.shape)
            values += (inside**2 - (at / sd) ** 2) / 2 - (((x - middle)[:, None] - at) / tau_value) ** 2 / 2
            terms[:, index] = log_sum_exp(values + log_weight) + np.log(shrinkage / (2 * np.pi)) / 2
        return cls(centre, scale, t, spline.cubic(t, log_sum_exp(terms)), tau, normalize(terms))

    def position(self, logit: Array) -> Array:
        """Return the spline's abscissa t at each logit, in the same shape."""
        return np.arcsinh((logit - self.centre) / self.scale)

    def __call__(self, logit: Array) -> Array:
        """Return the log density at each logit, in the same shape. It is −1e30 beyond the knots."""
        at = self.position(logit)
        return np.where(np.abs(at) <= self.t[-1], spline.evaluate(self.t, self.log_density, at), -1e30)

    def tau_at(self, logit: Array) -> Array:
        """Return the distribution of τ (n, nodes) at each of these logits (n,)."""
        place = np.interp(self.position(logit), self.t, np.arange(len(self.t)))
        below = np.minimum(place.astype(int), len(self.t) - 2)
        part = (place - below)[:, None]
        return self.tau_given[below] * (1 - part) + self.tau_given[below + 1] * part

    def posterior(self, events: float, size: float) -> tuple[Array, Array]:
        """Return rising logits (n,) and their unnormalized log posterior masses (n,), given the new study's counts.

        The logits are dense around the prior, the data and the posterior.
        """
        focus = np.log((events + 0.5) / (size - events + 0.5))
        sd = np.sqrt(1 / (events + 0.5) + 1 / (size - events + 0.5))
        logit = self.centre + self.scale * np.sinh(np.linspace(self.t[0], self.t[-1], 1201))
        for _ in range(2):
            more = focus + sd * np.sinh(np.linspace(-3.5, 3.5, 701))
            logit = np.unique(np.append(logit, more[(logit[0] < more) & (more < logit[-1])]))
            log_mass = self(logit) + log_kernel(events, size, logit) + np.log(np.gradient(logit))
            focus = (mass := normalize(log_mass)) @ logit
            sd = np.sqrt(mass @ (logit - focus) ** 2)
        return logit, log_mass
