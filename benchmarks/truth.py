"""Evidence curves of two-parameter GLMs by brute-force quadrature. It shares no code with cbf_stan."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline

Array = np.ndarray[Any, Any]

_LOG_DELTAS = np.concatenate([np.arange(-70, -24, 2.0), np.arange(-24, -3, 0.3), np.linspace(-3, 0, 21)])
_STEP = 0.05
_LOGITS = np.arange(-150, 100, _STEP)


def _log_chances(family: str, eta: Array) -> tuple[Array, Array]:
    """The log likelihood of an event, and of a miss or (for Poisson) of a row's exposure."""
    if family == "poisson":
        return eta, -np.exp(np.minimum(eta, 100))
    if family == "logistic":
        return special.log_expit(eta), special.log_expit(-eta)
    if family == "probit":
        return special.log_ndtr(eta), special.log_ndtr(-eta)
    hazard = np.exp(np.clip(eta, -600, 100))
    return np.log(-np.expm1(-hazard)), -hazard


def likelihood(family: str, x: Array, y: Array) -> Callable[[Array], Array]:
    """Log likelihoods (R, S) of outcomes (R, rows) at points (2, S).

    Three families ignore `x`. The points of "gaussian" are the mean and the log SD, and those of "negative_binomial"
    the log mean and the log dispersion. Those of "ordinal", whose categories are 0, 1 and 2, are minus the mean of the
    two cutpoints and the log of the gap between them.
    """

    def normal(theta: Array) -> Array:
        squares = y.var(axis=1)[:, None] + (y.mean(axis=1)[:, None] - theta[0]) ** 2
        return -y.shape[1] * (theta[1] + np.log(2 * np.pi) / 2 + squares * np.exp(np.minimum(-2 * theta[1], 99)) / 2)

    def negative_binomial(theta: Array) -> Array:
        values, size, log_odds = np.unique(y)[:, None], np.exp(-theta[1]), theta[0] + theta[1]
        logs = size * special.log_expit(-log_odds) + values * special.log_expit(log_odds)
        logs -= special.betaln(size, values + 1) + np.log(size + values)
        return (y[:, None] == values).sum(axis=2) @ logs

    def ordinal(theta: Array) -> Array:
        low, high = -theta[0] - np.exp(theta[1]) / 2, -theta[0] + np.exp(theta[1]) / 2
        # The middle category is a difference of two tails, and the smaller tails keep their digits.
        side = np.where(theta[0] > 0, 1, -1)
        middle = np.abs(special.expit(side * high) - special.expit(side * low))
        logs = [special.log_expit(low), np.log(np.maximum(middle, 1e-300)), special.log_expit(-high)]
        return (y[:, None] == np.arange(3)[:, None]).sum(axis=2) @ np.array(logs)

    if family == "ordinal":
        return ordinal
    if family == "gaussian":
        return normal
    if family == "negative_binomial":
        return negative_binomial
    distinct, cell = np.unique(x, axis=0, return_inverse=True)
    member = np.eye(len(distinct))[cell.ravel()]
    counts = np.hstack([y @ member, (np.ones_like(y) if family == "poisson" else 1 - y) @ member])
    constant = special.gammaln(y + 1).sum(axis=1, keepdims=True)
    return lambda theta: counts @ np.vstack(_log_chances(family, distinct @ theta)) - constant


class Quadrature:
    """A tensor grid whose steps grow with the distance from the pooled mode, out to 8 prior SDs.

    The grid runs along the two linear combinations in `axes`. They should follow the likelihood's walls,
    as the arms' predictors do.
    """

    def __init__(
        self,
        family: str,
        current: tuple[Array, Array],
        historical: tuple[Array, Array],
        axes: Any = ((1, 0), (1, 1)),
        mean: Any = 0.0,
        sd: Any = 10.0,
        points: int = 401,
    ) -> None:
        self.family, (self.x, self.y) = family, current
        axes, mean, sd = np.array(axes, dtype=float), np.broadcast_to(mean, 2), np.broadcast_to(sd, 2)
        back = np.linalg.inv(axes)
        self.own, past = (likelihood(family, x, y[None]) for x, y in (current, historical))

        def prior(theta: Array) -> Array:
            return stats.norm.logpdf(theta.T, mean, sd).sum(axis=1)

        def cost(u: Array) -> float:
            theta = back @ u[:, None]
            return float(-(prior(theta) + self.own(theta) + past(theta))[0, 0])

        mode = optimize.minimize(cost, axes @ mean + 0.1, method="Nelder-Mead", options={"maxiter": 5000}).x
        lines, widths = [], []
        for centre, unit, reach in zip(mode, np.eye(2), np.linalg.norm(axes * sd, axis=1), strict=True):
            scale = 1.0
            while cost(mode + scale * unit) + cost(mode - scale * unit) - 2 * cost(mode) > 25:
                scale /= 2
            t = np.linspace(-1, 1, points) * np.arcsinh((8 * reach + np.abs(mode - axes @ mean).max()) / scale)
            lines.append(centre + scale * np.sinh(t))
            widths.append(np.log(scale * np.cosh(t) * (t[1] - t[0])))
        self.theta = back @ np.array([line.ravel() for line in np.meshgrid(*lines, indexing="ij")])
        self.base = prior(self.theta) + np.add.outer(*widths).ravel() + np.linalg.slogdet(back)[1]
        self.history = past(self.theta)[0]
        self.power_priors = np.array([special.softmax(self.base + d * self.history) for d in np.exp(_LOG_DELTAS)])
        self.power_priors[self.power_priors < 1e-150] = 0  # subnormal products are slow

    def _curves(self, outcomes: Array) -> Array:
        """log m(y|δ) at `_LOG_DELTAS`, for each outcome."""
        own = likelihood(self.family, self.x, outcomes)(self.theta)
        top = own.max(axis=1, keepdims=True)
        return np.log(np.exp(np.maximum(own - top, -340)) @ self.power_priors.T) + top

    def _log_masses(self, curves: Array, a: float, b: float) -> Array:
        log_delta = special.log_expit(_LOGITS)
        values = CubicSpline(_LOG_DELTAS, curves, axis=1)(np.maximum(log_delta, _LOG_DELTAS[0]))
        return values + a * log_delta + b * special.log_expit(-_LOGITS) - special.betaln(a, b) + np.log(_STEP)

    def log_marginals(self, shapes: Sequence[tuple[float, float]], outcomes: Array | None = None) -> Array:
        """(R, priors), under Beta priors with these shapes. The default outcome is the observed one."""
        curves = self._curves(self.y[None] if outcomes is None else outcomes)
        return np.array([special.logsumexp(self._log_masses(curves, a, b), axis=1) for a, b in shapes]).T

    def log_bfs(self, shapes: Sequence[tuple[float, float]], outcomes: Array | None = None) -> Array:
        marginals = self.log_marginals([*shapes, (1, 1)], outcomes)
        return marginals[:, :-1] - marginals[:, -1:]

    def at(self, delta: float) -> tuple[float, Array, Array]:
        """The log marginal likelihood, and the posterior means and SDs, at one δ."""
        power = special.log_softmax(self.base + delta * self.history)
        joint = power + self.own(self.theta)[0]
        weights = special.softmax(joint)
        mean = self.theta @ weights
        return float(special.logsumexp(joint)), mean, np.sqrt((self.theta - mean[:, None]) ** 2 @ weights)

    def mean_delta(self, a: float, b: float) -> float:
        return float(special.softmax(self._log_masses(self._curves(self.y[None]), a, b)[0]) @ special.expit(_LOGITS))
