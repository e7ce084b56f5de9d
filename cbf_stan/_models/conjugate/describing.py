"""What a prior on a rate or a mean says before the trial, and whether the current data conflict with it."""

from abc import abstractmethod

import numpy as np

from ..._core.estimate import Estimate
from ..._core.priors import (
    MAP,
    Commensurate,
    Comparator,
    ControlPrior,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    informative_part,
)
from ..._evidence.stan import Sampling
from ..._math.conjugate import Components
from ..._math.distribution import Tabulated
from ..._work.run import Run
from ..conflict import prior_conflict_sentence
from ..prior_summary import PriorSummary
from . import comparators
from .base import ConjugateModel
from .effective_size import ELIR, effective_size
from .updates import Mixture, Update

_NO_SD = "An effective sample size needs one patient's SD: give sd (--sd) or historical_patients."
_DIVERGES = (
    "This prior has no effective sample size: its tails are so heavy that the ELIR does not converge. A smaller "
    "tau_scale, or an initial prior with shapes of at least 1, gives it one."
)


class ExactDescribing(ConjugateModel):
    """The part of a conjugate model that `describe_prior` and the warning about conflict call."""

    parameter_label: str
    """What θ is called in a sentence, such as "the control rate"."""

    @abstractmethod
    def predictive_check(self, component: Components) -> tuple[float, float]:
        """Return the current estimate of θ, and its p value under a prior that has this one component.

        The p value is the predictive probability of the outcomes that are no likelier than the observed one.
        """

    def conflict_under(self, prior: Prior) -> str:
        """Return a sentence if the data conflict with the history, and else nothing.

        A `ControlPrior` stands in for the history, so the data are then set against its heaviest component.
        """
        informative = getattr(prior, "informative", prior)
        if self.single_arm or not isinstance(informative, ControlPrior):
            return self.info.conflict
        components, weights = self.control_prior_mixture(informative)
        heaviest = components.take(np.argmax(weights, keepdims=True))
        estimate, p_value = self.predictive_check(heaviest)
        return prior_conflict_sentence(self.parameter_label, estimate, float(heaviest.mean[0]), p_value)

    def describe(self, prior: Hypothesis | Fixed | Comparator, sampling: Sampling, run: Run) -> PriorSummary:
        self.require(prior)
        assert not isinstance(prior, Commensurate)
        if prior == Fixed(0) and self.flat_initial_prior:
            note = "With no borrowing the prior is flat, so it has no mean or quantiles."
            return PriorSummary(self.parameter_label, {}, Estimate(0.0, 0.0, ELIR), notes=(note,))
        distribution = self._prior_of_theta(prior)
        tables = {"theta": distribution.table()}
        if isinstance(prior, Hypothesis):
            tables["theta"] = self.with_true_moments(tables["theta"], prior)
        tables |= self.further_prior_tables(tables["theta"], distribution, prior)
        if isinstance(prior, Robust) and isinstance(part := informative_part(prior), MAP):
            tables["tau"] = comparators.tau_table(self, part, distribution)
        size = effective_size(distribution, self.patient_sd) if self.has_patient_information else None
        notes = () if size is not None else (_DIVERGES if self.has_patient_information else _NO_SD,)
        diagnostics = comparators.map_diagnostics(self, prior)
        return PriorSummary(self.parameter_label, tables, size, notes=notes, diagnostics=diagnostics)

    def further_prior_tables(self, theta: Tabulated, distribution: Update, prior: Prior) -> dict[str, Tabulated]:
        """Return the priors of any other quantities that follow from θ's, which is given in two forms."""
        return {}

    def _prior_of_theta(self, prior: Hypothesis | Fixed | Robust | ControlPrior) -> Update:
        """Return the distribution of θ before the current data."""
        if isinstance(prior, Fixed):
            return Mixture(components=self.prior_components(np.array([prior.delta])), weights=np.ones(1))
        if isinstance(prior, Hypothesis):
            return self.deltas.support(self, prior).prior(self)
        return comparators.update(self, prior, observed=False)
