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
from .expression import Expression, function_name
from .terms import Formula


def with_gaps_resolved(
    formula: Formula, studies: Studies, control: Mapping[str, object] | None
) -> tuple[Formula, Studies]:
    """Return both with such calls of ifelse, pmin, pmax and cut as columns, whose gaps are treated like any other."""
    computed: dict[str, list[pd.Series]] = {}

    class Resolver(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            is_wrapped = function_name(node) == "I" and function_name(node.args[0]) in USAGE
            call = Expression(node.args[0] if is_wrapped else node)
            if call.function in USAGE and call.columns and not call.depends_on_all_rows:
                if values := _values(call, fill_controls(studies.titled, control)[0]):
                    computed[str(call)] = values
                    return ast.Name(str(call), ast.Load())
                return node
            return self.generic_visit(node)

    def resolved(part: Expression | None) -> Any:
        return part and Expression(Resolver().visit(copy.deepcopy(part.node)))

    new = {part: resolved(part) for part in (*formula.left, *formula.right)}
    if not computed:
        return formula, studies
    left: Any = {name: new.get(getattr(formula, name)) for name in ("outcome", "trials", "failures", "event")}
    terms = tuple(tuple(new[factor] for factor in term) for term in formula.terms)
    current, *historical = (
        frame.assign(**{name: values[study] for name, values in computed.items()})
        for study, frame in enumerate(studies.titled.values())
    )
    return (
        replace(formula, **left, terms=terms, offsets=tuple(new[part] for part in formula.offsets)),
        replace(studies, current=current, historical=tuple(historical)),
    )


def _values(call: Expression, frames: Mapping[str, pd.DataFrame]) -> list[pd.Series]:
    """Return the call's values in each study, or nothing if they are missing just where an input is."""
    inputs = {}
    for name in call.columns:
        columns = [find_column(frame, name, title) for title, frame in frames.items()]
        if None in columns:
            return []
        inputs[name] = [frame[column] for frame, column in zip(frames.values(), columns, strict=True)]
    asks_for_gaps = any(function_name(node) == "is.na" for node in ast.walk(call.node))
    values, differs = [], asks_for_gaps
    for study, title in enumerate(frames):
        rows = pd.DataFrame({name: parts[study] for name, parts in inputs.items()})
        values.append(RawRows(rows, 0, title=title).new_column(call))
        gaps = pd.DataFrame({name: labels(blank_as_no([rows[name]])[0]).isna() for name in rows}).any(axis=1)
        differs |= bool((gaps != values[-1].isna()).any())
    return values if differs else []
