"""What a report shows: the result, and the further analyses that its model allows."""

from dataclasses import dataclass, replace

from ..._analyses.comparison import USUAL, run_comparison
from ..._analyses.fitting import run_fit
from ..._analyses.tipping import run_tipping
from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import CBF, UNIFORM, Fixed
from ..._core.rule import LEVEL, Rule, check_effect, check_side, default_warnings, no_effect
from ..._engines import SamplingError
from ..._evidence.stan import Sampling
from ..._models.model import Model
from ..._results.calibration import Calibration
from ..._results.comparison import Comparison
from ..._results.posterior import Posterior
from ..._results.result import Result
from ..._results.simulation import Simulation
from ..._results.text import Block
from ..._results.tipping import TippingPoint
from ..._work.run import Run
from .predictive import Statistic, misfit_warnings, predictive_check

Side = tuple[str, float]
_YARDSTICKS = (Fixed(0), UNIFORM, Fixed(1))


@dataclass(frozen=True)
class Material:
    """A part is None where it does not apply, or needs a model that a loaded result lacks."""

    result: Result
    effect: str
    command: str | None
    rule: Rule | None = None
    asked: bool = True
    """False if the rule's side was taken from the data."""
    guessed: bool = False
    """True if the effect was neither named nor clear, so that no conclusion is drawn."""
    calibration: Calibration | None = None
    posterior: Posterior | None = None
    comparison: Comparison | None = None
    tipping: TippingPoint | None = None
    simulation: Simulation | None = None
    thresholds: tuple[Block, ...] = ()
    statistics: tuple[Statistic, ...] = ()
    new_warnings: tuple[str, ...] = ()
    """Of the analyses that were run for the report."""

    @property
    def warnings(self) -> list[str]:
        own = self.posterior.warnings if self.calibration and self.posterior else ()
        return list(dict.fromkeys((*self.result.warnings, *own, *self.new_warnings, *misfit_warnings(self.statistics))))


def gather(
    result: Result,
    effect: str | None,
    below: float | None,
    above: float | None,
    level: float | None,
    posterior: Posterior | None,
    tipping: TippingPoint | None,
    command: str | None,
    jobs: int | None,
) -> Material:
    """Every further analysis has the result's seed and engine, so it is the one that its own function gives."""
    side = None if below is None and above is None else check_side(below, above)
    if isinstance(result, TippingPoint | Simulation):
        return _finished(result, effect, side, level, command)
    level = LEVEL if level is None else checks.fraction(level, "level")
    if isinstance(result, Comparison):
        asked = result._provenance["settings"]["priors"]
        posterior = result._posteriors[next((label for label in asked if asked[label] == CBF), next(iter(asked)))]
    elif isinstance(result, Posterior):
        posterior = result
    material = Material(
        result,
        _checked_effect(result, posterior, effect, side is not None),
        command,
        asked=side is not None,
        new_warnings=default_warnings(result._about, effect, side is not None),
        guessed=effect is None and not result._about.effect_is_clear,
        calibration=result if isinstance(result, Calibration) else None,
        posterior=posterior,
        comparison=result if isinstance(result, Comparison) else None,
        tipping=tipping,
    )
    if (model := result._model) is None:
        return replace(material, rule=_rule(material, side, level))
    run = Run.checked(result._provenance["seed"], result._provenance["settings"]["engine"], jobs, False)
    if material.calibration and posterior is None:
        posterior = run_fit(model, material.calibration.prior, Sampling(), run)
        material = replace(material, posterior=posterior, new_warnings=material.new_warnings + posterior._own_warnings)
    return _with_analyses(replace(material, rule=_rule(material, side, level)), model, level, run)


def _finished(
    result: TippingPoint | Simulation, effect: str | None, side: Side | None, level: float | None, command: str | None
) -> Material:
    """These results were computed for one conclusion, and cannot speak of another."""
    rule, own = result._rule, result._provenance["settings"]
    other_side = side is not None and own.get(side[0]) != side[1]
    if effect not in (None, own["effect"]) or other_side or level not in (None, own["level"]):
        raise InputError(
            f"This result was computed for {rule or own['effect']}. Leave out effect, below, above and level, "
            f"or run {result._provenance['function']} again with them."
        )
    if isinstance(result, Simulation):
        return Material(result, own["effect"], command, rule, simulation=result)
    return Material(result, own["effect"], command, rule, tipping=result)


def _checked_effect(result: Result, posterior: Posterior | None, effect: str | None, concluding: bool) -> str:
    if result._model is not None:
        return check_effect(result._about, effect, result._model._effects, concluding)
    if posterior is None:
        return result._about.effect
    return check_effect(result._about, effect, [name for name in posterior._rows if name != "delta"], concluding)


def _rule(material: Material, side: Side | None, level: float) -> Rule | None:
    """Unless one was asked for, the side of no effect that the posterior favours."""
    effect, result, posterior = material.effect, material.result, material.posterior
    if posterior is None or material.guessed:
        return None
    if side is None:
        threshold = no_effect(result._about, effect)
        if threshold is None:
            return None
        side = "below" if posterior.probability(effect, below=threshold) > 0.5 else "above", threshold
    return Rule(effect, *side, level)


def sampling_of(posterior: Posterior) -> Sampling:
    return Sampling(**{name: posterior._provenance["settings"][name] for name in Sampling().settings()})


def _beside_others(model: Model, posterior: Posterior, label: str, run: Run) -> Comparison:
    """The posterior first, then no borrowing, the uniform prior and pooling. Its warnings are the others' only."""
    others = {name: prior for name, prior in USUAL.items() if prior in _YARDSTICKS and prior != posterior.prior}
    comparison = run_comparison(model, dict(others), sampling_of(posterior), run)
    provenance = comparison.provenance
    provenance["settings"]["priors"][label] = CBF if label == CBF else posterior.prior._text
    posteriors = {label: posterior} | {name: comparison._posteriors[name] for name in others}
    return replace(comparison, _posteriors=posteriors, _provenance=provenance)


def _with_analyses(material: Material, model: Model, level: float, run: Run) -> Material:
    """A further analysis that Stan cannot do is left out with a warning, so that the main one is not lost."""
    posterior, rule, comparison, tipping = material.posterior, material.rule, material.comparison, material.tipping
    assert posterior is not None
    warnings = list(material.new_warnings)
    if comparison is None:
        try:
            comparison = _beside_others(model, posterior, CBF if material.calibration else str(posterior.prior), run)
            warnings += comparison._own_warnings
        except (InputError, SamplingError) as error:
            warnings.append(f"The comparison with other priors failed, and is left out of the report. {error}")
    try:
        side = (rule.side, rule.threshold) if rule else None
        tipping = tipping or run_tipping(model, material.effect, side, level, run)
        warnings += [f"Tipping point: {text}" for text in tipping._own_warnings]
    except (InputError, SamplingError) as error:
        warnings.append(f"The tipping-point analysis failed, and is left out of the report. {error}")
    statistics = predictive_check(model, posterior._draws, run.fork("predictive check"))
    return replace(
        material, comparison=comparison, tipping=tipping, statistics=statistics, new_warnings=tuple(warnings)
    )
