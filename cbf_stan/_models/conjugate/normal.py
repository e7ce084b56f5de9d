"""An effect from its estimate and standard error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.model_info import ModelInfo
from ..._core.priors import SAM, RobustMAP
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array
from ..._math.conjugate import Normals
from ..._work.hashing import digest
from ..._work.run import Run
from ..conflict import conflict_sentence
from ..model import Predictive
from ..trials import AnalysisPlan, Trials
from . import normal_trials
from .exact import ExactModel
from .pairs import pair, pairs, several_note

_BINS = 3000
_FARTHEST = 1e7
"""In historical standard errors. Conflict past this puts δ below the lowest quadrature node."""


def _log_normal(distance: Array, log_variance: Array) -> Array:
    return -(np.log(2 * np.pi) + log_variance) / 2 - distance**2 * (np.exp(-log_variance) / 2)


def _estimate(value: object, name: str) -> tuple[float, float]:
    estimate, se = pair(value, name, "(estimate, standard error), such as (0.09, 0.052)")
    se = checks.positive(se, f"The {name} standard error")
    checks.number(se, f"The {name} standard error", 1e-50, 1e50)
    return checks.number(estimate, f"The {name} estimate", -1e50, 1e50), se


class NormalModel(ExactModel):
    """See `Normal`."""

    def __init__(
        self,
        current: tuple[float, float],
        historical: tuple[float, float] | Sequence[tuple[float, float]],
        *,
        historical_patients: int | None,
    ) -> None:
        own = _estimate(current, "current")
        studies = [_estimate(study, "historical") for study in pairs(historical)]
        self.outcome, self.se = own
        estimates, errors = np.array(studies).T
        self.past_se = float((errors**-2.0).sum() ** -0.5)
        self.past = float(np.average(estimates, weights=(self.past_se / errors) ** 2))
        self.check_reach(self.outcome, "The current estimate")
        if historical_patients is not None:
            historical_patients = checks.integer(historical_patients, "historical_patients", 1)
        self.patients = historical_patients
        shown = {
            "current": f"{own[0]:.4g} (SE {own[1]:.4g})",
            "historical": f"{self.past:.4g} (SE {self.past_se:.4g})",
        }
        settings = {
            "model": "Normal",
            "current": list(own),
            "historical": [list(study) for study in studies],
            "historical_patients": historical_patients,
        }
        self.info = ModelInfo(
            f"Normal: current {shown['current']}, historical {shown['historical']}",
            settings,
            {"current": digest(own), "historical": digest(studies)},
            [{"variable": "Estimate", **shown}],
            "theta",
            0.0,
            notes=several_note(len(studies)),
            conflict=conflict_sentence(
                "the estimate", own[0], self.past, ((own[0] - self.past) / np.hypot(self.se, self.past_se)) ** 2
            ),
        )

    @property
    def quantities(self) -> tuple[str, ...]:
        return ("theta",)

    def check_reach(self, value: float, name: str) -> None:
        if max(abs(value), abs(self.past)) > 1e10 * self.se:
            raise InputError(
                f"The current standard error, {self.se:g}, is lost in rounding beside values of "
                f"{value:g} and {self.past:g}. Check the units, or subtract a constant from the estimates."
            )
        if abs(value - self.past) > max(_FARTHEST * self.past_se, 3 * self.se):
            raise InputError(
                f"{name}, {value:g}, is more than {_FARTHEST:,.0f} historical standard errors from the "
                f"historical estimate, {self.past:g}. Check that both studies are in the same units."
            )

    @property
    def depth(self) -> float:
        """The evidence peaks where the history's variance over δ equals the squared distance."""
        distance = abs(self.outcome - self.past) + 5 * self.se
        return float(2 * np.log(min(distance / self.past_se, _FARTHEST)))

    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        log_variance = np.logaddexp(2 * np.log(self.se), 2 * np.log(self.past_se) - log_delta)
        return _log_normal(outcomes[:, None] - self.past, log_variance)

    def components(self, delta: Array) -> Normals:
        own = 1 / (1 + delta * (self.se / self.past_se) ** 2)
        return Normals(self.outcome + (1 - own) * (self.past - self.outcome), own * self.se**2)

    def robust_parts(self, prior: RobustMAP | SAM) -> tuple[Normals, Array]:
        """The vague part is centred on the history too, so it is the power prior at some small δ."""
        vague_sd = checks.number(prior.vague_sd or 10 * max(self.se, self.past_se), "vague_sd", 1e-50, 1e51)
        delta = np.array([1.0, (self.past_se / vague_sd) ** 2])
        return self.components(delta), self.own_evidence(np.log(delta))

    def log_likelihood(self, mean: float) -> float:
        return -(((self.outcome - mean) / self.se) ** 2) / 2

    @property
    def historical_mean(self) -> float:
        return self.past

    def replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """A Bayes factor depends only on the distance from the history, so the bins are of that distance."""
        check_pool_size(len(mass), _BINS)
        posterior = self.components(delta)
        centre, sd = np.abs(posterior.mean - self.past), np.sqrt(posterior.variance + self.se**2)
        low, high = max((centre - 5 * sd).min(), 0), (centre + 5 * sd).max()
        edges = np.linspace(low, high, _BINS + 3)
        # The log Bayes factor turns at distance 0, where its density is infinite. A wider bin, valued at
        # the turn, keeps that end in the shortest interval, as it is for the continuous distribution.
        edges = np.delete(edges, [1, 2])
        distance = np.concatenate([[low], (edges[1:-1] + edges[2:]) / 2])
        # The bins are far narrower than any SD, so the density at the middle gives each one's mass.
        middle, scale = (edges[:-1] + edges[1:]) / 2, np.sqrt(0.5) / sd[:, None]
        density = sum(np.exp(-np.minimum(((middle + side[:, None]) * scale) ** 2, 300)) for side in (-centre, centre))
        weights = (mass / sd) @ density * np.diff(edges)
        return self.past + distance, weights / weights.sum(axis=1, keepdims=True)

    def keep_peaks(self, excess: Array) -> None:
        """The density is infinite at a peak of the log Bayes factor too. Its nearest bins take the peak's value."""
        peak = excess.argmax(axis=1)
        rows = np.flatnonzero((peak > 2) & (peak < excess.shape[1] - 2))[:, None]
        bins = peak[rows] + np.arange(-2, 3)
        # A parabola through the top three bins rises above the highest by at most an eighth of its bend.
        _, left, top, right, _ = excess[rows, bins].T
        excess[rows, bins] = (top + (2 * top - left - right) / 8)[:, None]

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        theta = draws["theta"][:, None]
        return Predictive(
            {"estimate": np.array([self.outcome])},
            {"estimate": run.rng().normal(theta, self.se)},
            lambda: {"estimate": _log_normal(self.outcome - theta, 2 * np.log(self.se))},
        )

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        return normal_trials.true_values(self, truth, drift)

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        return normal_trials.integrate_trials(self, plan, truths, run)

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        return "Each estimate is normal around theta, with a known standard error and a flat initial prior."
