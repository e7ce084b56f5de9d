"""How a conjugate model weights its historical studies: by one shared δ, or by a δ for each.

`choose_deltas` makes the choice once, when the model is built. All that differs between the two is in its result.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.estimate import Estimate
from ..._core.priors import (
    UNIFORM,
    Hypothesis,
)
from ..._evidence.stan import Sampling
from ..._math.arrays import Array
from ..._math.distribution import from_masses
from ..._work.run import Run
from ..mixing import curve_weights
from ..model import Fit
from .algebra import PowerPriorAlgebra
from .evidence import ExactEvidence
from .quantities import PosteriorQuantities
from .support import LatticeSupport, Support, lattice_diagnostics, posterior_diagnostics, refined_lattice

MOST_STUDIES = 20
"""The largest number of studies that can each have a δ."""


class TrialSupports(NamedTuple):
    """The supports on which every outcome of a simulated trial is analysed."""

    hypotheses: list[Hypothesis]
    """The priors of `for_posteriors`. If there is a calibration, its grid and its null come first."""
    for_posteriors: Support
    for_selection: Support
    """The support of the calibration's grid and null. It is not to be used if there is no calibration."""


@dataclass(frozen=True)
class Deltas(ABC):
    """The weights of a model's historical studies, and the way to integrate over them."""

    studies: int
    """The number of historical studies."""
    per_study: ClassVar[bool]
    """What `ModelInfo.each` records."""
    settings: ClassVar[dict[str, str]]
    """What the choice adds to the model's settings."""
    treatment_of_studies: ClassVar[str]
    """The end of a sentence that starts "The 3 historical studies"."""

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence on how the studies are weighted, if there are several."""
        return (f"The {self.studies} historical studies {self.treatment_of_studies}.",) if self.studies > 1 else ()

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of δ."""

    @abstractmethod
    def support(self, model: PowerPriorAlgebra, prior: Hypothesis) -> Support:
        """Return a support that resolves the distribution of θ under this prior."""

    @abstractmethod
    def evidence(self, model: PowerPriorAlgebra, priors: Sequence[Hypothesis]) -> ExactEvidence:
        """Return the Bayes factors of the priors against the last of them."""

    @abstractmethod
    def fit(self, model: PosteriorQuantities, prior: Hypothesis, sampling: Sampling, run: Run) -> Fit:
        """Return the fit that gives every δ this prior."""

    @abstractmethod
    def trial_supports(
        self, model: PowerPriorAlgebra, grid: Sequence[Hypothesis], others: Sequence[Hypothesis], calibrates: bool
    ) -> TrialSupports:
        """Return the supports for a calibration's `grid`, which ends with the null, and for some other priors."""

    @abstractmethod
    def scenario_diagnostics(self, model: PowerPriorAlgebra) -> Diagnostics:
        """Return what is known of the error of the quadrature in simulated trials."""

    @abstractmethod
    def prior_centres(self, pooled: float, estimates: Array) -> Array:
        """Return the values on or between which a power prior is centred, given the pooled and the study estimates."""

    @abstractmethod
    def patients_to_resolve(self, patients: int, limit: int) -> int:
        """Return how many historical patients a quadrature over a rate must resolve at every rate.

        The rest, which are those beyond `limit` if any, can sharpen a posterior only near the pooled rate.
        """

    @abstractmethod
    def is_mirrored(self, distance: float) -> bool:
        """Return whether calibration at this signed distance from a normal history can be read off the other side."""


class SharedDelta(Deltas):
    """One δ weights the pooled history, and is integrated over its quadrature nodes."""

    per_study = False
    settings: ClassVar[dict[str, str]] = {}
    treatment_of_studies = "are combined under one delta"

    @property
    def count(self) -> int:
        return 1

    def support(self, model: PowerPriorAlgebra, prior: Hypothesis) -> Support:
        return Support.on_nodes(model, [prior])

    def evidence(self, model: PowerPriorAlgebra, priors: Sequence[Hypothesis]) -> ExactEvidence:
        return ExactEvidence(model, Support.on_nodes(model, priors))

    def fit(self, model: PosteriorQuantities, prior: Hypothesis, sampling: Sampling, run: Run) -> Fit:
        update = self.support(model, prior).posterior(model, 0)
        # The distribution of δ is read off the nodes, so it needs finer ones than an integral does.
        nodes, (log_prior,) = model.discretize([prior], refine=4)
        finer = model.update_power(nodes.log_delta, log_prior)
        curve = model.curve(nodes)
        fit = model.fit_one_delta(update, finer, from_masses(finer.delta, finer.weights), sampling, run)
        return replace(fit, curve=curve, mixture=curve_weights(prior, curve, 0))

    def trial_supports(
        self, model: PowerPriorAlgebra, grid: Sequence[Hypothesis], others: Sequence[Hypothesis], calibrates: bool
    ) -> TrialSupports:
        hypotheses = [*grid, *others]
        support = Support.on_nodes(model, hypotheses)
        return TrialSupports(hypotheses, support, support.first(len(grid)))

    def scenario_diagnostics(self, model: PowerPriorAlgebra) -> Diagnostics:
        return Diagnostics()

    def prior_centres(self, pooled: float, estimates: Array) -> Array:
        return np.array([pooled])

    def patients_to_resolve(self, patients: int, limit: int) -> int:
        return min(patients, limit)

    def is_mirrored(self, distance: float) -> bool:
        # The selection depends only on the size of the distance.
        return distance < 0


