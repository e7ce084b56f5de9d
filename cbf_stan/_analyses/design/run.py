"""The public function `design`, which checks its arguments, assesses each prior, and assembles the result."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import cache, partial
from typing import Any

from ..._core import checks, limits
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError, warn
from ..._core.priors import UNIFORM, Fixed, Hypothesis, Prior, as_typed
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
from ..comparison import TRIAL_PRIORS, Priors, check_comparators, labelled
from ..provenance import identity, provenance
from ..reversals import reversal_warning
from ..scenarios import trial_rule
from .exact import ExactDesign
from .question import Question, checked_draws, mean_truth
from .simulated import SimulatedDesign
from .size import Search, arms_at
from .summary import Assessor, Power

_LARGEST_SIZE = 10_000
"""A search goes up to this many patients, or ten times the planned size if that is more.

`Normal` goes to ten times this number.
"""
_FEWEST_SIMULATED = 5
"""The fewest patients in an arm that a simulated search tries, or half of the fewest with one arm."""
_LISTED_DRAWS = 10
"""The most draws of the truth that a result's settings list. More are kept only as a hash."""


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
    priors: Priors = TRIAL_PRIORS,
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
    """Find each prior's level that holds the type I error over a range of drift, and the power or size there.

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
        As in `compare`. The default is CBF, the uniform prior and no borrowing. For a single-arm `Binomial` or
        `Normal` it is pooling, ``Fixed(0.5)`` and the uniform prior.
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
    >>> result = design(planned, truth={"risk_difference": 0.15}, above=0, drift_range=(-0.05, 0.05))
    >>> result.table[["prior", "type_i_error", "power"]].round(3)
              prior  type_i_error  power
    0           CBF         0.024  0.632
    1       Uniform         0.024  0.627
    2  No borrowing         0.024  0.488
    """
    checked = check_model(model, planned=True).as_design()
    draws = list(map(checked.info.with_shown_names, checked_draws(truth)))
    typical = [mean_truth(draws)]
    checked = checked.given_truths(typical)
    rule, cautions = trial_rule(checked, draws[:1], effect, below, above, LEVEL if level is None else level)
    labelled_priors = labelled(checked, priors)
    alpha = checks.fraction(alpha, "alpha")
    check_comparators(checked, labelled_priors)
    plan = AnalysisPlan(
        tuple(labelled_priors.values()), rule, CalibrationSettings.checked(grid, null, hpdi, replicates)
    )
    count = checks.integer(trials, "trials", 10, limits.TRIALS)
    run = Run.checked(seed, engine, jobs, progress)
    question = Question.checked(checked, rule, level is not None, alpha, draws, drift_range)
    if power is not None and checks.fraction(power, "power") <= alpha:
        raise InputError(f"power must be above alpha, {alpha:g}, such as 0.8.")
    resized = None if power is None else resizer(model)
    checked, caveats = _for_scenarios(checked, question)
    recorded_truth = draws[0] if len(draws) == 1 else draws if len(draws) <= _LISTED_DRAWS else "<draws>"
    span = [question.low, question.high]
    settings = {
        "truth": recorded_truth,
        "effect": rule.effect,
        rule.side: rule.threshold,
        "alpha": alpha,
        "drift_range": {question.drifting: span} if question.drifting else span,
        "priors": {label: as_typed(prior) for label, prior in labelled_priors.items()},
        "power": power,
        "level": level,
        **({} if checked.exact else {"trials": count}),
        **{name: value for name, value in plan.calibration_settings.settings().items() if name != "method"},
    }
    hashes = {"draws": digest([list(draw.items()) for draw in draws])} if recorded_truth == "<draws>" else {}
    with (
        resuming(checkpoint, run, seed is not None, identity(checked, engine, "design", settings | hashes)) as run,
        on_cluster(None if checked.exact else scheduler, run) as run,
    ):
        assessor = partial(_assessor, question, count)
        searches, baseline = [], None
        if power is None or resized is None:
            as_planned = assessor(checked, plan, run, "Trials")
            assessments = as_planned.assessments()
            diagnostics = as_planned.diagnostics
        else:
            sized = cache(lambda arms: _for_scenarios(resized(arms).as_design().given_truths(typical), question)[0])
            search_under = partial(_search_size, assessor, sized, checked, plan, power, alpha)
            tasks = [partial(search_under, prior, True) for prior in plan.priors]
            # The size with no borrowing is the baseline, whether or not it was asked for. A single arm has none.
            has_baseline = not checked.info.uncontrolled
            if has_baseline and Fixed(0) not in plan.priors:
                tasks.append(partial(search_under, Fixed(0), False))
            searched = _run_searches(tasks, run, checked.exact)
            searches = [search for search, _, _ in searched]
            assessments = [assessment for _, parts, _ in searched for assessment in parts]
            baseline = searches[[*plan.priors, Fixed(0)].index(Fixed(0))] if has_baseline else None
            diagnostics = _total_diagnostics([diagnostics for _, _, diagnostics in searched])
    if not checked.exact and alpha * count < 10:
        cautions += Diagnostics(
            warnings=(f"Fewer than 10 trials lie beyond each level. Raise trials to at least {10 / alpha:,.0f}.",)
        )
    for place, (label, assessment) in enumerate(zip(labelled_priors, assessments, strict=True)):
        if not searches or not math.isnan(searches[place].size):
            cautions += reversal_warning(label, [assessment.reversal], "`successes` gives the region of success.")
    origin = provenance(checked, run, "design", settings)
    origin["data_hashes"] |= hashes
    result = DesignRecord(
        info=checked.info,
        provenance=origin,
        diagnostics=diagnostics + caveats + cautions + checked.assumption_warnings(*plan.priors),
        model=checked,
        rule=rule,
        labels=tuple(labelled_priors),
        truth=_reported_truth(checked, question),
        draws=len(question.draws),
        notes=question.notes,
        assessments=tuple(assessments),
        searches=tuple(searches[: len(labelled_priors)]),
        baseline=baseline,
    )
    warn(result.own_warnings)
    return Design(result)


