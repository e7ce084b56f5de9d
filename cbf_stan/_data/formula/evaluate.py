"""The values of a checked expression on the stacked studies."""

import ast
import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError, suggest
from ..cells import counted, fold, label, labels, listing
from ..spelling import may_be
from .endpoints import USAGE, Cut, operands, switch
from .expression import BASES, Expression, day_number, function_name, is_logical, is_text, lookup, options
from .kinds import is_date
from .rounding import snapped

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
"""Each takes the values to transform, and those of the real rows, which set the mean and the SD."""


@dataclass(frozen=True)
class Stack:
    """All studies in one frame, whose first `split` rows are the current ones, on which expressions are evaluated.

    Methods return a value for each row. Where one takes a `node` and a `term`, it evaluates the node, and the term is
    the whole expression, which errors name.
    """

    frame: pd.DataFrame
    split: int
    real: int | None = None
    """Any rows past this many are hypothetical: they are transformed like the rest, but set no mean or knot."""
    respelled: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By column, what each study's own word for yes or no has become. A formula may use any of them."""
    dates: Collection[str] = ()
    """The columns whose numbers are dates, in days since 1970."""
    unchecked: bool = False
    """Whether undefined values may pass, as in a branch of ifelse, which some rows do not take."""

    def spelled(self, name: str, value: object) -> str:
        """Return the label that a value, as the user wrote it, now has in this column."""
        return self.respelled.get(name, {}).get(label(value), label(value))

    def where(self, rows: np.ndarray) -> str:
        """Return a phrase that says how many current and how many historical rows a mask marks."""
        counts = {"current": rows[: self.split].sum(), "historical": rows[self.split :].sum()}
        return " and ".join(f"{counted(n, 'row')} of the {study} data" for study, n in counts.items() if n)

    def numbers(self, expression: Expression) -> np.ndarray:
        """Return an expression's numbers (rows,), and refuse text, undefined values and a misuse of dates."""
        self.gives_dates(expression.node)
        return self._numbers(expression.node, expression)

    def gives_dates(self, node: ast.expr) -> bool:
        """Return whether an expression gives dates, and refuse arithmetic that dates do not allow."""
        return is_date(node, self.is_date_column)

    def is_date_column(self, name: str) -> bool | None:
        """Return whether a column holds dates. A subclass returns None for a column with no values."""
        return name in self.dates

    def is_text_column(self, name: str) -> bool:
        """Return whether a column is a factor whose levels are not numbers."""
        column = self.frame[name]
        return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind not in "iuf"

    def gives_text(self, node: ast.expr) -> bool:
        """Return whether an expression gives labels, and not numbers or dates."""
        match node:
            case ast.Name(id=name):
                return self.is_text_column(name)
            case ast.Call(func=ast.Name(id="cut")):
                return not Cut.of(node).numbered
            case ast.Call(func=ast.Name(id="ifelse")):
                return any(map(self.gives_text, operands(node)[1:]))
            case ast.Call(func=ast.Name(id="I")):
                return function_name(node.args[0]) in USAGE and self.gives_text(node.args[0])
        return is_text(node) and day_number(node) is None

    def values(self, node: ast.expr, term: Expression) -> pd.Series:
        """Return an expression's numbers or its text, indexed from 0. That of cut is categorical."""
        if not self.gives_text(node):
            return pd.Series(self._numbers(node, term))
        if isinstance(node, ast.Name):
            return labels(self.frame[node.id]).reset_index(drop=True)
        if not isinstance(node, ast.Call):
            return pd.Series([ast.literal_eval(node)] * len(self.frame), dtype=object)
        if function_name(node) == "I":
            return self.values(node.args[0], term)
        if function_name(node) == "cut":
            text = self._cut(node, term)
        else:
            test, *branches = operands(node)
            yes, no = (labels(replace(self, unchecked=True).values(branch, term)) for branch in branches)
            truth = self.test(test, term)
            text = yes.where(truth == 1, no).where(~np.isnan(truth), None)
        self.finite(np.where(text.isna(), np.nan, 0), term)
        return text

    def test(self, node: ast.expr, term: Expression) -> np.ndarray:
        """Return the truth of the test in ifelse."""
        return self.truth(node, term)

    def _cut(self, call: ast.Call, term: Expression) -> pd.Series:
        """Return each row's interval in a call of cut."""
        (operand,) = operands(call)
        x, size = self._with_size(operand, term)
        return Cut.of(call).intervals(x, x[: self.real], size)

    def _endpoint(self, call: ast.Call, term: Expression) -> np.ndarray:
        """Return the numbers that ifelse, pmin, pmax or cut gives."""
        function, parts = function_name(call), operands(call)
        if text := next(filter(self.gives_text, [call, *parts] if function != "ifelse" else [call]), None):
            raise InputError(
                f"{str(term)!r} needs numbers, but {Expression(text)} gives text. Compare it with a level."
            )
        if function == "cut":
            return self._cut(call, term).to_numpy()
        lenient = replace(self, unchecked=True)
        values = [lenient.values(part, term).to_numpy() for part in parts[function == "ifelse" :]]
        if function == "ifelse":
            truth = self.test(parts[0], term)
            return np.where(np.isnan(truth), np.nan, np.where(truth == 1, values[0], values[1]))
        keeping, skipping = (np.minimum, np.fmin) if function == "pmin" else (np.maximum, np.fmax)
        return functools.reduce(skipping if switch(call, "na.rm") else keeping, values)

    def _with_size(self, node: ast.expr, term: Expression) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers, and the largest term of a sum or difference, whose rounding stays when terms cancel."""
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                values, sizes = zip(*(self._with_size(side, term) for side in (node.left, node.right)), strict=True)
                with np.errstate(all="ignore"):
                    return self.finite(_OPERATORS[type(node.op)](*values), term), np.maximum(*sizes)
            case ast.Call(func=ast.Name(id="I" | "abs" as function), args=[inner]):
                numbers, size = self._with_size(inner, term)
                return _FUNCTIONS[function](numbers), size
        numbers = self._numbers(node, term)
        return numbers, np.abs(numbers)

    def levels(self, factor: Expression, control: Mapping[str, object]) -> pd.Series | None:
        """Return a categorical factor's values with its baseline as the first level, or None if the factor is numeric.

        Unless `C()` names a baseline, a column that is in `control` has the control arm as its baseline.
        """
        node, baseline = factor.node, None
        if isinstance(node, ast.Call) and factor.function == "C":
            baseline = options(node).get("baseline")
            node = node.args[0]
        elif not (self.frame[node.id].dtype == "category" if isinstance(node, ast.Name) else self.gives_text(node)):
            return None
        values = self.frame[node.id] if isinstance(node, ast.Name) else self.values(node, factor)
        values = (values.astype(bool) if is_logical(node) else values).astype("category")
        values = values.cat.remove_unused_categories() if function_name(node) else values
        if len(values.cat.categories) > limits.LEVELS:
            raise too_many_levels(factor, len(values.cat.categories))
        names = [label(level) for level in values.cat.categories]
        # With another baseline, the historical controls would inform the treatment's coefficient.
        variable = str(Expression(node))
        arms = [self.spelled(variable, arm) for column, arm in control.items() if fold(column) == fold(variable)]
        first = (
            next(arm for arm in [*arms, *names] if arm in names)
            if baseline is None
            else self.spelled(variable, baseline)
        )
        if first not in names:
            raise InputError(f"The baseline in {factor} is not one of its levels. {suggest(first, names)}")
        order = [first, *(name for name in names if name != first)]
        return values.cat.rename_categories(names).cat.reorder_categories(order)

    def columns(self, factor: Expression) -> np.ndarray | dict[int, np.ndarray]:
        """Return a numeric factor's values: one column (rows,), or a basis whose columns are numbered from 1."""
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
        """Return the values, and refuse any that is infinite or undefined, unless the stack is `unchecked`."""
        if not self.unchecked and not np.isfinite(values).all():
            raise InputError(
                f"{str(term)!r} is infinite or undefined in {self.where(~np.isfinite(values))}. Look for the "
                "log of zero or less, a division by zero, a constant inside scale(), or too large a power."
            )
        return values

    def _numbers(self, node: ast.expr, term: Expression) -> np.ndarray:
        """Return a node's numbers.

        Every step is checked, since a comparison would turn an undefined value into false.
        """
        match node:
            case ast.Name(id=name):
                return self.column(name, term)
            case ast.Constant(value=int() | float() as value):
                return np.full(len(self.frame), float(value))
            case ast.Constant():
                return np.full(len(self.frame), day_number(node), dtype=float)
            case ast.Call() if function_name(node) in USAGE:
                return self.finite(self._endpoint(node, term), term)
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
        """Return a column's numbers, and refuse one that is text."""
        column = self.frame[name]
        if self.is_text_column(name):
            raise InputError(
                f"{str(term)!r} needs numbers, but column {name!r} is text "
                f"({listing(column.cat.categories, 3)}). Code it as numbers."
            )
        return column.to_numpy(dtype=float)

    def truth(self, node: ast.expr, term: Expression) -> np.ndarray:
        """Return a condition's values: 1 and 0, and NaN where a missing value leaves it open."""
        values = self._numbers(node, term)
        if (other := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
            raise InputError(
                f"In {str(term)!r}, {Expression(node)} is not true or false in {self.where(other)}. "
                "Compare it with a value, as in x == 1 | x == 2."
            )
        return values

    def _logical(self, node: ast.Compare | ast.BoolOp | ast.UnaryOp, term: Expression) -> np.ndarray:
        """Return the truth of a comparison, or of a negation, conjunction or disjunction, as `truth` does."""
        if isinstance(node, ast.UnaryOp):
            return 1 - self.truth(node.operand, term)
        if isinstance(node, ast.BoolOp):
            # As in R, one false settles an &, and one true an |, whatever else is not known.
            parts, settles = (
                np.array([self.truth(operand, term) for operand in node.values]),
                isinstance(node.op, ast.Or),
            )
            return np.where((parts == settles).any(axis=0), float(settles), parts.max(axis=0))
        left, op, right = node.left, node.ops[0], node.comparators[0]
        if isinstance(op, ast.Eq | ast.NotEq | ast.In):
            if (same := self._same_day(node, term)) is not None:
                return 1 - same if isinstance(op, ast.NotEq) else same
            for call, other in ((left, right), (right, left)):
                # A call's values are matched just as a column's are.
                if function_name(call) not in (None, "c") and (self.gives_text(call) or isinstance(op, ast.In)):
                    name = str(Expression(call))
                    rows = replace(self, frame=self.frame.assign(**{name: self.values(call, term).array}))
                    return rows.truth(ast.Compare(ast.Name(name), [op], [other]), term)
        comparison = lookup(node)
        if comparison and (
            isinstance(op, ast.In) or is_text(left) or is_text(right) or self.respelled.get(comparison[0])
        ):
            same = self.among(*comparison, term)
        elif isinstance(op, ast.Eq | ast.NotEq):
            same = self.equal(left, right, term)
        else:
            return self._compare(_OPERATORS[type(op)], left, right, term)
        return 1 - same if isinstance(op, ast.NotEq) else same

    def _same_day(self, node: ast.Compare, term: Expression) -> np.ndarray | None:
        """Return where dates match, however they are spelled, or None if the comparison is not of dates."""
        left, right = node.left, node.comparators[0]
        others = right.args if isinstance(right, ast.Call) and function_name(right) == "c" else [right]
        if not all(map(self.gives_dates, [*others, left])):
            return None
        same = np.max([self._compare(np.equal, left, other, term) for other in others], axis=0)
        return self.unmatched_blanks(same) if lookup(node) else same

    def unmatched_blanks(self, same: np.ndarray) -> np.ndarray:
        """Return matches with text, once those of blank cells are settled. A formula's rows have none."""
        return same

    def _compare(self, function: Callable[..., Any], left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        """Return the truth of a comparison by `function`, without regard to rounding.

        Against a date in quotes that has no time, dates go by the day.
        """
        (ours, our_size), (theirs, their_size) = self._with_size(left, term), self._with_size(right, term)
        unknown = np.isnan(ours) | np.isnan(theirs)
        if self.gives_dates(left) != self.gives_dates(right) and not unknown.all():
            raise InputError(
                f"{str(term)!r} needs dates on both sides of a comparison, or on neither. Save them as dates, or as "
                'text such as 2019-06-30, and put a date in quotes, as in ADT <= "2019-06-30".'
            )
        if any((day := day_number(side)) is not None and day % 1 == 0 for side in (left, right)):
            ours, theirs = np.floor(ours), np.floor(theirs)
        return np.where(unknown, np.nan, function(snapped(ours, theirs, np.maximum(our_size, their_size)), theirs))

    def equal(self, left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        """Return 1 where two expressions are equal but for rounding, 0 where not, and NaN where one is missing."""
        return self._compare(np.equal, left, right, term)

    def among(self, name: str, values: list[object], term: Expression) -> np.ndarray:
        """Return 1 where a column has one of these values, and 0 elsewhere.

        A text that no row has is refused if it looks like a slip for a level, or if no row has any of the values.
        """
        if not any(isinstance(value, str) for value in values) and not self.respelled.get(name):
            return np.isin(self.column(name, term), np.array(values, dtype=float)).astype(float)
        row_labels, wanted = labels(self.frame[name]), [self.spelled(name, value) for value in values]
        known, rows = list(row_labels.dropna().unique()), row_labels.isin(wanted)
        others = [other for other in known[: 2 * limits.LEVELS] if other not in wanted]
        for level in (self.spelled(name, value) for value in values if isinstance(value, str)):
            if level not in known and (not rows.any() or any(may_be(level, other) for other in others)):
                raise InputError(f"No row has {level!r} in column {name!r}. {suggest(level, known)}")
        return rows.to_numpy(dtype=float)

    def is_missing(self, name: str) -> np.ndarray:
        """Return 1 where a column is missing, and 0 elsewhere."""
        return self.frame[name].isna().to_numpy(dtype=float)


def natural_spline(x: np.ndarray, real: np.ndarray, df: int, factor: Expression) -> np.ndarray:
    """Return the basis (n, df) of R's splines::ns at `x` (n,), with knots from the values in `real`.

    formulaic's natural spline spans the same curves, but by another basis. `factor` is named in an error.
    """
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
    """Return the error for a factor with more levels than the limit."""
    return InputError(
        f"{str(factor)!r} has {count:,} levels, more than the limit of {limits.LEVELS}. The usual cause is "
        "a patient ID used as a factor. Remove it from the formula, or merge its levels."
    )


def width(factor: Expression) -> int:
    """Return the number of columns of a numeric factor, without making them."""
    given: dict[str, Any] = (
        options(factor.node) if isinstance(factor.node, ast.Call) and factor.function in BASES else {}
    )
    return given.get("df", given.get("degree", 3 if factor.function == "bs" else 1))
