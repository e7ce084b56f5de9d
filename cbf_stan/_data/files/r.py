"""R's saved data frames. Only the wanted columns of one frame are converted."""

from collections.abc import Iterable, Iterator

import pandas as pd

from ..._core.errors import InputError
from .compression import blocks
from .encoding import WESTERN, Guess, guess, is_encoding, remark_on, unreadable
from .parts import choose
from .r_columns import Decode, convert
from .r_stream import NA_INTEGER, RObject, Text, unserialize, western
from .rows import check_rows
from .source import Source


def read_r(source: Source) -> pd.DataFrame:
    try:
        content, native = unserialize(b"".join(blocks(source.path)))
    except RecursionError:
        raise InputError(
            f"{source} holds an R object that is nested too deeply to read. Save the data frame alone, by `saveRDS`."
        ) from None
    frames = {name: value for name, value in _objects(content, source) if "data.frame" in value.attribute("class")}
    part, stated = source.part, None
    if part and part not in frames and is_encoding(part.rpartition("#")[2]):
        part, _, stated = part.rpartition("#")
    frame = frames[choose(frames, part or None, source.path, "data frame")]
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


def _objects(content: RObject, source: Source) -> Iterator[tuple[str, RObject]]:
    """The objects of a workspace, the elements of a list, or the one object."""
    found: Iterable[tuple[Text, RObject]] = [(source.path.stem, content)]
    if content.kind == "pairlist":
        found = content.value
    elif content.kind == "list" and "data.frame" not in content.attribute("class"):
        found = zip(content.attribute("names") or [None] * len(content.value), content.value, strict=True)
    for number, (name, value) in enumerate(found, 1):
        yield _utf8_or_western(name) if isinstance(name, bytes) else name or str(number), value


def _count_rows(names: RObject) -> int:
    """R stores the row names 1 to n as a missing value and n or -n."""
    compact = names.kind == "integer" and len(names.value) == 2 and names.value[0] == NA_INTEGER
    return abs(int(names.value[1])) if compact else len(names.value)


def _encoding(frame: RObject, native: str | None, source: Source) -> tuple[str, Guess | None]:
    """That of the session which saved the frame, or UTF-8, if it fits the columns in use. Otherwise a guess."""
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
    """The strings whose encoding R did not record, in the values, names, levels and labels."""
    if item.kind == "character":
        yield from (text for text in dict.fromkeys(item.value) if isinstance(text, bytes))
    inner = [value for name, value in item.attributes.items() if name in ("names", "levels", "labels")]
    for each in inner + (item.value if item.kind == "list" else []):
        yield from _unmarked(each)


def _all_decode(texts: list[bytes], encoding: str) -> bool:
    try:
        b"\n".join(texts).decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _utf8_or_western(text: bytes) -> str:
    """A frame bound from several files can have both, and no Western word passes for UTF-8."""
    return text.decode() if _all_decode([text], "utf-8") else western(text)


def _decoder(encoding: str, source: Source, guessed: Guess | None) -> Decode:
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
