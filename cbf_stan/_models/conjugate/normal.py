"""A mean or an effect from its estimate and standard error, with or without a treated arm."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.errors import warn
from ..._core.model_info import ModelInfo
from ..._core.priors import MAP, Fixed, Hypothesis, Prior, parts
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, normalize
from ..._math.conjugate import Components, Normals, difference, tabulate
from ..._math.distribution import Distribution, Tabulated
from ..._work.hashing import digest
from ..._work.run import Run
from ..bias import BiasScale
from ..conflict import conflict_sentence, heterogeneity_warning
from ..describing import Scale
from ..model import Fit, Predictive
from ..origins import Code
from ..prior_summary import StudyEstimate
from ..trials import AnalysisPlan, Trials, tidy
from . import normal_single_arm, normal_trials, single_arm
from .bias import NormalBias
from .deltas import choose_deltas
from .estimates import Estimates
from .exact import ExactModel
from .normal_algebra import log_normal, normal_update
from .normal_operating import DESIGN_REACH, EFFECTS, NormalAnalysis, NormalOperating, as_normals
from .operating import Truths
from .pairs import study_labels, without_history
from .ratio_scale import SCALES, RatioScale, bounded_exp
from .updates import Update


class NormalModel(NormalBias, ExactModel):
    """The model behind `Normal`, whose docstring explains the arguments."""

    rates = False
    usual_contrasts = ("mean_difference", *(RatioScale(name).ratio for name in SCALES))

    def __init__(
        self, current: Any, historical: Any, *, deltas: str = "shared", scale: str | None = None, **options: Any
    ) -> None:
        self.estimates = checked = Estimates.checked(current, historical, **options)
        self.scale = None if scale is None else RatioScale.checked(scale, checked)
        control, studies, self.treated = checked.current, checked.studies, checked.treated
        self.single_arm = control is None
        first_arm = control or self.treated
        assert first_arm
        self.outcome, self.se = first_arm
        estimates, errors = np.array(studies or [first_arm]).T
        self.historical_se = float((errors**-2.0).sum() ** -0.5)
        self.historical_estimate = float(np.average(estimates, weights=(self.historical_se / errors) ** 2))
        if checked.planned:
            self.outcome = self.historical_estimate
        self.check_reach(self.outcome, "The current estimate")
        if self.single_arm:  # the treated estimate must have no part in the control's prior, or in its quadrature
            self.outcome = self.historical_estimate
        self.patients, self.patient_sd = checked.patients, checked.patient_sd
        self.parameter_label = "the control mean" if self.treated else "the mean"
        if self.scale:
            self.parameter_label = f"the log {self.scale.words}"
        self.deltas = choose_deltas(deltas, len(studies))
        current_text, historical_text = (
            checked.format_arm(control),
            f"{self.historical_estimate:.4g} (SE {self.historical_se:.4g})" if studies else "none",
        )
        description = [{"variable": "Estimate", "current": current_text, "historical": historical_text}]
        title = f"Normal: current {current_text}, historical {historical_text}"
        if self.treated:
            description[0]["variable"] = "Control mean"
            treated_text = checked.format_arm(self.treated)
            description.append({"variable": "Treated mean", "current": treated_text, "historical": ""})
            title = f"Normal: treated {treated_text}, controls {current_text}, historical controls {historical_text}"
        if self.single_arm:
            title = f"Normal: single arm {treated_text}, historical controls {historical_text}"
        distance = (self.outcome - self.historical_estimate) / np.hypot(self.se, self.historical_se)
        self.info = ModelInfo(
            title if studies else without_history(title),
            {"model": "Normal", **checked.settings(), **self.deltas.settings},
            {
                "current": digest(control, self.treated) if self.treated else digest(control),
                "historical": digest(studies),
            },
            description,
            "mean_difference" if self.treated else "theta",
            0.0,
            notes=self.deltas.notes + ((single_arm.NOTE,) if self.single_arm else ()),
            uncontrolled=self.single_arm,
            planned=checked.planned,
            no_effect={"mean_difference": 0.0} if self.treated else {},
            conflict=conflict_sentence(
                self.parameter_label if self.treated or self.scale else "the estimate",
                self.outcome,
                self.historical_estimate,
                distance**2,
            ),
            studies=study_labels(len(studies)),
            study_sizes=checked.sizes if len(studies) > 1 else (),
            each=self.deltas.per_study,
            heterogeneity=heterogeneity_warning(
                (((estimates - self.historical_estimate) / errors) ** 2).sum(), len(estimates) - 1
            ),
            has_history=bool(studies),
        )
        if self.scale:
            self.info = self._named_for_ratio(self.scale)
            warn(self.info.warnings)

    def _named_for_ratio(self, scale: RatioScale) -> ModelInfo:
        """Return `info` for estimates that are log ratios. "theta" stays as a second name of the effect."""
        info, current = self.info, [] if self.info.planned else [(self.outcome, self.se)]
        named = {"current": self.outcome} if current else {}
        named |= {"historical": self.historical_estimate} if info.has_history else {}
        return replace(
            info,
            title=info.title.replace("Normal:", f"Normal, log {scale.words}:"),
            settings=info.settings | {"scale": scale.name},
            description=[info.description[0] | {"variable": f"Log {scale.words}"}],
            effect=scale.name,
            notes=(scale.note(named), *info.notes),
            warnings=scale.estimate_warnings([*current, *self.estimates.studies]),
            no_effect={scale.ratio: 1.0},
            aliases={"theta": scale.name},
        )

    @property
    def quantities(self) -> tuple[str, ...]:
        if self.scale:
            return ("theta", self.scale.name, self.scale.ratio)
        return ("theta", "theta_treated", "mean_difference") if self.treated else ("theta",)

    @property
    def driftable(self) -> tuple[str, ...]:
        return ("theta", self.scale.name) if self.scale else self.effects

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        slips = self.scale.prior_warnings(priors) if self.scale else ()
        return super().assumption_warnings(*priors) + Diagnostics(warnings=slips)

    def bias_scale(self) -> BiasScale:
        return BiasScale(1.0, f"ratio of {self.scale.words}s") if self.scale else super().bias_scale()

    def further_prior_tables(self, theta: Tabulated, distribution: Update, prior: Prior) -> dict[str, Tabulated]:
        # Under a prior on δ or on τ, θ's tails can be so heavy that only the quadrature gives the ratio a mean.
        is_heavy = isinstance(getattr(prior, "informative", prior), Hypothesis | MAP)
        return self.scale.tables(theta, None if is_heavy else as_normals(distribution)) if self.scale else {}

    def without_initial_prior(self) -> Self | None:
        other = copy.copy(self)
        other.estimates = replace(self.estimates, treated_initial=None)
        return None if self.estimates.treated_initial is None else other

    def predictive_check(self, component: Components) -> tuple[float, float]:
        sd = np.hypot(self.se, component.variance[0] ** 0.5)
        return self.outcome, float(2 * ndtr(-abs(self.outcome - component.mean[0]) / sd))

    def with_true_moments(self, table: Tabulated, prior: Hypothesis) -> Tabulated:
        # Near 0 the total weight s has a density like s^(order − 1), and θ's variance is in proportion to 1 / s.
        order = min(part.a for _, part in parts(prior)) * self.deltas.count
        return replace(table, mean=table.mean if order > 0.5 else np.nan, sd=table.sd if order > 1 else np.inf)

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        fit = super().fit_power(prior, sampling, run)
        if not self.single_arm or isinstance(prior, Fixed):
            return fit
        # With no controls to bound it, θ keeps the heavy tails of its prior.
        tables = {name: self.with_true_moments(fit.exact[name], prior) for name in ("theta", "mean_difference")}
        return replace(fit, exact=fit.exact | tables)

    def posterior_at(self, delta: float, effect: str, run: Run) -> tuple[Distribution, Diagnostics]:
        if self.single_arm and not delta and effect != "theta_treated":
            return normal_single_arm.Flat(), Diagnostics()
        return super().posterior_at(delta, effect, run)

    def study_estimates(self) -> list[StudyEstimate]:
        sizes = self.estimates.sizes or [None] * len(self.estimates.studies)
        rows = list(zip(self.info.studies or ["Historical"], self.estimates.studies, sizes, strict=False))
        rows += [] if self.info.planned or self.single_arm else [("Current", (self.outcome, self.se), None)]
        return [
            StudyEstimate(label, value, value - 1.959964 * se, value + 1.959964 * se, size, label == "Current")
            for label, (value, se), size in rows
        ]

    def treated_log_marginal(self) -> float:
        """Return the treated arm's log marginal likelihood, or 0 under a flat prior.

        The arm then adds the same constant to every marginal likelihood, which is left out.
        """
        if not self.treated or self.estimates.treated_initial is None:
            return 0.0
        mean, sd = np.array(self.estimates.treated_initial)
        return float(normal_update(Normals(mean, sd**2), *self.treated)[1])

    def derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        if self.scale:
            return self.scale.tables(theta, as_normals(update))
        if not self.treated:
            return {}
        arm = self.treated_posterior(np.array([self.treated[0]]))
        treated = tabulate(arm, np.ones(1))
        contrast = normal_single_arm.mean_difference(arm, update) if self.single_arm else difference(treated, theta)
        return {"theta_treated": treated, "mean_difference": contrast}

    def derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
        if self.scale:
            return {self.scale.name: theta, self.scale.ratio: bounded_exp(theta)}
        if not self.treated:
            return {}
        treated = self.treated_posterior(np.full(theta.shape, self.treated[0])).draw(rng)
        return {"theta_treated": treated, "mean_difference": treated - theta}

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        return {name: draws[name] for name in self.info.no_effect}

    def outcomes_at(self, theta: float) -> tuple[Array, Array]:
        scores = np.linspace(-7, 7, 141)
        return theta + self.se * scores, normalize(-(scores**2) / 2)

    @property
    def _arms(self) -> dict[str, tuple[float, float]]:
        """The estimate and standard error of each arm that the current trial has, by the name of its mean."""
        arms = {"theta": None if self.single_arm else (self.outcome, self.se), "theta_treated": self.treated}
        return {name: arm for name, arm in arms.items() if arm}

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        sd = self.estimates.sd
        return tuple(max(round((sd / se) ** 2), 1) for se in self.standard_errors[1:]) if sd else ()

    @property
    def standard_errors(self) -> list[float]:
        return [self.historical_se, *(se for _, se in self._arms.values())]

    def _for_theta(self, plan: AnalysisPlan, purpose: str) -> AnalysisPlan:
        """Return the plan with its rule in terms of "theta" or the difference, or refuse an effect of another kind."""
        if not self.scale:
            checks.choice(plan.rule.effect, f"effect to {purpose}", EFFECTS)
            return plan
        threshold = math.log(plan.rule.threshold) if plan.rule.effect == self.scale.ratio else plan.rule.threshold
        return replace(plan, rule=replace(plan.rule, effect="theta", threshold=threshold))

    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> NormalOperating:
        plan = self._for_theta(plan, "design for")
        if self.single_arm:
            return normal_single_arm.SingleArmAnalysis(self, plan).operating()
        return NormalAnalysis(self, plan, truths, DESIGN_REACH, run).operating()

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        estimates, errors = np.array(list(self._arms.values())).T
        theta = np.column_stack([draws[name] for name in self._arms])
        return Predictive(
            {"estimate": estimates},
            {"estimate": run.rng().normal(theta, errors)},
            lambda: {"estimate": log_normal(estimates - theta, 2 * np.log(errors))},
        )

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        if not (scale := self.scale):
            return normal_trials.true_values(self, truth, drift)
        for name in truth:
            checks.choice(name, "true value", self.quantities)
        unless_given = {} if self.info.has_history else {"theta": 0.0}
        theta = normal_trials.true_values(self, scale.as_theta(truth) or unless_given, scale.as_theta(drift))["theta"]
        return {"theta": theta, scale.name: theta, scale.ratio: tidy(float(bounded_exp(theta)), 0)}

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        of_ratio = bool(self.scale and plan.rule.effect == self.scale.ratio)
        plan = self._for_theta(plan, "simulate")
        if self.single_arm:
            return normal_single_arm.SingleArmAnalysis(self, plan).trials(truths)
        return normal_trials.integrate_trials(self, plan, truths, run, of_ratio)

    @classmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        if "scale" in settings:
            return RatioScale(settings["scale"]).scale_of(quantity)
        return Scale("in the units of the estimates")

    @classmethod
    def usual_null(cls, settings: dict[str, Any], effect: str) -> float | None:
        return 0.0 if "scale" in settings and effect == "theta" else None

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        theta = f"the true log {RatioScale(settings['scale']).words}" if "scale" in settings else "theta"
        text = f"Each estimate is normal around {theta}, with a known standard error and a flat initial prior."
        if "treated" not in settings:
            return text
        prior = settings.get("treated_initial")
        treated_prior = f"a normal prior with mean {prior[0]:g} and SD {prior[1]:g}" if prior else "a flat prior"
        arms = single_arm.METHODS if settings["current"] is None else " Only the control arm borrows."
        return f"{text}{arms} The treated arm has its own mean, with {treated_prior}."

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        sizes = settings.get("planned", {})
        arms = {arm: Code(f"cbf.Planned({size})") for arm, size in sizes.items()}
        return settings | arms | ({"current": Code("None")} if settings["current"] is None else {})
