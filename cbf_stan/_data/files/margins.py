"""Rows that are not data: labels under the header, and footnotes. Both are told by being unlike their columns."""

import re
from collections.abc import Sequence

from ..cells import parse

_FOOTNOTE = re.compile(r"[*†‡§¹²³]|\(?\w\) |(foot)?notes?\b|(source|abbreviations?|key|legend)\b|.*\w ?[=:] ?\w", re.I)
_WORD = re.compile(r"[^\W\d]")


def count_label_rows(rows: Sequence[list[str]]) -> int:
    """How many of the first rows, up to three, hold labels or units."""
    for count in (3, 2, 1):
        if len(rows) > count + 1 and all(_holds_labels(row, rows[count:]) for row in rows[:count]):
            return count
    return 0


def _holds_labels(row: list[str], below: Sequence[list[str]]) -> bool:
    """No cell is like those below it, and two are words above numbers or above levels that all repeat."""
    evidence = 0
    for position, cell in enumerate(row):
        if parse(cell) is None:
            continue
        if not isinstance(parse(cell), str):
            return False
        values = _values(below, position)
        if _shape(cell) in map(_shape, values):
            return False
        measured = all(map(_is_numeric, values))
        evidence += bool(values and _WORD.search(cell) and (measured or len(set(values)) <= len(values) / 3))
    return evidence >= 2


def count_footnotes(last: Sequence[tuple[int, list[str]]], first: Sequence[list[str]], width: int) -> int:
    """How many of the last rows are notes. A patient with nothing but an ID is not one."""
    start = len(last)
    while start > 1 and sum(map(bool, map(str.strip, last[start - 1][1]))) <= min(2, width // 2):
        start -= 1
    sparse = [cells for _, cells in last[start:]]
    data = [cells for cells in first if cells not in sparse] + [cells for _, cells in last[:start]]
    count, apart = 0, False
    for index in range(start, len(last)):
        apart = apart or last[index][0] > last[index - 1][0] + 1
        count = count + 1 if _is_footnote(last[index][1], data, apart) else 0
    return count


def _is_footnote(row: list[str], data: Sequence[list[str]], apart: bool) -> bool:
    (position, text), *others = ((position, cell.strip()) for position, cell in enumerate(row) if cell.strip())
    values = _values(data, position)
    if not isinstance(parse(text), str) or _shape(text) in map(_shape, values):
        return False
    longest = max((len(value.split()) for value in values), default=0)
    prose = len(text.split()) > max(2, longest)
    return apart or bool(_FOOTNOTE.match(text)) or (prose and not others)


def _values(rows: Sequence[list[str]], position: int) -> list[str]:
    return [row[position].strip() for row in rows if parse(row[position]) is not None]


def _is_numeric(text: str) -> bool:
    """Numbers with either decimal mark, dates and times."""
    return isinstance(parse(text), float) or not _WORD.search(text)


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", text.strip().casefold())
