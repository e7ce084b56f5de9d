"""Arrow splits the wanted columns of a long text file here. Anything irregular is left to the line-by-line reader."""

import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from .rows import TOP, Body, Collected, Line

_BATCH = 2**21
"""About how many characters Arrow is given at a time."""


def read_bulk(
    texts: Iterable[str], delimiter: str, body: Body, split: Callable[[list[str]], Iterable[Line]]
) -> Collected | None:
    """Return what the line-by-line reader would collect from the lines `texts`, or None if they are irregular.

    `split` turns lines into cells as that reader does. It serves for the sample and the last rows.
    """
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
        data = "".join(lines).encode()
        if (chunk := _split(data, delimiter, body)) is None or len(chunk) != len(lines):
            return None
        chunks.append(chunk.set_axis(numbers))
        last.extend(zip(numbers[-TOP:].tolist(), lines[-TOP:], strict=True))
        for mark, wanted in sought.items():
            separators = (body.cells - 1) * (mark == delimiter)
            if wanted and (not mark or _count(data, mark) > separators * len(lines)):
                places = [place for place, line in enumerate(lines) if line.count(mark) > separators]
                sampled = [place for place in places if numbers[place] not in sample][:wanted]
                sample.update((int(numbers[place]), lines[place]) for place in sampled)
                sought[mark] -= len(sampled)

    def whole(lines: dict[int, str]) -> list[Line]:
        rows = split(list(lines.values()))
        return [(number, cells[: body.named]) for number, (_, cells) in zip(lines, rows, strict=True)]

    return (pd.concat(chunks), whole(sample), whole(dict(last))) if chunks else None


def _count(data: bytes, character: str) -> int:
    """Return how often a character occurs. Where it is frequent, this is several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _batches(texts: Iterable[str], skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines after the first `skipped` in batches, each with the number of its first line."""
    lines, size, start = [], 0, skipped + 1
    for number, text in enumerate(texts, 1):
        if number > skipped:
            lines.append(text)
            size += len(text)
            if size > _BATCH:
                yield start, lines
                lines, size, start = [], 0, number + 1
    yield start, lines


def _split(data: bytes, delimiter: str, body: Body) -> pd.DataFrame | None:
    """Return a batch's kept columns as text, named by their positions, or None if its quotes or rows are irregular."""
    import pyarrow
    from pyarrow import csv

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
    columns = {position: pd.array(table[names[position]], dtype="string[pyarrow]") for position in body.kept}
    return pd.DataFrame(columns, index=range(table.num_rows))


def _plainly_quoted(data: bytes, delimiter: str) -> bool:
    """Return whether quotes only enclose whole cells, or are doubled inside them. Arrow passes over any others."""
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)

    def bits(character: str) -> int:
        """Return an integer with a bit set for each such byte, so that one operation covers them all."""
        return int.from_bytes(np.packbits(codes == ord(character), bitorder="little").tobytes(), "little")

    quotes = inside = bits('"')
    edges = quotes | bits(delimiter) | bits("\n") | bits("\r")
    # Each bit of `inside` becomes the parity of the quotes up to it.
    for power in range(len(codes).bit_length()):
        inside ^= inside << 2**power
    opening = quotes & inside
    neighbours = opening >> 1 | (quotes ^ opening) << 1
    return quotes.bit_count() % 2 == 0 and neighbours & edges == neighbours
