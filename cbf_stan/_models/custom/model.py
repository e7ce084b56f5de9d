"""A user's own Stan model."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.errors import InputError, warn
from ..._data import describe, load_studies
from ..._data.arms import named_like_treatment
from ..._engines import Program
from ..._evidence.records import Findings
from ..._math.arrays import Array
from ..._work.files import as_path
from ..._work.run import Run
from ..._work.workers import one_blas_thread
from ..conflict import sampled_conflict
from ..model import GROUPED_PLAN, About, Predictive, digest, sources
from ..sampled import SampledModel
from .contract import check_behaviour
from .data import Data, stan_data
from .diagnostics import mode_doubts, prior_cut, replicate_doubts
from .problem import CustomProblem, Stacked
from .scenarios import fresh_parameters, outcome_warning, uses_outcomes
from .source import check_source, keeps_constants

_WITHHELD = (
    "The marginal likelihood is withheld, since the likelihood may drop constants. Bayes factors do not need them."
)
_WITHHELD_AT_ZERO = (
    "At delta = 0 the marginal likelihood is withheld, since the likelihood is not finite in the prior's tails."
)


class CustomModel(SampledModel):
    """A Stan program for one data set, which may borrow from a historical one.

    The program declares ``int N`` and ``vector[N] weight``, multiplies each row's log likelihood by its
    weight, gives every parameter a proper prior, and draws ``<outcome>_rep`` in its generated quantities.

    Parameters
    ----------
    path : path
        The Stan file.
    current, historical, table, study, control, missing
        As in `GLM`. Columns go to the Stan variables of the same name.
    outcome : str or list of str
        The variables that a replicate redraws, such as ``["time", "event"]``.
    data : dict or function, optional
        Constants; or a function from a frame of both studies' rows to a dict of Stan variables.

    Examples
    --------
    >>> import pathlib, tempfile, pandas as pd
    >>> source = '''
    ... data { int N; vector[N] weight; vector[N] y; }
    ... parameters { real mu; }
    ... model { mu ~ normal(0, 10); for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | mu, 1); }
    ... generated quantities { array[N] real y_rep = normal_rng(rep_vector(mu, N), 1); }'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "mean.stan")).write_text(source)
    ...     CustomModel(file, pd.DataFrame({"y": [0.3, 1.1]}), pd.DataFrame({"y": [0.8, 0.2]}), outcome="y")
    <Stan model mean.stan, for y>
    """

    _problem: CustomProblem

    def __init__(
        self,
        path: str | os.PathLike[str],
        current: Any,
        historical: Any,
        outcome: str | Sequence[str],
        *,
        data: Data = None,
        table: Any = None,
        study: str | None = None,
        control: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        file = as_path(path, "The Stan file")
        outcomes = [outcome] if isinstance(outcome, str) else outcome
        if (
            not isinstance(outcomes, list | tuple)
            or not outcomes
            or not all(isinstance(name, str) for name in outcomes)
        ):
            raise InputError(f"outcome must be the name of a Stan variable, or a list of names, not {outcome!r}.")
        outcomes, program = list(dict.fromkeys(outcomes)), Program.from_file(file)
        check_source(program, outcomes)
        studies = load_studies(current, historical, table=table, study=study)
        given = stan_data(program, studies, outcomes, data, missing, control)
        size, rows = len(given.table.current), int(given.values["N"])
        for name in outcomes:
            if given.values[name].shape != (rows,):
                raise InputError(f"The outcome {name!r} must have one value for each of the {rows:,} rows.")
        normalized = keeps_constants(program, {name: given.values[name] for name in outcomes})
        self._problem = problem = CustomProblem(Stacked(program, given.values, outcomes, size), normalized)
        if studies.planned and problem.trials and (given.values[problem.trials][:size] != 1).any():
            raise InputError(GROUPED_PLAN)
        with one_blas_thread():
            typical, replicates = check_behaviour(problem)
            cut = prior_cut(problem, typical)
            doubts = (*replicate_doubts(problem, typical, replicates), *mode_doubts(problem, typical), *cut.doubts)
            conflict = "" if studies.planned else _conflict(problem, typical)
        problem.prior_is_whole = not cut.found
        withheld = (_WITHHELD,) if not normalized else (_WITHHELD_AT_ZERO,) if cut.found else ()
        by_row = [value for value in given.values.values() if value.shape[:1] == (rows,)]
        given_names = {prefix + str(column).casefold() for column in control or () for prefix in ("", "b_", "beta_")}
        named = [name for name in problem.names if name.casefold() in given_names]
        effects = named if len(named) == 1 else named_like_treatment(problem.names) or problem.names

        def recorded(value: Array) -> Any:
            """An array may have a value for each patient, so only the hashes keep it."""
            return "<array>" if value.ndim else value.item()

        self._about = About(
            f"Stan model {file.name}, for {' and '.join(outcomes)}",
            {
                "model": "CustomModel",
                "stan": str(path),
                "outcome": outcomes,
                **sources(current, historical, table, study),
                "data": "<function>" if callable(data) else {name: recorded(given.values[name]) for name in data or {}},
                "control": {str(name): str(value) for name, value in (control or {}).items()},
                "missing": missing,
            },
            {
                "current": digest(*(value[:size] for value in by_row)),
                "historical": digest(*(value[size:] for value in by_row)),
                "stan": digest(
                    program.source, *(value for value in given.values.values() if value.shape[:1] != (rows,))
                ),
            },
            describe(given.table, unobserved=outcomes if studies.planned else ()),
            effects[0],
            None,
            notes=given.notes + withheld,
            warnings=given.warnings + doubts,
            planned=studies.planned,
            effect_is_clear=len(effects) == 1,
            conflict=conflict,
        )
        warn(self._about.warnings)

    def _for_scenarios(
        self, set_: Sequence[Collection[str]], drifting: str, effect: str
    ) -> tuple["CustomModel", Findings]:
        named = [[*each, *filter(None, [drifting])] for each in set_]
        other = self._with_outcome(self._problem.observed)
        problem, about = other._problem, self._about
        point = problem.point({})
        problem.fresh, notes = fresh_parameters(problem, point, named, effect)
        other._about = replace(about, notes=about.notes + notes)
        if not uses_outcomes(problem, point):
            return other, Findings()
        return other, Findings({"uses_outcomes": True}, (outcome_warning(problem, about.planned),))

    def _predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        problem, stacked = self._problem, self._problem.stacked
        theta = problem.unconstrain(draws)

        def log_likelihood() -> dict[str, Array]:
            blocks = ("transformed parameters", "generated quantities")
            declared = (stacked.program.declarations(block).get("log_lik") for block in blocks)
            if any(each and each.sizes == ("N",) for each in declared):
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


def _conflict(problem: CustomProblem, start: Array) -> str:
    both = problem.target(problem.observed[None])
    try:
        return sampled_conflict(both, problem.history_target(), start, partial(problem.effects, both))
    except (InputError, np.linalg.LinAlgError):  # with no mode, as in a funnel, there are no estimates to quote
        return ""
