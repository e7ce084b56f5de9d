"""Trials that give a normal estimate, by quadrature over that estimate."""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from ..._core import checks
from ..._math.arrays import Array, normalize
from ..._work.run import Run
from ..trials import AnalysisPlan, Trials
from .exact_trials import Analyst, theta_results

if TYPE_CHECKING:
    from .normal import NormalModel

_BINS_PER_SE = 512
"""Success and coverage jump between bins, which costs at most 0.0004 a jump."""
_REACH = 5 * _BINS_PER_SE
_COARSE = 32
_KNOT = 8
"""Bins between the outcomes that are analysed."""


def true_values(model: "NormalModel", truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
    for name in (*truth, *drift):
        checks.choice(name, "true value", ("theta",))
    theta = truth.get("theta", model.past) + drift.get("theta", 0)
    model.check_reach(theta, "The true theta")
    return {"theta": theta}


def _estimates(model: "NormalModel", bins: Array) -> Array:
    return model.past + model.se * bins / _BINS_PER_SE


def _selections(analyst: Analyst, model: "NormalModel", bins: Array, run: Run) -> Array:
    """The choice depends on the distance from the history, in steps. It is made on a coarse grid, and by
    bisection wherever neighbours choose priors that differ by more than a little."""
    medians = np.array([prior.quantile(0.5) for prior in analyst.hypotheses])
    known: dict[int, int] = {}
    distances = np.abs(bins)
    coarse = distances // _COARSE * _COARSE
    todo = np.union1d(coarse, coarse + _COARSE).tolist()
    while todo:
        outcomes = _estimates(model, np.array(todo)).tolist()
        known.update(zip(todo, run.map(analyst.choose, outcomes, "Selections", threads=True), strict=True))
        todo = [
            (low + high) // 2
            for low, high in pairwise(sorted(known))
            if 1 < high - low <= _COARSE and abs(medians[known[low]] - medians[known[high]]) > 0.02
        ]
    at = np.array(sorted(known))
    return np.array([known[distance] for distance in at[np.searchsorted((at[1:] + at[:-1]) / 2, distances)]])


def _results(analyst: Analyst, model: "NormalModel", bins: Array, run: Run) -> Array:
    """(priors, bins, FIELDS). Under one choice of prior they are smooth, so they are interpolated."""
    chosen, below = _selections(analyst, model, bins, run), bins // _KNOT * _KNOT
    ends = np.array([np.concatenate([below, below + _KNOT]), np.tile(chosen, 2)])
    (knots, choices), place = np.unique(ends, axis=1, return_inverse=True)
    known = theta_results(analyst, _estimates(model, knots), choices, run)
    known[..., 0] = ndtri(np.clip(known[..., 0], 1e-15, 1 - 1e-15))
    low, high = (known[:, side] for side in place.reshape(2, -1))
    results = low + (high - low) * ((bins - below) / _KNOT)[:, None]
    results[..., 0] = ndtr(results[..., 0])
    return results


def integrate_trials(
    model: "NormalModel", plan: AnalysisPlan, truths: list[dict[str, float]], run: Run
) -> list[Trials]:
    centres = [(truth["theta"] - model.past) / model.se * _BINS_PER_SE for truth in truths]
    bins = np.unique([np.arange(-_REACH, _REACH + 1) + round(centre) for centre in centres])
    # The truth farthest from the history sets the nodes.
    analyst = Analyst(model.with_outcome(float(_estimates(model, np.abs(centres).max()))), plan)
    results, trials = _results(analyst, model, bins, run), []
    for truth, centre in zip(truths, centres, strict=True):
        near = np.abs(bins - centre) <= _REACH
        trials.append(Trials(truth, results[:, near], normalize(-(((bins[near] - centre) / _BINS_PER_SE) ** 2) / 2)))
    return trials
