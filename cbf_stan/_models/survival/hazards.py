"""What the likelihoods for a time to an event share: proportional hazards, with right censoring.

An outcome is (2, n): the time in the history's unit, and 1 for an event or 0 for censoring. Other shapes are as in
`regression/likelihood.py`.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import xlogy

from ..._data import TIME_TO_EVENT, Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..model import HistoricalSize
from ..regression.likelihood import Likelihood, MeanLikelihood
from ..regression.mean_scales import PROPORTION, RATE
from ..regression.patterns import LARGEST_ETA, LARGEST_SINGLE, Patterns
from .censoring import observed_censoring
from .visits import visit_warnings

_BLOCK = 2**17
"""The hazards that are computed at once: few enough to stay in the processor's cache."""


class Hazards(Likelihood):
    """A likelihood whose cumulative hazard is exp(eta) times a baseline. A subclass defines that baseline."""

    outcome = TIME_TO_EVENT
    mean_scale = PROPORTION  # an arm's mean outcome is its survival at the horizon
    set_by_outcomes = "breaks are"
    ratio = "hazard ratio"
    largest_dispersion = 1.4  # a few long survivors can raise the estimate by a fifth
    overdispersion_remedy = (
        'The baseline hazard may have the wrong shape: use baseline="piecewise", with more breaks where it changes.'
    )

    def __init__(self, time_unit: float) -> None:
        self.time_unit = time_unit
        """The history's total time over its events."""

    def predictor(self, x: Array, offset: Array, values: Array) -> Array:
        """Return the log relative hazards eta (R, n), from the design's rows (n, k) and the values (p, R)."""
        return values[: x.shape[1]].T @ x.T + offset

    @abstractmethod
    def cumulative(self, times: Array, values: Array) -> Array:
        """Return the baseline's cumulative hazard (R, n), at times (n,) or (R, n) and the values (p, R)."""

    @abstractmethod
    def log_baseline(self, times: Array, values: Array) -> Array:
        """Return the log of the baseline's hazard (R, n), at times (n,) and the values (p, R)."""

    @abstractmethod
    def inverse(self, heights: Array, values: Array) -> Array:
        """Return the times (R, n) at which `cumulative` reaches these heights (R, n); infinite if it never does."""

    def event_times(self, x: Array, offset: Array, values: Array, rng: np.random.Generator) -> Array:
        """Return uncensored times to the event (R, n), for the rows `x` and each of the values (p, R)."""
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

    def events(self, rows: Rows) -> Array:
        return rows.y[1]

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        return 1.0, "patients whose survival to the horizon is known"

    def mean_likelihood(self, current: Rows, history: Rows) -> MeanLikelihood:
        """Return the likelihood of a constant rate: the number of events in a unit of the user's time."""
        time, events = current.y.sum(axis=1) * [self.time_unit, 1]
        historical_time, historical_events = history.y @ history.weight
        return MeanLikelihood(
            lambda rate: float(xlogy(events, rate) - rate * time) if rate >= 0 else -np.inf,
            float(historical_events / historical_time / self.time_unit),
            RATE.possible,
        )

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        result, width = np.empty(theta[:, 0].shape), max(_BLOCK // len(patterns.x), 16)
        single = len(patterns.x) >= 32 and patterns.y[0].sum() < 1e4
        for index, points in enumerate(theta):
            own = patterns.take(np.array([index]))
            for start in range(0, points.shape[1], width):
                block = points[:, start : start + width]
                total = self.expected(own, block, np.float32 if single else np.float64).astype(float)
                # Single precision caps the hazard far lower, which matters only where the times rule a point out.
                if single and not rough and (far := ~(total < 1e25)).any():
                    total[far] = self.expected(own, block[:, far], np.float64)
                result[index, start : start + width] = self.linear(own, block) - total
        return result

    @abstractmethod
    def linear(self, patterns: Any, theta: Array) -> Array:
        """Return the part (S,) of one data set's log likelihood that needs no pass over the rows, at `theta` (p, S)."""

    @abstractmethod
    def expected(self, patterns: Any, theta: Array, kind: Any) -> Array:
        """Return `linear` less the log likelihood (S,), which is mostly the expected events, in this precision."""


def capped_exp(values: Array, share: float = 1.0) -> Array:
    """Return exp() in place of the values, capped to stay finite. A `share` below 1 leaves room for a product."""
    cap = share * (LARGEST_SINGLE if values.dtype == np.float32 else LARGEST_ETA)
    return np.exp(np.minimum(values, cap, out=values), out=values)


def censored(times: Array, censoring: Array) -> Array:
    """Return the outcomes (R, 2, n) that these event times and censoring times (R, n) give."""
    return np.stack([np.minimum(times, censoring), times <= censoring], axis=1)
