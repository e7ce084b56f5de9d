"""The ways to borrow: priors on the weight δ, and the comparators that have no δ."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv

from .._math.arrays import Array, log_sum_exp
from .._math.quadrature import Nodes, make_nodes
from . import checks, limits
from .errors import InputError

CBF = "CBF"
"""In a list of priors, this stands for the one that calibration selects."""


def _format_value(value: Any, digits: int) -> str:
    """Return a prior's argument as text: a number, another prior, or the rows of a mixture's components."""
    if isinstance(value, _PrintedPrior):
        return value._write(digits)  # noqa: SLF001
    if isinstance(value, tuple):
        return (
            "["
            + ", ".join("(" + ", ".join(_format_value(number, digits) for number in row) + ")" for row in value)
            + "]"
        )
    return f"{value:.{digits}g}"


class _PrintedPrior:
    """The base of every prior, which makes it print as it is typed on the command line."""

    def _write(self, digits: int) -> str:
        """Return the prior as text, with this many significant digits.

        The first fields are given by position, and keyword fields by name where they are not the default.
        """
        arguments = [
            (f"{entry.name}=" if entry.kw_only else "") + _format_value(getattr(self, entry.name), digits)
            for entry in fields(self)  # type: ignore[arg-type]
            if not entry.kw_only or getattr(self, entry.name) != entry.default
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __str__(self) -> str:
        return self._write(6)


ONLY_IF_GIVEN = "only_if_given"
"""The mark of a field that a `repr` and a stored file leave out while it is None, so that they read as released."""


class _WithVaguePart(_PrintedPrior):
    """The base of the priors that mix an informative part with a vague one."""

    vague_mean: float | None
    vague_sd: float | None

    def _check_vague_part(self) -> None:
        for name, check in (("vague_mean", checks.number), ("vague_sd", checks.positive)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name), name))

    def __repr__(self) -> str:
        arguments = [
            f"{entry.name}={getattr(self, entry.name)!r}"
            for entry in fields(self)  # type: ignore[arg-type]
            if getattr(self, entry.name) is not None or ONLY_IF_GIVEN not in entry.metadata
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True)
class Beta(_PrintedPrior):
    """A Beta(a, b) prior on the weight δ of the historical data.

    Parameters
    ----------
    a, b : float
        The shapes. A larger `a` borrows more; a larger `b` borrows less.

    Examples
    --------
    >>> print(Beta(6, 0.5), round(Beta(6, 0.5).quantile(0.5), 2))
    Beta(6, 0.5) 0.96
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            object.__setattr__(self, name, checks.positive(getattr(self, name), f"Beta's shape {name}"))

    def quantile(self, probability: float) -> float:
        """Return the δ below which the prior has this probability."""
        return float(betaincinv(self.a, self.b, checks.number(probability, "probability", 0, 1)))


@dataclass(frozen=True)
class BetaMixture(_PrintedPrior):
    """A mixture of Beta priors on δ. It can also stand in a calibration grid.

    Parameters
    ----------
    components : sequence of Beta
    weights : sequence of float
        One for each component. They sum to 1.

    Examples
    --------
    >>> print(BetaMixture([Beta(0.5, 6), Beta(6, 0.5)], [0.5, 0.5]))
    0.5 Beta(0.5, 6) + 0.5 Beta(6, 0.5)
    """

    components: Sequence[Beta]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        if not isinstance(self.components, Iterable) or not isinstance(self.weights, Iterable):
            raise InputError("BetaMixture takes a list of Beta priors and a list of weights.")
        components = tuple(self.components)
        weights = tuple(checks.number(weight, "A mixture weight", 0, 1) for weight in self.weights)
        if not components or not all(isinstance(component, Beta) for component in components):
            raise InputError("BetaMixture's components must be one or more Beta priors, such as Beta(6, 0.5).")
        if len(weights) != len(components):
            raise InputError(f"BetaMixture has {len(components)} components but {len(weights)} weights.")
        if abs(sum(weights) - 1) > 1e-6:
            raise InputError(f"BetaMixture's weights must sum to 1, not {sum(weights):g}.")
        object.__setattr__(self, "components", components)
        object.__setattr__(self, "weights", weights)

    def quantile(self, probability: float) -> float:
        """Return the δ below which the prior has this probability."""
        ends = [component.quantile(probability) for component in self.components]
        low, high = min(ends), max(ends)
        for _ in range(60):
            middle = (low + high) / 2
            below = sum(weight * betainc(part.a, part.b, middle) for weight, part in parts(self))
            low, high = (middle, high) if below < probability else (low, middle)
        return high

    def _write(self, digits: int) -> str:
        pairs = zip(self.weights, self.components, strict=True)
        return " + ".join(f"{weight:.{digits}g} {part._write(digits)}" for weight, part in pairs)  # noqa: SLF001


