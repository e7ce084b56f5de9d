"""The public function `fit`, which gives the posterior under one way of borrowing."""

from dataclasses import replace

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import warn
from .._core.priors import Prior, as_typed, check_prior
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._models.fitting import FittingInterface
from .._models.front import PublicModel, check_model
from .._models.model import Model
from .._models.sampled import SampledModel
from .._results.posterior import PosteriorRecord, summarize, summarize_contrasts
from .._results.public import Posterior
from .._results.studies import delta_rows
from .._work.run import Run
from .._work.workers import one_blas_thread
from .provenance import provenance


def fit(
    model: PublicModel,
    prior: Prior,
    *,
    seed: int | None = None,
    chains: int = Sampling.chains,
    draws: int = Sampling.draws,
    warmup: int = Sampling.warmup,
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Fit a model under a prior that borrows from the historical data.

    Parameters
    ----------
    model : GLM, Survival, Binomial, Normal or CustomModel
    prior : Beta, BetaMixture, Fixed, EmpiricalBayes, MAP, RobustMAP, SAM, Commensurate or ControlPrior
        Usually ``calibration.prior``.
    chains, draws, warmup : int
        Stan's chains, and the draws kept and discarded in each. `Binomial` and `Normal` are exact,
        and use independent draws only for `to_arviz`. A regression uses only about a quarter of
        `warmup` where a pilot run shows that to be enough.
    seed, engine, jobs, progress
        As in `calibrate`.

    Returns
    -------
    Posterior
        With `summary`, `contrasts`, `probability`, `log_marginal_likelihood`, `patients_borrowed` and `to_arviz`.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> posterior = fit(cbf.Binomial(current=(30, 100), historical=(20, 100)), cbf.Fixed(1))
    >>> print(round(posterior.summary().loc["theta", "mean"], 4))
    0.2525
    """
    checked = check_model(model)
    sampling = Sampling.checked(chains, draws, warmup)
    result = run_fit(checked, check_prior(prior), sampling, Run.checked(seed, engine, jobs, progress))
    warn(result.own_warnings)
    return Posterior(result)


def weight_borrowed(model: FittingInterface, draws: dict[str, Array], borrowed: float | None) -> float:
    """Return the fixed δ that borrows about as much as a fit with these draws, at which its assumptions are checked.

    That is the mean of the draws of δ. For a prior with no δ, it is the patients `borrowed` as a share of the history.
    """
    if deltas := [draws[name].mean() for name in delta_rows(model.info, draws)]:
        return float(np.mean(deltas))
    size = model.problem.historical_size.count if isinstance(model, SampledModel) else getattr(model, "patients", 0)
    return float(np.clip(borrowed / size, 0, 1)) if borrowed and size and np.isfinite(size) else 0.0


def run_fit(model: Model, prior: Prior, sampling: Sampling, run: Run) -> PosteriorRecord:
    """Return the record behind `fit`, for checked arguments. Its warnings are kept and not raised."""
    with one_blas_thread():
        fitted = model.fit(prior, sampling, run.fork("fit"))
        contrasts = model.contrast_draws(fitted.draws)
        survival = model.survival_curves(fitted.draws)
        categories = model.category_shares(fitted.draws)
        assumptions = Diagnostics(warnings=model.fit_warnings(weight_borrowed(model, fitted.draws, fitted.borrowed)))
    summary = summarize(fitted.draws, fitted.exact)
    if fitted.delta_se:
        summary["delta"]["mcse_mean"] = fitted.delta_se
    return PosteriorRecord(
        info=replace(model.info, conflict=model.conflict_under(prior)),
        provenance=provenance(model, run, "fit", {"prior": as_typed(prior), **sampling.settings()}),
        diagnostics=fitted.diagnostics + model.assumption_warnings(prior) + assumptions,
        model=model,
        prior=prior,
        log_marginal_likelihood=fitted.log_marginal_likelihood,
        patients_borrowed=fitted.borrowed,
        summary=summary,
        contrasts=summarize_contrasts(contrasts, fitted.exact, model.info),
        contrast_draws=contrasts,
        cdfs=fitted.cdfs,
        draws=fitted.draws,
        stats=fitted.stats,
        exact=fitted.exact,
        curve=fitted.curve,
        mixture=fitted.mixture,
        survival=survival,
        categories=categories,
    )
