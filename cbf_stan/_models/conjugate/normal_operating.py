"""The chance of success of a trial that gives normal estimates, as `simulate` and `design` both compute it.

With one arm the estimates that succeed are intervals, whose chance is a sum of normal tails. With two, given the
control estimate, a trial succeeds when the treated estimate passes a hurdle, and that tail is integrated over the
control estimate. So nothing is discrete, and the chance is continuous in the level.
"""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..._core.priors import Hypothesis, Prior
from ..._math.arrays import Array, log_sum_exp
from ..._math.conjugate import Normals, moments, tabulate
from ..._work.run import Run
from ..trials import AnalysisPlan, Reversal
from .boundary import LEVEL_SCORES, Boundary, chance_of_runs, interpolated, normal_masses
from .exact_trials import Analyst
from .normal_algebra import NormalAlgebra
from .normal_panels import Panel, covering_cells, ends_of, refined_panels, selection_panels
from .operating import Chances, Operating, Truths
from .updates import Blend, Mixture, Update

EFFECTS = ("theta", "mean_difference")
"""The effects that a rule can be about."""
DESIGN_REACH = 6.5
"""A design analyses every estimate within this many standard errors of a truth."""
_SUCCESS_REACH = 5.0
"""A success more standard errors than this from a truth is not one that a better result is compared with."""
_CHECKED_LEVELS = np.searchsorted(LEVEL_SCORES, [-2.0, 0.0, 2.0, 3.0])
"""The indices of the levels at which the hurdles must be smooth across a panel."""
_LISTED_PER_SE = 8
"""The control estimates in each standard error that the table of successes lists."""


def as_normals(update: Update) -> tuple[Normals, Array]:
    """Return any posterior of a mean as normal components and their weights."""
    if isinstance(update, Blend):
        parts = [(weight, *as_normals(part)) for weight, part in zip(update.weights, update.parts, strict=True)]
        columns = [(normals.mean, normals.variance, weight * within) for weight, normals, within in parts]
        mean, variance, weights = np.concatenate(columns, axis=1)
        components = Normals(mean, variance)
    else:
        assert isinstance(update, Mixture)
        compact, weights = update.compact()
        assert isinstance(compact, Normals)
        components = compact
    return components.take(weights > 1e-18), weights[weights > 1e-18]


def scores_above(components: Normals, weights: Array, thresholds: Array) -> Array:
    """Return the normal score of the mixture's probability above each threshold, however far in a tail that is."""
    scores = (components.mean - thresholds[:, None]) / np.sqrt(components.variance)
    direction = np.where(ndtr(scores) @ weights < 0.5, 1, -1)
    return direction * ndtri_exp(log_sum_exp(log_ndtr(direction[:, None] * scores) + np.log(weights)))


def quantiles(components: Normals, weights: Array) -> Array:
    """Return the mixture's quantiles at LEVEL_SCORES."""
    if len(weights) == 1:
        return components.mean + np.sqrt(components.variance) * LEVEL_SCORES
    from scipy.interpolate import pchip_interpolate

    table = tabulate(components, weights, LEVEL_SCORES, thorough=True)
    scores, first = np.unique(table.scores, return_index=True)
    smooth = pchip_interpolate(scores, table.values[first], np.clip(LEVEL_SCORES, scores[0], scores[-1]))
    return np.maximum.accumulate(smooth)


