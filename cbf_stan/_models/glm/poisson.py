"""Poisson regression with a log link."""

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..._math.dispersion import DispersionScore
from ..regression.patterns import LARGEST_ETA, LARGEST_SINGLE
from .counts import CountFamily, poisson_counts
from .family import Canonical


class Poisson(Canonical, CountFamily):
    """Counts whose variance equals their mean."""

    name = "poisson"
    title = "Poisson regression"
    stan_statistics = ("events", "exposure")
    cost = 2.0
    overdispersion_remedy = (
        'Use family="negative_binomial" (--family negative_binomial), with one row for each patient. '
        "If the patients' follow-up differs, check that the formula has it, as in offset(log(time))."
    )

    def cumulant(self, eta: Array, count: Array) -> Array:
        cap = LARGEST_SINGLE if eta.dtype == np.float32 else LARGEST_ETA
        if eta.max() > cap:
            np.clip(eta, -cap, cap, out=eta)
        return count @ np.exp(eta, out=eta)

    def cumulants(self, eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta, out=eta)
        return mean, mean, mean.copy()

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        mean = count * np.exp(np.minimum(eta, LARGEST_ETA))
        return y * eta - mean, y - mean, mean

    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        return poisson_counts(eta, rng)

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        mean = self.mean(rows.x @ values + rows.offset)
        return DispersionScore.of_counts(rows.x, rows.y - mean, mean, 1.0, np.ones(len(mean), bool))
