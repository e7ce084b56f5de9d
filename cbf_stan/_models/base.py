"""The base of a model's three interfaces: its names, the priors that it accepts, and its assumptions."""

from abc import ABC, abstractmethod
from typing import ClassVar

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.model_info import NOT_RANDOMIZED, ModelInfo
from .._core.priors import MAP, SAM, USUAL, Comparator, Fixed, Prior, Robust, RobustMAP
from .._data.weighting.weigh import HistoryWeights

FIXED_IN_ADVANCE = "Use a prior that is fixed in advance, such as Fixed(0.5), Beta(1, 1) or MAP()."
"""The advice for a prior that does not suit a single-arm trial."""


def single_arm_caveat(prior: Prior | str) -> str:
    """Return the warning that this prior draws where the current study has no control arm, or nothing."""
    if isinstance(prior, SAM):
        return (
            "With no current controls, SAM sets its weight by the treated patients, so an effect of the treatment is "
            f"taken for conflict with the history. {FIXED_IN_ADVANCE}"
        )
    if prior == Fixed(0) or (isinstance(prior, RobustMAP | MAP) and prior.weight == 0):
        return (
            "With no current controls and no borrowing, no patient informs the control arm. Every comparison of the "
            f"arms then rests on the initial or vague prior alone. {FIXED_IN_ADVANCE}"
        )
    return ""


class ModelBase(ABC):
    """What every analysis may ask of a model, whether it fits, simulates or describes it."""

    info: ModelInfo
    """The model's title, settings and notes, which every result keeps."""
    history_weights: HistoryWeights | None = None
    """The weight of each historical row. It is None for a model that has totals, and no rows."""
    exact: ClassVar[bool] = False
    """Whether its results need no sampling. Its outcomes are then totals for each arm, and not rows."""

    @property
    @abstractmethod
    def quantities(self) -> tuple[str, ...]:
        """The names of the quantities that a fit draws, apart from delta."""

    @property
    def effects(self) -> tuple[str, ...]:
        """The names that a conclusion can be about: the quantities, and then the contrasts between the arms."""
        return tuple(dict.fromkeys((*self.quantities, *self.info.no_effect)))

    def applies(self, prior: Prior) -> bool:
        """Return whether the model can be fitted under this prior. By default, only the power priors apply."""
        return not isinstance(prior, Comparator)

    def offers(self, prior: Prior | str) -> bool:
        """Return whether this prior is worth showing to a user who named none. A string stands for CBF."""
        return isinstance(prior, str) or self.applies(prior)

    def require(self, prior: Prior) -> None:
        """Raise an `InputError` that lists some usable priors, unless this one applies."""
        if not self.applies(prior):
            usable = [
                type(usual).__name__ for usual in USUAL.values() if not isinstance(usual, str) and self.applies(usual)
            ]
            raise InputError(
                f"{type(prior).__name__} does not apply to a {self.info.settings['model']}. "
                f"Use one such as {', '.join(dict.fromkeys(usable))}."
            )

    def require_history(self, user: str) -> None:
        """Raise an `InputError` if there are no historical data. `user` names the prior or analysis that needs them."""
        if not self.info.has_history:
            raise InputError(
                f"historical is missing, and {user} needs it. Give the historical data (--historical). Without them a "
                "model takes a ControlPrior, alone or as SAM's informative part, or Fixed(0) for no borrowing."
            )

    def informative_weight(self, prior: Robust) -> float:
        """Return the prior weight of a robust prior's informative part. A model that accepts one must define this."""
        raise NotImplementedError

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        """Return the warnings about the assumptions that an analysis makes under any of these priors."""
        warnings = []
        if self.info.uncontrolled:
            warnings.append(
                f"{NOT_RANDOMIZED} Any difference between the studies' patients, care or measurement is taken for an "
                "effect of the treatment, and the outcomes cannot reveal it. Fix the prior before the trial, and show "
                "with simulate how drift changes the type I error."
            )
            warnings += dict.fromkeys(filter(None, map(single_arm_caveat, priors)))
        if self.info.heterogeneity and any(map(self.info.weighting.pools, priors)):
            warnings.append(self.info.heterogeneity)
        return Diagnostics(warnings=tuple(warnings))

    def __repr__(self) -> str:
        return f"<{self.info.title}>"
