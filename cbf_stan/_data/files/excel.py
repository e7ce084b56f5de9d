"""Spreadsheets."""

from pathlib import Path

import pandas as pd

from ..cells import spell
from .parts import choose
from .rows import convert_numbers, read_rows


def read_excel(path: Path, part: str | None) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_path(path) as book:
        names = [name for name in book.sheet_names if part or book.get_sheet_by_name(name).height]
        sheet = book.get_sheet_by_name(choose(names, part, path, "sheet"))
        lines = ((number, list(map(_cell_text, row))) for number, row in enumerate(sheet.to_python(), 1))
        return convert_numbers(read_rows(lines, str(path)), str(path), semicolons=False)


def _cell_text(value: object) -> str:
    """The exponent marks a stored number, so that its point is never taken to separate thousands."""
    text = spell(value) if isinstance(value, float) else str(value)
    return f"{text}e0" if isinstance(value, float) and "." in text and "e" not in text else text
