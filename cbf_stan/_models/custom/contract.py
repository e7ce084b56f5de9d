"""These checks make sure, before any long work, that a user's Stan program behaves as docs/custom-models.md asks.

Each evaluates the program, and raises InputError with the fix. Points are on Stan's unconstrained scale, in p
dimensions. The checks that need only the program's text are in source.py.
"""

from typing import NoReturn

import numpy as np

from ..._core import limits
from ..._core.errors import InputError
from ..._math.arrays import Array
from ..._work.run import Run
from .problem import CustomProblem
from .source import EXAMPLE, PER_ROW_ADVICE, without_prior
from .stacked import Stacked

_REPLICATES = 64
"""The number of data sets that are drawn to check the program's replicates."""
_ROWS_TRIED = 5
"""The number of historical rows that are weighted alone, to see that the program reads each row's own weight."""


def check_behaviour(problem: CustomProblem) -> tuple[Array, Array]:
    """Run every check, and return a point (p,) that fits the historical data, and replicates drawn there.

    The replicates are (replicates, outcomes, current rows).
    """
    stacked = problem.stacked
    points = _finite_points(stacked)
    _check_weights(stacked, points)
    if stacked.uneven_weights:
        _check_own_weights(stacked, points)
    _check_rows_unseen(stacked, points)
    _check_hyperparameters(stacked)
    _check_proper(problem, points[0])
    typical = problem.point({})
    replicates = problem.simulate(np.repeat(typical[:, None], _REPLICATES, axis=1), Run(0))
    _check_replicates(stacked, replicates)
    _check_outcomes_unseen(stacked, np.vstack([points, typical]), replicates)
    return typical, replicates


def _finite_points(stacked: Stacked) -> Array:
    """Return four points (4, p) at which the pooled log density and its gradient are finite."""
    dimension, pooled = stacked.prior.dimension, stacked.density(1, 1)
    if not 0 < dimension <= limits.COEFFICIENTS:
        raise InputError(f"The program has {dimension:,} parameters, and 1 to {limits.COEFFICIENTS} are supported.")
    # Points ever nearer 0, where a model with large covariates is still finite.
    points = Run(0).rng().uniform(-1, 1, (400, dimension)) * np.geomspace(1, 1e-6, 400)[:, None]
    values, gradients = pooled.gradient(points)
    if np.isfinite(values).sum() < 4:
        raise InputError(
            "The program's log density is not finite at any starting point. Check that every row suits the "
            "likelihood (a time of 0 has no Weibull density, for one), and that the parameters have their bounds. "
            f"{pooled.complaint(points[-1])}".strip()
        )
    smooth = np.isfinite(gradients).all(axis=1)
    if smooth.sum() < 4:
        raise InputError(
            "The gradient of the program's log density is not finite at any starting point. Look for a row with "
            "a 0 under a power, a root or a logarithm, such as a survival time of 0, and skip it in the program."
        )
    points, values = points[smooth], values[smooth]
    return points[np.flatnonzero(values >= min(-1e6, np.sort(values)[-4]))[:4]]


def _differs(first: Array, second: Array, magnitude: Array) -> bool:
    """Return whether any two values differ by more than the rounding of numbers of this magnitude."""
    with np.errstate(invalid="ignore"):
        return not (np.abs(first - second) <= 1e-9 * (1 + magnitude)).all()


def _check_weights(stacked: Stacked, points: Array) -> None:
    """Refuse a program whose log density, at these points (S, p), ignores `weight` or is not linear in it."""
    nonlinear = (
        "The log density is not linear in `weight`. Use it only to multiply log likelihoods, and not in a "
        f"condition, a scale or a weighted mean: `{EXAMPLE}`"
    )
    try:
        densities = (stacked.prior, stacked.history, stacked.current, stacked.density(1, 0.37))
    except InputError as error:
        raise InputError(f"{nonlinear} {error}") from None
    prior, history, current, mixed = values = np.array([density.log_density(points) for density in densities])
    if not np.isfinite(values).all():
        raise InputError(nonlinear)
    magnitude = np.abs(values).sum(axis=0)
    if not _differs(history, prior, magnitude) or not _differs(current, prior, magnitude):
        raise InputError(
            f"The program does not use `weight` in every row. A `~` statement cannot be weighted, so write `{EXAMPLE}`"
        )
    if _differs(mixed, current + 0.37 * (history - prior), magnitude):
        raise InputError(nonlinear)


def _check_own_weights(stacked: Stacked, points: Array) -> None:
    """Refuse a program that reads one row's weight for the whole history, which is wrong once the weights differ."""
    count, prior = len(stacked.weights), stacked.prior.log_density(points)
    heaviest = np.argsort(-stacked.weights, kind="stable")[:_ROWS_TRIED]
    alone = [stacked.density(0, (np.arange(count) == row) / stacked.weights).log_density(points) for row in heaviest]
    # A row may rightly add nothing, as when a patient is censored at time 0.
    if 2 * sum(_differs(value, prior, np.abs(value) + np.abs(prior)) for value in alone) <= len(heaviest):
        raise InputError(
            "With weights, each historical row has its own value of `weight`, but the program ignores that of most "
            f"rows. Multiply each row's log likelihood by its own weight: `{EXAMPLE}`"
        )


