"""The GLM comparators by importance sampling in SciPy, sharing no code with the package.

Each study's parameters are drawn around its own mode. A prior then only reweights the pairs of draws.
"""

from dataclasses import dataclass

import numpy as np
from pytest import approx
from scipy import integrate, optimize, special, stats


def logistic(x, events, trials=1):
    events = np.asarray(events, float)
    trials = np.broadcast_to(trials, events.shape)
    constant = np.log(special.comb(trials, events)).sum()
    return lambda beta: constant + beta @ (events @ x) - np.log1p(np.exp(beta @ x.T)) @ trials


def gaussian(x, y):
    """The last parameter is log σ."""
    return lambda theta: stats.norm.logpdf(y, theta[:, :-1] @ x.T, np.exp(theta[:, -1:])).sum(axis=1)


def _draw(log_likelihood, initial, size, seed):
    """Points, and their log likelihood less the log density that they were drawn from."""

    def loss(points):
        points = points.reshape(-1, len(initial.mean()))
        return -log_likelihood(points) - initial.logpdf(points).sum(axis=1)

    mode = optimize.minimize(lambda point: loss(point)[0], initial.mean()).x
    steps = 1e-3 * np.eye(len(mode))
    bends = sum(a * b * loss(mode + a * steps[:, None] + b * steps) for a in (-1, 1) for b in (-1, 1))
    proposal = stats.multivariate_t(mode, np.linalg.inv(bends.reshape(steps.shape) / 4e-6), df=12, seed=seed)
    points = proposal.rvs(size).reshape(size, -1)
    values = np.concatenate([log_likelihood(block) for block in np.array_split(points, size // 1000)])
    return points, values - proposal.logpdf(points)


@dataclass
class Route:
    theta: np.ndarray
    log_weights: np.ndarray
    """Their exponentials average to the marginal likelihood of the current data."""

    @property
    def weights(self):
        return special.softmax(self.log_weights)

    @property
    def log_marginal(self):
        return special.logsumexp(self.log_weights) - np.log(len(self.theta))

    def average(self, values):
        """With its standard error."""
        mean = self.weights @ values
        return mean, np.linalg.norm(self.weights * (values - mean))

    def check(self, posterior, names):
        """Means, variances and the marginal likelihood, within four standard errors of the two routes."""
        for name, column in zip(names, self.theta.T, strict=True):
            row, values = posterior.summary().loc[name], np.exp(column) if name == "sigma" else column
            mean, mean_se = self.average(values)
            variance, variance_se = self.average((values - mean) ** 2)
            assert row["mean"] == approx(mean, abs=4 * np.hypot(mean_se, row.mcse_mean))
            own_se = variance * np.sqrt(2 / min(row.ess_bulk, row.ess_tail))
            assert row.sd**2 == approx(variance, abs=4 * np.hypot(variance_se, own_se))
        found = posterior.log_marginal_likelihood
        assert found == approx(self.log_marginal, abs=4 * np.hypot(found.se, np.linalg.norm(self.weights)))


class TwoStudies:
    """`initial` is a frozen normal with one mean and SD for each parameter. `unit` scales the gaps."""

    def __init__(self, current, historical, initial, unit=1.0, size=100_000):
        self.initial, self.unit = initial, unit
        self.theta, self.own = _draw(current, initial, size, 1)
        self.theta0, self.past = _draw(historical, initial, size, 2)
        self.vague = Route(self.theta, self.own + initial.logpdf(self.theta).sum(axis=1))

    def _given_history(self, joint, alone):
        """From the prior's density of both studies' parameters, and of the history's alone."""
        history = Route(self.theta0, self.past + np.log(alone).sum(axis=1))
        return Route(self.theta, self.own + self.past + np.log(joint).sum(axis=1) - history.log_marginal)

    def informative(self):
        """Given τ, a parameter's two values are bivariate normal. τ is summed on an even grid of its log."""
        one, other = self.theta - self.initial.mean(), self.theta0 - self.initial.mean()
        joint, alone, shared = 0, 0, self.initial.var()
        for tau in np.exp(np.arange(-10, 2, 0.3)):
            mass, own = 0.3 * tau * stats.halfnorm.pdf(tau), (tau * self.unit) ** 2
            determinant = own * (own + 2 * shared)
            form = (shared * (one - other) ** 2 + own * (one**2 + other**2)) / determinant
            joint += mass / (2 * np.pi * np.sqrt(determinant)) * np.exp(-np.minimum(form / 2, 300))
            alone += mass / np.sqrt(2 * np.pi * (shared + own)) * np.exp(-(other**2) / (2 * (shared + own)))
        return self._given_history(joint, alone)

    def robust(self, weight):
        """The mixture, and the posterior weight of its informative part with an error."""
        parts = np.log([[weight], [1 - weight]]) + np.array([self.informative().log_weights, self.vague.log_weights])
        route = Route(self.theta, special.logsumexp(parts, axis=0))
        return route, route.average(special.softmax(parts, axis=0)[0])

    def _gap_density(self, mean, sd):
        precision = stats.truncnorm(-mean / sd, np.inf, mean, sd)
        gaps = np.sinh(np.linspace(0, 7, 700))[:, None] / 50
        taus = np.linspace(np.sqrt(max(mean - 7 * sd, 0)), np.sqrt(mean + 7 * sd), 401) ** 2
        table = integrate.simpson(precision.pdf(taus) * np.sqrt(taus / 2 / np.pi) * np.exp(-taus * gaps**2 / 2), taus)
        return np.interp(np.abs(self.theta - self.theta0) / self.unit, gaps[:, 0], table) / self.unit + 1e-300

    def commensurate(self, weight=0.3, spike=(200, 0.1), slab=(0, 5)):
        """The posterior, and each parameter's posterior weight on the spike with an error."""
        near, far = weight * self._gap_density(*spike), (1 - weight) * self._gap_density(*slab)
        alone = self.initial.pdf(self.theta0)
        route = self._given_history((near + far) * alone, alone)
        return route, [route.average(share) for share in (near / (near + far)).T]
