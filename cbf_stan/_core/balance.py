"""How alike the current and the historical patients are, before and after weighting. It holds aggregates only."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CovariateBalance:
    """One covariate, or one level of a factor, in the current study and in the history."""

    name: str
    current: float
    """The current patients' mean. For a level or a 0/1 covariate, it is their share."""
    historical: float
    weighted: float
    """The history's weighted mean."""
    smd: float
    """The standardized difference, current minus historical."""
    smd_weighted: float


@dataclass(frozen=True)
class ScoreHistogram:
    """The shares of the patients in equal bins of the propensity score's logit."""

    edges: tuple[float, ...]
    current: tuple[float, ...]
    historical: tuple[float, ...]
    weighted: tuple[float, ...]


@dataclass(frozen=True)
class StudyWeights:
    """The weights of one historical study."""

    title: str
    """The words by which messages name the study."""
    patients: float
    """The patients before any is left out for a weight of 0."""
    kept: float
    """The patients whose weight is above 0."""
    total: float
    """The sum of the patients' weights, which is what δ = 1 borrows."""
    effective_size: float
    """Kish's effective size: the square of the sum of the weights, over the sum of their squares."""
    largest: float
    scores: ScoreHistogram | None = None
    """None unless the weights come from a propensity model."""


@dataclass(frozen=True)
class BalanceSummary:
    """The balance of the covariates, with all the historical studies taken together, and each study's weights."""

    covariates: tuple[CovariateBalance, ...]
    effective_size: float
    """Kish's effective size of the whole history."""
    method: str = ""
    """Sentences that say where the weights come from. It is empty if the history is not weighted."""
    studies: tuple[StudyWeights, ...] = ()
    """It is empty if the history is not weighted."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def is_weighted(self) -> bool:
        """Whether the historical patients have weights."""
        return bool(self.method)
