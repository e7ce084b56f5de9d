"""What a result keeps of its model: its description and settings, and how it weights the historical studies."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from .balance import BalanceSummary
from .priors import Prior, pools_studies

NO_CONTRASTS = "This result has no contrasts. They come from a new fit of a built-in model with a treated arm."

NOT_RANDOMIZED = (
    "The current study has no control arm, so the comparison is with historical patients and is not randomized."
)

RowCount = tuple[str, str, int, str]
"""One step in preparing the data: the study, the step, the rows that it kept, and a remark."""


@dataclass(frozen=True)
class Weighting(ABC):
    """How a prior on δ weights the historical studies, with the names and the sentences that depend on that.

    A sentence is empty where there is nothing to say.
    """

    studies: tuple[str, ...]
    """The historical studies' labels, where there are several."""

    delta_label: ClassVar[str]
    """What a selected prior is said to be a prior on."""
    methods_sentence: ClassVar[str]
    """What a report's methods add to the definition of the power prior."""
    fixed_sentence: ClassVar[str]
    """What a report's methods say of a fixed δ."""
    empirical_bayes_sentence: ClassVar[str]
    """What a printout and a report's methods say of a δ that empirical Bayes estimates."""
    comparison_note: ClassVar[str]
    """What explains the mean δ in a comparison of priors."""
    events_definition: ClassVar[str]
    """What defines the events borrowed in a comparison of priors."""
    fixed_title: ClassVar[str]
    """The title of the figure of a fixed δ, with places for the `prior` and `delta`."""
    delta_caption: ClassVar[str]
    evidence_title: ClassVar[str]
    evidence_caption: ClassVar[str]

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """Return the names of the δ in a posterior under a Beta prior or a mixture of them."""

    @abstractmethod
    def pools(self, prior: Prior | str) -> bool:
        """Return whether this prior borrows from several studies as if they were one."""


class SharedWeighting(Weighting):
    """One δ weights all the historical data, whether they come from one study or from several."""

    delta_label = "delta"
    methods_sentence = ""
    fixed_sentence = ""
    empirical_bayes_sentence = ""
    comparison_note = ""
    events_definition = "Borrowed events are those patients times the history's events per patient."
    fixed_title = "Under {prior}, δ is fixed at {delta:.3g}"
    delta_caption = "A weight of 0 ignores the historical data, and 1 pools them with the current data."
    evidence_title = "The evidence of the current data for each weight"
    evidence_caption = "The log marginal likelihood of the current data at each fixed weight, whatever its prior."

    @property
    def names(self) -> tuple[str, ...]:
        return ("delta",)

    def pools(self, prior: Prior | str) -> bool:
        return pools_studies(prior, False)


class SeparateWeighting(Weighting):
    """Each historical study has its own δ under a Beta prior or a mixture. A fixed or estimated δ is common to all."""

    delta_label = "each study's delta"
    methods_sentence = (
        "Under a Beta prior or a mixture of them, each historical study has its own delta. The deltas are independent "
        "draws from that prior, and the product of the studies' weighted likelihoods has one joint normalizing "
        "constant."
    )
    fixed_sentence = "A fixed delta is common to all the historical studies."
    empirical_bayes_sentence = "Empirical Bayes estimates one delta, common to all the historical studies."
    comparison_note = (
        "Under a Beta prior or a mixture of them each study has its own delta, and their average is shown. "
        "A fixed or empirical Bayes delta is common to all."
    )
    events_definition = (
        "Borrowed events are those patients times the history's events per patient, or each study's where it has its "
        "own delta."
    )
    fixed_title = f"{SharedWeighting.fixed_title} for all the studies"
    delta_caption = "A weight of 0 ignores a historical study, and 1 pools it with the current data."
    evidence_title = "The evidence with all the studies held at one weight"
    evidence_caption = f"{SharedWeighting.evidence_caption} All the historical studies have that one weight here."

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"delta[{place}]" for place in range(1, len(self.studies) + 1))

    def pools(self, prior: Prior | str) -> bool:
        return pools_studies(prior, True)


