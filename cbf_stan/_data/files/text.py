"""This module reads delimited text, and finds its encoding and its separator. No file is ever whole in memory.

Throughout, `top` holds the file's first lines, from which its layout is told.
"""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from .bulk import read_bulk
from .compression import blocks, open_bytes
from .encoding import Guess, guess, how_to_state, remark_on, stated, unreadable
from .rows import TOP, Body, Collected, Line, check_rows, read_rows
from .source import Source

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# In Windows-1252 these bytes are pairs such as "Ã©", which no language has.
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


def read_text(source: Source) -> pd.DataFrame:
    """Return the wanted columns of a delimited text file, which may be compressed."""
    given = stated(source)
    encoding = _marked_encoding(source) or given or "utf-8"
    guessed = None
    try:
        try:
            filled = _survey(source, encoding)
        except UnicodeDecodeError:
            if given or encoding != "utf-8":
                raise
            guessed = _guess_encoding(source)
            encoding = guessed.encoding
            filled = _survey(source, encoding)
    except UnicodeError:
        raise unreadable(source, None if guessed else encoding) from None
    top = list(itertools.islice(_text_lines(source, encoding), TOP))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', top[0]) if top else None
    delimiter = declared[1] if declared else _delimiter(top)

    def lines() -> Iterator[Line]:
        return itertools.islice(_lines(_text_lines(source, encoding), delimiter, str(source)), bool(declared), None)

    def bulk(body: Body) -> Collected | None:
        check_rows(filled - body.first, str(source))
        return read_bulk(
            _text_lines(source, encoding), delimiter, body, lambda some: _lines(some, delimiter, str(source))
        )

    row_names, texts = _has_row_names(top, delimiter), _quoted_digits(top, delimiter)
    frame = read_rows(lines, source, row_names=row_names, semicolons=delimiter == ";", texts=texts, bulk=bulk)
    if guessed:
        remark_on(guessed, frame, source)
    return frame


def _marked_encoding(source: Source) -> str | None:
    """Return the encoding that a byte order mark, or the zero bytes of UTF-16, show, or else None."""
    with open_bytes(source.path) as stream:
        start = stream.read(200)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    odd, even = start[1::2].count(0), start[::2].count(0)
    if max(odd, even) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_encoding(source: Source) -> Guess:
    """Return a guess at the encoding of a file that is not UTF-8. Refuse one that mixes UTF-8 with Western text."""
    guessed = guess(blocks(source.path))
    if guessed.encoding != "cp1252":
        return guessed
    line = 1
    for block in blocks(source.path):
        letters = () if block.isascii() else _UTF8_LETTER.finditer(block)
        for letter in letters:
            # Chinese and Korean have such pairs too, but then the rest of the line is not UTF-8.
            around = block[block.rfind(b"\n", 0, letter.start()) + 1 : letter.end()]
            if guessed.sure or "\ufffd" not in around.decode(errors="replace"):
                line += block.count(b"\n", 0, letter.start())
                raise InputError(
                    f"{source} mixes UTF-8 (as on line {line}) with another encoding, which would split one "
                    f"level in two. Save it again as CSV in UTF-8. If it has one encoding: {how_to_state(source)}"
                )
        line += block.count(b"\n")
    return guessed


def _survey(source: Source, encoding: str) -> int:
    """Check the size, the encoding and the number of rows, before any time goes into cells.

    Return the number of rows that are not empty, or 0 for a file with too few lines to pass the limit on rows.
    """
    rows = None
    for text, lines in _within_limits(source, encoding):
        if "\0" in text:
            raise InputError(
                f"{source} has NUL bytes. It may be damaged, or of another format than its name says. "
                "Save it again as CSV in UTF-8."
            )
        if lines > limits.ROWS and rows is None:
            rows = _count_rows(source, encoding)
    return rows or 0


def _within_limits(source: Source, encoding: str) -> Iterator[tuple[str, int]]:
    """Yield each block of text with the number of lines so far. Refuse too many lines, or one that is too long."""
    lines, line_length = 0, 0
    for text in codecs.iterdecode(blocks(source.path), encoding):
        lines += text.count("\n") or text.count("\r")
        last_break = max(text.rfind("\n"), text.rfind("\r"))
        line_length = line_length + len(text) if last_break < 0 else len(text) - last_break - 1
        if line_length > limits.LINE_LENGTH:
            raise InputError(
                f"Line {lines + 1:,} of {source} is longer than the limit of {limits.LINE_LENGTH:,} characters. "
                "Save the data with one row a line, and only the columns to analyse."
            )
        if lines > limits.LINES:
            raise InputError(
                f"{source} has more lines than the limit of {limits.LINES:,}, counting the empty ones. "
                "Remove the empty lines, and keep only the rows to analyse."
            )
        yield text, lines


