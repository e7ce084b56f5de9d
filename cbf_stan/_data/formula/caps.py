"""Times that are cut short at a cap, and the later events that must then be censored."""

import ast
import contextlib
from collections.abc import Iterator, Mapping

import pandas as pd

from ..._core.errors import InputError
from ..cells import find_column, labels
from ..steps.values import RawRows
from .endpoints import operands, switch
from .expression import Expression, function_name


def events_after_cap(time: Expression, event: Expression, events: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return a warning for each cap that moves events. `events` has each study's rows that count as events."""
    names = dict.fromkeys([*time.columns, *event.columns])
    studies = {}
    for title, frame in events.items():
        columns = {name: find_column(frame, name, title) for name in names}
        if len(frame) and None not in columns.values():
            studies[title] = pd.DataFrame({name: frame[column] for name, column in columns.items()})
    warnings = []
    for uncapped, cap in _caps(time.node):
        in_time, late = ast.Compare(uncapped, [ast.LtE()], [cap]), 0
        for title, rows in studies.items():
            with contextlib.suppress(InputError):
                late += int((RawRows(rows, 0, title=title).numbers(Expression(in_time)) == 0).sum())
        if late:
            mended = ast.BoolOp(ast.And(), [_as_condition(event, pd.concat(studies.values())), in_time])
            warnings.append(
                f"The time is capped at {Expression(cap)}, but {late:,} of the events came later. They count as events "
                f"at the cap, where they should be censored. Write the event as {Expression(mended)}."
            )
    return warnings


def _caps(time: ast.expr) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Yield each uncapped time with its cap, which is a constant or a column plus a constant."""
    for node in ast.walk(time):
        if isinstance(node, ast.Call) and function_name(node) == "pmin":
            caps = [part for part in node.args if not Expression(part).columns]
            caps = caps or [part for part in node.args if _is_shifted(part)]
            if rest := [part for part in node.args if part not in caps]:
                options = node.keywords if switch(node, "na.rm") else []
                yield from ((ast.Call(node.func, rest, options) if rest[1:] else rest[0], cap) for cap in caps)
        elif isinstance(node, ast.Call) and function_name(node) == "ifelse":
            test, *branches = operands(node)
            sides = [test.left, *test.comparators] if isinstance(test, ast.Compare) else []
            if set(map(ast.dump, sides)) == set(map(ast.dump, branches)):
                yield from _caps(ast.Call(ast.Name("pmin"), branches, []))


def _is_shifted(node: ast.expr) -> bool:
    """Return whether the node is a column plus a constant, as in STARTDT + 365."""
    match node:
        case ast.BinOp(left=ast.Name(), op=ast.Add(), right=shift):
            return not Expression(shift).columns
    return False


def _as_condition(event: Expression, events: pd.DataFrame) -> ast.expr:
    """Return the event in a form that & accepts, which a column of words such as Y and N is not."""
    if isinstance(event.node, ast.Name) and isinstance(events[str(event)].iloc[0], str):
        return ast.Compare(event.node, [ast.Eq()], [ast.Constant(labels(events[str(event)]).iloc[0])])
    return event.node
