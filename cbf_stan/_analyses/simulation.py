"""The public function `simulate`, which turns scenarios and a success rule into operating characteristics."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .._core import checks, limits
from .._core.diagnostics import Diagnostics
from .._core.errors import InputError, warn
from .._core.priors import UNIFORM, Hypothesis, as_typed
from .._core.rule import LEVEL, Rule
from .._evidence.settings import CalibrationSettings
from .._models.front import PublicModel, check_model
from .._models.trials import AnalysisPlan, Routes, Trials, characteristics, probabilities
from .._results.public import Simulation
from .._results.simulation import Scenario, SimulationRecord, is_null
from .._work.checkpoint import resuming
from .._work.cluster import on_cluster
from .._work.run import Run
from .._work.workers import one_blas_thread
from .comparison import TRIAL_PRIORS, Priors, check_comparators, labelled
from .provenance import identity, provenance
from .reversals import reversal_warning
from .scenarios import checked_drifts, trial_rule, trial_warnings

_MOST_SCENARIOS = 1000
_FEWEST_FOR_OUTLIERS = 100
"""With fewer trials than this, one of them may make half of the squared error by chance."""


def simulate(
    model: PublicModel,
    *,
    truth: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    drift: Sequence[float] | Mapping[str, Sequence[float]] = (0.0,),
    effect: str | None = None,
    below: float | None = None,
    above: float | None = None,
    level: float = LEVEL,
    priors: Priors = TRIAL_PRIORS,
    trials: int = 1000,
    grid: Sequence[Hypothesis] | None = None,
    null: Hypothesis = UNIFORM,
    hpdi: float = 0.75,
    replicates: int | None = None,
    seed: int | None = None,
    engine: str = "stanli",
    jobs: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Simulation:
    """Find the type I error, power, bias and coverage of a design, with CBF choosing its prior in every trial.

    Parameters
    ----------
    model : GLM, Survival, Binomial, Normal or CustomModel
        Gives the history and the design. Its current outcomes are ignored, and `current` may be `Planned`.
    truth : dict or list of dicts, optional
        True values by name, such as ``{"treatment": -0.5}``. The rest take the history's estimates. With a
        `Published` history, give all that it does not; the error lists them.
        A coefficient of the treatment, or a contrast, moves the treated arm and leaves the control arm.
    drift : list of float, or a dict of one parameter's name to that list
        Amounts added to the true "theta" or "Intercept", to every log hazard of a piecewise "baseline", or to
        the named parameter. Each truth is run at each drift.
    effect, below, above, level
        A trial succeeds if P(effect < below), or P(effect > above), exceeds `level`. If `truth` sets one
        contrast of a regression, that is the default effect.
    priors : list of priors, or dict of them by label
        As in `compare`. The default is CBF, the uniform prior and no borrowing. For a single-arm `Binomial` or
        `Normal` it is pooling, ``Fixed(0.5)`` and the uniform prior.
    trials : int
        Simulated trials in each scenario. `Binomial` and `Normal` need none.
    grid, null, hpdi, replicates, seed, engine, jobs, progress
        As in `calibrate`; the default of `replicates` is 300 here.
    checkpoint : path, optional
        A file that keeps the finished trials, so that an interrupted run resumes.
    scheduler : str, optional
        The address of a Dask scheduler to run simulated trials on. `Binomial` and `Normal` run here.

    Returns
    -------
    Simulation
        With `table`, `scenarios` and `threshold`.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> design = cbf.Binomial(current=cbf.Planned(100), historical=(20, 100))
    >>> simulate(design, drift=[0.1], above=0.2).table.round(2)[["prior", "truth", "coverage"]]
              prior  truth  coverage
    0           CBF    0.3      0.82
    1       Uniform    0.3      0.92
    2  No borrowing    0.3      0.95
    """
    checked = check_model(model, planned=True).as_design()
    given_truths = list(map(checked.info.with_shown_names, _checked_truths(truth)))
    checked = checked.given_truths(given_truths)
    rule, cautions = trial_rule(checked, given_truths, effect, below, above, level)
    labelled_priors = labelled(checked, priors)
    check_comparators(checked, labelled_priors)
    plan = AnalysisPlan(
        tuple(labelled_priors.values()), rule, CalibrationSettings.checked(grid, null, hpdi, replicates)
    )
    count = checks.integer(trials, "trials", 2, limits.TRIALS)
    run = Run.checked(seed, engine, jobs, progress)
    drifting, drifts = checked_drifts(checked, drift)
    cases = [(index, amount) for index in range(len(given_truths)) for amount in drifts]
    if len(cases) > _MOST_SCENARIOS or len(cases) * count > 10 * limits.TRIALS:
        raise InputError(f"The limits are {_MOST_SCENARIOS:,} scenarios and {10 * limits.TRIALS:,} trials in all.")
    with one_blas_thread():
        truths = [
            checked.true_values(given_truths[index], {drifting: amount} if amount else {}) for index, amount in cases
        ]
        names = [list(given_truths[index]) for index, _ in cases]
        checked, caveats = checked.for_scenarios(names, drifting if any(drifts) else "", rule.effect)
    # A contrast joins the true values where the simulation speaks of it.
    unasked = set(checked.info.no_effect) - set(checked.usual_contrasts)
    unasked = unasked.difference([rule.effect, drifting], *names)
    truths = [{name: value for name, value in values.items() if name not in unasked} for values in truths]
    settings = {
        "truth": given_truths,
        "drift": {drifting: drifts} if drifting else drifts,
        "effect": rule.effect,
        rule.side: rule.threshold,
        "level": rule.level,
        "priors": {label: as_typed(prior) for label, prior in labelled_priors.items()},
        "trials": count,
        **{name: value for name, value in plan.calibration_settings.settings().items() if name != "method"},
    }
    with (
        resuming(checkpoint, run, seed is not None, identity(checked, engine, "simulate", settings)) as run,
        on_cluster(scheduler, run) as run,
        one_blas_thread(),
    ):
        rows, scenarios, reversals_by_scenario, routes = [], [], [], Routes()
        for number, analysed in enumerate(checked.run_trials(plan, truths, count, run)):
            setting, amount = cases[number]
            columns = {"scenario": number, "setting": setting, "drift": amount}
            rows += [columns | row for row in _rows(analysed, labelled_priors, rule, checked.exact)]
            scenarios.append(Scenario(amount, analysed.values, probabilities(analysed.results, rule), analysed.weights))
            reversals_by_scenario.append(analysed.reversals)
            routes += analysed.routes
            if not checked.exact:
                cautions += _outlier_warning(analysed, rule)
    for label, reversals in zip(labelled_priors, zip(*reversals_by_scenario, strict=True), strict=False):
        cautions += reversal_warning(label, reversals, "cbf.design with this level gives the region of success.")
    result = SimulationRecord(
        info=checked.info,
        provenance=provenance(checked, run, "simulate", settings),
        diagnostics=_diagnostics(rows, None if checked.exact else routes, count)
        + caveats
        + cautions
        + checked.assumption_warnings(*plan.priors),
        model=checked,
        rule=rule,
        labels=tuple(labelled_priors),
        scenarios=tuple(scenarios),
        rows=rows,
        boundaries=analysed.boundaries,
    )
    warn(result.own_warnings)
    return Simulation(result)


def _rows(trials: Trials, labels: Iterable[str], rule: Rule, exact: bool) -> Iterator[dict[str, Any]]:
    """Yield one scenario's row of operating characteristics under each prior."""
    truth = trials.values[rule.effect]
    for prior, (label, results) in enumerate(zip(labels, trials.results, strict=True)):
        approximation = trials.approximations[prior] if trials.approximations else None
        yield {
            "truth": truth,
            "null": is_null(trials.values, rule),
            "prior": label,
            **characteristics(results, trials.weights, truth, rule, exact, approximation),
            **(trials.measures[prior] if trials.measures else {}),
        }


