"""These checks warn of a Stan program that keeps the contract, but may not mean what its author does.

In each, `point` (p,) fits the historical data, and is on Stan's unconstrained scale.
"""

from dataclasses import dataclass

import numpy as np

from ..._engines import Density
from ..._math.arrays import Array
from ..._math.modes import MOST_MODES, distinct, peaks
from ..._math.newton import laplace
from ..._work.run import Run
from .problem import CustomProblem

_LARGEST_SCORE = 6
"""How far the replicates' mean score may lie from 0, in standard errors."""
_STARTS = 12
"""The number of starting points, besides `point` itself, in the search for further modes."""
_PRIOR_DRAWS = 500
"""The number of draws with which to find how much of the initial prior is cut off."""


def _most_changed_parameter(density: Density, point: Array, other: Array) -> str:
    """Return the name of the parameter that differs most between two points (p,)."""
    before, after = density.constrain(np.array([point, other]))
    return density.names()[int(np.argmax(np.abs(after - before)))]


def replicate_warnings(problem: CustomProblem, point: Array, replicates: Array) -> list[str]:
    """Return a warning if the replicates (R, outcomes, current rows) do not follow the likelihood.

    If they follow it, its gradient (the score) averages 0 at the point where they were drawn.
    """
    stacked = problem.stacked
    scores = np.array([stacked.base(outcome).gradient(point[None])[1][0] for outcome in replicates])
    advice = (
        "Check that each _rep variable is drawn from the likelihood's own distribution, with the same "
        "parameters, scale, censoring and group effects. Otherwise the calibration is wrong."
    )
    if not np.isfinite(scores).all():
        return [f"Some replicated outcomes are impossible under the likelihood that they were drawn from. {advice}"]
    _, gradient, curvature = problem.history_target().curvature(point[None], 0.0)
    information = problem.target(replicates[:1]).curvature(point[None], 0.0)[2][0] - curvature[0]
    # With rare events the replicates may all be alike, but the information still gives the variance.
    variance = np.fmax(scores.var(axis=0), np.diag(information)) + 1e-12 * (1 + gradient[0] ** 2)
    excess = np.abs(scores.mean(axis=0) - gradient[0]) / np.sqrt(variance / len(scores))
    if excess.max() <= _LARGEST_SCORE:
        return []
    name = _most_changed_parameter(stacked.prior, point, point + 1e-3 * (excess == excess.max()))
    return [f"The replicated outcomes do not follow the likelihood: they point to another value of {name}. {advice}"]


def mode_warnings(problem: CustomProblem, point: Array) -> list[str]:
    """Return a warning if the posterior may have modes that the results miss.

    Importance sampling and Stan share one search for modes, so the self-check cannot see what that misses.
    """
    return _unidentified_warnings(problem, point) or _too_many_modes_warnings(problem)


def _too_many_modes_warnings(problem: CustomProblem) -> list[str]:
    """Return a warning if conflict between the studies gives more modes than can be found and weighed.

    Conflict in each of k parameters gives up to 2^k modes. Their masses are most alike near the δ that gives both
    studies the same weight.
    """
    target, stacked = problem.target(problem.observed[None]), problem.stacked
    balanced_delta = stacked.size / stacked.weights.sum()
    for delta in np.unique(np.minimum(balanced_delta * np.array([0.5, 0.8, 1, 1.25, 2]), 1)):
        modes = distinct(target, delta, peaks(target, delta, target.starts()))
        if sum(mode.log_mass > modes[0].log_mass - 12 for mode in modes) > MOST_MODES // 2:
            return [
                f"Near delta = {delta:.2g} the posterior may have more modes than can be found and weighed, as when "
                "the studies conflict in several parameters under a heavy-tailed likelihood. The results may miss "
                "some. Use a likelihood with lighter tails, or borrow for fewer parameters."
            ]
    return []