class SeparateDeltas(Deltas):
    """Each study has its own δ. They are integrated on a lattice of their total weight and the mean that they give."""

    per_study = True
    settings: ClassVar[dict[str, str]] = {"deltas": "each"}
    treatment_of_studies = "have a delta each, under a Beta prior"

    @property
    def count(self) -> int:
        return self.studies

    def support(self, model: PowerPriorAlgebra, prior: Hypothesis) -> Support:
        return LatticeSupport.of(model, [prior], for_posterior=True)

    def evidence(self, model: PowerPriorAlgebra, priors: Sequence[Hypothesis]) -> ExactEvidence:
        support, _, correction = refined_lattice(model, priors, for_posterior=False)
        evidence = ExactEvidence(model, support)
        evidence.se = np.abs(correction[:-1] - correction[-1])
        evidence.diagnostics = lattice_diagnostics(evidence.observed, evidence.se, "log Bayes factors")
        return evidence

    def fit(self, model: PosteriorQuantities, prior: Hypothesis, sampling: Sampling, run: Run) -> Fit:
        support, marginal, correction = refined_lattice(model, [prior], for_posterior=True)
        update = support.posterior(model, 0)
        nodes, names = support.nodes.delta, model.info.delta_names
        draws, picks = model.independent_draws(update, sampling, run)
        masses, deltas = support.lattice.backward_smooth(
            nodes, np.exp(support.node_priors[0]), update.weights, picks, run.rng("deltas")
        )
        tables = {name: from_masses(nodes, mass) for name, mass in zip(names, masses, strict=True)}
        borrowed = None
        if sizes := model.info.study_sizes:
            definition = f"the sum of each study's posterior mean of delta times its patients, {sum(sizes):,.0f} in all"
            borrowed = Estimate(masses @ nodes @ sizes, 0, definition)
        log_marginal = marginal[0] + model.treated_log_marginal()
        return Fit(
            draws | dict(zip(names, deltas, strict=True)),
            Estimate(log_marginal, abs(correction[0]), "quadrature over each study's delta"),
            borrowed,
            lattice_diagnostics(np.ones(1), np.abs(correction), "log marginal likelihood")
            + posterior_diagnostics(model, support),
            exact=model.tables(update) | tables,
        )

    def trial_supports(
        self, model: PowerPriorAlgebra, grid: Sequence[Hypothesis], others: Sequence[Hypothesis], calibrates: bool
    ) -> TrialSupports:
        # Each prior on a lattice has its cost, so the grid is left out unless it is used.
        hypotheses = [*(grid if calibrates else grid[-1:]), *others]
        support = LatticeSupport.of(model, hypotheses, True, self._typical_support(model).fineness)
        if not calibrates:
            return TrialSupports(hypotheses, support, support)
        fine, coarse = (LatticeSupport.of(model, grid, False, fineness) for fineness in (1, 0.5))
        return TrialSupports(hypotheses, support, replace(fine, coarse=coarse))

    def scenario_diagnostics(self, model: PowerPriorAlgebra) -> Diagnostics:
        return posterior_diagnostics(model.like_history(), self._typical_support(model))

    def prior_centres(self, pooled: float, estimates: Array) -> Array:
        return estimates

    def patients_to_resolve(self, patients: int, limit: int) -> int:
        return patients

    def is_mirrored(self, distance: float) -> bool:
        return False

    def _typical_support(self, model: PowerPriorAlgebra) -> LatticeSupport:
        """Return a lattice that is fine enough for a trial like the history."""
        return refined_lattice(model.like_history(), [UNIFORM], for_posterior=True)[0]


def choose_deltas(deltas: object, studies: int) -> Deltas:
    """Return the weights that the user's `deltas` asks for. With one study, a δ for each is the shared δ."""
    if checks.choice(deltas, "value of deltas", ("shared", "each")) == "shared" or studies <= 1:
        return SharedDelta(studies)
    if studies > MOST_STUDIES:
        raise InputError(
            f'deltas="each" takes at most {MOST_STUDIES} historical studies, not {studies}. With so many, the separate '
            "weights hardly move from their prior: leave deltas out, and use the MAP prior."
        )
    return SeparateDeltas(studies)
