"""Draws of a regression's parameters from any prior, before the trial."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import betaincinv

from ..._core.diagnostics import Diagnostics
from ..._core.priors import Commensurate, Fixed, Hypothesis, Robust, parts
from ..._data import Rows
from ..._evidence.fixed import at_delta
from ..._evidence.stan import Sampling, StanFit
from ..._math.arrays import Array, effective_size
from ..._math.importance import GROUPS, adapt, try_proposal
from ..._math.student import Student
from ..._work.run import Run
from .borrowing import separate
from .comparators import informative_prior, outcome_units, precision_tables
from .density import Basis
from .joint import Joint, in_fixed_order

if TYPE_CHECKING:
    from .model import RegressionModel

_DRAWS = 2**16
_DELTAS = 32
"""In each group."""
_POINTS = 256
"""At each δ."""


@dataclass(frozen=True)
class Part:
    """One part of a mixture. Its draws come in `GROUPS` consecutive groups, which are nearly independent."""

    share: float
    values: Array
    """(names, S)"""
    weights: Array | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    vague: bool = False
    """Whether it is the initial prior."""
    taus: dict[str, Array] = field(default_factory=dict)


class History:
    """Densities on rows in the control's coding, in which the history has its own copies of what is not borrowed."""

    def __init__(self, model: "RegressionModel", rows: list[Rows], apart: list[int]) -> None:
        self.coding, count = model.design.coding, len(model.design.names)
        split = [separate(each, each, apart, *model.prior) for each in rows]
        places = [count + apart.index(index) if index in apart else index for index in range(count)]
        studies = [model.family.study(each[1], places).patterns(each[1].y[None]) for each in split]
        self.basis = basis = Basis.of(*split[0][2:], studies)
        self.auxiliary = np.arange(len(basis.mean)) >= basis.coefficients
        mean, sd = basis.mean * self.auxiliary, np.where(self.auxiliary, np.diag(basis.matrix), basis.prior_sd)
        self.joint = Joint(
            model.family, [basis.rotate(each).centred() for each in studies], mean, sd, np.ones((1, len(rows)))
        )

    def values(self, theta: Array) -> Array:
        """The named quantities, from points (p, S) of `joint`."""
        coefficients = self.coding @ self.basis.natural(theta)[: len(self.coding)]
        return np.vstack([coefficients, np.exp(theta[self.auxiliary])])


def _history(model: "RegressionModel", each: bool) -> History:
    rows = model.problem.historical
    return History(model, in_fixed_order(rows.by_study()) if each else [rows], model.apart)


def _initial(model: "RegressionModel", share: float, run: Run) -> Part:
    history = _history(model, False)
    noise = run.rng("initial").standard_normal((history.joint.dimension, _DRAWS))
    return Part(share, history.values(history.joint.mean[:, None] + history.joint.sd[:, None] * noise), vague=True)


def _fixed(model: "RegressionModel", delta: float, run: Run) -> tuple[Array, Array, Diagnostics]:
    """θ (p, S), with its weights."""
    target = model.problem.history_target()
    sample, diagnostics = at_delta(model.problem, target, delta, _DRAWS, run)
    return target.basis.natural(sample.theta), sample.weights(delta), diagnostics


def _deltas(prior: Hypothesis, uniform: Array) -> Array:
    """Each number picks a part of the prior, and what is left of it a δ from that part."""
    weights, components = zip(*parts(prior), strict=True)
    edges, shapes = np.append(0, np.cumsum(weights)), np.array([(each.a, each.b) for each in components])
    pick = np.searchsorted(edges[1:-1], uniform, "right")
    return betaincinv(shapes[pick, 0], shapes[pick, 1], np.minimum((uniform - edges[pick]) / np.diff(edges)[pick], 1))


