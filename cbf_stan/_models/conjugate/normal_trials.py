"""Trials that give a normal estimate, by quadrature over that estimate."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from ..._core import checks
from ..._core.errors import InputError
from ..._math.arrays import Array, normalize
from ..._math.conjugate import Normals, difference, tabulate
from ..._math.distribution import SCORES, Tabulated
from ..._work.run import Run
from ..trials import FIELDS, TAILS, AnalysisPlan, Trials
from .exact_trials import Analyst, theta_results

if TYPE_CHECKING:
    from .normal import NormalModel

BINS_PER_SE = 512
"""Success and coverage jump between bins, which costs at most 0.0004 a jump."""
_REACH = 5 * BINS_PER_SE
_COARSE = 32
_KNOT = 8
"""Bins between the outcomes that are analysed."""
_TREATED = 8
"""Treated estimates in each standard error."""
_GOLDEN = (5**0.5 - 1) / 2


def true_values(model: "NormalModel", truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
    """Drift moves the control mean. The treated mean follows it, unless the truth gives that mean itself."""
    for name in (*truth, *drift):
        checks.choice(name, "true value", ("theta",) if name in drift else model.quantities)
    theta = truth.get("theta", model.past) + drift.get("theta", 0)
    model.check_reach(theta, "The true theta")
    if not model.treated:
        return {"theta": theta}
    if {"theta_treated", "mean_difference"} <= truth.keys():
        raise InputError("A truth can set the treated arm in one way, not by mean_difference and theta_treated.")
    gap = truth["theta_treated"] - theta if "theta_treated" in truth else truth.get("mean_difference", 0.0)
    return {"theta": theta, "theta_treated": theta + gap, "mean_difference": gap}


def estimates(model: "NormalModel", bins: Array) -> Array:
    return model.past + model.se * bins / BINS_PER_SE


def selections(analyst: Analyst, model: "NormalModel", bins: Array, run: Run) -> Array:
    """The choice depends on the distance from the history, in steps. It is made on a coarse grid, and by
    bisection wherever neighbours choose priors that differ by more than a little."""
    medians = np.array([prior.quantile(0.5) for prior in analyst.hypotheses])
    known: dict[int, int] = {}
    distances = bins if model.info.each else np.abs(bins)
    coarse = distances // _COARSE * _COARSE
    todo = np.union1d(coarse, coarse + _COARSE).tolist()
    while todo:
        outcomes = estimates(model, np.array(todo)).tolist()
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
    chosen, below = selections(analyst, model, bins, run), bins // _KNOT * _KNOT
    ends = np.array([np.concatenate([below, below + _KNOT]), np.tile(chosen, 2)])
    (knots, choices), place = np.unique(ends, axis=1, return_inverse=True)
    known = theta_results(analyst, estimates(model, knots), choices, run)
    known[..., 0] = ndtri(np.clip(known[..., 0], 1e-15, 1 - 1e-15))
    low, high = (known[:, side] for side in place.reshape(2, -1))
    results = low + (high - low) * ((bins - below) / _KNOT)[:, None]
    results[..., 0] = ndtr(results[..., 0])
    return results


def gaps(analyst: Analyst, treated_variance: float, job: tuple[float, int]) -> list[tuple[Tabulated, float]]:
    """For each prior: the treated arm's posterior mean less the difference of means, and the mean of δ."""
    noise, found = tabulate(Normals(np.zeros(1), np.array([treated_variance])), np.ones(1), SCORES[::6]), []
    for prior in analyst.plan.priors:
        update = analyst.update(prior, *job)
        table = update.table(None, SCORES[::4])
        spiked = update.sharpest(None) < table.sd**2 / 25
        found.append((difference(table, noise, SCORES[:: 1 if spiked else 4]), analyst.mean_delta(prior, update)))
    return found


def _two_arms(
    analyst: Analyst, model: "NormalModel", truths: list[dict[str, float]], centres: list[float], run: Run
) -> list[Trials]:
    """Each control estimate meets a row of treated ones. The rows are staggered by the golden ratio, so that the errors
    where success or coverage jumps cancel from row to row, to about 0.0003."""
    assert model.treated
    se, steps = model.treated[1], np.arange(-_REACH, _REACH + 1, _KNOT)
    bins = np.unique([steps + round(centre / _KNOT) * _KNOT for centre in centres])
    jobs = list(zip(estimates(model, bins).tolist(), selections(analyst, model, bins, run).tolist(), strict=True))
    variance = float(model.treated_posterior(np.zeros(1)).variance[0])
    tables = run.map(partial(gaps, analyst, variance), jobs, "Outcomes", threads=True)
    ends = np.array([[[table.mean, *table.quantile(TAILS[::-1]), delta] for table, delta in row] for row in tables])
    trials = []
    for truth, centre in zip(truths, centres, strict=True):
        near = np.flatnonzero(np.abs(bins - centre) <= _REACH)
        scores = (np.arange(-5 * _TREATED, 5 * _TREATED) + (bins[near, None] / _KNOT * _GOLDEN) % 1) / _TREATED
        means = model.treated_posterior(truth["theta_treated"] + se * scores).mean
        distances = ((bins[near, None] - centre) / BINS_PER_SE) ** 2 + scores**2
        kept = distances < 28
        rows, results = near[np.nonzero(kept)[0]], np.zeros((len(analyst.plan.priors), kept.sum(), len(FIELDS)))
        for prior, result in enumerate(results):
            above = [
                tables[row][prior][0].cdf(at - analyst.plan.rule.threshold) for row, at in zip(near, means, strict=True)
            ]
            result[:, 0], result[:, 4] = 1 - np.array(above)[kept], ends[rows, prior, 3]
            result[:, 1:4] = means[kept][:, None] - ends[rows, prior, :3]
        trials.append(Trials(truth, results, normalize(-distances[kept] / 2)))
    return trials


def integrate_trials(
    model: "NormalModel", plan: AnalysisPlan, truths: list[dict[str, float]], run: Run
) -> list[Trials]:
    centres = [(truth["theta"] - model.past) / model.se * BINS_PER_SE for truth in truths]
    bins = np.unique([np.arange(-_REACH, _REACH + 1) + round(centre) for centre in centres])
    # The truth farthest from the history sets the nodes.
    analyst = Analyst(model.with_outcome(float(estimates(model, np.abs(centres).max()))), plan)
    if checks.choice(plan.rule.effect, "effect to simulate", ("theta", "mean_difference")) != "theta":
        return _two_arms(analyst, model, truths, centres, run)
    results, trials = _results(analyst, model, bins, run), []
    for truth, centre in zip(truths, centres, strict=True):
        near = np.abs(bins - centre) <= _REACH
        trials.append(Trials(truth, results[:, near], normalize(-(((bins[near] - centre) / BINS_PER_SE) ** 2) / 2)))
    return trials
