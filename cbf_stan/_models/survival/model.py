"""Time to an event, from a formula and two studies."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core import checks, parse
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError, warn
from ..._core.priors import SAM, Prior
from ..._data import TIME_TO_EVENT, Design, Planned
from ..._data.formula.terms import parse_formula
from ..._data.steps.options import JOINS
from ..._math.arrays import Array
from ..._work.run import Run
from ..describing import Scale
from ..model import Predictive, SurvivalCurves
from ..origins import is_published
from ..regression.contrasts import Contrasts
from ..regression.likelihood import Likelihood
from ..regression.model import RegressionModel
from ..regression.problem import RegressionProblem
from ..regression.reading import read_design
from . import curves, risk_sets, times
from .censoring import Schedule
from .contrasts import SurvivalContrasts
from .hazards import Baseline, Hazards, censored
from .piecewise import Piecewise
from .stratified import Stratified
from .weibull import Cure, Weibull

BASELINES: dict[str, type[Hazards]] = {
    "piecewise": Piecewise,
    "exponential": Piecewise,
    "weibull": Weibull,
    "cure": Cure,
}
"""The likelihood of each baseline that a user can name."""


class SurvivalProblem(RegressionProblem):
    """A regression on times to an event, whose simulated trials may be censored by a planned schedule."""

    family: Hazards
    schedule: Schedule | None = None
    """The planned follow-up. Without one, a simulated trial is censored as the current study was."""

    def new_trial(self, theta: Array, run: Run) -> Array:
        if self.schedule is None:
            return super().new_trial(theta, run)
        rng, (x, values) = run.rng(), self.likelihood_values(theta[:, None])
        events, entry = self.family.event_times(x, self.current.rows, values, rng), self.current.rows.entry
        # A patient's follow-up starts at the entry.
        waits = events[0] - entry
        followed = self.schedule.censoring(waits, rng)
        return censored(events, np.where(waits <= followed, np.inf, entry + followed)[None])[0]

    def statistics(self, outcomes: Array) -> Array:
        return outcomes.reshape(len(outcomes), -1)


class SurvivalModel(RegressionModel):
    """A proportional hazards model of a current study and a history. `Survival` documents its arguments."""

    problem: SurvivalProblem
    family: Hazards
    problem_class = SurvivalProblem

    def __init__(
        self, formula: str, current: Any, historical: Any, baseline: str, breaks: Any, horizon: Any, **options: Any
    ) -> None:
        self.baseline = checks.choice(baseline, "baseline", BASELINES)
        if breaks is not None and baseline != "piecewise":
            raise InputError(f"breaks are for the piecewise baseline, not for {baseline!r}. Leave them out.")
        self.given_breaks = None if breaks is None else times.checked_breaks(breaks)
        self.given_horizon = None if horizon is None else checks.positive(horizon, "horizon")
        self.read = read_design(formula, current, historical, TIME_TO_EVENT, options)
        self.formula, self.options = (
            formula,
            {name: value for name, value in options.items() if name not in ("table", *JOINS)},
        )
        self.build(self.read.studies.planned)
        warn(self.info.warnings)

    def build(self, for_design: bool) -> None:
        """Set the model up from the data as they were read: the unit of time, the baseline and the horizon.

        With `for_design`, the default breaks and horizon owe nothing to the current outcomes, unless the history is
        only published and so has no times of its own.
        """
        studies, given = self.read.studies, self.read.design
        if plan := given.published and studies.plan:
            given, unit, unit_words = times.planned_times(given, plan, self.given_horizon)
        else:
            unit, unit_words = times.time_unit(given)
        design, notes = times.rescaled(given, unit, self.baseline in ("weibull", "cure"), studies.planned)
        self.schedule = _schedule(studies.plan, unit)
        longest = {"the historical data": float(design.historical.y[0].max(initial=0))}
        if given.published:
            # Only the current study, or its plan, says how long patients are followed.
            lasts = self.schedule.duration + design.current.entry.max() if self.schedule else design.current.y[0].max()
            longest = {"the current trial": float(lasts)}
        elif self.schedule:
            lasts = self.schedule.expected_end(design.historical, len(design.current.x))
            longest["the current trial"] = lasts + float(design.current.entry.max())
        elif not for_design:
            longest["the current trial"] = float(design.current.y[0].max())
        parsed = parse_formula(self.formula, TIME_TO_EVENT)
        timed = [column for part in TIME_TO_EVENT.size_parts(parsed.left_side) for column in part.columns]
        strata_notes, warnings = risk_sets.strata_remarks(design, parsed.strata_term, for_design)
        warnings += times.study_warnings(given, studies.planned, timed)
        arms = given.arms.columns if given.arms else ()
        adjusted = {name for part in (*parsed.right, *parsed.strata) for name in part.columns}.difference(arms)
        if not given.published:
            warnings += risk_sets.weighted_entry_warnings(given, studies.weighted_by, adjusted)
        notes += strata_notes
        stratified, breaks = len(design.strata) > 1, np.zeros(0)
        general = bool(stratified or design.current.entry.any() or design.historical.entry.any())
        family: Baseline = (Cure if self.baseline == "cure" else Weibull)(unit, general)
        if self.baseline in ("piecewise", "exponential"):
            breaks = self._breaks(design, unit, for_design, min(longest.values()))
            warnings += times.break_warnings(breaks, longest, unit)
            family = Piecewise(unit, breaks)
            if self.baseline == "exponential":
                family.title = "Exponential survival"
            else:
                design = times.with_intervals(design, len(breaks) + 1)
                shown = ", ".join(f"{time * unit:.4g}" for time in breaks)
                notes.append(
                    f"The hazard changes at {shown}." if shown else "The hazard has one interval, with no breaks."
                )
        notes += _unborrowed_baseline(design, family, self.options["not_borrowed"])
        self.horizon = (
            float(times.in_unit(self.given_horizon, unit))
            if self.given_horizon
            else _round_down(min(longest.values()) * unit) / unit
        )
        if self.horizon > max(longest.values()):
            warnings.append(
                f"The horizon, {self.horizon * unit:.4g}, is past the longest time of any patient, "
                "so the survival contrasts rest on the baseline's form alone. Choose an earlier one, or check its unit."
            )
        warnings += risk_sets.entry_warnings(design, parsed.left_side, breaks, self.horizon, unit, studies.planned)
        if isinstance(family, Piecewise):
            warnings += risk_sets.empty_interval_warnings(design, family, self.horizon, for_design)
        if self.schedule:
            warnings += times.plan_warnings(self.schedule, longest.get("the historical data"), self.horizon, unit)
        notes.append(
            f"Survival is compared at time {self.horizon * unit:.4g}, and its restricted mean (RMST) up to then. The "
            f"baseline's parameters take {unit:.4g}, {unit_words}, as their unit of time."
        )
        notes = [*times.event_counts(given, studies.planned), *notes]
        design = replace(design, notes=(*design.notes, *notes), warnings=(*design.warnings, *warnings))
        own: dict[str, Any] = {"model": "Survival", "formula": self.formula, "baseline": self.baseline}
        own |= {"breaks": self.given_breaks, "horizon": self.given_horizon}
        likelihood = Stratified(family, design.strata) if stratified else family
        self.set_up(likelihood, replace(self.read, design=design), own, self.options)
        self.observed, self.info = not for_design, replace(self.info, horizon=self.horizon * unit)

    def _breaks(self, design: Design, unit: float, for_design: bool, shortest: float) -> Array:
        """Return the breaks in the history's unit: the user's, or else defaults that lie before the time `shortest`."""
        if self.given_breaks is not None or self.baseline == "exponential":
            return times.in_unit(self.given_breaks or [], unit)
        if design.published and self.schedule:  # a plan has no times of events to put breaks at
            return np.zeros(0)
        breaks = times.default_breaks(list(risk_sets.observed_sides(design, for_design).values()))
        return breaks[(breaks > design.current.entry.min()) & (breaks < shortest)]

    def make_contrasts(self, taken: Sequence[str]) -> Contrasts:
        return SurvivalContrasts(self.family, self.design, taken, self.horizon)

    def before_trial(self) -> "SurvivalModel":
        """Return the design with a fit's horizon, so that a prior and a posterior speak of survival at one time."""
        other = copy.copy(self)
        other.given_horizon = self.given_horizon or self.horizon * self.family.time_unit
        return other.as_design()

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        rate = 1 / self.family.time_unit
        warnings = tuple(
            f"For a survival model SAM's difference is in events per unit of time, and {prior.difference:g} is above "
            f"the historical rate, {centre:.3g}. So only a rate near 0, or one over twice the history's, counts as a "
            f"conflict. For a hazard ratio of 0.7, give {0.3 * centre:.2g}."
            for prior in priors
            if isinstance(prior, SAM) and not self.design.published
            if prior.difference >= (centre := prior.historical_mean or rate)
        )
        return super().assumption_warnings(*priors) + Diagnostics(warnings=warnings)

    def as_design(self) -> "SurvivalModel":
        other = copy.copy(self)
        other.build(for_design=True)
        other.problem.schedule = other.schedule
        del other.read  # a worker needs no tables
        return other

    @property
    def driftable(self) -> tuple[str, ...]:
        return super().driftable if "Intercept" in self.quantities else ("baseline", *self.effects)

    def for_scenarios(
        self, names_by_scenario: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple[RegressionModel, Diagnostics]:
        model, caveats = super().for_scenarios(names_by_scenario, drifting, effect)
        if self.schedule:
            return model, caveats
        warning = (
            "The simulated trials take their censoring from the current study's times and events, so they depend on "
            "its outcomes. For a design, give current as Planned, with accrual and follow_up or events."
        )
        return model, caveats + Diagnostics({"uses_outcomes": True}, (warning,))

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        in_model_unit, scale = super().predict(draws, run), {"time": self.family.time_unit, "event": 1}
        observed, replicated = (
            in_model_unit.observed[self.design.outcome],
            in_model_unit.replicated[self.design.outcome],
        )
        return Predictive(
            {name: observed[index] * factor for index, (name, factor) in enumerate(scale.items())},
            {name: replicated[:, index] * factor for index, (name, factor) in enumerate(scale.items())},
            # An event's density is per unit of the user's time, as the times beside it are.
            lambda: {
                "time": in_model_unit.log_likelihood()[self.design.outcome]
                - observed[1] * np.log(self.family.time_unit)
            },
        )

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        apart = ", ".join(settings["not_borrowed"])
        shared = f"every parameter but {apart}" if apart else "the baseline"
        if is_published(parse.listed(settings["historical"])[0]):
            shared = "only the treatment's effect"
        censoring = (
            "Simulated trials are censored by their planned accrual, follow-up and dropout."
            if "planned" in settings
            else "Replicates are censored by the current study's reverse Kaplan–Meier curve."
        )
        formula, entry = parse_formula(settings["formula"], TIME_TO_EVENT), ""
        within = f" within each stratum of {formula.strata_term}, which has its own baseline" * bool(formula.strata)
        if "entry" in formula.left_side.further:
            entry = (
                " A patient is at risk only after the entry, which is taken to be independent of the time to the "
                "event, given the covariates. Simulated events are drawn given survival until the entry."
            )
        return (
            f"{title}. Hazards are proportional{within}, and the studies share {shared}. The initial prior is normal, "
            f"with the means and SDs that are given below. {censoring}{entry}"
        )

    @staticmethod
    def likelihood_class(settings: dict[str, Any]) -> type[Likelihood]:
        return BASELINES[settings["baseline"]]

    @classmethod
    def usual_null(cls, settings: dict[str, Any], effect: str) -> float | None:
        return None if times.is_baseline(effect) else super().usual_null(settings, _without_stratum(settings, effect))

    @classmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        return super().scale_of(settings, _without_stratum(settings, quantity))

    check_guide = (
        "An event rate that the model misses points to a poor baseline: try the piecewise one, or other breaks. A "
        "trend that it misses points to hazards that are not proportional, so that one hazard ratio, and the "
        "contrasts that rest on it, can mislead."
    )

    def check_statistics(self, outcomes: dict[str, Array]) -> dict[str, Array]:
        return curves.check_statistics(self.design, self.family.time_unit, outcomes["time"], outcomes["event"])

    def survival_curves(self, draws: dict[str, Array]) -> SurvivalCurves:
        values, observed = np.array([draws[name].ravel() for name in self.quantities]), self.problem.observed
        return curves.survival_curves(self.family, self.design, self.contrasts, self.horizon, observed, values)


def _without_stratum(settings: dict[str, Any], name: str) -> str:
    """Return "shape" for a stratum's "shape[A]", and likewise for a latent rate. Any other name stays as it is."""
    is_auxiliary = f"log_{name}" in settings.get("initial_mean", ()) and name.startswith(("shape[", "latent_rate["))
    return name.partition("[")[0] if is_auxiliary else name


def _unborrowed_baseline(design: Design, family: Baseline, not_borrowed: Any) -> list[str]:
    """Return a note if `not_borrowed` names "baseline", and a part of that is borrowed all the same.

    Raise an `InputError` if a covariate has taken that name from the hazard.
    """
    has_own_name = len(design.intercepts) > 1 or "Intercept" not in design.intercepts
    if not has_own_name or "baseline" not in (
        not_borrowed if isinstance(not_borrowed, list | tuple) else [not_borrowed]
    ):
        return []
    if 0 not in (places := design.terms["baseline"]):
        raise InputError(
            "not_borrowed names 'baseline', which is both a covariate and the baseline hazard. Write 'Intercept' "
            f"for the hazard, or a coefficient's name, such as {design.names[places[0]]!r}."
        )
    # The family is still that of one stratum, so a name may have a stratum's label that it lacks.
    named = {str(name).removeprefix("log_").partition("[")[0] for name in parse.listed(not_borrowed)}
    borrowed = " and ".join(name for name in family.auxiliary if name not in named)
    return [f"not_borrowed leaves out only the baselines' levels: each stratum's {borrowed} is borrowed."] * bool(
        borrowed
    )


def _round_down(time: float) -> float:
    """Return the time rounded down to two significant digits."""
    step = 10.0 ** (np.floor(np.log10(time)) - 1) if time > 0 else 1.0
    return float(np.floor(time / step * (1 - 1e-6)) * step)


def _schedule(plan: Planned | None, unit: float) -> Schedule | None:
    """Return a planned trial's follow-up in the history's unit of time, or None if the trial is not planned."""
    if plan is None:
        return None
    if plan.follow_up is None and plan.events is None:
        raise InputError(
            "A planned survival trial needs an end: give Planned a follow_up (--follow-up), after its accrual, or a "
            "number of events (--events) to stop at."
        )
    accrual = plan.accrual or 0.0
    duration = np.inf if plan.follow_up is None else (accrual + plan.follow_up) / unit
    return Schedule(accrual / unit, duration, (plan.dropout or 0.0) * unit, plan.events)
