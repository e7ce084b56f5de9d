"""What a regression's likelihood provides. No other code asks what kind of outcome a model has.

In shapes, R counts sets of outcomes, S points, n rows, k coefficients and p parameters. `theta` holds the coefficients
and then the auxiliary parameters in their unconstrained form, such as log σ. `values` holds the same with the
auxiliary parameters on their own scale, and has the parameters on its first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._data import Design, Rows
from ..._data.outcomes import Outcome
from ..._math.arrays import Array, distinct_rows
from ..._math.dispersion import DispersionScore
from ..fitting import CategoryShares
from ..model import HistoricalSize
from .contrasts import Contrasts
from .links import Link
from .mean_scales import MeanScale
from .parameters import Block, Naming, Role
from .patterns import CollapsedRows, Patterns

Curvature = tuple[Array, Array, Array]
"""A log density (R,), its gradient (R, p) and its negative Hessian (R, p, p)."""


@dataclass(frozen=True)
class StanRows:
    """One study as the Stan programs take it."""

    x: Array
    """(n, k)"""
    offset: Array
    """(n,)"""
    statistics: Array
    """(n, columns): the sufficient statistics, in the order of `Likelihood.stan_statistics`."""
    constant: float
    """The part of the log likelihood that holds no parameter."""


class Kernel(ABC):
    """What a density needs of one study's log likelihood, as a function of its sufficient statistics."""

    name: str
    """The name of its Stan file: in stan/families for a `Likelihood`, and else in stan/histories."""
    cost: float
    """Roughly the nanoseconds that one row takes at one point."""

    @abstractmethod
    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        """Return the log likelihood (R, S) less `patterns.constant`, at `theta` (R, p, S).

        `rough` allows single precision throughout.
        """

    @abstractmethod
    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> Curvature:
        """Return the log likelihood less its constant (R,), its gradient (R, p) and its information (R, p, p).

        `theta` is (R, p).
        """

    def own_curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> Curvature:
        """Return `curvature` for a study that has auxiliary parameters of its own, but shares coefficients.

        Its gradient in the coefficients is then not 0 at the mode, so no term may be left out on that ground.
        """
        return self.curvature(patterns, theta, rough)

    def stan_rows(self, patterns: Patterns) -> StanRows:
        """Return the first set of outcomes for Stan. A row whose statistics are all 0 must add nothing there."""
        return StanRows(
            patterns.x, patterns.offset, np.column_stack([patterns.y[0], patterns.count]), patterns.constant[0]
        )

    def log_normalizer(self, studies: Sequence[Patterns], mean: Array, sd: Array) -> Callable[[Array], float] | None:
        """Return log C as a function of the studies' δ, or None if it needs sampling.

        The parameters have independent normal priors with these means and SDs (p,). A coefficient's mean is 0.
        """
        return None

    def thinned(self, patterns: Patterns, rows: int) -> Patterns:
        """Return a weighted sample of about this many rows with nearly the same curvature, or else all the rows."""
        return patterns


