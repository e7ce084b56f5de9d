"""Draws of a regression's parameters from any prior, before the trial."""

from dataclasses import dataclass, field, replace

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
from .basis import Basis
from .borrowing import Copies, in_fixed_order
from .comparators import informative_prior, outcome_units, precision_tables
from .hierarchy import Hierarchy
from .problem import RegressionProblem
from .target import RegressionTarget
from .vague import vague_problem

_DRAWS = 2**16
_DELTAS = 32
"""The draws of δ in each group."""
_POINTS = 256
"""The draws of θ at each δ."""


@dataclass(frozen=True)
class PriorPart:
    """Draws from one part of a mixture. They come in `GROUPS` consecutive groups, which are nearly independent."""

    share: float
    """The part's weight in the mixture."""
    values: Array
    """(names, S): the named quantities."""
    weights: Array | None = None
    """(S,): the draws' weights, unless they are equal."""
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    vague: bool = False
    """Whether it is the initial prior."""
    taus: dict[str, Array] = field(default_factory=dict)
    """A MAP prior's draws of each SD between the studies."""


class History:
    """The `density` of some studies alone, whose rows are in the control's coding.

    They have their own copies of the parameters at the places `apart`, whose named values keep the initial prior.
    """

    def __init__(self, problem: RegressionProblem, studies: list[Rows], apart: list[int]) -> None:
        self.problem, family, copies = problem, problem.family, Copies.of(len(problem.coding), apart)
        patterns = [family.collapse(copies.historical(rows), copies.places).own_patterns() for rows in studies]
        mean, covariance = copies.prior(*problem.prior)
        basis, self.shown = Basis.of(mean, covariance, patterns, copies.sides(len(mean))), copies.shown(len(mean))
        density = RegressionTarget.of(family, basis, None, patterns)
        self.density = replace(density, studies=tuple(study.centred() for study in density.studies))

    def values(self, theta: Array) -> Array:
        """Return the named quantities (names, S), from points (p, S) of the density."""
        natural, coding = self.density.basis.natural(theta)[self.shown], self.problem.coding
        stated = np.vstack([coding @ natural[: len(coding)], natural[len(coding) :]])
        return self.problem.naming.named(self.problem.family.constrain(stated))


def _initial(problem: RegressionProblem, share: float, run: Run) -> PriorPart:
    """Return draws from the initial prior."""
    history = History(problem, [problem.historical], problem.apart)
    noise = run.rng("initial").standard_normal((history.density.dimension, _DRAWS))
    return PriorPart(share, history.values(history.density.prior_sd[:, None] * noise), vague=True)


def _fixed(problem: RegressionProblem, delta: float, run: Run) -> tuple[Array, Array, Diagnostics]:
    """Return draws of θ (p, S) from the power prior at a fixed δ, their weights (S,) and their diagnostics."""
    target = problem.history_target()
    sample, diagnostics = at_delta(problem, target, delta, _DRAWS, run)
    return target.basis.natural(sample.theta), sample.weights(delta), diagnostics


def deltas_at(prior: Hypothesis, uniform: Array) -> Array:
    """Return a δ for each uniform number. The number picks a part of the prior, and what is left of it a quantile."""
    weights, components = zip(*parts(prior), strict=True)
    edges, shapes = np.append(0, np.cumsum(weights)), np.array([(part.a, part.b) for part in components])
    pick = np.searchsorted(edges[1:-1], uniform, "right")
    return betaincinv(shapes[pick, 0], shapes[pick, 1], np.minimum((uniform - edges[pick]) / np.diff(edges)[pick], 1))


