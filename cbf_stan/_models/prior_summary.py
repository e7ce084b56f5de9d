"""What a model says of a prior before the trial, and of each study alone."""

from dataclasses import dataclass, field

from .._core.diagnostics import Diagnostics
from .._core.estimate import Estimate
from .._math.distribution import Tabulated


@dataclass(frozen=True)
class StudyEstimate:
    """One study's estimate from its own data alone, with its 95% confidence interval."""

    label: str
    estimate: float
    low: float
    high: float
    size: float | None = None
    """The study's size, where that is known."""
    current: bool = False
    """Whether it is the current study, and not a historical one."""


@dataclass(frozen=True)
class PriorSummary:
    """What one prior says of the control arm before the trial."""

    words: str
    """The quantity that the prior is about, such as "the control rate"."""
    distributions: dict[str, Tabulated]
    """The prior distribution of that quantity by its name, and then that of any between-study SD τ.

    There are none for an improper prior. A missing moment is NaN or inf.
    """
    effective_sample_size: Estimate | None
    """The prior's worth in patients, by the expected local information ratio (ELIR). If None, a note says why."""
    errors: dict[str, float] = field(default_factory=dict)
    """The Monte Carlo error of each mean that comes from draws."""
    notes: tuple[str, ...] = ()
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
