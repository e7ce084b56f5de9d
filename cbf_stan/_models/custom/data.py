"""This module turns two studies' tables into the data of a user's Stan program, with the current rows first."""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, suggest
from ..._data import Studies, Table, binary, select_columns
from ..._data.arms import named_like_treatment
from ..._data.cells import fold
from ..._data.checks import check_data, program_roles
from ..._data.formula.expression import Expression
from ..._data.weighting.weigh import Analysed
from ..._engines import Program
from ..._math.arrays import Array
from .source import trials

Data = Mapping[str, Any] | Callable[[pd.DataFrame], Mapping[str, Any]] | None
"""A user's `data`: constants by name, or a function from both studies' rows to Stan variables."""
_FILLED_IN = ("N", "weight")
"""The variables of the data block that the package supplies."""


@dataclass(frozen=True)
class StanData:
    """The data for a program, with the notes and warnings from reading them."""

    values: dict[str, Array]
    """The value of every variable of the data block but `weight`."""
    table: Table
    """The studies' columns from which the values came."""
    outcome_columns: tuple[str, ...]
    """The columns that give the outcomes."""
    other_columns: tuple[str, ...]
    """The other columns that the program reads."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def stan_data(
    program: Program, studies: Studies, outcomes: Sequence[str], data: Data, missing: str, control: Any
) -> StanData:
    """Return the values of the program's data block, from the studies' columns and from `data`.

    A variable of size N takes the column of its name, unless `data` gives it. `outcomes` names the variables that a
    replicate redraws. `missing` and `control` are as in `CustomModel`.
    """
    data_block = program.declarations("data")
    declared = {name: declaration for name, declaration in data_block.items() if name not in _FILLED_IN}
    if not (data is None or callable(data) or isinstance(data, Mapping)):
        raise InputError("data must be a dict of constants, or a function from a frame to Stan data.")
    constants = dict(data) if isinstance(data, Mapping) else {}
    for name in constants:
        if name not in declared or name in outcomes:
            allowed = [variable for variable in declared if variable not in outcomes]
            raise InputError(f"data gives {name!r}, which is not a constant of the program. {suggest(name, allowed)}")
    by_row = [name for name, declaration in declared.items() if name not in constants and declaration.sizes == ("N",)]
    if callable(data):
        # The function may read any column. Rows are dropped, if at all, before it sees them.
        table = select_columns(studies, None, control=control, flags=by_row, outcomes=_as_expressions(outcomes))
        if missing != "error":
            shared = list(table.current.columns)
            watched = _as_expressions(name for name in shared if fold(name) in map(fold, outcomes))
            table = select_columns(studies, shared, missing=missing, control=control, outcomes=watched)
    else:
        _require_given(declared, [*constants, *by_row])
        table = select_columns(studies, by_row, missing=missing, control=control, outcomes=_as_expressions(outcomes))
    frame = pd.concat([table.current, table.historical], ignore_index=True)
    values = constants
    notes, warnings = list(table.notes), list(table.warnings)
    gives_outcome: dict[str, bool] = {}
    if callable(data):
        returned = _call(data, frame)
        if "weight" in returned or not np.array_equal(returned.get("N", len(frame)), len(frame)):
            raise InputError("The data function must keep every row, and leave `N` and `weight` to be filled in.")
        values = {name: value for name, value in returned.items() if name in declared}
        warnings += _check_function(data, frame, len(table.current), values, outcomes, gives_outcome)
        notes += [f"The data function's {name} is not in the program." for name in returned if name not in data_block]
    weighting = map(fold, [studies.weighted_by.given, *studies.weighted_by.covariates])
    has_weight_column = any(fold(name) == "weight" for study in studies.titled.values() for name in study.columns)
    if has_weight_column and not callable(data) and "weight" not in weighting:
        notes.append("The column weight is not used: the program's `weight` is the power of each row's likelihood.")
    columns = {fold(name): name for name in frame.columns} | {name: name for name in frame.columns}
    for name in by_row:
        if name not in values and (column := columns.get(name, columns.get(fold(name)))):
            values[name], note = _coded_column(frame[column], name, declared[name].base, name in outcomes)
            notes += note
            gives_outcome[column] = name in outcomes
    _require_given(declared, list(values))
    arrays = {name: _float_array(name, values[name]) for name in declared}
    # An outcome of another shape is refused by the caller.
    if all(arrays[name].shape == (len(frame),) for name in outcomes):
        slopes = [name for name in by_row if declared[name].base != "int"]
        roles = program_roles(frame, gives_outcome, {name: arrays[name] for name in outcomes}, control or (), slopes)
        remarks, mismatches = check_data(studies, table, roles)
        notes, warnings = notes + remarks, warnings + mismatches
    outcome_columns, others = (
        tuple(name for name, gives in gives_outcome.items() if gives == kind) for kind in (True, False)
    )
    return StanData(
        {"N": np.array(len(frame)), **arrays}, table, outcome_columns, others, tuple(notes), tuple(warnings)
    )


def read_for_weighting(
    program: Program, outcomes: Sequence[str], data: Data, missing: str, control: Any, studies: Studies
) -> tuple[StanData, Analysed]:
    """Return the result of `stan_data`, and its rows with the part that each column plays, which weighting needs."""
    read = stan_data(program, studies, outcomes, data, missing, control)
    rows, group_size = int(read.values["N"]), trials(program, outcomes)
    for name in outcomes:
        if read.values[name].shape != (rows,):
            raise InputError(f"The outcome {name!r} must have one value for each of the {rows:,} rows.")
    named = [name for name in read.other_columns if fold(name) in map(fold, control or ())]
    treatments = named or named_like_treatment(read.other_columns)
    covariates = [
        name for name in read.other_columns if name not in treatments and fold(name) != fold(group_size or "")
    ]
    declared = program.declarations("data")
    indices = [name for name in covariates if name in declared and declared[name].base == "int"]
    # Whole numbers that start at 1 are taken for the indices of groups, whose mean would say nothing.
    groups = [name for name in indices if read.values[name].min() == 1]
    patients = read.values[group_size] if group_size else np.ones(rows)
    return read, Analysed(read.table, patients, covariates, groups, read.outcome_columns, treatments)


def _as_expressions(columns: Iterable[str]) -> list[Expression]:
    return [Expression(ast.Name(name)) for name in columns]


def _require_given(declared: Mapping[str, Any], given: Sequence[str]) -> None:
    """Refuse the data if a declared variable is not among those given."""
    if absent := [name for name in declared if name not in given]:
        raise InputError(
            f"The program's data block needs {', '.join(absent)}, which no column gives. Columns go to variables of "
            "the same name and of size N. Give constants in data (--data NAME=VALUE), or pass a function from the "
            "frame to Stan data."
        )


def _float_array(name: str, value: Any) -> Array:
    """Return a variable's value as an array of floats, and refuse text and missing values."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The Stan variable {name} must hold numbers only.") from None
    if missing_count := int(np.isnan(array).sum()):
        raise InputError(
            f"The Stan variable {name} has {missing_count} missing values. Supply the true values or, if they "
            "are missing for reasons unrelated to the outcome, use missing='drop'."
        )
    return array


