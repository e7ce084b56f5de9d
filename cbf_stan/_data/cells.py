"""What a single name or cell means, whichever file or frame it came from."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from .._core.errors import InputError

# "None" is left out on purpose: in trial data it is a level, as in "prior therapy: None".
MISSING = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")
"""The texts that stand for a missing value."""
NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)"
"""The pattern of a number, with a decimal point and no thousands separators."""

_is_number = re.compile(NUMBER).fullmatch
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
"""A table for `str.translate` that deletes byte order marks, direction marks and characters of no width."""

Cell = bool | float | str | None
"""What a cell stands for. None is a missing value."""


def tidy(text: object) -> str:
    """Return text without the differences that nobody can see, such as repeated spaces."""
    plain = str(text)
    if not plain.isascii():
        plain = unicodedata.normalize("NFC", plain).translate(_INVISIBLE)
    return " ".join(plain.split())


def fold(name: object) -> str:
    """Return a name tidied and without case, so that it can be compared with another."""
    return tidy(name).casefold()


def parse(value: object) -> Cell:
    """Return the truth value, number or text that a cell stands for, or None if it is missing."""
    if isinstance(value, str):
        return _parse_text(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real | Decimal):
        return None if value != value else float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return _parse_text(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _parse_text(written: str) -> Cell:
    """Return what a cell of text stands for. A date at midnight loses its time."""
    text = tidy(written)
    if text.endswith(" 00:00:00") and re.fullmatch(r"\d{4}-\d\d-\d\d", text[:-9]):  # a stored date
        return text[:-9]
    if text in MISSING:
        return None
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    signed = text.replace("\u2212", "-")
    return float(signed) if _is_number(signed) else text


def label(value: object) -> str:
    """Return one spelling for a value, so that 1, 1.0 and " 1" are the same label."""
    return spell(parse(value))


def spell(cell: Cell) -> str:
    """Return the label of a cell that is already parsed. That of a missing one is "NA"."""
    if isinstance(cell, float):
        return repr(cell + 0.0).removesuffix(".0")
    return "NA" if cell is None else str(cell)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Cell]]:
    """Return each row's position (rows,) in a list of the column's parsed values, and that list.

    Each value is thus parsed only once. The list always ends with None.
    """
    try:
        index, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {column.name!r} holds lists. Give one value a row, or remove it.") from None
    # pandas gives missing values the position -1.
    plain = values.tolist()  # Arrow's strings are slow to take one by one
    level = "NA" if has_level_na(column) else None
    return index, [*(level if level and value == level else parse(value) for value in plain), None]


def has_level_na(column: pd.Series) -> bool:
    """Return whether "NA" is declared as a level among other words, as North America is among regions."""
    levels = list(column.dtype.categories) if isinstance(column.dtype, pd.CategoricalDtype) else []
    return "NA" in levels and not any(isinstance(parse(level), float | bool) for level in levels)


def labels(column: pd.Series) -> pd.Series:
    """Return the `label` of each row's value, with None where it is missing."""
    index, cells = distinct(column)
    names = np.array([None if cell is None else spell(cell) for cell in cells], dtype=object)
    return pd.Series(names[index], index=column.index, dtype=object)


def find_column(frame: pd.DataFrame, name: object, where: str) -> str | None:
    """Return the column with this name or, failing that, with this name in another case, or else None.

    Several matches are refused. `where` names the frame in that error.
    """
    matches = [column for column in frame.columns if column == tidy(name)]
    matches = matches or [column for column in frame.columns if fold(column) == fold(name)]
    if len(matches) > 1:
        raise InputError(
            f"The name {name!r} matches {len(matches)} columns in {where} ({listing(matches)}). "
            "Rename or remove all but one of them."
        )
    return matches[0] if matches else None


def listing(values: Iterable[object], most: int = 6) -> str:
    """Return the values as a list for a message, with text in quotes. Any beyond the first `most` are only counted."""
    shown = [repr(value) if isinstance(value, str) else label(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def squeeze(level: str) -> str:
    """Return a key that is equal for labels that differ only in case or spaces."""
    return level.casefold().replace(" ", "")
