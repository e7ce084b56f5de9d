"""The power priors over which a Beta prior on δ is integrated, and the evidence that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.priors import Hypothesis
from ..._evidence.records import Pool, check_pool_size
from ..._math.arrays import Array
from ..._math.distribution import SCORES
from ..._math.lattice import Lattice
from ..._math.quadrature import Nodes, log_marginals, posteriors
from ..._work.run import Run

if TYPE_CHECKING:
    from .exact import ExactModel

MOST_STUDIES = 20
_LARGEST_ERROR = 0.01
_LARGEST_SHIFT = 0.004
"""In a posterior probability."""
_WORTH_REFINING = 6e8
"""A finer lattice costs 8 times as much. At this cost one takes about a second."""


def each_delta(deltas: object, studies: int) -> bool:
    """With one study, a δ for each is the default model."""
    each = checks.choice(deltas, "value of deltas", ("shared", "each")) == "each"
    if each and studies > MOST_STUDIES:
        raise InputError(
            f'deltas="each" takes at most {MOST_STUDIES} historical studies, not {studies}. With so many, the separate '
            "weights hardly move from their prior: leave deltas out, and use the MAP prior."
        )
    return each and studies > 1


@dataclass(frozen=True)
class Support:
    """With one δ the points are its nodes. With a δ for each study they are a lattice's."""

    nodes: Nodes
    node_priors: Array
    """(H, nodes): the log mass of each prior."""
    log_delta: Array
    log_priors: Array
    """(H, points)"""
    lattice: Lattice | None = None
    coarse: "Support | None" = None
    """On a lattice half as fine. The error falls fourfold between them, so 4/3 of this less 1/3 of that has none."""
    fineness: float = 1

    @classmethod
    def of(cls, model: "ExactModel", priors: Sequence[Hypothesis], posterior: bool, fineness: float = 1) -> "Support":
        """A posterior of θ can be far sharper than the evidence, so it gets a finer lattice."""
        nodes, log_priors = model.discretize(priors, 1 + model.info.each * (1 + 2 * (len(priors) == 1)))
        if not model.info.each:
            return cls(nodes, log_priors, nodes.log_delta, log_priors)
        lattice = model.lattice(posterior, fineness)
        check_pool_size(len(priors), len(lattice.mean))
        masses = lattice.log_masses(nodes.delta, np.exp(log_priors))
        return cls(nodes, log_priors, np.log(np.maximum(lattice.share, 1e-250)), masses, lattice, fineness=fineness)

    @property
    def terms(self) -> list[tuple[float, "Support"]]:
        return [(1.0, self)] if self.coarse is None else [(4 / 3, self), (-1 / 3, self.coarse)]

    def first(self, count: int) -> "Support":
        return replace(self, node_priors=self.node_priors[:count], log_priors=self.log_priors[:count])

    def at(self, model: "ExactModel", used: Array | slice = np.s_[:]) -> "ExactModel":
        """The model whose history has each point's mean."""
        return model if self.lattice is None else model.with_past(self.lattice.mean[used])

    def log_marginals(self, model: "ExactModel", outcomes: Array) -> Array:
        """(outcomes, H)"""
        blocks = np.array_split(outcomes, 1 + (self.lattice is not None) * len(outcomes) * len(self.log_delta) // 2**21)
        curves = (self.at(model).log_evidence(block, self.log_delta) for block in blocks)
        return np.concatenate([log_marginals(curve, self.log_priors) for curve in curves])


def settled(model: "ExactModel", priors: Sequence[Hypothesis], posterior: bool) -> tuple[Support, Array, Array]:
    """A support that is fine enough for the observed data, with each prior's log marginal likelihood and its `step`.

    That is the step from the lattice's value to its limit, by Richardson's extrapolation from a lattice half as fine.
    It also serves as the error.
    """
    outcome, support = np.array([model.outcome]), Support.of(model, priors, posterior, 0.5)
    for fineness in (1, 2, 4, 8):
        coarse, support = support, Support.of(model, priors, posterior, fineness)
        assert support.lattice is not None
        found = support.log_marginals(model, outcome)[0]
        step, lattice = (found - coarse.log_marginals(model, outcome)[0]) / 3, support.lattice
        size = np.ones(1) if posterior else found - found[-1]
        cost = len(lattice.mean) * len(lattice.rows) * len(lattice.means) * (len(priors) + 20)
        loose = _loose(size, 3 * np.abs(step - (not posterior) * step[-1])).any()
        if cost > _WORTH_REFINING or not (loose or (posterior and _shift(model, support, coarse) > _LARGEST_SHIFT)):
            break
    mass = posteriors(support.at(model).own_evidence(support.log_delta), support.log_priors)
    underflows = (mass * (support.log_priors < -600)).sum(axis=1) > 1e-6
    return replace(support, coarse=coarse), found + step, np.where(underflows, np.abs(found), step)


def _shift(model: "ExactModel", fine: Support, coarse: Support) -> float:
    """The error of θ's posterior probabilities under the first prior: a third of their change between the lattices."""
    first, second = (model.update_on(each, 0).table(None, SCORES[::8]) for each in (fine, coarse))
    return float(np.abs(first.cdf(first.values) - second.cdf(first.values)).max() / 3)


def posterior_diagnostics(model: "ExactModel", support: Support) -> Diagnostics:
    """A posterior can be too sharp for a lattice on which its marginal likelihood has settled."""
    assert support.coarse is not None
    error = _shift(model, support, support.coarse)
    warning = (
        "The studies are so large and so far apart that the quadrature over their deltas has an error of about "
        f"{error:.1g} in posterior probabilities. Use the MAP prior, or leave out the studies that conflict."
    )
    return Diagnostics({"probability_error": error}, (warning,) if error > _LARGEST_SHIFT else ())


def _loose(values: Array, errors: Array) -> Array:
    """Overwhelming evidence need only be known to a hundredth of itself."""
    return errors > _LARGEST_ERROR * np.maximum(np.abs(values), 1)


def lattice_diagnostics(values: Array, errors: Array, what: str) -> Diagnostics:
    loose = _loose(values, errors)
    warning = (
        f"The studies are so far apart that the quadrature over their deltas has an error of up to "
        f"{errors[loose].max(initial=0):.2g} in the {what}. Use the MAP prior, or leave out the studies that conflict."
    )
    return Diagnostics({"quadrature_error": float(errors.max())}, (warning,) if loose.any() else ())


class ExactEvidence:
    """See `Evidence`. The null is the last of the priors."""

    replicates = None
    most_pools = 1
    shared_errors = np.zeros((0, 0))
    diagnostics = Diagnostics()

    def __init__(self, model: "ExactModel", support: Support) -> None:
        self.model, self.support = model, support
        self.curve = model.curve(support.nodes)
        self.observed = self._log_bfs(np.array([model.outcome]))[0]
        self.se = np.zeros_like(self.observed)

    @classmethod
    def of(cls, model: "ExactModel", priors: Sequence[Hypothesis]) -> "ExactEvidence":
        if not model.info.each:
            return cls(model, Support.of(model, priors, False))
        support, _, step = settled(model, priors, False)
        evidence = cls(model, support)
        evidence.se = np.abs(step[:-1] - step[-1])
        evidence.diagnostics = lattice_diagnostics(evidence.observed, evidence.se, "log Bayes factors")
        return evidence

    def _log_bfs(self, outcomes: Array) -> Array:
        marginals = sum(factor * each.log_marginals(self.model, outcomes) for factor, each in self.support.terms)
        assert isinstance(marginals, np.ndarray)
        return marginals[:, :-1] - marginals[:, -1:]

    def replicate(self, run: Run) -> Pool:
        model, masses, deltas, means = self.model, [], [], []
        for factor, support in self.support.terms:
            mass = posteriors(support.at(model).own_evidence(support.log_delta), support.log_priors[:-1])
            used = mass.max(axis=0) > 1e-13
            masses.append(factor * mass[:, used])
            deltas.append(np.exp(support.log_delta[used]))
            means += [] if support.lattice is None else [support.lattice.mean[used]]
        centred = model.with_past(np.concatenate(means)) if means else model
        outcomes, weights = centred.replicated(np.concatenate(deltas), np.hstack(masses))
        excess = model.smoothly(self._log_bfs, outcomes) - self.observed
        excess[outcomes == model.outcome] = 0
        excess = np.ascontiguousarray(excess.T)
        model.keep_peaks(excess)
        return Pool(excess, np.maximum(weights, 0))

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        return Diagnostics()
