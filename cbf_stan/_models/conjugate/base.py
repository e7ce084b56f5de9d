"""What fitting, simulating and describing a conjugate model have in common."""

from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.priors import (
    MAP,
    Commensurate,
    ControlPrior,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    informative_part,
)
from ..._math.distribution import Tabulated
from ..base import single_arm_caveat
from ..model import Model
from . import single_arm
from .algebra import ConjugateAlgebra
from .deltas import Deltas


def _needs_history(prior: Prior | str) -> bool:
    """Return whether this prior is made from historical data. A string stands for CBF."""
    return prior != Fixed(0) and not isinstance(getattr(prior, "informative", prior), ControlPrior)


class ConjugateModel(ConjugateAlgebra, Model):
    """A model made of a conjugate algebra and a choice of how its historical studies are weighted."""

    exact = True
    deltas: Deltas
    """One δ for all the historical studies, or a δ for each."""

    @property
    def informs_delta(self) -> bool:
        return not self.single_arm

    def _refusal(self, prior: Prior) -> str:
        """Return why the lack of a control arm rules this prior out, or nothing if it does not."""
        return single_arm.refusal(prior, self.flat_initial_prior) if self.single_arm else ""

    def applies(self, prior: Prior) -> bool:
        lacks_history = _needs_history(prior) and not self.info.has_history
        return not (isinstance(prior, Commensurate) or self._refusal(prior) or lacks_history)

    def offers(self, prior: Prior | str) -> bool:
        if _needs_history(prior) and not self.info.has_history:
            return False
        return super().offers(prior) and not (self.single_arm and (isinstance(prior, str) or single_arm_caveat(prior)))

    def require(self, prior: Prior) -> None:
        """Refuse a prior that does not apply, or whose settings do not suit this model."""
        if _needs_history(prior):
            self.require_history(str(prior))
        if refusal := self._refusal(prior):
            raise InputError(refusal)
        super().require(prior)
        if isinstance(prior, Robust):
            self.robust_deltas(prior)
        part = informative_part(prior) if isinstance(prior, Robust) else prior
        if isinstance(part, ControlPrior):
            self.control_prior_mixture(part)
        elif isinstance(part, MAP):
            self.map_settings(part)

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        keeps_null = self.single_arm and any(isinstance(prior, str) for prior in priors)
        caveats = Diagnostics(warnings=(single_arm.NULL_IS_KEPT,) if keeps_null else ())
        return super().assumption_warnings(*priors) + caveats

    def with_true_moments(self, table: Tabulated, prior: Hypothesis) -> Tabulated:
        """Return θ's prior under this prior on δ, without any mean or SD that only the quadrature makes finite."""
        return table
