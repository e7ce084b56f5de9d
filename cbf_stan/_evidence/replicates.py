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
"""The ways in which a replicate is computed.

The first four are tried in turn: importance sampling from the observed data's ladder, the same with more draws, a
ladder of the replicate's own, and Stan. "unreliable" means that all failed, and "laplace" is the audited shortcut.
"""
TYPICAL_ERROR = 0.02
"""The root mean square error that replicated log Bayes factors are held to."""
LARGEST_ERROR = 0.05
"""The largest error that is accepted in any one replicate."""
_SMALLEST_ESS = 25
"""With fewer effective draws than this, a replicate's estimated error is not trusted."""
_MOST_IN_A_FUNNEL = 200
"""The most replicates that may need their own ladder where there is no mode, since each takes tens of Stan fits."""
_BLOCKS = 4
"""A replicate's draws come in this many consecutive blocks of one Sobol net.

They are negatively correlated, so their spread overstates the error.
"""


@dataclass(frozen=True)
class ReferenceCurve:
    """What the observed data's curve tells the replicates. The null is the last prior."""

    ladder: Ladder
    relevance: Array
    """(rungs,): the most that any prior's posterior leans on each rung."""
    nodes: Nodes
    log_priors: Array
    """(H + 1, nodes): the log mass of each prior."""
    log_evidence: Array
    """(nodes,): the observed curve."""
    normalizer: Normalizer
    knots: Array
    """The values of log δ at which a replicate's log Z is estimated."""
    log_z: Array
    """The observed log Z at the knots."""
    interpolation: Array
    """(knots, nodes): takes values at the knots to their spline at the nodes."""
    lumping: Array
    """(nodes, knots): shares each node's posterior mass between the knots beside it."""
    probes: Array
    """The indices of a few priors that span the grid, at which errors are measured; the null is last."""

    @classmethod
    def of(cls, curve: SampledCurve) -> "ReferenceCurve":
        """Return the reference for an observed curve, with closer knots where the posterior has several modes."""
        lowest = spline.stretch(np.array(min(curve.ladder[1].log_delta, -2) - 8))
        positions = np.linspace(lowest, 0, int(-lowest / 0.11) + 2)
        if multimodal := [rung.log_delta for rung in curve.ladder if rung.secondary_modes]:
            # log Z bends sharply where one mode overtakes another, and at another δ in each replicate.
            start = positions[max(int(np.searchsorted(positions, spline.stretch(np.array(multimodal[0])))) - 2, 0)]
            positions = np.append(positions[positions < start], np.linspace(start, 0, int(-start / 0.015) + 2))
        knots = spline.unstretch(positions)
        at = curve.nodes.log_delta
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

    def curves_and_errors(self, log_z: Array, deviations: Array, ess: Array) -> tuple[Array, Array]:
        """Return curves (R, nodes) from log Z at the knots (R, knots), and the errors (R,) of their Bayes factors.

        `deviations` (R, blocks, knots) are the blocks' departures from log Z, and `ess` (R, knots) the effective
        numbers of draws. An error is infinite where those are too few.
        """
        finite = np.isfinite(log_z.sum(axis=1))
        curves = self.log_evidence + np.where(finite[:, None], log_z - self.log_z, 0) @ self.interpolation
        mass = normalize(curves[:, None] + self.log_priors[self.probes]) @ self.lumping
        errors = group_error(deviations @ (mass[:, :-1] - mass[:, -1:]).mT, axis=1)
        enough = (mass / ess[:, None]).sum(axis=2).max(axis=1) < 1 / _SMALLEST_ESS
        return curves, np.where(finite & enough, np.sqrt((errors**2).mean(axis=1)), np.inf)

    def counts(self, total: int, floor: float) -> Array:
        """Return the number of draws for each rung, as powers of two; 0 for rungs of less relevance than `floor`.

        They sum to about `total`, or to more where many rungs matter.
        """
        share = np.where(self.relevance > floor, self.relevance**0.25, 0)
        wanted = share / share.sum() * total * max(1, (share.sum() / 3) ** 0.7)
        return np.where(share > 0, 2 ** np.round(np.log2(np.maximum(wanted, 16))), 0).astype(int)


def _proposals(
    target: StanTarget, size: int, ladder: Ladder, tune: bool, rng: np.random.Generator
) -> tuple[list[Student], list[Student]]:
    """Return two lists with an entry for each rung: the proposals for `size` replicates, and their Laplace fits.

    A proposal is the replicate's Laplace approximation, corrected as the observed data's had to be. With `tune`, it is
    also tried against the observed data's proposal, and the better one is adapted to the replicate.
    """
    proposals, plain = [], []
    moved = np.zeros((size, target.dimension))
    # How far a replicate moves one mode says nothing of another.
    follow = 0.0 if any(rung.secondary_modes for rung in ladder) else 0.5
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
            carried, unmoved = (try_proposal(target, start, count, rng) for start in (proposal, observed))
            best = carried.where(carried.efficiency(rung.delta) >= unmoved.efficiency(rung.delta), unmoved)
            proposal = adapt(target, rung.delta, best, 3, rng).proposal
        proposals.append(proposal)
    return proposals, plain


def sampled_curves(
    target: StanTarget, size: int, reference: ReferenceCurve, counts: Array, tune: bool, run: Run
) -> tuple[Array, Array]:
    """Return the log evidence curves (R, nodes) of the target's `size` replicates, and their errors (R,).

    They come from importance sampling with `counts` draws at each rung. `tune` adapts the proposals to each replicate.
    """
    return _batch_with_modes(target, size, reference, counts, tune, run)[:2]


