"""What calibration and fitting ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.model_info import NOT_RANDOMIZED, ModelInfo
from .._core.priors import (
    USUAL,
    Beta,
    BetaMixture,
    Comparator,
    EmpiricalBayes,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    pools_studies,
)
from .._evidence.records import Curve, Evidence
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._math.distribution import Distribution, Tabulated
from .._math.marginals import EstimatedCDF
from .._math.spline import Normalizer
from .._work.run import Run
from .prior_influence import Shift, influence_warnings
from .prior_summary import PriorSummary, StudyEstimate
from .trials import AnalysisPlan, Trials

GROUPED_PLAN = (
    "Planned counts patients, but these rows are groups of them. Give current as a table of the planned groups, "
    "with any outcomes: simulate ignores them."
)


@dataclass(frozen=True)
class HistoricalSize:
    """The part of the history that δ = 1 borrows in full."""

    count: float
    words: str = "historical patients"
    unit: str = "patients"
    events: float | None = None
    """Among them, where a time to an event is the outcome."""

    def borrowed(self, mean_delta: float, se: float = 0.0) -> Estimate:
        definition = f"the posterior mean of delta times the {self.count:,.0f} {self.words}"
        return Estimate(mean_delta * self.count, se * self.count, definition)


@dataclass(frozen=True)
class Fit:
    draws: dict[str, Array]
    """(chains, draws) of each quantity."""
    log_marginal_likelihood: Estimate | None
    borrowed: Estimate | None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    stats: dict[str, Array] = field(default_factory=dict)
    """Stan's sampler statistics; empty where there was no MCMC."""
    exact: dict[str, Tabulated] = field(default_factory=dict)
    curve: Curve | None = None
    mixture: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    """Each part's prior weight, its posterior weight, and the error of that."""
    cdfs: dict[str, EstimatedCDF] = field(default_factory=dict)
    """From weighted draws, where those are sound."""
    delta_se: float = 0.0
    """The error of a fixed δ that was estimated."""


@dataclass(frozen=True)
class Predictive:
    """Observed outcomes (n,), with replicates and pointwise log likelihoods (draws, n)."""

    observed: dict[str, Array]
    replicated: dict[str, Array]
    log_likelihood: Callable[[], dict[str, Array]]


@dataclass(frozen=True, eq=False)
class ArmCurves:
    """One arm's fitted survival with its 95% band, and its Kaplan–Meier curve in each study."""

    label: str
    mean: Array
    low: Array
    high: Array
    current: Array
    historical: Array
    patients: list[int]
    """Current, then historical, as are the events."""
    events: list[int]


@dataclass(frozen=True, eq=False)
class SurvivalCurves:
    """On grids in the user's unit of time, so they hold no patient rows."""

    times: Array
    """Of the fitted curves."""
    steps: Array
    """Of the Kaplan–Meier curves."""
    arms: list[ArmCurves]
    horizon: float
    controlled: bool
    """Whether the first arm is known to be the control of the others."""
    left_out: int
    """The historical patients in arms that the current study lacks."""


