"""What a simulation needs to know of a user's program: what its trials inherit, and what they must draw afresh."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..._core.errors import InputError
from ..._data.arms import named_like_treatment
from ..._engines import Density
from ..._math.arrays import Array
from ..._work.run import Run
from .problem import CustomProblem, Stacked

_DRAWS = 64
_MOST_NAMES = 8


def uses_outcomes(problem: CustomProblem, point: Array) -> bool:
    """Whether the same random numbers give other replicates once the current outcomes are changed."""
    stacked, theta = problem.stacked, np.tile(point[:, None], _DRAWS)
    own = problem.simulate(theta, Run(0))
    low, high, observed = own.min(axis=0), own.max(axis=0), problem.observed
    others = [*own[:8], low, high, observed[:, ::-1]]
    # Each outcome alone, and past what replicates reach: they may be bounded by the very outcomes in question.
    for row in np.eye(len(observed), dtype=bool)[..., None]:
        others += [np.where(row, each, observed) for each in (low, high, 2 * high + 1, 1 - observed)]
    for other in others:
        with suppress(InputError):  # not valid data for this program
            density = stacked.density(1, 0, other)
            if not np.array_equal(own, problem.generated(theta, problem.replicated, Run(0), density), equal_nan=True):
                return True
    return False


def outcome_warning(problem: CustomProblem, planned: bool) -> str:
    source = (
        "A planned trial has none, so placeholders copied from historical rows stood in, and the trials inherit "
        "the history's follow-up and not the planned one"
        if planned
        else "The trials therefore hold only for a study like the one given, and not if its outcomes are placeholders"
    )
    return (
        f"The program's replicates depend on the current outcomes ({', '.join(problem.stacked.outcomes)}), as when "
        f"censoring is taken from the observed times. {source}. To simulate a design, draw each _rep variable from "
        "the parameters and design columns alone, such as each patient's planned follow-up."
    )


def _informed(density: Density, prior: Density, points: Array) -> Array:
    """For each coordinate, whether the weighted rows' likelihood changes with it."""
    full, base = density.gradient(points)[1], prior.gradient(points)[1]
    with np.errstate(invalid="ignore"):
        return np.asarray((np.abs(full - base) > 1e-11 * np.abs(base)).any(axis=0))


def _without_new_arms(stacked: Stacked) -> Iterator[Density]:
    """For each column that may code an arm that the history lacks, the current study as if it had no such arm."""
    for name, declared in stacked.program.declarations("data").items():
        if name in (*stacked.outcomes, "weight") or "N" not in declared.sizes:
            continue
        axis, named = declared.sizes.index("N"), bool(named_like_treatment([name])) and name.lower() != "group"
        rows = np.moveaxis(stacked.values[name], axis, 0)
        for index, column in enumerate(rows.reshape(stacked.rows, -1).T):
            old = column[stacked.size :]
            new = ~np.isin(column, old)
            # Other whole numbers from 1 up are labels, as of centres.
            if not new.any() or not (named or (np.ptp(old) == 0 and (declared.base == "real" or column.min() < 1))):
                continue
            changed = rows.reshape(stacked.rows, -1).copy()
            changed[new, index] = old[0]
            data, density = stacked.data(1, 0) | {name: np.moveaxis(changed.reshape(rows.shape), 0, axis)}, None
            with suppress(InputError):
                density = Density(stacked.program, data)
            same = density and density.dimension == stacked.prior.dimension
            yield density if density and same else stacked.density(~new[: stacked.size], 0)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def fresh_parameters(
    problem: CustomProblem, point: Array, named: Sequence[Collection[str]], effect: str
) -> tuple[tuple[Array, ...], tuple[str, ...]]:
    """For each scenario, the coordinates to draw in every trial; and notes. `named` has the names that each sets.

    They bear on the current rows and on no historical one. An effect of treatment is never among them.
    """
    stacked, names = problem.stacked, np.array(problem.names)
    points = point + Run(0).rng("design").uniform(-0.3, 0.3, (6, problem.dimension))
    new = _informed(stacked.current, stacked.prior, points) & ~_informed(stacked.history, stacked.prior, points)
    if not new.any():
        return (), ()
    nudged = points[0] + 0.01 * np.eye(problem.dimension + 1, problem.dimension, -1)
    values = problem.quantities(problem.history_target(), nudged.T)
    moves = np.abs(values[:, 1:] - values[:, :1]) > 1e-12 * np.abs(values[:, :1])
    is_parameter = np.isin(names, problem.parameters)
    effects = [
        effect,
        *(name for name in named_like_treatment(problem.parameters) if not re.search("group", name, re.I)),
    ]
    free = new & ~moves[np.isin(names, effects)].any(axis=0)
    for density in _without_new_arms(stacked):
        free &= _informed(density, stacked.prior, points)
    drawn = [free & ~moves[np.isin(names, list(each))].any(axis=0) for each in named]

    def of(coordinates: Array) -> list[str]:
        return [str(name) for name in names[is_parameter & moves[:, coordinates].any(axis=1)]]

    notes = []
    if fresh := of(np.any(drawn, axis=0)):
        notes.append(
            f"Not informed by the history, and so drawn in each trial from the prior given the other true values, "
            f"unless truth or drift names them: {_listed(fresh)}."
        )
    if held := [name for name in of(new & ~free) if not all(name in each for each in named)]:
        notes.append(
            "Not informed by the history, but taken as effects of treatment, and so held at the centre of the prior "
            f"unless truth names them: {_listed(held)}."
        )
    return tuple(np.flatnonzero(each) for each in drawn), tuple(notes)