@dataclass(frozen=True)
class Fixed(_PrintedPrior):
    """A power prior with a fixed weight: 0 ignores the historical data, and 1 pools it.

    Parameters
    ----------
    delta : float
        The power, from 0 to 1, to which the historical likelihood is raised.

    Examples
    --------
    >>> print(Fixed(0.5))
    Fixed(0.5)
    """

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.number(self.delta, "Fixed's delta", 0, 1))


@dataclass(frozen=True)
class EmpiricalBayes(_PrintedPrior):
    """A power prior with δ fixed where the evidence for the current data is highest.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> posterior = cbf.fit(cbf.Normal(current=(3, 1), historical=(0, 1)), EmpiricalBayes())
    >>> print(round(posterior.summary().loc["delta", "mean"], 3))
    0.125
    """


@dataclass(frozen=True, repr=False)
class RobustMAP(_WithVaguePart):
    """The robust meta-analytic-predictive prior: an informative part mixed with a vague one.

    Parameters
    ----------
    weight : float
        The prior weight of the informative part.
    vague_mean, vague_sd : float, optional
        The mean and SD of the vague part. For `Normal` the defaults are the historical estimate, and 10 times the
        larger standard error. Where an effect is borrowed, ``vague_mean=0`` centres that part on no effect.
        In a regression they are for the treatment's coefficient, if it is borrowed, and default to its initial prior.
        `Binomial` takes only `vague_mean`, which is a rate: the part is a Beta with the initial prior's a + b.

    Examples
    --------
    >>> print(RobustMAP(0.8))
    RobustMAP(0.8)
    >>> print(RobustMAP(0.7, vague_mean=0, vague_sd=3.5))
    RobustMAP(0.7, vague_mean=0, vague_sd=3.5)
    """

    weight: float = 0.5
    _: KW_ONLY
    vague_mean: float | None = field(default=None, metadata={ONLY_IF_GIVEN: True})
    vague_sd: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", checks.number(self.weight, "RobustMAP's weight", 0, 1))
        self._check_vague_part()


@dataclass(frozen=True, repr=False)
class MAP(_WithVaguePart):
    """The meta-analytic-predictive prior, which estimates how much the studies vary.

    Each study's parameter is N(μ, τ²), on the logit scale for a rate, and the new study's is one more draw.

    Parameters
    ----------
    weight : float
        Below 1, the rest goes to the vague part that `RobustMAP` has.
    tau_scale : float, optional
        The scale of τ's half-normal prior. The default is 1 for a rate. For `Normal` it is half of one patient's SD
        where that is known; every result says what it took.
    mean, mean_sd : float, optional
        The mean and SD of μ's normal prior. The defaults are 0 and 2 for a rate, a flat prior for `Normal`, and the
        initial prior for a regression.
    vague_mean, vague_sd : float, optional
        As in `RobustMAP`. For `Normal`, the vague part is by default centred on the MAP prior's mean, and at least
        3 times as wide as that prior.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> model = cbf.Binomial((10, 40), [(23, 107), (12, 44), (19, 51), (9, 78)])
    >>> list(cbf.fit(model, MAP(0.8)).summary().index)
    ['theta', 'tau']
    """

    weight: float = 1.0
    _: KW_ONLY
    tau_scale: float | None = None
    mean: float | None = None
    mean_sd: float | None = None
    vague_mean: float | None = field(default=None, metadata={ONLY_IF_GIVEN: True})
    vague_sd: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", checks.number(self.weight, "MAP's weight", 0, 1))
        if self.mean is not None:
            object.__setattr__(self, "mean", checks.number(self.mean, "MAP's mean"))
        for name in ("tau_scale", "mean_sd", "vague_sd"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.positive(getattr(self, name), f"MAP's {name}"))
        self._check_vague_part()


