"""What calibrating, fitting, comparing and the tipping point ask of a model, and the records that it returns."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.mixtures import MixturePrior, two_parts
from .._core.priors import Beta, BetaMixture, Comparator, EmpiricalBayes, Fixed, Hypothesis, Prior
from .._evidence.records import Curve, Evidence
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._math.distribution import Distribution, Tabulated, Weighted
from .._math.importance import GROUPS
from .._math.marginals import EstimatedCDF
from .._math.spline import Normalizer
from .._math.two_parts import TwoParts
from .._work.run import Run
from .base import ModelBase
from .prior_influence import Shift, influence_warnings

_PART_SAMPLING = Sampling(4, 4000)
"""The draws of one part of a mixture. A tipping point is a ratio of tail areas, so it needs more than a fit does."""


@dataclass(frozen=True)
class HistoricalSize:
    """The size of the part of the history that δ = 1 borrows in full."""

    count: float
    """It is NaN for a publication that does not state its patients."""
    words: str = "historical patients"
    """What is counted, as the definition of the number borrowed names it."""
    unit: str = "patients"
    events: float | None = None
    """The events among those patients, where a time to an event is the outcome."""

    def weighted(self) -> "HistoricalSize":
        """Return the same size, with words which say that the patients are counted by their weights."""
        return replace(self, words=f"weighted {self.words}")

    def borrowed(self, mean_delta: float, se: float = 0.0) -> Estimate | None:
        """Return the number borrowed, from the posterior mean of δ and that mean's error; None if there is no count."""
        if math.isnan(self.count):
            return None
        definition = f"the posterior mean of delta times the {self.count:,.0f} {self.words}"
        return Estimate(mean_delta * self.count, se * self.count, definition)


@dataclass(frozen=True)
class Fit:
    """A model's posterior under one prior, before it is summarized."""

    draws: dict[str, Array]
    """The draws (chains, draws) of each quantity, by its name."""
    log_marginal_likelihood: Estimate | None
    """The log marginal likelihood of the current data, or None if it is not known."""
    borrowed: Estimate | None
    """The number of historical patients borrowed, or None if it is not known."""
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    stats: dict[str, Array] = field(default_factory=dict)
    """Stan's sampler statistics. They are empty where there was no MCMC."""
    exact: dict[str, Tabulated] = field(default_factory=dict)
    """The marginal posteriors that are known without sampling, by name."""
    curve: Curve | None = None
    """The log evidence as a function of δ, where the fit computed it."""
    mixture: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    """For each part of a mixture prior, its prior weight, its posterior weight, and the error of that."""
    cdfs: dict[str, EstimatedCDF] = field(default_factory=dict)
    """Marginal distribution functions that were estimated from weighted draws, where those are sound."""
    delta_se: float = 0.0
    """The error of a fixed δ that was estimated, as it is by empirical Bayes."""


@dataclass(frozen=True, eq=False)
class ArmCurves:
    """One arm's fitted survival with its 95% band, and its Kaplan–Meier curve in each study.

    `mean`, `low` and `high` are at `SurvivalCurves.times`. `current` and `historical` are at `SurvivalCurves.steps`.
    """

    label: str
    mean: Array
    low: Array
    high: Array
    current: Array
    historical: Array
    patients: list[int]
    """The arm's patients in the current study, and then in the history. `events` has the same order."""
    events: list[int]
    entered: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """In that order too, the step at which the first patient is at risk. The curve is of those who reached it."""


@dataclass(frozen=True, eq=False)
class SurvivalCurves:
    """Every arm's survival curves. They are on grids in the user's unit of time, so they hold no patient rows."""

    times: Array
    """The times of the fitted curves."""
    steps: Array
    """The times of the Kaplan–Meier curves."""
    arms: list[ArmCurves]
    horizon: float
    """The time at which the arms are compared."""
    controlled: bool
    """Whether the first arm is known to be the control of the others."""
    left_out: int
    """The number of historical patients in arms that the current study lacks."""
    weighted: bool = False
    """Whether the history's Kaplan–Meier curves are weighted. Its counts of patients and events never are."""


@dataclass(frozen=True, eq=False)
class ArmShares:
    """One arm's share of each category: fitted, with its 95% interval, and observed in each study.

    The arrays have a value for each of `CategoryShares.categories`. A study with no patient in the arm has NaN.
    """

    label: str
    mean: Array
    low: Array
    high: Array
    current: Array
    historical: Array
    patients: list[int]
    """The arm's patients in the current study, and then in the history."""


@dataclass(frozen=True, eq=False)
class CategoryShares:
    """Every arm's shares of an ordinal outcome's categories."""

    outcome: str
    categories: list[str]
    """The labels, from the lowest to the highest."""
    arms: list[ArmShares]
    controlled: bool
    """Whether the first arm is known to be the control."""
    left_out: int
    """The historical patients who are in none of these arms."""
    weighted: bool
    """Whether the historical shares are of weighted patients."""


