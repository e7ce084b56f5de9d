"""Generalized linear models, from a formula and two studies."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._data import Design, Rows, build_design, load_studies
from .._errors import InputError, suggest, warn
from .._evidence.stan import Sampling
from .._families import FAMILIES
from .._math.arrays import Array
from .._math.newton import laplace
from .._priors import SAM, Commensurate, Prior, RobustMAP
from .._run import Run, one_blas_thread
from .glm_comparators import fit_commensurate, fit_robust, informative_weight
from .glm_problem import GLMProblem
from .initial_prior import ByCoefficient, informative_warning, initial_prior
from .model import GROUPED_PLAN, About, Fit, Predictive, digest, sources, treatment_like
from .sampled import SampledModel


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
        Values for columns that the historical data lack, such as ``{"treatment": 0}``.
    not_borrowed : list of str, optional
        Coefficients, terms or columns for which the historical study gets its own coefficients.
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
        kind = FAMILIES[_checks.choice(family, "family", FAMILIES)]
        studies = load_studies(current, historical, table=table, study=study)
        design = build_design(formula, studies, support=kind.support, missing=missing, control=control)
        if studies.planned and (design.current.trials != 1).any():
            raise InputError(GROUPED_PLAN)
        self._design, self._family, self._initial = design, kind, (initial_mean, initial_sd, initial_cov)
        self._apart = _coefficients_named(not_borrowed, design)
        unshared, effects = [design.names[index] for index in self._apart], _likely_effects(design)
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
            effects[0],
            0.0,
            dict.fromkeys(ratios, kind.ratio) if kind.ratio else {},
            notes,
            planned=studies.planned,
            effect_is_clear=len(effects) == 1,
        )
        self._set_prior(design.historical if studies.planned else design.current)
        warn(self._about.warnings)

    def _set_prior(self, scale: Rows) -> None:
        """The default initial prior may follow the outcomes of these rows."""
        design, kind, count = self._design, self._family, len(self._design.names)
        names, outcomes = (*design.names, *(f"log_{name}" for name in kind.auxiliary)), scale.y - scale.offset
        mean, covariance = initial_prior(names, count, kind.default_prior(outcomes, design.current.x), *self._initial)
        copied = [index for index in self._apart if design.historical.x[:, index].any()]
        with one_blas_thread():
            self._problem = problem = GLMProblem(
                kind, design.names, *_separate(design, copied, mean, covariance), copied
            )
            target = problem.current_target() if scale is design.current else problem.history_target()
            mode = target.basis.natural(laplace(target, 1.0, np.zeros((1, target.dimension)))[0].T)[problem.shown, 0]
        sds = np.sqrt(np.diag(covariance))
        prior = {
            "initial_mean": dict(zip(names, mean.tolist(), strict=True)),
            "initial_sd": dict(zip(names, sds.tolist(), strict=True)),
            "initial_cov": None if self._initial[2] is None else covariance[:count, :count].tolist(),
        }
        doubts = informative_warning(names, design.current.x, kind.unit(outcomes), sds, (mode - mean) / sds)
        self._about = replace(self._about, settings=self._about.settings | prior, warnings=design.warnings + doubts)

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


def _coefficients_named(wanted: str | Sequence[str], design: Design) -> list[int]:
    known = {name: (index,) for index, name in enumerate(design.names)} | design.terms
    if not isinstance(wanted, str | list | tuple):
        raise InputError(f"not_borrowed must be a list of names, not {wanted!r}.")
    found: set[int] = set()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"not_borrowed names {name!r}, which is not in the formula. {suggest(name, known)}")
        found.update(known[name])
    return sorted(found)


def _separate(design: Design, copied: list[int], mean: Array, covariance: Array) -> tuple[Rows, Rows, Array, Array]:
    """Give the history its own copies of these coefficients, with the same prior and independent of the rest."""
    own, past, count = design.current, design.historical, len(design.names)
    if not copied:
        return own, past, mean, covariance
    past_x = np.column_stack([past.x, past.x[:, copied]])
    past_x[:, copied] = 0
    order = np.array([*range(count), *copied, *range(count, len(mean))])
    is_copy = (np.arange(len(order)) >= count) & (np.arange(len(order)) < count + len(copied))
    return (
        replace(own, x=np.pad(own.x, ((0, 0), (0, len(copied))))),
        replace(past, x=past_x),
        mean[order],
        covariance[np.ix_(order, order)] * (is_copy == is_copy[:, None]),
    )


def _likely_effects(design: Design) -> list[str]:
    """The coefficients named like a treatment, else those that the history cannot inform, else the slopes."""
    slopes = [name for name in design.names if name != "Intercept"] or list(design.names)
    new = [name for name in slopes if not design.historical.x[:, design.names.index(name)].any()]
    return treatment_like(slopes) or new or slopes
