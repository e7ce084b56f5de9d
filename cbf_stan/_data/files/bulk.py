"""The wanted columns of a long text file, split by Arrow. Anything irregular is left to the line-by-line reader."""

import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from .rows import TOP, Body, Collected, Line

_BATCH = 2**21


def read_bulk(
    texts: Iterable[str], delimiter: str, body: Body, split: Callable[[list[str]], Iterable[Line]]
) -> Collected | None:
    """What `rows` would collect from the file's lines, or None. `split` is the line-by-line reader."""
    if body.named == 1 or delimiter == " " or not delimiter.isascii():
        return None
    is_blank = re.compile(rf'[\s"{re.escape(delimiter)}]*').fullmatch
    sought = dict.fromkeys(("", ",", "."), body.sample_rows) if len(body.kept) < body.named else {}
    sample: dict[int, str] = {}
    last: deque[tuple[int, str]] = deque(maxlen=TOP)
    chunks = []
    for start, lines in _batches(texts, body.first):
        numbers = np.arange(start, start + len(lines))
        if any(blank := list(map(is_blank, lines))):
            if any(match and '"' in match[0] for match in blank):
                return None
            numbers = numbers[[not match for match in blank]]
            lines = [line for line, match in zip(lines, blank, strict=True) if not match]
        if not lines:
            continue
        if (chunk := _split(lines, delimiter, body)) is None:
            return None
        chunks.append(chunk.set_axis(numbers))
        last.extend(zip(numbers[-TOP:].tolist(), lines[-TOP:], strict=True))
        for mark, wanted in sought.items():
            separators = (body.cells - 1) * (mark == delimiter)
            if wanted and "".join(lines).count(mark) > separators * len(lines):
                places = [place for place, line in enumerate(lines) if line.count(mark) > separators]
                found = [place for place in places if numbers[place] not in sample][:wanted]
                sample.update((int(numbers[place]), lines[place]) for place in found)
                sought[mark] -= len(found)

    def whole(lines: dict[int, str]) -> list[Line]:
        rows = split(list(lines.values()))
        return [(number, cells[: body.named]) for number, (_, cells) in zip(lines, rows, strict=True)]

    return (pd.concat(chunks), whole(sample), whole(dict(last))) if chunks else None


def _batches(texts: Iterable[str], skipped: int) -> Iterator[tuple[int, list[str]]]:
    """The lines after the first few, with the number of each batch's first."""
    lines, size, start = [], 0, skipped + 1
    for number, text in enumerate(texts, 1):
        if number > skipped:
            lines.append(text)
            size += len(text)
            if size > _BATCH:
                yield start, lines
                lines, size, start = [], 0, number + 1
    yield start, lines


def _split(lines: list[str], delimiter: str, body: Body) -> pd.DataFrame | None:
    import pyarrow
    from pyarrow import csv

    data = "".join(lines).encode()
    if b'"' in data and not _plainly_quoted(data, delimiter):
        return None
    names = list(map(str, range(body.cells)))
    wanted = [names[position] for position in body.kept or [0]]
    try:
        table = csv.read_csv(
            io.BytesIO(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pyarrow.string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    if table.num_rows != len(lines):
        return None
    columns = {position: pd.array(table[names[position]], dtype="string[pyarrow]") for position in body.kept}
    return pd.DataFrame(columns, index=range(len(lines)))


def _plainly_quoted(data: bytes, delimiter: str) -> bool:
    """Whether quotes only enclose whole cells, or are doubled inside them. Arrow passes over any others."""
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    is_quote = codes == ord('"')
    is_edge = is_quote | (codes == ord(delimiter)) | (codes == ord("\n")) | (codes == ord("\r"))
    inside = np.logical_xor.accumulate(is_quote)
    stray = (inside[1:-1] & ~is_edge[:-2]) | (~inside[1:-1] & ~is_edge[2:])
    return not inside[-1] and not (stray & is_quote[1:-1]).any()
