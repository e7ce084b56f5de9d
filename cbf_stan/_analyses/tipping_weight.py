"""The axis of a mixture prior's weight, for a tipping-point analysis."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.estimate import Estimate
from .._core.mixtures import MixturePrior, check_mixture, stated_weight, with_weight
from .._core.priors import SAM, BetaMixture, Commensurate, as_typed
from .._core.rule import Rule
from .._math.arrays import Array
from .._math.distribution import Distribution
from .._math.two_parts import TwoParts
from .._models.model import Model
from .._results.tipping import FURTHER_INTERVALS
from .._work.run import Run
from .tipping_axes import Axis

_STEEP = 2.0
"""Beyond this log Bayes factor between the parts, the posterior changes too fast for even steps of the weight."""


@dataclass
class WeightAxis(Axis):
    """The prior weight of the part of a mixture that borrows.

    The posterior mixes those of the two parts, so each is fitted once and a crossing has a closed form. That fails
    where each parameter, or each study's δ, picks its part for itself. Every weight then has its own fit.
    """

    name = "weight"
    intervals = FURTHER_INTERVALS

    prior: MixturePrior = field()
    stated: float = field()
    parts: TwoParts | None = None
    """The parts' posteriors, once `prepared` has fitted them. It stays None where every weight has its own fit."""
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @classmethod
    def checked(cls, model: Model, prior: object, run: Run) -> "WeightAxis":
        mixture = check_mixture(prior)
        model.require(mixture)
        return cls(mixture, model.informative_weight(mixture) if isinstance(mixture, SAM) else stated_weight(mixture))

    def prepared(self, model: Model, effect: str, run: Run) -> "WeightAxis":
        if isinstance(self.prior, Commensurate) or (isinstance(self.prior, BetaMixture) and model.info.each):
            return self
        parts, diagnostics = model.two_parts(self.prior, effect, run)
        return replace(self, parts=parts, diagnostics=diagnostics)

    @property
    def grid(self) -> Array:
        steps = 40 if self.parts else 10
        weights = [*np.arange(steps + 1) / steps, self.stated]
        if self.parts and abs(self.parts.log_bayes_factor) > _STEEP:
            weights += [self.parts.prior_weight(share) for share in (0.01, 0.03, *np.arange(1, 10) / 10, 0.97, 0.99)]
        return np.unique(weights)

    def posterior(
        self, model: Model, value: float, effect: str, run: Run
    ) -> tuple[Distribution, dict[str, float], Diagnostics]:
        if self.parts:
            names = ("posterior_weight", "posterior_weight_se")
            weights = dict(zip(names, self.parts.posterior_weight(value), strict=True))
            return self.parts.at(value), weights, self.diagnostics
        posterior, fit = model.posterior_under(with_weight(self.prior, value), effect, run)
        weights = {"posterior_weight": np.nan, "posterior_weight_se": np.nan}
        if isinstance(self.prior, Commensurate):
            # The mean of the errors bounds the error of the mean.
            weights = dict(zip(weights, np.nan_to_num(list(fit.mixture.values())).mean(axis=0)[1:], strict=True))
        return posterior, weights, Diagnostics(warnings=fit.diagnostics.warnings)

    def exact_crossings(self, rule: Rule) -> tuple[Estimate, ...] | None:
        if not self.parts:
            return None
        crossing = self.parts.crossing(rule.threshold, float(rule.probability(rule.level)))
        return (Estimate(*crossing, f"where {rule.event} is {rule.level:g}"),) if crossing else ()

    def cautions(self, model: Model) -> Diagnostics:
        return model.assumption_warnings(self.prior if isinstance(self.prior, SAM) else with_weight(self.prior, 1.0))

    @property
    def settings(self) -> dict[str, Any]:
        return {"over": self.name, "prior": as_typed(self.prior)}
