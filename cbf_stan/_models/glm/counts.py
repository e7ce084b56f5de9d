"""What the families for counts share: a log link, and an offset that is the log of each row's exposure."""

import numpy as np
from scipy.special import gammaln, xlogy

from ..._data import COUNT, Design, Rows
from ..._math.arrays import Array, distinct_rows
from ..model import HistoricalSize
from ..regression.links import LOG_LINK
from ..regression.mean_scales import RATE
from .family import Family


def poisson_counts(log_mean: Array, rng: np.random.Generator) -> Array:
    """Return a Poisson count for each of these log means."""
    return rng.poisson(np.exp(np.minimum(log_mean, 40))).astype(float)  # NumPy's limit is e^43


class CountFamily(Family):
    """A likelihood for counts whose mean is exp(eta). Its arms are compared by their rates per unit of exposure."""

    outcome = COUNT
    ratio = "rate ratio"
    contrasts = ("rate_difference", "rate_ratio")
    mean_name = "rate"
    mean_scale = RATE
    link = LOG_LINK
    rows_are_patients = False

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 300, out=eta), out=eta)

    def constant(self, y: Array, trials: Array) -> Array:
        return -gammaln(y + 1)

    def exposure(self, rows: Rows) -> Array:
        return np.exp(rows.offset)

    def averaged_patterns(self, x: Array, rows: Rows) -> tuple[Array, Array]:
        # A rate is per unit of exposure, so that splitting a patient's time into rows changes nothing.
        design, pattern = distinct_rows(np.column_stack([x, np.zeros(len(x))]))
        exposure = self.exposure(rows)
        return design, np.bincount(pattern, exposure / exposure.sum())

    def pooled_log_likelihood(self, rows: Rows, mean: float) -> float:
        return float(xlogy(rows.y.sum(), mean) - mean * self.exposure(rows).sum()) if mean >= 0 else -np.inf

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        exposure = history.weight @ self.exposure(history)
        exposure /= size.count if size.unit == "patients" and size.count else history.weight.sum()
        return exposure, f"{size.unit} with an exposure of {exposure:.3g}, the history's mean"

    def plan_notes(self, design: Design) -> tuple[str, ...]:
        planned, historical = (self.exposure(rows).sum() for rows in (design.current, design.historical))
        beside = "" if design.published else f", and the historical one {historical:,.6g}"
        return (f"The planned exposure is {planned:,.6g} in all{beside}.",)