def _normalized(history: History, share: float, prior: Hypothesis, run: Run) -> PriorPart:
    """Return draws from the normalized power prior: each study's δ from `prior`, and then θ given those.

    Normalizing the weights at each δ is the division by C(δ).
    """
    from scipy.stats import qmc

    rng, count = run.rng(), len(history.density.studies)
    # A net balances the studies' δ jointly, on which the height of the prior's peak depends.
    uniform = np.vstack([qmc.Sobol(count, rng=rng).random(_DELTAS) for _ in range(GROUPS)])
    # A single δ is drawn more often near 0, which makes the prior's tails.
    uniform, mass = (uniform**2, uniform[:, 0]) if count == 1 else (uniform, np.ones(len(uniform)))
    mass, start = mass / mass.sum(), history.density.modes()[0]
    theta, weights = [], []
    for deltas in np.split(deltas_at(prior, uniform), GROUPS):
        density = history.density.weighted(deltas)
        pilot = adapt(density, 1.0, try_proposal(density, Student(*density.modes(start)), _POINTS, rng), 2, rng)
        theta.append(pilot.theta)
        weights.append(pilot.weights(1.0))
    weight = np.concatenate(weights)
    poor = mass[~(effective_size(weight) >= 20)].sum()
    warning = (
        f"For {poor:.0%} of the prior on delta the weighted draws fit poorly, so the prior's tails and its effective "
        "sample size may be off by more than their errors. Use a narrower initial prior."
    )
    values = history.values(np.concatenate(theta).swapaxes(0, 1).reshape(history.density.dimension, -1))
    return PriorPart(
        share, values, (weight * mass[:, None]).ravel(), Diagnostics(warnings=(warning,) * bool(poor > 0.05))
    )


def _commensurate(problem: RegressionProblem, prior: Commensurate, run: Run) -> PriorPart:
    """Return draws from the commensurate prior: the history's posterior, plus a gap."""
    rng = run.rng("gap")
    theta, weights, diagnostics = _fixed(problem, 1.0, run)
    tau, log_weight = (np.concatenate(column) for column in zip(*precision_tables(prior), strict=True))
    chance = np.exp(log_weight)
    unit = outcome_units(problem, problem.historical)[:, None]
    gap = unit * rng.standard_normal(theta.shape) / np.sqrt(rng.choice(tau, theta.shape, p=chance / chance.sum()))
    return PriorPart(1.0, problem.shown_values(theta + gap), weights, diagnostics)


def _from_stan(share: float, values: Array, fit: StanFit) -> PriorPart:
    """Return the named quantities (names, ...) of a Stan fit as a part, cut to a whole number of groups."""
    values = values.reshape(len(values), -1)
    return PriorPart(share, values[:, : values.shape[1] // GROUPS * GROUPS], None, fit.health.diagnostics())


def _robust(problem: RegressionProblem, prior: Robust, weight: float, sampling: Sampling, run: Run) -> list[PriorPart]:
    """Return the informative part, which has this weight, and the vague one. A MAP part is there even with none."""
    drawn = []
    if hierarchy := Hierarchy.within(problem, prior):
        past = hierarchy.sample(False, sampling, run.fork("history"))
        copies = max(2 * _DRAWS // (sampling.chains * sampling.draws), 1)
        part = _from_stan(weight, hierarchy.values(hierarchy.new_study(past, copies, run.rng("new"))), past.stan)
        drawn.append(replace(part, taus=hierarchy.taus(past), diagnostics=part.diagnostics + hierarchy.description))
    elif weight:
        fit = informative_prior(problem, sampling, run.fork("history"))
        drawn.append(_from_stan(weight, problem.shown_values(np.moveaxis(fit.theta, -1, 0)), fit))
    return [*drawn, _initial(vague_problem(problem, prior), 1 - weight, run)] if weight < 1 else drawn


def prior_parts(
    problem: RegressionProblem,
    prior: Hypothesis | Fixed | Commensurate | Robust,
    weight: float,
    by_delta: list[Rows],
    sampling: Sampling,
    run: Run,
) -> list[PriorPart]:
    """Return draws from each part of a prior.

    `weight` is that of a robust prior's informative part. `by_delta` has the historical rows, in groups that each have
    their own δ under a Beta prior.
    """
    if isinstance(prior, Hypothesis):
        history = History(problem, in_fixed_order(by_delta), problem.apart)
        if len(by_delta) > 1:  # the studies' δ need not come from the same part of a mixture
            return [_normalized(history, 1.0, prior, run.fork(prior))]
        return [_normalized(history, share, part, run.fork(part)) for share, part in parts(prior)]
    if isinstance(prior, Commensurate):
        return [_commensurate(problem, prior, run)]
    if not isinstance(prior, Fixed):
        return _robust(problem, prior, weight, sampling, run)
    if not prior.delta:
        return [_initial(problem, 1.0, run)]
    theta, weights, diagnostics = _fixed(problem, prior.delta, run)
    return [PriorPart(1.0, problem.shown_values(theta), weights, diagnostics)]
