"""Gather what a report shows: the result, and the further analyses that its model allows."""

from dataclasses import replace

from .._core import checks
from .._core.errors import InputError, warn
from .._core.mixtures import is_mixed
from .._core.priors import CBF, UNIFORM, USUAL, Fixed, as_typed
from .._core.rule import LEVEL, Rule, check_effect, check_side, default_effect_warnings
from .._engines import SamplingError
from .._evidence.stan import Sampling
from .._models.model import Model
from .._models.registry import no_effect
from .._results.balance import BalanceRecord
from .._results.calibration import CalibrationRecord
from .._results.comparison import ComparisonRecord
from .._results.description import PriorDescriptionRecord
from .._results.design import DesignRecord
from .._results.posterior import PosteriorRecord
from .._results.report import ReportContent
from .._results.result import ResultRecord
from .._results.simulation import SimulationRecord
from .._results.text import Block
from .._results.tipping import TippingPointRecord
from .._work.run import Run
from .._work.workers import one_blas_thread
from .comparison import run_comparison
from .conclusion import conclusion_warnings, sampling_of
from .description import run_description
from .fitting import run_fit
from .predictive import predictive_check
from .tipping import run_tipping
from .tipping_axes import BiasAxis
from .tipping_weight import WeightAxis

Side = tuple[str, float]
"""A side, "below" or "above", and its threshold."""
_REFERENCE_PRIORS = (Fixed(0), UNIFORM, Fixed(1))
"""No borrowing, the uniform prior and pooling, with which a report compares its posterior."""


@one_blas_thread()
def gather_report(
    result: ResultRecord,
    *,
    effect: str | None = None,
    below: float | None = None,
    above: float | None = None,
    level: float | None = None,
    posterior: PosteriorRecord | None = None,
    tipping: TippingPointRecord | None = None,
    thresholds: tuple[Block, ...] = (),
    command: str | None = None,
    jobs: int | None = None,
) -> ReportContent:
    """Run the further analyses that a result's report shows, issue their warnings, and return them with the result.

    `effect`, `below`, `above` and `level` state the conclusion, as in `tipping_point`. A given `posterior` or `tipping`
    point is not computed again. `thresholds` and `command` go into the `ReportContent` as they are.
    Every further analysis has the result's seed and engine, so it is the one that its own function gives.
    """
    side = None if below is None and above is None else check_side(below, above)
    if isinstance(result, PriorDescriptionRecord | BalanceRecord) and (effect, side, level) != (None, None, None):
        what = "A balance" if isinstance(result, BalanceRecord) else "A prior's description"
        raise InputError(f"{what} draws no conclusion. Leave out effect, below, above and level.")
    if isinstance(result, BalanceRecord):
        content = ReportContent(result, "", None, balance=result)
    elif isinstance(result, PriorDescriptionRecord):
        content = ReportContent(result, result.info.effect, None, description=result)
    elif isinstance(result, TippingPointRecord | SimulationRecord | DesignRecord):
        content = _with_stored_rule(result, effect, side, level)
    else:
        content = _with_posterior(result, effect, side, level, posterior, tipping, jobs)
    warn(content.new_warnings)
    return replace(content, command=command, thresholds=thresholds)


