"""This module reads R's saved data frames, and its matrices with column names.

Only the wanted columns of one frame are converted.
"""

from collections.abc import Iterable, Iterator

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import fold
from .compression import expanded
from .encoding import WESTERN, Guess, guess, is_encoding, remark_on, unreadable
from .parts import choose
from .r_columns import Decode, convert
from .r_stream import NA_INTEGER, Numerals, RObject, Text, TooLarge, unserialize, western
from .rows import check_rows
from .source import Source


def read_r(source: Source) -> pd.DataFrame:
    """Return the wanted columns of a data frame in an .rds, .rda or .RData file."""
    try:
        with expanded(source.path) as file:
            content, native = unserialize(file)
    except TooLarge as error:
        raise InputError(
            f"{source} holds {error}, which is too large to read. Save the data frame alone, by `saveRDS`, "
            f"within the limit of {limits.ROWS:,} rows."
        ) from None
    except RecursionError:
        raise InputError(
            f"{source} holds an R object that is nested too deeply to read. Save the data frame alone, by `saveRDS`."
        ) from None
    frame, stated = _choose_table(dict(_objects(content, source)), source)
    rows = _count_rows(frame.attributes["row.names"])
    check_rows(rows, str(source))
    encoding, guessed = (stated, None) if stated else _encoding(frame, native, source)
    decode = _decoder(encoding, source, guessed)
    names = [decode(name) or "" for name in frame.attribute("names")]
    kept = source.select(names)
    columns = [convert(frame.value[position], rows, names[position], decode, source) for position in kept]
    # A column of several values a row becomes one of lists, which is an error only where it is used.
    filled = [pd.Series([[]] * rows, dtype=object) if column is None else column for column in columns]
    table = pd.concat(filled, axis=1) if filled else pd.DataFrame(index=range(rows))
    table.columns = pd.Index([names[position] for position in kept], dtype=object)
    if guessed:
        remark_on(guessed, table.iloc[:, [column is not None for column in columns]], source)
    return table


def _choose_table(objects: dict[str, RObject], source: Source) -> tuple[RObject, str | None]:
    """Return the data frame to read, and any stated encoding. Beside a data frame, a matrix must be named."""
    frames = {name: value for name, value in objects.items() if "data.frame" in value.attribute("class")}
    matrices = {name: value for name, value in objects.items() if _matrix_columns(value)}
    part, stated = source.part, None
    if part and part not in frames | matrices and is_encoding(part.rpartition("#")[2]):
        part, _, stated = part.rpartition("#")
    if not frames and not matrices:
        longest = max((len(value.value) for value in objects.values() if value.kind != "symbol"), default=0)
        check_rows(longest, f"{source}, which has no data frame,")
        if any(len(value.attribute("dim")) == 2 for value in objects.values()):
            raise InputError(f"{source} has no data frame, and its matrix has no column names. Set its `colnames`.")
    tables = frames | matrices if not frames or (part and fold(part) not in map(fold, frames)) else frames
    name = choose(tables, part or None, source.path, "data frame")
    return frames[name] if name in frames else _as_frame(matrices[name], source), stated


def _matrix_columns(item: RObject) -> RObject | None:
    """Return the column names of a matrix that has them."""
    names = item.attribute("dimnames")
    is_matrix = len(item.attribute("dim")) == len(names) == 2 and "data.frame" not in item.attribute("class")
    return names[1] if is_matrix and names[1].kind == "character" else None


def _as_frame(matrix: RObject, source: Source) -> RObject:
    """Return the data frame of a matrix, whose values R stores one column after another."""
    rows, width = map(int, matrix.attribute("dim"))
    check_rows(rows, str(source))
    if matrix.kind == "other" or rows * width > limits.ARRAY_SIZE:
        raise InputError(
            f"The matrix in {source} is too large, or holds neither real numbers nor text. "
            "Save the columns to analyse as a data frame."
        )
    columns = [RObject(matrix.kind, matrix.value[column * rows : (column + 1) * rows]) for column in range(width)]
    attributes = {"names": matrix.attribute("dimnames")[1], "row.names": RObject("integer", range(rows))}
    return RObject("list", columns, attributes)


def _objects(content: RObject, source: Source) -> Iterator[tuple[str, RObject]]:
    """Yield, with their names, the objects of a workspace, the elements of a list, or the file's one object."""
    named: Iterable[tuple[Text, RObject]] = [(source.path.stem, content)]
    if content.kind == "pairlist":
        named = content.value
    elif content.kind == "list" and "data.frame" not in content.attribute("class"):
        named = zip(content.attribute("names") or [None] * len(content.value), content.value, strict=True)
    for number, (name, value) in enumerate(named, 1):
        yield _utf8_or_western(name) if isinstance(name, bytes) else name or str(number), value


def _count_rows(names: RObject) -> int:
    """Return a frame's number of rows, from its row names. R stores the names 1 to n as NA and n or -n."""
    compact = names.kind == "integer" and len(names.value) == 2 and names.value[0] == NA_INTEGER
    return abs(int(names.value[1])) if compact else len(names.value)


def _encoding(frame: RObject, native: str | None, source: Source) -> tuple[str, Guess | None]:
    """Return the encoding of a frame's unmarked text, and the guess behind it if there was one.

    It is `native`, that of the R session which saved the frame, or UTF-8, if either fits the columns in use.
    """
    names = frame.attribute("names")
    texts = [name for name in names if isinstance(name, bytes)]
    for name, column in zip(names, frame.value, strict=False):
        if isinstance(name, bytes) or source.wants(name):
            texts += _unmarked(column)
    for encoding in (native, "utf-8"):
        if encoding and is_encoding(encoding) and _all_decode(texts, encoding):
            return encoding, None
    guessed = guess(text for text in _unmarked(frame) if not _all_decode([text], "utf-8"))
    return guessed.encoding, guessed


def _unmarked(item: RObject) -> Iterator[bytes]:
    """Yield the strings whose encoding R did not record, in an object's values, names, levels and labels."""
    if item.kind == "character" and not isinstance(item.value, Numerals):
        yield from (text for text in dict.fromkeys(item.value) if isinstance(text, bytes))
    inner = [value for name, value in item.attributes.items() if name in ("names", "levels", "labels")]
    for child in inner + (item.value if item.kind == "list" else []):
        yield from _unmarked(child)


def _all_decode(texts: list[bytes], encoding: str) -> bool:
    try:
        b"\n".join(texts).decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _utf8_or_western(text: bytes) -> str:
    """Return text decoded as UTF-8 or, failing that, as Windows-1252.

    A frame bound from several files can have both, and no Western word passes for UTF-8.
    """
    return text.decode() if _all_decode([text], "utf-8") else western(text)


def _decoder(encoding: str, source: Source, guessed: Guess | None) -> Decode:
    """Return a function that decodes the frame's strings. Where the encoding was guessed, it allows UTF-8 too."""

    def decode(text: Text) -> str | None:
        if not isinstance(text, bytes):
            return text
        if guessed and encoding == WESTERN:
            return _utf8_or_western(text)
        try:
            return text.decode(encoding)
        except UnicodeDecodeError:
            if guessed and _all_decode([text], "utf-8"):
                return text.decode()
            raise unreadable(source, None if guessed else encoding) from None

    return decode