def _batch_with_modes(
    target: StanTarget, size: int, reference: ReferenceCurve, counts: Array, tune: bool, run: Run
) -> tuple[Array, Array, dict[float, Student]]:
    """Return what `sampled_curves` does, and the replicates' Laplace approximations by δ.

    The last is empty if the observed data have several modes at any δ.
    """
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
    modes_by_delta = {
        rung.delta: mode for rung, mode in zip(ladder, plain, strict=True) if not (rung.funnel or rung.window)
    }
    multimodal = any(rung.secondary_modes for rung in reference.ladder)
    return *reference.curves_and_errors(
        *integrals(*weights, reference.knots, _BLOCKS)
    ), {} if multimodal else modes_by_delta


def _has_new_mode(
    target: StanTarget, size: int, reference: ReferenceCurve, modes_by_delta: dict[float, Student]
) -> Array:
    """Return whether (R,) each replicate has a mode of some weight that the observed data's modes do not lead to.

    Such a replicate needs its own ladder. `modes_by_delta` holds the Laplace approximations that are known already.
    """
    has_new = np.zeros(size, dtype=bool)
    if not isinstance(target, Searchable) or reference.ladder[0].funnel:
        return has_new

    def follow(rung: Rung) -> Student:
        start = np.repeat(rung.laplace.mean, size, axis=0)
        return modes_by_delta.get(rung.delta) or Student(*laplace(target, rung.delta, start))

    def mass(delta: float, modes: Student) -> Array:
        base, history = target.terms(modes.mean[..., None])
        return (base + delta * history)[:, 0] + np.linalg.slogdet(modes.root)[1]

    alone = follow(reference.ladder[0]).mean
    pooled = np.repeat(reference.ladder[-1].laplace.mean, size, axis=0)

    # With one mode throughout, the highest rungs are where conflict would first make another.
    multimodal = any(rung.secondary_modes for rung in reference.ladder)
    for rung in reference.ladder[1:] if multimodal else reference.ladder[:-4:-2]:
        known = [follow(mode) for mode in rung.modes]
        for start in (alone, pooled) if multimodal else (alone,):
            modes = Student(*laplace(target, rung.delta, start))
            gaps = [np.linalg.solve(mode_fit.root, (modes.mean - mode_fit.mean)[..., None]) for mode_fit in known]
            apart = np.linalg.norm(gaps, axis=(2, 3)).min(axis=0) > 3
            if apart.any():
                heaviest = np.max([mass(rung.delta, mode_fit) for mode_fit in known], axis=0)
                has_new |= apart & (mass(rung.delta, modes) > heaviest - 6)
    return has_new


def _failed(errors: Array) -> Array:
    """Return which replicates (R,) must be redone, from their errors.

    They are those past the largest error; or, if the rest are too rough on the whole, all but the clearly good.
    """
    failed = errors > LARGEST_ERROR
    if (~failed).any() and np.sqrt((errors[~failed] ** 2).mean()) > 0.9 * TYPICAL_ERROR:
        return errors > TYPICAL_ERROR / 2
    return failed


def _by_own_ladder(problem: Problem, outcome: Array, reference: ReferenceCurve, run: Run) -> tuple[Array, float, str]:
    """Return one replicate's curve (nodes,), its error and its route's name, computed as the observed data's are."""

    def error(curve: SampledCurve) -> float:
        if curve.numerator.error(curve.mass) == np.inf:
            return np.inf
        errors = group_error(curve.numerator.deviations @ (curve.mass[:-1] - curve.mass[-1]).T)
        return float(np.sqrt((errors**2).mean()))

    target = problem.target(outcome[None])
    probes = reference.log_priors[reference.probes]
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
    """Return what `replicated_log_bfs` does for one job, which is a chunk of outcomes and its run.

    `total` is the number of outcomes in all the chunks, from which the work that a funnel would take is foreseen.
    """
    outcomes, run = job
    # Single precision cannot hold the huge log likelihoods that matter at tiny δ.
    target = problem.target(outcomes, rough=reference.ladder[1].log_delta > -30)
    draws = (64 if problem.vectorized else 40) * (problem.dimension + 2)
    counts = reference.counts(draws, 1e-3)
    curves, errors, modes_by_delta = _batch_with_modes(target, len(outcomes), reference, counts, False, run.fork(0))
    has_new = _has_new_mode(target, len(outcomes), reference, modes_by_delta)
    errors[has_new] = np.inf
    routes = np.full(len(outcomes), ROUTES.index("first_pass"))
    redo = np.flatnonzero(_failed(errors) & ~has_new)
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
    for index in (*redo, *np.flatnonzero(has_new)):
        curves[index], errors[index], route = _by_own_ladder(
            problem, outcomes[index], reference, run.fork("alone", index)
        )
        routes[index] = ROUTES.index(route)
    marginals = log_marginals(curves, reference.log_priors)
    return marginals[:, :-1] - marginals[:, -1:], errors, routes


def replicated_log_bfs(
    problem: Problem, reference: ReferenceCurve, outcomes: Array, run: Run
) -> tuple[Array, Array, Array]:
    """Return the log Bayes factors (R, H) of R outcomes, their errors (R,), and their indices in `ROUTES` (R,)."""
    size = int(np.clip(4e5 / problem.dimension**2 / len(reference.ladder), 4, 64 if problem.vectorized else 16))
    jobs = [(outcomes[start : start + size], run.task(start)) for start in range(0, len(outcomes), size)]
    chunks = run.map(partial(_chunk, problem, reference, len(outcomes)), jobs, "Replicates", threads=problem.vectorized)
    log_bfs, errors, routes = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    return log_bfs, errors, routes
