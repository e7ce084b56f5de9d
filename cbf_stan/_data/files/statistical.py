"""SAS, SPSS and Stata files."""

import math
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from .compression import blocks
from .dates import SAS_EPOCH, SPSS_EPOCH, by_display_format, unit_as_number
from .encoding import guess, remark_on, stated, unreadable
from .labelled import as_factor, remark_on_codes
from .precision import as_typed, untruncated
from .rows import check_rows
from .source import Source

_FORMATS = {".xpt": "xport", ".sas7bdat": "sas7bdat", ".sav": "sav", ".zsav": "sav", ".dta": "dta"}
_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}
_MEMBER = b"HEADER RECORD*******MEMB"


def read_statistical(source: Source) -> pd.DataFrame:
    import pyreadstat

    kind, encoding = _FORMATS[source.path.suffix.lower()], stated(source)
    if kind == "xport":
        _check_transport(source.path)
    read = getattr(pyreadstat, f"read_{kind}")
    if encoding is None and not (kind == "dta" and _is_old_stata(source.path)):
        try:
            return _read(read, source)
        except UnicodeDecodeError:
            pass
        except pyreadstat.ReadstatError as error:
            if "encoding" not in str(error):
                raise
    return _read_undeclared(read, source, encoding)


def _read_undeclared(read: Any, source: Source, encoding: str | None) -> pd.DataFrame:
    """Latin-1 keeps every byte, so the text can be decoded once its encoding is known."""
    # A name outside ASCII cannot be judged until it is decoded.
    raw = Source(source.path, keep=lambda name: not name.isascii() or source.wants(name))
    frame, about = _load(read, raw, encoding="ISO-8859-1")
    labels = about.variable_value_labels
    worded = [name for name in frame.columns if pd.api.types.infer_dtype(frame[name]) == "string"]
    texts = {*about.column_names, *(text for name in worded for text in frame[name].dropna().unique())}
    texts.update(text for name in frame.columns for pair in labels.get(name, {}).items() for text in pair)
    stored = {text: text.encode("latin-1") for text in sorted(text for text in texts if isinstance(text, str))}
    is_utf8 = all(text.decode(errors="ignore").encode() == text for text in stored.values())
    guessed = None if encoding or is_utf8 else guess(stored.values())
    try:
        decoded = {
            text: data.decode(guessed.encoding if guessed else encoding or "utf-8") for text, data in stored.items()
        }
    except UnicodeDecodeError:
        raise unreadable(source, encoding) from None
    for name in worded:
        frame[name] = frame[name].map(decoded)
    about.variable_value_labels = {
        decoded[name]: {decoded.get(code, code): decoded[text] for code, text in labels[name].items()}
        for name in frame.columns
        if name in labels
    }
    source.select(decoded[name] for name in about.column_names)
    frame = _apply_labels(frame.rename(columns=decoded), about, source)
    if guessed:
        remark_on(guessed, frame, source)
    return frame


def _read(read: Any, source: Source) -> pd.DataFrame:
    return _apply_labels(*_load(read, source), source)


def _load(read: Any, source: Source, **options: str) -> tuple[pd.DataFrame, Any]:
    """The wanted columns, with declared missing codes as missing, and the description of every column."""
    about = read(str(source), metadataonly=True, **options)[1]
    check_rows(about.number_rows or _fewest_rows(source.path, about), str(source))
    names = [about.column_names[position] for position in source.select(about.column_names)]
    # pyreadstat knows only some of the formats of dates, and takes DTDATE's seconds for days.
    wanted = names or about.column_names[:1]
    frame = read(str(source), usecols=wanted, row_limit=limits.ROWS + 1, disable_datetime_conversion=True, **options)[0]
    for name in frame.columns:
        if about.readstat_variable_types[name] != "string":
            frame[name] = _read_numbers(pd.to_numeric(frame[name]), name, about, source)
    return frame, about


def _read_numbers(stored: pd.Series, name: str, about: Any, source: Source) -> pd.Series:
    """Return what a variable's stored numbers stand for: dates, times, or the decimals that were typed."""
    kind, width = _FORMATS[source.path.suffix.lower()], about.variable_storage_width[name]
    if about.readstat_variable_types[name] == "float":
        stored = as_typed(stored.astype("float32"))
    elif kind in ("xport", "sas7bdat") and 0 < width < 8:
        stored = untruncated(stored, width, transport=kind == "xport")
    if about.variable_value_labels.get(name) and stored.dropna().isin(about.variable_value_labels[name]).all():
        return stored
    return by_display_format(stored, about.original_variable_types.get(name) or "", kind)


def _fewest_rows(path: Path, about: Any) -> int:
    """A transport file's rows follow a header record of 80 bytes, and are padded to fill the last record."""
    width = sum(about.variable_storage_width.values())
    if path.suffix.lower() != ".xpt" or not width:
        return 0
    with path.open("rb") as file:
        header = file.read(2**22).find(b"HEADER RECORD*******OBS")
        end = file.seek(-80, os.SEEK_END) + len(file.read().rstrip(b" \0"))
    return math.ceil((end - header - 80) / width) if header >= 0 else 0


def _apply_labels(frame: pd.DataFrame, about: Any, source: Source) -> pd.DataFrame:
    for name in frame.columns:
        if (labels := about.variable_value_labels.get(name)) and frame[name].dtype.kind not in "Mm":
            codes = frame[name].mask(frame[name].eq(""))
            factor = as_factor(codes, labels, name, source)
            if factor is None:
                remark_on_codes(codes, labels, name, source)
            else:
                frame[name] = factor
        shown = about.original_variable_types.get(name) or ""
        if frame[name].dtype.kind in "if" and (period := re.match(r"%-?t([wmqh])", shown)):
            text = f"Column {name!r} of {source.path.name} holds dates, read as {_PERIODS[period[1]]} since 1960."
            source.remark("note", text, name)
        elif shown and frame[name].dtype.kind == "M" and (unit := unit_as_number(shown)):
            source.remark("date", unit, name)
            source.remark("epoch", SPSS_EPOCH if source.path.suffix.lower().endswith("sav") else SAS_EPOCH, name)
    return frame


def _is_old_stata(path: Path) -> bool:
    """Before Stata 14, text was in the computer's own encoding, which the file does not name."""
    with path.open("rb") as file:
        release = re.match(rb"<stata_dta><header><release>(\d+)", file.read(40))
    return not release or int(release[1]) < 118


def _check_transport(path: Path) -> None:
    """The format has no row count, and the reader takes whatever follows the header for rows."""
    members, tail = 0, b""
    for index, block in enumerate(blocks(path)):
        if not index and block.startswith(b"HEADER RECORD") and path.stat().st_size % 80:
            raise InputError(f"{path} is cut short: it ends inside an 80-byte record. Copy or export it again.")
        members, tail = members + (tail + block).count(_MEMBER), block[1 - len(_MEMBER) :]
    if members > 1:
        raise InputError(f"{path} holds several data sets. Export the one to analyse to a file of its own.")