class NormalAnalysis:
    """The analyses of the control estimates that lie within `reach` standard errors of some truths."""

    def __init__(self, model: NormalAlgebra, plan: AnalysisPlan, truths: Truths, reach: float, run: Run) -> None:
        self.model, self.rule, self.run = model, plan.rule, run
        self.sign = 1 if plan.rule.side == "above" else -1
        centres = (np.array([truth["theta"] for truth in truths]) - model.historical_estimate) / model.se
        # The truth farthest from the history sets the nodes of δ.
        self.analyst = Analyst(model.with_outcome(model.historical_estimate + model.se * np.abs(centres).max()), plan)
        self.cells = covering_cells(centres, reach)
        self.selected = selection_panels(self.analyst, model, self.cells, run) if self.analyst.calibrates else []
        self.posterior = cache(self._posterior)
        self.treated_se = self.treated_variance = self.treated_shift = 0.0
        if model.treated and plan.rule.effect != "theta":
            treated = model.treated_posterior(np.array([model.historical_estimate]))
            self.treated_se, self.treated_variance = model.treated[1], float(treated.variance[0])
            self.treated_shift = float(treated.mean[0] - model.historical_estimate)
        self.treated_slope = self.treated_variance / self.treated_se**2 if self.treated_se else 0.0
        """From the history, the treated posterior's mean is `treated_shift` plus this times the estimate."""

    def _first_panels(self, prior: Prior | str) -> list[Panel]:
        """Return the panels before any halving: unit cells, which for CBF are also cut where its choice changes."""
        return self.selected if isinstance(prior, str) else [(cell, cell + 1, 0) for cell in self.cells]

    def smooth_panels(self, prior: Prior | str) -> list[Panel]:
        """Return panels that resolve the posterior's mean and SD, and so its probability beyond any threshold."""

        def mean_and_sd(job: tuple[float, int]) -> Array:
            components, weights, _ = self.posterior(prior, *job)
            return np.array(moments(weights, components.mean, components.variance))

        return refined_panels(self._first_panels(prior), mean_and_sd, lambda values: 4 * values / values[:, 1].min())[0]

    def _posterior(self, prior: Prior | str, place: float, choice: int) -> tuple[Normals, Array, float]:
        """Return the control mean's posterior as a mixture, from the history, and the mean of δ.

        With two arms each component is widened by the treated posterior's variance, so that the difference in means is
        the treated posterior's mean less a draw from this mixture.
        """
        update = self.analyst.update(prior, self.model.historical_estimate + self.model.se * place, choice)
        components, weights = as_normals(update)
        widened = Normals(components.mean - self.model.historical_estimate, components.variance + self.treated_variance)
        return widened, weights, self.analyst.mean_delta(prior, update)

    def _boundary(self, prior: Prior | str) -> Boundary:
        """Return the boundary between failure and success under one prior."""
        model, threshold = self.model, self.rule.threshold

        def score(job: tuple[float, int]) -> Array:
            components, weights, _ = self.posterior(prior, *job)
            return self.sign * scores_above(components, weights, np.array([threshold - model.historical_estimate]))[0]

        @cache
        def quantiles_at(place: float, choice: int) -> Array:
            # A power prior is symmetric about the history, and so are the levels about a half.
            if isinstance(prior, str | Hypothesis) and model.deltas.is_mirrored(place):
                return -quantiles_at(-place, choice)[::-1]
            return quantiles(*self.posterior(prior, place, choice)[:2])

        def hurdles(job: tuple[float, int]) -> Array:
            means = quantiles_at(*job)[:: self.sign] + threshold
            return self.sign * (means - self.treated_shift) / self.treated_slope

        if self.treated_se:
            sd = np.hypot(self.treated_se, min(model.se, model.historical_se) / self.treated_slope)
            panels, values = refined_panels(
                self._first_panels(prior), hurdles, lambda rows: rows[:, _CHECKED_LEVELS] / sd
            )
        else:
            # Scores that no level can reach need no accuracy.
            panels, values = refined_panels(
                self._first_panels(prior), score, lambda scores: scores * (scores.min() < 8 and scores.max() > -8)
            )
        return Boundary(model.historical_estimate, model.se, ends_of(panels), values, self.sign, self.treated_se)

    def operating(self) -> "NormalOperating":
        """Return the chances of success under all the plan's priors."""
        priors = self.analyst.plan.priors
        return NormalOperating(tuple(self.run.map(self._boundary, priors, "Priors", threads=True)))


