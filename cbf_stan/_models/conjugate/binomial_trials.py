"""The operating characteristics of binomial trials, found by enumerating the outcomes of one arm or two."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
from scipy.special import expit, logit, ndtr

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.priors import ControlPrior, Prior, Robust, informative_part
from ..._math.arrays import Array, normalize
from ..._math.conjugate import Betas, Components, LogOdds, LogRates
from ..._math.distribution import SCORES
from ..._work.run import Run
from ..trials import AnalysisPlan, Trials, tidy
from . import comparators
from .binomial_algebra import BinomialAlgebra
from .binomial_operating import EFFECTS, BinomialOperating, EventIntegral, covers
from .exact_trials import Analyst, mean_and_interval, theta_summaries
from .pairs import missing_truth
from .rates import RATIO_SCALES, log_binomial

_NEGLIGIBLE = 1e-10
"""Outcomes that are less likely than this are left out."""
_SCALES = {"log_odds_ratio": LogOdds, **RATIO_SCALES}
"""The scale of the rates on which each of these effects, or its log, is a difference."""
_BATCH = 256
"""The number of outcomes of one arm that are summarized together."""
_NEAR_AN_END = 5e-4
"""A truth within this share of an interval's width from its end is placed by the exact integral."""


def true_values(model: BinomialAlgebra, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
    """Return the true value of every quantity in a scenario. The control rate is by default the history's.

    Drift moves the control rate. The treated rate follows it, unless the truth gives that rate itself.
    """
    for name in (*truth, *drift):
        checks.choice(name, "true value", ("theta",) if name in drift else model.effects)
    if "theta" not in truth and not model.studies:
        raise missing_truth("the control rate" if model.treated else "the rate")
    start = truth["theta"] if "theta" in truth else model.historical_counts[0] / model.historical_counts[1]
    theta = checks.number(tidy(start + drift.get("theta", 0), start), "The true rate theta, with its drift,", 0, 1)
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
    rate = checks.number(tidy(rate, theta) if given else theta, "The true treated rate", 0, 1)
    with np.errstate(all="ignore"):
        ratio, relative = float(logit(rate) - logit(theta)), float(np.divide(rate, theta))
    values = {
        "theta": theta,
        "theta_treated": rate,
        "risk_difference": tidy(rate - theta, theta),
        "log_odds_ratio": ratio,
    }
    return values | {"risk_ratio": relative, "odds_ratio": float(np.exp(ratio))}


def outcomes(size: int, rates: Sequence[float]) -> tuple[Array, Array]:
    """Return the counts that can occur under any of these rates, and their probabilities (rates, counts)."""
    events = np.arange(size + 1.0)
    mass = np.exp(log_binomial(events, size, np.array(rates)[:, None]))
    possible = mass.max(axis=0) > _NEGLIGIBLE
    return events[possible], mass[:, possible]


def _on_scale(rates: Components, effect: str) -> Betas | LogOdds | LogRates:
    """Return distributions of rates on the scale on which the effect, or its log, is a difference."""
    assert isinstance(rates, Betas)
    return _SCALES[effect](rates.a, rates.b) if effect in _SCALES else rates


def _step(control_variance: float, arm: Betas | LogOdds | LogRates) -> float:
    """Return the spacing, in normal scores of the treated arm, that resolves a control posterior this sharp."""
    return float(np.clip(0.5 * np.sqrt(control_variance / arm.variance.max()), 0.005, 0.1))


def _contrasts(
    analyst: Analyst,
    integral: EventIntegral,
    arm: Betas | LogOdds | LogRates,
    nodes: tuple[Array, Array],
    outcome: float,
    chosen: int,
) -> Array:
    """Return (priors, treated outcomes, FIELDS) for one control outcome.

    `nodes` are K even normal scores, and the treated posteriors' quantiles (treated outcomes, K) at them.
    """
    rule = analyst.plan.rule
    scores, quantiles = nodes

    def rows(prior: Prior | str) -> Array:
        update = analyst.update(prior, outcome, chosen)
        scale = _SCALES.get(rule.effect)
        control = update.table(scale, SCORES[::4])
        stride = max(int(_step(update.sharpest(scale), arm) / (scores[1] - scores[0])), 1)
        values, weights = quantiles[:, ::stride], normalize(-(scores[::stride] ** 2) / 2)
        summary = mean_and_interval(
            lambda at, which: 1 - control.cdf(values[which] - at[:, None]) @ weights,
            arm.mean - control.mean,
            np.sqrt(arm.variance + control.sd**2),
        )
        if rule.effect in RATIO_SCALES:
            model = cast(BinomialAlgebra, analyst.model.with_outcome(outcome))
            summary[:, 0] = model.ratio_moment(rule.effect, Betas(arm.a, arm.b), update, 1)
            summary[:, 1:] = np.exp(summary[:, 1:])
        rest = np.tile((analyst.mean_delta(prior, update), 0), (len(summary), 1))
        return np.column_stack([integral.below(update), summary, rest])

    return np.array([rows(prior) for prior in analyst.plan.priors])


def _one_arm(analyst: Analyst, integral: EventIntegral, jobs: list[tuple[float, int]]) -> Array:
    """Return (priors, outcomes, 1, FIELDS) for the effect θ, given each outcome and the prior chosen for it."""
    results = []
    for prior in analyst.plan.priors:
        updates = [analyst.update(prior, *job) for job in jobs]
        rest = [(analyst.mean_delta(prior, update), 0) for update in updates]
        results.append(np.column_stack([list(map(integral.below, updates)), theta_summaries(updates), rest]))
    return np.array(results)[:, :, None]


def _treated_nodes(
    model: BinomialAlgebra, plan: AnalysisPlan, events: Array, treated: Array
) -> tuple[Betas | LogOdds | LogRates, tuple[Array, Array]]:
    """Return the treated posteriors on the effect's scale, and the nodes that `_contrasts` takes."""
    effect = plan.rule.effect
    # The integrand is as sharp as the control's posterior can be: at an end of δ, and of its outcomes.
    arm = _on_scale(model.treated_posterior(treated), effect)
    controls = (model.with_outcome(end).components(np.array([0.0, 1.0])) for end in events[[0, -1]])
    sharpest = min(_on_scale(control, effect).variance.min() for control in controls)
    for prior in plan.priors:  # a ControlPrior, or one on μ, can be sharper than the history
        if isinstance(prior, ControlPrior) or (
            isinstance(prior, Robust) and (informative_part(prior) or prior.vague_mean)
        ):
            ends = (comparators.update(model.with_outcome(end), prior) for end in events[[0, len(events) // 2, -1]])
            sharpest = min(sharpest, *(update.sharpest(_SCALES.get(effect)) for update in ends))
    scores = np.arange(-6, 6, _step(sharpest, arm))
    return arm, (scores, arm.quantile(ndtr(scores)[:, None]).T)


def _coverage(
    analyst: Analyst, prior: int, jobs: list[tuple[float, int]], treated: Array, ends: Array, mass: Array, truth: float
) -> float:
    """Return the chance that the interval holds the truth, from its `ends` (control counts, treated counts, 2)."""
    low, high = np.moveaxis(ends, -1, 0)
    covered = (low <= truth) & (truth <= high)
    # A ratio's upper end can be vast, so its width says nothing of the error at the lower end.
    width = np.minimum(high - low, 10 * truth if analyst.plan.rule.effect in RATIO_SCALES else np.inf)
    doubtful = (np.minimum(np.abs(low - truth), np.abs(high - truth)) < _NEAR_AN_END * width) & (mass > 1e-6)
    for row, column in np.argwhere(doubtful):
        update = analyst.update(analyst.plan.priors[prior], *jobs[row])
        model = cast(BinomialAlgebra, analyst.model)
        covered[row, column] = covers(model, analyst.plan.rule, update, treated[column], truth)
    return float(mass[covered].sum() / mass.sum())


def enumerate_trials(
    model: BinomialAlgebra, plan: AnalysisPlan, truths: list[dict[str, float]], run: Run
) -> list[Trials]:
    """Return every outcome's analysis, and its probability under each truth."""
    analyst = Analyst(model, plan)
    effect = checks.choice(plan.rule.effect, "effect to simulate", EFFECTS)
    events = outcomes(model.size, [truth["theta"] for truth in truths])[0]
    treated = np.zeros(1)
    if effect != "theta":
        assert model.treated
        if not all(np.isfinite(truth[effect]) for truth in truths):
            raise InputError(
                f"A true rate of 0 or 1 has no {effect.replace('_', ' ')}. Use the effect risk_difference."
            )
        treated = outcomes(model.treated[1], [truth["theta_treated"] for truth in truths])[0]
        if len(events) * len(treated) * len(plan.priors) > limits.ARRAY_SIZE / 5:
            raise InputError("These arms have too many pairs of outcomes to enumerate. Use Normal, or fewer scenarios.")
    integral = EventIntegral(model, plan.rule, treated)
    chosen = run.map(analyst.choose, events.tolist(), "Selections", threads=True)
    jobs = list(zip(events.tolist(), chosen, strict=True))
    if effect == "theta":
        batches = [jobs[start : start + _BATCH] for start in range(0, len(jobs), _BATCH)]
        results = np.concatenate(run.map(partial(_one_arm, analyst, integral), batches, "Outcomes", threads=True), 1)
    else:
        analyse = partial(_contrasts, analyst, integral, *_treated_nodes(model, plan, events, treated))
        results = np.stack(run.map(lambda job: analyse(*job), jobs, "Outcomes", threads=True), axis=1)
    operating = BinomialOperating(model, plan.rule, events, treated, results[..., 0])
    priors = range(len(plan.priors))
    level = plan.rule.level
    trials = []
    for truth in truths:
        mass, success = np.outer(*operating.masses([truth])), operating.chances([truth])
        measures = tuple(
            {
                "success": float(success(prior, level)[0]),
                "coverage": _coverage(analyst, prior, jobs, treated, results[prior, ..., 2:4], mass, truth[effect]),
            }
            for prior in priors
        )
        reversals = tuple(operating.reversal(prior, level, [truth]) for prior in priors)
        trials.append(Trials(truth, results[:, mass > _NEGLIGIBLE], mass[mass > _NEGLIGIBLE], measures, reversals))
    return trials
