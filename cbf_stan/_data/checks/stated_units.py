"""This check finds measurements whose rows state different units, in a column such as AVALU or in PARAM's brackets."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ..cells import fold, listing, parse
from ..fixes import condition, in_expression, recode_each_fix, recode_fix
from ..formula.expression import Expression
from ..steps.options import Request
from ..subjects import PARAMETER
from ..unit_columns import unit_column_names
from .trial import Trial
from .unit_names import Unit, read_unit

# Other names may be a coincidence, as ICU beside IC, so their cells count only if they are known units.
_SURELY_UNITS = re.compile(r"avalu|ageu|.*resu|.+units?")


class _Statement(NamedTuple):
    """What the analysed rows of one study say about a measurement's unit."""

    column: str
    units: dict[str, Unit]
    """The unit that each of the column's values names, the most frequent first."""


def stated_unit_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning for each measurement behind the model's column `name` that is in more than one unit."""
    if trial.frame[name].dtype.kind not in "iuf":
        return []
    inputs = _inputs(name, trial.requests[trial.real[0]][-1])
    return [warning for measurement in inputs for warning in _warnings(trial, measurement)]


def _recoding(name: str, request: Request) -> Expression | None:
    """Return the expression by which a request recodes the column `name`, or None if it has none."""
    changes = (change for column, change in request.recode.items() if fold(column) == fold(name))
    return next((change for change in changes if isinstance(change, Expression)), None)


def _inputs(name: str, common: Request) -> list[str]:
    """Return the columns whose units pass to `name` through the `recode` of all studies.

    None do if it treats rows differently, as a conversion does, or divides one column by another.
    """
    if (expression := _recoding(name, common)) is None:
        return [name]
    is_ratio = any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Div)
        and Expression(node.left).columns
        and Expression(node.right).columns
        for node in ast.walk(expression.node)
    )
    return [] if expression.sought or is_ratio else expression.columns


def _warnings(trial: Trial, name: str) -> Iterator[str]:
    """Yield a warning if the rows, within a study or across them, state several units for the measurement `name`."""
    statements = {study: stated for study in trial.real if (stated := _statement(trial, study, name))}
    if len({unit for stated in statements.values() for unit in stated.units.values()}) < 2:
        return
    description = " and ".join(
        f"{listing(stated.units, 4)} in {trial.titles[study]} (by {stated.column})"
        for study, stated in statements.items()
    )
    yield (
        f"Column {name!r} is in different units, and is not converted: the rows state {description}. "
        f"{_advice(trial, name, statements)} If the values are already in one unit, correct the stated unit instead."
    )


def _statement(trial: Trial, study: int, name: str) -> _Statement | None:
    """Return a study's stated units, or None if it has none or if the user has already dealt with them."""
    requests = trial.requests[study]
    recoding = _recoding(name, requests[0]) if requests[0].prefix else None
    is_copy = recoding is not None and isinstance(recoding.node, ast.Name)
    for column in _unit_columns(trial, study, recoding.columns[0] if recoding and is_copy else name, requests):
        if not (units := _units(trial, study, column)):
            continue
        is_mixed = len(set(units.values())) > 1
        converted = recoding is not None and not is_copy and (bool(recoding.sought) or not is_mixed)
        # Several endpoints have a warning of their own, whose fix is to choose one.
        several_endpoints = is_mixed and len(trial.values(study, trial.named(study, PARAMETER[0]))) > 1
        return None if converted or several_endpoints or trial.uses(column) else _Statement(column, units)
    return None


def _unit_columns(trial: Trial, study: int, name: str, requests: Sequence[Request]) -> Iterator[str]:
    """Yield the study's columns that may state the unit, also under the measurement's names before `rename`."""
    names = [fold(name)]
    for request in reversed(requests):
        names += [fold(old) for old, new in request.rename.items() if fold(new) in names]
    for candidate in (candidate for known in names for candidate in unit_column_names(known)):
        if column := trial.named(study, re.escape(candidate)):
            yield column


def _units(trial: Trial, study: int, column: str) -> dict[str, Unit]:
    """Return the unit that each value of a study's column of units names, the most frequent first."""
    counts = trial.source(study, column).value_counts()
    units = {}
    for text in map(parse, counts.index[counts > 0][:200]):
        if not isinstance(text, str):
            continue
        if fold(column) == "param":
            brackets = reversed(re.findall(r"[(\[]([^()\[\]]+)[)\]]", text))
            unit = next(filter(None, map(read_unit, brackets)), None)
        else:
            unit = read_unit(text, allow_unknown=bool(_SURELY_UNITS.fullmatch(fold(column))))
        if unit:
            units[text] = unit
    return units


def _advice(trial: Trial, name: str, statements: Mapping[int, _Statement]) -> str:
    """Return how to reach the first study's usual unit. A fix is spelled out only if its factors are certain."""
    first = next(iter(statements.values()))
    target = next(iter(first.units.values()))
    units = {text: unit for stated in statements.values() for text, unit in stated.units.items()}
    by_hand = "Convert it to one unit in the files, or with an expression in recode or historical_recode."
    if any(unit.dimension != target.dimension for unit in units.values()):
        return f"{by_hand} Take the conversion from the studies' documents."
    if 0 not in statements or len(set(first.units.values())) == 1:
        changes = [
            {name: _conversion(name, statements[study], target)}
            if study in statements and set(statements[study].units.values()) != {target}
            else {}
            for study in range(1, len(trial.titles))
        ]
        return f"Convert it with {recode_each_fix(changes)}."
    # Only `recode` reaches the current study, and it needs the same columns in every study.
    shared = len(statements) == len(trial.real) and len({fold(stated.column) for stated in statements.values()}) == 1
    if not shared or any(_recoding(name, request) for study in trial.real for request in trial.requests[study]):
        return by_hand
    return f"Convert it with {recode_fix(name, _conversion(name, _Statement(first.column, units), target))}."


def _conversion(name: str, stated: _Statement, target: Unit) -> str:
    """Return an expression for the measurement in the `target` unit, row by row if the units are mixed."""
    factors = {text: unit.size / target.size for text, unit in stated.units.items()}
    if len(set(factors.values())) == 1:
        factor = next(iter(factors.values()))
        divide = len(f"{1 / factor:.10g}") < len(f"{factor:.10g}")
        return f"{in_expression(name)} {f'/ {1 / factor:.10g}' if divide else f'* {factor:.10g}'}"
    steps = (f"{factor:.10g} ^ ({condition(stated.column, text)})" for text, factor in factors.items() if factor != 1)
    return " * ".join([in_expression(name), *steps])
