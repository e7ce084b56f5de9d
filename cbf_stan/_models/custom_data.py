"""From two studies' tables to the data of a user's Stan program, with the current rows first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data import Studies, Table, binary, select_columns
from .._data.cells import fold
from .._engines import Program
from .._errors import InputError, suggest
from .._math.arrays import Array

Data = Mapping[str, Any] | Callable[[pd.DataFrame], Mapping[str, Any]] | None
_OURS = ("N", "weight")


@dataclass(frozen=True)
class StanData:
    values: dict[str, Array]
    """Every variable but `weight`."""
    table: Table
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def stan_data(
    program: Program, studies: Studies, outcomes: Sequence[str], data: Data, missing: str, control: Any
) -> StanData:
    declared = {name: each for name, each in program.declarations("data").items() if name not in _OURS}
    if not (data is None or callable(data) or isinstance(data, Mapping)):
        raise InputError("data must be a dict of constants, or a function from a frame to Stan data.")
    constants = dict(data) if isinstance(data, Mapping) else {}
    for name in constants:
        if name not in declared or name in outcomes:
            allowed = [each for each in declared if each not in outcomes]
            raise InputError(f"data gives {name!r}, which is not a constant of the program. {suggest(name, allowed)}")
    by_row = [name for name, each in declared.items() if name not in constants and each.sizes == ("N",)]
    if callable(data):
        # The function may read any column. Rows are dropped, if at all, before it sees them.
        table = select_columns(studies, None, control=control)
        if missing != "error":
            table = select_columns(studies, list(table.current), missing=missing, control=control)
    else:
        _require_given(declared, [*constants, *by_row])
        table = select_columns(studies, by_row, missing=missing, control=control)
    frame = pd.concat([table.current, table.historical], ignore_index=True)
    values, notes, warnings = constants, list(table.notes), list(table.warnings)
    if callable(data):
        values = {name: value for name, value in _call(data, frame).items() if name in declared}
        warnings += _check_function(data, frame, values, outcomes)
    columns = {fold(name): name for name in frame.columns} | {name: name for name in frame.columns}
    for name in by_row:
        if name not in values and (column := columns.get(name, columns.get(fold(name)))):
            values[name], note = _numbers(frame[column], name, declared[name].base, name in outcomes)
            notes += note
    _require_given(declared, list(values))
    arrays = {name: _array(name, values[name]) for name in declared}
    return StanData({"N": np.array(len(frame)), **arrays}, table, tuple(notes), tuple(warnings))


def _require_given(declared: Mapping[str, Any], given: Sequence[str]) -> None:
    if absent := [name for name in declared if name not in given]:
        raise InputError(
            f"The program's data block needs {', '.join(absent)}, which no column gives. Columns go to variables of "
            "the same name and of size N. Give constants in data (--data NAME=VALUE), or pass a function from the "
            "frame to Stan data."
        )


def _array(name: str, value: Any) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The Stan variable {name} must hold numbers only.") from None
    if gaps := int(np.isnan(array).sum()):
        raise InputError(f"The Stan variable {name} has {gaps} missing values. Fill them in, or use missing='drop'.")
    return array


def _numbers(column: pd.Series, name: str, base: str, is_outcome: bool) -> tuple[Any, list[str]]:
    """Yes/no becomes 1/0. Other labels become the indices 1, 2, ..., the same in both studies."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column, []
    levels = list(column.cat.categories)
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
    function: Any, frame: pd.DataFrame, values: Mapping[str, Any], outcomes: Sequence[str]
) -> list[str]:
    """A replicate replaces the outcomes alone, so nothing else may be computed from them."""
    warnings = []
    for column in frame.columns:
        try:
            again = _call(function, frame.assign(**{column: frame[column].iloc[::-1].set_axis(frame.index)}))
        except Exception:  # the function may rightly refuse rows that no longer fit together
            continue
        changed = [
            name for name in values if not np.array_equal(_array(name, values[name]), np.array(again[name], float))
        ]
        others = ", ".join(name for name in changed if name not in outcomes)
        message = (
            f"The data function computes {others} from the column {column!r}, which also gives an outcome, so "
            "replicated outcomes would not change it. Compute it in Stan's transformed data block."
        )
        if others and column in outcomes:
            raise InputError(message)
        if others and set(changed) & set(outcomes):
            warnings.append(f"{message} Ignore this if the column is a covariate.")
    return warnings
