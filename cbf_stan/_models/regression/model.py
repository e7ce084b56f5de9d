"""What every regression does as a `Model`, whatever its likelihood."""

import copy
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.model_info import ModelInfo
from ..._core.priors import (
    Commensurate,
    Comparator,
    ControlPrior,
    EmpiricalBayes,
    Fixed,
    Hypothesis,
    Prior,
    Robust,
    informative_part,
    pools_studies,
)
from ..._core.rule import LEVEL, Rule
from ..._data import Rows
from ..._data.planned import planned_arms
from ..._evidence.selection import CalibrationSettings
from ..._evidence.stan import Sampling
from ..._math.arrays import Array
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.workers import one_blas_thread
from ..bias import BiasedPosterior, BiasScale
from ..describing import POSITIVE, Scale
from ..integrators import TrialAnalysis
from ..model import GROUPED_PLAN, Fit, Predictive
from ..origins import study_labels
from ..prior_summary import PriorSummary, StudyEstimate
from ..sampled import SampledModel
from ..trials import AnalysisPlan
from .bias import lend_normalizer
from .borrowing import historical_size, not_borrowed_places, study_events, study_sizes, treatment_columns
from .centring import centring_note, find_centring
from .comparators import fit_commensurate, fit_robust, informative_weight
from .conflict import studies_conflict
from .contrasts import Contrasts, why_no_contrasts
from .control import ControlMean
from .description import describe
from .effect import compared_arms, default_effect, lacks_controls, unknown_control
from .heterogeneity import confounding, heterogeneity
from .hierarchy import Hierarchy
from .initial_prior import InitialPrior, informative_warning, parameter_names, prior_arguments
from .likelihood import Likelihood
from .misfit import Misfit, find_misfit
from .parameters import Role
from .prior_draws import prior_parts
from .problem import RegressionProblem
from .published_comparators import PublishedComparators
from .published_description import describe_published
from .published_priors import PublishedPriors
from .published_quantity import PublishedQuantity
from .published_remarks import miscopied_warnings, published_description, published_notes, refuse_unfit_scale
from .published_scenarios import PublishedScenarios
from .reading import Reading
from .robust_trials import HistoryFit, InformativePart, analyse_robust_trial, history_fits
from .scenarios import Scenarios
from .screen import RegressionScreen
from .separate_fit import DeltaPerStudy, has_separate_deltas
from .spread import spread_warnings
from .two_modes import two_mode_warnings

_SEPARATE = "each have their own delta under a Beta prior, and share one that is fixed"
_LEFT_TO_BORROW = "What not_borrowed leaves to borrow"
_UNEQUAL_PATIENTS = "A borrowed patient may then tell more or less than a current one, which their count leaves out."
_UNSOUND_BIAS = (
    "The sampling did not converge under some biases, so the errors there may be larger than stated. Use a narrower "
    "initial prior or fewer parameters."
)


