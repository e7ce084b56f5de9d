"""Turning a posterior of θ into the tables, draws and marginal likelihood that a fit reports."""

import numpy as np

from ..._core.estimate import Estimate
from ..._core.model_info import ModelInfo
from ..._evidence.stan import Sampling
from ..._math.arrays import Array
from ..._math.distribution import Tabulated
from ..._work.run import Run
from ..model import Fit, HistoricalSize
from .algebra import PowerPriorAlgebra
from .updates import Mixture, Update


class PosteriorQuantities(PowerPriorAlgebra):
    """The quantities of a fit: θ, and in a two-arm trial the treated arm's parameter and the contrasts."""

    info: ModelInfo
    patients: float | None
    """The number of historical patients, if it is known."""

    def derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        """Return the posteriors of the treated arm and the contrasts, given θ's as a table and as an update."""
        return {}

    def derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return draws of the treated arm's parameter and of the contrasts, in the shape of the draws `theta`."""
        return {}

    def treated_log_marginal(self) -> float:
        """Return the log marginal likelihood of the treated arm, whose data do not bear on θ, or 0 if there is none."""
        return 0.0

    def tables(self, update: Update) -> dict[str, Tabulated]:
        """Return the posterior of every quantity by name, given that of θ."""
        theta = update.table()
        return {"theta": theta, **self.derived(theta, update)}

    def independent_draws(self, update: Update, sampling: Sampling, run: Run) -> tuple[dict[str, Array], Array]:
        """Return draws (chains, draws) of every quantity, and the index of each draw's δ or τ."""
        rng = run.rng("draws")
        theta, picks = update.draw((sampling.chains, sampling.draws), rng)
        return {"theta": theta, **self.derived_draws(theta, rng)}, picks

    def marginal(self, update: Update) -> Estimate | None:
        """Return the log marginal likelihood of all the current data, or None if it is not finite."""
        value = update.log_marginal + self.treated_log_marginal()
        return Estimate(value, 0, "exact") if np.isfinite(value) else None

    def fit_one_delta(self, update: Mixture, finer: Mixture, delta: Tabulated, sampling: Sampling, run: Run) -> Fit:
        """Return the fit under a single δ, whose posterior is `delta`.

        The tables come from the posterior `update`. The draws and the marginal likelihood come from `finer`, which is
        the same posterior on nodes that are at least as fine.
        """
        draws, picks = self.independent_draws(finer, sampling, run)
        return Fit(
            draws | {"delta": finer.delta[picks]},
            self.marginal(finer),
            None if self.patients is None else HistoricalSize(self.patients).borrowed(delta.mean),
            exact=self.tables(update) | {"delta": delta},
        )
