"""The values of a checked expression on the stacked studies."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError, suggest
from ..cells import counted, fold, label, labels, listing
from ..spelling import may_be
from .expression import BASES, Expression, function_name, is_logical, is_text, lookup, options

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str | None, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "I": np.positive,
    "offset": np.positive,
}

_STANDARDIZERS: dict[str | None, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "center": lambda x, real: x - real.mean(),
    # Rounding leaves a constant column a tiny SD, which would scale it to noise.
    "scale": lambda x, real: (x - real.mean()) / (real.std(ddof=1) if np.ptp(real) else 0.0),
}


@dataclass(frozen=True)
class Stack:
    """All studies in one frame, whose first `split` rows are the current ones."""

    frame: pd.DataFrame
    split: int
    real: int | None = None
    """Any rows past this many are hypothetical: they are transformed like the rest, but set no mean or knot."""
    respelled: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By column, what each study's own word for yes or no has become. A formula may use any of them."""

    def spelled(self, name: str, value: object) -> str:
        return self.respelled.get(name, {}).get(label(value), label(value))

    def where(self, rows: np.ndarray) -> str:
        """Words for how many rows of each study a mask marks."""
        counts = {"current": rows[: self.split].sum(), "historical": rows[self.split :].sum()}
        return " and ".join(f"{counted(n, 'row')} of the {study} data" for study, n in counts.items() if n)

    def numbers(self, expression: Expression) -> np.ndarray:
        return self._numbers(expression.node, expression)

    def levels(self, factor: Expression, control: Mapping[str, object]) -> pd.Series | None:
        """A categorical factor with its baseline first, or None if the factor is numeric."""
        node, baseline = factor.node, None
        if isinstance(node, ast.Call) and factor.function == "C":
            baseline = options(node).get("baseline")
            node = node.args[0]
        elif not isinstance(node, ast.Name) or not isinstance(self.frame[node.id].dtype, pd.CategoricalDtype):
            return None
        values = self.frame[node.id] if isinstance(node, ast.Name) else pd.Series(self._numbers(node, factor))
        values = (values.astype(bool) if is_logical(node) else values).astype("category")
        if len(values.cat.categories) > limits.LEVELS:
            raise too_many_levels(factor, len(values.cat.categories))
        names = [label(level) for level in values.cat.categories]
        # With another baseline, the historical controls would inform the treatment's coefficient.
        own = str(Expression(node))
        arms = [self.spelled(own, arm) for column, arm in control.items() if fold(column) == fold(own)]
        first = (
            next(arm for arm in [*arms, *names] if arm in names) if baseline is None else self.spelled(own, baseline)
        )
        if first not in names:
            raise InputError(f"The baseline in {factor} is not one of its levels. {suggest(first, names)}")
        order = [first, *(name for name in names if name != first)]
        return values.cat.rename_categories(names).cat.reorder_categories(order)

    def columns(self, factor: Expression) -> np.ndarray | dict[int, np.ndarray]:
        """A numeric factor: one column, or a basis whose columns are numbered from 1."""
        if not isinstance(factor.node, ast.Call) or factor.function not in BASES:
            return self.numbers(factor)
        from formulaic.transforms import basis_spline, poly

        x, given = self._numbers(factor.node.args[0], factor), options(factor.node)
        if width(factor) >= len(np.unique(x)):
            raise InputError(f"{factor} needs more than {width(factor)} distinct values. Use a lower degree.")
        if factor.function == "bs" and width(factor) < given.get("degree", 3):  # type: ignore[operator]
            raise InputError(f"In {factor}, df must be at least the degree, which is 3 by default.")
        if factor.function == "ns":
            return dict(enumerate(natural_spline(x, x[: self.real], width(factor), factor).T, 1))
        transform, state = poly if factor.function == "poly" else basis_spline, dict[str, Any]()
        with np.errstate(all="ignore"):
            basis = transform(x[: self.real], **given, _state=state)
            if self.real is not None:
                try:
                    basis = transform(x, **given, _state=state)
                except ValueError:
                    raise InputError(f"{factor} is not defined outside the range of the data.") from None
        basis = basis.T if factor.function == "poly" else basis.values()
        return {number: self.finite(np.asarray(column), factor) for number, column in enumerate(basis, 1)}

    def finite(self, values: np.ndarray, term: object) -> np.ndarray:
        if not np.isfinite(values).all():
            raise InputError(
                f"{str(term)!r} is infinite or undefined in {self.where(~np.isfinite(values))}. Look for the "
                "log of zero or less, a division by zero, a constant inside scale(), or too large a power."
            )
        return values

    def _numbers(self, node: ast.expr, term: Expression) -> np.ndarray:
        """Every step is checked, since a comparison would turn an undefined value into false."""
        match node:
            case ast.Name(id=name):
                return self.column(name, term)
            case ast.Constant(value=int() | float() as value):
                return np.full(len(self.frame), float(value))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return self._logical(node, term)
            case ast.Call(func=ast.Name(id="is.na"), args=[ast.Name(id=name)]):
                return self.is_missing(name)
            case ast.BinOp():
                function, arguments = _OPERATORS[type(node.op)], [node.left, node.right]
            case ast.UnaryOp():
                function, arguments = _OPERATORS[type(node.op)], [node.operand]
            case ast.Call(args=[argument]) if function_name(node) in _STANDARDIZERS:
                x = self._numbers(argument, term)
                with np.errstate(all="ignore"):
                    return self.finite(_STANDARDIZERS[function_name(node)](x, x[: self.real]), term)
            case ast.Call():
                function, arguments = _FUNCTIONS[function_name(node)], node.args
        with np.errstate(all="ignore"):
            values = function(*(self._numbers(argument, term) for argument in arguments))
        return self.finite(values.astype(float), term)

    def column(self, name: str, term: Expression) -> np.ndarray:
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind not in "iuf":
            raise InputError(
                f"{str(term)!r} needs numbers, but column {name!r} is text "
                f"({listing(column.cat.categories, 3)}). Code it as numbers."
            )
        return column.to_numpy(dtype=float)

    def truth(self, node: ast.expr, term: Expression) -> np.ndarray:
        """1 and 0, and NaN where a missing value leaves it open."""
        values = self._numbers(node, term)
        if (other := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
            raise InputError(
                f"In {str(term)!r}, {Expression(node)} is not true or false in {self.where(other)}. "
                "Compare it with a value, as in x == 1 | x == 2."
            )
        return values

    def _logical(self, node: ast.Compare | ast.BoolOp | ast.UnaryOp, term: Expression) -> np.ndarray:
        if isinstance(node, ast.UnaryOp):
            return 1 - self.truth(node.operand, term)
        if isinstance(node, ast.BoolOp):
            # As in R, one false settles an &, and one true an |, whatever else is not known.
            parts, settles = np.array([self.truth(each, term) for each in node.values]), isinstance(node.op, ast.Or)
            return np.where((parts == settles).any(axis=0), float(settles), parts.max(axis=0))
        left, op, right = node.left, node.ops[0], node.comparators[0]
        found = lookup(node)
        if found and (isinstance(op, ast.In) or is_text(left) or is_text(right) or self.respelled.get(found[0])):
            same = self.among(*found, term)
        elif isinstance(op, ast.Eq | ast.NotEq):
            same = self.equal(left, right, term)
        else:
            return self._compare(_OPERATORS[type(op)], left, right, term)
        return 1 - same if isinstance(op, ast.NotEq) else same

    def _compare(self, function: Callable[..., Any], left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        ours, theirs = self.sides(left, right, term)
        return np.where(np.isnan(ours) | np.isnan(theirs), np.nan, function(ours, theirs))

    def sides(self, left: ast.expr, right: ast.expr, term: Expression) -> list[np.ndarray]:
        return [self._numbers(left, term), self._numbers(right, term)]

    def equal(self, left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        return self._compare(np.equal, left, right, term)

    def among(self, name: str, values: list[object], term: Expression) -> np.ndarray:
        if not any(isinstance(value, str) for value in values) and not self.respelled.get(name):
            return np.isin(self.column(name, term), np.array(values, dtype=float)).astype(float)
        found, wanted = labels(self.frame[name]), [self.spelled(name, value) for value in values]
        known, rows = list(found.dropna().unique()), found.isin(wanted)
        others = [each for each in known[: 2 * limits.LEVELS] if each not in wanted]
        for level in (self.spelled(name, value) for value in values if isinstance(value, str)):
            if level not in known and (not rows.any() or any(may_be(level, each) for each in others)):
                raise InputError(f"No row has {level!r} in column {name!r}. {suggest(level, known)}")
        return rows.to_numpy(dtype=float)

    def is_missing(self, name: str) -> np.ndarray:
        return self.frame[name].isna().to_numpy(dtype=float)


def natural_spline(x: np.ndarray, real: np.ndarray, df: int, factor: Expression) -> np.ndarray:
    """The basis (n, df) of R's splines::ns, with knots from `real`. formulaic's spans the same curves by others."""
    from scipy.interpolate import BSpline

    knots = np.quantile(real, np.linspace(0, 1, df + 1))
    if knots[1] == knots[0] or knots[-2] == knots[-1]:
        raise InputError(f"Too many rows share the lowest or highest value for the knots of {factor}. Use a lower df.")
    splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(df + 3)[:, 1:], 3)
    # The combinations that have no curvature at either end, beyond which they go on straight.
    natural = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, knots[0], knots[-1])
    return (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ natural


def too_many_levels(factor: Expression, count: int) -> InputError:
    return InputError(
        f"{str(factor)!r} has {count:,} levels, more than the limit of {limits.LEVELS}. The usual cause is "
        "a patient ID used as a factor. Remove it from the formula, or merge its levels."
    )


def width(factor: Expression) -> int:
    """The columns of a numeric factor, known before they are made."""
    given: dict[str, Any] = options(factor.node) if isinstance(factor.node, ast.Call) else {}
    return given.get("df", given.get("degree", 3 if factor.function == "bs" else 1))