def _with_posterior(
    result: ResultRecord,
    effect: str | None,
    side: Side | None,
    level: float | None,
    posterior: PosteriorRecord | None,
    tipping: TippingPointRecord | None,
    jobs: int | None,
) -> ReportContent:
    """Return the content for a calibration, a fit or a comparison, whose report centres on one posterior.

    For a comparison that is the posterior under CBF, or else under the first prior. A calibration's is fitted here.
    """
    level = LEVEL if level is None else checks.fraction(level, "level")
    if isinstance(result, ComparisonRecord):
        priors = result.provenance["settings"]["priors"]
        posterior = result.posteriors[next((label for label in priors if priors[label] == CBF), next(iter(priors)))]
    elif isinstance(result, PosteriorRecord):
        posterior = result
    content = ReportContent(
        result,
        _checked_effect(result, posterior, effect, side is not None),
        None,
        side_was_given=side is not None,
        new_warnings=default_effect_warnings(result.info, effect, side is not None),
        effect_is_guessed=effect is None and not result.info.effect_is_clear,
        calibration=result if isinstance(result, CalibrationRecord) else None,
        posterior=posterior,
        comparison=result if isinstance(result, ComparisonRecord) else None,
        tipping=tipping,
    )
    model = result.model
    run = Run(result.provenance["seed"])
    if model is not None:
        run = Run.checked(result.provenance["seed"], result.provenance["settings"]["engine"], jobs, False)
    if model is not None and content.calibration and posterior is None:
        posterior = run_fit(model, content.calibration.prior, Sampling(), run)
        content = replace(content, posterior=posterior, new_warnings=content.new_warnings + posterior.own_warnings)
    if content.calibration and posterior:
        content = replace(content, sampling=sampling_of(posterior))
    content = replace(content, rule=_rule(content, side, level))
    if content.rule and posterior:
        warnings = conclusion_warnings(posterior, content.rule, content.calibration, run)
        further_warnings = tuple(text for text in warnings if text not in posterior.warnings)
        content = replace(content, new_warnings=content.new_warnings + further_warnings)
    if model is None:
        return content
    return _with_bias(_with_weight(_with_analyses(content, model, level, run), model, level, run), model, run)


def _with_stored_rule(
    result: TippingPointRecord | SimulationRecord | DesignRecord,
    effect: str | None,
    side: Side | None,
    level: float | None,
) -> ReportContent:
    """Return the content for a result that was computed for one conclusion, or raise if another is asked for."""
    rule = result.rule
    settings = result.provenance["settings"]
    question = result.rule.event if isinstance(result, DesignRecord) else rule or settings["effect"]
    other_side = side is not None and settings.get(side[0]) != side[1]
    if effect not in (None, settings["effect"]) or other_side or level not in (None, settings["level"]):
        raise InputError(
            f"This result was computed for {question}. Leave out effect, below, above and level, "
            f"or run {result.provenance['function']} again with them."
        )
    if isinstance(result, DesignRecord):
        return ReportContent(result, settings["effect"], None, rule, design=result)
    if isinstance(result, SimulationRecord):
        return ReportContent(result, settings["effect"], None, rule, simulation=result)
    bias, weight = (result if result.over == over else None for over in ("bias", "weight"))
    return ReportContent(result, settings["effect"], None, rule, tipping=result, bias=bias, weight=weight)


def _checked_effect(
    result: ResultRecord, posterior: PosteriorRecord | None, effect: str | None, concluding: bool
) -> str:
    """Return the effect to report on, checked against the model or, for a loaded result, against its posterior.

    `concluding` says whether a threshold was given.
    """
    if result.model is not None:
        return check_effect(result.info, effect, result.model.effects, concluding)
    if posterior is None:
        return result.info.effect
    return check_effect(result.info, effect, posterior.effects, concluding)


def _rule(content: ReportContent, side: Side | None, level: float) -> Rule | None:
    """Return the rule to conclude by, or None if there is no posterior, clear effect or threshold.

    Unless a `side` was asked for, it is the side of no effect that the posterior favours.
    """
    effect, result, posterior = content.effect, content.result, content.posterior
    if posterior is None or content.effect_is_guessed:
        return None
    if side is None:
        threshold = no_effect(result.info, effect)
        if threshold is None:
            return None
        side = "below" if posterior.probability(Rule(effect, "below", threshold, level)) > 0.5 else "above", threshold
    return Rule(effect, *side, level)


def _compare_with_references(model: Model, posterior: PosteriorRecord, label: str, run: Run) -> ComparisonRecord:
    """Return a comparison of the posterior, under `label`, with no borrowing, the uniform prior and pooling.

    The posterior comes first, and the comparison's warnings are only those of the others.
    """
    others = {name: prior for name, prior in USUAL.items() if prior in _REFERENCE_PRIORS and prior != posterior.prior}
    if not model.info.has_history:
        others = {name: prior for name, prior in others.items() if model.applies(prior)}
    if model.info.uncontrolled:  # a single arm has nothing to be compared with unless it borrows
        others.pop("No borrowing", None)
    # With no other prior to set beside it, the posterior is its own comparison.
    comparison = run_comparison(model, dict(others) or {label: posterior.prior}, sampling_of(posterior), run)
    provenance = comparison.provenance_copy()
    provenance["settings"]["priors"][label] = CBF if label == CBF else as_typed(posterior.prior)
    posteriors = {label: posterior} | {name: comparison.posteriors[name] for name in others}
    return replace(comparison, posteriors=posteriors, provenance=provenance)