def _count_rows(source: Source, encoding: str) -> int:
    """Return the number of rows, without empty lines and breaks inside quotes.

    Refuse a file that has too many even after an allowance for titles and footnotes.
    """
    rows, quoted = 0, False
    for text, _ in itertools.chain(_within_limits(source, encoding), [("\n", 0)]):
        codes = np.frombuffer(text.encode().translate(bytes.maketrans(b"\r", b"\n"), b" \t,;|"), np.uint8)
        breaks = np.flatnonzero(codes == ord("\n"))
        quotes = np.flatnonzero(codes == ord('"'))
        before = np.searchsorted(quotes, breaks)
        filled = np.diff(breaks - before, prepend=-1) > 1
        rows += int(np.sum(filled & (before % 2 == quoted)))
        quoted ^= bool(len(quotes) % 2)
        check_rows(rows - 2 * TOP, str(source))
    return rows


def _text_lines(source: Source, encoding: str) -> Iterator[str]:
    """Yield the decoded lines one at a time. Python's own rule would take a doubled return for an empty line."""
    with closing(io.TextIOWrapper(open_bytes(source.path), encoding, newline="\n")) as stream:
        for line in stream:
            if "\r" in line and "\r" in line.rstrip("\r\n"):
                yield from (match[0] for match in _LINE.finditer(line.rstrip("\x1a")))
            else:
                yield line.rstrip("\x1a")


def _lines(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Line]:
    """Yield each row's line number and cells. `name` is the file's, for the error on an unmatched quotation mark."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    else:
        # A strict reader refuses spaces after a closing quote, which hand-aligned files have.
        padding = re.compile(rf'(?<=[^"{re.escape(delimiter)} ]") +(?=[{re.escape(delimiter)}\r\n]|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{name} has an unmatched quotation mark at or before line {reader.line_num} ({error}). "
            "The file may be cut short. Correct the quotes, or save it again."
        ) from None


def _widths(top: list[str], delimiter: str) -> list[int]:
    """Return how many cells this delimiter gives each row that is not empty."""
    sample = "\n".join(line.strip() if delimiter == " " else line.rstrip("\r\n") for line in top)
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    return [len(cells) for cells in reader if "".join(cells).strip()]


def _delimiter(top: list[str]) -> str:
    """Return the separator that splits most lines alike. On a tie the comma loses: it may be a decimal mark."""

    def agreeing(delimiter: str) -> float:
        widths = _widths(top, delimiter)
        return max(Counter(width for width in widths if width > 1).values(), default=0) / max(len(widths), 1)

    best = max("\t;|,", key=agreeing)
    if agreeing(best) < 0.5 and agreeing(" ") > 0.5 and _widths(top, " ")[0] > 1:
        return " "
    # One column of decimal commas splits evenly too, but its header does not.
    values = [line.strip() for line in top if line.strip()]
    if best == "," and "," not in values[0] and all(re.fullmatch(r"-?\d+(,\d+)?|NA", v) for v in values[1:]):
        return "\t"
    return best if agreeing(best) else ","


def _quoted_digits(top: list[str], delimiter: str) -> set[tuple[int, int]]:
    """Return the row number and the position of each cell that is digits in quotes.

    R and other programs quote text and not numbers, so these cells were text.
    """
    marked = (re.sub(r'"(?=[0-9]+")', '"\x01', line.rstrip("\r\n")) for line in top)
    reader = csv.reader(marked, delimiter=delimiter, skipinitialspace=True)
    return {(reader.line_num, place) for cells in reader for place, cell in enumerate(cells) if cell[:1] == "\x01"}


def _has_row_names(top: list[str], delimiter: str) -> bool:
    """Return whether each row starts with a quoted name that the header lacks, as R's `write.table` writes it."""
    widths = _widths(top, delimiter)
    lines = [line.rstrip("\r\n") for line in top if line.strip()]
    return (
        bool(widths)
        and set(widths[1:]) == {widths[0] + 1}
        and all(line.startswith('"') for line in lines)
        and not all(line.rstrip(" ").endswith(delimiter) for line in lines[1:])
    )
