"""A model in words and settings."""

from dataclasses import dataclass, field
from typing import Any

NO_CONTRASTS = "This result has no contrasts. They come from a new fit of a built-in model with a treated arm."

NOT_RANDOMIZED = (
    "The current study has no control arm, so the comparison is with historical patients and is not randomized."
)

RowCount = tuple[str, str, int, str]
"""A study, a step, the rows that the step kept, and a remark."""


@dataclass(frozen=True)
class ModelInfo:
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
    why_no_contrasts: str = ""
    """Empty for a kind of model that has none."""
    recoded: bool = False
    """Whether the control arm is coded as anything but 0 or the baseline."""
    conflict: str = ""
    """A sentence, if the studies conflict."""
    unit: str = "patients"
    """What is counted as borrowed."""
    events_per_patient: float | None = None
    """In the history that is borrowed, where a time to an event is the outcome."""
    studies: tuple[str, ...] = ()
    """The historical studies' labels, in the user's order, where there are several."""
    study_sizes: tuple[float, ...] = ()
    """The patients that δ = 1 borrows from each of `studies`; empty if not known."""
    study_events: tuple[float, ...] = ()
    """Among those patients, where each study has its own δ and a time to an event is the outcome."""
    each: bool = False
    """Whether a Beta prior gives each of `studies` its own δ, named as by `delta_names`."""
    heterogeneity: str = ""
    """A warning for the priors that pool the studies, if they disagree beyond chance."""
    rows_kept: tuple[RowCount, ...] = ()
    """Empty unless a file was joined or rows were chosen."""
    uncontrolled: bool = False
    """Whether the current study lacks a control arm, so that its patients are compared with the history's."""
    horizon: float | None = None
    """The time at which a survival model compares the arms."""
    initial_arguments: dict[str, Any] = field(default_factory=dict)
    """A regression's `initial_mean` and `initial_sd` as far as the user set them, and None where they are defaults."""

    @property
    def delta_names(self) -> tuple[str, ...]:
        return tuple(f"delta[{place}]" for place in range(1, len(self.studies) + 1)) if self.each else ("delta",)

    @property
    def all_notes(self) -> tuple[str, ...]:
        return (*self.notes, *filter(None, [self.arms]))
