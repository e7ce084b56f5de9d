"""A response rate from counts, with or without a treated arm."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.special import betaincinv, logit

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.model_info import ModelInfo
from ..._core.priors import Beta, as_typed
from ..._data import Planned
from ..._math.arrays import Array
from ..._math.conjugate import Betas, Components, difference, tabulate
from ..._math.contrasts import CONTRASTS
from ..._math.distribution import Tabulated
from ..._work.hashing import digest
from ..._work.run import Run
from ..conflict import conflict_sentence, heterogeneity_warning
from ..describing import Scale
from ..model import Predictive
from ..origins import Code
from ..prior_summary import StudyEstimate
from ..trials import AnalysisPlan, Trials
from . import binomial_trials, single_arm
from .bias import BinomialBias
from .binomial_operating import BinomialOperating
from .deltas import choose_deltas
from .exact import ExactModel
from .operating import Truths
from .pairs import pair, pairs, study_labels, without_history
from .rates import RATIO_SCALES, corrected_deviance, deviance, log_beta_binomial, log_binomial
from .updates import Update

_CONTRASTS = ("risk_difference", "risk_ratio", "odds_ratio")


def _checked_counts(value: object, name: str, most: float = limits.BINOMIAL_SIZE) -> tuple[int, int]:
    """Return the events and trials of the argument `name`, with at most `most` trials. A planned arm has no events."""
    if isinstance(value, Planned) and name != "historical":
        if value.allocation or value.covariates is not None:
            raise InputError("A planned arm of a Binomial model has only a size, such as Planned(100).")
        value = (0, value.size)
    events, trials = pair(value, name, "(events, trials), such as (30, 100)")
    trials = checks.integer(trials, f"The {name} trials", 1, most)
    events = checks.integer(events, f"The {name} events")
    if events > trials:
        raise InputError(f"The {name} data have more events ({events}) than trials ({trials}). Give events first.")
    return events, trials


def _format_rate(counts: tuple[int, int], planned: bool) -> str:
    """Return counts as text, such as "30/100 (30.0%)", "100 planned" or "none"."""
    if not counts[1]:
        return "none"
    return f"{counts[1]} planned" if planned else f"{counts[0]}/{counts[1]} ({counts[0] / counts[1]:.1%})"


class BinomialModel(BinomialBias, ExactModel):
    """The model behind `Binomial`, whose docstring explains the arguments."""

    rates = True
    usual_contrasts = ("risk_difference",)

    def __init__(
        self,
        current: tuple[int, int] | Planned | None,
        historical: tuple[int, int] | Sequence[tuple[int, int]] | None,
        *,
        treated: tuple[int, int] | Planned | None,
        initial: Beta,
        treated_initial: Beta | None = None,
        deltas: str = "shared",
    ) -> None:
        self.treated_initial = initial if treated_initial is None else treated_initial
        for name, prior in (("initial", initial), ("treated_initial", self.treated_initial)):
            if not isinstance(prior, Beta):
                raise InputError(f"{name} must be a Beta prior, such as cbf.Beta(0.5, 0.5), not {prior!r}.")
        if treated_initial is not None and treated is None:
            raise InputError("treated_initial is the prior on the treated arm's rate. Give treated too.")
        single_arm.check_arms(current, treated)
        self.single_arm = current is None
        control = (0, 0) if self.single_arm else _checked_counts(current, "current")
        studies = [_checked_counts(study, "historical", 1e9) for study in pairs(historical)]
        self.studies = studies
        self.deltas = choose_deltas(deltas, len(studies))
        self.parameter_label = "the rate" if treated is None else "the control rate"
        self.outcome, self.size = control
        self.historical_counts = (sum(study[0] for study in studies), sum(study[1] for study in studies))
        self.patients = self.historical_counts[1] or None
        self.treated = None if treated is None else _checked_counts(treated, "treated")
        self.initial = initial
        planned = isinstance(current, Planned) or isinstance(treated, Planned)
        current_text, historical_text = _format_rate(control, planned), _format_rate(self.historical_counts, False)
        description = [{"variable": "Events/trials", "current": current_text, "historical": historical_text}]
        title = f"Binomial: current {current_text}, historical {historical_text}"
        if self.treated:
            description[0]["variable"] = "Control events/trials"
            treated_text = _format_rate(self.treated, planned)
            description.append({"variable": "Treated events/trials", "current": treated_text, "historical": ""})
            title = f"Binomial: treated {treated_text}, controls {current_text}, historical controls {historical_text}"
        if self.single_arm:
            title = f"Binomial: single arm {treated_text}, historical controls {historical_text}"
        if not studies:
            title = without_history(title)
        settings = {
            "model": "Binomial",
            "current": None if self.single_arm else list(control),
            "historical": [list(study) for study in studies],
            "treated": self.treated and list(self.treated),
            "initial": [initial.a, initial.b],
            **({"treated_initial": [treated_initial.a, treated_initial.b]} if treated_initial else {}),
            **self.deltas.settings,
        }
        spread = corrected_deviance(*np.array(studies, float).T) if studies else 0.0
        self.info = ModelInfo(
            title,
            settings,
            {"current": digest(control, self.treated), "historical": digest(studies)},
            description,
            "risk_difference" if self.treated else "theta",
            0.0 if self.treated else None,
            notes=self.deltas.notes + ((single_arm.NOTE,) if self.single_arm else ()),
            uncontrolled=self.single_arm,
            planned=planned,
            no_effect={name: CONTRASTS[name].no_effect for name in _CONTRASTS if self.treated},
            conflict="" if planned or self.single_arm or not studies else self._conflict_sentence(),
            studies=study_labels(len(studies)),
            study_sizes=tuple(float(size) for _, size in studies) if len(studies) > 1 else (),
            each=self.deltas.per_study,
            heterogeneity=heterogeneity_warning(spread, max(len(studies) - 1, 0)),
            has_history=bool(studies),
        )

    def _conflict_sentence(self) -> str:
        """Return a sentence if the current and the pooled historical rate conflict, and else nothing."""
        events, sizes = np.array([(self.outcome, self.size), self.historical_counts]).T
        current, historical = events / sizes
        return conflict_sentence(self.parameter_label, current, historical, deviance(events, sizes))

    @property
    def quantities(self) -> tuple[str, ...]:
        extra = ("theta_treated", "risk_difference", "odds_ratio", "log_odds_ratio")
        return ("theta", *extra) if self.treated else ("theta",)

    def without_initial_prior(self) -> Self | None:
        """Return the model with initial shapes above 1 lowered to 1, or None if there are none. Uniform is no prior."""
        other = copy.copy(self)
        priors = [self.initial, self.treated_initial]
        other.initial, other.treated_initial = lowered = [Beta(min(prior.a, 1), min(prior.b, 1)) for prior in priors]
        return None if lowered == priors else other

    def predictive_check(self, component: Components) -> tuple[float, float]:
        assert isinstance(component, Betas)
        chances = np.exp(log_beta_binomial(np.arange(self.size + 1), self.size, component.a, component.b))
        return self.outcome / self.size, float(chances[chances <= chances[int(self.outcome)] * (1 + 1e-9)].sum())

    def study_estimates(self) -> list[StudyEstimate]:
        """Return each study's observed rate, with its Clopper–Pearson interval."""
        rows = list(zip(self.info.studies or ["Historical"], self.studies, strict=False))
        rows += [] if self.info.planned or self.single_arm else [("Current", (int(self.outcome), self.size))]
        return [
            StudyEstimate(
                label,
                events / size,
                float(betaincinv(events, size - events + 1, 0.025)) if events else 0.0,
                float(betaincinv(events + 1, size - events, 0.975)) if events < size else 1.0,
                size,
                label == "Current",
            )
            for label, (events, size) in rows
        ]

    def outcomes_at(self, theta: float) -> tuple[Array, Array]:
        events, mass = binomial_trials.outcomes(self.size, [theta])
        return events, mass[0]

    @property
    def _arms(self) -> dict[str, tuple[float, int]]:
        """The events and the patients of each arm that the current trial has, by the name of its rate."""
        arms = {"theta": None if self.single_arm else (self.outcome, self.size), "theta_treated": self.treated}
        return {name: counts for name, counts in arms.items() if counts}

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        return tuple(size for _, size in self._arms.values())

    @property
    def standard_errors(self) -> list[float]:
        rate = self.historical_mean
        sizes = (self.historical_counts[1] or self.arm_sizes[0], *self.arm_sizes)
        return [(max(rate * (1 - rate), 1 / size) / size) ** 0.5 for size in sizes]

    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> BinomialOperating:
        return BinomialOperating.of(self, plan, truths, whole, run)

    def treated_log_marginal(self) -> float:
        if not self.treated:
            return 0.0
        events, size = self.treated
        a, b = np.array([self.treated_initial.a, self.treated_initial.b])
        return float(log_beta_binomial(np.array(events), size, a, b))

    def derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        if not self.treated:
            return {}
        arm = self.treated_posterior(np.array([self.treated[0]]))
        treated = tabulate(arm, np.ones(1))
        tables = {"theta_treated": treated, "risk_difference": difference(treated, theta)}
        for name, scale in RATIO_SCALES.items():
            log_ratio = difference(tabulate(scale(arm.a, arm.b), np.ones(1)), update.table(scale))
            first, second = (float(self.ratio_moment(name, arm, update, power)[0]) for power in (1, 2))
            sd = np.sqrt(second - first**2) if second < np.inf else np.inf
            tables[name] = Tabulated(np.exp(np.clip(log_ratio.values, -700, 700)), log_ratio.scores, first, float(sd))
            if name == "odds_ratio":
                tables["log_odds_ratio"] = log_ratio
        return tables

    def contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        names = self.info.no_effect
        return {
            n: draws[n] if n in draws else CONTRASTS[n].compare(draws["theta_treated"], draws["theta"]) for n in names
        }

    def derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
        if not self.treated:
            return {}
        treated = self.treated_posterior(np.full(theta.shape, self.treated[0])).draw(rng)
        log_ratio = logit(treated) - logit(theta)
        values = (treated, treated - theta, np.exp(np.minimum(log_ratio, 700)), log_ratio)
        return dict(zip(self.quantities[1:], values, strict=True))

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        events, sizes = np.array(list(self._arms.values())).T
        rates = np.column_stack([draws[name] for name in self._arms])
        return Predictive(
            {"events": events},
            {"events": run.rng().binomial(sizes, rates)},
            lambda: {"events": log_binomial(events, sizes, rates)},
        )

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        return binomial_trials.true_values(self, truth, drift)

    def run_trials(self, plan: AnalysisPlan, truths: list[dict[str, float]], count: int, run: Run) -> list[Trials]:
        return binomial_trials.enumerate_trials(self, plan, truths, run)

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        arms = " Only the control arm borrows." if settings["treated"] else ""
        if settings["current"] is None:
            arms = single_arm.METHODS
        rates = "each rate"
        if "treated_initial" in settings:
            rates = f"the control rate and a {Beta(*settings['treated_initial'])} prior on the treated rate"
        return f"The events are binomial, with a {Beta(*settings['initial'])} initial prior on {rates}.{arms}"

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        arms = {
            arm: Code(f"cbf.Planned({settings[arm][1]})") for arm in ("current", "treated") if planned and settings[arm]
        }
        if settings["current"] is None:
            arms["current"] = Code("None")
        names = settings.keys() & {"initial", "treated_initial"}
        return settings | arms | {name: Code(f"cbf.{as_typed(Beta(*settings[name]))}") for name in names}

    @classmethod
    def usual_null(cls, settings: dict[str, Any], effect: str) -> float | None:
        return {"odds_ratio": 1.0, "log_odds_ratio": 0.0}.get(effect)

    @classmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        if quantity in ("theta", "theta_treated"):
            return Scale("a proportion, and not a percentage", "", 0, 1, "Give a proportion, such as 0.2 for 20%.")
        return Scale("", ratio="odds ratio" if quantity == "log_odds_ratio" else "")
