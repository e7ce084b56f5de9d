"""What calibration and fitting ask of a model."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.priors import SAM, Beta, BetaMixture, Commensurate, EmpiricalBayes, Fixed, Hypothesis, Prior, RobustMAP
from .._data import Planned
from .._evidence.records import Curve, Evidence, Findings
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._math.distribution import Distribution, Tabulated
from .._math.marginals import EstimatedCDF
from .._work.files import plain
from .._work.run import Run

GROUPED_PLAN = (
    "Planned counts patients, but these rows are groups of them. Give current as a table of the planned groups, "
    "with any outcomes: simulate ignores them."
)


@dataclass(frozen=True)
class About:
    """What a result keeps of its model. It holds no patient rows."""

    title: str
    settings: dict[str, Any]
    hashes: dict[str, str]
    description: list[dict[str, str]]
    """Both studies side by side."""
    effect: str
    """The quantity of interest, unless the user names another."""
    threshold: float | None
    """Its value under no effect, if it has one."""
    ratios: dict[str, str] = field(default_factory=dict)
    """For each coefficient whose exponential has a name, that name."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    planned: bool = False
    effect_is_clear: bool = True
    """If not, `effect` only leads the tables: a conclusion needs the user to name one."""
    effect_caveat: str = ""
    """A warning for a threshold that is given for `effect` without naming it."""
    arms: str = ""
    """What was taken as the treatment and the control, in words."""
    no_effect: dict[str, float] = field(default_factory=dict)
    """For each contrast between the arms, its value under no effect."""
    why_no_contrasts: str = "This result has no contrasts. They come from a new fit of a GLM, or of a two-arm Binomial."
    recoded: bool = False
    """Whether the control arm is coded as anything but 0 or the baseline."""
    conflict: str = ""
    """A sentence, if the studies conflict."""
    unit: str = "patients"
    """What is counted as borrowed."""

    @property
    def all_notes(self) -> tuple[str, ...]:
        return (*self.notes, *filter(None, [self.arms]))


@dataclass(frozen=True)
class Lenders:
    """The part of the history that δ = 1 borrows in full."""

    count: float
    words: str = "historical patients"
    unit: str = "patients"

    def borrowed(self, mean_delta: float, se: float = 0.0) -> Estimate:
        definition = f"the posterior mean of delta times the {self.count:,.0f} {self.words}"
        return Estimate(mean_delta * self.count, se * self.count, definition)


@dataclass(frozen=True)
class Fit:
    draws: dict[str, Array]
    """(chains, draws) of each quantity."""
    log_marginal_likelihood: Estimate | None
    borrowed: Estimate | None
    findings: Findings = field(default_factory=Findings)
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


