"""Binomial trials, by enumerating the outcomes of one arm or two."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.special import expit, logit, ndtr

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.priors import ControlPrior, Prior, Robust, informative_part
from ..._math.arrays import Array, normalize
from ..._math.conjugate import Betas, Components, LogOdds, LogRates
from ..._math.distribution import SCORES
from ..._work.run import Run
from ..trials import AnalysisPlan, Trials
from . import comparators
from .exact_trials import Analyst, summarize, theta_results
from .rates import RATIO_SCALES, log_binomial

if TYPE_CHECKING:
    from .binomial import BinomialModel

_NEGLIGIBLE = 1e-10
_SCALES = {"log_odds_ratio": LogOdds, **RATIO_SCALES}
EFFECTS = ("theta", "risk_difference", *_SCALES)


def true_values(model: "BinomialModel", truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
    """Drift moves the control rate. The treated rate follows it, unless the truth gives that rate itself."""
    for name in (*truth, *drift):
        checks.choice(name, "true value", ("theta",) if name in drift else model.effects)
    theta = truth.get("theta", model.past[0] / model.past[1]) + drift.get("theta", 0)
    theta = checks.number(round(theta, 12), "The true rate theta, with its drift,", 0, 1)
    if not model.treated:
        return {"theta": theta}
    if len(given := set(truth) - {"theta"}) > 1:
        raise InputError(f"A truth can set the treated arm in one way, not by {' and '.join(sorted(given))}.")
    rate = truth.get("theta_treated", theta + truth.get("risk_difference", 0))
    if "risk_ratio" in given:
        rate = theta * truth["risk_ratio"]
    if given & {"odds_ratio", "log_odds_ratio"}:
        shift = truth.get("log_odds_ratio", np.log(checks.positive(truth.get("odds_ratio", 1), "odds_ratio")))
        rate = float(expit(logit(theta) + shift))
    rate = checks.number(round(rate, 14), "The true treated rate", 0, 1)
    with np.errstate(all="ignore"):
        ratio, relative = float(logit(rate) - logit(theta)), float(np.divide(rate, theta))
    found = {"theta": theta, "theta_treated": rate, "risk_difference": round(rate - theta, 12), "log_odds_ratio": ratio}
    return found | {"risk_ratio": relative, "odds_ratio": float(np.exp(ratio))}


def outcomes(size: int, rates: Sequence[float]) -> tuple[Array, Array]:
    """The counts that can occur, and their probabilities (rates, counts)."""
    events = np.arange(size + 1.0)
    mass = np.exp(log_binomial(events, size, np.array(rates)[:, None]))
    possible = mass.max(axis=0) > _NEGLIGIBLE
    return events[possible], mass[:, possible]


def _on_scale(rates: Components, effect: str) -> Betas | LogOdds | LogRates:
    assert isinstance(rates, Betas)
    return _SCALES[effect](rates.a, rates.b) if effect in _SCALES else rates


def _step(control_variance: float, arm: Betas | LogOdds | LogRates) -> float:
    """The spacing, in normal scores of the treated arm, that resolves a control posterior this sharp."""
    return float(np.clip(0.5 * np.sqrt(control_variance / arm.variance.max()), 0.005, 0.1))


def _contrasts(analyst: Analyst, arm: Betas | LogOdds | LogRates, nodes: tuple[Array, Array], outcome: float) -> Array:
    """(priors, treated outcomes, FIELDS) for one control outcome. `nodes` are K even normal scores, and
    the treated posteriors' quantiles (treated outcomes, K) at them."""
    rule, chosen, (scores, quantiles) = analyst.plan.rule, analyst.choose(outcome), nodes

    def rows(prior: Prior | str) -> Array:
        update = analyst.update(prior, outcome, chosen)
        scale = _SCALES.get(rule.effect)
        control = update.table(scale, SCORES[::4])
        stride = max(int(_step(update.sharpest(scale), arm) / (scores[1] - scores[0])), 1)
        values, weights = quantiles[:, ::stride], normalize(-(scores[::stride] ** 2) / 2)
        found = summarize(
            lambda at, which: 1 - control.cdf(values[which] - at[:, None]) @ weights,
            arm.mean - control.mean,
            np.sqrt(arm.variance + control.sd**2),
            np.log(max(rule.threshold, 1e-300)) if rule.effect in RATIO_SCALES else rule.threshold,
        )
        if rule.effect in RATIO_SCALES:
            model = cast("BinomialModel", analyst.model.with_outcome(outcome))
            found[:, 1] = model.ratio_moment(rule.effect, Betas(arm.a, arm.b), update, 1)
            found[:, 2:] = np.exp(found[:, 2:])
        return np.column_stack([found, np.tile((analyst.mean_delta(prior, update), 0), (len(found), 1))])

    return np.array([rows(prior) for prior in analyst.plan.priors])


def enumerate_trials(
    model: "BinomialModel", plan: AnalysisPlan, truths: list[dict[str, float]], run: Run
) -> list[Trials]:
    analyst, effect = Analyst(model, plan), checks.choice(plan.rule.effect, "effect to simulate", EFFECTS)
    events, mass = outcomes(model.size, [truth["theta"] for truth in truths])
    if effect == "theta":
        chosen = np.array(run.map(analyst.choose, events.tolist(), "Selections", threads=True))
        results = theta_results(analyst, events, chosen, run)
        return [Trials(truth, results, weights) for truth, weights in zip(truths, mass, strict=True)]
    assert model.treated
    if not all(np.isfinite(truth[effect]) for truth in truths):
        raise InputError(f"A true rate of 0 or 1 has no {effect.replace('_', ' ')}. Use the effect risk_difference.")
    size = model.treated[1]
    treated, treated_mass = outcomes(size, [truth["theta_treated"] for truth in truths])
    if len(events) * len(treated) * len(plan.priors) > limits.ARRAY_SIZE / 5:
        raise InputError("These arms have too many pairs of outcomes to enumerate. Use Normal, or fewer scenarios.")
    # The integrand is as sharp as the control's posterior can be: at an end of δ, and of its outcomes.
    arm = _on_scale(model.treated_posterior(treated), effect)
    controls = (model.with_outcome(end).components(np.array([0.0, 1.0])) for end in events[[0, -1]])
    sharpest = min(_on_scale(control, effect).variance.min() for control in controls)
    for prior in plan.priors:  # a pasted prior, or one on μ, can be sharper than the history
        if isinstance(prior, ControlPrior) or (isinstance(prior, Robust) and informative_part(prior)):
            ends = (comparators.update(model.with_outcome(end), prior) for end in events[[0, len(events) // 2, -1]])
            sharpest = min(sharpest, *(update.sharpest(_SCALES.get(effect)) for update in ends))
    scores = np.arange(-6, 6, _step(sharpest, arm))
    nodes = scores, arm.quantile(ndtr(scores)[:, None]).T
    pairs = run.map(partial(_contrasts, analyst, arm, nodes), events.tolist(), "Outcomes", threads=True)
    results, trials = np.concatenate(pairs, axis=1), []
    for truth, first, second in zip(truths, mass, treated_mass, strict=True):
        weights = np.outer(first, second).ravel()
        trials.append(Trials(truth, results[:, weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]))
    return trials
