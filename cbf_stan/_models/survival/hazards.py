"""What the likelihoods for a time to an event share: proportional hazards, right censoring and delayed entry.

An outcome is (2, n): the time in the history's unit, and 1 for an event or 0 for censoring. Other shapes are as in
`regression/likelihood.py`.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from ..._data import TIME_TO_EVENT, Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..model import HistoricalSize
from ..regression.likelihood import Likelihood, MeanLikelihood
from ..regression.mean_scales import PROPORTION, RATE
from ..regression.patterns import LARGEST_ETA, LARGEST_SINGLE, Patterns, in_row_blocks
from .censoring import observed_censoring
from .visits import visit_warnings

_BLOCK = 2**17
"""The hazards that are computed at once: few enough to stay in the processor's cache."""


class Stratum(NamedTuple):
    """The indices that pick out one stratum, as a model of its own with a single baseline."""

    members: Array | slice
    """Its rows."""
    columns: Array | slice
    """Its columns of the design matrix."""
    places: Array | slice
    """Its parameters."""


class Hazards(Likelihood):
    """A likelihood whose cumulative hazard is exp(eta) times the baseline of the patient's stratum."""

    baseline: "Baseline"
    """The likelihood of one stratum."""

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
        """The history's total time at risk over its events."""

    @abstractmethod
    def strata(self, rows: Rows) -> Iterator[Stratum]:
        """Yield each stratum that these rows have."""

    def event_times(self, x: Array, rows: Rows, values: Array, rng: np.random.Generator) -> Array:
        """Return uncensored times to the event (R, n), for the covariates `x` and each of the values (p, R).

        Each is drawn given that the patient had no event before the entry.
        """
        baseline, times = self.baseline, rng.standard_exponential((values.shape[1], len(x)))
        for members, columns, places in self.strata(rows):
            own, entry = values[places], rows.entry[members]
            eta = baseline.predictor(x[members][:, columns], rows.offset[members], own)
            with np.errstate(all="ignore"):
                heights = times[:, members] * np.exp(-np.clip(eta, -LARGEST_ETA, LARGEST_ETA))
                heights += baseline.cumulative(entry, own) if entry.any() else 0
                times[:, members] = baseline.inverse(heights, own)
        return np.maximum(times, rows.entry * (1 + 1e-12) + 1e-300)

    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        times = self.event_times(x, rows, values, rng)
        return censored(times, observed_censoring(observed, len(times), rng, rows.entry))

    def _hazards(self, x: Array, rows: Rows, values: Array) -> tuple[Array, Array]:
        """Return each row's log hazard at its event (R, n), and its cumulative hazard while at risk (R, n)."""
        baseline, (log_hazard, cumulative) = self.baseline, np.empty((2, values.shape[1], len(x)))
        for members, columns, places in self.strata(rows):
            (time, event), own, entry = rows.y[:, members], values[places], rows.entry[members]
            eta = baseline.predictor(x[members][:, columns], rows.offset[members], own)
            log_hazard[:, members] = eta + baseline.log_baseline(np.where(event > 0, time, 1), own)
            heights = baseline.cumulative(time, own) - (baseline.cumulative(entry, own) if entry.any() else 0)
            cumulative[:, members] = np.exp(np.minimum(eta, LARGEST_ETA)) * heights
        return log_hazard, cumulative

    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        log_hazard, cumulative = self._hazards(x, rows, values)
        return rows.y[1] * log_hazard - cumulative

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        return DispersionScore.of_hazards(self._hazards(rows.x, rows, values[:, None])[1][0], rows.y[1])

    def outcome_warnings(self, rows: Rows, where: str) -> tuple[str, ...]:
        return visit_warnings(rows.y[0], rows.y[1], rows.entry, where)

    def events(self, rows: Rows) -> Array:
        return rows.y[1]

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        return 1.0, "patients whose survival to the horizon is known"

    def mean_likelihood(self, current: Rows, history: Rows) -> MeanLikelihood:
        """Return the likelihood of a constant rate: the number of events in a unit of the user's time."""
        time, events = (current.y[0] - current.entry).sum() * self.time_unit, current.y[1].sum()
        historical_time, historical_events = np.array([history.y[0] - history.entry, history.y[1]]) @ history.weight
        return MeanLikelihood(
            lambda rate: float(xlogy(events, rate) - rate * time) if rate >= 0 else -np.inf,
            float(historical_events / historical_time / self.time_unit),
            RATE.possible,
        )


class Baseline(Hazards):
    """A likelihood with one stratum. A subclass defines its baseline hazard."""

    intervals = 1
    """The number of the coefficients, which come first, that set the baseline's level."""

    def __init__(self, time_unit: float) -> None:
        super().__init__(time_unit)
        self.baseline = self

    def strata(self, rows: Rows) -> Iterator[Stratum]:
        yield Stratum(slice(None), slice(None), slice(None))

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

    def thinned(self, patterns: Patterns, rows: int) -> Patterns:
        # Patients' times at risk vary widely. With only the rows that serve a GLM, the shortcut's error would double.
        return patterns.thinned(4 * rows) if len(patterns.count) > 6 * rows else patterns

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        return in_row_blocks(partial(self._log_likelihood, rough=rough), patterns, theta)

    def _log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        """Return what `log_likelihood` does, in one pass over the rows."""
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
