"""Spreadsheets."""

from collections.abc import Iterator

import pandas as pd

from ..cells import spell
from .error_cells import error_cells
from .parts import choose
from .rows import Line, read_rows
from .source import Source


def read_excel(source: Source) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_path(source.path) as book:
        names = book.sheet_names
        if len(names) > 1 and not source.part:
            names = [name for name in names if book.get_sheet_by_name(name).height]
        name = choose(names, source.part, source.path, "sheet")
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    # calamine gives an error as an empty cell.
    for row, column, error in error_cells(source.path, name) if any("" in row for row in rows) else ():
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = error
    margin = (
        next((column for column in range(len(rows[0])) if any(row[column] != "" for row in rows)), 0) if rows else 0
    )

    def lines() -> Iterator[Line]:
        return ((number, list(map(_cell_text, row[margin:]))) for number, row in enumerate(rows, 1))

    return read_rows(lines, source)


def _cell_text(value: object) -> str:
    """The exponent marks a stored number, so that its point is never taken to separate thousands."""
    text = spell(value) if isinstance(value, float) else str(value)
    return f"{text}e0" if isinstance(value, float) and "." in text and "e" not in text else text
