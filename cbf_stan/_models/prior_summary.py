"""What a model says of a prior before the trial, and of each study alone."""

from dataclasses import dataclass, field

from .._core.diagnostics import Diagnostics
from .._core.estimate import Estimate
from .._math.distribution import Tabulated


@dataclass(frozen=True)
class StudyEstimate:
    """With its 95% confidence interval."""

    label: str
    estimate: float
    low: float
    high: float
    size: float | None = None
    current: bool = False


@dataclass(frozen=True)
class PriorSummary:
    words: str
    """The quantity that the prior is about, such as "the control rate"."""
    distributions: dict[str, Tabulated]
    """That quantity by its name, then any τ. Empty for an improper prior. A missing moment is NaN or inf."""
    effective_sample_size: Estimate | None
    """The ELIR. Where it is None, a note says why."""
    errors: dict[str, float] = field(default_factory=dict)
    """The Monte Carlo error of each mean that comes from draws."""
    notes: tuple[str, ...] = ()
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
