"""A mean or an effect from its estimate and standard error, with or without a treated arm."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.model_info import ModelInfo
from ..._core.priors import Fixed, Hypothesis, parts
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, normalize
from ..._math.conjugate import Components, Normals, difference, tabulate
from ..._math.distribution import Distribution, Tabulated
from ..._work.hashing import digest
from ..._work.run import Run
from ..conflict import conflict_sentence, heterogeneity_warning
from ..describing import Scale
from ..model import Fit, Predictive
from ..origins import Code
from ..prior_summary import StudyEstimate
from ..trials import AnalysisPlan, Trials
from . import normal_single_arm, normal_trials, single_arm
from .bias import NormalBias
from .deltas import choose_deltas
from .estimates import Estimates
from .exact import ExactModel
from .normal_algebra import log_normal, normal_update
from .normal_operating import DESIGN_REACH, EFFECTS, NormalAnalysis, NormalOperating
from .operating import Truths
from .pairs import study_labels
from .updates import Update


class NormalModel(NormalBias, ExactModel):
    """The model behind `Normal`, whose docstring explains the arguments."""

    rates = False
    usual_contrasts = ("mean_difference",)

    def __init__(self, current: Any, historical: Any, *, deltas: str = "shared", **options: Any) -> None:
        self.estimates = checked = Estimates.checked(current, historical, **options)
        control, studies, self.treated = checked.current, checked.studies, checked.treated
        self.single_arm = control is None
        first_arm = control or self.treated
        assert first_arm
        self.outcome, self.se = first_arm
        estimates, errors = np.array(studies).T
        self.historical_se = float((errors**-2.0).sum() ** -0.5)
        self.historical_estimate = float(np.average(estimates, weights=(self.historical_se / errors) ** 2))
        if checked.planned:
            self.outcome = self.historical_estimate
        self.check_reach(self.outcome, "The current estimate")
        if self.single_arm:  # the treated estimate must have no part in the control's prior, or in its quadrature
            self.outcome = self.historical_estimate
        self.patients, self.patient_sd = checked.patients, checked.patient_sd
        self.parameter_label = "the control mean" if self.treated else "the mean"
        self.deltas = choose_deltas(deltas, len(studies))
        current_text, historical_text = (
            checked.format_arm(control),
            f"{self.historical_estimate:.4g} (SE {self.historical_se:.4g})",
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
            title,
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
                self.parameter_label if self.treated else "the estimate",
                self.outcome,
                self.historical_estimate,
                distance**2,
            ),
            studies=study_labels(len(studies)),
            study_sizes=checked.sizes if len(studies) > 1 else (),
            each=self.deltas.per_study,
            heterogeneity=heterogeneity_warning(
                (((estimates - self.historical_estimate) / errors) ** 2).sum(), len(studies) - 1
            ),
        )

    @property
    def quantities(self) -> tuple[str, ...]:
        return ("theta", "theta_treated", "mean_difference") if self.treated else ("theta",)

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
        rows = list(zip(self.info.studies or ["Historical"], self.estimates.studies, sizes, strict=True))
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
        if not self.treated:
            return {}
        arm = self.treated_posterior(np.array([self.treated[0]]))
        treated = tabulate(arm, np.ones(1))
        contrast = normal_single_arm.mean_difference(arm, update) if self.single_arm else difference(treated, theta)
        return {"theta_treated": treated, "mean_difference": contrast}

    def derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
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

    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> NormalOperating:
        checks.choice(plan.rule.effect, "effect to design for", EFFECTS)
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
        return normal_trials.true_values(self, truth, drift)

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        checks.choice(plan.rule.effect, "effect to simulate", EFFECTS)
        if self.single_arm:
            return normal_single_arm.SingleArmAnalysis(self, plan).trials(truths)
        return normal_trials.integrate_trials(self, plan, truths, run)

    @classmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        return Scale("in the units of the estimates")

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        text = "Each estimate is normal around theta, with a known standard error and a flat initial prior."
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