def _unidentified_warnings(problem: CustomProblem, point: Array) -> list[str]:
    """Return a warning if the posterior has several modes, and one study alone has them too.

    Unlike the modes that come of conflict, nothing tells where to look for them all.
    """
    pooled, count = problem.target(problem.observed[None]), _STARTS + 1
    starts = np.vstack([point, -point, Run(0).rng("modes").uniform(-2, 2, (_STARTS - 1, problem.dimension))])
    target = pooled.take(np.zeros(count, dtype=int))
    with np.errstate(all="ignore"):
        modes, roots = laplace(target, 1.0, starts)
        values, gradients, hessians = target.curvature(modes, 1.0)
        steps = np.linalg.norm(roots.mT @ gradients[..., None], axis=(1, 2))
        converged = (steps < 0.1) & (np.linalg.eigvalsh(np.nan_to_num(hessians, posinf=0, neginf=0))[:, 0] > 0)
        mass = np.where(converged, values + np.linalg.slogdet(roots)[1], -np.inf)
    if not converged[0]:
        return []
    apart = np.linalg.norm(np.linalg.solve(roots[0], (modes - modes[0]).T), axis=0) > 4
    # A mode with under 0.2% of the mass moves no log Bayes factor by more than its error.
    secondary_modes = np.flatnonzero(apart & (mass > mass[0] - 6))
    if not len(secondary_modes):
        return []
    studies = ((problem.history_target(), 1.0), (pooled, 0.0))
    alone = [distinct(study, delta, peaks(study, delta, modes[[0, *secondary_modes]])) for study, delta in studies]
    if not any(len(study_modes) > 1 and study_modes[1].log_mass > study_modes[0].log_mass - 6 for study_modes in alone):
        return []
    name = _most_changed_parameter(problem.stacked.prior, modes[0], modes[secondary_modes[0]])
    return [
        f"The posterior has several modes, which differ in {name}, and the results may cover only one of them. "
        "Identify the model: order a mixture's components, or fix a sign with a bound."
    ]


@dataclass(frozen=True)
class PriorCut:
    """Whether the initial prior is cut off, with a warning if enough of it is lost to make C(δ) wrong.

    Where a row's log likelihood is not finite, 0 times it is undefined, so the initial prior ends there.
    """

    exists: bool
    warnings: list[str]


def prior_cut(problem: CustomProblem, point: Array) -> PriorCut:
    """Return whether the initial prior is cut off, by bisecting rays from its mode for the edge of its support."""
    prior, dimension = problem.stacked.prior, problem.dimension
    with np.errstate(all="ignore"):
        (mode,), (root,) = laplace(problem.history_target(), 0.0, point[None])
    # The mode may lie on the cut or beyond it, as for a scale with no bound, so step inside.
    inward = point + (1 - np.geomspace(0.01, 1, 8))[:, None] * (mode - point)
    mode = inward[np.argmax(np.isfinite(prior.log_density(inward)))]
    peak = prior.log_density(mode[None])[0]
    normal = Run(0).rng("cut").normal(size=(_PRIOR_DRAWS, dimension))
    # Draws of the prior's normal approximation; then far along each axis, for heavier tails.
    rays = np.vstack([normal @ root.T, 1e4 * np.eye(dimension), -1e4 * np.eye(dimension)])
    lost = np.flatnonzero(~np.isfinite(prior.log_density(mode + rays)))
    low, high = np.zeros(len(lost)), np.ones(len(lost))
    for _ in range(16):
        middle = (low + high) / 2
        finite = np.isfinite(prior.log_density(mode + middle[:, None] * rays[lost]))
        low, high = np.where(finite, middle, low), np.where(finite, high, middle)
    to_edge = low[:, None] * rays[lost]
    at_edge = prior.log_density(mode + to_edge)
    # A draw does not count if the true prior is far lower at the edge than its approximation is.
    expected = np.append((normal**2).sum(axis=1) / 2, np.zeros(2 * dimension))[lost] * low**2
    drawn = lost < _PRIOR_DRAWS
    matters = peak - at_edge < np.where(drawn, expected + 2, 6)
    # Past an overflow the historical likelihood is 0 to any power that matters, so only δ = 0 is affected.
    # Looking short of the edge tells an overflow from a scale that reaches 0.
    abrupt = matters & drawn & (problem.stacked.history.log_density(mode + 0.9 * to_edge) - at_edge > -1e12)
    if abrupt.sum() <= 0.02 * _PRIOR_DRAWS:
        return PriorCut(bool(matters.any()), [])
    message = (
        f"The log density is not finite over about {abrupt.sum() / _PRIOR_DRAWS:.0%} of the initial prior, which is "
        "therefore cut off there, and C(delta) may be wrong. Declare the parameters' bounds, let no outcome limit "
        "a parameter, and use stable forms such as bernoulli_logit_lpmf, or a narrower prior. "
        f"{prior.complaint(mode + rays[lost[abrupt][0]])}"
    )
    return PriorCut(True, [message.strip()])
