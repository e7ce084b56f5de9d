"""`calibrate`, which chooses the prior on δ by calibrated Bayes factor and records what the choice rests on."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import warn
from .._core.priors import CBF, UNIFORM, Hypothesis
from .._evidence.records import Evidence, Pool, uninformative_message
from .._evidence.replicates import ROUTES, TYPICAL_ERROR
from .._evidence.selection import select_prior
from .._evidence.settings import CalibrationSettings
from .._math.arrays import effective_size
from .._models.front import PublicModel, check_model
from .._models.model import Model
from .._results.calibration import CalibrationRecord
from .._results.public import Calibration
from .._work.checkpoint import resuming
from .._work.run import Run
from .._work.workers import one_blas_thread
from .provenance import identity, provenance


def calibrate(
    model: PublicModel,
    *,
    seed: int | None = None,
    grid: Sequence[Hypothesis] | None = None,
    null: Hypothesis = UNIFORM,
    hpdi: float = 0.75,
    replicates: int | None = None,
    method: str = "auto",
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Calibration:
    """Choose the prior on the weight δ by calibrated Bayes factor.

    Parameters
    ----------
    model : GLM, Binomial, Normal or CustomModel
    seed : int, optional
        Without one, a seed is drawn and recorded in the result.
    grid : sequence of Beta or BetaMixture, optional
        The hypotheses. The default has a and b in 0.5, 1, ..., 6, less the null.
    null : Beta or BetaMixture
        What each hypothesis is set against, and what is selected if none scores.
    hpdi : float
        The mass of the replicates' interval that must hold the observed log Bayes factor.
    replicates : int, optional
        The effective number for each hypothesis. The default is 2,500 for a built-in model, or 1,000 where its
        shortcut fails, and 500 for a custom model. More are added while the choice is open. For "bridge" it is 100.
    method : {"auto", "bridge"}
        "bridge" is the slow route of the paper, with a Stan fit for every marginal likelihood.
        `Binomial` and `Normal` are exact under either.
    engine : {"stanli", "cmdstan"}
    jobs : int, optional
        Workers; all cores by default. The result does not depend on it.
    progress : bool
        Whether to show progress on stderr.
    checkpoint : path, optional
        A file in which "bridge" keeps its finished fits, so that an interrupted run resumes.

    Returns
    -------
    Calibration
        With `prior`, `table`, `stability`, `sensitivity` and `reselect`.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> calibration = calibrate(cbf.Binomial(current=(20, 100), historical=(20, 100)))
    >>> print(calibration.prior, len(calibration.table))
    Beta(6, 0.5) 143
    """
    checked = check_model(model)
    calibration_settings = CalibrationSettings.checked(grid, null, hpdi, replicates, method)
    run = Run.checked(seed, engine, jobs, progress)
    with resuming(
        checkpoint, run, seed is not None, identity(checked, engine, "calibrate", calibration_settings.settings())
    ) as run:
        result = run_calibration(checked, calibration_settings, run)
    warn(result.own_warnings)
    return Calibration(result)


def run_calibration(model: Model, calibration_settings: CalibrationSettings, run: Run) -> CalibrationRecord:
    """Return the record of a calibration: the evidence, CBF's choice, the self-check and the diagnostics.

    Warnings are kept in the record, and the caller raises them.
    """
    model.require_history(CBF)
    with one_blas_thread():
        evidence = model.evidence(
            calibration_settings.priors,
            calibration_settings.method,
            calibration_settings.replicates,
            run.fork("evidence"),
        )
        choice = select_prior(evidence, calibration_settings, run, model.informs_delta, settle=True)
        self_check = evidence.check(calibration_settings.priors[choice.index], run.fork("check"))
        diagnostics = evidence.diagnostics + self_check
    scoring = choice.scoring
    assert scoring is not None
    exact = evidence.replicates is None
    diagnostics = Diagnostics({"method": "exact" if exact else calibration_settings.method}) + diagnostics
    diagnostics += model.assumption_warnings(UNIFORM)
    if scoring.criterion.undecided and (not model.informs_delta or _is_level(evidence)):
        diagnostics += Diagnostics(warnings=(f"{uninformative_message(model.informs_delta)} So the null is kept.",))
    if not exact:
        diagnostics += _pool_diagnostics(scoring.pool, calibration_settings.method)
    return CalibrationRecord(
        info=model.info,
        provenance=provenance(model, run, "calibrate", calibration_settings.settings()),
        diagnostics=diagnostics,
        model=model,
        priors=calibration_settings.priors,
        criterion=replace(scoring.criterion),  # without the sorted copies
        se=evidence.se,
        selection=scoring.selection,
        curve=evidence.curve,
    )


def _is_level(evidence: Evidence) -> bool:
    """Return whether the evidence curve is level, but for weights so small that the history is worth no patient."""
    return bool(np.ptp(evidence.curve.log_evidence[evidence.curve.nodes.delta > 0.01]) < 0.1)


def _pool_diagnostics(pool: Pool, method: str) -> Diagnostics:
    """Return the size, error and routes of a pool, with a warning if replicates failed or are too rough."""
    error = float(np.sqrt((pool.errors**2).mean()))
    unreliable = pool.routes["unreliable"]
    warnings = []
    if unreliable:
        warnings.append(
            f"{unreliable:,} of {len(pool.errors):,} replicates did not converge, even with Stan. They were kept, "
            "and may shift the survival probabilities and intervals. Use a narrower initial prior or a simpler model."
        )
    elif method == "auto" and error > TYPICAL_ERROR:
        warnings.append(
            f"The replicated log Bayes factors have a typical error of {error:.3f}, above {TYPICAL_ERROR}, because "
            "their posteriors are far from normal. Use a narrower initial prior or fewer parameters."
        )
    diagnostics = {
        "replicates": len(pool.errors),
        "effective_replicates": float(effective_size(pool.weights.astype(float)).min()),
        "replicate_error": error,
        "replicate_routes": {route: pool.routes[route] for route in ROUTES},
    }
    return Diagnostics(diagnostics, tuple(warnings))
