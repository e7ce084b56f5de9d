"""Log Bayes factors of many replicated outcomes, each from its own evidence curve and with no MCMC if possible.

A replicate's curve is the observed curve plus a smooth difference, which a few knots capture. A replicate
whose diagnostics fail moves on to the next route. None is dropped, since that would bias the tails.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core.errors import InputError
from .._math import spline
from .._math.arrays import Array, group_error, normalize
from .._math.importance import adapt, importance_weights, integrals, try_proposal
from .._math.modes import Searchable
from .._math.newton import laplace
from .._math.quadrature import Nodes, log_marginals
from .._math.spline import Normalizer
from .._math.student import Student, standard_points
from .._work.run import Run
from .curves import SampledCurve, importance_curve, stan_curve
from .ladder import FUNNEL, Ladder, Rung, pilot_size, shares, spread
from .problem import Problem, StanTarget
from .stan import Sampling

ROUTES = ("first_pass", "more_draws", "own_ladder", "stan", "unreliable", "laplace")
TYPICAL_ERROR = 0.02
"""The root mean square error that replicated log Bayes factors are held to."""
LARGEST_ERROR = 0.05
_SMALLEST_ESS = 25
_MOST_IN_A_FUNNEL = 200
"""Replicates that need their own ladder. With no mode, each takes tens of Stan fits."""
_BLOCKS = 4
"""Consecutive blocks of one Sobol net. They are negatively correlated, so their spread overstates the error."""


@dataclass(frozen=True)
class ReferenceCurve:
    """What the observed data's curve tells the replicates. The null is the last prior."""

    ladder: Ladder
    relevance: Array
    nodes: Nodes
    log_priors: Array
    log_evidence: Array
    normalizer: Normalizer
    knots: Array
    """Values of log δ."""
    log_z: Array
    """The observed log Z at the knots."""
    interpolation: Array
    """(knots, nodes)"""
    lumping: Array
    """(nodes, knots)"""
    probes: Array
    """Priors that span the grid, at which errors are measured; the null is last."""

    @classmethod
    def of(cls, curve: SampledCurve) -> "ReferenceCurve":
        lowest = spline.stretch(np.array(min(curve.ladder[1].log_delta, -2) - 8))
        positions = np.linspace(lowest, 0, int(-lowest / 0.11) + 2)
        if several := [rung.log_delta for rung in curve.ladder if rung.rivals]:
            # log Z bends sharply where one mode overtakes another, and at another δ in each replicate.
            start = positions[max(int(np.searchsorted(positions, spline.stretch(np.array(several[0])))) - 2, 0)]
            positions = np.append(positions[positions < start], np.linspace(start, 0, int(-start / 0.015) + 2))
        knots, at = spline.unstretch(positions), curve.nodes.log_delta
        interpolation = spline.evaluate(positions, spline.cubic(positions, np.eye(len(knots))), spline.stretch(at))
        order = np.argsort(curve.mass[:-1] @ np.maximum(at, knots[0]))
        probes = np.append(order[np.linspace(0, len(order) - 1, 5).astype(int)], len(order))
        return cls(
            curve.ladder,
            curve.relevance(),
            curve.nodes,
            curve.log_priors,
            curve.log_evidence,
            curve.normalizer,
            knots,
            curve.sample.integrals(knots)[0],
            interpolation.T,
            shares(knots, at),
            probes,
        )

    def judge(self, log_z: Array, deviations: Array, ess: Array) -> tuple[Array, Array]:
        """Curves (R, nodes) from log Z at the knots, and their errors: infinite where the ESS is too low."""
        finite = np.isfinite(log_z.sum(axis=1))
        curves = self.log_evidence + np.where(finite[:, None], log_z - self.log_z, 0) @ self.interpolation
        mass = normalize(curves[:, None] + self.log_priors[self.probes]) @ self.lumping
        errors = group_error(deviations @ (mass[:, :-1] - mass[:, -1:]).mT, axis=1)
        enough = (mass / ess[:, None]).sum(axis=2).max(axis=1) < 1 / _SMALLEST_ESS
        return curves, np.where(finite & enough, np.sqrt((errors**2).mean(axis=1)), np.inf)

    def counts(self, total: int, floor: float) -> Array:
        """Draws for each rung, as powers of two; 0 for rungs of less relevance than `floor`."""
        share = np.where(self.relevance > floor, self.relevance**0.25, 0)
        wanted = share / share.sum() * total * max(1, (share.sum() / 3) ** 0.7)
        return np.where(share > 0, 2 ** np.round(np.log2(np.maximum(wanted, 16))), 0).astype(int)


