"""Columns of text become numbers here, with the decimal mark that the file shows."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import MISSING, NUMBER
from ..identifiers import LONG_NUMBER, Spellings
from ..subjects import names_subjects

_GROUPED = r"[-+]?[1-9][0-9]{{0,2}}(?:[{0}][0-9]{{3}})+(?:[{1}][0-9]*)?"
"""A template for a number with thousands separators, given the separator and the decimal mark."""
_WITH_MARK = {
    ".": f"(?:{NUMBER}|{_GROUPED.format(',', '.')})",
    ",": "(?:{}|{})".format(NUMBER.replace(r"\.", ","), _GROUPED.format(".", ",")),
}
"""For each decimal mark, the pattern of the numbers that can be read with it."""


def convert_numbers(
    cells: pd.DataFrame, name: str, *, semicolons: bool, others: Callable[[], set[str]]
) -> pd.DataFrame:
    """Return the table with its columns of numbers converted from text.

    "1,234" reads with either decimal mark. It is taken as a decimal only if other columns show that mark, and as
    thousands only if its own column does. Otherwise it stays text, which is refused when it is used.

    `name` is the file's, and `semicolons` says that those separate its cells. `others` gives the marks shown by the
    columns that were not read.
    """
    columns = [cells.iloc[:, position].str.replace("\u2212", "-") for position in range(cells.shape[1])]
    marks = [_possible_marks(column.dropna()) for column in columns]
    shown = {mark for mark in marks if len(mark) == 1}
    if any(
        mark == "," or (mark == ".," and c.str.contains("[.,]").any()) for c, mark in zip(columns, marks, strict=True)
    ):
        shown |= others()
    for position, (column, mark) in enumerate(zip(columns, marks, strict=True)):
        commas = bool(mark) and column.str.contains(",", regex=False).any()
        points = bool(mark) and column.str.contains(".", regex=False).any()
        if commas and mark != "." and shown != {","}:
            mark = ""
        elif mark == ".,":
            if points and ("," in shown or (semicolons and "." not in shown)):
                example = column[column.str.contains(".", regex=False, na=False)].iloc[0]
                raise InputError(
                    f"In column {column.name!r} of {name}, {example!r} is ambiguous: in a file with "
                    "semicolons or decimal commas, a point may separate thousands. Save the file with commas "
                    "between cells, decimal points and no thousands separators."
                )
            mark = "," if commas else "."
        if not mark:
            columns[position] = cells.iloc[:, position]
        else:
            plain = column.str.replace("," if mark == "." else ".", "", regex=False).str.replace(mark, ".")
            columns[position] = whole_if_possible(plain.astype("float64[pyarrow]"))
    return pd.concat(columns, axis=1) if columns else cells


def _possible_marks(values: pd.Series) -> str:
    """Return the decimal marks with which every value reads as a number: ".", ",", ".," or ""."""
    return "".join(mark for mark, pattern in _WITH_MARK.items() if values.str.fullmatch(pattern).all())


def shown_marks(columns: Iterable[Iterable[str]]) -> set[str]:
    """Return the decimal marks of the columns that read with only one."""
    patterns = {mark: re.compile(pattern) for mark, pattern in _WITH_MARK.items()}
    shown = set()
    for column in columns:
        values = {cell.strip().replace("\u2212", "-") for cell in column}.difference(MISSING)
        shown.add("".join(mark for mark, pattern in patterns.items() if all(map(pattern.fullmatch, values))))
    return shown & set(patterns)


def are_codes(cells: pd.Series, numbers: pd.Series, *, as_text: bool) -> bool:
    """Return whether a column of numbers must stay text: as identifiers, or as codes that the checks should see.

    `cells` is the column as text, and `numbers` as converted. `as_text` says that the file stored digits as text.
    """
    if numbers.dtype.kind not in "if":
        return False
    return _needs_its_text(cells.dropna(), numbers.dropna()) or _are_site_codes(cells, as_text=as_text)


def _needs_its_text(cells: pd.Series, numbers: pd.Series) -> bool:
    """Return whether, as numbers, two cells would become one, or an identifier would lose digits."""
    if not cells.str.fullmatch(r"[0-9]+(?:\.[0-9]+)?(?:[eE][0-9]+)?").all():
        return False
    if (numbers >= LONG_NUMBER).any() and cells.str.isdigit().all():
        return True
    if names_subjects(str(numbers.name)) and cells.str.fullmatch(r"0[0-9].*|.*\.[0-9]+0").any():
        return True
    return cells.nunique() > numbers.nunique() and bool(Spellings(cells).ambiguous)


def _are_site_codes(cells: pd.Series, *, as_text: bool) -> bool:
    """Return whether whole numbers repeat, and are written with leading zeros or were stored as text."""
    if (top := cells.head(10_000).dropna()).nunique() > len(top) / 2:
        return False
    distinct = top.drop_duplicates()
    written = distinct.str.fullmatch("0[0-9]+").any() or (as_text and distinct.str.len().gt(2).all())
    return bool(written and cells.dropna().str.fullmatch("[0-9]+").all())


def whole_if_possible(column: pd.Series) -> pd.Series:
    """Return the numbers as int64 if all are present, whole and below 2⁵³ in size, and else as float64."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    whole = np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    return pd.Series(values.astype(np.int64) if whole else values, index=column.index, name=column.name)
