"""This module reads Excel and OpenDocument spreadsheets. Their cells then follow the rules for a text file's."""

import datetime
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..cells import counted, spell
from .error_cells import error_cells
from .parts import choose
from .rows import TOP, Line, read_rows
from .source import Source

_DATED = (datetime.date, datetime.timedelta)


def read_excel(source: Source) -> pd.DataFrame:
    """Return the wanted columns of the sheet that the source names, or of the only sheet with data."""
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_path(source.path) as book:
        names = book.sheet_names
        if len(names) > 1 and not source.part:
            heights = {name: book.get_sheet_by_name(name).height for name in names}
            names = sorted(filter(heights.get, names), key=lambda name: -heights[name])
        name = choose(names, source.part, source.path, "sheet")
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    if any("" in row for row in rows):
        _restore_errors(rows, name, source)
    margin = (
        next((column for column in range(len(rows[0])) if any(row[column] != "" for row in rows)), 0) if rows else 0
    )

    def lines() -> Iterator[Line]:
        return ((number, list(map(_cell_text, row[margin:]))) for number, row in enumerate(rows, 1))

    texts = {
        (number, position)
        for number, row in enumerate(rows[:TOP], 1)
        for position, value in enumerate(row[margin:])
        if isinstance(value, str) and value.strip().isdigit()
    }
    return _restore_dates(read_rows(lines, source, texts=texts), rows)


def _restore_dates(frame: pd.DataFrame, rows: list[list[Any]]) -> pd.DataFrame:
    """Return the table with dates or durations again in each column that the sheet has nothing else in."""
    stored = {str(value): value for row in rows for value in row if isinstance(value, _DATED)}
    for position, (_, column) in enumerate(list(frame.items()) if stored else []):
        if column.notna().any() and column.dropna().isin(list(stored)).all():
            values = column.astype(object).map(stored)
            if pd.api.types.infer_dtype(values) != "mixed":
                frame.isetitem(position, values.array)
    return frame


def _restore_errors(rows: list[list[Any]], sheet: str, source: Source) -> None:
    """Write a sheet's errors, such as #REF!, into its `rows`, in which calamine gave them as empty cells.

    A row of nothing else stays empty, with a remark.
    """
    filled = [sum(str(value).strip() != "" for value in row) for row in rows]
    widest = max(filled)
    error_rows = Counter[int]()  # the number of errors in each row that has nothing else
    try:
        errors = list(error_cells(source.path, sheet))
    # The values are already read, so a workbook that only calamine understands is no reason to stop.
    except Exception:
        source.remark("note", f"{source.path.name} could not be searched for errors such as #REF!. Any count as blank.")
        return
    for row, column, error in errors:
        if error == "#N/A" or row >= len(rows) or column >= len(rows[row]):
            continue
        if filled[row] or widest == 1:
            rows[row][column] = error
        else:
            error_rows[row] += 1
    if error_rows:
        # Formulas are often filled down past the last patient, but a row of broken links is a patient lost.
        source.remark(
            "warning" if max(error_rows.values()) > widest / 2 else "note",
            f"Skipped {counted(len(error_rows), 'row')} of {source.path.name} with nothing but spreadsheet errors, "
            f"such as row {min(error_rows) + 1}. Mend the formulas of any patient among them.",
        )


def _cell_text(value: object) -> str:
    """Return a cell as text. An exponent marks a stored number, so its point is never taken to separate thousands."""
    text = spell(value) if isinstance(value, float) else str(value)
    return f"{text}e0" if isinstance(value, float) and "." in text and "e" not in text else text