class FittingInterface(ModelBase):
    """The methods by which a model's observed data are analysed."""

    @abstractmethod
    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        """Return the Bayes factors of the priors against the last of them, and the means to replicate those.

        `method` and `replicates` are as in `calibrate`.
        """

    @property
    def informs_delta(self) -> bool:
        """Whether the current study has patients like the history's, by whom agreement with it can be judged."""
        return True

    def fit(self, prior: Prior, sampling: Sampling, run: Run) -> Fit:
        """Return the posterior under any prior that applies. Empirical Bayes estimates δ, and then holds it fixed."""
        self.require(prior)
        if isinstance(prior, Beta | BetaMixture | Fixed):
            return self.fit_power(prior, sampling, run)
        if isinstance(prior, EmpiricalBayes):
            delta, curve, diagnostics = self.best_delta(run.fork("best"))
            fit = self.fit_power(Fixed(delta), sampling, run)
            if (borrowed := fit.borrowed) is not None and delta.se:
                # At δ = 0 nothing is borrowed, and the count says nothing of its slope.
                borrowed = Estimate(borrowed, borrowed * delta.se / (delta or np.inf), borrowed.definition)
            return replace(
                fit, curve=curve, diagnostics=diagnostics + fit.diagnostics, borrowed=borrowed, delta_se=delta.se
            )
        return self.fit_comparator(prior, sampling, run)

    @abstractmethod
    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        """Return the posterior under a power prior, whose δ is fixed or has this prior."""

    def fit_comparator(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        """Return the posterior under a prior that has no δ. A model that accepts one must define this."""
        raise NotImplementedError

    @abstractmethod
    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        """Return the δ at which the evidence curve is highest, that curve, and its diagnostics."""

    @abstractmethod
    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        """Return the posterior of one effect at a fixed δ, found without MCMC if possible, and its diagnostics."""

    def posterior_under(
        self, prior: Prior, effect: str, run: Run, sampling: Sampling | None = None
    ) -> tuple[Distribution, Fit]:
        """Return the posterior of one effect under any prior that applies, and the fit that it comes from."""
        fit = self.fit(prior, Sampling(1, 4) if self.exact else sampling or Sampling(), run)
        if effect in fit.exact:
            return fit.exact[effect], fit
        # Long stretches of a chain are nearly independent, so their spread gives the error.
        draws = (fit.draws if effect in fit.draws else self.contrast_draws(fit.draws))[effect].reshape(GROUPS, -1)
        return Weighted(draws, np.full(draws.shape, 1 / draws.size)), fit

    def two_parts(self, prior: MixturePrior, effect: str, run: Run) -> tuple[TwoParts, Diagnostics]:
        """Return an effect's posteriors under the part of a mixture that borrows and under the rest, and warnings."""
        posteriors, fits = zip(
            *(self.posterior_under(part, effect, run, _PART_SAMPLING) for part in two_parts(prior)), strict=True
        )
        first, second = (fit.log_marginal_likelihood for fit in fits)
        diagnostics = sum((Diagnostics(warnings=fit.diagnostics.warnings) for fit in fits), Diagnostics())
        if first is None or second is None:
            raise InputError(
                f"The marginal likelihoods of the parts of {prior} could not be estimated, so its posterior weights "
                f"are not known. Use a narrower initial prior or fewer parameters. {' '.join(diagnostics.warnings)}"
            )
        return TwoParts(posteriors, first - second, float(np.hypot(first.se, second.se))), diagnostics

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Return the draws of each contrast between the arms, from a fit's draws of the quantities."""
        return {}

    def survival_curves(self, draws: dict[str, Array]) -> SurvivalCurves | None:
        """Return the survival curves from a fit's draws, or None unless a time to an event is the outcome."""
        return None

    def category_shares(self, draws: dict[str, Array]) -> CategoryShares | None:
        """Return each arm's shares of the categories from a fit's draws, or None unless the outcome is ordinal."""
        return None

    def conflict_under(self, prior: Prior) -> str:
        """Return a sentence if the current data conflict with what this prior borrows from, and else nothing."""
        return self.info.conflict

    def initial_prior_shifts(self, delta: float, effect: str | None = None) -> list[Shift]:
        """Return how far the initial prior moves an effect at this δ; by default, the model's own effect."""
        return []

    def fit_warnings(self, delta: float) -> tuple[str, ...]:
        """Return the warnings about assumptions that depend on how much a fit borrows."""
        return influence_warnings(self.initial_prior_shifts(delta))

    @property
    def history_key(self) -> str | None:
        """A key that is equal for models with the same `log_c`, or None if there is no such work to share."""
        return None

    def log_c(self) -> Normalizer | None:
        """Return log C(δ), the power prior's log normalizing constant, or None if there is no such work to share."""
        return None
