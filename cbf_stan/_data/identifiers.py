"""When two cells name the same patient, site or study.

Cells that stand for one number are the same, so that 101 in one file finds "0101" in another. But a column that
writes one number in two ways, such as "1.1" and "1.10", shows that its text matters, and is then compared as text.
Whole numbers keep all their digits in either case.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .cells import Cell, distinct, parse, spell, tidy

LONG_NUMBER = 2**53
"""From here on, a float cannot tell whole numbers apart."""


class Spellings:
    """A column's distinct values, each under its text and under the label of the value that it stands for."""

    def __init__(self, column: pd.Series) -> None:
        self.index, self.cells = distinct(column)
        values = [*pd.factorize(column)[1].tolist(), None]
        self.texts = [_text(value, cell) for value, cell in zip(values, self.cells, strict=True)]
        self.labels = [_label(text, cell) for text, cell in zip(self.texts, self.cells, strict=True)]
        self.is_numeric = column.dtype.kind in "iuf"
        first: dict[str | None, str] = {}
        self.ambiguous = {
            label
            for label, text in zip(self.labels, self.texts, strict=True)
            if label is not None and first.setdefault(label, text) != text
        }
        """The labels of the numbers that the column writes in more than one way."""

    def matching(self, values: Iterable[object], *, as_text: bool = False) -> list[list[int]]:
        """Return, for each value, the positions in `cells` that hold it.

        A number finds every spelling of itself. So does quoted text, unless the column is compared `as_text` or is
        ambiguous. "" finds any missing cell, but "NA" only one that is spelled so.
        """
        by_text: dict[str, list[int]] = {}
        by_label: dict[str | None, list[int]] = {}
        for position, (text, label) in enumerate(zip(self.texts, self.labels, strict=True)):
            by_text.setdefault(text, []).append(position)
            by_label.setdefault(_as_number(label), []).append(position)

        def positions(value: object) -> list[int]:
            cell = parse(value)
            if cell is None:
                return by_text.get(tidy(value), []) if tidy(value) else by_label[None]
            text = _text(value, cell)
            if isinstance(value, str) and isinstance(cell, float) and (as_text or self.ambiguous):
                return by_text.get(text, [])
            return by_label.get(_as_number(_label(text, cell)), [])

        return list(map(positions, values))


def identities(*columns: pd.Series) -> list[pd.Series]:
    """Return each column as labels that are equal, within and between the columns, where cells name the same thing."""
    spellings = list(map(Spellings, columns))
    ambiguous = set().union(*(spelling.ambiguous for spelling in spellings))
    # A column of numbers has no text to compare, so beside one only the ambiguous numbers are told apart.
    all_text = bool(ambiguous) and not any(spelling.is_numeric for spelling in spellings)
    results = []
    for column, spelling in zip(columns, spellings, strict=True):
        names = [
            text if label is not None and (all_text or label in ambiguous) else label
            for text, label in zip(spelling.texts, spelling.labels, strict=True)
        ]
        results.append(pd.Series(np.array(names, dtype=object)[spelling.index], index=column.index, dtype=object))
    return results


def _text(value: object, cell: Cell) -> str:
    """Return a value as it was written. "1.0" is how programs write 1, and the Excel reader writes 1.5 as "1.5e0"."""
    if cell is None:
        return "" if value is None else tidy(value)
    if not isinstance(cell, float) or isinstance(value, float | np.floating):
        return spell(cell)
    text = tidy(value.decode() if isinstance(value, bytes) else value)
    return text.removesuffix("e0").removesuffix(".0") if "." in text else text


def _label(text: str, cell: Cell) -> str | None:
    """Return a cell's label, with all the digits of a long whole number, or None if the cell is missing."""
    if isinstance(cell, float) and LONG_NUMBER <= abs(cell) < np.inf:
        return str(int(text) if re.fullmatch(r"-?[0-9]{1,400}", text) else int(cell))
    return None if cell is None else spell(cell)


def _as_number(label: str | None) -> str | None:
    """Return the label with true and false as 1 and 0."""
    return "1" if label == "True" else "0" if label == "False" else label