@dataclass(frozen=True, kw_only=True)
class ControlPrior(_PrintedPrior):
    """A mixture given as the prior on the control rate or mean, such as one that RBesT fitted.

    It stands in for the historical data, which are then not used again.

    Parameters
    ----------
    beta : list of (weight, a, b)
        For `Binomial`, and for a `GLM` whose history is a `Published` control arm's risk.
    normal : list of (weight, mean, sd)
        For `Normal`, and for a regression whose history is a `Published` effect or mean.

    Examples
    --------
    >>> print(ControlPrior(beta=[(0.63, 42.5, 77.2), (0.37, 7.2, 12.4)]))
    ControlPrior(beta=[(0.63, 42.5, 77.2), (0.37, 7.2, 12.4)])
    """

    beta: Sequence[tuple[float, float, float]] | None = None
    normal: Sequence[tuple[float, float, float]] | None = None

    def __post_init__(self) -> None:
        if (self.beta is None) == (self.normal is None):
            raise InputError(
                "Give ControlPrior one of beta=[(weight, a, b), ...] and normal=[(weight, mean, sd), ...]."
            )
        family, form = ("normal", "(weight, mean, sd)") if self.beta is None else ("beta", "(weight, a, b)")
        given = np.array(getattr(self, family), dtype=object)
        if given.ndim != 2 or given.shape[1] != 3 or not 0 < len(given) <= 100:
            raise InputError(f"ControlPrior's {family} must be a list of 1 to 100 components, each {form}.")
        check_second = checks.number if family == "normal" else checks.positive
        rows = tuple(
            (
                checks.number(weight, f"The weight in {form}", 0, 1),
                check_second(first, f"The second value in {form}"),
                checks.positive(last, f"The last value in {form}"),
            )
            for weight, first, last in given
        )
        # Printed weights are rounded.
        if abs((total := sum(row[0] for row in rows)) - 1) > 0.0101:
            raise InputError(f"ControlPrior's weights must sum to 1, not {total:g}. Each component is {form}.")
        object.__setattr__(self, family, rows)


@dataclass(frozen=True, repr=False)
class SAM(_WithVaguePart):
    """The self-adapting mixture: `RobustMAP` with a weight that falls as the outcomes conflict.

    Parameters
    ----------
    difference : float
        The smallest change in the mean outcome that matters clinically.
    historical_mean : float, optional
        The mean outcome that the current data are compared with. The default comes from the history.
    vague_mean, vague_sd : float, optional
        As in `RobustMAP`.
    informative : MAP or ControlPrior, optional
        The informative part, in place of `RobustMAP`'s.

    Examples
    --------
    >>> print(SAM(difference=0.1))
    SAM(0.1)
    """

    difference: float
    _: KW_ONLY
    historical_mean: float | None = None
    vague_mean: float | None = field(default=None, metadata={ONLY_IF_GIVEN: True})
    vague_sd: float | None = None
    informative: MAP | ControlPrior | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.informative, MAP | ControlPrior | None):
            raise InputError(f"SAM's informative part must be a MAP or a ControlPrior, not {self.informative!r:.60}.")
        if isinstance(self.informative, MAP) and self.informative != informative_part(self.informative):
            raise InputError(
                "SAM sets the weight itself. Leave weight out of its MAP, and give any vague_mean or vague_sd to SAM."
            )
        object.__setattr__(self, "difference", checks.positive(self.difference, "SAM's difference"))
        if self.historical_mean is not None:
            object.__setattr__(self, "historical_mean", checks.number(self.historical_mean, "historical_mean"))
        self._check_vague_part()


@dataclass(frozen=True, kw_only=True)
class Commensurate(_PrintedPrior):
    """The commensurate prior for a GLM: each coefficient is normal around its historical value.

    Its precision has a prior with two parts, each a normal cut off at zero: a spike at high precision,
    which borrows, and a slab at low precision, which does not.

    Parameters
    ----------
    spike_weight : float
        The prior probability of the spike.
    spike_mean, spike_sd, slab_mean, slab_sd : float
        The mean and SD of each part's normal distribution of the precision, before it is cut off.

    Examples
    --------
    >>> print(Commensurate(spike_weight=0.1))
    Commensurate(spike_weight=0.1)
    """

    spike_weight: float = 0.3
    spike_mean: float = 200.0
    spike_sd: float = 0.1
    slab_mean: float = 0.0
    slab_sd: float = 5.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "spike_weight", checks.number(self.spike_weight, "spike_weight", 0, 1))
        for name in ("spike_mean", "slab_mean"):
            object.__setattr__(self, name, checks.number(getattr(self, name), name, 0))
        for name in ("spike_sd", "slab_sd"):
            object.__setattr__(self, name, checks.positive(getattr(self, name), name))


