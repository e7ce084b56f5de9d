"""This module finds cheaper densities with the same values as the program on both studies' rows.

Stan builds and evaluates a row at weight 0 like any other. Leaving it out is safe unless the program looks across rows,
as in centring a covariate, so each shortcut is taken only where a probe finds no difference.
"""

from collections.abc import Sequence

import numpy as np

from ..._core.errors import InputError
from ..._engines import Density
from ..._math.arrays import Array
from ..._math.newton import laplace
from ..._work.run import Run
from .problem import CustomProblem
from .stacked import ProgramForm, ProgramForms, Stacked

_POINTS = 32
"""The number of points that are probed around each study's mode."""
_REPLICATES = 6
"""The number of replicates on which a form for the current study must also agree."""


def cheapest_forms(problem: CustomProblem, start: Array, replicates: Array) -> ProgramForms:
    """Return the cheapest form of each density that agrees with the whole program, near the modes and far from them.

    The search for modes begins at `start` (p,). `replicates` is (R, outcomes, current rows).
    """
    stacked = problem.stacked
    points = _probes(problem, start)
    if not len(points):
        return stacked.forms
    whole = ProgramForm(stacked.program, slice(None))
    programs = list(dict.fromkeys([stacked.program.for_density(), stacked.program]))

    def cheapest(weights: tuple[float, float], rows: Sequence[slice], outcomes: Sequence[Array | None]) -> ProgramForm:
        """Return the first form that agrees at these weights for all these outcomes, where None is the observed."""
        wanted = []
        for outcome in outcomes:
            try:
                wanted.append((outcome, stacked.density(*weights, outcome).log_density(points)))
            except InputError:  # the extremes of two outcomes need not fit together
                continue
        for form in (ProgramForm(program, kept_rows) for kept_rows in (*rows, whole.rows) for program in programs):
            if form == whole or all(
                _agrees(_built(stacked, form, weights, outcome), points, values) for outcome, values in wanted
            ):
                return form
        return whole

    current, historical, last = slice(stacked.size), slice(stacked.size, None), slice(stacked.rows - 1, None)
    # The extremes move a minimum or a maximum that the historical rows would otherwise hold.
    outcomes = [None, *replicates[:_REPLICATES], replicates.min(axis=0), replicates.max(axis=0)]
    return ProgramForms(
        cheapest((1, 0), [current], outcomes),
        cheapest((0, 1), [historical], [None]),
        cheapest((0, 0), [last, historical], [None]),
    )


def _probes(problem: CustomProblem, start: Array) -> Array:
    """Return points (S, p) from 0.5 to 6 SDs around each study's mode, or no points unless all have a finite prior.

    A row that bounds a parameter does so even at weight 0, so it must then stay.
    """
    rng = Run(0).rng("shortcuts")
    blocks = []
    with np.errstate(all="ignore"):
        for target, delta in ((problem.history_target(), 1.0), (problem.target(problem.observed[None]), 0.0)):
            (mode,), (root,) = laplace(target, delta, start[None], 30)
            normal = rng.normal(size=(_POINTS, problem.dimension)) * np.geomspace(0.5, 6, _POINTS)[:, None]
            blocks.append(mode + normal @ root.T)
    points = np.vstack(blocks)
    return points if np.isfinite(problem.stacked.prior.log_density(points)).all() else points[:0]


def _built(stacked: Stacked, form: ProgramForm, weights: tuple[float, float], outcome: Array | None) -> Density | None:
    """Return the density of this form at the (current, historical) weights, or None if Stan refuses its data."""
    try:
        return stacked.density(*weights, outcome, form)
    except InputError:  # other data may fix the number of rows
        return None


def _agrees(density: Density | None, points: Array, wanted: Array) -> bool:
    """Return whether there is a density, and it has the `wanted` log values (S,) at the points (S, p)."""
    if density is None or density.dimension != points.shape[1]:
        return False
    return bool(np.allclose(density.log_density(points), wanted, rtol=1e-11, atol=1e-10))
