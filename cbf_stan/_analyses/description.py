"""The public function `describe_prior`, which tells what a prior says before the trial."""

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError, warn
from .._core.priors import CBF, SAM, EmpiricalBayes, Fixed, Prior, as_typed, check_prior
from .._evidence.stan import Sampling
from .._models.front import PublicModel, check_model
from .._models.model import Model
from .._results.description import PriorDescriptionRecord
from .._results.public import PriorDescription
from .._results.text import with_error
from .._work.run import Run
from .._work.workers import one_blas_thread
from .provenance import provenance

_NOT_PRIOR = "It used the current outcomes, so this prior could not have been stated before the trial."


def describe_prior(
    model: PublicModel,
    prior: Prior,
    *,
    seed: int | None = None,
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
) -> PriorDescription:
    """Say what a prior holds about the control rate or the mean before the trial, and how many patients it is worth.

    Parameters
    ----------
    model : Binomial, Normal, GLM or Survival
        Its trial may be only planned.
    prior : Beta, BetaMixture, Fixed, MAP, RobustMAP, Commensurate, ControlPrior, EmpiricalBayes or SAM
        The last two need the current outcomes, and are described at the δ or the weight that those give.
    seed, engine, jobs, progress
        As in `calibrate`.

    Returns
    -------
    PriorDescription
        With `summary` and `effective_sample_size`. Its `plot` is a forest plot of the studies with the prior.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> prior = describe_prior(cbf.Binomial(cbf.Planned(50), historical=(19, 98)), cbf.Fixed(1))
    >>> print(round(prior.summary().loc["theta", "mean"], 3), round(prior.effective_sample_size))
    0.2 100
    """
    checked = check_model(model, planned=True)
    if isinstance(prior, str) and prior.upper() == CBF:
        raise InputError(
            "CBF is selected from the current outcomes, so it is not one prior before the trial. "
            "Run calibrate, and pass calibration.prior, such as Beta(6, 0.5)."
        )
    result = run_description(checked, check_prior(prior), Run.checked(seed, engine, jobs, progress))
    warn(result.own_warnings)
    return PriorDescription(result)


@one_blas_thread()
def run_description(model: Model, prior: Prior, run: Run) -> PriorDescriptionRecord:
    """Return the record behind `describe_prior`, for checked arguments. Its warnings are kept and not raised."""
    model.require(prior)
    if model.info.planned and isinstance(prior, EmpiricalBayes | SAM):
        instead = "MAP or RobustMAP at a weight" if isinstance(prior, SAM) else "Fixed at a delta"
        raise InputError(
            f"{type(prior).__name__} depends on the current outcomes, and this trial is only planned. "
            f"Describe {instead} of your choice."
        )
    notes, diagnostics = [], Diagnostics()
    if isinstance(prior, EmpiricalBayes):
        # With the seed of `fit`, this is the same δ.
        delta, _, diagnostics = model.best_delta(run.fork("fit").fork("best"))
        common = ", common to all the studies," if model.info.studies else ""
        notes.append(f"Empirical Bayes puts delta{common} at {with_error(delta)}. {_NOT_PRIOR}")
        summary = model.describe(Fixed(delta), Sampling(), run.fork("describe"))
    else:
        summary = model.describe(prior, Sampling(), run.fork("describe"))
    if isinstance(prior, SAM):
        notes.append(f"SAM gives the informative part a weight of {model.informative_weight(prior):.3g}. {_NOT_PRIOR}")
    return PriorDescriptionRecord(
        info=model.info,
        provenance=provenance(model, run, "describe_prior", {"prior": as_typed(prior)}),
        diagnostics=diagnostics + summary.diagnostics + model.assumption_warnings(prior),
        model=model,
        prior=prior,
        words=summary.words,
        distributions=summary.distributions,
        effective_sample_size=summary.effective_sample_size,
        errors=summary.errors,
        notes=(*notes, *summary.notes),
        estimates=tuple(model.study_estimates()),
    )