def _proposals(
    target: StanTarget, size: int, ladder: Ladder, tune: bool, rng: np.random.Generator
) -> tuple[list[Student], list[Student]]:
    """Each replicate's Laplace approximation at each rung: corrected as the observed data's had to be, and plain."""
    proposals, plain, moved = [], [], np.zeros((size, target.dimension))
    # How far a replicate moves one mode says nothing of another.
    follow = 0.0 if any(rung.rivals for rung in ladder) else 0.5
    for rung in ladder:
        if rung.window:
            start = np.repeat(rung.laplace.mean, size, axis=0)
            proposals.append(rung.window.laplace(target, rung.delta, start))
            plain.append(proposals[-1])
            continue
        if rung.funnel:
            modes, roots = (np.repeat(part, size, axis=0) for part in (rung.laplace.mean, rung.laplace.root))
        else:
            modes, roots = laplace(target, rung.delta, rung.laplace.mean + moved)
        plain.append(Student(modes, roots))
        moved = (modes - rung.laplace.mean) * follow
        carry = roots @ np.linalg.inv(rung.laplace.root)
        shift = carry @ (rung.proposal.mean - rung.laplace.mean)[..., None]
        proposal = Student(modes + shift[..., 0], carry @ rung.proposal.root)
        if tune:
            observed = Student(*(np.repeat(part, size, axis=0) for part in (rung.proposal.mean, rung.proposal.root)))
            count = pilot_size(target.dimension)
            own, other = (try_proposal(target, start, count, rng) for start in (proposal, observed))
            best = own.where(own.efficiency(rung.delta) >= other.efficiency(rung.delta), other)
            proposal = adapt(target, rung.delta, best, 3, rng).proposal
        proposals.append(proposal)
    return proposals, plain


def sampled_curves(
    target: StanTarget, size: int, reference: ReferenceCurve, counts: Array, tune: bool, run: Run
) -> tuple[Array, Array]:
    return _batch_with_modes(target, size, reference, counts, tune, run)[:2]


def _batch_with_modes(
    target: StanTarget, size: int, reference: ReferenceCurve, counts: Array, tune: bool, run: Run
) -> tuple[Array, Array, dict[float, Student]]:
    """Curves and errors; and by δ, the modes found on the way, if the observed data have only one throughout."""
    rng, dimension = run.rng(), target.dimension
    ladder = [rung for rung, count in zip(reference.ladder, counts, strict=True) if count]
    ladder, counts = spread(ladder, counts[counts > 0], 2 * _BLOCKS)
    proposals, plain = _proposals(target, size, ladder, tune, rng)
    # Random signs keep the replicates' errors from moving together, at no cost in Sobol points.
    signs = rng.choice([-1.0, 1.0], (size, dimension, 1))
    parts = [
        proposal.place(signs * standard_points(dimension, int(count), 1, rng)).reshape(size, dimension, _BLOCKS, -1)
        for proposal, count in zip(proposals, counts, strict=True)
    ]
    theta = np.concatenate(parts, axis=3).reshape(size, dimension, -1)
    weights = importance_weights(target, proposals, counts, theta)
    found = {rung.delta: mode for rung, mode in zip(ladder, plain, strict=True) if not (rung.funnel or rung.window)}
    several = any(rung.rivals for rung in reference.ladder)
    return *reference.judge(*integrals(*weights, reference.knots, _BLOCKS)), {} if several else found


def _strays(target: StanTarget, size: int, reference: ReferenceCurve, found: dict[float, Student]) -> Array:
    """Replicates with a mode of weight that the observed data's modes do not lead to. They need their own ladder."""
    strays = np.zeros(size, dtype=bool)
    if not isinstance(target, Searchable) or reference.ladder[0].funnel:
        return strays

    def follow(rung: Rung) -> Student:
        start = np.repeat(rung.laplace.mean, size, axis=0)
        return found.get(rung.delta) or Student(*laplace(target, rung.delta, start))

    def mass(delta: float, modes: Student) -> Array:
        base, history = target.terms(modes.mean[..., None])
        return (base + delta * history)[:, 0] + np.linalg.slogdet(modes.root)[1]

    alone, pooled = follow(reference.ladder[0]).mean, np.repeat(reference.ladder[-1].laplace.mean, size, axis=0)

    # With one mode throughout, the highest rungs are where conflict would first make another.
    several = any(rung.rivals for rung in reference.ladder)
    for rung in reference.ladder[1:] if several else reference.ladder[:-4:-2]:
        known = [follow(mode) for mode in rung.modes]
        for start in (alone, pooled) if several else (alone,):
            modes = Student(*laplace(target, rung.delta, start))
            gaps = [np.linalg.solve(each.root, (modes.mean - each.mean)[..., None]) for each in known]
            apart = np.linalg.norm(gaps, axis=(2, 3)).min(axis=0) > 3
            if apart.any():
                heaviest = np.max([mass(rung.delta, each) for each in known], axis=0)
                strays |= apart & (mass(rung.delta, modes) > heaviest - 6)
    return strays