class NormalOperating(Operating):
    """The chances of success of normal estimates, from one boundary for each prior."""

    def __init__(self, boundaries: tuple[Boundary, ...]) -> None:
        self.boundaries = boundaries

    def chances(self, truths: Truths) -> Chances:
        under = cache(lambda prior: self.boundaries[prior].chances(truths))
        return lambda prior, level: under(prior)(level)

    def successes(self, prior: int, level: float) -> Array:
        boundary = self.boundaries[prior]
        if level >= 1:
            return np.zeros((0, 3))
        if not boundary.treated_se:
            runs = boundary.origin + boundary.se * boundary.runs(level)
            return np.column_stack([np.full(len(runs), -1.0), runs])
        cells = np.unique(np.floor(boundary.panels[:, 0]))
        places = (cells[:, None] + np.arange(_LISTED_PER_SE) / _LISTED_PER_SE).ravel()
        hurdles = boundary.origin + boundary.sign * interpolated(boundary.panels, boundary.hurdles(level), places)
        ends = np.sort([hurdles, np.full(len(places), boundary.sign * np.inf)], axis=0)
        return np.column_stack([boundary.origin + boundary.se * places, *ends])

    def reversal(self, prior: int, level: float, truths: Truths) -> Reversal | None:
        boundary = self.boundaries[prior]
        return (_two_arm_reversal if boundary.treated_se else _one_arm_reversal)(boundary, level, truths)


def _format_estimates(boundary: Boundary, *places: float) -> list[str]:
    """Write the estimates at these places with enough digits to tell them apart."""
    values = boundary.origin + boundary.se * np.array(places)
    digits = int(np.clip(np.ceil(np.log10(np.abs(values).max() / max(np.ptp(values), 1e-300))) + 2, 3, 15))
    return [f"{value:.{digits}g}" for value in values]


def _one_arm_reversal(boundary: Boundary, level: float, truths: Truths) -> Reversal | None:
    """Return the chance and an example of an estimate that fails although a worse one succeeds, or None."""
    # Places are signed so that a larger one is a better result.
    runs, centres = np.sort(boundary.sign * boundary.runs(level), axis=None), boundary.sign * boundary.centres(truths)
    runs = runs.reshape(-1, 2)
    runs = runs[runs[:, 1] > centres.min() - _SUCCESS_REACH]
    gaps = np.append(runs.ravel()[1:], np.inf).reshape(-1, 2) if len(runs) else runs
    chances = chance_of_runs(gaps, centres)
    if chances.max() <= 0:
        return None
    centre = centres[[np.argmax(chances)]]
    gap = int(np.argmax([chance_of_runs(ends[None], centre)[0] for ends in gaps]))
    edge = gaps[gap, 0]
    worse, better = (max(runs[gap, 0], edge - 1) + edge) / 2, (edge + min(gaps[gap, 1], edge + 1)) / 2
    succeeds, fails = _format_estimates(boundary, boundary.sign * worse, boundary.sign * better)
    return Reversal(float(chances.max()), f"an estimate of {succeeds} succeeds and one of {fails} fails", False)


def _two_arm_reversal(boundary: Boundary, level: float, truths: Truths) -> Reversal | None:
    """Return the chance and an example of a trial that fails but would succeed with a worse control result, or None."""
    nodes, weights, interpolate = boundary.quadrature
    centres = boundary.centres(truths)
    # The control estimates are put in order from the worst result to the best.
    order = np.flatnonzero((centres.min() - _SUCCESS_REACH < nodes) & (nodes < centres.max() + _SUCCESS_REACH))[
        :: -boundary.sign
    ]
    nodes, hurdles = nodes[order], interpolate(boundary.hurdles(level))[order]
    lowest, means = np.minimum.accumulate(hurdles), boundary.treated_means(truths)
    between = ndtr((means - lowest) / boundary.treated_se) - ndtr((means - hurdles) / boundary.treated_se)
    masses = normal_masses(nodes, weights[order], centres) * between
    chances = masses.sum(axis=1)
    if chances.max() <= 0:
        return None
    better = int(np.argmax(masses[np.argmax(chances)]))
    worse = int(np.argmin(hurdles[:better]))
    # The treated estimate lies midway between the two hurdles, and is written to the precision of their gap.
    ends = boundary.sign * hurdles[[worse, better]] / boundary.se
    treated = _format_estimates(boundary, float(ends.mean()), *ends)[0]
    succeeds, fails = _format_estimates(boundary, nodes[worse], nodes[better])
    example = (
        f"with a treated estimate of {treated}, a control estimate of {succeeds} succeeds and one of {fails} fails"
    )
    return Reversal(float(chances.max()), example, True)
