"""Cheaper densities with the same values as the program on both studies' rows.

Stan builds and evaluates a row at weight 0 like any other. Leaving it out is safe unless the program looks
across rows, as in centring a covariate, so each shortcut is taken only where a probe finds no difference.
"""

from collections.abc import Sequence

import numpy as np

from ..._core.errors import InputError
from ..._engines import Density
from ..._math.arrays import Array
from ..._math.newton import laplace
from ..._work.run import Run
from .problem import CustomProblem, Part, Parts, Stacked

_POINTS = 32
"""Around each study's mode."""
_REPLICATES = 6


def find_parts(problem: CustomProblem, start: Array, replicates: Array) -> Parts:
    """The cheapest form of each density that agrees with the whole program, near the modes and far from them."""
    stacked = problem.stacked
    points = _probes(problem, start)
    if not len(points):
        return stacked.parts
    whole = Part(stacked.program, slice(None))
    programs = list(dict.fromkeys([stacked.program.for_density(), stacked.program]))

    def cheapest(weights: tuple[float, float], rows: Sequence[slice], outcomes: Sequence[Array | None]) -> Part:
        wanted = []
        for outcome in outcomes:
            try:
                wanted.append((outcome, stacked.density(*weights, outcome).log_density(points)))
            except InputError:  # the extremes of two outcomes need not fit together
                continue
        for part in (Part(program, each) for each in (*rows, whole.rows) for program in programs):
            if part == whole or all(
                _agrees(_built(stacked, part, weights, outcome), points, values) for outcome, values in wanted
            ):
                return part
        return whole

    current, historical, last = slice(stacked.size), slice(stacked.size, None), slice(stacked.rows - 1, None)
    # The extremes move a minimum or a maximum that the historical rows would otherwise hold.
    outcomes = [None, *replicates[:_REPLICATES], replicates.min(axis=0), replicates.max(axis=0)]
    return Parts(
        cheapest((1, 0), [current], outcomes),
        cheapest((0, 1), [historical], [None]),
        cheapest((0, 0), [last, historical], [None]),
    )


def _probes(problem: CustomProblem, start: Array) -> Array:
    """Points from 0.5 to 6 SDs around each study's mode. None if the program is not finite at them all.

    A row that bounds a parameter does so even at weight 0, so it must then stay.
    """
    rng, parts = Run(0).rng("shortcuts"), []
    with np.errstate(all="ignore"):
        for target, delta in ((problem.history_target(), 1.0), (problem.target(problem.observed[None]), 0.0)):
            (mode,), (root,) = laplace(target, delta, start[None], 30)
            normal = rng.normal(size=(_POINTS, problem.dimension)) * np.geomspace(0.5, 6, _POINTS)[:, None]
            parts.append(mode + normal @ root.T)
    points = np.vstack(parts)
    return points if np.isfinite(problem.stacked.prior.log_density(points)).all() else points[:0]


def _built(stacked: Stacked, part: Part, weights: tuple[float, float], outcome: Array | None) -> Density | None:
    try:
        return stacked.density(*weights, outcome, part)
    except InputError:  # other data may fix the number of rows
        return None


def _agrees(density: Density | None, points: Array, wanted: Array) -> bool:
    if density is None or density.dimension != points.shape[1]:
        return False
    return bool(np.allclose(density.log_density(points), wanted, rtol=1e-11, atol=1e-10))