def _failed(errors: Array) -> Array:
    """Those past the largest error; or, if the rest are too rough on the whole, all but the clearly good."""
    failed = errors > LARGEST_ERROR
    if (~failed).any() and np.sqrt((errors[~failed] ** 2).mean()) > 0.9 * TYPICAL_ERROR:
        return errors > TYPICAL_ERROR / 2
    return failed


def _alone(problem: Problem, outcome: Array, reference: ReferenceCurve, run: Run) -> tuple[Array, float, str]:
    """One replicate by the routes that the observed data take."""

    def error(curve: SampledCurve) -> float:
        if curve.numerator.error(curve.mass) == np.inf:
            return np.inf
        errors = group_error(curve.numerator.deviations @ (curve.mass[:-1] - curve.mass[-1]).T)
        return float(np.sqrt((errors**2).mean()))

    target, probes = problem.target(outcome[None]), reference.log_priors[reference.probes]
    curve = importance_curve(target, reference.nodes, probes, reference.normalizer, TYPICAL_ERROR * 0.75, run)
    if error(curve) <= LARGEST_ERROR:
        return curve.log_evidence, error(curve), "own_ladder"
    curve, _ = stan_curve(target, curve, Sampling(draws=500, attempts=2), run)
    return (
        curve.log_evidence,
        min(error(curve), 1.0),
        "stan" if error(curve) <= LARGEST_ERROR else "unreliable",
    )


def _chunk(
    problem: Problem, reference: ReferenceCurve, total: int, job: tuple[Array, Run]
) -> tuple[Array, Array, Array]:
    outcomes, run = job
    # Single precision cannot hold the huge log likelihoods that matter at tiny δ.
    target = problem.target(outcomes, rough=reference.ladder[1].log_delta > -30)
    draws = (64 if problem.vectorized else 40) * (problem.dimension + 2)
    counts = reference.counts(draws, 1e-3)
    curves, errors, found = _batch_with_modes(target, len(outcomes), reference, counts, False, run.fork(0))
    strays = _strays(target, len(outcomes), reference, found)
    errors[strays] = np.inf
    routes = np.full(len(outcomes), ROUTES.index("first_pass"))
    redo = np.flatnonzero(_failed(errors) & ~strays)
    for factor in (4, 16):
        if len(redo):
            counts = reference.counts(factor * draws, 1e-3 / factor**4)
            curves[redo], errors[redo] = sampled_curves(
                target.take(redo), len(redo), reference, counts, factor > 4 or not problem.vectorized, run.fork(factor)
            )
            routes[redo] = ROUTES.index("more_draws")
            redo = redo[_failed(errors)[redo]]
    needed = total * len(redo) // len(outcomes)
    if needed > _MOST_IN_A_FUNNEL and np.any(reference.relevance[[rung.funnel for rung in reference.ladder]] > 0.1):
        raise InputError(f"About {needed:,} replicates would each need a series of Stan fits. {FUNNEL}")
    for index in (*redo, *np.flatnonzero(strays)):
        curves[index], errors[index], route = _alone(problem, outcomes[index], reference, run.fork("alone", index))
        routes[index] = ROUTES.index(route)
    marginals = log_marginals(curves, reference.log_priors)
    return marginals[:, :-1] - marginals[:, -1:], errors, routes


def replicated_log_bfs(
    problem: Problem, reference: ReferenceCurve, outcomes: Array, run: Run
) -> tuple[Array, Array, Array]:
    """Log Bayes factors (R, H), their errors (R,), and the index in `ROUTES` of each one's route."""
    size = int(np.clip(4e5 / problem.dimension**2 / len(reference.ladder), 4, 64 if problem.vectorized else 16))
    jobs = [(outcomes[start : start + size], run.task(start)) for start in range(0, len(outcomes), size)]
    chunks = run.map(partial(_chunk, problem, reference, len(outcomes)), jobs, "Replicates", threads=problem.vectorized)
    log_bfs, errors, routes = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    return log_bfs, errors, routes
