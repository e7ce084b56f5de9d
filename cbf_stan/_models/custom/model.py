"""This module builds the model of a user's Stan program: it reads the data, runs the checks and describes the model."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError, warn
from ..._core.model_info import ModelInfo
from ..._core.priors import Prior
from ..._data import describe, load_studies
from ..._data.arms import find_arms, named_like_treatment
from ..._data.files.snapshot import read_once
from ..._data.planned import planned_arms
from ..._data.steps.options import step_settings
from ..._data.weighting.request import Weights, weight_columns, weight_settings
from ..._data.weighting.weigh import read_weighted
from ..._engines import Program
from ..._math.arrays import Array
from ..._work.files import as_path
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.workers import one_blas_thread
from ..conflict import sampled_conflict
from ..describing import Scale
from ..model import GROUPED_PLAN, Predictive
from ..origins import sources
from ..sampled import SampledModel
from .contract import check_behaviour
from .data import Data, read_for_weighting
from .diagnostics import mode_warnings, prior_cut, replicate_warnings
from .misfit import overdispersion_warnings
from .problem import CustomProblem
from .scenarios import fresh_parameters, outcome_warning, uses_outcomes
from .shortcuts import cheapest_forms
from .source import check_source, keeps_constants
from .stacked import Stacked

_WITHHELD = (
    "The marginal likelihood is withheld, since the likelihood may drop constants. Bayes factors do not need them."
)
_WITHHELD_AT_ZERO = (
    "At delta = 0 the marginal likelihood is withheld, since the likelihood is not finite in the prior's tails."
)


class ProgramModel(SampledModel):
    """The model behind `CustomModel`, whose docstring explains the arguments.

    Building it checks the program against the contract, and issues the warnings about the program and the data.
    """

    problem: CustomProblem

    def __init__(
        self,
        path: str | os.PathLike[str],
        current: Any,
        historical: Any,
        outcome: str | Sequence[str],
        *,
        data: Data,
        table: Any,
        study: str | None,
        control: Mapping[str, Any] | None,
        weights: Weights,
        missing: str,
        **steps: Any,
    ) -> None:
        file = as_path(path, "The Stan file")
        outcomes = [outcome] if isinstance(outcome, str) else outcome
        if (
            not isinstance(outcomes, list | tuple)
            or not outcomes
            or not all(isinstance(name, str) for name in outcomes)
        ):
            raise InputError(f"outcome must be the name of a Stan variable, or a list of names, not {outcome!r}.")
        outcomes = list(dict.fromkeys(outcomes))
        program = read_once(file, True, lambda: Program.from_file(file))
        check_source(program, outcomes)
        used = None if callable(data) else list(program.declarations("data"))
        options = steps | {"control": control, "missing": missing}
        studies = load_studies(
            current, historical, table=table, study=study, used=used, options=options, weights=weight_columns(weights)
        )
        self.planned_arms = planned_arms(studies.plan)
        read = partial(read_for_weighting, program, outcomes, data, missing, control)
        studies, stan_input, self.history_weights = read_weighted(studies, weights, missing, read)
        balance, row_weights = self.history_weights.balance, self.history_weights.analysed
        size, rows = len(stan_input.table.current), int(stan_input.values["N"])
        normalized = keeps_constants(program, {name: stan_input.values[name] for name in outcomes})
        self.problem = problem = CustomProblem(Stacked(program, stan_input.values, outcomes, row_weights), normalized)
        if studies.planned and problem.trials and (stan_input.values[problem.trials][:size] != 1).any():
            raise InputError(GROUPED_PLAN)
        with one_blas_thread():
            typical, replicates = check_behaviour(problem)
            cut_off = prior_cut(problem, typical)
            if not cut_off.warnings:
                forms = cheapest_forms(problem, typical, replicates)
                problem.stacked = Stacked(program, stan_input.values, outcomes, row_weights, forms)
            warnings = (
                *replicate_warnings(problem, typical, replicates),
                *mode_warnings(problem, typical),
                *cut_off.warnings,
            )
            conflict = "" if studies.planned else _conflict(problem, typical)
        problem.prior_is_whole = not cut_off.exists
        withheld = (_WITHHELD,) if not normalized else (_WITHHELD_AT_ZERO,) if cut_off.exists else ()
        by_row = [value for value in stan_input.values.values() if value.shape[:1] == (rows,)]
        control_names = {prefix + str(column).casefold() for column in control or () for prefix in ("", "b_", "beta_")}
        named = [name for name in problem.names if name.casefold() in control_names]
        effects = named if len(named) == 1 else named_like_treatment(problem.names) or problem.names

        def recorded(value: Array) -> Any:
            """Return a constant as the settings record it. An array may hold patients' data, so is only hashed."""
            return "<array>" if value.ndim else value.item()

        self.info = ModelInfo(
            f"Stan model {file.name}, for {' and '.join(outcomes)}",
            {
                "model": "CustomModel",
                "stan": str(path),
                "outcome": outcomes,
                **sources(current, historical, table, study),
                **step_settings(steps),
                "data": "<function>"
                if callable(data)
                else {name: recorded(stan_input.values[name]) for name in data or {}},
                "control": {str(name): str(value) for name, value in (control or {}).items()},
                "missing": missing,
                **weight_settings(weights),
            },
            {
                "current": digest(*(value[:size] for value in by_row)),
                "historical": digest(*(value[size:] for value in by_row), *problem.stacked.uneven_weights),
                "stan": digest(
                    program.source, *(value for value in stan_input.values.values() if value.shape[:1] != (rows,))
                ),
            },
            describe(stan_input.table, unobserved=outcomes if studies.planned else ()),
            effects[0],
            None,
            notes=studies.notes + stan_input.notes + balance.notes + withheld,
            warnings=(*dict.fromkeys(studies.warnings + stan_input.warnings + balance.warnings), *warnings),
            planned=studies.planned,
            effect_is_clear=len(effects) == 1,
            conflict=conflict,
            rows_kept=studies.rows_kept(size, stan_input.table.study),
            balance=balance,
        )
        self.observed = not studies.planned
        self.shares_an_arm = True
        stacked = pd.concat([stan_input.table.current, stan_input.table.historical], ignore_index=True)
        covariates = [column for column in stacked.columns if column not in outcomes]
        if (arms := find_arms(stacked, size, covariates, control or {})) and arms.rows[0] >= size:
            self.info = replace(self.info, uncontrolled=True)
            self.shares_an_arm = not stan_input.table.historical.merge(
                stan_input.table.current[list(arms.columns)].drop_duplicates()
            ).empty
        warn(self.info.warnings)

    @property
    def informs_delta(self) -> bool:
        return self.shares_an_arm

    @cached_property
    def misfit(self) -> tuple[str, ...]:
        """Return the warnings that the current outcomes do not follow the program's likelihood."""
        with one_blas_thread():
            return overdispersion_warnings(self.problem)

    def assumption_warnings(self, *priors: Prior | str) -> Diagnostics:
        return super().assumption_warnings(*priors) + Diagnostics(warnings=self.misfit if self.observed else ())

    def for_scenarios(
        self, names_by_scenario: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple["ProgramModel", Diagnostics]:
        """Return a copy whose trials draw what the history does not inform, and any warning about those trials.

        `names_by_scenario` has the names that each scenario sets, and `drifting` is the name that drifts, or is empty.
        """
        named = [[*names, *filter(None, [drifting])] for names in names_by_scenario]
        design = self.with_outcome(self.problem.observed)
        design.observed = False
        problem, info = design.problem, self.info
        point = problem.point({})
        problem.fresh, notes = fresh_parameters(problem, point, named, effect)
        design.info = replace(info, notes=info.notes + notes)
        if not uses_outcomes(problem, point):
            return design, Diagnostics()
        return design, Diagnostics({"uses_outcomes": True}, (outcome_warning(problem, info.planned),))

    def predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        problem, stacked = self.problem, self.problem.stacked
        theta = problem.unconstrain(draws)

        def log_likelihood() -> dict[str, Array]:
            """Return the log likelihood (draws, current rows) under the first outcome's name.

            It is the program's `log_lik` if there is one. Otherwise it comes from weighting one row at a time, and is
            left out if the likelihood may drop constants.
            """
            blocks = ("transformed parameters", "generated quantities")
            declared = (stacked.program.declarations(block).get("log_lik") for block in blocks)
            if any(declaration and declaration.sizes == ("N",) for declaration in declared):
                return {stacked.outcomes[0]: problem.generated(theta, ["log_lik"], run)[:, 0]}
            if not problem.normalized:
                return {}
            rows = (
                stacked.density(np.arange(stacked.size) == row, 0).log_density(theta.T) for row in range(stacked.size)
            )
            return {stacked.outcomes[0]: (np.array(list(rows)) - stacked.prior.log_density(theta.T)).T}

        return Predictive(
            dict(zip(stacked.outcomes, problem.observed, strict=True)),
            dict(zip(stacked.outcomes, problem.simulate(theta, run).swapaxes(0, 1), strict=True)),
            log_likelihood,
        )

    @classmethod
    def scale_of(cls, settings: dict[str, Any], quantity: str) -> Scale:
        return Scale("on the scale that the Stan program gives it")

    @staticmethod
    def methods(settings: dict[str, Any], title: str) -> str:
        return f"The likelihood and the initial prior are those of the Stan program {settings['stan']}."


def _conflict(problem: CustomProblem, start: Array) -> str:
    """Return the warning that the studies conflict, or an empty text. The search for modes begins at `start` (p,)."""
    both = problem.target(problem.observed[None])
    try:
        return sampled_conflict(both, problem.history_target(), start, partial(problem.effects, both))
    except (InputError, np.linalg.LinAlgError):  # with no mode, as in a funnel, there are no estimates to quote
        return ""