def _with_weight(content: ReportContent, model: Model, level: float, run: Run) -> ReportContent:
    """Return the content with the tipping point over the weight, if its posterior is under a mixture prior."""
    rule, posterior = content.rule, content.posterior
    if not (posterior and is_mixed(posterior.prior)):
        return content
    try:
        axis = WeightAxis.checked(model, posterior.prior, run)
        weight = run_tipping(model, content.effect, (rule.side, rule.threshold) if rule else None, level, run, axis)
    except (InputError, SamplingError) as error:
        warning = f"The tipping point over the mixture's weight failed, and is left out of the report. {error}"
        return replace(content, new_warnings=(*content.new_warnings, warning))
    warnings = tuple(f"Tipping weight: {text}" for text in weight.own_warnings if text not in posterior.warnings)
    return replace(content, weight=weight, new_warnings=content.new_warnings + warnings)


def _with_bias(content: ReportContent, model: Model, run: Run) -> ReportContent:
    """Return the content with the tipping point over the bias, if its conclusion rests on comparable patients.

    It does where the current study has no control arm, or where the history is weighted to resemble it.
    """
    rule, posterior = content.rule, content.posterior
    if not (rule and posterior and (model.info.uncontrolled or "weights" in model.info.settings)):
        return content
    try:
        axis = BiasAxis.checked(model, posterior.prior, run)
    except InputError as error:
        return replace(content, why_no_bias=str(error))
    try:
        bias = run_tipping(model, rule.effect, (rule.side, rule.threshold), rule.level, run, axis)
    except (InputError, SamplingError) as error:
        warning = f"The bias analysis failed, and is left out of the report. {error}"
        return replace(content, new_warnings=(*content.new_warnings, warning))
    warnings = tuple(f"Bias analysis: {text}" for text in bias.own_warnings)
    return replace(content, bias=bias, new_warnings=content.new_warnings + warnings)


def _with_analyses(content: ReportContent, model: Model, level: float, run: Run) -> ReportContent:
    """Return the content with the comparison, tipping point, prior description and predictive check added.

    A further analysis that Stan cannot do is left out with a warning, so that the main one is not lost.
    """
    posterior, rule, comparison, tipping = content.posterior, content.rule, content.comparison, content.tipping
    assert posterior is not None
    warnings = list(content.new_warnings)
    if comparison is None:
        try:
            comparison = _compare_with_references(
                model, posterior, CBF if content.calibration else str(posterior.prior), run
            )
            # That the reference priors pool unlike studies is said beside them: it casts no doubt on the main analysis.
            pooled = model.assumption_warnings(Fixed(1)).warnings
            warnings += [text for text in comparison.own_warnings if not text.endswith(pooled)]
        except (InputError, SamplingError) as error:
            warnings.append(f"The comparison with other priors failed, and is left out of the report. {error}")
    try:
        side = (rule.side, rule.threshold) if rule else None
        if model.info.has_history:
            tipping = tipping or run_tipping(model, content.effect, side, level, run)
            warnings += [f"Tipping point: {text}" for text in tipping.own_warnings]
    except (InputError, SamplingError) as error:
        warnings.append(f"The tipping-point analysis failed, and is left out of the report. {error}")
    if model.exact or (model.info.studies and model.study_estimates()):
        try:
            content = replace(content, description=(described := run_description(model, posterior.prior, run)))
            warnings += [f"The prior: {text}" for text in described.own_warnings if text not in posterior.warnings]
        except (InputError, SamplingError) as error:
            warnings.append(f"The prior could not be described, so the forest plot is left out of the report. {error}")
    statistics = predictive_check(model, posterior.draws, run.fork("predictive check"))
    return replace(content, comparison=comparison, tipping=tipping, statistics=statistics, new_warnings=tuple(warnings))
