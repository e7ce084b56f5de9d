"""Binomial trials, by enumerating the outcomes of one arm or two."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy.special import expit, logit, ndtr

from .. import _checks, _limits
from .._errors import InputError
from .._math.arrays import Array, normalize
from .._math.conjugate import Betas, tabulate
from .._math.distribution import SCORES
from .._models.binomial import Binomial, log_binomial, log_odds, log_odds_moments
from .._run import Run
from .exact import Analyst, summarize, theta_results
from .trials import Protocol, Trials

_NEGLIGIBLE = 1e-10
_EFFECTS = ("theta", "risk_difference", "log_odds_ratio")


def true_values(model: Binomial, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
    """Drift moves the control rate. The treated rate follows it, unless the truth gives that rate itself."""
    for name in (*truth, *drift):
        _checks.choice(name, "true value", ("theta",) if name in drift else model._quantities)
    theta = truth.get("theta", model._past[0] / model._past[1]) + drift.get("theta", 0)
    values = {"theta": _checks.number(round(theta, 12), "The true rate theta, with its drift,", 0, 1)}
    if not model._treated:
        return values
    if len(given := set(truth) - {"theta"}) > 1:
        raise InputError(f"A truth can set the treated arm in one way, not by {' and '.join(sorted(given))}.")
    rate = truth.get("theta_treated", theta + truth.get("risk_difference", 0))
    if given & {"odds_ratio", "log_odds_ratio"}:
        shift = truth.get("log_odds_ratio", np.log(_checks.positive(truth.get("odds_ratio", 1), "odds_ratio")))
        rate = float(expit(logit(theta) + shift))
    _checks.number(round(rate, 12), "The true treated rate", 0, 1)
    rate = min(max(rate, 0), 1)
    with np.errstate(invalid="ignore"):
        ratio = float(logit(rate) - logit(values["theta"]))
    return values | {"theta_treated": rate, "risk_difference": round(rate - theta, 12), "log_odds_ratio": ratio}


def _outcomes(size: int, rates: Sequence[float]) -> tuple[Array, Array]:
    """The counts that can occur, and their probabilities (rates, counts)."""
    events = np.arange(size + 1.0)
    mass = np.exp(log_binomial(events, size, np.array(rates)[:, None]))
    possible = mass.max(axis=0) > _NEGLIGIBLE
    return events[possible], mass[:, possible]


def _contrasts(analyst: Analyst, arm: Betas, nodes: tuple[Array, Array], outcome: float) -> Array:
    """(priors, treated outcomes, FIELDS) for one control outcome. `nodes` are the treated posteriors'
    quantiles (treated outcomes, K) on the effect's scale, and the K weights that integrate over them."""
    rule, chosen, (values, weights), results = analyst.protocol.rule, analyst.choose(outcome), nodes, []
    on_odds = rule.effect == "log_odds_ratio"
    mean, variance = log_odds_moments(arm) if on_odds else (arm.mean, arm.variance)
    for prior in analyst.protocol.priors:
        update = analyst.update(prior, outcome, chosen)
        control = tabulate(update.components, update.weights, SCORES[::4])
        if on_odds:
            assert isinstance(update.components, Betas)
            control = log_odds(control, update.components, update.weights)
        rows = summarize(
            lambda at, which, control=control: 1 - control.cdf(values[which] - at[:, None]) @ weights,  # type: ignore[misc]
            mean - control.mean,
            np.sqrt(variance + control.sd**2),
            rule.threshold,
        )
        results.append(np.column_stack([rows, np.tile((analyst.mean_delta(prior, update), 0), (len(rows), 1))]))
    return np.array(results)


def enumerate_trials(model: Binomial, protocol: Protocol, truths: list[dict[str, float]], run: Run) -> list[Trials]:
    analyst, effect = Analyst(model, protocol), _checks.choice(protocol.rule.effect, "effect to simulate", _EFFECTS)
    events, mass = _outcomes(model._size, [truth["theta"] for truth in truths])
    if effect == "theta":
        chosen = np.array(run.map(analyst.choose, events.tolist(), "Selections", threads=True))
        results = theta_results(analyst, events, chosen, run)
        return [Trials(truth, results, weights) for truth, weights in zip(truths, mass, strict=True)]
    assert model._treated
    size = model._treated[1]
    treated, treated_mass = _outcomes(size, [truth["theta_treated"] for truth in truths])
    if len(events) * len(treated) * len(protocol.priors) > _limits.CELLS / 5:
        raise InputError("These arms have too many pairs of outcomes to enumerate. Use Normal, or fewer scenarios.")
    # The integrand is as sharp as the control's posterior can be, which is when it pools the history.
    step = min(0.1, 0.5 * np.sqrt(size / (model._size + model._past[1])))
    scores, arm = np.arange(-6, 6, max(step, 0.005)), model._treated_posterior(treated)
    rates = arm.quantile(ndtr(scores)[:, None]).T
    nodes = (logit(rates) if effect == "log_odds_ratio" else rates), normalize(-(scores**2) / 2)
    pairs = run.map(partial(_contrasts, analyst, arm, nodes), events.tolist(), "Outcomes", threads=True)
    results, trials = np.concatenate(pairs, axis=1), []
    for truth, first, second in zip(truths, mass, treated_mass, strict=True):
        weights = np.outer(first, second).ravel()
        trials.append(Trials(truth, results[:, weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]))
    return trials
