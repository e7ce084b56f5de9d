"""The public function `compare`, which fits one model under many ways of borrowing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError, warn
from .._core.priors import (
    CBF,
    SAM,
    UNIFORM,
    USUAL,
    Comparator,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    as_typed,
    check_prior,
    discretize,
)
from .._evidence.settings import CalibrationSettings
from .._evidence.stan import Sampling
from .._models.base import ModelBase
from .._models.front import PublicModel, check_model
from .._models.model import Model
from .._models.sampled import SampledModel
from .._results.comparison import ComparisonRecord
from .._results.posterior import PosteriorRecord
from .._results.public import Comparison
from .._work.run import Run
from .._work.sharing import sharing_parts
from .calibration import run_calibration
from .fitting import run_fit
from .provenance import provenance

Priors = Sequence[Prior | str] | Mapping[str, Prior | str]
"""Priors as a user gives them: in a list, or in a dict by label."""
TRIAL_PRIORS: tuple[Prior | str, ...] = (CBF, UNIFORM, Fixed(0))
"""The default priors of `simulate` and `design`."""
_FIXED_PRIORS = (Fixed(1), Fixed(0.5), UNIFORM)
"""The defaults in their place for a single arm of counts or estimates, which can neither adapt nor stand alone."""


def labelled(model: ModelBase, priors: Priors) -> dict[str, Prior | str]:
    """Return the checked priors by their labels. The text "CBF" stands for the prior that calibration selects.

    A prior without a label takes its name in the default comparison, or else the text that it prints as.
    """
    if priors is TRIAL_PRIORS:
        model.require_history("the default list of priors")
    if priors is TRIAL_PRIORS and not all(map(model.offers, TRIAL_PRIORS)):
        priors = _FIXED_PRIORS
    if isinstance(priors, str) or not isinstance(priors, Iterable) or not (given := list(priors)):
        raise InputError('priors must be a list of one or more priors, such as ["CBF", cbf.Beta(1, 1)].')
    pairs = list(priors.items()) if isinstance(priors, Mapping) else [(None, prior) for prior in given]
    result: dict[str, Prior | str] = {}
    for label, prior in pairs:
        if isinstance(prior, str) and prior.upper() == CBF:
            model.require_history(CBF)
            result[str(label or CBF)] = CBF
            continue
        checked = check_prior(prior)
        model.require(checked)
        usual = next((name for name, known in USUAL.items() if known == checked), as_typed(checked))
        result[str(label or usual)] = checked
    return result


def check_comparators(model: ModelBase, priors: dict[str, Prior | str]) -> None:
    """Refuse unusable settings before any long work."""
    for prior in priors.values():
        if isinstance(prior, Robust):
            model.informative_weight(prior)
        elif isinstance(prior, Hypothesis):
            discretize([prior], 1)


def compare(
    model: PublicModel,
    priors: Priors | None = None,
    *,
    difference: float | None = None,
    seed: int | None = None,
    chains: int = Sampling.chains,
    draws: int = Sampling.draws,
    warmup: int = Sampling.warmup,
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Fit a model under several priors, and set the posteriors side by side.

    Parameters
    ----------
    model : GLM, Survival, Binomial, Normal or CustomModel
    priors : list of priors, or dict of them by label, optional
        "CBF" stands for the prior that `calibrate` selects with its defaults. The default is no
        borrowing, pooling, CBF, uniform, Jeffreys, the paper's Beta mixture, empirical Bayes, RMAP and
        commensurate, less any that do not apply, and MAP if there are several studies.
        The uniform prior is always fitted, as the baseline; with no historical data, no borrowing is.
    difference : float, optional
        Adds `SAM` with this difference.
    seed, chains, draws, warmup, engine, jobs, progress
        As in `fit`.

    Returns
    -------
    Comparison
        With `table` and `posteriors`.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> comparison = compare(cbf.Binomial((22, 100), (20, 100)), ["CBF", cbf.Fixed(0)])
    >>> list(comparison.posteriors)
    ['CBF', 'No borrowing', 'Uniform']
    """
    checked = check_model(model)
    sampling = Sampling.checked(chains, draws, warmup)
    if priors is None:
        checked.require_history("the default list of priors")
        priors = {label: prior for label, prior in USUAL.items() if checked.offers(prior)}
        priors = {label: prior for label, prior in priors.items() if label != "MAP" or checked.info.studies}
    chosen = labelled(checked, priors)
    if difference is not None:
        sam = SAM(difference)
        chosen |= labelled(checked, {as_typed(sam) if "SAM" in chosen else "SAM": sam})
    result = run_comparison(checked, chosen, sampling, Run.checked(seed, engine, jobs, progress))
    warn(result.own_warnings)
    return Comparison(result)


@sharing_parts()
def _fit_each(model: Model, priors: list[Prior], sampling: Sampling, run: Run) -> dict[Prior, PosteriorRecord]:
    """Return the posterior under each of these distinct priors, by prior."""
    # The priors on each study's own parameters take longest, so they start first.
    priors = sorted(priors, key=lambda prior: not isinstance(prior, Comparator))
    tasks = [partial(run_fit, model, prior, sampling) for prior in priors]
    if isinstance(model, SampledModel) and model.problem.vectorized:
        return dict(zip(priors, run.side_by_side(tasks, "Priors"), strict=True))
    # A user's program spreads its own work over processes, so its fits take turns.
    return dict(
        zip(priors, replace(run, jobs=1).map(lambda task: task(run), tasks, "Priors", threads=True), strict=True)
    )


def run_comparison(model: Model, priors: dict[str, Prior | str], sampling: Sampling, run: Run) -> ComparisonRecord:
    """Return the record behind `compare`, for checked priors by label. Its warnings are kept and not raised.

    The baseline is added if it is missing, and "CBF" is calibrated with the defaults. Each warning starts with the
    labels of the priors that it is about.
    """
    name = "Uniform" if model.info.has_history else "No borrowing"
    baseline = USUAL[name]
    if baseline not in priors.values() and (model.info.has_history or model.offers(baseline)):
        priors = priors | {name if name not in priors else str(baseline): baseline}
    check_comparators(model, priors)
    fitted = {label: prior for label, prior in priors.items() if not isinstance(prior, str)}
    calibration_warnings: dict[str, tuple[str, ...]] = {}
    if calibrated := [label for label in priors if label not in fitted]:
        calibration = run_calibration(model, CalibrationSettings.checked(), run)
        fitted |= dict.fromkeys(calibrated, calibration.prior)
        calibration_warnings = dict.fromkeys(calibrated, calibration.own_warnings)
    fits = _fit_each(model, list(dict.fromkeys(fitted.values())), sampling, run)
    posteriors = {label: fits[fitted[label]] for label in priors}
    assumption_warnings = {label: model.assumption_warnings(prior).warnings for label, prior in priors.items()}
    warnings = [
        f"{label}: {text}"
        for label in priors
        for text in (*calibration_warnings.get(label, ()), *posteriors[label].own_warnings)
        if text not in assumption_warnings[label]
    ]
    for text in model.assumption_warnings(*priors.values()).warnings:
        warnings.append(f"{', '.join(label for label in priors if text in assumption_warnings[label])}: {text}")
    settings = {"priors": {label: as_typed(prior) for label, prior in priors.items()}}
    return ComparisonRecord(
        info=model.info,
        provenance=provenance(model, run, "compare", settings | sampling.settings()),
        diagnostics=Diagnostics(
            {label: posterior.diagnostics.values for label, posterior in posteriors.items()}, tuple(warnings)
        ),
        model=model,
        posteriors=posteriors,
    )
