"""What the baselines share. An outcome is (2, rows): the time s, in the history's unit, and 1 for an event."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import xlogy

from ..._data import Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..regression.likelihood import Likelihood
from ..regression.patterns import LARGEST_ETA, LARGEST_SINGLE, Patterns
from .censoring import observed_censoring
from .visits import visit_warnings

_BLOCK = 2**17


class Hazards(Likelihood):
    """The cumulative hazard is exp(eta) times a baseline. `values` are the coefficients, then any auxiliary ones."""

    support = "survival"
    ratio = "hazard ratio"
    largest_dispersion = 1.4  # a few long survivors can raise the estimate by a fifth
    overdispersion_remedy = (
        'The baseline hazard may have the wrong shape: use baseline="piecewise", with more breaks where it changes.'
    )

    def __init__(self, time_unit: float) -> None:
        self.time_unit = time_unit
        """The history's total time over its events."""

    def predictor(self, x: Array, offset: Array, values: Array) -> Array:
        """eta (R, rows), from the design's rows and values (p, R)."""
        return values[: x.shape[1]].T @ x.T + offset

    @abstractmethod
    def cumulative(self, times: Array, values: Array) -> Array:
        """The baseline (R, n) at times (n,) or (R, n)."""

    @abstractmethod
    def log_baseline(self, times: Array, values: Array) -> Array:
        """The log of its slope."""

    @abstractmethod
    def inverse(self, heights: Array, values: Array) -> Array:
        """The times at which the baseline reaches these heights (R, n); infinite if it never does."""

    def event_times(self, x: Array, offset: Array, values: Array, rng: np.random.Generator) -> Array:
        eta = np.clip(self.predictor(x, offset, values), -LARGEST_ETA, LARGEST_ETA)
        with np.errstate(all="ignore"):
            return np.maximum(self.inverse(rng.standard_exponential(eta.shape) * np.exp(-eta), values), 1e-300)

    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        times = self.event_times(x, rows.offset, values, rng)
        return censored(times, observed_censoring(observed, len(times), rng))

    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        (time, event), eta = rows.y, self.predictor(x, rows.offset, values)
        log_hazard = eta + self.log_baseline(np.where(event > 0, time, 1), values)
        return event * log_hazard - np.exp(np.minimum(eta, LARGEST_ETA)) * self.cumulative(time, values)

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        (time, event), point = rows.y, values[:, None]
        relative = np.exp(np.minimum(self.predictor(rows.x, rows.offset, point), LARGEST_ETA))
        return DispersionScore.of_hazards((relative * self.cumulative(time, point))[0], event)

    def outcome_warnings(self, rows: Rows, where: str) -> tuple[str, ...]:
        return visit_warnings(rows.y[0], rows.y[1], where)

    def mean_likelihood(
        self, observed: Array, rows: Rows, alike: Array, past: Rows
    ) -> tuple[Callable[[float], float], float]:
        """The mean is the number of events in a unit of the user's time."""
        time, events = observed[:, alike].sum(axis=1) * [self.time_unit, 1]
        mean = past.y[1].sum() / past.y[0].sum() / self.time_unit
        return lambda rate: float(xlogy(events, rate) - rate * time) if rate >= 0 else -np.inf, float(mean)

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        found, width = np.empty(theta[:, 0].shape), max(_BLOCK // len(patterns.x), 16)
        single = len(patterns.x) >= 32 and patterns.y[0].sum() < 1e4
        for index, points in enumerate(theta):
            own = patterns.take(np.array([index]))
            for start in range(0, points.shape[1], width):
                block = points[:, start : start + width]
                total = self.expected(own, block, np.float32 if single else np.float64).astype(float)
                # Single precision caps the hazard far lower, which matters only where the times rule a point out.
                if single and not rough and (far := ~(total < 1e25)).any():
                    total[far] = self.expected(own, block[:, far], np.float64)
                found[index, start : start + width] = self.linear(own, block) - total
        return found

    @abstractmethod
    def linear(self, patterns: Any, theta: Array) -> Array:
        """(S,): the part of one data set's log likelihood that needs no pass over the rows, at points (p, S)."""

    @abstractmethod
    def expected(self, patterns: Any, theta: Array, kind: Any) -> Array:
        """(S,): that less the log likelihood, computed in this precision."""


def capped_exp(values: Array, share: float = 1.0) -> Array:
    """It overwrites the values. `share` leaves room for a product of several."""
    cap = share * (LARGEST_SINGLE if values.dtype == np.float32 else LARGEST_ETA)
    return np.exp(np.minimum(values, cap, out=values), out=values)


def censored(times: Array, censoring: Array) -> Array:
    """Outcomes (R, 2, rows)."""
    return np.stack([np.minimum(times, censoring), times <= censoring], axis=1)
