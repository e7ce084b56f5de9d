"""A response rate from counts, with or without a treated arm."""

import copy
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import betaincinv, logit

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.model_info import ModelInfo
from ..._core.priors import MAP, Beta, ControlPrior, Robust, as_typed
from ..._data import Planned
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array, log_sum_exp
from ..._math.conjugate import Betas, Components, difference, tabulate
from ..._math.contrasts import CONTRASTS
from ..._math.distribution import Tabulated
from ..._math.hierarchy import LogitPredictive
from ..._math.lattice import Lattice
from ..._work.hashing import digest
from ..._work.run import Run
from ..conflict import conflict_sentence, heterogeneity_warning
from ..model import Predictive
from ..origins import Code
from ..prior_summary import StudyEstimate
from ..trials import AnalysisPlan, Trials
from . import binomial_trials
from .binomial_operating import BinomialOperating
from .exact import ExactModel
from .operating import Truths
from .pairs import labels, pair, pairs, refuse_vague_sd, several_note
from .rates import RATIO_SCALES, corrected_deviance, deviance, log_beta_binomial, log_binomial, log_choose
from .support import each_delta
from .updates import Grid, Mixture, Update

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


@lru_cache(maxsize=16)
def _predictive(studies: tuple[tuple[int, int], ...], mean: float, mean_sd: float, tau_scale: float) -> LogitPredictive:
    events, sizes = np.array(studies, float).T
    return LogitPredictive.of(events, sizes, mean, mean_sd, tau_scale)