def _check_replicates(stacked: Stacked, replicates: Array) -> None:
    """Refuse replicates that are not finite, are not random, or are not valid data for the program."""
    # Stan fills an integer that was never assigned with its lowest value.
    if not np.isfinite(replicates).all() or (replicates == -(2**31)).any():
        raise InputError("The replicated outcomes are not all finite. Give every row of each _rep variable a value.")
    if "_rng" not in stacked.program.code or (np.ptp(stacked.observed) and (replicates == stacked.observed).all()):
        raise InputError("The replicated outcomes are not random. Draw them with the model's _rng functions.")
    try:
        for replicate in replicates[:8]:
            stacked.density(1, 1, replicate)
    except InputError as error:
        raise InputError(f"The program refuses its own replicated outcomes as data. {error}") from None


def _check_outcomes_unseen(stacked: Stacked, points: Array, replicates: Array) -> None:
    """Refuse a program whose power prior, at these points (S, p), changes with the current outcomes."""
    history = stacked.history.log_density(points)
    # The extremes move a mean, a minimum or a maximum that the others may leave as it was.
    for other in (*replicates[:8], replicates.min(axis=0), replicates.max(axis=0)):
        try:
            changed = stacked.density(0, 1, other).log_density(points)
        except InputError:  # the extremes of two outcomes need not fit together
            continue
        finite = np.isfinite(changed) & np.isfinite(history)
        if _differs(changed[finite], history[finite], np.abs(history[finite])):
            raise InputError(
                "With the current rows' weights at 0, the log density still depends on their outcomes. Multiply "
                f"every term of the likelihood by its own row's weight, as in `{EXAMPLE}` (an _lpdf of a whole "
                "vector is already a sum), and build no prior, bound or scaling from the outcomes."
            )


def _check_rows_unseen(stacked: Stacked, points: Array) -> None:
    """Refuse a program whose parameters or prior grow with the number of rows.

    Copies of the rows at weight 0 add nothing, unless a term with no outcome in it lacks its weight. A covariate's SD
    changes too, but ever less: from 2 copies to 4, half as much as from 1 to 2, not twice.
    """
    try:
        densities = [stacked.prior, stacked.copies(2), stacked.copies(4)]
    except InputError:  # other data may fix the number of rows
        return
    if densities[1].dimension != stacked.prior.dimension:
        raise InputError(f"The program has more parameters when it has more rows, {PER_ROW_ADVICE}")
    values = np.array([density.log_density(points) for density in densities])
    values = values[:, np.isfinite(values).all(axis=0)]
    # Differences between points leave out what does not depend on the parameters.
    first, second = np.linalg.norm(np.diff(np.diff(values, axis=1), axis=0), axis=1)
    if second > max(1.5 * first, 1e-9 * np.abs(values).sum()):
        raise InputError(
            "With every weight at 0, the log density still grows with the number of rows. Multiply every term of "
            "the likelihood by its row's `weight`, which a `~` statement cannot do, and build no prior from N."
        )


def _refuse_improper(name: str) -> NoReturn:
    raise InputError(
        f"The initial prior on {name} is improper, so C(delta) does not exist. Give {name} a proper prior, such as "
        "normal(0, 10), that `weight` does not multiply; or, for a uniform prior, declare both its bounds."
    )


def _check_hyperparameters(stacked: Stacked) -> None:
    """Refuse an unbounded parameter that has no prior of its own, such as the SD of some random effects.

    The walk of `_check_proper` misses these, since their density falls while the others stay fixed.
    """
    prior = stacked.prior
    variables = np.array([name.partition("[")[0] for name in prior.names()])
    for name in without_prior(stacked.program):
        try:
            values = prior.constrain(np.outer([4, 6, 8], np.ones(prior.dimension)))[:, variables == name]
        except InputError:
            return
        # Between two bounds, equal steps move a value ever less.
        near, far = np.abs(np.diff(values, axis=0))
        if (far > np.maximum(0.99 * near, 0.5)).any():
            _refuse_improper(name)


def _check_proper(problem: CustomProblem, start: Array) -> None:
    """Refuse an initial prior that does not fall faster than 1 / distance, as a proper one must.

    It is followed far from `start` (p,), along each parameter and along its flattest ridges.
    """
    prior, dimension = problem.stacked.prior, problem.dimension
    hessian = problem.history_target().curvature(start[None], 0.0)[2][0]
    curvatures, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
    ridges = vectors.T[np.argsort(np.abs(curvatures))[:3]]
    distances = np.concatenate([[0], 4.0 ** np.arange(1, 21)])

    def walk(direction: Array, steps: Array) -> Array:
        """Return the prior's log density at each step, up to the first at which it is not finite."""
        values = prior.log_density(start + steps[:, None] * direction)
        return values[: np.argmin(np.append(np.isfinite(values), False))]

    for line in (*np.eye(dimension), *ridges[np.abs(ridges).max(axis=1) < 0.99]):
        for direction in (line, -line):
            values = walk(direction, distances)
            if np.abs(direction).max() < 1:
                flat = len(values) > 3 and np.ptp(values[:4]) < 1e-6
            elif len(values) == len(distances):
                flat = values[-2] - values[-1] < 1.01 * np.log(4)
            elif len(values) > 2:  # the likelihood overflowed on the way, so only a prior that never fell is improper
                flat = (np.diff(values[-3:]) > -1e-10).all()
            else:
                values = walk(direction, distances[:8] / 4**6)
                flat = len(values) > 2 and np.ptp(values) == 0
            if flat:
                before, after = prior.constrain(np.array([start, start + direction]))
                _refuse_improper(prior.names()[int(np.argmax(np.abs(after - before)))])
