"""What `describe_prior` and the report ask of a model: its priors, its predictions, and its account of itself."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from .._core.errors import InputError
from .._core.priors import Comparator, Fixed, Hypothesis
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._work.run import Run
from .base import ModelBase
from .prior_summary import PriorSummary, StudyEstimate


@dataclass(frozen=True)
class Predictive:
    """The observed outcomes (n,), with their replicates and pointwise log likelihoods (draws, n), by name."""

    observed: dict[str, Array]
    replicated: dict[str, Array]
    log_likelihood: Callable[[], dict[str, Array]]
    """A function, so that the log likelihoods are computed only if they are needed."""


@dataclass(frozen=True)
class Scale:
    """The scale that a quantity is on, which a conclusion names and a threshold must suit."""

    words: str
    """What completes the sentence "The quantity is ...". It is empty where there is nothing to say."""
    ratio: str = ""
    """The name of the ratio that the quantity is the logarithm of, if `ModelInfo.ratios` does not give it."""
    low: float = -math.inf
    high: float = math.inf
    """`low` and `high` are the ends of its range, which it never reaches."""
    advice: str = ""
    """What to do about a threshold outside that range."""


POSITIVE = Scale("", low=0, advice="Give its value, and not its logarithm.")
"""The scale of a parameter such as an SD."""


class DescribingInterface(ModelBase):
    """The methods by which a model is explained to a reader, and checked against its data."""

    ranks_rows: ClassVar[bool] = False
    """Whether a row's replicate is independent of its outcome, so that rows can be ranked by their predictions."""
    check_guide: ClassVar[str] = ""
    """The text that tells a report's reader how to read `check_statistics`."""

    def describe(self, prior: Hypothesis | Fixed | Comparator, sampling: Sampling, run: Run) -> PriorSummary:
        """Return what the prior says of the control arm before the trial.

        Only `SAM`'s weight may use the current outcomes.
        """
        raise InputError(f"describe_prior needs a built-in model: a {self.info.settings['model']} has no control rate.")

    def study_estimates(self) -> list[StudyEstimate]:
        """Return each study's own estimate of the quantity that `describe` is about.

        The historical studies come first. The current one follows, unless it is only planned.
        """
        return []

    @abstractmethod
    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        """Return replicates of the current outcomes, from a fit's draws (draws,) of each quantity."""

    def check_statistics(self, outcomes: dict[str, Array]) -> dict[str, Array] | None:
        """Return the model's own statistics (R,) for a predictive check, or None if it has none.

        `outcomes` holds R data sets (R, rows), of which the first is the observed one.
        """
        return None

    @staticmethod
    @abstractmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        """Return the model as a report's methods state it. This is static, as a loaded result has only the settings."""

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        """Return the settings as the public class takes them, for code that makes the model again."""
        return settings

    @classmethod
    def usual_null(cls, settings: dict[str, Any], effect: str) -> float | None:
        """Return a quantity's value under no effect, or None where that is not clear."""
        return None

    @classmethod
    @abstractmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        """Return the scale of one of the quantities that a fit draws."""
