"""Calls in a formula that fill or make missing values. A row needs the call's value, and not each of its inputs."""

import ast
import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..cells import find_column, labels
from ..controls import fill_controls
from ..flags import blank_as_no
from ..steps.values import RawRows
from ..studies import Studies
from .endpoints import USAGE
from .expression import Expression, function_name, is_logical
from .terms import Formula


def with_gaps_resolved(
    formula: Formula, studies: Studies, control: Mapping[str, object] | None
) -> tuple[Formula, Studies]:
    """Return the formula and the studies, with each call that fills or makes missing values turned into a column.

    The calls are of ifelse, pmin, pmax, cut and is.na. Each column is named after its call, and its missing values are
    then treated like any other's.
    """
    computed: dict[str, list[pd.Series]] = {}

    class Resolver(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            # A condition is taken whole, since !is.na(x) & x < 5 is known where x is not.
            asks_for_gaps = function_name(node) == "is.na" or (is_logical(node) and _tests_gaps(node))
            is_wrapped = function_name(node) == "I" and function_name(node.args[0]) in USAGE
            call = Expression(node.args[0] if is_wrapped else node)
            if (asks_for_gaps or call.function in USAGE) and call.columns and not call.depends_on_all_rows:
                if values := _values(call, fill_controls(studies.titled, control)[0]):
                    computed[str(call)] = values
                    return ast.Name(str(call), ast.Load())
                return node
            return self.generic_visit(node)

    def resolved(part: Expression) -> Expression:
        return Expression(Resolver().visit(copy.deepcopy(part.node)))

    new = {part: resolved(part) for part in formula.parts}
    if not computed:
        return formula, studies
    left = formula.left_side
    left = replace(left, response=new[left.response], further={key: new[part] for key, part in left.further.items()})
    terms = tuple(tuple(new[factor] for factor in term) for term in formula.terms)
    current, *historical = (
        frame.assign(**{name: values[study] for name, values in computed.items()})
        for study, frame in enumerate(studies.titled.values())
    )
    offsets, strata = (tuple(new[part] for part in parts) for parts in (formula.offsets, formula.strata))
    return (
        Formula(left, terms, offsets, strata),
        replace(studies, current=current, historical=tuple(historical)),
    )


def _asks_for_gaps(tree: ast.expr) -> bool:
    """Return whether is.na() is used anywhere in the tree."""
    return any(function_name(node) == "is.na" for node in ast.walk(tree))


def _tests_gaps(node: ast.AST) -> bool:
    """Return whether is.na() is used outside the functions that are resolved by themselves."""
    function = function_name(node)
    return function == "is.na" or (function not in USAGE and any(map(_tests_gaps, ast.iter_child_nodes(node))))


def _values(call: Expression, frames: Mapping[str, pd.DataFrame]) -> list[pd.Series]:
    """Return the call's values in each study, or nothing if they are missing just where an input is."""
    inputs = {}
    for name in call.columns:
        columns = [find_column(frame, name, title) for title, frame in frames.items()]
        if None in columns:
            return []
        inputs[name] = [frame[column] for frame, column in zip(frames.values(), columns, strict=True)]
    values, differs = [], _asks_for_gaps(call.node)
    for study, title in enumerate(frames):
        rows = pd.DataFrame({name: parts[study] for name, parts in inputs.items()})
        values.append(RawRows(rows, 0, title=title).new_column(call))
        gaps = pd.DataFrame({name: labels(blank_as_no([rows[name]])[0]).isna() for name in rows}).any(axis=1)
        differs |= bool((gaps != values[-1].isna()).any())
    return values if differs else []
