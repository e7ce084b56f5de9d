"""`design`: from its arguments to its result."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import cache, partial
from typing import Any

from ..._core import checks, limits
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError, warn
from ..._core.priors import CBF, UNIFORM, Fixed, Hypothesis, Prior, as_typed
from ..._core.rule import LEVEL
from ..._evidence.settings import CalibrationSettings
from ..._models.conjugate.exact import ExactModel
from ..._models.front import PublicModel, check_model, resizer
from ..._models.model import Model
from ..._models.sampled import SampledModel
from ..._models.simulating import SimulatingInterface
from ..._models.trials import AnalysisPlan
from ..._results.design import Assessment, DesignRecord, SizeSearch
from ..._results.public import Design
from ..._work.checkpoint import resuming
from ..._work.cluster import on_cluster
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.sharing import sharing_parts
from ..._work.workers import one_blas_thread
from ..comparison import Priors, check_comparators, labelled
from ..provenance import identity, provenance
from ..reversals import reversal_warning
from ..scenarios import trial_rule
from .exact import ExactDesign
from .question import Question, checked_draws
from .simulated import SimulatedDesign
from .size import Search, arms_at
from .summary import Assessor, Power

_PRIORS = (CBF, UNIFORM, Fixed(0))
_LARGEST = 10_000
"""Patients in all, or ten times the planned size if that is more. `Normal` goes ten times as far."""
_FEWEST_SIMULATED = 5
"""Patients in an arm."""
_LISTED_DRAWS = 10


@sharing_parts()
@one_blas_thread()
def design(
    model: PublicModel,
    *,
    truth: Any,
    effect: str | None = None,
    below: float | None = None,
    above: float | None = None,
    alpha: float = 0.025,
    drift_range: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    priors: Priors = _PRIORS,
    power: float | None = None,
    level: float | None = None,
    trials: int = 2000,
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
) -> Design:
    """For each prior, the level that holds the type I error over a range of drift, and the power or size there.

    Parameters
    ----------
    model : GLM, Survival, Binomial, Normal or CustomModel
        As in `simulate`. To find a size, `current` must be `Planned`, and gives the allocation.
    truth : dict, or draws
        The effect to detect, such as ``{"risk_difference": 0.15}``, and any other true values. Draws from a design
        prior are a dict of arrays, a DataFrame or a list of dicts. They add assurance and the average type I error.
    effect, below, above
        A trial succeeds if P(effect < below), or P(effect > above), exceeds the level. The type I error is that with
        the effect on this threshold, so a margin in its place gives a non-inferiority design.
    alpha : float
        The one-sided type I error to hold.
    drift_range : (float, float), or a dict of one parameter's name to that
        The lowest and highest drift, as `simulate` defines it, at which `alpha` must hold. The default is no drift.
    priors : list of priors, or dict of them by label
        As in `compare`. The default is CBF, the uniform prior and no borrowing.
    power : float, optional
        Find the smallest size that has this power with no drift.
    level : float, optional
        Use this level for every prior, and report the type I error that it has.
    trials : int
        Simulated trials that check each level. A prior takes about four times as many in all, at each size.
    grid, null, hpdi, replicates, seed, engine, jobs, progress, checkpoint, scheduler
        As in `simulate`.

    Returns
    -------
    Design
        With `table`, `by_drift`, `by_size` and `successes`.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> planned = cbf.Binomial(cbf.Planned(50), historical=(40, 200), treated=cbf.Planned(100))
    >>> found = design(planned, truth={"risk_difference": 0.15}, above=0, drift_range=(-0.05, 0.05))
    >>> found.table[["prior", "type_i_error", "power"]].round(3)
              prior  type_i_error  power
    0           CBF         0.024  0.632
    1       Uniform         0.024  0.627
    2  No borrowing         0.024  0.488
    """
    checked, draws = check_model(model, planned=True).as_design(), checked_draws(truth)
    rule, further = trial_rule(checked, draws[:1], effect, below, above, LEVEL if level is None else level)
    chosen, alpha = labelled(checked, priors), checks.fraction(alpha, "alpha")
    check_comparators(checked, chosen)
    plan = AnalysisPlan(tuple(chosen.values()), rule, CalibrationSettings.checked(grid, null, hpdi, replicates))
    count, run = checks.integer(trials, "trials", 10, limits.TRIALS), Run.checked(seed, engine, jobs, progress)
    question = Question.checked(checked, rule, level is not None, alpha, draws, drift_range)
    if power is not None and checks.fraction(power, "power") <= alpha:
        raise InputError(f"power must be above alpha, {alpha:g}, such as 0.8.")
    resized = None if power is None else resizer(model)
    checked, caveats = _prepared(checked, question)
    listed = draws[0] if len(draws) == 1 else draws if len(draws) <= _LISTED_DRAWS else "<draws>"
    span = [question.low, question.high]
    settings = {
        "truth": listed,
        "effect": rule.effect,
        rule.side: rule.threshold,
        "alpha": alpha,
        "drift_range": {question.drifting: span} if question.drifting else span,
        "priors": {label: as_typed(prior) for label, prior in chosen.items()},
        "power": power,
        "level": level,
        **({} if checked.exact else {"trials": count}),
        **{name: value for name, value in plan.calibration_settings.settings().items() if name != "method"},
    }
    hashes = {"draws": digest([list(each.items()) for each in draws])} if listed == "<draws>" else {}
    with (
        resuming(checkpoint, run, seed is not None, identity(checked, engine, "design", settings | hashes)) as run,
        on_cluster(None if checked.exact else scheduler, run) as run,
    ):
        assessor, searches, baseline = partial(_assessor, question, count), [], None
        if power is None or resized is None:
            work = assessor(checked, plan, run, "Trials")
            found, diagnostics = work.assessments(), work.diagnostics
        else:
            sized = cache(lambda arms: _prepared(resized(arms).as_design(), question)[0])
            one = partial(_at_its_size, assessor, sized, checked, plan, power, alpha)
            tasks = [partial(one, prior, True) for prior in plan.priors]
            tasks += [partial(one, Fixed(0), False)] * (Fixed(0) not in plan.priors)
            each = _each(tasks, run, checked.exact)
            searches, found = (
                [search for search, _, _ in each],
                [assessment for _, parts, _ in each for assessment in parts],
            )
            baseline = searches[[*plan.priors, Fixed(0)].index(Fixed(0))]
            diagnostics = _together([diagnostics for _, _, diagnostics in each])
    if not checked.exact and alpha * count < 10:
        further += Diagnostics(
            warnings=(f"Fewer than 10 trials lie beyond each level. Raise trials to at least {10 / alpha:,.0f}.",)
        )
    for place, (label, assessment) in enumerate(zip(chosen, found, strict=True)):
        if not searches or not math.isnan(searches[place].size):
            further += reversal_warning(label, [assessment.reversal], "`successes` gives the region of success.")
    origin = provenance(checked, run, "design", settings)
    origin["data_hashes"] |= hashes
    result = DesignRecord(
        info=checked.info,
        provenance=origin,
        diagnostics=diagnostics + caveats + further + checked.assumption_warnings(*plan.priors),
        model=checked,
        rule=rule,
        labels=tuple(chosen),
        truth=_shown(checked, question),
        draws=len(question.draws),
        notes=question.notes,
        assessments=tuple(found),
        searches=tuple(searches[: len(chosen)]),
        baseline=baseline,
    )
    warn(result.own_warnings)
    return Design(result)


def _prepared(model: Model, question: Question) -> tuple[Model, Diagnostics]:
    names = [list(question.null(question.truth)), list(question.truth)]
    return model.for_scenarios(names, question.drifting, question.rule.effect)


def _shown(model: SimulatingInterface, question: Question) -> dict[str, float]:
    """The true values, with only the contrasts that the design speaks of."""
    unasked = set(model.info.no_effect).difference(question.truth, [question.rule.effect])
    return {name: value for name, value in model.true_values(question.truth, {}).items() if name not in unasked}


def _assessor(question: Question, trials: int, model: Model, plan: AnalysisPlan, run: Run, name: str) -> Assessor:
    if isinstance(model, ExactModel):
        return ExactDesign(model, question, plan, run)
    assert isinstance(model, SampledModel)
    return SimulatedDesign(model, question, plan, trials, run, name)


Found = tuple[SizeSearch, list[Assessment], Diagnostics]


def _each(tasks: Sequence[Callable[[Run], Found]], run: Run, exact: bool) -> list[Found]:
    """Exact searches run side by side. A simulated one has work for every worker."""
    if not exact:
        return [task(run) for task in tasks]
    alone = replace(run, jobs=1, progress=False)
    return run.map(lambda task: task(alone), tasks, "Sizes for each prior", threads=True)


def _at_its_size(
    assessor: Callable[[Model, AnalysisPlan, Run, str], Assessor],
    sized: Callable[[tuple[int, ...]], Model],
    model: Model,
    plan: AnalysisPlan,
    power: float,
    alpha: float,
    prior: Prior | str,
    assessed: bool,
    run: Run,
) -> Found:
    planned, plan = model.arm_sizes, replace(plan, priors=(prior,))

    @cache
    def at(step: int) -> Assessor:
        arms = arms_at(planned, step)
        return assessor(sized(arms), plan, run, f"{as_typed(prior)}, {sum(arms):,} patients")

    def power_at(step: int) -> Power:
        """A simulation keeps its trials in the checkpoint, and an exact search its powers."""
        key, store = f"Power under {as_typed(prior)} at step {step}", run.checkpoint if model.exact else None
        if store and (known := store.get(key)):
            return Power(*known)
        found = at(step).power()
        if store:
            store.put(key, astuple(found))
        return found

    largest = max(10 * _LARGEST, 10 * sum(planned))
    if not isinstance(model, ExactModel) or model.rates:
        largest = max(min(10 * sum(planned), limits.BINOMIAL_SIZE), _LARGEST, sum(planned))
    fewest = 1 if model.exact else min(_FEWEST_SIMULATED * (1 + (len(planned) == 1)), min(planned))
    step, search = Search(
        power_at, planned, power, alpha, range(fewest, largest * min(planned) // sum(planned) + 1)
    ).run()
    return search, at(step).assessments() if assessed else [], at(step).diagnostics


def _together(parts: list[Diagnostics]) -> Diagnostics:
    counts = {name: sum(each.values[name] for each in parts) for name in parts[0].values if name != "method"}
    return Diagnostics(parts[0].values | counts, tuple(dict.fromkeys(text for each in parts for text in each.warnings)))
