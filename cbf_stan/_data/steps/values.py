"""Expressions on one study's rows as they were read, in which cells may be missing."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import distinct, listing, spell, tidy
from ..formula.evaluate import Stack
from ..formula.expression import Expression, day_number, is_text, iso_day, lookup
from ..identifiers import LONG_NUMBER, Spellings, identities

_SAME = {"True": "1", "False": "0"}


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
    """NaN stands for a value or a truth that is not known.

    A blank equals no text and is in no list, as in SAS. If `strict`, those comparisons are not known either.
    """

    title: str = ""
    strict: bool = False
    as_text: tuple[str, ...] = ()
    """The columns in which quoted digits match only the same text."""

    def where(self, rows: np.ndarray) -> str:
        return f"{rows.sum():,} of the rows of {self.title}"

    def finite(self, values: np.ndarray, term: object) -> np.ndarray:
        return values

    def column(self, name: str, term: Expression) -> np.ndarray:
        if self.frame[name].dtype.kind in "iuf":
            return self.frame[name].to_numpy(dtype=float, na_value=np.nan)
        index, cells = distinct(self.frame[name])
        if text := [cell for cell in cells if isinstance(cell, str)]:
            raise InputError(
                f"{str(term)!r} needs numbers, but column {name!r} has text in {self.title} ({listing(text, 3)}). "
                f'Compare it with text in quotes, as in {name} == "{text[0]}", or recode it.'
            )
        return np.array(cells, dtype=float)[index]

    def sides(self, left: ast.expr, right: ast.expr, term: Expression) -> list[np.ndarray]:
        if not is_text(left) and not is_text(right):
            return super().sides(left, right, term)
        return [
            self._days(side.id, term) if isinstance(side, ast.Name) else np.array(day_number(side), dtype=float)
            for side in (left, right)
        ]

    def _days(self, name: str, term: Expression) -> np.ndarray:
        index, cells = distinct(self.frame[name])
        days = [iso_day(spell(cell)) for cell in cells]
        if other := [cell for cell, day in zip(cells, days, strict=True) if day is None and cell is not None]:
            raise InputError(
                f"{str(term)!r} needs dates, but column {name!r} has other values in {self.title} "
                f"({listing(other, 3)}). Save them as dates, or as text such as 2019-06-30."
            )
        return np.array(days, dtype=float)[index]

    def equal(self, left: ast.expr, right: ast.expr, term: Expression) -> np.ndarray:
        """Two columns may both be text, as the planned and the actual arm are."""
        if isinstance(left, ast.Name) and isinstance(right, ast.Name):
            ours, theirs = (own.replace(_SAME) for own in identities(self.frame[left.id], self.frame[right.id]))
            return np.where(ours.isna() | theirs.isna(), np.nan, ours == theirs)
        sought = lookup(ast.Compare(left, [ast.Eq()], [right]))
        if sought and isinstance(number := sought[1][0], int) and abs(number) >= LONG_NUMBER:
            return np.where(self.is_missing(sought[0]), np.nan, self.among(*sought, term))
        return super().equal(left, right, term)

    def among(self, name: str, values: list[object], term: Expression) -> np.ndarray:
        column = self.frame[name]
        if not any(isinstance(value, str) for value in values):
            self.column(name, term)
        found = holds(column, *values, as_text=name in self.as_text)
        asked = any(isinstance(value, str) and not tidy(value) for value in values)
        return np.where(self.strict and not asked and holds(column, "") & ~found, np.nan, found)

    def is_missing(self, name: str) -> np.ndarray:
        return holds(self.frame[name], "").astype(float)


def present(column: pd.Series) -> list[str]:
    return sorted({spell(cell) for cell in distinct(column)[1] if cell is not None})
