"""A column of an R data frame, from rdata's parsed objects, by its class."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .labelled import remark_on_codes
from .source import Source

Decode = Callable[[Any], str | None]


def resolve(item: Any) -> Any:
    return item.referenced_object or item


def pairs(item: Any) -> Iterator[tuple[str, Any]]:
    while item is not None and item.info.type.name == "LIST":
        if item.tag is not None:
            yield resolve(item.tag).value.value.decode(errors="replace"), resolve(item.value[0])
        item = item.value[1]


def attributes(item: Any) -> dict[str, Any]:
    return dict(pairs(item.attributes))


def classes(item: Any) -> list[str]:
    found = attributes(item).get("class")
    return [] if found is None else [name.value.decode(errors="replace") for name in found.value]


def convert(item: Any, name: str, decode: Decode, source: Source) -> pd.Series | None:
    """The column, or None if it has several values a row, as a matrix, a `Surv` or a list may."""
    about, kinds = attributes(item), classes(item)
    if "POSIXlt" in kinds:
        parts = dict(zip(map(decode, about["names"].value), item.value, strict=True))
        fields = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min", "second": "sec"}
        clock = pd.DataFrame({field: _values(parts[own], decode) for field, own in fields.items()}).astype(float)
        return pd.to_datetime(clock.assign(year=clock.year + 1900, month=clock.month + 1), errors="coerce")
    values = _values(item, decode)
    if values is None or "data.frame" in kinds or ("dim" in about and np.prod(about["dim"].value[1:]) != 1):
        return None
    if "factor" in kinds:
        levels = np.array([None, *map(decode, about["levels"].value)], dtype=object)
        # rdata writes a missing value as the code 0.
        codes = values.fillna(0).to_numpy(dtype=int).clip(0)
        return pd.Series(pd.Categorical(levels[codes], categories=pd.unique(levels[pd.notna(levels)])))
    if "integer64" in kinds:
        return pd.Series(integer64(item.value))
    if "Date" in kinds or "POSIXct" in kinds:
        seconds = values.astype(float) * (86_400 if "Date" in kinds else 1)
        return pd.Series(seconds.where(np.isfinite(seconds)).to_numpy().astype("datetime64[s]"))
    if "difftime" in kinds:
        source.remark("unit", str(decode(about["units"].value[0])), name)
    if "na_values" in about:
        values = values.mask(values.isin(_listed(about["na_values"], decode)))
    if "na_range" in about:
        values = values.mask(values.between(*_listed(about["na_range"], decode)).fillna(False))
    if "labels" in about and "names" in (named := attributes(about["labels"])):
        texts = (decode(text) or "" for text in named["names"].value)
        remark_on_codes(values, dict(zip(_listed(about["labels"], decode), texts, strict=True)), name, source)
    return values


def _listed(item: Any, decode: Decode) -> list[Any]:
    values = _values(item, decode)
    return [] if values is None else values.tolist()


def _values(item: Any, decode: Decode) -> pd.Series | None:
    kind = item.info.type.name
    if kind == "STR":
        return pd.Series(list(map(decode, item.value)), dtype="string")
    if kind in ("INT", "LGL"):
        values = pd.Series(np.ma.getdata(item.value), dtype="Int32" if kind == "INT" else "boolean")
        return values.mask(np.ma.getmaskarray(item.value))
    if kind == "REAL":
        # R's NA is a signalling NaN, on which arithmetic warns.
        return pd.Series(np.where(np.isnan(item.value), np.nan, item.value))
    return None


def integer64(values: np.ndarray) -> np.ndarray:
    """The bit64 package, which data.table uses, stores integers in the bits of doubles."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)
