"""A response rate from counts, with or without a treated arm."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaln, gammaln, logit, xlog1py, xlogy

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.priors import SAM, UNIFORM, Beta, RobustMAP
from ..._data import Planned
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array
from ..._math.conjugate import Betas, LogOdds, LogRates, difference, tabulate
from ..._math.contrasts import CONTRASTS
from ..._math.distribution import Tabulated
from ..._work.run import Run
from ..conflict import conflict_sentence
from ..model import About, Predictive, digest
from .exact import ExactModel, Update
from .pairs import pair, pairs, refuse_vague_sd, several_note

_CONTRASTS = ("risk_difference", "risk_ratio", "odds_ratio")
RATIO_SCALES: dict[str, type[LogOdds] | type[LogRates]] = {"odds_ratio": LogOdds, "risk_ratio": LogRates}
"""Each ratio is the exponential of a difference on this scale."""


def log_choose(size: float, events: Array) -> Array:
    return gammaln(size + 1) - gammaln(events + 1) - gammaln(size - events + 1)


def log_binomial(events: Array, size: float, rate: Array) -> Array:
    return log_choose(size, events) + xlogy(events, rate) + xlog1py(size - events, -rate)


def _log_beta_binomial(events: Array, size: float, a: Array, b: Array) -> Array:
    return log_choose(size, events) + betaln(a + events, b + (size - events)) - betaln(a, b)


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


class Binomial(ExactModel):
    """A response rate θ, from counts. Everything about it is computed exactly.

    Parameters
    ----------
    current : (int, int) or Planned
        Events and trials; in a two-arm trial, of the control arm.
    historical : (int, int), or a list of them
        Several studies share one δ.
    treated : (int, int) or Planned, optional
        The treated arm, which borrows nothing. It adds `theta_treated`, `risk_difference`
        (treated minus control), `odds_ratio` and `log_odds_ratio` to the posterior, and gives it contrasts.
    initial : Beta
        The initial prior on each rate.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> print(cbf.calibrate(Binomial(current=(22, 100), historical=(20, 100))).prior)
    Beta(6, 0.5)
    """

    def __init__(
        self,
        current: tuple[int, int] | Planned,
        historical: tuple[int, int] | Sequence[tuple[int, int]],
        *,
        treated: tuple[int, int] | Planned | None = None,
        initial: Beta = UNIFORM,
    ) -> None:
        if not isinstance(initial, Beta):
            raise InputError(f"initial must be a Beta prior, such as cbf.Beta(0.5, 0.5), not {initial!r}.")
        own = _counts(current, "current")
        studies = [_counts(study, "historical", 1e9) for study in pairs(historical)]
        self._outcome, self._size = own
        self._past = (sum(study[0] for study in studies), sum(study[1] for study in studies))
        self._patients = self._past[1]
        self._treated = None if treated is None else _counts(treated, "treated")
        self._initial = initial
        planned = isinstance(current, Planned) or isinstance(treated, Planned)
        shown, past = _rate(own, planned), _rate(self._past, False)
        description = [{"variable": "Events/trials", "current": shown, "historical": past}]
        title = f"Binomial: current {shown}, historical {past}"
        if self._treated:
            description[0]["variable"] = "Control events/trials"
            arm = _rate(self._treated, planned)
            description.append({"variable": "Treated events/trials", "current": arm, "historical": ""})
            title = f"Binomial: treated {arm}, controls {shown}, historical controls {past}"
        settings = {
            "model": "Binomial",
            "current": list(own),
            "historical": [list(study) for study in studies],
            "treated": self._treated and list(self._treated),
            "initial": [initial.a, initial.b],
        }
        self._about = About(
            title,
            settings,
            {"current": digest(own, self._treated), "historical": digest(studies)},
            description,
            "risk_difference" if self._treated else "theta",
            0.0 if self._treated else None,
            notes=several_note(len(studies)),
            planned=planned,
            no_effect={name: CONTRASTS[name].no_effect for name in _CONTRASTS if self._treated},
            conflict="" if planned else self._conflict(),
        )

    def _conflict(self) -> str:
        events, sizes = np.array([(self._outcome, self._size), self._past]).T
        alone, pooled = (
            log_binomial(events, sizes, rate).sum() for rate in (events / sizes, events.sum() / sizes.sum())
        )
        own, past = events / sizes
        return conflict_sentence(f"the {'control ' * bool(self._treated)}rate", own, past, 2 * (alone - pooled))

    @property
    def _quantities(self) -> tuple[str, ...]:
        extra = ("theta_treated", "risk_difference", "odds_ratio", "log_odds_ratio")
        return ("theta", *extra) if self._treated else ("theta",)

    @property
    def _depth(self) -> float:
        return float(np.log(self._past[1]))

    def _prior(self, delta: Array) -> tuple[Array, Array]:
        events, trials = self._past
        return self._initial.a + delta * events, self._initial.b + delta * (trials - events)

    def _log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        return _log_beta_binomial(outcomes[:, None], self._size, *self._prior(np.exp(log_delta)))

    def _components(self, delta: Array) -> Betas:
        a, b = self._prior(delta)
        return Betas(a + self._outcome, b + (self._size - self._outcome))

    def _robust_parts(self, prior: RobustMAP | SAM) -> tuple[Betas, Array]:
        refuse_vague_sd(prior)
        return self._components(np.array([1.0, 0.0])), self._own_evidence(np.array([0, -np.inf]))

    def _log_likelihood(self, mean: float) -> float:
        return float(log_binomial(np.array(self._outcome), self._size, np.array(mean))) if 0 <= mean <= 1 else -np.inf

    @property
    def _historical_mean(self) -> float:
        return float(Betas(*self._prior(np.ones(1))).mean[0])

    def _replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        check_pool_size(len(mass), self._size + 1)
        events, posterior = np.arange(self._size + 1.0), self._components(delta)
        weights = mass @ np.exp(_log_beta_binomial(events[:, None], self._size, posterior.a, posterior.b)).T
        possible = weights.max(axis=0) > 1e-16
        return events[possible], weights[:, possible]

    def _treated_posterior(self, events: Array) -> Betas:
        assert self._treated
        return Betas(self._initial.a + events, self._initial.b + (self._treated[1] - events))

    def _other_evidence(self) -> float:
        if not self._treated:
            return 0.0
        events, size = self._treated
        return float(_log_beta_binomial(np.array(events), size, *self._prior(np.array(0.0))))

    def _derived(self, theta: Tabulated, update: Update) -> dict[str, Tabulated]:
        if not self._treated:
            return {}
        arm, control = self._treated_posterior(np.array([self._treated[0]])), update.components
        assert isinstance(control, Betas)
        treated = tabulate(arm, np.ones(1))
        found = {"theta_treated": treated, "risk_difference": difference(treated, theta)}
        for name, scale in RATIO_SCALES.items():
            log_ratio = difference(
                tabulate(scale(arm.a, arm.b), np.ones(1)), tabulate(scale(control.a, control.b), update.weights)
            )
            first, second = (float(self._ratio_moment(name, arm, update, power)[0]) for power in (1, 2))
            sd = np.sqrt(second - first**2) if second < np.inf else np.inf
            found[name] = Tabulated(np.exp(np.clip(log_ratio.values, -700, 700)), log_ratio.scores, first, float(sd))
            if name == "odds_ratio":
                found["log_odds_ratio"] = log_ratio
        return found

    def _ratio_moment(self, name: str, arm: Betas, update: Update, power: int) -> Array:
        """For each treated posterior. With too few events it is infinite.

        Under Beta(a, b), with i = 1..k, E[odds^k] = Π (a + i − 1) / (b − i) and E[rate^−k] = Π (a + b − i) / (a − i).
        """
        steps, used, odds = np.arange(1, power + 1)[:, None], update.weights > 0, name == "odds_ratio"
        delta = update.delta[used]
        # The history's events are added last, so that a tiny δ is not lost to rounding.
        spare = (self._initial.a + self._outcome - steps) + delta * self._past[0]
        if spare.min() <= 1e-280:
            return np.full(len(arm.a), np.inf)
        failures = self._prior(delta)[1] + (self._size - self._outcome)
        terms = update.weights[used] * ((failures + (steps - 1 if odds else spare)) / spare).prod(axis=0)
        if len(update.delta) > 2 and used[0] and terms[0] > 1e-6 * terms.sum():  # it diverges as δ goes to 0
            return np.full(len(arm.a), np.inf)
        below = arm.b - steps if odds else arm.a + arm.b + steps - 1
        with np.errstate(divide="ignore"):
            return terms.sum() * ((arm.a + steps - 1) / np.maximum(below, 0)).prod(axis=0)

    def _contrast_draws(self, draws: dict[str, Array]) -> dict[str, Array]:
        names = self._about.no_effect
        return {
            n: draws[n] if n in draws else CONTRASTS[n].compare(draws["theta_treated"], draws["theta"]) for n in names
        }

    def _derived_draws(self, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
        if not self._treated:
            return {}
        treated = self._treated_posterior(np.full(theta.shape, self._treated[0])).draw(rng)
        log_ratio = logit(treated) - logit(theta)
        values = (treated, treated - theta, np.exp(np.minimum(log_ratio, 700)), log_ratio)
        return dict(zip(self._quantities[1:], values, strict=True))

    def _predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        arms = [(self._outcome, self._size), *([self._treated] if self._treated else [])]
        events, sizes = np.array(arms).T
        rates = np.column_stack([draws[name] for name in self._quantities[: len(arms)]])
        return Predictive(
            {"events": events},
            {"events": run.rng().binomial(sizes, rates)},
            lambda: {"events": log_binomial(events, sizes, rates)},
        )
