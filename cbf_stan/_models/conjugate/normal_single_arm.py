"""The posterior and the operating characteristics of a single-arm trial that gives a normal estimate.

The control mean keeps its prior, which is a mixture of normals. The difference in means is the treated posterior's mean
less a draw from that mixture, once each component is widened by the treated posterior's variance. So a trial succeeds
when its estimate passes one hurdle, and every chance is a normal tail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._core.priors import Prior
from ..._math.arrays import Array
from ..._math.conjugate import Normals, tabulate
from ..._math.distribution import Tabulated
from ..trials import TAILS, AnalysisPlan, Reversal, Trials
from .boundary import LEVEL_SCORES, POINTS, Boundary
from .exact_trials import Analyst
from .normal_algebra import NormalAlgebra
from .normal_operating import NormalOperating, as_normals, scores_above
from .normal_trials import as_trials
from .operating import Truths
from .updates import Update

_FINE_SCORES = np.linspace(-7.5, 7.5, 2401)
"""Where the difference is tabulated. Heavy tails bend too fast between the usual normal scores."""


class Flat(Tabulated):
    """The limit of ever wider distributions, which is all that is known of the control mean with no borrowing."""

    def __init__(self) -> None:
        super().__init__(np.array([-np.inf, np.inf]), np.zeros(2), np.nan, np.inf)

    def below(self, threshold: float) -> tuple[float, float]:
        return 0.5, 0.0

    def central(self, mass: float) -> tuple[float, float, float]:
        return np.nan, -np.inf, np.inf

    def hpdi(self, mass: float) -> tuple[float, float]:
        return -np.inf, np.inf


def mean_difference(treated: Normals, control: Update) -> Tabulated:
    """Return the distribution of the treated mean, which has one component, less the control mean."""
    components, weights = as_normals(control)
    difference = Normals(treated.mean - components.mean, treated.variance + components.variance)
    return tabulate(difference, weights, _FINE_SCORES, thorough=True)


def _quantiles(components: Normals, weights: Array, scores: Array) -> Array:
    """Return a mixture's quantiles at these normal scores.

    The tails can be heavier than a Cauchy's, so the bisection is on a scale that is logarithmic far from the centre.
    """
    centre, scale = components.mean[np.argmax(weights)], np.sqrt(components.variance.min())
    ends = np.arcsinh((components.mean + np.sqrt(components.variance) * scores[:, None] - centre) / scale)
    low, high = ends.min(axis=1), ends.max(axis=1)
    while (high - low).max() > 1e-10:
        middle = (low + high) / 2
        too_low = -scores_above(components, weights, centre + scale * np.sinh(middle)) < scores
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return centre + scale * np.sinh((low + high) / 2)


class SingleArmOperating(NormalOperating):
    """The chances of success of a single arm, whose region of success is all the estimates past a hurdle."""

    def successes(self, prior: int, level: float) -> Array:
        if level >= 1:
            return np.zeros((0, 3))
        boundary = self.boundaries[prior]
        hurdle = boundary.origin + boundary.sign * boundary.hurdles(level)[0, 0]
        return np.array([[-1.0, *sorted([hurdle, boundary.sign * np.inf])]])

    def reversal(self, prior: int, level: float, truths: Truths) -> Reversal | None:
        return None


@dataclass(frozen=True)
class _Control:
    """The control mean under one prior, as a distance from the history, widened by the treated posterior's variance."""

    components: Normals
    weights: Array
    mean_delta: float


class SingleArmAnalysis:
    """The analysis of every estimate that the treated arm can give, under each of a plan's priors."""

    def __init__(self, model: NormalAlgebra, plan: AnalysisPlan) -> None:
        assert model.treated
        self.rule, self.origin, self.treated_se = plan.rule, model.historical_estimate, model.treated[1]
        self.sign = 1 if plan.rule.side == "above" else -1
        treated = model.treated_posterior(np.array([self.origin]))
        self.shift, self.slope = float(treated.mean[0] - self.origin), float(treated.variance[0]) / self.treated_se**2
        """From the history, the treated posterior's mean is `shift` plus `slope` times the estimate."""
        analyst = Analyst(model, plan)

        def control(prior: Prior | str) -> _Control:
            update = analyst.update(prior, model.outcome, analyst.choose(model.outcome))
            components, weights = as_normals(update)
            widened = Normals(components.mean - self.origin, components.variance + treated.variance)
            return _Control(widened, weights, analyst.mean_delta(prior, update))

        self.controls = [control(prior) for prior in plan.priors]

    def _boundary(self, control: _Control) -> Boundary:
        """Return the boundary of two arms whose control estimate says nothing: its standard error is infinite."""
        means = _quantiles(control.components, control.weights, self.sign * LEVEL_SCORES) + self.rule.threshold
        hurdles = np.tile(self.sign * (means - self.shift) / self.slope, (1, len(POINTS), 1))
        return Boundary(self.origin, np.inf, np.array([[0.0, 1.0]]), hurdles, self.sign, self.treated_se)

    def operating(self) -> SingleArmOperating:
        """Return the chances of success under all the plan's priors."""
        return SingleArmOperating(tuple(map(self._boundary, self.controls)))

    def _measures(self, control: _Control, truths: Truths) -> dict[str, Array]:
        """Return one prior's bias, RMSE, coverage, width and mean of δ, each as (truths,)."""
        theta, treated = np.array([(truth["theta"], truth["theta_treated"]) for truth in truths]).T - self.origin
        # The treated posterior's mean, less the true difference, is normal around `centre` with the SD `noise`.
        centre, noise = self.shift + (self.slope - 1) * treated + theta, self.slope * self.treated_se
        low, high = _quantiles(control.components, control.weights, ndtri(TAILS))
        bias = centre - control.weights @ control.components.mean
        return {
            "bias": bias,
            "rmse": np.hypot(bias, noise),
            "coverage": ndtr((high - centre) / noise) - ndtr((low - centre) / noise),
            "width": np.full(len(truths), high - low),
            "mean_delta": np.full(len(truths), control.mean_delta),
        }

    def trials(self, truths: list[dict[str, float]]) -> list[Trials]:
        """Return each truth's operating characteristics."""
        columns = [self._measures(control, truths) for control in self.controls]
        return as_trials(self.operating(), columns, truths, self.rule.level)
