"""What could mislead in a stated conclusion about a posterior: its scale, its initial prior, and the seed."""

import numpy as np

from .._core.priors import Hypothesis
from .._core.rule import Rule
from .._evidence.stan import Sampling
from .._models.prior_influence import influence_warnings
from .._models.scales import threshold_warnings
from .._results.calibration import CalibrationRecord
from .._results.posterior import PosteriorRecord
from .._work.run import Run
from .._work.workers import one_blas_thread
from .fitting import run_fit, weight_borrowed

_LIKELY_SHARE = 0.03
"""A prior that this share of the resamples select is one that another seed could well select."""


def sampling_of(posterior: PosteriorRecord) -> Sampling:
    """Return the chains, draws and warmup with which this posterior was fitted."""
    return Sampling(**{name: posterior.provenance["settings"][name] for name in Sampling().settings()})


def conclusion_warnings(
    posterior: PosteriorRecord, rule: Rule, calibration: CalibrationRecord | None, run: Run
) -> tuple[str, ...]:
    """Return the warnings for deciding by this rule. `calibration` is the one that selected the prior, if any did."""
    model = posterior.model
    warnings = threshold_warnings(posterior.info, rule)
    if model is not None and not (rule.effect == model.info.effect and model.info.effect_is_clear):
        with one_blas_thread():
            delta = weight_borrowed(model, posterior.draws, posterior.patients_borrowed)
            warnings += influence_warnings(model.initial_prior_shifts(delta, rule.effect))
    probability = posterior.probability(rule)
    if rule.verdict(probability) == "borderline":
        return (
            *warnings,
            f"{rule.event} is within Monte Carlo error of {rule.level:.15g}, so another seed could change the "
            "conclusion. Report it as borderline, and do not try other seeds.",
        )
    if model is None or not _near_level(probability, rule):
        return warnings
    for other_prior in _other_likely_priors(calibration):
        other = run_fit(model, other_prior, sampling_of(posterior), run).probability(rule)
        if rule.verdict(other) != rule.verdict(probability):
            return (
                *warnings,
                f"Another seed could change the conclusion: it could select {other_prior}, under which {rule.event} is "
                f"{other:.4f}, against {probability:.4f} under {posterior.prior}. Report both, and do not try other "
                "seeds.",
            )
    return warnings


def _near_level(probability: float, rule: Rule) -> bool:
    """Return whether a neighbouring prior could move the probability across the level: whether its odds are near."""
    odds = [value / max(1 - value, 1e-12) for value in (probability, rule.level)]
    return odds[1] / 2 < odds[0] < odds[1] * 2


def _other_likely_priors(calibration: CalibrationRecord | None) -> list[Hypothesis]:
    """Return the priors that borrow least and most among those that another seed could select, but for the choice."""
    if calibration is None:
        return []
    picked, counts = np.unique(calibration.selection.resampled, return_counts=True)
    likely = [calibration.priors[index] for index in picked[counts >= _LIKELY_SHARE * counts.sum()]]
    ordered = sorted({*likely, calibration.prior}, key=lambda prior: (prior.quantile(0.5), str(prior)))
    return [prior for prior in dict.fromkeys([ordered[0], ordered[-1]]) if prior != calibration.prior]