@dataclass(frozen=True)
class ModelInfo:
    """What a result keeps of its model. It holds no patient rows."""

    title: str
    """The model in one line, which heads a printout."""
    settings: dict[str, Any]
    """The model's arguments, with the name of its public class under "model"."""
    hashes: dict[str, str]
    """The SHA-256 of each set of values that the model read."""
    description: list[dict[str, str]]
    """The rows of a table of the studies, each with its "variable", "current" and "historical" text."""
    effect: str
    """The quantity of interest, unless the user names another."""
    threshold: float | None
    """The value of `effect` that means no effect, if it has one."""
    ratios: dict[str, str] = field(default_factory=dict)
    """For each coefficient whose exponential has a name, that name."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    planned: bool = False
    """Whether the current study is only planned, so that it has no real outcomes."""
    effect_is_clear: bool = True
    """Whether `effect` is plainly the one of interest.

    If not, it only leads the tables, and a conclusion needs the user to name one.
    """
    effect_caveat: str = ""
    """A warning for a threshold that is given for `effect` without naming it."""
    arms: str = ""
    """What was taken as the treatment and the control, in words."""
    no_effect: dict[str, float] = field(default_factory=dict)
    """For each contrast between the arms, its value under no effect."""
    why_no_contrasts: str = ""
    """The reason that there are no contrasts. It is empty for a kind of model that never has any."""
    recoded: bool = False
    """Whether the control arm is coded as anything but 0 or the baseline."""
    conflict: str = ""
    """A sentence that says that the studies conflict, or nothing if they do not."""
    unit: str = "patients"
    """What is counted as borrowed."""
    events_per_patient: float | None = None
    """The events per patient in the history that is borrowed, where a time to an event is the outcome."""
    studies: tuple[str, ...] = ()
    """The historical studies' labels, in the user's order, where there are several."""
    study_sizes: tuple[float, ...] = ()
    """The patients that δ = 1 borrows from each of `studies`; empty if not known."""
    study_events: tuple[float, ...] = ()
    """The events among `study_sizes`, where each study has its own δ and a time to an event is the outcome."""
    each: bool = False
    """Whether a Beta prior gives each of `studies` its own δ, named as by `delta_names`."""
    heterogeneity: str = ""
    """A warning for the priors that pool the studies, if they disagree beyond chance."""
    rows_kept: tuple[RowCount, ...] = ()
    """The rows left after each step. It is empty unless a file was joined or rows were chosen."""
    uncontrolled: bool = False
    """Whether the current study lacks a control arm, so that its patients are compared with the history's."""
    horizon: float | None = None
    """The time at which a survival model compares the arms."""
    initial_arguments: dict[str, Any] = field(default_factory=dict)
    """A regression's `initial_mean` and `initial_sd` as far as the user set them, and None where they are defaults."""
    balance: BalanceSummary | None = None
    """How alike the studies' covariates are, and how the history is weighted. None for a model without rows."""
    aliases: dict[str, str] = field(default_factory=dict)
    """For a quantity that has a second name, the name to show by that one. Tables of results have a row for each."""
    has_history: bool = True
    """Whether there are historical data. Without them, only a prior that is given in full can borrow."""

    def shown_name(self, name: str) -> str:
        """Return the name by which results speak of this quantity."""
        return self.aliases.get(name, name) if isinstance(name, str) else name

    def with_shown_names(self, values: dict[str, float]) -> dict[str, float]:
        """Return the values by `shown_name`. A second name is kept only if the shown one is there too."""
        return {name if self.shown_name(name) in values else self.shown_name(name): v for name, v in values.items()}

    published: str = ""
    """What a history that is only published gives: "effect" or "control arm". It is empty for any other history."""
    compared: dict[str, str] = field(default_factory=dict)
    """For each coefficient of the treatment whose baseline is not the control arm, the arms it compares, in words."""
    categories: tuple[str, ...] = ()
    """The labels of an ordinal outcome, from the lowest to the highest."""

    @property
    def direction(self) -> str:
        """Return a sentence that says which end of an ordinal outcome is higher, or nothing for any other outcome."""
        if not self.categories:
            return ""
        return f"Higher means toward {self.categories[-1]} and away from {self.categories[0]}, for better or for worse."

    @property
    def weighting(self) -> Weighting:
        """Return how the studies are weighted. Results and views use this, and never read the stored flag `each`."""
        return SeparateWeighting(self.studies) if self.each else SharedWeighting(self.studies)

    @property
    def delta_names(self) -> tuple[str, ...]:
        """Return the names of the δ under a Beta prior: "delta", or "delta[1]", "delta[2]" and so on."""
        return self.weighting.names

    @property
    def counts_events(self) -> bool:
        """Return whether the outcome is a time to an event, so that events are borrowed along with patients."""
        return self.events_per_patient is not None

    @property
    def all_notes(self) -> tuple[str, ...]:
        """Return the notes, followed by the sentence on the arms if there is one."""
        return (*self.notes, *filter(None, [self.arms]))