class BinomialModel(ExactModel):
    """See `Binomial`."""

    rates = True
    usual_contrasts = ("risk_difference",)

    def __init__(
        self,
        current: tuple[int, int] | Planned,
        historical: tuple[int, int] | Sequence[tuple[int, int]],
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
        own = _counts(current, "current")
        studies = [_counts(study, "historical", 1e9) for study in pairs(historical)]
        self.studies, each = studies, each_delta(deltas, len(studies))
        self.words = "the rate" if treated is None else "the control rate"
        self.outcome, self.size = own
        self.past: tuple[Any, int] = (sum(study[0] for study in studies), sum(study[1] for study in studies))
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
            **({"treated_initial": [treated_initial.a, treated_initial.b]} if treated_initial else {}),
            **({"deltas": "each"} if each else {}),
        }
        self.info = ModelInfo(
            title,
            settings,
            {"current": digest(own, self.treated), "historical": digest(studies)},
            description,
            "risk_difference" if self.treated else "theta",
            0.0 if self.treated else None,
            notes=several_note(len(studies), each),
            planned=planned,
            no_effect={name: CONTRASTS[name].no_effect for name in _CONTRASTS if self.treated},
            conflict="" if planned else self.conflict(),
            studies=labels(len(studies)),
            study_sizes=tuple(float(size) for _, size in studies) if len(studies) > 1 else (),
            each=each,
            heterogeneity=heterogeneity_warning(corrected_deviance(*np.array(studies, float).T), len(studies) - 1),
        )

    def conflict(self) -> str:
        events, sizes = np.array([(self.outcome, self.size), self.past]).T
        own, past = events / sizes
        return conflict_sentence(f"the {'control ' * bool(self.treated)}rate", own, past, deviance(events, sizes))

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

    def prior_components(self, delta: Array) -> Betas:
        return Betas(*self.prior(delta))

    def conjugate(self, prior: Components) -> tuple[Betas, Array]:
        assert isinstance(prior, Betas)
        posterior = Betas(prior.a + self.outcome, prior.b + (self.size - self.outcome))
        return posterior, log_beta_binomial(np.array(self.outcome), self.size, prior.a, prior.b)

    def robust_deltas(self, prior: Robust) -> Array:
        refuse_vague_sd(prior)
        return np.array([1.0, 0.0])

    def without_initial_prior(self) -> Self | None:
        """A uniform prior counts as none, so only shapes above 1 are lowered."""
        other = copy.copy(self)
        priors = [self.initial, self.treated_initial]
        other.initial, other.treated_initial = lowered = [Beta(min(prior.a, 1), min(prior.b, 1)) for prior in priors]
        return None if lowered == priors else other

    def pasted(self, prior: ControlPrior) -> tuple[Betas, Array]:
        if prior.beta is None:
            raise InputError("A prior on a rate is a mixture of Betas: give ControlPrior(beta=[(weight, a, b), ...]).")
        weights, a, b = np.array(prior.beta).T
        return Betas(a, b), weights

    def map_settings(self, prior: MAP) -> dict[str, float]:
        """All are on the logit scale, where larger values would say only that every rate is 0 or 1."""
        return {
            "mean": checks.number(prior.mean or 0, "MAP's mean, which is a logit,", -20, 20),
            "mean_sd": checks.number(prior.mean_sd or 2, "MAP's mean_sd, on the logit scale,", 1e-4, 1000),
            "tau_scale": checks.number(prior.tau_scale or 1, "MAP's tau_scale, on the logit scale,", 1e-4, 10),
        }

    def predictive(self, prior: MAP, observed: bool) -> tuple[Grid, Array]:
        found = _predictive(tuple(sorted(self.studies)), **self.map_settings(prior))
        events, size = (self.outcome, self.size) if observed else (0, 0)
        logits, log_mass = found.posterior(events, size)
        total = float(log_sum_exp(log_mass))
        marginal = total + float(log_choose(size, np.array(events))) if observed else 0.0
        grid = Grid(prior=found, logit=logits, log_mass=log_mass - total, log_marginal=marginal, counts=(events, size))
        return grid, found.tau

    def with_past(self, means: Array) -> Self:
        other = copy.copy(self)
        other.past = (means * self.past[1], self.past[1])
        return other

    def lattice(self, posterior: bool, fineness: float) -> Lattice:
        events, sizes = np.array(self.studies, float).T
        # On the arcsine scale, n patients give a variance of 1 / 4n.
        past, own = 0.25 / sizes.sum(), 0.0 if posterior else 0.25 / self.size
        return Lattice.of(sizes / sizes.sum(), events / sizes, True, past, own, self.depth, fineness)

    def study_estimates(self) -> list[StudyEstimate]:
        """With Clopper–Pearson intervals."""
        rows = list(zip(self.info.studies or ["Historical"], self.studies, strict=True))
        rows += [] if self.info.planned else [("Current", (int(self.outcome), self.size))]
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

    def expected(self, theta: float) -> float:
        return theta * self.size

    def outcomes_at(self, theta: float) -> tuple[Array, Array]:
        events, mass = binomial_trials.outcomes(self.size, [theta])
        return events, mass[0]

    @property
    def arm_sizes(self) -> tuple[int, ...]:
        return (self.size, self.treated[1]) if self.treated else (self.size,)

    @property
    def standard_errors(self) -> list[float]:
        rate = self.historical_mean
        return [(max(rate * (1 - rate), 1 / size) / size) ** 0.5 for size in (self.past[1], *self.arm_sizes)]

    def operating(self, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> BinomialOperating:
        return BinomialOperating.of(self, plan, truths, whole, run)

    def log_likelihood(self, mean: float) -> float:
        return float(log_binomial(np.array(self.outcome), self.size, np.array(mean))) if 0 <= mean <= 1 else -np.inf

    @property
    def historical_mean(self) -> float:
        return float(Betas(*self.prior(np.ones(1))).mean[0])

    def replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        check_pool_size(len(mass), self.size + 1)
        events, posterior = np.arange(self.size + 1.0), self.components(delta)
        blocks = [events]
        if self.info.each:  # a lattice has too many points to spend on counts that cannot occur
            sd = np.sqrt(self.size * posterior.variance * (posterior.a + posterior.b + self.size))
            centre = self.size * posterior.mean
            events = events[((centre - 8 * sd).min() - 20 <= events) & (events <= (centre + 8 * sd).max() + 20)]
            blocks = np.array_split(events, 1 + len(events) * len(delta) // 2**21)
        chances = (np.exp(log_beta_binomial(block[:, None], self.size, posterior.a, posterior.b)) for block in blocks)
        weights = np.hstack([mass @ each.T for each in chances])
        possible = weights.max(axis=0) > 1e-16
        return events[possible], weights[:, possible]

    def treated_posterior(self, events: Array) -> Betas:
        assert self.treated
        return Betas(self.treated_initial.a + events, self.treated_initial.b + (self.treated[1] - events))

    def other_evidence(self) -> float:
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
        found = {"theta_treated": treated, "risk_difference": difference(treated, theta)}
        for name, scale in RATIO_SCALES.items():
            log_ratio = difference(tabulate(scale(arm.a, arm.b), np.ones(1)), update.table(scale))
            first, second = (float(self.ratio_moment(name, arm, update, power)[0]) for power in (1, 2))
            sd = np.sqrt(second - first**2) if second < np.inf else np.inf
            found[name] = Tabulated(np.exp(np.clip(log_ratio.values, -700, 700)), log_ratio.scores, first, float(sd))
            if name == "odds_ratio":
                found["log_odds_ratio"] = log_ratio
        return found

    def ratio_moment(self, name: str, arm: Betas, update: Update, power: int) -> Array:
        """For each treated posterior. With too few events it is infinite.

        Under Beta(a, b), with i < k, E[odds^k] = Π (a + i) / (b − i − 1) and E[rate^k] = Π (a + i) / (a + b + i).
        """
        steps, odds = np.arange(1, power + 1)[:, None], name == "odds_ratio"
        below = arm.b - steps if odds else arm.a + arm.b + steps - 1
        with np.errstate(divide="ignore"):
            return self.inverse_moment(update, odds, power) * ((arm.a + steps - 1) / np.maximum(below, 0)).prod(axis=0)

    def inverse_moment(self, update: Update, odds: bool, power: int) -> float:
        """As the update's own. Under one δ the history's events are added last, so that rounding loses no tiny δ."""
        if not isinstance(update, Mixture) or update.many or not len(update.delta):
            return update.inverse_moment(odds, power)
        steps, used = np.arange(1, power + 1)[:, None], update.weights > 0
        delta = update.delta[used]
        spare = (self.initial.a + self.outcome - steps) + delta * self.past[0]
        if spare.min() <= 1e-280:
            return np.inf
        failures = self.prior(delta)[1] + (self.size - self.outcome)
        terms = update.weights[used] * ((failures + (steps - 1 if odds else spare)) / spare).prod(axis=0)
        diverges = len(update.delta) > 2 and used[0] and terms[0] > 1e-6 * terms.sum()  # as δ goes to 0
        return np.inf if diverges else float(terms.sum())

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
        rates = "each rate"
        if "treated_initial" in settings:
            rates = f"the control rate and a {Beta(*settings['treated_initial'])} prior on the treated rate"
        return f"The events are binomial, with a {Beta(*settings['initial'])} initial prior on {rates}.{arms}"

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        arms = {
            arm: Code(f"cbf.Planned({settings[arm][1]})") for arm in ("current", "treated") if planned and settings[arm]
        }
        names = settings.keys() & {"initial", "treated_initial"}
        return settings | arms | {name: Code(f"cbf.{as_typed(Beta(*settings[name]))}") for name in names}

    @staticmethod
    def usual_null(effect: str) -> float | None:
        return {"odds_ratio": 1.0, "log_odds_ratio": 0.0}.get(effect)