class RegressionModel(SampledModel):
    """A model with a formula. A subclass reads the design, chooses the likelihood, and then calls `set_up`."""

    problem: RegressionProblem
    problem_class = RegressionProblem
    observed: bool
    """Whether the current outcomes are real and in use. In a design they are not."""
    published_priors: PublishedPriors | None
    """The priors on the one quantity that is borrowed, if the history is published."""
    history_fits: Mapping[InformativePart, HistoryFit] = {}
    """The history's fits that simulated trials share, once `for_trials` has made them."""
    assumed: Array | None = None
    """For a published history, the true parameters γ that `given_truths` has learned."""

    @abstractmethod
    def make_contrasts(self, taken: Sequence[str]) -> Contrasts:
        """Return the contrasts between the arms, under names that differ from those `taken`."""

    @staticmethod
    @abstractmethod
    def likelihood_class(settings: dict[str, Any]) -> type[Likelihood]:
        """Return the class of the likelihood that these settings name. A loaded result has only the settings."""

    def set_up(self, family: Likelihood, read: Reading, own: dict[str, Any], options: Mapping[str, Any]) -> None:
        """Make the model's problem and its `info`.

        `own` has the settings of this kind of regression, for the provenance, and `options` are the user's arguments.
        """
        design, studies, self.history_weights = read.design, read.studies, read.weights
        if studies.planned and (design.current.trials != 1).any():
            raise InputError(GROUPED_PLAN)
        if design.published:
            refuse_unfit_scale(design.published, family)
        recoded = not np.array_equal(design.coding, np.eye(len(design.names)))
        self.centring = find_centring(design, np.eye(len(design.names)))
        if self.centring.means:
            design = replace(design, coding=design.coding @ find_centring(design, design.coding).matrix)
        self.design, self.family, self.planned_arms = design, family, planned_arms(studies.plan)
        self.initial = options["initial_mean"], options["initial_sd"], options["initial_cov"]
        self.apart = not_borrowed_places(options["not_borrowed"], design, family)
        self.contrasts = self.make_contrasts(family.naming(design).names)
        self.historical_size = historical_size(family, design, studies, self.apart)
        self.info = self._data_info(read, own | read.settings, recoded)
        if has_separate_deltas(options["deltas"], self._study_of_each_row):
            self._separate_deltas()
        self.set_prior(design.scale_rows if studies.planned else design.current)
        arms = [design.arms.sentence] if design.arms else unknown_control(design, self.apart, _LEFT_TO_BORROW)
        effect, far = default_effect(design, self.contrasts), self.centring.means
        if effect.name not in (*self.problem.names, *self.contrasts.kinds):  # an intercept that results do not show
            effect = replace(effect, name=self.problem.names[0], is_clear=len(self.problem.names) == 1)
        with one_blas_thread():
            disagreement = heterogeneity(family, design, self.apart)
            self.confounding = confounding(family, design, self.apart)
            miscopied = miscopied_warnings(self.problem) + spread_warnings(design) if self.observed else ()
        self.info = replace(
            self.info,
            notes=self.info.notes + ((centring_note(far, self.initial_prior.is_centred),) if far else ()),
            uncontrolled=lacks_controls(design, effect),
            effect=effect.name,
            threshold=self.contrasts.no_effect.get(effect.name, 0.0),
            effect_is_clear=effect.is_clear,
            effect_caveat=effect.caveat,
            compared=compared_arms(design),
            arms=" ".join(filter(None, [*arms, effect.note])),
            no_effect=self.contrasts.no_effect,
            heterogeneity=disagreement,
            warnings=self.info.warnings + miscopied,
        )

    @property
    def _study_of_each_row(self) -> Array:
        """Which study each historical row is from. A publication is one row."""
        published = self.design.published
        return np.arange(len(published.studies)) if published else self.design.historical.study

    def _data_info(self, read: Reading, settings: dict[str, Any], recoded: bool) -> ModelInfo:
        """Return the part of `info` that describes the data, for one δ. It does not yet name an effect or a prior."""
        family, design, studies, size = self.family, self.design, read.studies, self.historical_size
        names = (*design.names, *family.auxiliary)
        unshared, labels = [names[index] for index in self.apart], study_labels(settings["historical"])
        notes = design.notes + ((f"Not borrowed: {', '.join(unshared)}.",) if unshared else ())
        notes += (_UNEQUAL_PATIENTS,) if size.count and set(unshared) & set(family.auxiliary) else ()
        slopes = family.names_with(Role.SLOPE, design) if family.names_with(Role.BASELINE, design) else ()
        published, history = design.published, design.published or design.historical
        return ModelInfo(
            title=f"{family.title}: {settings['formula']}",
            settings=settings | {"not_borrowed": unshared},
            hashes={"current": digest(*design.current.content), "historical": digest(*history.content)},
            description=published_description(design, family),
            effect="",
            threshold=0.0,
            ratios=dict.fromkeys(slopes, family.ratio) if family.ratio else {},
            notes=notes + published_notes(design, family) + (family.plan_notes(design) if studies.planned else ()),
            planned=studies.planned,
            why_no_contrasts=why_no_contrasts(design),
            recoded=recoded,
            categories=design.categories,
            unit=size.unit,
            events_per_patient=size.events and size.events / size.count,
            studies=labels,
            study_sizes=tuple(study_sizes(family, design, studies, self.apart, size)) if labels else (),
            rows_kept=studies.rows_kept(len(design.current.x), design.historical.study),
            balance=read.weights.balance if read.weights else None,
            published=("effect" if published.is_effect else "control arm") if published else "",
        )

    def _separate_deltas(self) -> None:
        """Give each historical study its own δ, in the model's integrator and in its `info`."""
        info, design = self.info, self.design
        self.info = replace(
            info,
            settings=info.settings | {"deltas": "each"},
            hashes=info.hashes | {"studies": digest(self._study_of_each_row)},
            notes=tuple(note.replace("are stacked under one delta", _SEPARATE) for note in info.notes),
            study_events=tuple(study_events(self.family, design, self.apart)) if self.historical_size.events else (),
            each=True,
        )
        self.integrator = DeltaPerStudy(self.info.delta_names, self.info.study_sizes)

    @property
    def informs_delta(self) -> bool:
        """Shared slopes say nothing of whether the controls' level has moved, but a borrowed treated arm does."""
        if self.design.published:
            return not self.info.uncontrolled
        borrowed = [index for index in treatment_columns(self.design) if index not in self.apart]
        return not self.info.uncontrolled or bool(self.problem.historical.x[:, borrowed].any())

    def make_problem(self, apart: Sequence[int]) -> RegressionProblem:
        """Return the model's densities, with the parameters at the places `apart` not borrowed."""
        size = self.historical_size
        return self.problem_class(self.family, self.design, self.initial_prior, apart, size, self.contrasts)

    def set_prior(self, scale: Rows) -> None:
        """Set the initial prior and all that depends on it. Its defaults may follow the outcomes of `scale`."""
        design, family, count = self.design, self.family, len(self.design.names)
        names, has_covariance = parameter_names(design, family.auxiliary_blocks), self.initial[2] is not None
        default = family.default_prior(scale, design.current.x)
        self.initial_prior = stated = InitialPrior.of(names, default, self.centring.matrix, *self.initial)
        self.observed = scale is design.current
        vars(self).pop("misfit", None)  # a copy that is made into a design must not keep that of the current outcomes
        with one_blas_thread():
            self.problem = problem = self.make_problem(self.apart)
            self.published_priors = PublishedPriors(problem, family.unit(scale)) if design.published else None
            target = problem.current_target() if self.observed else problem.history_target()
            mode = target.basis.natural(target.modes()[0].T)[problem.shown, 0]
            pulled = (np.linalg.solve(stated.to_coding(design.coding), mode) - stated.mean) / stated.sd
            if problem.published and problem.level:  # the intercept's prior is on the control arm's level
                place = problem.published.place
                pulled[place] = (mode[place] - stated.mean[place]) / stated.sd[place]
            conflict = studies_conflict(problem) if self.observed else ""
        x = design.current.x @ stated.to_formula[:count, :count]
        warnings = informative_warning(names, x, family.unit(scale), stated.sd, pulled)
        warnings += unknown_control(design, self.apart, _LEFT_TO_BORROW) if design.arms else ()
        centre = {"initial_prior_at": self.centring.means} if stated.is_centred else {}
        self.info = replace(
            self.info,
            settings=self.info.settings | stated.settings(count, has_covariance) | centre,
            initial_arguments=stated.arguments(count, has_covariance),
            warnings=design.warnings + warnings,
            conflict=conflict,
        )

    def given_truths(self, truths: Sequence[Mapping[str, float]]) -> Self:
        if (published := self.design.published) is None:
            return self
        other, scenarios = copy.copy(self), PublishedScenarios(self.problem, self.design)
        with one_blas_thread():
            points = [scenarios.starting_point(truth) for truth in truths]
        other.assumed = points[0]
        if published.is_effect and self.family.outcome.published_arm == "normal":
            # A fit scales the default prior to the current outcomes, and an effect says nothing of their scale.
            values = self.problem.shown_values(np.mean(points, axis=0)[:, None])
            other.set_prior(replace(self.design.current, y=self.problem.draw(values, Run(0))[0]))
        return other

    @property
    def driftable(self) -> tuple[str, ...]:
        """An intercept can drift even where results show other quantities in its place."""
        return *(name for name in self.design.intercepts if name not in self.effects), *self.effects

    def true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        if self.design.published:
            return PublishedScenarios(self.problem, self.design, self.assumed).values(truth, drift)
        return Scenarios(self.make_problem(()) if self.apart else self.problem, self.design).values(truth, drift)

    def for_scenarios(
        self, names_by_scenario: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple["RegressionModel", Diagnostics]:
        design, baseline = self.design, set(self.problem.naming.baseline)
        # With the baseline set too, no arm is left to the history.
        named = {drifting}.union(*(names for names in names_by_scenario if not (baseline and baseline <= set(names))))
        places = [place for place, name in enumerate(design.names) if name in named]
        return self, Diagnostics(warnings=unknown_control(design, places, "The arm that keeps the history's value"))

    def before_trial(self) -> "RegressionModel":
        return self.as_design()

    def as_design(self) -> Self:
        other = copy.copy(self)
        other.set_prior(self.design.scale_rows)
        return other

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        # A δ for each study still leaves the studies one copy of what is not borrowed.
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
        differences = [name for name, null in info.no_effect.items() if null != 1]
        return [info.effect] if info.effect_is_clear else differences or list(info.ratios or self.design.names[1:])

    def fit_warnings(self, delta: float) -> tuple[str, ...]:
        problem, has_own = self.problem, bool(self.problem.copies.auxiliary)
        warnings = super().fit_warnings(delta)
        warnings += self.family.effect_warnings(self.design, self._effect_gradients(), delta, has_own)
        return warnings + (two_mode_warnings(problem.target(problem.observed[None]), delta) if has_own else ())

    def _effect_gradients(self) -> Iterator[Array]:
        """Yield each main effect's change (k,) as each coefficient in the control's coding goes from 0 to 1."""
        problem = self.problem
        values = problem.shown_values(np.eye(problem.dimension))[:, : len(self.design.names)]
        for effect in self.main_effects:
            yield problem.one_effect(values, effect) - problem.one_effect(0 * values, effect)

    def applies(self, prior: Prior) -> bool:
        is_pasted = isinstance(getattr(prior, "informative", None) or prior, ControlPrior)
        return bool(self.design.published) or not is_pasted

    @property
    def published(self) -> PublishedComparators | None:
        """The priors that have no δ, if the history is published. They are then about one quantity."""
        return PublishedComparators(self.problem, self.published_priors) if self.published_priors else None

    def conflict_under(self, prior: Prior) -> str:
        """A `ControlPrior` stands in for the publications, so the data are then set against it."""
        pasted = getattr(prior, "informative", prior)
        if not (self.published and isinstance(pasted, ControlPrior)):
            return self.info.conflict
        with one_blas_thread():
            return self.published.conflict(pasted) if self.observed and self.informs_delta else ""

    def informative_weight(self, prior: Robust) -> float:
        if self.published:
            return self.published.weight(prior)
        Hierarchy.within(self.problem, prior)  # it refuses unusable settings
        return informative_weight(self.problem, prior)

    def fit_comparator(self, prior: Comparator, sampling: Sampling, run: Run) -> Fit:
        if self.published:
            return self.published.fit(prior, sampling, run)
        if isinstance(prior, Commensurate):
            return fit_commensurate(self.problem, prior, sampling, run)
        assert not isinstance(prior, ControlPrior)
        return fit_robust(self.problem, prior, sampling, run)

    def for_trials(self, plan: AnalysisPlan, run: Run) -> Self:
        if self.published:
            return self
        other = copy.copy(self)
        other.history_fits = history_fits(self.problem, plan.priors, run.fork("histories"))
        return other

    def screen(self, plan: AnalysisPlan, run: Run) -> RegressionScreen:
        return RegressionScreen(self.problem, plan, self.informs_delta, self.integrator, self.published, run)

    def analyse_trial(self, plan: AnalysisPlan, prior: Prior | str, trial: Run) -> TrialAnalysis:
        if self.published and isinstance(prior, Comparator):
            return self.published.analyse_trial(prior, plan.rule.effect, trial)
        if not isinstance(prior, Robust):
            return super().analyse_trial(plan, prior, trial)
        history = self.history_fits.get(informative_part(prior))
        return analyse_robust_trial(self.problem, prior, history, plan.rule.effect, trial)

    def bias_scale(self) -> BiasScale:
        return BiasScale(self.family.unit(self.design.scale_rows), self.family.ratio or "")

    def posterior_with_bias(self, bias: float, prior: Prior, effect: str, run: Run) -> BiasedPosterior:
        """Return the posterior from weighted draws. The initial prior, the unit of time and the breaks do not move."""
        other, history = copy.copy(self), self.design.historical
        published = self.design.published and replace(self.design.published, bias=bias)
        other.design = replace(self.design, historical=replace(history, offset=history.offset + bias))
        other.design = replace(other.design, published=published)
        other.problem = other.make_problem(self.apart)
        other.problem.bias = bias
        other.published_priors = self.published_priors and PublishedPriors(other.problem, self.published_priors.unit)
        if isinstance(prior, EmpiricalBayes) or (isinstance(prior, Hypothesis) and not self.info.each):
            lend_normalizer(self.problem, other.problem)
        # Of the plan, only the effect is used.
        plan = AnalysisPlan((prior,), Rule(effect, "below", 0.0, LEVEL), CalibrationSettings.checked())
        posterior, mean_delta, flagged = other.analyse_trial(plan, prior, run)
        return BiasedPosterior(posterior, mean_delta, Diagnostics(warnings=(_UNSOUND_BIAS,) * flagged))

    def describe(self, prior: Hypothesis | Fixed | Comparator, sampling: Sampling, run: Run) -> PriorSummary:
        if self.published:  # only the published quantity is described, so its prior is just the one that a fit has
            self.require(prior)
            with one_blas_thread():
                weight = self.informative_weight(prior) if isinstance(prior, Robust) else 1.0
                return describe_published(self.published, prior, weight, self.info.each)
        assert not isinstance(prior, ControlPrior)
        with one_blas_thread(), np.errstate(all="ignore"):
            weight = self.informative_weight(prior) if isinstance(prior, Robust) else 1.0
            problem = self.before_trial().problem
            parts = prior_parts(problem, prior, weight, self.integrator.by_delta(problem.historical), sampling, run)
            summary = describe(problem, prior, parts, self.info.planned)
        if self.info.planned or self.problem.history_key == problem.history_key:
            return summary
        note = (
            f"Here the default {self.family.set_by_outcomes} set by the history alone. A fit also uses the current "
            "outcomes for that."
        )
        return replace(summary, notes=(*summary.notes, note))

    def study_estimates(self) -> list[StudyEstimate]:
        with one_blas_thread():
            if self.published:
                return PublishedQuantity(self.problem).estimates(self.info.studies, self.info.planned)
            return ControlMean(self.before_trial().problem).estimates(self.info.studies, self.info.planned)

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        problem, outcome = self.problem, self.design.outcome
        values, rows = np.array([draws[name] for name in problem.names]), problem.current.rows

        def log_likelihood() -> dict[str, Array]:
            x, recoded = problem.in_control_coding(values)
            return {outcome: problem.family.pointwise(x, rows, recoded)}

        return Predictive({outcome: rows.y}, {outcome: problem.draw(values, run)}, log_likelihood)

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        return f"{title}. The initial prior is normal, with the means and SDs that are given below."

    @staticmethod
    def arguments(settings: dict[str, Any], planned: bool) -> dict[str, Any]:
        return prior_arguments(settings)

    @classmethod
    def usual_null(cls, settings: dict[str, Any], effect: str) -> float | None:
        return None if cls.likelihood_class(settings).auxiliary_block(effect) else 0.0

    @classmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        likelihood = cls.likelihood_class(settings)
        block = likelihood.auxiliary_block(quantity)
        return POSITIVE if block and block.transform.is_positive else Scale(likelihood.coefficient_scale)
