"""The operating characteristics of trials that give a normal estimate, found by quadrature over that estimate."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import Prior
from ..._math.arrays import Array
from ..._math.conjugate import Normals
from ..._work.run import Run
from ..trials import FIELDS, TAILS, AnalysisPlan, Trials, tidy
from .boundary import POINTS, Boundary, chance_of_runs, gauss_nodes, normal_masses, positive_runs
from .exact_trials import mean_and_interval
from .normal_algebra import NormalAlgebra
from .normal_operating import NormalAnalysis, NormalOperating, scores_above
from .normal_panels import ends_of, points_of
from .pairs import missing_truth
from .ratio_scale import bounded_exp, ratio_moment

_REACH = 5.0
"""The standard errors around a truth that are covered. Estimates beyond have a chance under one in a million."""


def true_values(model: NormalAlgebra, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
    """Return the true value of every quantity in a scenario. The control mean is by default the history's.

    Drift moves the control mean. The treated mean follows it, unless the truth gives that mean itself.
    """
    for name in (*truth, *drift):
        checks.choice(name, "true value", ("theta",) if name in drift else model.quantities)
    if "theta" not in truth and not model.info.has_history:
        raise missing_truth("the control mean" if model.treated else "the mean")
    theta = truth.get("theta", model.historical_estimate)
    if drift.get("theta"):
        theta = tidy(theta + drift["theta"], theta)
    model.check_reach(theta, "The true theta")
    if not model.treated:
        return {"theta": theta}
    if {"theta_treated", "mean_difference"} <= truth.keys():
        raise InputError("A truth can set the treated arm in one way, not by mean_difference and theta_treated.")
    gap = tidy(truth["theta_treated"] - theta, theta) if "theta_treated" in truth else truth.get("mean_difference", 0.0)
    return {"theta": theta, "theta_treated": theta + gap, "mean_difference": gap}


def _intervals(posteriors: list[tuple[Normals, Array, float]]) -> Array:
    """Return the ends (posteriors, 2) of the equal-tailed interval of each result of `NormalAnalysis.posterior`."""
    size = max(len(weights) for _, weights, _ in posteriors)
    means, variances, weights = np.zeros((3, len(posteriors), size))
    variances += 1
    for row, (components, mixture_weights, _) in enumerate(posteriors):
        filled = np.s_[row, : len(mixture_weights)]
        means[filled], variances[filled], weights[filled] = components.mean, components.variance, mixture_weights
    mean, mixtures = np.vecdot(means, weights), Normals(means, variances)
    sd = np.sqrt(np.vecdot(variances + (means - mean[:, None]) ** 2, weights))
    ends = mean_and_interval(
        lambda at, which: np.vecdot(mixtures.take(which).cdf(at[:, None]), weights[which]), mean, sd
    )
    return ends[:, 1:]


def _measures(
    analysis: NormalAnalysis, prior: Prior | str, boundary: Boundary, truths: list[dict[str, float]], of_ratio: bool
) -> dict[str, Array]:
    """Return one prior's bias, RMSE, coverage, width and mean of δ under each truth; with `of_ratio`, for exp(θ)."""
    model, centres = analysis.model, boundary.centres(truths)
    panels = analysis.smooth_panels(prior)
    ends = ends_of(panels)
    posteriors = [analysis.posterior(prior, *job) for panel in panels for job in points_of(panel)]
    nodes, weights, interpolate = gauss_nodes(ends)
    means, deltas = np.array(
        [(mixture_weights @ components.mean, delta) for components, mixture_weights, delta in posteriors]
    ).T
    intervals, true_means, unit = _intervals(posteriors), model.se * centres, np.array(1.0)
    if of_ratio:
        means = np.array([ratio_moment(components, mixture_weights) for components, mixture_weights, _ in posteriors])
        intervals, true_means, unit = map(bounded_exp, (intervals, true_means, model.historical_estimate))
    means, deltas, widths = (
        interpolate(values.reshape(len(ends), -1)) for values in (unit * means, deltas, unit * np.diff(intervals))
    )
    masses = normal_masses(nodes, weights, centres)
    errors = means - unit * true_means[:, None]
    noise = 0.0
    if analysis.treated_se:
        treated = boundary.sign * boundary.treated_means(truths)
        errors = analysis.treated_shift + (analysis.treated_slope - 1) * treated - errors
        noise = analysis.treated_slope * analysis.treated_se
        coverage = [_two_arm_coverage(analysis, boundary, truth) for truth in truths]
    else:
        coverage = _one_arm_coverage(ends, posteriors, centres, model.se)
    return {
        "bias": np.vecdot(masses, errors),
        "rmse": np.sqrt(np.vecdot(masses, errors**2) + noise**2),
        "coverage": np.array(coverage),
        "width": masses @ widths,
        "mean_delta": masses @ deltas,
    }