Hypothesis = Beta | BetaMixture
"""A prior on δ, such as a calibration can select."""
Robust = RobustMAP | SAM | MAP
"""An informative part mixed with a vague one."""
Comparator = Robust | Commensurate | ControlPrior
"""The priors that have no δ."""
Prior = Hypothesis | Fixed | EmpiricalBayes | Comparator

UNIFORM = Beta(1, 1)
PAPER_GRID = tuple(Beta(a / 2, b / 2) for b in range(1, 13) for a in range(1, 13))
"""The default hypotheses of a calibration: every Beta(a, b) with a and b in 0.5, 1, ..., 6."""

USUAL: dict[str, Prior | str] = {
    "No borrowing": Fixed(0),
    "Pooling": Fixed(1),
    CBF: CBF,
    "Uniform": UNIFORM,
    "Jeffreys": Beta(0.5, 0.5),
    "Beta mixture": BetaMixture([Beta(0.5, 6), Beta(6, 0.5)], [0.5, 0.5]),
    "Empirical Bayes": EmpiricalBayes(),
    "RMAP": RobustMAP(),
    "MAP": MAP(),
    "Commensurate": Commensurate(),
}
"""The default comparison, by label. MAP joins it only where there are several studies."""


def informative_part(prior: Robust) -> MAP | ControlPrior | None:
    """Return the informative part of a robust prior.

    None stands for that of `RobustMAP`, which takes all the history as one study.
    """
    if isinstance(prior, MAP):
        return replace(prior, weight=1.0, vague_mean=None, vague_sd=None)
    return getattr(prior, "informative", None)


def pools_studies(prior: Prior | str, each: bool) -> bool:
    """Return whether the prior borrows from several studies as if they were one.

    `each` says that a Beta prior, or "CBF", gives each study its own δ.
    """
    if isinstance(prior, Robust):
        return informative_part(prior) is None and getattr(prior, "weight", 1) > 0
    if isinstance(prior, str | Hypothesis):
        return not each
    return not isinstance(prior, ControlPrior) and prior != Fixed(0)


def as_typed(prior: Prior | str) -> str:
    """Return the prior as it is typed, with all the digits needed to get the same prior again."""
    return prior if isinstance(prior, str) else prior._write(15)  # noqa: SLF001


def parts(prior: Hypothesis) -> list[tuple[float, Beta]]:
    """Return (weight, component) for each component that has weight. A single Beta is its own only component."""
    if isinstance(prior, Beta):
        return [(1.0, prior)]
    total = sum(prior.weights)
    return [(w / total, part) for w, part in zip(prior.weights, prior.components, strict=True) if w > 0]


def check_prior(prior: object) -> Prior:
    """Return the argument if it is a prior, and else raise an `InputError`."""
    if not isinstance(prior, Prior):
        raise InputError(
            f"{prior!r:.60} is not a prior. Use calibration.prior, or one such as cbf.Beta(1, 1), "
            "cbf.Fixed(0.5) or cbf.RobustMAP()."
        )
    return prior


def discretize(priors: Sequence[Hypothesis], dimension: int, refine: float = 1.0) -> tuple[Nodes, Array]:
    """Return quadrature nodes on δ that suit all these priors, and each prior's log mass on them (priors, nodes).

    `dimension` is the model's number of parameters, and a higher `refine` gives finer nodes.
    """
    a, b = np.array([(part.a, part.b) for prior in priors for _, part in parts(prior)]).T
    low, high = limits.SHAPES
    if min(a.min(), b.min()) < low or max(a.max(), b.max()) > high:
        raise InputError(
            f"The shapes of a Beta prior on delta must be from {low:g} to {high:,g}. "
            "For a prior that is all at one value, use Fixed."
        )
    nodes = make_nodes(a, b, dimension, refine)
    return nodes, np.array([log_mass(prior, nodes) for prior in priors])


def log_mass(prior: Hypothesis, nodes: Nodes) -> Array:
    """Return the log of the mass (nodes,) that the prior puts on each node."""
    rows = [np.log(weight) + nodes.beta(part.a, part.b) for weight, part in parts(prior)]
    return rows[0] if len(rows) == 1 else log_sum_exp(np.array(rows), 0)