class Likelihood(Kernel):
    """The distribution of a regression's outcomes, given each row's linear predictor and any auxiliary parameters."""

    title: str
    """What a printout calls the model."""
    outcome: Outcome
    """How its outcomes are written in a formula, read and checked."""
    auxiliary_blocks: tuple[Block, ...] = ()
    """Its parameters besides the coefficients."""
    stan_statistics: tuple[str, ...]
    """The names of the statistics that its Stan function takes for each row, in order."""
    mean_scale: MeanScale
    """The scale of an arm's mean outcome."""

    methods = ""
    """What a report's methods must say of it, besides its title."""
    link: Link | None = None
    """The link of its mean outcome. Only a likelihood that has one can take a published control arm."""
    published_arm_caveat = ""
    """What a result says if the likelihood of a published control arm does not follow from this one."""
    ratio: str | None = None
    """What the exponential of a slope is called, if it has a name."""
    coefficient_scale = "on the scale of the linear predictor"
    """How a conclusion names the scale of a coefficient that is not the log of a `ratio`."""
    largest_effect = 16.0
    """The largest true effect that is searched for, in units of `predictor_size`."""
    map_baseline_prior: tuple[float, float] | None = None
    """The mean and SD of MAP's prior on the studies' mean baseline, if it has a default besides the initial prior."""
    rows_are_patients = True
    """Whether `Rows.trials` counts patients. If not, a row may be a patient, a part of one's time or a whole arm."""
    set_by_outcomes = "initial prior is"
    """The defaults that follow the current outcomes, as the subject and verb of a sentence."""
    ridged = False
    """Whether the posterior may have a thin ridge, which then gets proposals of its own."""
    largest_dispersion = 1.2
    """The outcomes' variance, over the model's, up to which there is no warning."""
    overdispersion_remedy = ""
    """What to do where the outcomes vary more than this likelihood allows. It is empty if they cannot."""

    @property
    def key(self) -> object:
        """Return a value that is equal for likelihoods that are the same function of the rows."""
        return self.name

    def for_design(self, design: Design) -> Self:
        """Return the likelihood for these data, or raise an `InputError` if it cannot have their formula."""
        return self

    # Parameters

    def naming(self, design: Design) -> Naming:
        """Return the quantities that results show in place of the `values`. By default they are the same."""
        return Naming((*design.names, *self.auxiliary), design.intercepts)

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """Return the names of the parameters besides the coefficients."""
        return tuple(name for block in self.auxiliary_blocks for name in block.names)

    @classmethod
    def auxiliary_block(cls, name: str) -> Block | None:
        """Return the auxiliary block that has a parameter of this name, or None if there is none."""
        return next((block for block in cls.auxiliary_blocks if name in block.names), None)

    def blocks(self, design: Design) -> tuple[Block, ...]:
        """Return all the parameters of a model with this design: the baseline, the slopes, then the auxiliary ones."""
        slopes = tuple(name for name in design.names if name not in design.intercepts)
        return Block(design.intercepts, Role.BASELINE), Block(slopes, Role.SLOPE), *self.auxiliary_blocks

    def names_with(self, role: Role, design: Design) -> tuple[str, ...]:
        """Return the names of the parameters that have this role."""
        return tuple(name for block in self.blocks(design) if block.role is role for name in block.names)

    def constrain(self, theta: Array) -> Array:
        """Return the `values` (p, ...) of the points `theta` (p, ...)."""
        return self._transformed(theta, [block.transform.constrain for block in self.auxiliary_blocks])

    def unconstrain(self, values: Array) -> Array:
        """Return the points `theta` (p, ...) that have these `values` (p, ...)."""
        return self._transformed(values, [block.transform.unconstrain for block in self.auxiliary_blocks])

    def _transformed(self, points: Array, functions: Sequence[Callable[[Array], Array]]) -> Array:
        """Return a copy of the points (p, ...), with one function applied to each auxiliary block."""
        points, start = points.copy(), len(points) - len(self.auxiliary)
        for block, function in zip(self.auxiliary_blocks, functions, strict=True):
            points[start : start + len(block.names)] = function(points[start : start + len(block.names)])
            start += len(block.names)
        return points

    def default_prior(self, rows: Rows, x: Array) -> tuple[Array, Array]:
        """Return the means (p,) and SDs (p,) of the default initial prior on `theta`, for the design matrix `x`.

        It may follow the scale of the outcomes of `rows`.
        """
        auxiliary = [block.prior_sd for block in self.auxiliary_blocks for _ in block.names]
        sd = np.append(np.full(x.shape[1], Block.prior_sd), auxiliary)
        return np.zeros(len(sd)), sd

    def unit(self, rows: Rows) -> float:
        """Return the size of a large effect on the linear predictor, for outcomes like those of these rows."""
        return 1.0

    def predictor_size(self, terms: Array, auxiliary: Sequence[float]) -> float:
        """Return the size against which rounding in a linear predictor is judged, given its largest `terms` (k,)."""
        return 1.0

    # The density

    @abstractmethod
    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        """Return the rows, ready to turn any outcomes into this likelihood's weighted sufficient statistics.

        `places` says in which column of `rows.x` each of the design's coefficients is.
        """

    def statistics(self, patterns: Patterns) -> Array:
        """Return statistics (R, any), such that sets of outcomes with equal ones have proportional likelihoods."""
        return patterns.y

    def thinned_with_slope(self, patterns: Patterns, rows: int) -> tuple[Patterns, Array | None]:
        """Return `thinned` for many sets of outcomes, and the slopes (R, k) of any linear term that was taken out."""
        return patterns, None

    # New outcomes

    @abstractmethod
    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        """Return R sets of new outcomes for the rows with covariates `x`, one for each of `values` (p, R).

        `observed` is the real outcomes, of which a replicate may keep a part, such as the censoring.
        """

    @abstractmethod
    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        """Return each row's log likelihood (R, n), without its weight, at `values` (p, R)."""

    def expected_outcomes(self, x: Array, rows: Rows, values: Array, rng: np.random.Generator) -> Array | None:
        """Return outcomes whose log likelihood is the expected one at `values` (p,), or None if there are none."""
        return None

    # Sizes and means

    def exposure(self, rows: Rows) -> Array:
        """Return what each row's outcome is out of (n,): its patients, or its time at risk."""
        return rows.trials

    def events(self, rows: Rows) -> Array | None:
        """Return each row's events (n,) if they are counted as borrowed beside the patients, and else None."""
        return None

    def averaged_patterns(self, x: Array, rows: Rows) -> tuple[Array, Array]:
        """Return the distinct rows (n, k + 1) of `x` beside the offset, and each one's share (n,) of the exposure."""
        design, pattern = distinct_rows(np.column_stack([x, rows.offset]))
        exposure = self.exposure(rows)
        return design, np.bincount(pattern, exposure / exposure.sum())

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        """Return the factor that `MeanScale.information` leaves out, and the patients that it is for, in words.

        `values` (p,) are the history's estimates.
        """
        return 1.0, "patients"

    @abstractmethod
    def mean_likelihood(self, current: Rows, history: Rows) -> "MeanLikelihood":
        """Return what SAM's weight is computed from, for current rows that are like the history's."""

    def plan_notes(self, design: Design) -> tuple[str, ...]:
        """Return notes on what was assumed of a planned trial."""
        return ()

    # Checks

    def can_estimate(self, rows: Rows) -> bool:
        """Return whether these outcomes alone give the parameters a scale, as checks between studies need."""
        return True

    def can_misfit(self, rows: Rows) -> bool:
        """Return whether these rows' outcomes could vary more than the likelihood allows."""
        return bool(self.overdispersion_remedy)

    def excess_variance(self, rows: Rows, values: Array) -> DispersionScore:
        """Return by how much these outcomes vary more than they should, at the values (p,) that fit them best."""
        return DispersionScore()

    def check_statistics(self, design: Design, y: Array) -> dict[str, Array] | None:
        """Return statistics (R,) of R sets of the current outcomes for a predictive check, or None for the usual."""
        return None

    def category_shares(self, design: Design, contrasts: Contrasts, named: Array) -> CategoryShares | None:
        """Return each arm's shares at draws of the named quantities (names, S), or None if there are no categories."""
        return None

    def defined(self, name: str) -> str:
        """Return a parameter's name for a message, with its meaning in brackets if results do not show it."""
        for block in self.auxiliary_blocks:
            if block.meanings and name in block.names:
                return f"{name} ({block.meanings[block.names.index(name)]})"
        return name

    def outcome_warnings(self, rows: Rows, where: str) -> tuple[str, ...]:
        """Return warnings about how the outcomes of the "current" or the "historical" rows were recorded."""
        return ()

    def arm_warnings(self, design: Design, where: str) -> tuple[str, ...]:
        """Return warnings that the "current" or the "historical" arms differ in a way that the model cannot show."""
        return ()

    def recording_warnings(self, design: Design) -> tuple[str, ...]:
        """Return warnings that the history seems to record the outcome otherwise than the current study does."""
        return ()

    def effect_warnings(
        self, design: Design, gradients: Iterable[Array], delta: float, has_own: bool
    ) -> tuple[str, ...]:
        """Return warnings that a misfit makes an effect's interval too narrow, at this weight on the history.

        `gradients` has each main effect's change (k,) for a step of 1 in each coefficient, in the control's coding.
        `has_own` is whether the history has its own copy of an auxiliary parameter.
        """
        return ()


@dataclass(frozen=True)
class MeanLikelihood:
    """The current outcomes' log likelihood as a function of one mean that they share, and the history's mean."""

    log_likelihood: Callable[[float], float]
    historical_mean: float
    possible: tuple[float, float]
    """The lowest and the highest value that the mean can have."""
