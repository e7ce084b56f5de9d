"""These probes find what a user's program makes simulated trials inherit, and what the trials must draw afresh.

In each, `point` (p,) fits the historical data, and is on Stan's unconstrained scale.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..._core.errors import InputError
from ..._data.arms import named_like_treatment
from ..._engines import Density
from ..._math.arrays import Array
from ..._work.run import Run
from .problem import CustomProblem
from .stacked import Stacked

_DRAWS = 64
"""The number of replicates that are compared before and after the outcomes are changed."""
_MOST_NAMES = 8
"""The most parameters that a note lists by name."""


def uses_outcomes(problem: CustomProblem, point: Array) -> bool:
    """Return whether the same random numbers give other replicates once the current outcomes are changed."""
    stacked, theta = problem.stacked, np.tile(point[:, None], _DRAWS)
    replicates = problem.simulate(theta, Run(0))
    low, high, observed = replicates.min(axis=0), replicates.max(axis=0), problem.observed
    altered_outcomes = [*replicates[:8], low, high, observed[:, ::-1]]
    # Each outcome alone, and past what replicates reach: they may be bounded by the very outcomes in question.
    for row in np.eye(len(observed), dtype=bool)[..., None]:
        altered_outcomes += [np.where(row, extreme, observed) for extreme in (low, high, 2 * high + 1, 1 - observed)]
    for altered in altered_outcomes:
        with suppress(InputError):  # not valid data for this program
            density = stacked.density(1, 0, altered)
            if not np.array_equal(
                replicates, problem.generated(theta, problem.replicated, Run(0), density), equal_nan=True
            ):
                return True
    return False


def outcome_warning(problem: CustomProblem, planned: bool) -> str:
    """Return the warning that the replicates depend on the current outcomes, which a `planned` trial lacks."""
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


def _informed_coordinates(density: Density, prior: Density, points: Array) -> Array:
    """Return a mask (p,) of the coordinates on which the weighted rows' likelihood depends, at points (S, p)."""
    full, base = density.gradient(points)[1], prior.gradient(points)[1]
    with np.errstate(invalid="ignore"):
        return np.asarray((np.abs(full - base) > 1e-11 * np.abs(base)).any(axis=0))


def _without_new_arms(stacked: Stacked) -> Iterator[Density]:
    """Yield the current study's density as if it had no new arm, for each column that may code one.

    A new arm is one that the history lacks.
    """
    for name, declared in stacked.program.declarations("data").items():
        if name in (*stacked.outcomes, "weight") or "N" not in declared.sizes:
            continue
        axis = declared.sizes.index("N")
        named_as_treatment = bool(named_like_treatment([name])) and name.lower() != "group"
        rows = np.moveaxis(stacked.values[name], axis, 0)
        for index, column in enumerate(rows.reshape(stacked.rows, -1).T):
            old = column[stacked.size :]
            new = ~np.isin(column, old)
            # Other whole numbers from 1 up are labels, as of centres.
            if not new.any() or not (
                named_as_treatment or (np.ptp(old) == 0 and (declared.base == "real" or column.min() < 1))
            ):
                continue
            changed = rows.reshape(stacked.rows, -1).copy()
            changed[new, index] = old[0]
            data = stacked.data(1, 0) | {name: np.moveaxis(changed.reshape(rows.shape), 0, axis)}
            density = None
            with suppress(InputError):
                density = Density(stacked.program, data)
            same_dimension = density and density.dimension == stacked.prior.dimension
            yield density if density and same_dimension else stacked.density(~new[: stacked.size], 0)


def _name_list(names: Sequence[str]) -> str:
    """Return the first few names as text, with a count of the rest."""
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def fresh_parameters(
    problem: CustomProblem, point: Array, named: Sequence[Collection[str]], effect: str
) -> tuple[tuple[Array, ...], tuple[str, ...]]:
    """Return, for each scenario, the indices of the coordinates to draw in every trial; and notes that say so.

    Those coordinates bear on the current rows and on no historical one. Neither `effect` nor another effect of
    treatment is ever among them. `named` has the names that each scenario sets, which are not drawn either.
    """
    stacked, names = problem.stacked, np.array(problem.names)
    points = point + Run(0).rng("design").uniform(-0.3, 0.3, (6, problem.dimension))
    current_only = _informed_coordinates(stacked.current, stacked.prior, points) & ~_informed_coordinates(
        stacked.history, stacked.prior, points
    )
    if not current_only.any():
        return (), ()
    nudged = points[0] + 0.01 * np.eye(problem.dimension + 1, problem.dimension, -1)
    values = problem.quantities(problem.history_target(), nudged.T)
    moves = np.abs(values[:, 1:] - values[:, :1]) > 1e-12 * np.abs(values[:, :1])
    is_parameter = np.isin(names, problem.parameters)
    effects = [
        effect,
        *(name for name in named_like_treatment(problem.parameters) if not re.search("group", name, re.I)),
    ]
    free = current_only & ~moves[np.isin(names, effects)].any(axis=0)
    for density in _without_new_arms(stacked):
        free &= _informed_coordinates(density, stacked.prior, points)
    drawn = [free & ~moves[np.isin(names, list(set_names))].any(axis=0) for set_names in named]

    def parameter_names(coordinates: Array) -> list[str]:
        """Return the names of the parameters that move with the coordinates in this mask (p,)."""
        return [str(name) for name in names[is_parameter & moves[:, coordinates].any(axis=1)]]

    notes = []
    if fresh := parameter_names(np.any(drawn, axis=0)):
        notes.append(
            f"Not informed by the history, and so drawn in each trial from the prior given the other true values, "
            f"unless truth or drift names them: {_name_list(fresh)}."
        )
    if held := [
        name for name in parameter_names(current_only & ~free) if not all(name in set_names for set_names in named)
    ]:
        notes.append(
            "Not informed by the history, but taken as effects of treatment, and so held at the centre of the prior "
            f"unless truth names them: {_name_list(held)}."
        )
    return tuple(np.flatnonzero(mask) for mask in drawn), tuple(notes)
