"""Generalized linear models, from a formula and two studies."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError, warn
from ..._core.model_info import ModelInfo
from ..._core.priors import (
    MAP,
    Commensurate,
    Comparator,
    ControlPrior,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    informative_part,
    pools_studies,
)
from ..._data import BINARY, CONTINUOUS, COUNT, TIME_TO_EVENT, Design, Rows, Studies, build_design, load_studies
from ..._data.formula.terms import parse_formula
from ..._data.planned import planned_arms
from ..._data.steps.options import step_settings
from ..._evidence.records import Evidence
from ..._evidence.separate import SeparateEvidence
from ..._evidence.stan import Sampling
from ..._math.arrays import Array
from ..._math.distribution import Weighted
from ..._math.newton import laplace
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.workers import one_blas_thread
from ..conflict import sampled_conflict
from ..glm import FAMILIES, Family, Likelihood
from ..model import GROUPED_PLAN, Fit, Predictive
from ..origins import sources, study_labels
from ..prior_summary import PriorSummary, StudyEstimate
from ..sampled import SampledModel
from ..trials import AnalysisPlan
from .borrowing import historical_size, not_borrowed_columns, study_events, study_sizes, treatment_columns
from .centring import centring_note, find_centring
from .comparators import fit_commensurate, fit_robust, informative_weight
from .contrasts import Contrasts, MeanOutcome, why_no_contrasts
from .control import Control
from .description import describe
from .effect import default_effect, lacks_controls, unknown_control
from .heterogeneity import confounding, heterogeneity
from .hierarchy import Hierarchy
from .initial_prior import InitialPrior, informative_warning, parameter_names, prior_arguments
from .misfit import Misfit, find_misfit, unequal_variance_warnings
from .problem import GLMProblem
from .scenarios import Scenarios
from .separate import SeparateProblem
from .separate_fit import analyse_separate, fit_separate, has_separate_deltas

_EACH = "each have their own delta under a Beta prior, and share one that is fixed"
_LEFT = "What not_borrowed leaves to borrow"


def read_design(
    formula: str, current: Any, historical: Any, support: str, options: Mapping[str, Any]
) -> tuple[Studies, Design, dict[str, Any]]:
    """With the settings that say how they were read."""
    table, study, control, missing = (options[name] for name in ("table", "study", "control", "missing"))
    outcome = {"binary": BINARY, "count": COUNT, "real": CONTINUOUS, "survival": TIME_TO_EVENT}[support]
    used, timed = parse_formula(formula, outcome).columns, outcome.is_timed
    studies = load_studies(current, historical, table=table, study=study, timed=timed, used=used, options=options)
    with one_blas_thread():
        design = build_design(formula, studies, outcome=outcome, missing=missing, control=control)
    warnings = tuple(dict.fromkeys(studies.warnings + design.warnings))
    design = replace(design, notes=studies.notes + design.notes, warnings=warnings)
    named = {str(name): str(value) for name, value in (control or {}).items()}
    settings = sources(current, historical, table, study) | step_settings(options)
    return studies, design, settings | {"control": named, "missing": missing}


class RegressionModel(SampledModel):
    """See `GLM`."""

    problem: GLMProblem
    problem_class = GLMProblem
    ranks_rows = True

    def __init__(self, formula: str, current: Any, historical: Any, family: str, **options: Any) -> None:
        if isinstance(family, str) and family.casefold() == "binomial":
            raise InputError(
                'R\'s binomial family is named here by its link. Use family="logistic", "probit" or "cloglog".'
            )
        kind = FAMILIES[checks.choice(family, "family", FAMILIES)]
        studies, design, settings = read_design(formula, current, historical, kind.support, options)
        self.set_up(kind, design, studies, {"model": "GLM", "formula": formula, "family": family} | settings, options)
        warn(self.info.warnings)

    def set_up(
        self, kind: Likelihood, design: Design, studies: Studies, settings: dict[str, Any], options: Mapping[str, Any]
    ) -> None:
        if studies.planned and (design.current.trials != 1).any():
            raise InputError(GROUPED_PLAN)
        recoded = not np.array_equal(design.coding, np.eye(len(design.names)))
        self.centring = find_centring(design, np.eye(len(design.names)))
        if self.centring.means:
            design = replace(design, coding=design.coding @ find_centring(design, design.coding).matrix)
        self.design, self.family, self.planned_arms = design, kind, planned_arms(studies.plan)
        self.initial = options["initial_mean"], options["initial_sd"], options["initial_cov"]
        self.apart = not_borrowed_columns(options["not_borrowed"], design)
        self.contrasts = self.make_contrasts((*design.names, *kind.auxiliary))
        self.historical_size = historical_size(kind, design, studies, self.apart)
        unshared = [design.names[index] for index in self.apart]
        ratios = [name for name in design.names if name not in design.intercepts] if design.intercepts else []
        notes = design.notes + ((f"Not borrowed: {', '.join(unshared)}.",) if unshared else ())
        each, labels = (
            has_separate_deltas(options["deltas"], design.historical.study),
            study_labels(settings["historical"]),
        )
        if each:
            notes = tuple(note.replace("are stacked under one delta", _EACH) for note in notes)
        if studies.planned and isinstance(kind, Family) and kind.support == "count":
            own, past = (kind.exposure(rows.trials, rows.offset).sum() for rows in (design.current, design.historical))
            notes += (f"The planned exposure is {own:,.6g} in all, and the historical one {past:,.6g}.",)
        self.outcome = design.outcome
        sizes = study_sizes(design, studies, self.apart, self.historical_size, kind.support == "count")
        self.info = ModelInfo(
            f"{kind.title}: {settings['formula']}",
            settings | {"not_borrowed": unshared} | ({"deltas": "each"} if each else {}),
            {name: digest(*getattr(design, name).content) for name in ("current", "historical")}
            | ({"studies": digest(design.historical.study)} if each else {}),
            design.description,
            "",
            0.0,
            dict.fromkeys(ratios, kind.ratio) if kind.ratio else {},
            notes,
            planned=studies.planned,
            why_no_contrasts=why_no_contrasts(design),
            recoded=recoded,
            unit=self.historical_size.unit,
            events_per_patient=(size := self.historical_size).events and size.events / size.count,
            studies=labels,
            study_sizes=tuple(sizes) if labels else (),
            study_events=tuple(study_events(design, self.apart)) if each and size.events else (),
            each=each,
            rows_kept=studies.rows_kept(len(design.current.x), design.historical.study),
        )
        self.set_prior(design.historical if studies.planned else design.current)
        said = [design.arms.sentence] if design.arms else unknown_control(design, self.apart, _LEFT)
        effect = default_effect(design, self.problem.contrasts)
        with one_blas_thread():
            disagreement = heterogeneity(kind, design, self.apart)
            self.confounding = confounding(kind, design, self.apart)
        self.info = replace(
            self.info,
            notes=notes + self._centring_notes(),
            uncontrolled=lacks_controls(design, effect),
            effect=effect.name,
            effect_is_clear=effect.is_clear,
            effect_caveat=effect.caveat,
            arms=" ".join(filter(None, [*said, effect.note])),
            no_effect=self.problem.contrasts.no_effect,
            heterogeneity=disagreement,
        )

    def _centring_notes(self) -> tuple[str, ...]:
        means = self.centring.means
        return (centring_note(means, self.initial_prior.is_centred),) if means else ()

    @property
    def informs_delta(self) -> bool:
        """Shared slopes say nothing of whether the controls' level has moved. A borrowed treated arm does."""
        treated = treatment_columns(self.design)
        return not self.info.uncontrolled or bool(self.problem.past_rows[0].x[:, treated].any())

    def make_contrasts(self, taken: Sequence[str]) -> Contrasts:
        kind, design = self.family, self.design
        assert isinstance(kind, Family)
        return Contrasts(lambda x: MeanOutcome(kind, x, design), f"the {kind.outcome}", kind.contrasts, design, taken)

    def make_problem(self, apart: Sequence[int]) -> GLMProblem:
        return self.problem_class(self.family, self.design, *self.prior, apart, self.historical_size, self.contrasts)

    def set_prior(self, scale: Rows) -> None:
        """The default initial prior may follow the outcomes of these rows."""
        design, kind, count = self.design, self.family, len(self.design.names)
        names, outcomes = parameter_names(design, kind.auxiliary), scale.y - scale.offset
        default, has_covariance = kind.default_prior(outcomes, design.current.x), self.initial[2] is not None
        self.initial_prior = stated = InitialPrior.of(names, default, self.centring.matrix, *self.initial)
        self.prior, self.observed = stated.in_coding(design.coding), scale is design.current
        vars(self).pop("misfit", None)  # a copy that is made into a design must not keep that of the current outcomes
        with one_blas_thread():
            self.problem = problem = self.make_problem(self.apart)
            target = problem.current_target() if self.observed else problem.history_target()
            mode = target.basis.natural(laplace(target, 1.0, np.zeros((1, target.dimension)))[0].T)[problem.shown, 0]
            pulled = (np.linalg.solve(stated.to_coding(design.coding), mode) - stated.mean) / stated.sd
            conflict = self.conflict() if self.observed else ""
        x = design.current.x @ stated.to_formula[:count, :count]
        warnings = informative_warning(names, x, kind.unit(outcomes), stated.sd, pulled)
        warnings += unknown_control(design, self.apart, _LEFT) if design.arms else ()
        centre = {"initial_prior_at": self.centring.means} if stated.is_centred else {}
        self.info = replace(
            self.info,
            settings=self.info.settings | stated.settings(count, has_covariance) | centre,
            initial_arguments=stated.arguments(count, has_covariance),
            warnings=design.warnings + warnings,
            conflict=conflict,
        )

    def conflict(self) -> str:
        problem, design = self.problem, self.design
        both = problem.target(problem.observed[None])
        means = {f"{self.contrasts.outcome} in the current patients": self.contrasts.overall}
        # The arms' means stand for the intercept and the treatment, whose values depend on the coding.
        hidden = set(design.intercepts)
        if (arms := design.arms) and design.by_arm:
            names = (f"{self.contrasts.outcome} with {arms.name} = {label}" for label in arms.labels)
            means = dict(zip(names, problem.contrasts.means, strict=True))
            hidden |= {design.names[index] for column in arms.columns for index in design.terms[column]}

        def compared(theta: Array) -> dict[str, Array]:
            values = problem.quantities(both, theta)
            slopes = {name: each for name, each in zip(problem.names, values, strict=True) if name not in hidden}
            return {name: mean(values) for name, mean in means.items()} | slopes

        history = problem.history_in_trial_coordinates()
        return sampled_conflict(both, history, np.zeros(problem.dimension), compared)

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        return Scenarios(self.make_problem(()) if self.apart else self.problem, self.design).values(truth, drift)

    def for_scenarios(
        self, names_by_scenario: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple["RegressionModel", Diagnostics]:
        design = self.design
        # With the intercept set too, no arm is left to the history.
        named = {drifting}.union(
            *(each for each in names_by_scenario if not (design.intercepts and set(design.intercepts) <= set(each)))
        )
        places = [place for place, name in enumerate(design.names) if name in named]
        return self, Diagnostics(warnings=unknown_control(design, places, "The arm that keeps the history's value"))

    def before_trial(self) -> "RegressionModel":
        return self.as_design()

    def as_design(self) -> "RegressionModel":
        other = copy.copy(self)
        other.set_prior(self.design.historical)
        return other

    def evidence(self, priors: Sequence[Hypothesis], method: str, replicates: int | None, run: Run) -> Evidence:
        if not self.info.each:
            return super().evidence(priors, method, replicates, run)
        if method == "bridge":
            raise InputError(
                'method="bridge" takes one delta for all the studies. With deltas="each" use method="auto", which '
                "checks the selected prior's marginal likelihood by bridge sampling."
            )
        return SeparateEvidence(SeparateProblem(self.problem, self.design.historical.study), priors, replicates, run)

    def fit_power(self, prior: Hypothesis | Fixed, sampling: Sampling, run: Run) -> Fit:
        if not self.info.each or isinstance(prior, Fixed):
            return super().fit_power(prior, sampling, run)
        separate = SeparateProblem(self.problem, self.design.historical.study)
        return self.with_cdfs(*fit_separate(separate, self.info, prior, sampling, run))

    def analyse_each(self, plan: AnalysisPlan, prior: Hypothesis | str, trial: Run) -> tuple[Weighted, float, bool]:
        return analyse_separate(
            SeparateProblem(self.problem, self.design.historical.study), self.info, plan, prior, trial
        )

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        """A δ for each study still leaves them one copy of what is not borrowed."""
        biased = self.confounding and any(pools_studies(prior, False) for prior in priors)
        # A design takes its true values from the history, whether or not it borrows.
        uses_history = not self.observed or any(prior != Fixed(0) for prior in priors)
        warnings = (*[self.confounding] * bool(biased), *self.misfit.current, *self.misfit.historical * uses_history)
        return super().assumption_warnings(*priors) + Diagnostics(warnings=warnings)

    @cached_property
    def misfit(self) -> Misfit:
        """The warnings that the outcomes do not follow the likelihood."""
        with one_blas_thread():
            return find_misfit(self.family, self.design, self.apart, self.observed)

    @property
    def main_effects(self) -> list[str]:
        """The default effect or, where that is not clear, the arms' differences; with none of those, every slope."""
        info = self.info
        differences = [name for name, null in info.no_effect.items() if null == 0]
        return [info.effect] if info.effect_is_clear else differences or list(info.ratios or self.design.names[1:])

    def fit_warnings(self, delta: float) -> tuple[str, ...]:
        warnings = super().fit_warnings(delta)
        if self.family.support != "real":
            return warnings
        # A linear model's effects are sums of its coefficients, so their weights are their values at the unit vectors.
        values = self.problem.shown_values(np.eye(self.problem.dimension))[:, : len(self.design.names)]
        for effect in self.main_effects:
            weights = self.problem.one_effect(values, effect) - self.problem.one_effect(0 * values, effect)
            if unequal := unequal_variance_warnings(self.design, weights, delta):
                return warnings + unequal
        return warnings

    def applies(self, prior: Prior) -> bool:
        return not isinstance(getattr(prior, "informative", None) or prior, ControlPrior)

    def hierarchy(self, prior: Robust) -> Hierarchy | None:
        part = informative_part(prior)
        return Hierarchy(self, part) if isinstance(part, MAP) else None

    def informative_weight(self, prior: Robust) -> float:
        self.hierarchy(prior)  # it refuses unusable settings
        return informative_weight(self.problem, prior)

    def fit_comparator(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        if isinstance(prior, Commensurate):
            return fit_commensurate(self.problem, prior, sampling, run)
        assert not isinstance(prior, ControlPrior)
        return fit_robust(self.problem, prior, self.hierarchy(prior), sampling, run)

    def describe(self, prior: Hypothesis | Fixed | Comparator, sampling: Sampling, run: Run) -> PriorSummary:
        assert not isinstance(prior, ControlPrior)
        with one_blas_thread():
            return describe(self, prior, sampling, run)

    def study_estimates(self) -> list[StudyEstimate]:
        with one_blas_thread():
            return Control(self.before_trial()).estimates()

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        problem = self.problem
        values, rows = np.array([draws[name] for name in problem.names]), problem.current.rows

        def log_likelihood() -> dict[str, Array]:
            x, recoded = problem.in_control_coding(values)
            return {self.outcome: problem.family.pointwise(x, rows, recoded)}

        return Predictive({self.outcome: rows.y}, {self.outcome: problem.draw(values, run)}, log_likelihood)

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        return f"{title}. The initial prior is normal, with the means and SDs that are given below."

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        return prior_arguments(settings)

    @staticmethod
    def usual_null(effect: str) -> float | None:
        return None if effect == "sigma" else 0.0
