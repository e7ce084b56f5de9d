"""Fitting a conjugate model under any prior, by quadrature and with independent draws."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.mixtures import MixturePrior
from ..._core.priors import (
    MAP,
    UNIFORM,
    Commensurate,
    Comparator,
    ControlPrior,
    Fixed,
    Hypothesis,
    Robust,
    informative_part,
)
from ..._evidence.records import Curve, Evidence
from ..._evidence.stan import Sampling
from ..._math.distribution import Distribution, Tabulated
from ..._math.quadrature import highest_delta
from ..._math.two_parts import TwoParts
from ..._work.run import Run
from ..model import Fit
from ..prior_influence import Shift
from . import comparators
from .base import ConjugateModel
from .effective_size import patients_borrowed
from .evidence import FlatEvidence
from .quantities import PosteriorQuantities
from .updates import Blend, Mixture


class ExactFitting(PosteriorQuantities, ConjugateModel):
    """The part of a conjugate model that `fit`, `calibrate` and the tipping-point analysis call."""

    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        return FlatEvidence(self, priors) if self.single_arm else self.deltas.evidence(self, priors)

    def best_delta(self, run: Run) -> tuple[Estimate, Curve, Diagnostics]:
        nodes, _ = self.discretize([UNIFORM])
        return Estimate(highest_delta(self.observed_log_evidence, nodes.log_delta)), self.curve(nodes), Diagnostics()

    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        return self.tables(self.update_fixed(delta))[effect], Diagnostics()

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        if not isinstance(prior, Fixed):
            return self.deltas.fit(self, prior, sampling, run)
        update = self.update_fixed(prior.delta)
        point_mass = Tabulated(np.full(2, prior.delta), np.array([-40.0, 40.0]), prior.delta, 0.0)
        return self.fit_one_delta(update, update, point_mass, sampling, run)

    def informative_weight(self, prior: Robust) -> float:
        return comparators.informative_weight(self, prior)

    def two_parts(self, prior: MixturePrior, effect: str, run: Run) -> tuple[TwoParts, Diagnostics]:
        if not isinstance(prior, Robust):
            return super().two_parts(prior, effect, run)
        informative, vague = comparators.blend(self, prior, 0.5).parts
        posteriors = self.tables(informative)[effect], self.tables(vague)[effect]
        diagnostics = comparators.map_diagnostics(self, replace(prior, weight=0.5) if isinstance(prior, MAP) else prior)
        return TwoParts(posteriors, informative.log_marginal - vague.log_marginal), diagnostics

    def fit_comparator(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        """Return the fit under a prior that has no δ, with the prior and posterior weights of its parts."""
        assert not isinstance(prior, Commensurate)
        update = comparators.update(self, prior)
        assert isinstance(update, Mixture | Blend)
        draws, picks = self.independent_draws(update, sampling, run)
        tables = self.tables(update)
        if isinstance(prior, ControlPrior):
            names = [f"component {place + 1}" for place in np.flatnonzero(self.control_prior_mixture(prior)[1])]
            prior_weights = comparators.informative(self, prior, False).node_mass()
        else:
            weight = self.informative_weight(prior)
            names, prior_weights = ["informative", "vague"], np.array([weight, 1 - weight])
        mixture = {
            name: (float(w), float(v), 0.0) for name, w, v in zip(names, prior_weights, update.weights, strict=True)
        }
        part = prior if isinstance(prior, ControlPrior) else informative_part(prior)
        borrowed = None
        if isinstance(part, MAP):
            draws["tau"] = self.map_distribution(part, False)[1][picks]
            tables["tau"] = comparators.tau_table(self, part, update)
        if part is not None:
            part_weight = 1.0 if isinstance(prior, ControlPrior) else update.weights[0]
            borrowed = patients_borrowed(self, part, part_weight)
        elif self.patients is not None:
            definition = f"the informative part's posterior weight times the {self.patients:,.0f} historical patients"
            borrowed = Estimate(update.weights[0] * self.patients, 0, definition)
        if len(mixture) == 1 or (isinstance(prior, MAP) and prior.weight == 1):
            mixture = {}
        diagnostics = comparators.map_diagnostics(self, prior)
        return Fit(draws, self.marginal(update), borrowed, diagnostics, exact=tables, mixture=mixture)

    @abstractmethod
    def without_initial_prior(self) -> Self | None:
        """Return the model with next to no initial prior, or None if its own is no more informative than that."""

    def initial_prior_shifts(self, delta: float, effect: str | None = None) -> list[Shift]:
        if (vague := self.without_initial_prior()) is None:
            return []
        # A ratio's SD can be infinite, so the arms are always compared by their difference.
        effect = effect if effect in ("theta", "theta_treated") else self.info.effect
        if self.single_arm and self.flat_initial_prior and not delta:
            effect, delta = "theta_treated", 1.0  # nothing else has a posterior, and this one does not depend on δ
        stated, without = (model.tables(model.update_fixed(delta))[effect] for model in (self, vague))
        return [Shift(effect, stated.central(0.95)[0], without.central(0.95)[0], stated.sd)]
