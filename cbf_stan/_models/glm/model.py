"""Generalized linear models, from a formula and two studies."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError, warn
from ..._core.priors import SAM, Commensurate, Prior, RobustMAP
from ..._data import Rows, build_design, load_studies
from ..._evidence.records import Findings
from ..._evidence.stan import Sampling
from ..._math.arrays import Array
from ..._math.newton import laplace
from ..._work.run import Run
from ..._work.workers import one_blas_thread
from ..conflict import sampled_conflict
from ..model import GROUPED_PLAN, About, Fit, Predictive, digest, sources
from ..sampled import SampledModel
from .borrowing import lenders, not_borrowed_columns
from .comparators import fit_commensurate, fit_robust, informative_weight
from .contrasts import MeanOutcome, why_no_contrasts
from .effect import default_effect, unknown_control
from .families import FAMILIES
from .initial_prior import ByCoefficient, informative_warning, initial_prior
from .problem import GLMProblem
from .scenarios import Scenarios
from .target import GLMTarget


class GLM(SampledModel):
    """A generalized linear model of a current study, which may borrow from a historical one.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ age + treatment"``, ``"events/trials ~ arm"`` or ``"y ~ arm + offset(log(time))"``.
    current : path, DataFrame or Planned
    historical : path or DataFrame, or a list of them
        Several studies share one δ.
    family : {"logistic", "probit", "cloglog", "poisson", "gaussian"}
    table, study : path or DataFrame, and str, optional
        One table and its column of study labels. `current` and `historical` are then labels.
    initial_mean, initial_sd : float, list or dict by coefficient, optional
        The normal initial prior. The default is N(0, 10²); for "gaussian" it follows the outcome's scale.
    initial_cov : matrix, optional
        The coefficients' prior covariance, instead of `initial_sd`.
    control : dict, optional
        The treatment column and its control arm, such as ``{"arm": "Placebo"}``. A historical study that lacks the
        column is taken as controls. Without it, both are inferred where that is safe.
    not_borrowed : list of str, optional
        Coefficients, terms or columns for which the historical study gets its own coefficients. Naming the
        treatment borrows the control arm alone.
    missing : {"error", "drop"}
        What to do about rows with missing values.

    Examples
    --------
    >>> import pandas as pd
    >>> new = pd.DataFrame({"events": [12, 6], "patients": [40, 40], "treated": [0, 1]})
    >>> old = pd.DataFrame({"events": [61], "patients": [200]})
    >>> GLM("events/patients ~ treated", new, old, family="logistic", control={"treated": 0})
    <Logistic regression: events/patients ~ treated>
    """

    _problem: GLMProblem

    def __init__(
        self,
        formula: str,
        current: Any,
        historical: Any,
        family: str,
        *,
        table: Any = None,
        study: str | None = None,
        initial_mean: ByCoefficient = None,
        initial_sd: ByCoefficient = None,
        initial_cov: Any = None,
        control: Mapping[str, Any] | None = None,
        not_borrowed: str | Sequence[str] = (),
        missing: str = "error",
    ) -> None:
        kind = FAMILIES[checks.choice(family, "family", FAMILIES)]
        studies = load_studies(current, historical, table=table, study=study)
        with one_blas_thread():
            design = build_design(formula, studies, support=kind.support, missing=missing, control=control)
        if studies.planned and (design.current.trials != 1).any():
            raise InputError(GROUPED_PLAN)
        self._design, self._family, self._initial = design, kind, (initial_mean, initial_sd, initial_cov)
        self._apart = not_borrowed_columns(not_borrowed, design)
        self._lenders = lenders(kind, design, studies, self._apart)
        unshared = [design.names[index] for index in self._apart]
        ratios = [name for name in design.names if name != "Intercept"] if "Intercept" in design.names else []
        notes = design.notes + ((f"Not borrowed: {', '.join(unshared)}.",) if unshared else ())
        if studies.planned and kind.support == "count":
            own, past = (kind.exposure(rows.trials, rows.offset).sum() for rows in (design.current, design.historical))
            notes += (f"The planned exposure is {own:,.6g} in all, and the historical one {past:,.6g}.",)
        self._outcome = design.outcome
        self._about = About(
            f"{kind.title}: {formula}",
            {
                "model": "GLM",
                "formula": formula,
                "family": family,
                **sources(current, historical, table, study),
                "control": {str(name): str(value) for name, value in (control or {}).items()},
                "not_borrowed": unshared,
                "missing": missing,
            },
            {name: digest(*vars(getattr(design, name)).values()) for name in ("current", "historical")},
            design.description,
            "",
            0.0,
            dict.fromkeys(ratios, kind.ratio) if kind.ratio else {},
            notes,
            planned=studies.planned,
            why_no_contrasts=why_no_contrasts(design),
            recoded=not np.array_equal(design.coding, np.eye(len(design.names))),
            unit=self._lenders.unit,
        )
        self._set_prior(design.historical if studies.planned else design.current)
        effect = default_effect(design, self._problem.contrasts)
        self._about = replace(
            self._about,
            effect=effect.name,
            effect_is_clear=effect.is_clear,
            effect_caveat=effect.caveat,
            arms=f"{design.arms.sentence if design.arms else ''} {effect.note}".strip(),
            no_effect=self._problem.contrasts.no_effect,
        )
        warn(self._about.warnings)

    def _set_prior(self, scale: Rows) -> None:
        """The default initial prior may follow the outcomes of these rows."""
        design, kind, count = self._design, self._family, len(self._design.names)
        names, outcomes = (*design.names, *(f"log_{name}" for name in kind.auxiliary)), scale.y - scale.offset
        mean, covariance = initial_prior(names, count, kind.default_prior(outcomes, design.current.x), *self._initial)
        self._prior = mean, covariance
        with one_blas_thread():
            self._problem = problem = GLMProblem(kind, design, mean, covariance, self._apart, self._lenders)
            target = problem.current_target() if scale is design.current else problem.history_target()
            mode = target.basis.natural(laplace(target, 1.0, np.zeros((1, target.dimension)))[0].T)[problem.shown, 0]
            mode[:count] = design.coding @ mode[:count]
            conflict = self._conflict() if scale is design.current else ""
        sds = np.sqrt(np.diag(covariance))
        prior = {
            "initial_mean": dict(zip(names, mean.tolist(), strict=True)),
            "initial_sd": dict(zip(names, sds.tolist(), strict=True)),
            "initial_cov": None if self._initial[2] is None else covariance[:count, :count].tolist(),
        }
        doubts = informative_warning(names, design.current.x, kind.unit(outcomes), sds, (mode - mean) / sds)
        doubts += unknown_control(design, self._apart, "What not_borrowed leaves to borrow")
        settings = self._about.settings | prior
        self._about = replace(self._about, settings=settings, warnings=design.warnings + doubts, conflict=conflict)

    def _conflict(self) -> str:
        problem, design, kind = self._problem, self._design, self._family
        both = problem.target(problem.observed[None])
        means = {f"the {kind.outcome} in the current patients": MeanOutcome(kind, design.current.x, design)}
        # The arms' means stand for the intercept and the treatment, whose values depend on the coding.
        hidden = {"Intercept"}
        if (arms := design.arms) and design.by_arm:
            names = (f"the {kind.outcome} with {arms.name} = {label}" for label in arms.labels)
            means = dict(zip(names, problem.contrasts.means, strict=True))
            hidden |= {design.names[index] for column in arms.columns for index in design.terms[column]}

        def compared(theta: Array) -> dict[str, Array]:
            values = problem.quantities(both, theta)
            slopes = {name: each for name, each in zip(problem.names, values, strict=True) if name not in hidden}
            return {name: mean(values[: len(design.names)]) for name, mean in means.items()} | slopes

        history = GLMTarget.of(kind, problem.basis, None, problem.past)
        return sampled_conflict(both, history, np.zeros(problem.dimension), compared)

    def _true_values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        shared = (
            GLMProblem(self._family, self._design, *self._prior, (), self._lenders) if self._apart else self._problem
        )
        return Scenarios(shared, self._design.by_arm).values(truth, drift)

    def _for_scenarios(self, set_: Sequence[Collection[str]], drifting: str, effect: str) -> tuple["GLM", Findings]:
        design = self._design
        # With the intercept set too, no arm is left to the history.
        named = {drifting}.union(*(each for each in set_ if "Intercept" not in each))
        places = [place for place, name in enumerate(design.names) if name in named]
        return self, Findings(warnings=unknown_control(design, places, "The arm that keeps the history's value"))

    def _as_design(self) -> "GLM":
        other = copy.copy(self)
        other._set_prior(self._design.historical)
        return other

    def _applies(self, prior: Prior) -> bool:
        return True

    def _informative_weight(self, prior: RobustMAP | SAM) -> float:
        return informative_weight(self._problem, prior)

    def _fit_comparator(self, prior: RobustMAP | SAM | Commensurate, sampling: Sampling, run: Run) -> Fit:
        if isinstance(prior, Commensurate):
            return fit_commensurate(self._problem, prior, sampling, run)
        return fit_robust(self._problem, prior, sampling, run)

    def _predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        problem = self._problem
        values, rows = np.array([draws[name] for name in problem.names]), problem.current.rows

        def log_likelihood() -> dict[str, Array]:
            eta, auxiliary = problem.predictors(values)
            kernel = problem.family.derivatives(eta, rows.y, rows.trials, auxiliary)[0]
            return {self._outcome: kernel + problem.family.constant(rows.y, rows.trials)}

        return Predictive({self._outcome: rows.y}, {self._outcome: problem.draw(values, run)}, log_likelihood)