def _for_scenarios(model: Model, question: Question) -> tuple[Model, Diagnostics]:
    """Return the model that is ready for the question's null and its truth, and the caveats on their results."""
    names = [list(question.null(question.truth)), list(question.truth)]
    return model.for_scenarios(names, question.drifting, question.rule.effect)


def _reported_truth(model: SimulatingInterface, question: Question) -> dict[str, float]:
    """Return the true values to report, with only the contrasts that the truth or the rule names."""
    unasked = set(model.info.no_effect).difference(question.truth, [question.rule.effect]) | model.info.aliases.keys()
    return {name: value for name, value in model.true_values(question.truth, {}).items() if name not in unasked}


def _assessor(question: Question, trials: int, model: Model, plan: AnalysisPlan, run: Run, name: str) -> Assessor:
    """Return the exact assessor for a conjugate model, or else a simulated one whose seeds `name` labels."""
    if isinstance(model, ExactModel):
        return ExactDesign(model, question, plan, run)
    assert isinstance(model, SampledModel)
    return SimulatedDesign(model, question, plan, trials, run, name)


SearchResult = tuple[SizeSearch, list[Assessment], Diagnostics]
"""One prior's search for a size, its assessment at that size if one was asked for, and the diagnostics there."""


def _run_searches(tasks: Sequence[Callable[[Run], SearchResult]], run: Run, exact: bool) -> list[SearchResult]:
    """Return each search's result. Exact ones run side by side, while a simulated one has work for every worker."""
    if not exact:
        return [task(run) for task in tasks]
    alone = replace(run, jobs=1, progress=False)
    return run.map(lambda task: task(alone), tasks, "Sizes for each prior", threads=True)


def _search_size(
    assessor: Callable[[Model, AnalysisPlan, Run, str], Assessor],
    sized: Callable[[tuple[int, ...]], Model],
    model: Model,
    plan: AnalysisPlan,
    power: float,
    alpha: float,
    prior: Prior | str,
    assessed: bool,
    run: Run,
) -> SearchResult:
    """Search for the smallest size that has this power under one prior, and assess it there if `assessed`.

    `model` has the planned size, and `sized` makes the same model with other arms' sizes.
    """
    planned = model.arm_sizes
    plan = replace(plan, priors=(prior,))

    @cache
    def assessor_at(step: int) -> Assessor:
        arms = arms_at(planned, step)
        return assessor(sized(arms), plan, run, f"{as_typed(prior)}, {sum(arms):,} patients")

    def power_at(step: int) -> Power:
        """Return the step's power. A simulation keeps its trials in the checkpoint, and an exact search its powers."""
        key = f"Power under {as_typed(prior)} at step {step}"
        store = run.checkpoint if model.exact else None
        if store and (known := store.get(key)):
            return Power(*known)
        computed = assessor_at(step).power()
        if store:
            store.put(key, astuple(computed))
        return computed

    largest = max(10 * _LARGEST_SIZE, 10 * sum(planned))
    if not isinstance(model, ExactModel) or model.rates:
        largest = max(min(10 * sum(planned), limits.BINOMIAL_SIZE), _LARGEST_SIZE, sum(planned))
    fewest = 1 if model.exact else min(_FEWEST_SIMULATED * (1 + (len(planned) == 1)), min(planned))
    steps = range(fewest, largest * min(planned) // sum(planned) + 1)
    step, search = Search(power_at, planned, power, alpha, steps).run()
    return search, assessor_at(step).assessments() if assessed else [], assessor_at(step).diagnostics


def _total_diagnostics(parts: list[Diagnostics]) -> Diagnostics:
    """Return several searches' diagnostics as one, with their counts added and each warning given once."""
    names = [name for name in parts[0].values if name != "method"]
    counts = {name: (max if name == "screen_error" else sum)(part.values[name] for part in parts) for name in names}
    return Diagnostics(parts[0].values | counts, tuple(dict.fromkeys(text for part in parts for text in part.warnings)))
