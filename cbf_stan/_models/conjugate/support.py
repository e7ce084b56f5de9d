"""The power priors over which a Beta prior on δ is integrated: at nodes of one δ, or on a lattice for several.

In the shapes of arrays, H is the number of priors on δ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.priors import Hypothesis
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array
from ..._math.distribution import SCORES
from ..._math.lattice import Lattice
from ..._math.quadrature import Nodes, log_marginals, posteriors
from .algebra import PowerPriorAlgebra
from .updates import LatticeMixture, Mixture

_LARGEST_ERROR = 0.01
"""The error that is accepted in a log Bayes factor or a log marginal likelihood."""
_LARGEST_SHIFT = 0.004
"""The error that is accepted in a posterior probability."""
_WORTH_REFINING = 6e8
"""The cost above which a lattice is not refined. It then takes about a second, and a finer one 8 times as long."""


@dataclass(frozen=True)
class Support:
    """The points of a quadrature, each of which is a power prior. With one δ, as here, they are its nodes."""

    mixture_type: ClassVar[type[Mixture]] = Mixture

    nodes: Nodes
    node_priors: Array
    """The log mass of each prior at the nodes of a single δ, as (H, nodes)."""
    log_delta: Array
    """The log of the share of the history's information that each point borrows, as (points,)."""
    log_priors: Array
    """The log mass of each prior at the points, as (H, points)."""

    @classmethod
    def on_nodes(cls, model: PowerPriorAlgebra, priors: Sequence[Hypothesis]) -> "Support":
        """Return the support of these priors on one shared δ."""
        nodes, log_priors = model.discretize(priors)
        return Support(nodes, log_priors, nodes.log_delta, log_priors)

    def first(self, count: int) -> Self:
        """Return the same points with only the first `count` priors."""
        return replace(self, node_priors=self.node_priors[:count], log_priors=self.log_priors[:count])

    def at(self, model: PowerPriorAlgebra, used: Array | slice = np.s_[:]) -> PowerPriorAlgebra:
        """Return the model whose history has the mean of each of the `used` points. Under one δ that never changes."""
        return model

    def prior(self, model: PowerPriorAlgebra) -> Mixture:
        """Return the distribution of θ before the current data, under the first prior."""
        weights = np.exp(self.log_priors[0])
        # A flat prior has no place in a mixture. A lattice gives it only a trace of mass.
        used = (weights > 1e-18) & model.is_proper(self.log_delta)
        components = self.at(model, used).prior_components(np.exp(self.log_delta[used]))
        return self.mixture_type(components=components, weights=weights[used] / weights[used].sum())

    def posterior(self, model: PowerPriorAlgebra, prior: int) -> Mixture:
        """Return the posterior of θ under the prior that has this index."""
        return self.mixture_type(**vars(self.at(model).update_power(self.log_delta, self.log_priors[prior])))

    def log_marginals(self, model: PowerPriorAlgebra, outcomes: Array) -> Array:
        """Return the log marginal likelihoods on these points, as (outcomes, H)."""
        return log_marginals(self.at(model).log_evidence(outcomes, self.log_delta), self.log_priors)

    def log_bayes_factors(self, model: PowerPriorAlgebra, outcomes: Array) -> Array:
        """Return the log Bayes factors against the last prior, as (outcomes, H − 1)."""
        marginals = self._best_log_marginals(model, outcomes)
        return marginals[:, :-1] - marginals[:, -1:]

    def replicates(self, model: PowerPriorAlgebra) -> tuple[Array, Array, Array]:
        """Return the replicated outcomes (R,), their probabilities (H − 1, R) and log Bayes factors (R, H − 1)."""
        mass, used = self.likely_points(model)
        outcomes, weights = model.replicates_on_nodes(np.exp(self.log_delta[used]), mass)
        return outcomes, weights, self.log_bayes_factors(model, outcomes)

    def likely_points(self, model: PowerPriorAlgebra) -> tuple[Array, Array]:
        """Return the posterior masses (H − 1, likely points) under all but the last prior, and those points' mask."""
        mass = posteriors(self.at(model).observed_log_evidence(self.log_delta), self.log_priors[:-1])
        used = mass.max(axis=0) > 1e-13
        return mass[:, used], used

    def _best_log_marginals(self, model: PowerPriorAlgebra, outcomes: Array) -> Array:
        """Return `log_marginals`, with any correction for the error of the quadrature."""
        return self.log_marginals(model, outcomes)