def _normalized(model: "RegressionModel", share: float, prior: Hypothesis, run: Run) -> Part:
    """δ from its prior, then θ given δ. Normalizing each δ's weights is the division by C(δ)."""
    from scipy.stats import qmc

    history, rng = _history(model, model.info.each), run.rng()
    count = len(history.joint.studies)
    # A net balances the studies' δ jointly, on which the height of the prior's peak depends.
    uniform = np.vstack([qmc.Sobol(count, rng=rng).random(_DELTAS) for _ in range(GROUPS)])
    # A single δ is drawn more often near 0, which makes the prior's tails.
    uniform, mass = (uniform**2, uniform[:, 0]) if count == 1 else (uniform, np.ones(len(uniform)))
    mass, start = mass / mass.sum(), history.joint.modes()[0]
    theta, weights = [], []
    for deltas in np.split(_deltas(prior, uniform), GROUPS):
        joint = replace(history.joint, weights=deltas)
        pilot = adapt(joint, 0.0, try_proposal(joint, Student(*joint.modes(start)), _POINTS, rng), 2, rng)
        theta.append(pilot.theta)
        weights.append(pilot.weights(0.0))
    weight = np.concatenate(weights)
    poor = mass[~(effective_size(weight) >= 20)].sum()
    warning = (
        f"For {poor:.0%} of the prior on delta the weighted draws fit poorly, so the prior's tails and its effective "
        "sample size may be off by more than their errors. Use a narrower initial prior."
    )
    values = history.values(np.concatenate(theta).swapaxes(0, 1).reshape(history.joint.dimension, -1))
    return Part(share, values, (weight * mass[:, None]).ravel(), Diagnostics(warnings=(warning,) * bool(poor > 0.05)))


def _commensurate(model: "RegressionModel", prior: Commensurate, run: Run) -> Part:
    problem, rng = model.problem, run.rng("gap")
    theta, weights, diagnostics = _fixed(model, 1.0, run)
    tau, log_weight = (np.concatenate(column) for column in zip(*precision_tables(prior), strict=True))
    chance = np.exp(log_weight)
    unit = outcome_units(problem, problem.historical.y - problem.historical.offset)[:, None]
    gap = unit * rng.standard_normal(theta.shape) / np.sqrt(rng.choice(tau, theta.shape, p=chance / chance.sum()))
    return Part(1.0, problem.shown_values(theta + gap), weights, diagnostics)


def _from_stan(share: float, values: Array, fit: StanFit) -> Part:
    values = values.reshape(len(values), -1)
    return Part(share, values[:, : values.shape[1] // GROUPS * GROUPS], None, fit.health.diagnostics())


def _robust(model: "RegressionModel", prior: Robust, weight: float, sampling: Sampling, run: Run) -> list[Part]:
    found = []
    if hierarchy := model.hierarchy(prior):
        past = hierarchy.sample(False, sampling, run.fork("history"))
        copies = max(2 * _DRAWS // (sampling.chains * sampling.draws), 1)
        part = _from_stan(weight, hierarchy.values(hierarchy.new_study(past, copies, run.rng("new"))), past.stan)
        found.append(replace(part, taus=hierarchy.taus(past), diagnostics=part.diagnostics + hierarchy.taken))
    elif weight:
        fit = informative_prior(model.problem, sampling, run.fork("history"))
        found.append(_from_stan(weight, model.problem.shown_values(np.moveaxis(fit.theta, -1, 0)), fit))
    return [*found, _initial(model, 1 - weight, run)] if weight < 1 else found


def prior_parts(
    model: "RegressionModel",
    prior: Hypothesis | Fixed | Commensurate | Robust,
    weight: float,
    sampling: Sampling,
    run: Run,
) -> list[Part]:
    """`weight` is that of a robust prior's informative part."""
    if isinstance(prior, Hypothesis):
        if model.info.each:  # the studies' δ need not come from the same part of a mixture
            return [_normalized(model, 1.0, prior, run.fork(prior))]
        return [_normalized(model, share, part, run.fork(part)) for share, part in parts(prior)]
    if isinstance(prior, Commensurate):
        return [_commensurate(model, prior, run)]
    if not isinstance(prior, Fixed):
        return _robust(model, prior, weight, sampling, run)
    if not prior.delta:
        return [_initial(model, 1.0, run)]
    theta, weights, diagnostics = _fixed(model, prior.delta, run)
    return [Part(1.0, model.problem.shown_values(theta), weights, diagnostics)]
