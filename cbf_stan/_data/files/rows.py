"""This module turns rows of text cells into a table: it finds the header, skips what is not data, and keeps columns.

Text files and spreadsheets share it.
"""

import itertools
import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import MISSING, counted, label, listing, parse, tidy
from .error_cells import ERRORS
from .margins import count_footnotes, count_label_rows, count_statistics, ends_in_total
from .numbers import are_codes, convert_numbers, shown_marks, whole_if_possible
from .source import Source

__all__ = ["TOP", "Body", "Collected", "Line", "check_rows", "read_rows", "whole_if_possible"]

Line = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

Collected = tuple[pd.DataFrame, list[Line], list[Line]]
"""The kept cells by row number, whole rows that show the other columns' decimal marks, and the last rows."""

TOP = 200
"""How many rows, at the start and at the end, the layout of a table is told from."""

_SAMPLE_CELLS = 100_000
"""About how many cells are sampled for the decimal marks of the columns that are not read."""
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|overall):?", re.IGNORECASE)


class Body(NamedTuple):
    """The layout of the rows of data, which follow line `first`.

    Each row has so many `cells`, of which the first `named` are under the header. `kept` has the positions to read.
    """

    first: int
    named: int
    cells: int
    kept: list[int]

    @property
    def sample_rows(self) -> int:
        """Return how many whole rows to sample for each decimal mark."""
        return max(TOP, _SAMPLE_CELLS // self.named)


def check_rows(count: int, what: str) -> None:
    """Refuse a table with more rows than the limit. `what` names it in the error."""
    if count > limits.ROWS:
        raise InputError(
            f"There are more rows in {what} than the limit of {limits.ROWS:,}. Keep only the patients "
            "to analyse, or group identical rows of a binary outcome as events/trials."
        )


def read_rows(
    read: Callable[[], Iterable[Line]],
    source: Source,
    *,
    row_names: bool = False,
    semicolons: bool = False,
    texts: Collection[tuple[int, int]] = (),
    bulk: Callable[[Body], Collected | None] | None = None,
) -> pd.DataFrame:
    """Return the wanted columns below the header, as numbers where they are numbers and else as text.

    `read` gives the file's rows from the start, and may be called again. `row_names` says that the header lacks the
    first column, and `semicolons` that those separate the cells. `texts` has the row number and the position of each
    cell, among the first, whose digits are stored as text. `bulk` may collect a long table faster than its lines can be
    read.
    """
    name = str(source)
    lines = iter(read())
    top = list(itertools.islice(itertools.dropwhile(lambda line: not _filled(line[1]), lines), TOP))
    if not top:
        raise InputError(f"{name} is empty. It needs a row of column names and rows of data.")
    start = _header_position([cells for _, cells in top])
    number, header_cells = top[start]
    header = ([""] if row_names else []) + [tidy(cell) for cell in header_cells]
    if all(isinstance(parse(cell), float) for cell in header if cell):
        raise InputError(f"{name} has numbers on line {number}, where column names belong. Add a header row.")
    while not header[-1]:
        header.pop()
    width = len(header_cells)
    below = [line for line in top[start + 1 :] if _filled(line[1])]
    first_rows = [cells[: len(header)] for _, cells in below if len(cells) >= len(header)]
    label_rows = count_label_rows(header, first_rows) if len(first_rows) == len(below) else 0
    for number, row in below[:label_rows]:
        source.remark(
            "warning",
            f"Row {number} of {source.path.name} is skipped, since it seems to hold labels or units "
            f"({listing(filter(None, map(tidy, row)), 3)}). Delete it if so, and correct it if it is a patient.",
        )
    first = below[label_rows - 1][0] if label_rows else top[start][0]
    below, first_rows = below[label_rows:], first_rows[label_rows:]

    def body(lines: Iterable[Line]) -> Iterator[Line]:
        return _body(itertools.dropwhile(lambda line: line[0] <= first, lines), len(header), width, name)

    kept = source.select(header)
    layout = Body(first, len(header), len(below[0][1]) if below else 0, kept)
    is_plain = len(top) == TOP and len(header) <= layout.cells <= max(len(header), width)
    collected = bulk(layout) if bulk and is_plain else None
    cells, sample, last = collected or _collect(body(itertools.chain(top, lines)), layout, name)
    check_rows(len(cells), name)
    if len(cells) > 2:
        _refuse_summary_row(last[-1][1], lambda: body(read()), name)
    if skipped := _skip_end(last, first_rows, len(header), source):
        cells, last = cells.iloc[:-skipped], last[:-skipped]
        sample = [line for line in sample if line[0] <= last[-1][0]]
    columns = [_clean(cells[position], header[position], source) for position in kept]
    cells = pd.concat(columns, axis=1) if columns else cells.iloc[:, :0]
    unread = sorted(set(range(len(header))).difference(kept))
    frame = convert_numbers(
        cells.set_axis([header[position] for position in kept], axis=1),
        name,
        semicolons=semicolons,
        others=lambda: shown_marks([row[position] for _, row in sample] for position in unread),
    )
    stored_as_text = {position for number, position in texts if number > first}
    for place, position in enumerate(kept):
        if ends_in_total(frame.iloc[:, place], last):
            text = (
                f"Row {last[-1][0]} of {source.path.name} is read as a patient, but in column {header[position]!r} it "
                "has the sum of the rows above. Delete it if it is a total."
            )
            source.remark("warning", text, header[position])
        if are_codes(columns[place], frame.iloc[:, place], as_text=position in stored_as_text):
            frame.isetitem(place, columns[place].array)
    return frame.reset_index(drop=True)


def _skip_end(last: list[Line], first_rows: list[list[str]], width: int, source: Source) -> int:
    """Return how many of the `last` rows are statistics and notes, and record a remark on each of the two.

    `first_rows` are the first rows of data, to compare them with, and `width` is the number of columns.
    """
    notes = count_footnotes(last, first_rows, width)
    statistics = count_statistics(last[: len(last) - notes], first_rows)

    def skipped(count: int, what: str, line: Line) -> str:
        place = f"from row {line[0]} ({' '.join(label(cell) for cell in line[1] if cell.strip())[:60]!r})"
        return f"Skipped {counted(count, 'row')} of {what} at the end of {source.path.name}, {place}."

    if statistics:
        text = skipped(statistics, "totals or other statistics", last[-notes - statistics])
        source.remark("warning", f"{text} Delete such rows, and rename any that is a patient.")
    if notes:
        source.remark("note", skipped(notes, "notes", last[-notes]))
    return notes + statistics


def _collect(rows: Iterator[Line], body: Body, name: str) -> Collected:
    """Return the kept cells of all the rows, a sample of whole rows, and the last rows. `name` is the file's."""
    kept = body.kept
    sample: list[Line] = []
    last: deque[Line] = deque(maxlen=TOP)
    # After the first rows, those with a comma or a point are sought, since a column's only decimal may come late.
    sought = dict.fromkeys(("", ",", "."), body.sample_rows) if len(kept) < body.named else {}
    chunks: list[pd.DataFrame] = []
    while True:
        numbers, picked = [], []
        for line in itertools.islice(rows, 20_000):
            number, cells = line
            numbers.append(number)
            picked.append([cells[position] for position in kept])
            last.append(line)
            if sought:
                text = "".join(cells)
                for mark in sought:
                    if mark in text:
                        sample.append(line)
                        sought[mark] -= 1
                        if not sought[mark]:
                            del sought[mark]
                        break
        if chunks and not numbers:
            return pd.concat(chunks), sample, list(last)
        # Arrow strings take a tenth of the memory of Python's, so rows are converted as they come.
        chunks.append(pd.DataFrame(picked, index=numbers, columns=kept, dtype="string[pyarrow]"))
        check_rows(sum(map(len, chunks)), name)


def _clean(cells: pd.Series, column: str, source: Source) -> pd.Series:
    """Return a column's cells trimmed, with missing values and spreadsheet errors masked. Errors get a remark."""
    cells = cells.str.strip()
    failed = cells.isin(ERRORS)
    if failed.any():
        source.remark(
            "error cells",
            f"Column {column!r} of {source.path.name} has {counted(failed.sum(), 'spreadsheet error')}, such as "
            f"{cells[failed].iloc[0]} in row {failed.idxmax()}. Mend the formulas, or clear the cells whose "
            "values are missing.",
            column,
        )
    return cells.mask(failed | cells.isin(MISSING))


def _filled(cells: list[str]) -> int:
    """Return the number of cells that are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def _header_position(rows: list[list[str]]) -> int:
    """Return the position of the header: the first of the fullest rows without numbers.

    Titles and notes above it fill fewer columns.
    """
    # The header of R's row names is blank, and counts as filled.
    fills = [_filled(cells) + (not cells[0].strip()) if _filled(cells) else 0 for cells in rows]
    wide = [position for position, fill in enumerate(fills) if fill > max(fills) / 2]
    without_numbers = list(itertools.takewhile(lambda position: not _has_numbers(rows[position]), wide))
    without_numbers = without_numbers or [position for position in wide[:10] if not _has_numbers(rows[position])]
    return max(without_numbers, key=fills.__getitem__, default=wide[0])


def _has_numbers(cells: list[str]) -> bool:
    return any(isinstance(parse(cell), float) for cell in cells)


def _body(lines: Iterable[Line], named: int, width: int, name: str) -> Iterator[Line]:
    """Yield the rows of data, cut to their `named` cells, and refuse a row of another length than the rest.

    `width` also counts the header's unnamed cells at its end.
    """
    blanks, usual = 0, 0
    for number, cells in lines:
        if not any(map(str.strip, cells)):
            blanks += 1
            continue
        # With one column, an empty row between values is how a missing value is saved.
        if named == 1:
            yield from ((blank, [""]) for blank in range(number - blanks, number))
        blanks, usual = 0, usual or len(cells)
        fits = len(cells) == named or (len(cells) > named and not "".join(cells[max(named, width) :]).strip())
        if not fits or len(cells) != usual:
            raise InputError(
                f"Line {number} of {name} has {counted(len(cells), 'cell')}, but "
                + (f"the rows above have {usual}. " if fits else f"the header has {named}. ")
                + "The file may be cut short, end in a note, or have a separator (such as a decimal comma) "
                "inside a value without quotes. Correct the line, or save the file again."
            )
        yield number, cells if usual == named else cells[:named]


def _refuse_summary_row(last: list[str], rows: Callable[[], Iterable[Line]], name: str) -> None:
    """Refuse a last row that alone starts with a word such as "Total": it would pass for a patient or a site."""
    filled = ((position, cell.strip()) for position, cell in enumerate(last) if cell.strip() not in MISSING)
    position, word = next(filled, (0, ""))
    if _SUMMARY.fullmatch(word) and sum(cells[position].strip() == word for _, cells in rows()) == 1:
        raise InputError(f"The last row of {name} is a summary ({word!r}), not data. Delete that row.")