def _one_arm_coverage(
    ends: Array, posteriors: list[tuple[Normals, Array, float]], centres: Array, se: float
) -> list[float]:
    """Return the chance that the interval holds the truth, for each of the true means `centres`.

    It does so when the posterior probability above the truth is between the two tails. `ends` (panels, 2) and `centres`
    are in standard errors from the history, and there is a posterior for each point of each panel.
    """
    places = (ends[:, :1] + np.diff(ends) * POINTS).ravel()
    scores = np.zeros((len(centres), len(places)))
    for column, (place, (components, weights, _)) in enumerate(zip(places, posteriors, strict=True)):
        near = np.abs(centres - place) < _REACH + 2
        scores[near, column] = scores_above(components, weights, se * centres[near])
    coverage = []
    for centre, row in zip(centres, scores.reshape(len(centres), len(ends), -1), strict=True):
        near = (ends[:, 1] > centre - _REACH) & (ends[:, 0] < centre + _REACH)
        runs = (positive_runs(ends[near], row[near] - score) for score in ndtri(TAILS))
        low, high = (chance_of_runs(stretches, np.array([centre]))[0] for stretches in runs)
        coverage.append(low - high)
    return coverage


def _two_arm_coverage(analysis: NormalAnalysis, boundary: Boundary, truth: dict[str, float]) -> float:
    """Return the chance that the interval holds the true difference.

    A threshold at the truth moves every hurdle by one amount, so the rule's own boundary serves.
    """
    shift = (truth["mean_difference"] - analysis.rule.threshold) / analysis.treated_slope
    chance = boundary.chances([truth | {"theta_treated": truth["theta_treated"] - shift}])
    return float(chance(TAILS[0])[0] - chance(TAILS[1])[0])


def integrate_trials(
    model: NormalAlgebra, plan: AnalysisPlan, truths: list[dict[str, float]], run: Run, of_ratio: bool = False
) -> list[Trials]:
    """Return each truth's operating characteristics, as integrals over the estimates.

    With `of_ratio`, the bias, the RMSE and the width are those of exp(θ).
    """
    analysis, level = NormalAnalysis(model, plan, truths, _REACH, run), plan.rule.level
    operating = analysis.operating()
    columns = [
        _measures(analysis, prior, boundary, truths, of_ratio)
        for prior, boundary in zip(plan.priors, operating.boundaries, strict=True)
    ]
    return as_trials(operating, columns, truths, level)


def as_trials(
    operating: NormalOperating, columns: list[dict[str, Array]], truths: list[dict[str, float]], level: float
) -> list[Trials]:
    """Return a record for each truth. `columns` has each prior's measures (truths,), to which success is added."""
    boundaries = operating.boundaries
    columns = [
        measures | {"success": boundary.chances(truths)(level)}
        for measures, boundary in zip(columns, boundaries, strict=True)
    ]
    return [
        Trials(
            truth,
            np.zeros((len(boundaries), 0, len(FIELDS))),
            np.zeros(0),
            tuple({name: float(values[row]) for name, values in measures.items()} for measures in columns),
            tuple(operating.reversal(prior, level, [truth]) for prior in range(len(boundaries))),
            boundaries,
        )
        for row, truth in enumerate(truths)
    ]