def _coded_column(column: pd.Series, name: str, base: str, is_outcome: bool) -> tuple[Any, list[str]]:
    """Return a column as numbers for the variable `name`, of Stan's type `base`, and any note on the coding.

    Yes/no becomes 1/0. Other labels become the indices 1, 2, ..., the same in both studies.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column, []
    levels = list(column.cat.categories)
    if set(map(str, levels)) <= {"0", "1"}:
        return column.astype(object).astype(float), []
    if not all(str(level).isdigit() for level in levels):
        try:
            values, _, note = binary(column, column[:0], name)
        except InputError:
            pass
        else:
            return values, [note if is_outcome else f"{name} is coded 1 for yes and 0 for no."]
    if base != "int" or is_outcome:
        raise InputError(
            f"Column {name!r} holds labels ({', '.join(map(str, levels[:5]))}), where the program needs numbers. "
            "Recode it; or, for groups, declare it as array[N] int to get the indices 1, 2, ..."
        )
    coding = ", ".join(f"{index} = {level}" for index, level in enumerate(levels, 1))
    return column.cat.codes.where(column.notna()).astype(float) + 1, [f"{name} is coded {coding}."]


def _call(function: Callable[[pd.DataFrame], Mapping[str, Any]], frame: pd.DataFrame) -> Mapping[str, Any]:
    """Return the Stan variables that the user's data function makes from a copy of the frame."""
    try:
        values = function(frame.copy())
    except KeyError as error:
        raise InputError(
            f"The data function asks for {error}, which not every study has. {suggest(error, frame)}"
        ) from error
    if not isinstance(values, Mapping):
        raise InputError(f"The data function must return a dict of Stan variables, not {type(values).__name__}.")
    return values


def _check_function(
    function: Any,
    frame: pd.DataFrame,
    size: int,
    values: Mapping[str, Any],
    outcomes: Sequence[str],
    gives_outcome: dict[str, bool],
) -> list[str]:
    """Return warnings, or refuse the data function, if it computes other variables from the outcomes' columns.

    A replicate replaces the current outcomes alone, so nothing else may be computed from them. The `size` current rows
    are changed one column at a time, to see which of `values` follow. `gives_outcome` gains each column that some
    variable follows, and whether an outcome does.
    """
    warnings = []
    arrays = {name: _float_array(name, value) for name, value in values.items()}
    for column in frame.columns:
        changed: set[str] = set()
        for varied in _variations(function, frame, column, size):
            moved = {name for name in arrays if not np.array_equal(arrays[name], varied.get(name, arrays[name]))}
            for name in moved.intersection(outcomes):
                if not np.array_equal(arrays[name].ravel()[size:], np.ravel(varied[name])[size:]):
                    raise InputError(
                        f"The data function's historical values of {name} depend on the current rows' {column!r}. "
                        "Keep the rows in their order, and scale an outcome only by fixed numbers."
                    )
            changed |= moved
        if changed:
            gives_outcome[column] = bool(changed.intersection(outcomes))
        others = ", ".join(sorted(changed.difference(outcomes)))
        message = (
            f"The data function computes {others} from the column {column!r}, which also gives an outcome, so "
            "replicated outcomes would not change it. Compute it in Stan's transformed data block."
        )
        if others and column in outcomes:
            raise InputError(message)
        if others and changed.intersection(outcomes):
            warnings.append(f"{message} Ignore this if the column is a covariate.")
    return warnings


def _variations(function: Any, frame: pd.DataFrame, column: str, size: int) -> Iterator[Mapping[str, Any]]:
    """Yield the function's values with a column's `size` current rows reversed, then all lowest, then all highest."""
    order = np.flatnonzero(frame[column].notna())
    order = order[frame[column].iloc[order].argsort(kind="stable")]
    for current in (np.arange(size)[::-1], *(np.full(size, row) for row in (*order[:1], *order[-1:]))):
        rows = np.concatenate([current, np.arange(size, len(frame))])
        try:
            with np.errstate(all="ignore"):
                values = _call(function, frame.assign(**{column: frame[column].iloc[rows].set_axis(frame.index)}))
        except Exception:  # the function may rightly refuse rows that no longer fit together
            continue
        yield values
