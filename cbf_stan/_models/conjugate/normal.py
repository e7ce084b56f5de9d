"""An effect from its estimate and standard error."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.model_info import ModelInfo
from ..._core.priors import MAP, ControlPrior, Robust, informative_part
from ..._evidence.records import check_pool_size
from ..._math import spline
from ..._math.arrays import Array, normalize
from ..._math.conjugate import Components, Normals, difference, moments, tabulate
from ..._math.distribution import Tabulated
from ..._math.hierarchy import normal_predictive, tau_nodes
from ..._math.lattice import Lattice
from ..._work.hashing import digest
from ..._work.run import Run
from ..conflict import conflict_sentence, heterogeneity_warning
from ..model import Predictive
from ..origins import Code
from ..prior_summary import StudyEstimate
from ..trials import AnalysisPlan, Trials
from . import normal_trials
from .estimates import Estimates
from .exact import ExactModel
from .normal_operating import DESIGN_REACH, EFFECTS, NormalAnalysis, NormalOperating
from .operating import Truths
from .pairs import labels, several_note
from .support import each_delta
from .updates import Mixture, Update

_BINS = 3000
_FARTHEST = 1e7
"""In historical standard errors. Conflict past this puts δ below the lowest quadrature node."""


def _log_normal(distance: Array, log_variance: Array) -> Array:
    return -(np.log(2 * np.pi) + log_variance) / 2 - distance**2 * (np.exp(-log_variance) / 2)


def _conjugate(prior: Normals, estimate: Array | float, se: float) -> tuple[Normals, Array]:
    total = prior.variance + se**2
    posterior = Normals(estimate + (prior.mean - estimate) * (se**2 / total), prior.variance / total * se**2)
    return posterior, _log_normal(estimate - prior.mean, np.log(total))


class NormalModel(ExactModel):
    """See `Normal`."""

    rates = False
    usual_contrasts = ("mean_difference",)

    def __init__(self, current: Any, historical: Any, *, deltas: str = "shared", **options: Any) -> None:
        self.given = given = Estimates.checked(current, historical, **options)
        own, studies, self.treated = given.current, given.studies, given.treated
        self.outcome, self.se = own
        estimates, errors = np.array(studies).T
        self.past_se = float((errors**-2.0).sum() ** -0.5)
        self.past: Any = float(np.average(estimates, weights=(self.past_se / errors) ** 2))
        if given.planned:
            self.outcome = self.past
        self.check_reach(self.outcome, "The current estimate")
        self.patients, self.patient_sd = given.patients, given.patient_sd
        self.words = "the control mean" if self.treated else "the mean"
        each = each_delta(deltas, len(studies))
        shown, past = given.shown(own), f"{self.past:.4g} (SE {self.past_se:.4g})"
        description = [{"variable": "Estimate", "current": shown, "historical": past}]
        title = f"Normal: current {shown}, historical {past}"
        if self.treated:
            description[0]["variable"], arm = "Control mean", given.shown(self.treated)
            description.append({"variable": "Treated mean", "current": arm, "historical": ""})
            title = f"Normal: treated {arm}, controls {shown}, historical controls {past}"
        distance = (self.outcome - self.past) / np.hypot(self.se, self.past_se)
        self.info = ModelInfo(
            title,
            {"model": "Normal", **given.settings(), **({"deltas": "each"} if each else {})},
            {"current": digest(own, self.treated) if self.treated else digest(own), "historical": digest(studies)},
            description,
            "mean_difference" if self.treated else "theta",
            0.0,
            notes=several_note(len(studies), each),
            planned=given.planned,
            no_effect={"mean_difference": 0.0} if self.treated else {},
            conflict=conflict_sentence(self.words if self.treated else "the estimate", own[0], self.past, distance**2),
            studies=labels(len(studies)),
            study_sizes=given.sizes if len(studies) > 1 else (),
            each=each,
            heterogeneity=heterogeneity_warning((((estimates - self.past) / errors) ** 2).sum(), len(studies) - 1),
        )

    @property
    def quantities(self) -> tuple[str, ...]:
        return ("theta", "theta_treated", "mean_difference") if self.treated else ("theta",)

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
        centres = np.array(self.given.studies)[:, 0] if self.info.each else self.past
        distance = np.abs(self.outcome - centres).max() + 5 * self.se
        return float(2 * np.log(min(distance / self.past_se, _FARTHEST)))

    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        log_variance = np.logaddexp(2 * np.log(self.se), 2 * np.log(self.past_se) - log_delta)
        return _log_normal(outcomes[:, None] - self.past, log_variance)

    def components(self, delta: Array) -> Normals:
        own = 1 / (1 + delta * (self.se / self.past_se) ** 2)
        return Normals(self.outcome + (1 - own) * (self.past - self.outcome), own * self.se**2)

    def prior_components(self, delta: Array) -> Normals:
        return Normals(self.past + 0 * delta, self.past_se**2 / delta)

    def conjugate(self, prior: Components) -> tuple[Normals, Array]:
        assert isinstance(prior, Normals)
        return _conjugate(prior, self.outcome, self.se)

    def robust_deltas(self, prior: Robust) -> Array:
        """The vague part is centred on the history too, so it is the power prior at some small δ."""
        vague_sd = checks.number(prior.vague_sd or 10 * max(self.se, self.past_se), "vague_sd", 1e-50, 1e51)
        return np.array([1.0, (self.past_se / vague_sd) ** 2])

    def vague_part(self, prior: Robust, informative: Update) -> Normals:
        """Ten standard errors of a large trial can be narrower than the informative part itself."""
        past_se = self.past_se if isinstance(informative_part(prior), MAP) else 0.0
        assert isinstance(informative, Mixture)
        mean, sd = moments(informative.weights, informative.components.mean, informative.components.variance)
        return Normals(np.array([mean]), np.array([prior.vague_sd or max(10 * self.se, 10 * past_se, 3 * sd)]) ** 2)

    def without_initial_prior(self) -> Self | None:
        other = copy.copy(self)
        other.given = replace(self.given, treated_initial=None)
        return None if self.given.treated_initial is None else other

    def pasted(self, prior: ControlPrior) -> tuple[Normals, Array]:
        if prior.normal is None:
            raise InputError("A prior on a mean is normal: give ControlPrior(normal=[(weight, mean, sd), ...]).")
        weights, means, sds = np.array(prior.normal).T
        return Normals(means, sds**2), weights

    def map_settings(self, prior: MAP) -> dict[str, float]:
        """The default `tau_scale` is half of one patient's SD. Without that, it is wide beside all that is seen."""
        if prior.mean is not None and prior.mean_sd is None:
            raise InputError("For Normal, MAP's mean needs a mean_sd too. With neither, the prior on the mean is flat.")
        estimates, errors = np.array(self.given.studies).T
        usual = self.patient_sd / 2 if self.patient_sd else 2 * float(max(errors.max(), estimates.std()))
        found = {"mean": prior.mean or 0.0, "mean_sd": prior.mean_sd or np.inf, "tau_scale": prior.tau_scale or usual}
        if not self._span(found) / 1e5 < found["tau_scale"] < 1e50:
            raise InputError(
                f"MAP's tau_scale, {found['tau_scale']:g}, is out of all proportion to the estimates, which span "
                f"{self._span(found):g}. For Normal it is in the outcome's units."
            )
        return found

    def _span(self, settings: dict[str, float]) -> float:
        known = [self.outcome, *(estimate for estimate, _ in self.given.studies)]
        nearest = settings["mean"] + np.clip(
            known[-1] - settings["mean"], -3 * settings["mean_sd"], 3 * settings["mean_sd"]
        )
        return float(np.ptp([*known, nearest]))

    def predictive(self, prior: MAP, observed: bool) -> tuple[Mixture, Array]:
        settings, (estimates, errors) = self.map_settings(prior), np.array(sorted(self.given.studies)).T
        sharpest = min(self.past_se, self.se, settings["mean_sd"])
        tau, log_prior = tau_nodes(settings["tau_scale"], sharpest, self._span(settings), len(errors))
        mean = settings["mean"] if settings["mean_sd"] < np.inf else self.past
        return self.mixture(
            *normal_predictive(estimates, errors, mean, settings["mean_sd"], tau, log_prior), observed
        ), tau

    def with_past(self, means: Array) -> Self:
        other = copy.copy(self)
        other.past = means
        return other

    def lattice(self, posterior: bool, fineness: float) -> Lattice:
        estimates, errors = np.array(self.given.studies).T
        own = 0.0 if posterior else self.se**2
        return Lattice.of((self.past_se / errors) ** 2, estimates, False, self.past_se**2, own, self.depth, fineness)

    def study_estimates(self) -> list[StudyEstimate]:
        sizes = self.given.sizes or [None] * len(self.given.studies)
        rows = list(zip(self.info.studies or ["Historical"], self.given.studies, sizes, strict=True))
        rows += [] if self.info.planned else [("Current", (self.outcome, self.se), None)]
        return [
            StudyEstimate(label, value, value - 1.959964 * se, value + 1.959964 * se, size, label == "Current")
            for label, (value, se), size in rows
        ]

    def treated_posterior(self, estimates: Array) -> Normals:
        assert self.treated
        if self.given.treated_initial is None:
            return Normals(estimates, np.full(estimates.shape, self.treated[1] ** 2))
        mean, sd = self.given.treated_initial
        return _conjugate(Normals(mean + 0 * estimates, sd**2 + 0 * estimates), estimates, self.treated[1])[0]

    def other_evidence(self) -> float:
        """Under a flat prior the treated arm adds the same constant to every marginal likelihood, which is left out."""
        if not self.treated or self.given.treated_initial is None:
            return 0.0
        mean, sd = np.array(self.given.treated_initial)
        return float(_conjugate(Normals(mean, sd**2), *self.treated)[1])

    def derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        if not self.treated:
            return {}
        treated = tabulate(self.treated_posterior(np.array([self.treated[0]])), np.ones(1))
        return {"theta_treated": treated, "mean_difference": difference(treated, theta)}

    def derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
        if not self.treated:
            return {}
        treated = self.treated_posterior(np.full(theta.shape, self.treated[0])).draw(rng)
        return {"theta_treated": treated, "mean_difference": treated - theta}

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        return {name: draws[name] for name in self.info.no_effect}

    def expected(self, theta: float) -> float:
        return theta

    def outcomes_at(self, theta: float) -> tuple[Array, Array]:
        scores = np.linspace(-7, 7, 141)
        return theta + self.se * scores, normalize(-(scores**2) / 2)

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        sd = self.given.sd
        return tuple(max(round((sd / se) ** 2), 1) for se in self.standard_errors[1:]) if sd else ()

    @property
    def standard_errors(self) -> list[float]:
        return [self.past_se, self.se, *([self.treated[1]] if self.treated else [])]

    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> NormalOperating:
        checks.choice(plan.rule.effect, "effect to design for", EFFECTS)
        return NormalAnalysis(self, plan, truths, DESIGN_REACH, run).operating()

    def log_likelihood(self, mean: float) -> float:
        return -(((self.outcome - mean) / self.se) ** 2) / 2

    @property
    def historical_mean(self) -> float:
        return self.past

    def replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """A Bayes factor depends only on the distance from the history, so the bins are of that distance."""
        check_pool_size(len(mass), _BINS)
        posterior = self.components(delta)
        if self.info.each:  # the history has no one mean to be symmetric about
            sd = np.sqrt(posterior.variance + self.se**2)
            outcomes = np.linspace((posterior.mean - 5 * sd).min(), (posterior.mean + 5 * sd).max(), 2 * _BINS)

            def chances(at: Array) -> Array:
                return np.exp(_log_normal(at[:, None] - posterior.mean, 2 * np.log(sd))) @ mass.T

            weights = np.maximum(self.smoothly(chances, outcomes).T, 0)
            return outcomes, weights / weights.sum(axis=1, keepdims=True)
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

    def smoothly(self, function: Callable[[Array], Array], outcomes: Array) -> Array:
        if not self.info.each:
            return function(outcomes)
        knots = np.linspace(outcomes[0], outcomes[-1], min(int(6 * np.ptp(outcomes) / self.se), 1000))
        return spline.evaluate(knots, spline.cubic(knots, function(knots)), outcomes)

    def keep_peaks(self, excess: Array) -> None:
        """The density is infinite at a peak of the log Bayes factor too. Its nearest bins take the peak's value."""
        peak = excess.argmax(axis=1)
        rows = np.flatnonzero((peak > 2) & (peak < excess.shape[1] - 2))[:, None]
        bins = peak[rows] + np.arange(-2, 3)
        # A parabola through the top three bins rises above the highest by at most an eighth of its bend.
        _, left, top, right, _ = excess[rows, bins].T
        excess[rows, bins] = (top + (2 * top - left - right) / 8)[:, None]

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        estimates, errors = np.array([(self.outcome, self.se), *([self.treated] if self.treated else [])]).T
        theta = np.column_stack([draws[name] for name in self.quantities[: len(errors)]])
        return Predictive(
            {"estimate": estimates},
            {"estimate": run.rng().normal(theta, errors)},
            lambda: {"estimate": _log_normal(estimates - theta, 2 * np.log(errors))},
        )

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        return normal_trials.true_values(self, truth, drift)

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        return normal_trials.integrate_trials(self, plan, truths, run)

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        text = "Each estimate is normal around theta, with a known standard error and a flat initial prior."
        if "treated" not in settings:
            return text
        prior = settings.get("treated_initial")
        own = f"a normal prior with mean {prior[0]:g} and SD {prior[1]:g}" if prior else "a flat prior"
        return f"{text} Only the control arm borrows. The treated arm has its own mean, with {own}."

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        sizes = settings.get("planned", {})
        return settings | {arm: Code(f"cbf.Planned({size})") for arm, size in sizes.items()}