@dataclass(frozen=True)
class LatticeSupport(Support):
    """The points for a δ for each study. Each has a share of the history's information, and a historical mean."""

    mixture_type = LatticeMixture

    lattice: Lattice
    fineness: float
    coarse: "LatticeSupport | None" = None
    """The same on a lattice half as fine, whose error is four times as large."""

    @classmethod
    def of(
        cls, model: PowerPriorAlgebra, priors: Sequence[Hypothesis], for_posterior: bool, fineness: float = 1
    ) -> Self:
        """Return the support of these priors, on a lattice whose spacing is in proportion to 1 / `fineness`.

        A posterior of θ can be far sharper than the evidence, so `for_posterior` asks for a finer lattice.
        """
        nodes, node_priors = model.discretize(priors, 4 if len(priors) == 1 else 2)
        lattice = model.lattice(for_posterior, fineness)
        check_pool_size(len(priors), len(lattice.mean))
        log_priors = lattice.log_masses(nodes.delta, np.exp(node_priors))
        return cls(nodes, node_priors, np.log(np.maximum(lattice.share, 1e-250)), log_priors, lattice, fineness)

    @property
    def _extrapolation(self) -> list[tuple[float, "LatticeSupport"]]:
        """The factors and lattices of Richardson's extrapolation, in whose sum the leading error cancels."""
        return [(1.0, self)] if self.coarse is None else [(4 / 3, self), (-1 / 3, self.coarse)]

    def at(self, model: PowerPriorAlgebra, used: Array | slice = np.s_[:]) -> PowerPriorAlgebra:
        return model.with_historical_mean(self.lattice.mean[used])

    def posterior(self, model: PowerPriorAlgebra, prior: int) -> Mixture:
        if not model.single_arm:
            return super().posterior(model, prior)
        # No controls are there to rule out the trace of mass that a lattice gives to a flat prior.
        log_prior = np.where(model.is_proper(self.log_delta), self.log_priors[prior], -np.inf)
        return self.mixture_type(**vars(self.at(model).update_power(self.log_delta, log_prior)))

    def log_marginals(self, model: PowerPriorAlgebra, outcomes: Array) -> Array:
        blocks = np.array_split(outcomes, 1 + len(outcomes) * len(self.log_delta) // 2**21)  # to limit the memory
        return np.concatenate([Support.log_marginals(self, model, block) for block in blocks])

    def replicates(self, model: PowerPriorAlgebra) -> tuple[Array, Array, Array]:
        masses, deltas, means = [], [], []
        for factor, support in self._extrapolation:
            mass, used = support.likely_points(model)
            masses.append(factor * mass)
            deltas.append(np.exp(support.log_delta[used]))
            means.append(support.lattice.mean[used])
        at_points = model.with_historical_mean(np.concatenate(means))
        outcomes, weights = at_points.replicates_on_lattice(np.concatenate(deltas), np.hstack(masses))
        log_bayes_factors = model.interpolate_over_outcomes(lambda at: self.log_bayes_factors(model, at), outcomes)
        return outcomes, weights, log_bayes_factors

    def _best_log_marginals(self, model: PowerPriorAlgebra, outcomes: Array) -> Array:
        terms = (factor * support.log_marginals(model, outcomes) for factor, support in self._extrapolation)
        return np.asarray(sum(terms))


def refined_lattice(
    model: PowerPriorAlgebra, priors: Sequence[Hypothesis], for_posterior: bool
) -> tuple[LatticeSupport, Array, Array]:
    """Return a lattice fine enough for the observed data, the log marginal likelihoods (H,) and their corrections (H,).

    A correction is the step from the lattice's value to its limit, by Richardson's extrapolation from a lattice half as
    fine. It is included in the log marginal likelihood, and also serves as its error. With `for_posterior` the lattice
    must resolve θ's posterior too; without it, only the Bayes factors against the last prior. Refinement also
    stops at a limit on its cost.
    """
    outcome = np.array([model.outcome])
    support = LatticeSupport.of(model, priors, for_posterior, 0.5)
    for fineness in (1, 2, 4, 8):
        coarse, support = support, LatticeSupport.of(model, priors, for_posterior, fineness)
        marginals = support.log_marginals(model, outcome)[0]
        correction = (marginals - coarse.log_marginals(model, outcome)[0]) / 3
        lattice = support.lattice
        if len(lattice.mean) * len(lattice.rows) * len(lattice.means) * (len(priors) + 20) > _WORTH_REFINING:
            break
        if for_posterior:
            inexact = _too_inexact(np.ones(1), 3 * np.abs(correction)).any()
            if not (inexact or _probability_error(model, support, coarse) > _LARGEST_SHIFT):
                break
        elif not _too_inexact(marginals - marginals[-1], 3 * np.abs(correction - correction[-1])).any():
            break
    mass = posteriors(support.at(model).observed_log_evidence(support.log_delta), support.log_priors)
    underflows = (mass * (support.log_priors < -600)).sum(axis=1) > 1e-6
    return replace(support, coarse=coarse), marginals + correction, np.where(underflows, np.abs(marginals), correction)


def _probability_error(model: PowerPriorAlgebra, fine: Support, coarse: Support) -> float:
    """Return the error of θ's posterior probabilities under the first prior.

    It is a third of their largest change between the two lattices.
    """
    first, second = (support.posterior(model, 0).table(None, SCORES[::8]) for support in (fine, coarse))
    return float(np.abs(first.cdf(first.values) - second.cdf(first.values)).max() / 3)


def posterior_diagnostics(model: PowerPriorAlgebra, support: LatticeSupport) -> Diagnostics:
    """Return the error of θ's posterior probabilities, with a warning if it is large.

    A posterior can be too sharp for a lattice on which its marginal likelihood has settled.
    """
    assert support.coarse is not None
    error = _probability_error(model, support, support.coarse)
    warning = (
        "The studies are so large and so far apart that the quadrature over their deltas has an error of about "
        f"{error:.1g} in posterior probabilities. Use the MAP prior, or leave out the studies that conflict."
    )
    return Diagnostics({"probability_error": error}, (warning,) if error > _LARGEST_SHIFT else ())


def _too_inexact(values: Array, errors: Array) -> Array:
    """Return whether each error is too large. Overwhelming evidence need only be known to a hundredth of itself."""
    return errors > _LARGEST_ERROR * np.maximum(np.abs(values), 1)


def lattice_diagnostics(values: Array, errors: Array, quantity: str) -> Diagnostics:
    """Return the largest error of some values, with a warning that names their `quantity` if any is too large."""
    inexact = _too_inexact(values, errors)
    warning = (
        f"The studies are so far apart that the quadrature over their deltas has an error of up to "
        f"{errors[inexact].max(initial=0):.2g} in the {quantity}. Use the MAP prior, or leave out the studies "
        "that conflict."
    )
    return Diagnostics({"quadrature_error": float(errors.max())}, (warning,) if inexact.any() else ())
