"""From rows of text cells to a table: the header, the empty rows and the decimal mark."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import MISSING, NUMBER, counted, parse, tidy

Line = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

_GROUPED = r"[-+]?[1-9][0-9]{{0,2}}(?:[{0}][0-9]{{3}})+(?:[{1}][0-9]*)?"
_WITH_MARK = {
    ".": f"(?:{NUMBER}|{_GROUPED.format(',', '.')})",
    ",": "(?:{}|{})".format(NUMBER.replace(r"\.", ","), _GROUPED.format(".", ",")),
}
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|overall):?", re.IGNORECASE)


def check_rows(count: int, what: str) -> None:
    if count > limits.ROWS:
        raise InputError(
            f"There are more rows in {what} than the limit of {limits.ROWS:,}. Keep only the patients "
            "to analyse, or group identical rows of a binary outcome as events/trials."
        )


def read_rows(lines: Iterable[Line], name: str, *, row_names: bool = False) -> pd.DataFrame:
    """The trimmed text cells below the header. `row_names` says that the header lacks the first column."""
    lines = iter(lines)
    top = list(itertools.islice(itertools.dropwhile(lambda line: not _filled(line[1]), lines), 200))
    if not top:
        raise InputError(f"{name} is empty. It needs a row of column names and rows of data.")
    start = _header_position([cells for _, cells in top])
    number, header = top[start][0], [""] * row_names + [tidy(cell) for cell in top[start][1]]
    if all(isinstance(parse(cell), float) for cell in header if cell):
        raise InputError(f"{name} has numbers on line {number}, where column names belong. Add a header row.")
    while not header[-1]:
        header.pop()
    rows = _body(itertools.chain(top[start + 1 :], lines), len(header), len(top[start][1]), name)
    # Arrow strings take a tenth of the memory of Python's, so rows are converted as they come.
    chunks: list[pd.DataFrame] = []
    while (chunk := list(itertools.islice(rows, 20_000))) or not chunks:
        chunks.append(pd.DataFrame(chunk, columns=range(len(header)), dtype="string[pyarrow]"))
        check_rows(sum(map(len, chunks)), name)
    cells = pd.concat(chunks, ignore_index=True)
    for position in cells.columns:
        column = cells[position].str.strip()
        cells[position] = column.mask(column.isin(MISSING))
    _refuse_summary_row(cells, name)
    return cells.set_axis(header, axis=1)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _header_position(rows: list[list[str]]) -> int:
    """The first of the fullest rows without numbers. Titles and notes above it fill fewer columns."""
    # The header of R's row names is blank, and counts as filled.
    fills = [_filled(cells) + (not cells[0].strip()) if _filled(cells) else 0 for cells in rows]
    wide = [position for position, fill in enumerate(fills) if fill > max(fills) / 2]
    worded = list(itertools.takewhile(lambda position: not _has_numbers(rows[position]), wide))
    worded = worded or [position for position in wide[:10] if not _has_numbers(rows[position])]
    return max(worded, key=fills.__getitem__, default=wide[0])


def _has_numbers(cells: list[str]) -> bool:
    return any(isinstance(parse(cell), float) for cell in cells)


def _body(lines: Iterable[Line], named: int, width: int, name: str) -> Iterator[list[str]]:
    """Rows of `named` cells. `width` also counts the header's unnamed cells at its end."""
    blanks, usual = 0, 0
    for number, cells in lines:
        if not "".join(cells).strip():
            blanks += 1
            continue
        # With one column, an empty row between values is how a missing value is saved.
        if named == 1:
            yield from itertools.repeat([""], blanks)
        blanks, usual = 0, usual or len(cells)
        fits = len(cells) >= named and not "".join(cells[max(named, width) :]).strip()
        if not fits or len(cells) != usual:
            raise InputError(
                f"Line {number} of {name} has {counted(len(cells), 'cell')}, but "
                + (f"the rows above have {usual}. " if fits else f"the header has {named}. ")
                + "The file may be cut short, end in a note, or have a separator (such as a decimal comma) "
                "inside a value without quotes. Correct the line, or save the file again."
            )
        yield cells[:named]


def _refuse_summary_row(cells: pd.DataFrame, name: str) -> None:
    """A row of totals would pass for one more patient or site."""
    last = cells.iloc[-1].dropna() if len(cells) > 2 else pd.Series()
    if len(last) and _SUMMARY.fullmatch(last.iloc[0]) and cells[last.index[0]].eq(last.iloc[0]).sum() == 1:
        raise InputError(f"The last row of {name} is a summary ({last.iloc[0]!r}), not data. Delete that row.")


def convert_numbers(cells: pd.DataFrame, name: str, *, semicolons: bool) -> pd.DataFrame:
    """Turn the columns of numbers into numbers.

    "1,234" reads with either decimal mark. It is taken as a decimal only if other columns show that mark,
    and as thousands only if its own column does. Otherwise it stays text, which is refused when it is used.
    """
    columns = [cells.iloc[:, position].str.replace("\u2212", "-") for position in range(cells.shape[1])]
    marks = [_possible_marks(column.dropna()) for column in columns]
    shown = {mark for mark in marks if len(mark) == 1}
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
    return pd.concat(columns, axis=1)


def _possible_marks(values: pd.Series) -> str:
    return "".join(mark for mark, pattern in _WITH_MARK.items() if values.str.fullmatch(pattern).all())


def whole_if_possible(column: pd.Series) -> pd.Series:
    """Numbers as int64 if all are present and whole, else as float64."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    whole = np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    return pd.Series(values.astype(np.int64) if whole else values, index=column.index, name=column.name)
