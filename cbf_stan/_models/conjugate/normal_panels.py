"""Cutting the range of a normal control estimate into panels, on each of which its analysis is smooth.

Places are in standard errors from the historical estimate. The cuts do not depend on the truths, apart from which
stretches are covered, so every simulation and design of one model analyses the same estimates.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..._math.arrays import Array
from ..._work.run import Run
from .boundary import POINTS
from .exact_trials import Analyst
from .normal_algebra import NormalAlgebra
from .normal_selection import NormalSelector

Panel = tuple[float, float, int]
"""A panel's two ends, and the index of the prior that calibration selects on it."""

_STEP = 1 / 16
"""The distance between the places at which the selection is first made."""
_NARROWEST = 1 / 256
"""A panel this narrow is not halved again."""
_ROUGHNESS = 4e-3
"""The largest fourth difference across a panel, in SDs. The interpolation's error is under a hundredth of it."""


def covering_cells(centres: Array, reach: float) -> list[int]:
    """Return the lower ends of the unit cells that lie within `reach` of any centre."""
    ends = np.unique(np.column_stack([np.floor(centres - reach), np.ceil(centres + reach)]).astype(int), axis=0)
    return sorted({cell for low, high in ends.tolist() for cell in range(low, high)})


def _precision(change: float) -> float:
    """Return how closely to locate a change of prior that moves the median of δ by this much."""
    return 2**-9 if change <= 0.15 else 2**-14


def selection_panels(analyst: Analyst, model: NormalAlgebra, cells: list[int], run: Run) -> list[Panel]:
    """Return the cells, cut wherever calibration changes its choice of prior."""
    medians = np.array([prior.quantile(0.5) for prior in analyst.hypotheses])
    mirrored = {cell: model.deltas.is_mirrored(cell) for cell in cells}
    starts = {-cell - 1 if mirror else cell for cell, mirror in mirrored.items()}
    todo = sorted({start + step for start in starts for step in np.arange(0, 1 + _STEP, _STEP).tolist()})
    selector = NormalSelector(analyst, model)
    choice_at: dict[float, int] = {}
    while todo:
        choice_at.update(zip(todo, run.map(selector.choose, todo, "Selections", threads=True), strict=True))
        todo = [
            (low + high) / 2
            for low, high in pairwise(sorted(choice_at))
            if choice_at[low] != choice_at[high]
            and _precision(abs(medians[choice_at[low]] - medians[choice_at[high]])) < high - low <= _STEP
        ]
    places = np.array(sorted(choice_at))
    choices = np.array([choice_at[place] for place in places])
    changes = np.flatnonzero(np.diff(choices))
    cuts, choices = (places[changes] + places[changes + 1]) / 2, choices[np.append(changes, -1)]
    panels = []
    for cell, mirror in mirrored.items():
        direction = -1 if mirror else 1
        inside = direction * cuts[(cell < direction * cuts) & (direction * cuts < cell + 1)]
        for low, high in pairwise(sorted([cell, *inside.tolist(), cell + 1])):
            panels.append((low, high, int(choices[np.searchsorted(cuts, direction * (low + high) / 2)])))
    return panels


def ends_of(panels: list[Panel]) -> Array:
    """Return the ends of the panels, as (panels, 2)."""
    return np.array([panel[:2] for panel in panels], float)


def points_of(panel: Panel) -> list[tuple[float, int]]:
    """Return the places at which a panel is analysed, each with its choice of prior."""
    low, high, choice = panel
    return [(low + (high - low) * share, choice) for share in POINTS.tolist()]


def refined_panels(
    panels: list[Panel], analyse: Callable[[tuple[float, int]], Array], scale: Callable[[Array], Array]
) -> tuple[list[Panel], Array]:
    """Halve the panels until polynomials follow the analysis. Return them, and (panels, POINTS, values).

    `analyse` takes a place and a choice of prior. `scale` turns a panel's values into what must be smooth, in SDs.
    """
    analysed: dict[tuple[float, int], Array] = {}
    done = []
    while panels:
        jobs = [points_of(panel) for panel in panels]
        analysed |= {job: analyse(job) for job in {job for row in jobs for job in row} - analysed.keys()}
        halves = []
        for (low, high, choice), row in zip(panels, jobs, strict=True):
            values = np.array([analysed[job] for job in row])
            if high - low > _NARROWEST and np.abs(np.diff(scale(values), 4, axis=0)).max() > _ROUGHNESS:
                halves += [(low, (low + high) / 2, choice), ((low + high) / 2, high, choice)]
            else:
                done.append(((low, high, choice), values))
        panels = halves
    done.sort(key=lambda pair: pair[0])
    return [panel for panel, _ in done], np.array([values for _, values in done])