def _outlier_warning(trials: Trials, rule: Rule) -> Diagnostics:
    """Return a warning if, under any prior, a hundredth of the trials make over half of the squared error."""
    errors = np.sort(np.nan_to_num(np.abs(trials.results[..., 1] - trials.values[rule.effect]), posinf=1e300), axis=1)
    squares, few = (errors / np.maximum(errors[:, -1:], 1e-300)) ** 2, max(errors.shape[1] // 100, 1)
    if errors.shape[1] < _FEWEST_FOR_OUTLIERS or (squares[:, -few:].sum(axis=1) <= squares.sum(axis=1) / 2).all():
        return Diagnostics()
    warning = (
        f"A few trials with extreme estimates of {rule.effect}, as where an arm has no events, make most of the RMSE. "
        "So the bias, RMSE and width may be off by far more than their errors. Success and coverage are not affected. "
        "For a ratio, take the coefficient or a difference as the effect; otherwise use a narrower initial prior."
    )
    return Diagnostics(warnings=(warning,))


def _checked_truths(truth: Any) -> list[dict[str, float]]:
    """Return the user's `truth` as a list of dicts of numbers. None gives one dict that sets nothing."""
    given = [truth or {}] if truth is None or isinstance(truth, Mapping) else truth
    if not isinstance(given, list | tuple) or not given or not all(isinstance(values, Mapping) for values in given):
        raise InputError(f"truth must be a dict of true values by name, or a list of such dicts, not {truth!r:.60}.")
    return [{name: checks.number(value, f"The true {name}") for name, value in values.items()} for values in given]


def _diagnostics(rows: list[dict[str, Any]], routes: Routes | None, count: int) -> Diagnostics:
    """Return the totals of failed and flagged analyses in the table's rows, of `count` trials each, with warnings.

    `routes` counts the simulated analyses, and is None if every outcome was enumerated.
    """
    failed, flagged = (sum(row[name] for row in rows) for name in ("failed", "flagged"))
    warnings = trial_warnings(failed, max(row["flagged"] for row in rows) / count, "; see the column 'flagged'")
    values = {"method": "simulation" if routes else "exact", "failed": failed, "flagged": flagged}
    return Diagnostics(values | (asdict(routes) if routes else {}), tuple(warnings))
