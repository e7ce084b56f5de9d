"""Which expressions are dates, and the arithmetic that dates allow."""

import ast
from collections.abc import Callable

from ..._core.errors import InputError
from .endpoints import is_na, operands
from .expression import BASES, Expression, day_number, function_name


def is_date(node: ast.expr, is_date_column: Callable[[str], bool | None]) -> bool:
    """Return whether an expression gives dates. One that would depend on the day from which they count is refused.

    `is_date_column` gives None for a column with no values, which suits dates and numbers alike.
    """

    def are_dates(parts: list[ast.expr]) -> list[bool]:
        """Return whether each part gives dates, leaving out NA and blank columns."""
        blank = [part for part in parts if isinstance(part, ast.Name) and is_date_column(part.id) is None]
        return [is_date(part, is_date_column) for part in parts if not is_na(part) and part not in blank]

    function = function_name(node)
    match node:
        case ast.Name(id=name):
            return bool(is_date_column(name))
        case ast.Constant():
            return day_number(node) is not None
        case ast.BinOp():
            parts = are_dates([node.left, node.right])
            if isinstance(node.op, ast.Sub) and parts[:1] == [True]:
                return not all(parts)
            if isinstance(node.op, ast.Add) and not all(parts):
                return any(parts)
        case ast.Call() if function in ("ifelse", "pmin", "pmax"):
            parts = are_dates(operands(node)[function == "ifelse" :])
            if len(set(parts)) == 1:
                return parts[0]
        case ast.Call() if function in ("I", "center", "scale", *BASES):
            return any(are_dates(node.args[:1])) and function == "I"
        case ast.Call() if function not in ("is.na", "c"):
            parts = are_dates(operands(node) if function == "cut" else node.args[:1])
        case ast.UnaryOp(op=ast.USub()):
            parts = are_dates([node.operand])
        case _:
            return False
    if any(parts):
        raise misused_date(Expression(node))
    return False


def misused_date(term: object) -> InputError:
    """Return the error for a term that uses dates where it needs numbers."""
    return InputError(
        f"{str(term)!r} uses dates where it needs numbers. Subtract one date from another to get days, as in "
        'Surv(ADT - STARTDT + 1, event), I(ADT - STARTDT) or I(ADT - "2020-01-01"). Both must be saved as dates, or '
        "as text such as 2020-01-15."
    )
