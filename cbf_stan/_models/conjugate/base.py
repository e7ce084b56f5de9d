"""What fitting, simulating and describing a conjugate model have in common."""

from ..._core.priors import (
    MAP,
    Commensurate,
    ControlPrior,
    Prior,
    Robust,
    informative_part,
)
from ..model import Model
from .algebra import ConjugateAlgebra
from .deltas import Deltas


class ConjugateModel(ConjugateAlgebra, Model):
    """A model made of a conjugate algebra and a choice of how its historical studies are weighted."""

    exact = True
    deltas: Deltas
    """One δ for all the historical studies, or a δ for each."""

    def applies(self, prior: Prior) -> bool:
        return not isinstance(prior, Commensurate)

    def require(self, prior: Prior) -> None:
        """Refuse a prior that does not apply, or whose settings do not suit this model."""
        super().require(prior)
        part = informative_part(prior) if isinstance(prior, Robust) else prior
        if isinstance(part, ControlPrior):
            self.control_prior_mixture(part)
        elif isinstance(part, MAP):
            self.map_settings(part)