class Model(ABC):
    _about: About

    @abstractmethod
    def _weigh(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        """Bayes factors of the priors against the last of them."""

    @abstractmethod
    def _fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit: ...

    @abstractmethod
    def _best_delta(self, run: Run) -> tuple[Estimate, Curve, Findings]:
        """Where the evidence curve is highest."""

    @abstractmethod
    def _at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Findings]:
        """The posterior of one quantity at a fixed δ, with no MCMC if possible."""

    @abstractmethod
    def _predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        """From flat draws of the quantities that a fit gives."""

    @property
    @abstractmethod
    def _quantities(self) -> tuple[str, ...]:
        """The names that a fit gives, without delta."""

    @property
    def _effects(self) -> tuple[str, ...]:
        """All that a conclusion can be about."""
        return tuple(dict.fromkeys((*self._quantities, *self._about.no_effect)))

    def _contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        """From a fit's draws of the quantities."""
        return {}

    def _applies(self, prior: Prior) -> bool:
        return not isinstance(prior, RobustMAP | SAM | Commensurate)

    def _informative_weight(self, prior: RobustMAP | SAM) -> float:
        """The prior weight of the informative part."""
        raise NotImplementedError

    def _fit_comparator(self, prior: RobustMAP | SAM | Commensurate, sampling: Sampling, run: Run) -> Fit:
        raise NotImplementedError

    @abstractmethod
    def _with_outcome(self, outcome: Any) -> "Model":
        """The same design with other current outcomes."""

    def _as_design(self) -> "Model":
        """The model for a simulation, in which nothing depends on the current outcomes."""
        return self

    def _for_scenarios(self, set_: Sequence[Collection[str]], drifting: str, effect: str) -> tuple["Model", Findings]:
        """The model for scenarios that each set these names, and what their results must be read with."""
        return self, Findings()

    def _require(self, prior: Prior) -> None:
        if not self._applies(prior):
            models = "GLM" if isinstance(prior, Commensurate) else "GLM, Binomial and Normal"
            raise InputError(
                f"{type(prior).__name__} does not apply to a {type(self).__name__}; it is defined for {models}. "
                "Use Beta, BetaMixture, Fixed or EmpiricalBayes."
            )

    def _fit(self, prior: Prior, sampling: Sampling, run: Run) -> Fit:
        self._require(prior)
        if isinstance(prior, Beta | BetaMixture | Fixed):
            return self._fit_power(prior, sampling, run)
        if isinstance(prior, EmpiricalBayes):
            delta, curve, findings = self._best_delta(run.fork("best"))
            fit = self._fit_power(Fixed(delta), sampling, run)
            if (borrowed := fit.borrowed) is not None and delta.se:
                # At δ = 0 nothing is borrowed, and the count says nothing of its slope.
                borrowed = Estimate(borrowed, borrowed * delta.se / (delta or np.inf), borrowed.definition)
            return replace(fit, curve=curve, findings=findings + fit.findings, borrowed=borrowed, delta_se=delta.se)
        return self._fit_comparator(prior, sampling, run)

    def __repr__(self) -> str:
        return f"<{self._about.title}>"


def check_model(model: object, planned: bool = False) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model (GLM, Binomial, Normal or CustomModel), not {type(model).__name__}.")
    if model._about.planned and not planned:
        raise InputError("This trial is only planned, so it has no outcomes to analyse. Use simulate with it.")
    return model


def digest(*parts: object) -> str:
    """A SHA-256 hash of arrays and plain values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(str(part.shape).encode() + np.ascontiguousarray(part, "<f8").tobytes())
        else:
            state.update(repr(part).encode() + b"\0")
    return state.hexdigest()


def sources(current: object, historical: object, table: object, study: str | None) -> dict[str, Any]:
    """Where the data came from, for the provenance: paths and labels as given, and frames by their kind."""

    def name(source: object) -> Any:
        if isinstance(source, list | tuple):
            return [name(each) for each in source]
        return str(source) if isinstance(source, str | int | float | os.PathLike) else f"<{type(source).__name__}>"

    named = {"current": name(current), "historical": name(historical)}
    if isinstance(current, Planned):
        named["planned"] = plain(vars(current)) | {
            "covariates": None if current.covariates is None else name(current.covariates)
        }
    return named if table is None else named | {"table": name(table), "study": study}


def sam_weight(log_likelihood: Callable[[float], float], mean: float, prior: SAM) -> float:
    """R / (1 + R), where R sets the historical mean against the better of two means `difference` away."""
    centre = mean if prior.historical_mean is None else prior.historical_mean
    own = log_likelihood(centre)
    other = max(log_likelihood(centre - prior.difference), log_likelihood(centre + prior.difference))
    if max(log_likelihood(centre + step * prior.difference) for step in (-1e-3, 1e-3)) == -np.inf:
        raise InputError(f"SAM's historical_mean, {centre:g}, is not a possible mean of this outcome.")
    if other == -np.inf:
        raise InputError(
            f"SAM's difference, {prior.difference:g}, leads from the historical mean {centre:.3g} to no possible "
            "mean. For a yes/no outcome give a difference in proportions, such as 0.1."
        )
    return float(np.exp(-np.logaddexp(0, other - own)))
