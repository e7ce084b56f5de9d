"""A response rate from counts, with or without a treated arm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import logit

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.model_info import ModelInfo
from ..._core.priors import SAM, Beta, RobustMAP, as_typed
from ..._data import Planned
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array
from ..._math.conjugate import Betas, difference, tabulate
from ..._math.contrasts import CONTRASTS
from ..._math.distribution import Tabulated
from ..._work.hashing import digest
from ..._work.run import Run
from ..conflict import conflict_sentence
from ..model import Code, Predictive
from ..trials import AnalysisPlan, Trials
from . import binomial_trials
from .exact import ExactModel, Update
from .pairs import pair, pairs, refuse_vague_sd, several_note
from .rates import RATIO_SCALES, log_beta_binomial, log_binomial

_CONTRASTS = ("risk_difference", "risk_ratio", "odds_ratio")


def _counts(value: object, name: str, most: float = limits.BINOMIAL_SIZE) -> tuple[int, int]:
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


def _rate(counts: tuple[int, int], planned: bool) -> str:
    return f"{counts[1]} planned" if planned else f"{counts[0]}/{counts[1]} ({counts[0] / counts[1]:.1%})"


class BinomialModel(ExactModel):
    """See `Binomial`."""

    usual_contrasts = ("risk_difference",)

    def __init__(
        self,
        current: tuple[int, int] | Planned,
        historical: tuple[int, int] | Sequence[tuple[int, int]],
        *,
        treated: tuple[int, int] | Planned | None,
        initial: Beta,
    ) -> None:
        if not isinstance(initial, Beta):
            raise InputError(f"initial must be a Beta prior, such as cbf.Beta(0.5, 0.5), not {initial!r}.")
        own = _counts(current, "current")
        studies = [_counts(study, "historical", 1e9) for study in pairs(historical)]
        self.outcome, self.size = own
        self.past = (sum(study[0] for study in studies), sum(study[1] for study in studies))
        self.patients = self.past[1]
        self.treated = None if treated is None else _counts(treated, "treated")
        self.initial = initial
        planned = isinstance(current, Planned) or isinstance(treated, Planned)
        shown, past = _rate(own, planned), _rate(self.past, False)
        description = [{"variable": "Events/trials", "current": shown, "historical": past}]
        title = f"Binomial: current {shown}, historical {past}"
        if self.treated:
            description[0]["variable"] = "Control events/trials"
            arm = _rate(self.treated, planned)
            description.append({"variable": "Treated events/trials", "current": arm, "historical": ""})
            title = f"Binomial: treated {arm}, controls {shown}, historical controls {past}"
        settings = {
            "model": "Binomial",
            "current": list(own),
            "historical": [list(study) for study in studies],
            "treated": self.treated and list(self.treated),
            "initial": [initial.a, initial.b],
        }
        self.info = ModelInfo(
            title,
            settings,
            {"current": digest(own, self.treated), "historical": digest(studies)},
            description,
            "risk_difference" if self.treated else "theta",
            0.0 if self.treated else None,
            notes=several_note(len(studies)),
            planned=planned,
            no_effect={name: CONTRASTS[name].no_effect for name in _CONTRASTS if self.treated},
            conflict="" if planned else self.conflict(),
        )

    def conflict(self) -> str:
        events, sizes = np.array([(self.outcome, self.size), self.past]).T
        alone, pooled = (
            log_binomial(events, sizes, rate).sum() for rate in (events / sizes, events.sum() / sizes.sum())
        )
        own, past = events / sizes
        return conflict_sentence(f"the {'control ' * bool(self.treated)}rate", own, past, 2 * (alone - pooled))

    @property
    def quantities(self) -> tuple[str, ...]:
        extra = ("theta_treated", "risk_difference", "odds_ratio", "log_odds_ratio")
        return ("theta", *extra) if self.treated else ("theta",)

    @property
    def depth(self) -> float:
        return float(np.log(self.past[1]))

    def prior(self, delta: Array) -> tuple[Array, Array]:
        events, trials = self.past
        return self.initial.a + delta * events, self.initial.b + delta * (trials - events)

    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        return log_beta_binomial(outcomes[:, None], self.size, *self.prior(np.exp(log_delta)))

    def components(self, delta: Array) -> Betas:
        a, b = self.prior(delta)
        return Betas(a + self.outcome, b + (self.size - self.outcome))

    def robust_parts(self, prior: RobustMAP | SAM) -> tuple[Betas, Array]:
        refuse_vague_sd(prior)
        return self.components(np.array([1.0, 0.0])), self.own_evidence(np.array([0, -np.inf]))

    def log_likelihood(self, mean: float) -> float:
        return float(log_binomial(np.array(self.outcome), self.size, np.array(mean))) if 0 <= mean <= 1 else -np.inf

    @property
    def historical_mean(self) -> float:
        return float(Betas(*self.prior(np.ones(1))).mean[0])

    def replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        check_pool_size(len(mass), self.size + 1)
        events, posterior = np.arange(self.size + 1.0), self.components(delta)
        weights = mass @ np.exp(log_beta_binomial(events[:, None], self.size, posterior.a, posterior.b)).T
        possible = weights.max(axis=0) > 1e-16
        return events[possible], weights[:, possible]

    def treated_posterior(self, events: Array) -> Betas:
        assert self.treated
        return Betas(self.initial.a + events, self.initial.b + (self.treated[1] - events))

    def other_evidence(self) -> float:
        if not self.treated:
            return 0.0
        events, size = self.treated
        return float(log_beta_binomial(np.array(events), size, *self.prior(np.array(0.0))))

    def derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        if not self.treated:
            return {}
        arm, control = self.treated_posterior(np.array([self.treated[0]])), update.components
        assert isinstance(control, Betas)
        treated = tabulate(arm, np.ones(1))
        found = {"theta_treated": treated, "risk_difference": difference(treated, theta)}
        for name, scale in RATIO_SCALES.items():
            log_ratio = difference(
                tabulate(scale(arm.a, arm.b), np.ones(1)), tabulate(scale(control.a, control.b), update.weights)
            )
            first, second = (float(self.ratio_moment(name, arm, update, power)[0]) for power in (1, 2))
            sd = np.sqrt(second - first**2) if second < np.inf else np.inf
            found[name] = Tabulated(np.exp(np.clip(log_ratio.values, -700, 700)), log_ratio.scores, first, float(sd))
            if name == "odds_ratio":
                found["log_odds_ratio"] = log_ratio
        return found

    def ratio_moment(self, name: str, arm: Betas, update: Update, power: int) -> Array:
        """For each treated posterior. With too few events it is infinite.

        Under Beta(a, b), with i = 1..k, E[odds^k] = Π (a + i − 1) / (b − i) and E[rate^−k] = Π (a + b − i) / (a − i).
        """
        steps, used, odds = np.arange(1, power + 1)[:, None], update.weights > 0, name == "odds_ratio"
        delta = update.delta[used]
        # The history's events are added last, so that a tiny δ is not lost to rounding.
        spare = (self.initial.a + self.outcome - steps) + delta * self.past[0]
        if spare.min() <= 1e-280:
            return np.full(len(arm.a), np.inf)
        failures = self.prior(delta)[1] + (self.size - self.outcome)
        terms = update.weights[used] * ((failures + (steps - 1 if odds else spare)) / spare).prod(axis=0)
        if len(update.delta) > 2 and used[0] and terms[0] > 1e-6 * terms.sum():  # it diverges as δ goes to 0
            return np.full(len(arm.a), np.inf)
        below = arm.b - steps if odds else arm.a + arm.b + steps - 1
        with np.errstate(divide="ignore"):
            return terms.sum() * ((arm.a + steps - 1) / np.maximum(below, 0)).prod(axis=0)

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
        arms = [(self.outcome, self.size), *([self.treated] if self.treated else [])]
        events, sizes = np.array(arms).T
        rates = np.column_stack([draws[name] for name in self.quantities[: len(arms)]])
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
        return f"The events are binomial, with a {Beta(*settings['initial'])} initial prior on each rate.{arms}"

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        arms = {
            arm: Code(f"cbf.Planned({settings[arm][1]})") for arm in ("current", "treated") if planned and settings[arm]
        }
        return settings | arms | {"initial": Code(f"cbf.{as_typed(Beta(*settings['initial']))}")}

    @staticmethod
    def usual_null(effect: str) -> float | None:
        return {"odds_ratio": 1.0, "log_odds_ratio": 0.0}.get(effect)
