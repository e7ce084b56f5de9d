"""R's saved data frames. rdata parses the file, and only the wanted columns of one frame are converted."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, caught_warnings
from .compression import blocks
from .encoding import WESTERN, guess, is_encoding, remark_on, unreadable
from .parts import choose
from .r_columns import attributes, classes, convert, pairs, resolve
from .rows import check_rows
from .source import Source

# The flags by which R marks a string's encoding.
_LATIN1, _UTF8 = 4, 8


def read_r(source: Source) -> pd.DataFrame:
    parsed = _parse(source)
    frames = {name: value for name, value in _objects(parsed.object, source) if "data.frame" in classes(value)}
    part, encoding = source.part, None
    if part and part not in frames and is_encoding(part.rpartition("#")[2]):
        part, _, encoding = part.rpartition("#")
    frame = frames[choose(frames, part or None, source.path, "data frame")]
    about = attributes(frame)
    rows = _count_rows(about["row.names"])
    check_rows(rows, str(source))
    own = parsed.extra.encoding
    unmarked = list(dict.fromkeys(_unmarked(frame)))
    guessed = None
    if encoding is None:
        candidates = ["utf-8", *([own] if own and is_encoding(own) else [])]
        encoding = next((each for each in candidates[::-1] if _all_decode(unmarked, each)), None)
        if encoding is None:
            guessed = guess(unmarked)
    decode = _decoder(guessed.encoding if guessed else encoding or "utf-8", source, encoding)
    names = [decode(name) or "" for name in about["names"].value] if "names" in about else []
    kept = source.select(names)
    columns = [convert(frame.value[position], names[position], decode, source) for position in kept]
    # A column of several values a row becomes one of lists, which is an error only where it is used.
    filled = [pd.Series([[]] * rows, dtype=object) if column is None else column for column in columns]
    table = pd.concat(filled, axis=1) if filled else pd.DataFrame(index=range(rows))
    table.columns = pd.Index([names[position] for position in kept], dtype=object)
    if guessed:
        remark_on(guessed, table.iloc[:, [column is not None for column in columns]], source)
    return table


def _parse(source: Source) -> Any:
    from rdata import parser

    data = b"".join(blocks(source.path))
    compact = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_strings}
    compact[b"wrap_list"] = compact[b"wrap_real"]
    try:
        with caught_warnings():
            return parser.parse_data(data, altrep_constructor_dict=compact)
    except (NotImplementedError, KeyError, RecursionError, ValueError) as error:
        unsupported = isinstance(error, KeyError | RecursionError) or "RObjectType" in str(error)
        if not unsupported:
            raise
        raise InputError(
            f"{source} holds a kind of R object that cannot be read outside R ({str(error)[:100]}). "
            "Save the data frame alone, with plain columns, by `saveRDS`."
        ) from error


def _deferred_strings(state: Any) -> tuple[Any, Any]:
    """R keeps `as.character(numbers)` as the numbers. rdata's own conversion fails on a missing one."""
    from rdata.parser import RObjectType

    numbers = state.value[0]
    info = replace(numbers.info, type=RObjectType.CHAR, object=False, attributes=False, gp=0)
    values = np.ma.filled(numbers.value.astype(float), np.nan)
    texts = [None if np.isnan(value) else b"%.15g" % value for value in values]
    return replace(info, type=RObjectType.STR), [replace(numbers, info=info, value=t, attributes=None) for t in texts]


def _objects(content: Any, source: Source) -> Iterator[tuple[str, Any]]:
    """The objects of a workspace, the elements of a named list, or the one object."""
    about = attributes(content)
    if content.info.type.name == "LIST":
        yield from pairs(content)
    elif content.info.type.name == "VEC" and "names" in about and "data.frame" not in classes(content):
        names = ((name.value or b"").decode(errors="replace") for name in about["names"].value)
        yield from zip(names, map(resolve, content.value), strict=True)
    else:
        yield source.path.stem, content


def _count_rows(names: Any) -> int:
    """R stores the row names 1 to n as a missing value and n or -n."""
    compact = len(names.value) == 2 and np.ma.is_masked(names.value)
    return abs(int(names.value[1])) if compact else len(names.value)


def _unmarked(item: Any) -> Iterator[bytes]:
    """The strings outside ASCII whose encoding R did not record, in the values, names, levels and labels."""
    kind = item.info.type.name
    if kind == "STR":
        texts = (text.value for text in item.value if text.value and not text.info.gp & (_LATIN1 | _UTF8))
        yield from (text for text in texts if not text.isascii())
    inner = [value for name, value in attributes(item).items() if name in ("names", "levels", "labels")]
    for each in inner + (item.value if kind == "VEC" else []):
        yield from _unmarked(each)


def _all_decode(texts: list[bytes], encoding: str) -> bool:
    try:
        b"\n".join(texts).decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _decoder(native: str, source: Source, known: str | None) -> Callable[[Any], str | None]:
    def decode(text: Any) -> str | None:
        if text.value is None:
            return None
        flags = text.info.gp
        try:
            # R itself reads what it marks as Latin-1 as Windows-1252.
            return text.value.decode("utf-8" if flags & _UTF8 else WESTERN if flags & _LATIN1 else native)
        except UnicodeDecodeError:
            if flags & (_UTF8 | _LATIN1):
                return text.value.decode("latin-1")
            raise unreadable(source, known) from None

    return decode
