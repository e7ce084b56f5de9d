"""These functions find rows that are not data: labels under the header, and totals and footnotes at the end.

Each is told by being unlike its columns. Throughout, `first` has the cells of the first rows of data, `last` has the
number and the cells of each of the last rows, and `values` has the filled cells of a column.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..cells import fold, parse

_FOOTNOTE = re.compile(r"[*†‡§¹²³]|\(?\w\) |(foot)?notes?\b|(source|abbreviations?|key|legend)\b|.*\w ?[=:] ?\w", re.I)
_WORD = re.compile(r"[^\W\d]")
_DASHES = " -–—"
_DIGIT = re.compile(r"\d")
_PATIENT = re.compile(r"\b(id|name|patient|subject|participant|number|code|initials|study|trial|site)", re.I)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average|overall|median):?( ?\(.*\))?", re.I)
_STATISTIC = re.compile(
    r"(n|count|sd|se|sem|std\.? ?dev\w*|standard \w+|variance|min\w*|max\w*|range|iqr|%)[.:]?", re.I
)


def count_label_rows(header: Sequence[str], rows: Sequence[list[str]]) -> int:
    """Return how many of the first rows, up to three, hold labels or units."""
    for count in (3, 2, 1):
        if len(rows) > count + 1 and all(_holds_labels(row, header, rows[count:]) for row in rows[:count]):
            return count
    return 0


def _holds_labels(row: list[str], header: Sequence[str], below: Sequence[list[str]]) -> bool:
    """Return whether a row is only dashes, or has two signs of labels and no cell like those `below`.

    A cell gives a sign if it echoes its column's name, and one if it is text unlike its column's values.
    """
    if not "".join(row).strip(_DASHES):
        return True
    signs = 0
    for position, (name, cell) in enumerate(zip(header, row, strict=True)):
        if parse(cell) is None:
            continue
        if not isinstance(parse(cell), str):
            return False
        values = _values(below, position)
        if _is_like(cell, values):
            if fold(cell) == fold(name):
                continue
            return False
        if not values or not _WORD.search(cell):
            continue
        echoes = _echoes(cell, name, values)
        unlike = _lacks_digits(cell, values) or all(map(_is_numeric, values)) or len(set(values)) <= len(values) / 3
        is_name = len(set(values)) == len(below) and len(cell.split()) in {len(value.split()) for value in values}
        if position == 0 and is_name and not (unlike or echoes or _PATIENT.search(cell)):
            return False
        signs += echoes + unlike
    # A row of units has no ID.
    ids = _values(below, 0)
    nameless = not row[0].strip(_DASHES) and len(ids) == len(below) < 2 * len(set(ids))
    return signs + nameless >= 2


def count_footnotes(last: Sequence[tuple[int, list[str]]], first: Sequence[list[str]], width: int) -> int:
    """Return how many of the last rows are notes. A patient with nothing but an ID is not one."""
    if width == 1:
        return _count_marked([cells[0].strip() for _, cells in last], [cells[0].strip() for cells in first])
    start = len(last)
    while start > 1 and (
        sum(map(bool, map(str.strip, last[start - 1][1]))) <= min(2, width // 2) or _is_set_apart(last, start - 1)
    ):
        start -= 1
    sparse = [cells for _, cells in last[start:]]
    data = [cells for cells in first if cells not in sparse] + [cells for _, cells in last[:start]]
    count, apart = 0, False
    for index in range(start, len(last)):
        apart = apart or last[index][0] > last[index - 1][0] + 1
        count = count + 1 if _is_footnote(last[index][1], data, apart) else 0
    return count


def _is_set_apart(last: Sequence[tuple[int, list[str]]], index: int) -> bool:
    """Return whether a row follows an empty one, starts as notes do, and has no numbers."""
    number, cells = last[index]
    marked = number > last[index - 1][0] + 1 and _FOOTNOTE.match(cells[0].strip())
    return bool(marked) and not any(isinstance(parse(cell), float) for cell in cells)


def _count_marked(last: list[str], first: list[str]) -> int:
    """Return how many of the last cells of a table of one column are notes, with the empty rows above them.

    In a single column, only its wording shows a note.
    """
    start = len(last)
    while start > 1 and (not last[start - 1] or (_FOOTNOTE.match(last[start - 1]) and " " in last[start - 1])):
        start -= 1
    repeated = any(text and (last.count(text) > 1 or first.count(text) > 1) for text in last[start:])
    return 0 if repeated or not any(last[start:]) or any(map(_FOOTNOTE.match, last[:start])) else len(last) - start


def _is_footnote(row: list[str], data: Sequence[list[str]], apart: bool) -> bool:
    """Return whether a row is a note, and not like the rows of `data`. `apart` says that an empty row came before."""
    (position, text), *others = ((position, cell.strip()) for position, cell in enumerate(row) if cell.strip())
    values = _values(data, position)
    if parse(text) is None or _is_like(text, values):
        return False
    if not isinstance(parse(text), str):  # the number of a note, unless the column has numbers
        numeric = any(isinstance(parse(value), float) for value in values)
        return not numeric and any(_is_prose(cell, _values(data, place)) for place, cell in others)
    alone = _is_prose(text, values) or (position == 0 and len(values) > 2 and _lacks_digits(text, values))
    return apart or bool(_FOOTNOTE.match(text)) or (alone and not others)


def count_statistics(last: Sequence[tuple[int, list[str]]], first: Sequence[list[str]]) -> int:
    """Return how many of the last rows are a total or a mean, with any other statistics beside it."""
    titles: list[tuple[int, str]] = []
    for _, cells in last[:1:-1]:
        filled = [(position, cell.strip()) for position, cell in enumerate(cells) if parse(cell) is not None]
        named = filled and (_TOTAL.fullmatch(filled[0][1]) or _STATISTIC.fullmatch(filled[0][1]))
        if not named or len(filled) == 1 or not all(_is_numeric(cell) for _, cell in filled[1:]):
            break
        position, title = filled[0]
        if max(_values(rows, position).count(title) for rows in (first, [cells for _, cells in last])) > 1:
            break
        titles.append(filled[0])
    return len(titles) if any(_TOTAL.fullmatch(title) for _, title in titles) else 0


def ends_in_total(column: pd.Series, last: Sequence[tuple[int, list[str]]]) -> bool:
    """Return whether the last row lacks an ID like the others, and has the sum of the column above it."""
    if column.dtype.kind not in "if" or len(column) < 6:
        return False
    *above, last_id = (cells[0].strip() for _, cells in last)
    odd = all(above) and (not last_id or (not _is_numeric(last_id) and _lacks_digits(last_id, above)))
    values = column.iloc[:-1].dropna()
    return bool(odd and (values > 0).sum() > 2 and (values >= 0).all() and np.isclose(values.sum(), column.iloc[-1]))


def _values(rows: Sequence[list[str]], position: int) -> list[str]:
    """Return the trimmed cells of one column that are not missing."""
    return [row[position].strip() for row in rows if parse(row[position]) is not None]


def _is_numeric(text: str) -> bool:
    """Return whether text is a number with either decimal mark, or has no letters, as dates and times do not."""
    return isinstance(parse(text), float) or not _WORD.search(text)


def _is_prose(text: str, values: Sequence[str]) -> bool:
    """Return whether text has more than two words, and more than any of the column's values."""
    return len(text.split()) > max([2, *(len(value.split()) for value in values)])


def _echoes(text: str, name: str, values: Sequence[str]) -> bool:
    """Return whether text repeats its column's name as a label would, as "Best response" does "resp".

    "No response" and "Arm 4" are values.
    """
    named = len(name) > 2 and fold(name) in fold(text) and not any(fold(name) in fold(value) for value in values)
    return named and not re.search(r"^no|\d", fold(text))


def _lacks_digits(text: str, values: Sequence[str]) -> bool:
    """Return whether text has no digit, among numbers or among IDs such as P01.

    A stage "Tis" among "T1" and "T2" is a value, and does not count.
    """
    numbered = all(map(_is_numeric, values)) or len(set(values)) > max(3, len(values) / 4)
    return numbered and not _DIGIT.search(text) and all(map(_DIGIT.search, values))


def _is_like(text: str, values: Sequence[str]) -> bool:
    """Return whether text equals one of the values, but for case and the numbers in it."""
    return _shape(text) in map(_shape, values)


def _shape(text: str) -> str:
    """Return text in lower case, with each run of digits as 0."""
    return re.sub(r"\d+", "0", text.strip().casefold())
