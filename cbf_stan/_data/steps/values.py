"""Expressions are evaluated here on one study's rows as they were read, in which cells may be missing."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import distinct, listing, spell, tidy
from ..dates import as_dates, day_of, holds_dates, read_days
from ..flags import is_flag
from ..formula.endpoints import is_na
from ..formula.evaluate import Stack
from ..formula.expression import Expression, function_name, lookup
from ..identifiers import LONG_NUMBER, Spellings, identities

_BOOLEANS_AS_NUMBERS = {"True": "1", "False": "0"}


def holds(column: pd.Series, *values: object, as_text: bool = False) -> np.ndarray:
    """Return which cells have one of these values. "" is any missing cell, but "NA" only one that is spelled so."""
    if values == ("",):
        index, cells = distinct(column)
        return np.array([cell is None for cell in cells])[index]
    spellings = Spellings(column)
    matches = spellings.matching(values, as_text=as_text)
    return np.isin(spellings.index % len(spellings.cells), [position for match in matches for position in match])


@dataclass(frozen=True)
class RawRows(Stack):
    """An evaluator of expressions on one study's rows, which gives arrays of shape (rows,).

    NaN stands for a value or a truth that is not known. A blank equals no text and is in no list, as in SAS. If
    `strict`, those comparisons are not known either. `title` names the study in messages.
    """

    title: str = ""
    strict: bool = False
    as_text: tuple[str, ...] = ()
    """The columns in which quoted digits match only the same text."""
    in_test: bool = False
    """Whether this is the test of ifelse. There, as in R, it is not known whether a missing value equals a text."""

    def new_column(self, expression: Expression) -> pd.Series:
        """Return an expression's numbers, dates or text, with the rows' own index."""
        values = self.values(expression.node, expression).set_axis(self.frame.index)
        if self.gives_dates(expression.node):
            return pd.Series(as_dates(values.to_numpy()), self.frame.index)
        if self.gives_text(expression.node):
            return values
        if any(is_na(node) or function_name(node) == "cut" for node in ast.walk(expression.node)):
            return values
        gaps = np.any([holds(self.frame[name], "") for name in expression.columns], axis=0)
        # An undefined value must not pass for a missing one. As an infinity it is refused, if its row is kept.
        return values.mask(values.isna() & ~gaps, np.inf)

    def is_date_column(self, name: str) -> bool | None:
        """Return whether a column holds dates, or None if it is wholly missing and so might."""
        return holds_dates(self.frame[name]) or (None if self.is_missing(name).all() else False)

    def is_text_column(self, name: str) -> bool:
        """Return whether a column has text that is neither a number nor a date."""
        column = self.frame[name]
        if column.dtype.kind in "iufb" or read_days(column, self.title):
            return False
        return any(isinstance(cell, str) for cell in distinct(column)[1])

    def test(self, node: ast.expr, term: Expression) -> np.ndarray:
        """Return the truth of the condition of an ifelse in each row: 1, 0 or NaN."""
        return replace(self, in_test=True).truth(node, term)

    def _logical(self, node: ast.Compare | ast.BoolOp | ast.UnaryOp, term: Expression) -> np.ndarray:
        truth = super()._logical(node, term)
        if (
            (pair := lookup(node))
            and day_of(str(pair[1][0])) is not None
            and not holds(self.frame[pair[0]], pair[1][0]).any()
        ):
            read_days(self.frame[pair[0]], self.title)  # dates that cannot be read must not pass for no match
        if self.in_test and isinstance(node, ast.Compare) and not isinstance(node.ops[0], ast.In):
            name, values = lookup(node) or ("", [""])
            if tidy(values[0]) and not is_flag(self.frame[name]):
                return np.where(self.is_missing(name), np.nan, truth)
        return truth

    def _compare(self, function: Callable[..., Any], left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        return super()._compare(function, self._as_date(left, right), self._as_date(right, left), term)

    def _as_date(self, node: ast.expr, other: ast.expr) -> ast.expr:
        """Return a number that is compared with a SAS or SPSS date as the date that the file stores in that way."""
        remarks = {(kind, name): text for kind, text, name in self.frame.attrs.get("remarks", ())}
        name = other.id if isinstance(other, ast.Name) else None
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and ("epoch", name) in remarks:
            seconds = node.value * (86_400 if remarks["date", name] == "days" else 1)
            return ast.Constant(str(np.datetime64(remarks["epoch", name]) + np.timedelta64(round(seconds), "s")))
        return node

    def unmatched_blanks(self, same: np.ndarray) -> np.ndarray:
        return same if self.strict else np.nan_to_num(same)

    def where(self, rows: np.ndarray) -> str:
        return f"{rows.sum():,} of the rows of {self.title}"

    def finite(self, values: np.ndarray, term: object) -> np.ndarray:
        return values

    def column(self, name: str, term: Expression) -> np.ndarray:
        """Return a column as floats, with dates as days and NaN for missing cells. Other text is refused."""
        if self.frame[name].dtype.kind in "iuf":
            return self.frame[name].to_numpy(dtype=float, na_value=np.nan)
        if days := read_days(self.frame[name], self.title):
            return days.values
        index, cells = distinct(self.frame[name])
        if text := [cell for cell in cells if isinstance(cell, str)]:
            raise InputError(
                f"{str(term)!r} needs numbers, but column {name!r} has text in {self.title} ({listing(text, 3)}). "
                f'Compare it with text in quotes, as in {name} == "{text[0]}", or recode it.'
            )
        return np.array(cells, dtype=float)[index]

    def equal(self, left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        """Return 1 in the rows where the two sides are equal, 0 where they differ, and NaN where that is not known.

        Two columns may both be text, as the planned and the actual arm are.
        """
        if isinstance(left, ast.Name) and isinstance(right, ast.Name):
            ours, theirs = (
                side.replace(_BOOLEANS_AS_NUMBERS) for side in identities(self.frame[left.id], self.frame[right.id])
            )
            return np.where(ours.isna() | theirs.isna(), np.nan, ours == theirs)
        sought = lookup(ast.Compare(left, [ast.Eq()], [right]))
        if sought and isinstance(number := sought[1][0], int) and abs(number) >= LONG_NUMBER:
            return np.where(self.is_missing(sought[0]), np.nan, self.among(*sought, term))
        return super().equal(left, right, term)

    def among(self, name: str, values: list[object], term: Expression) -> np.ndarray:
        """Return 1 in the rows where a column has one of the `values`, and else 0, or NaN for a blank if `strict`."""
        column = self.frame[name]
        if not any(isinstance(value, str) for value in values):
            self.column(name, term)
        matches = holds(column, *values, as_text=name in self.as_text)
        seeks_blank = any(isinstance(value, str) and not tidy(value) for value in values)
        return np.where(self.strict and not seeks_blank and holds(column, "") & ~matches, np.nan, matches)

    def is_missing(self, name: str) -> np.ndarray:
        return holds(self.frame[name], "").astype(float)


def present(column: pd.Series) -> list[str]:
    """Return a column's distinct values as sorted text, without the missing ones."""
    return sorted({spell(cell) for cell in distinct(column)[1] if cell is not None})
