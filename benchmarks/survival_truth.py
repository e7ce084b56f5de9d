"""Evidence curves of two-arm survival models, by one large weighted sample. It shares no code with cbf_stan.

A study is an array (3, rows) of times in the history's unit, events and arms. θ is the log hazards or the intercept,
the arm's coefficient, and then the logs of any shape and latent rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special, stats

from .truth import _LOG_DELTAS, Array, Quadrature

_RUNGS = np.exp(np.concatenate([np.arange(-16, -8, 2.0), np.arange(-8, 0.1, 0.5)]))


def _exp(values: Array) -> Array:
    return np.exp(np.clip(values, -300, 300))


@dataclass(frozen=True)
class Hazard:
    baseline: str
    breaks: Sequence[float] = ()
    sd: float = 10.0

    @property
    def prior_sd(self) -> Array:
        auxiliary = {"weibull": [1], "cure": [1, 2]}.get(self.baseline, [])
        return np.array([self.sd] * (len(self.breaks) + 2) + auxiliary, dtype=float)

    def log_likelihood(self, study: Array, theta: Array) -> Array:
        """(S,), at points (p, S)."""
        rows, counts = np.unique(study, axis=1, return_counts=True)
        total = np.zeros(theta.shape[1])
        if self.baseline in ("piecewise", "exponential"):
            edges = [0, *self.breaks, np.inf]
            for arm in (0, 1):
                time, event, _ = study[:, study[2] == arm]
                for index in range(len(edges) - 1):
                    low, high, log_hazard = edges[index], edges[index + 1], theta[index] + arm * theta[-1]
                    total += event[(time > low) & (time <= high)].sum() * log_hazard
                    total -= np.clip(time - low, 0, high - low).sum() * _exp(log_hazard)
            return total
        shape, relative = _exp(theta[2]), [_exp(theta[0]), _exp(theta[0] + theta[1])]
        for (time, event, arm), count in zip(rows.T, counts, strict=True):
            power = shape * np.log(time) + (theta[3] if self.baseline == "cure" else 0)
            height = _exp(power)
            if event:
                total += count * (theta[0] + arm * theta[1] + theta[2] + power - np.log(time))
                total -= count * height if self.baseline == "cure" else 0
            total -= count * relative[int(arm)] * (-np.expm1(-height) if self.baseline == "cure" else height)
        return total

    def event_times(self, theta: Array, arm: Array, rng: np.random.Generator) -> Array:
        """At one point (p,). The cure model's come from its latent causes, one by one."""
        if self.baseline == "cure":
            causes = rng.poisson(np.exp(theta[0] + theta[1] * arm))
            first = np.array([rng.exponential(size=count).min(initial=np.inf) for count in causes])
            return (first / np.exp(theta[3])) ** np.exp(-theta[2])
        if self.baseline == "weibull":
            return rng.exponential(np.exp(-theta[0] - theta[1] * arm)) ** np.exp(-theta[2])
        times = np.zeros(len(arm))
        for index, start in enumerate([0, *self.breaks]):
            times = np.where(times >= start, start + rng.exponential(np.exp(-theta[index] - theta[-1] * arm)), times)
        return times


class PlainModel(Protocol):
    """A likelihood, under independent normal priors with the mean 0."""

    @property
    def prior_sd(self) -> Array: ...

    def log_likelihood(self, study: Array, theta: Array, /) -> Array: ...


class WeightedSample(Quadrature):
    """Sobol points from a mixture of the initial prior and Student t densities, in place of a grid.

    The densities are fitted along a ladder of powers: of the history alone, and of the history with the current study.
    """

    def __init__(
        self, model: PlainModel, current: Array | None, history: Array, seed: int, each: int = 2**12
    ) -> None:
        rng, sd = np.random.default_rng(seed), model.prior_sd
        size, prior = len(sd), stats.multivariate_normal(np.zeros(len(sd)), np.diag(sd**2))

        def draw(part: tuple[Array, Array], count: int) -> Array:
            uniform = stats.qmc.Sobol(size + 1, seed=rng, bits=52).random(count).T
            spread = np.sqrt(stats.chi2.ppf(uniform[0], 4) / 4)
            return part[0][:, None] + np.linalg.cholesky(part[1]) @ special.ndtri(uniform[1:]) / spread

        def density(part: tuple[Array, Array], theta: Array) -> Array:
            return stats.multivariate_t(*part, df=4, allow_singular=False).logpdf(theta.T)

        def moved(part: tuple[Array, Array], own: float, delta: float) -> tuple[Array, Array]:
            for _ in range(2):
                theta = draw(part, 1024)
                logs = prior.logpdf(theta.T) + delta * model.log_likelihood(history, theta) - density(part, theta)
                if own and current is not None:
                    logs += own * model.log_likelihood(current, theta)
                while ((weights := special.softmax(logs)) ** 2).sum() > 1 / 30 and np.ptp(np.sort(logs)[-60:]) > 1:
                    logs /= 2
                part = theta @ weights, np.cov(theta, aweights=weights)
            return part

        parts = [start := (np.zeros(size), np.diag(sd**2))]
        for delta in _RUNGS:
            parts.append(moved(parts[-1], 0, delta))
        if current is not None:
            for power in _RUNGS:
                start = moved(start, power, 0)
            for delta in (0, *_RUNGS[1:-5:2], *_RUNGS[-5:]):
                parts.append(start := moved(start, 1, delta))
        self.theta = np.hstack([draw(part, each) for part in parts])
        mixture = np.full(self.theta.shape[1], -np.inf)
        for part in parts:
            mixture = np.logaddexp(mixture, density(part, self.theta))
        self.base = prior.logpdf(self.theta.T) - mixture - np.log(each)
        self.history = model.log_likelihood(history, self.theta)
        if current is not None:
            self.y, own = current, model.log_likelihood(current, self.theta)[None]
            self.own = lambda theta: own

    def _curves(self, outcomes: Array) -> Array:
        """For the observed outcome alone."""
        own, powers = self.own(self.theta)[0], (self.base + np.exp(at) * self.history for at in _LOG_DELTAS)
        return np.array([[_log_total(power + own) - _log_total(power) for power in powers]])


def _log_total(logs: Array) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs[logs > top - 40] - top).sum()))