class Model(ABC):
    """All that the analyses, the report and the commands know of a model."""

    info: ModelInfo
    exact: ClassVar[bool] = False
    """Whether its results need no sampling. Its outcomes are then totals for each arm, and not rows."""
    ranks_rows: ClassVar[bool] = False
    """Whether a row's replicate is independent of its outcome, so that rows can be ranked by their predictions."""
    usual_contrasts: ClassVar[tuple[str, ...]] = ()
    """Those that a simulation lists among its true values without being asked."""
    check_guide: ClassVar[str] = ""
    """How to read `check_statistics`."""

    @abstractmethod
    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        """Bayes factors of the priors against the last of them."""

    @abstractmethod
    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit: ...

    @abstractmethod
    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        """Where the evidence curve is highest."""

    @abstractmethod
    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        """The posterior of one quantity at a fixed δ, with no MCMC if possible."""

    @abstractmethod
    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        """From flat draws of the quantities that a fit gives."""

    @property
    @abstractmethod
    def quantities(self) -> tuple[str, ...]:
        """The names that a fit gives, without delta."""

    @property
    def effects(self) -> tuple[str, ...]:
        """All that a conclusion can be about."""
        return tuple(dict.fromkeys((*self.quantities, *self.info.no_effect)))

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        """The current trial's patients by arm, or in all; empty if not known."""
        return ()

    @property
    def informs_delta(self) -> bool:
        """Whether the current study has patients like the history's, by whom agreement with it can be judged."""
        return True

    @property
    def driftable(self) -> tuple[str, ...]:
        """All that can drift in a scenario."""
        return self.effects

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        """From a fit's draws of the quantities."""
        return {}

    def survival_curves(self, draws: dict[str, Array]) -> SurvivalCurves | None:
        """From a fit's draws of the quantities, where a time to an event is the outcome."""
        return None

    def check_statistics(self, outcomes: dict[str, Array]) -> dict[str, Array] | None:
        """Its own statistics (R,) for a predictive check, of outcomes (R, rows) that start with the observed ones."""
        return None

    def applies(self, prior: Prior) -> bool:
        return not isinstance(prior, Comparator)

    def informative_weight(self, prior: Robust) -> float:
        """The prior weight of the informative part."""
        raise NotImplementedError

    def fit_comparator(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        raise NotImplementedError

    def describe(self, prior: Hypothesis | Fixed | Comparator, sampling: Sampling, run: Run) -> PriorSummary:
        """What the prior says of the control arm before the trial. Only `SAM`'s weight may use the current outcomes."""
        raise InputError(f"describe_prior needs a built-in model: a {self.info.settings['model']} has no control rate.")

    def study_estimates(self) -> list[StudyEstimate]:
        """Of what `describe` speaks of, from each historical study alone; then from the current one, unless planned."""
        return []

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        """Return the warnings about the assumptions that an analysis makes under any of these priors."""
        pooled = self.info.heterogeneity and any(pools_studies(prior, self.info.each) for prior in priors)
        uncontrolled = (
            f"{NOT_RANDOMIZED} Any difference between the studies' patients, care or measurement is taken for an "
            "effect of the treatment, and the outcomes cannot reveal it. Fix the prior before the trial, and show "
            "with simulate how drift changes the type I error."
        )
        return Diagnostics(
            warnings=(*[uncontrolled] * self.info.uncontrolled, *[self.info.heterogeneity] * bool(pooled))
        )

    def conflict_under(self, prior: Prior) -> str:
        """Return a sentence if the current data conflict with what this prior borrows from, and else nothing."""
        return self.info.conflict

    def initial_prior_shifts(self, delta: float, effect: str | None = None) -> list[Shift]:
        """Return how far the initial prior moves an effect at this δ; by default, the model's own effect."""
        return []

    def fit_warnings(self, delta: float) -> tuple[str, ...]:
        """Return the warnings about assumptions that depend on how much a fit borrows."""
        return influence_warnings(self.initial_prior_shifts(delta))

    @abstractmethod
    def with_outcome(self, outcome: Any) -> "Model":
        """The same design with other current outcomes."""

    @abstractmethod
    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        """Of every quantity in a scenario. Those not given take the history's estimates."""

    @abstractmethod
    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        """Every trial of each scenario analysed: all that can occur, or else `count` simulated ones."""

    @staticmethod
    @abstractmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        """The model, as a report's methods state it. A loaded result has only the settings."""

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        """The settings as the public class takes them, for code that makes the model again."""
        return settings

    @staticmethod
    def usual_null(effect: str) -> float | None:
        """A quantity's value under no effect, where that is clear."""
        return None

    @property
    def history_key(self) -> str | None:
        """Models with the same key have the same `log_c`. None if there is no work to share."""
        return None

    def log_c(self) -> Normalizer | None:
        return None

    def before_trial(self) -> "Model":
        """Return the model whose prior is described: a design that measures the same quantity as a fit does."""
        return self.as_design()

    def as_design(self) -> "Model":
        """The model for a simulation, in which nothing depends on the current outcomes."""
        return self

    def for_scenarios(self, set_: Sequence[Collection[str]], drifting: str, effect: str) -> tuple["Model", Diagnostics]:
        """The model for scenarios that each set these names, and what their results must be read with."""
        return self, Diagnostics()

    def require(self, prior: Prior) -> None:
        if not self.applies(prior):
            usable = [
                type(each).__name__ for each in USUAL.values() if not isinstance(each, str) and self.applies(each)
            ]
            raise InputError(
                f"{type(prior).__name__} does not apply to a {self.info.settings['model']}. "
                f"Use one such as {', '.join(dict.fromkeys(usable))}."
            )

    def fit(self, prior: Prior, sampling: Sampling, run: Run) -> Fit:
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

    def __repr__(self) -> str:
        return f"<{self.info.title}>"
