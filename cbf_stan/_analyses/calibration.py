"""Choosing the prior on δ by calibrated Bayes factor."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from .._core import checks, limits
from .._core.errors import InputError, warn
from .._core.priors import PAPER_GRID, UNIFORM, Hypothesis
from .._evidence.records import CANNOT_TELL, Evidence, Findings, Pool
from .._evidence.replicates import ROUTES, TYPICAL_ERROR
from .._evidence.selection import OPEN_SHARE, resampled, rival_share, select
from .._math.arrays import Array, effective_size
from .._math.criterion import Criterion, within_noise
from .._models.model import Model, check_model
from .._results.calibration import Calibration
from .._work.checkpoint import resuming
from .._work.run import Run
from .._work.workers import one_blas_thread
from .provenance import identity, provenance

METHODS = ("auto", "bridge")
_MOST_POOLS = 4


@dataclass(frozen=True)
class Choosing:
    """The checked settings of a calibration."""

    priors: tuple[Hypothesis, ...]
    """The grid, then the null."""
    hpdi: float
    replicates: int | None
    method: str

    @classmethod
    def checked(
        cls,
        grid: Iterable[Hypothesis] | None = None,
        null: Hypothesis = UNIFORM,
        hpdi: float = 0.75,
        replicates: int | None = None,
        method: str = "auto",
    ) -> "Choosing":
        if not isinstance(null, Hypothesis):
            raise InputError(f"null must be a Beta or BetaMixture prior, such as cbf.Beta(1, 1), not {null!r}.")
        if grid is None:
            grid = (prior for prior in PAPER_GRID if prior != null)
        priors = tuple(islice(grid, limits.GRID + 1)) if isinstance(grid, Iterable) else ()
        if not priors or not all(isinstance(prior, Hypothesis) for prior in priors):
            raise InputError("grid must be a list of one or more Beta or BetaMixture priors, such as [cbf.Beta(6, 1)].")
        if len(priors) > limits.GRID:
            raise InputError(f"The grid has more than the limit of {limits.GRID:,} hypotheses. Use a coarser one.")
        if replicates is not None:
            replicates = checks.integer(replicates, "replicates", 2, limits.REPLICATES)
        return cls(
            (*priors, null),
            checks.fraction(hpdi, "hpdi"),
            replicates,
            checks.choice(method, "method", METHODS),
        )

    def settings(self) -> dict[str, Any]:
        *grid, null = self.priors
        default = grid == [prior for prior in PAPER_GRID if prior != null]
        return {
            "grid": None if default else [prior._text for prior in grid],
            "null": null._text,
            "hpdi": self.hpdi,
            "replicates": self.replicates,
            "method": self.method,
        }


def calibrate(
    model: Model,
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
        The effective number for each hypothesis. The default is 1,000 for a GLM and 500 for a custom
        model, and up to four times that while the choice is open; for "bridge" it is 100.
    method : {"auto", "bridge"}
        "bridge" is the slow audit route, with a Stan fit for every marginal likelihood.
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
    model, choosing = check_model(model), Choosing.checked(grid, null, hpdi, replicates, method)
    run = Run.checked(seed, engine, jobs, progress)
    with resuming(checkpoint, run, seed is not None, identity(model, engine, "calibrate", choosing.settings())) as run:
        result = run_calibration(model, choosing, run)
    warn(result._own_warnings)
    return result


def run_calibration(model: Model, choosing: Choosing, run: Run) -> Calibration:
    with one_blas_thread():
        evidence = model._weigh(choosing.priors, choosing.method, choosing.replicates, run.fork("evidence"))
        pool, criterion, choices = _replicate(evidence, choosing, run)
        selection = select(criterion, choosing.hpdi, choices)
        findings = evidence.findings + evidence.check(choosing.priors[selection.index], run.fork("check"))
    exact = evidence.replicates is None
    findings = Findings({"method": "exact" if exact else choosing.method}) + findings
    if criterion.flat and np.ptp(evidence.curve.log_evidence) < 0.1:
        findings += Findings(warnings=(f"{CANNOT_TELL} So the null is kept.",))
    return Calibration(
        _about=model._about,
        _provenance=provenance(model, run, "calibrate", choosing.settings()),
        _findings=findings if exact else findings + _pool_findings(pool, choosing.method),
        _model=model,
        _priors=choosing.priors,
        _criterion=replace(criterion),  # without the sorted copies
        _se=evidence.se,
        _selection=selection,
        _curve=evidence.curve,
    )


def _replicate(evidence: Evidence, choosing: Choosing, run: Run) -> tuple[Pool, Criterion, Array]:
    """Double the replicates, up to a cap, while resamples disagree on how much to borrow."""
    pool, pools = evidence.replicate(run.fork("replicates", 0)), 1
    flat = within_noise(evidence.observed, evidence.se)
    while True:
        criterion = Criterion(evidence.observed, pool.excess, pool.weights, _replicated_error(evidence, pool), flat)
        choices = resampled(criterion, choosing.hpdi, run.seed)
        settled = rival_share(criterion.select(choosing.hpdi), choices, choosing.priors) <= OPEN_SHARE
        if settled or not evidence.extendable or pools >= _MOST_POOLS or 2 * pool.excess.size > limits.CELLS:
            return pool, criterion, choices
        for index in range(pools, 2 * pools):
            pool += evidence.replicate(run.fork("replicates", index))
        pools *= 2


def _replicated_error(evidence: Evidence, pool: Pool) -> Array | None:
    """The replicates' error is measured on a few priors, and shared out as the observed errors are."""
    if evidence.replicates is None:
        return None
    return evidence.se * np.sqrt(1 + (pool.errors**2).mean() / max((evidence.se**2).mean(), 1e-20))


def _pool_findings(pool: Pool, method: str) -> Findings:
    error, unreliable = float(np.sqrt((pool.errors**2).mean())), pool.routes["unreliable"]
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
    return Findings(diagnostics, tuple(warnings))
