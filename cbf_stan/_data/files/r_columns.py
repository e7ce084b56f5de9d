"""A column of an R data frame is converted to pandas here, according to its R class."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .dates import DAY, dates_from_seconds
from .labelled import remark_on_codes
from .r_stream import NA_INTEGER, RObject, Text
from .rows import check_rows
from .source import Source

Decode = Callable[[Text], str | None]
"""A function that turns one of R's strings into text, or into None for NA."""


def convert(item: RObject, rows: int, name: str, decode: Decode, source: Source) -> pd.Series | None:
    """Return the R vector `item` as a column of so many `rows`, and record remarks on it under its `name`.

    Return None unless it has one value a row, which a matrix, a `Surv` or a list may not.
    """
    attributes, classes = item.attributes, item.attribute("class")
    if "POSIXlt" in classes:
        parts = dict(zip(item.attribute("names"), item.value, strict=True))
        fields = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min", "second": "sec"}
        clock = pd.DataFrame({field: _values(parts[r_field], decode) for field, r_field in fields.items()}).astype(
            float
        )
        return pd.to_datetime(clock.assign(year=clock.year + 1900, month=clock.month + 1), errors="coerce")
    values = _values(item, decode) if len(item.value) == rows else None
    if values is None:
        return None
    if "factor" in classes:
        check_rows(len(item.attribute("levels")), f"the levels of {name!r} in {source}")
        levels = np.array([None, *map(decode, item.attribute("levels"))], dtype=object)
        # Some other programs write a missing value as the code 0.
        codes = values.fillna(0).to_numpy(dtype=int).clip(0)
        return pd.Series(pd.Categorical(levels[codes], pd.unique(levels[pd.notna(levels)]), "ordered" in classes))
    if "integer64" in classes:
        return integer64(item.value)
    if "Date" in classes:
        source.remark("date", "days", name)
        return dates_from_seconds(values.astype(float) * DAY)
    if "POSIXct" in classes:
        source.remark("date", "seconds", name)
        return _in_zone(
            dates_from_seconds(values.astype(float)), next(iter(item.attribute("tzone")), None), name, source
        )
    if "difftime" in classes and "units" in attributes:
        source.remark("unit", item.attribute("units")[0], name)
    if "na_values" in attributes:
        values = values.mask(values.isin(_listed(attributes["na_values"], decode)))
    if "na_range" in attributes:
        values = values.mask(values.between(*_listed(attributes["na_range"], decode)).fillna(False))
    if "labels" in attributes and (names := attributes["labels"].attribute("names")):
        texts = (decode(text) or "" for text in names)
        remark_on_codes(values, dict(zip(_listed(attributes["labels"], decode), texts, strict=False)), name, source)
    return values


def _in_zone(times: pd.Series, zone: str | None, name: str, source: Source) -> pd.Series:
    """Return UTC times in their own zone, which decides the day that a condition sees.

    Times without a zone are shown in the computer's, as R shows them.
    """
    if zone == "UTC":
        return times
    times = times.dt.tz_localize("UTC")
    if zone:
        with contextlib.suppress(KeyError, ValueError, OSError):  # R has names for zones that Python lacks
            return times.dt.tz_convert(zone)
    times = times.dt.tz_convert("tzlocal()")
    clock = times.dropna().dt.tz_localize(None)
    # Midnights are dates that were entered in this very zone.
    if (clock != clock.dt.normalize()).any():
        source.remark(
            "warning",
            f"Column {name!r} of {source.path.name} has no known time zone, so it is read in this computer's, where "
            f"its first value is {clock.iloc[0]}. If it was made in another zone, a condition can see the wrong day. "
            f'Save it with its zone, as in attr(data${name}, "tzone") <- "Europe/Berlin", or as a Date.',
            name,
        )
    return times


def _listed(item: RObject, decode: Decode) -> list[Any]:
    """Return a vector's values as a list, which is empty if they are not logical, numeric or text."""
    values = _values(item, decode)
    return [] if values is None else values.tolist()


def _values(item: RObject, decode: Decode) -> pd.Series | None:
    """Return a logical, numeric or character vector's values, whatever its class, and None for any other object."""
    if item.kind == "character":
        return pd.Series(list(map(decode, item.value)), dtype="string")
    if item.kind in ("integer", "logical"):
        codes = np.asarray(item.value, dtype=np.int32)
        values = pd.Series(codes, dtype="Int32") if item.kind == "integer" else pd.Series(codes != 0, dtype="boolean")
        return values.mask(codes == NA_INTEGER)
    if item.kind == "double":
        # R's NA is a signalling NaN, on which arithmetic warns.
        numbers = np.asarray(item.value, dtype=np.float64)
        return pd.Series(np.where(np.isnan(numbers), np.nan, numbers))
    return None


def integer64(values: np.ndarray) -> pd.Series:
    """Return the integers that the bit64 package, which data.table uses, stores in the bits of doubles.

    They are floats if all are exact as such, and else nullable integers.
    """
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    missing = integers == np.iinfo(np.int64).min
    if (np.abs(integers[~missing]) < 2**53).all():
        return pd.Series(np.where(missing, np.nan, integers))
    return pd.Series(pd.arrays.IntegerArray(integers.copy(), missing))
