"""What a model tells the analysis of unmeasured confounding.

A bias b is an offset on the history's linear predictor: for reasons that were not measured, the historical patients
were that much higher in risk than current patients who look the same. The initial prior stays on the current patients'
parameters, so a bias changes nothing where nothing is borrowed.
"""

from dataclasses import dataclass, field

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.priors import SAM, ControlPrior, Prior
from .._math.distribution import Distribution


@dataclass(frozen=True)
class BiasScale:
    """The scale of a model's linear predictor, on which a bias is measured."""

    unit: float
    """The size of a large bias."""
    ratio: str = ""
    """What exp(b) is called, such as "hazard ratio". It is empty where the bias is a difference."""


@dataclass(frozen=True)
class BiasedPosterior:
    """The posterior of one effect, given that the history has a known bias."""

    effect: Distribution
    mean_delta: float
    """The posterior mean of δ, or NaN under a prior that has none. Several δ are averaged by their studies' sizes."""
    diagnostics: Diagnostics = field(default_factory=Diagnostics)


def check_prior_for_bias(prior: Prior) -> None:
    """Refuse a prior in which the historical patients have no linear predictor for a bias to move."""
    if isinstance(prior, SAM):
        raise InputError(
            "A bias analysis cannot use SAM, whose weight comes from the history's plain mean and not from its "
            "linear predictor. RobustMAP() is a mixture that adapts to the bias too: use that, or a Beta prior."
        )
    if isinstance(prior, ControlPrior):
        raise InputError(
            "A bias analysis cannot use a ControlPrior, which holds no historical patients to be biased. Give the "
            "studies behind it as historical, and use MAP() or a Beta prior."
        )
