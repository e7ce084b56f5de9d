"""Delimited text files: their encoding and their separator."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from ..._core.errors import InputError
from .rows import Line, convert_numbers, read_rows

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# In Windows-1252 these bytes are pairs such as "Ã©", which no language has.
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


def read_text(path: Path) -> pd.DataFrame:
    name = str(path)
    text = _decode(path.read_bytes(), name).rstrip("\x1a")
    top = list(itertools.islice(_split(text), 200))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', top[0]) if top else None
    delimiter = declared[1] if declared else _delimiter(top)
    lines = itertools.islice(_lines(_split(text), delimiter, name), bool(declared), None)
    cells = read_rows(lines, name, row_names=_has_row_names(top, delimiter))
    return convert_numbers(cells, name, semicolons=delimiter == ";")


def _decode(raw: bytes, name: str) -> str:
    encodings = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw[:200]:
        odd, even = raw[1:200:2].count(0), raw[:200:2].count(0)
        if max(odd, even) > len(raw[:200]) / 4:
            encodings = ["utf-16-le" if odd > even else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (letter := _UTF8_LETTER.search(raw)):
            line = raw.count(b"\n", 0, letter.start()) + 1
            raise InputError(
                f"{name} mixes UTF-8 (as on line {line}) with another encoding, which would split one "
                "level in two. Save it again as CSV in UTF-8."
            )
        if "\0" in text:
            break
        return text
    raise InputError(
        f"{name} has NUL bytes, or is not text in UTF-8, UTF-16 or Windows-1252. It may be damaged, or of "
        "another format than its name says. Save it again as CSV in UTF-8."
    )


def _split(text: str) -> Iterator[str]:
    """Lines one at a time. `str.splitlines` would also break at form feeds and the like inside a cell."""
    return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))


def _lines(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Line]:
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
    sample = "\n".join(line.strip() if delimiter == " " else line.rstrip("\r\n") for line in top)
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    return [len(cells) for cells in reader if "".join(cells).strip()]


def _delimiter(top: list[str]) -> str:
    """The separator that splits most lines alike. On a tie the comma loses: it may be a decimal mark."""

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


def _has_row_names(top: list[str], delimiter: str) -> bool:
    """R's `write.table` starts each row with a quoted name, and leaves that column out of the header."""
    widths = _widths(top, delimiter)
    lines = [line.rstrip("\r\n") for line in top if line.strip()]
    return (
        bool(widths)
        and set(widths[1:]) == {widths[0] + 1}
        and all(line.startswith('"') for line in lines)
        and not all(line.rstrip(" ").endswith(delimiter) for line in lines[1:])
    )
