"""This module reads SAS, SPSS and Stata files, through pyreadstat.

Throughout, `read` is pyreadstat's function for the format, and `metadata` is its description of the file.
"""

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
"""pyreadstat's name for the format of each suffix."""
_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}
"""What Stata's date formats %tw, %tm, %tq and %th count."""
_MEMBER = b"HEADER RECORD*******MEMB"
"""The start of each data set in a SAS transport file."""


def read_statistical(source: Source) -> pd.DataFrame:
    """Return the wanted columns of a SAS, SPSS or Stata file, with its dates and value labels applied."""
    import pyreadstat

    file_format = _FORMATS[source.path.suffix.lower()]
    encoding = stated(source)
    if file_format == "xport":
        _check_transport(source.path)
    read = getattr(pyreadstat, f"read_{file_format}")
    if encoding is None and not (file_format == "dta" and _is_old_stata(source.path)):
        try:
            return _read(read, source)
        except UnicodeDecodeError:
            pass
        except pyreadstat.ReadstatError as error:
            if "encoding" not in str(error):
                raise
    return _read_undeclared(read, source, encoding)


def _read_undeclared(read: Any, source: Source, encoding: str | None) -> pd.DataFrame:
    """Return the table in the stated `encoding` or, if that is None, in UTF-8 or one that is guessed.

    It is first read as Latin-1, which keeps every byte, so the text can be decoded once its encoding is known.
    """
    # A name outside ASCII cannot be judged until it is decoded.
    raw = Source(source.path, keep=lambda name: not name.isascii() or source.wants(name))
    frame, metadata = _load(read, raw, encoding="ISO-8859-1")
    labels = metadata.variable_value_labels
    text_columns = [name for name in frame.columns if pd.api.types.infer_dtype(frame[name]) == "string"]
    texts = {*metadata.column_names, *(text for name in text_columns for text in frame[name].dropna().unique())}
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
    for name in text_columns:
        frame[name] = frame[name].map(decoded)
    metadata.variable_value_labels = {
        decoded[name]: {decoded.get(code, code): decoded[text] for code, text in labels[name].items()}
        for name in frame.columns
        if name in labels
    }
    source.select(decoded[name] for name in metadata.column_names)
    frame = _apply_labels(frame.rename(columns=decoded), metadata, source)
    if guessed:
        remark_on(guessed, frame, source)
    return frame


def _read(read: Any, source: Source) -> pd.DataFrame:
    """Return the table in the encoding that the file declares."""
    return _apply_labels(*_load(read, source), source)


def _load(read: Any, source: Source, **options: str) -> tuple[pd.DataFrame, Any]:
    """Return the wanted columns, with declared missing codes as missing, and the metadata of every column."""
    metadata = read(str(source), metadataonly=True, **options)[1]
    check_rows(metadata.number_rows or _fewest_rows(source.path, metadata), str(source))
    names = [metadata.column_names[position] for position in source.select(metadata.column_names)]
    # pyreadstat knows only some of the formats of dates, and takes DTDATE's seconds for days.
    wanted = names or metadata.column_names[:1]
    frame = read(str(source), usecols=wanted, row_limit=limits.ROWS + 1, disable_datetime_conversion=True, **options)[0]
    for name in frame.columns:
        if metadata.readstat_variable_types[name] != "string":
            frame[name] = _read_numbers(pd.to_numeric(frame[name]), name, metadata, source)
    return frame, metadata


def _read_numbers(stored: pd.Series, name: str, metadata: Any, source: Source) -> pd.Series:
    """Return what a variable's stored numbers stand for: dates, times, or the decimals that were typed."""
    file_format = _FORMATS[source.path.suffix.lower()]
    width = metadata.variable_storage_width[name]
    if metadata.readstat_variable_types[name] == "float":
        stored = as_typed(stored.astype("float32"))
    elif file_format in ("xport", "sas7bdat") and 0 < width < 8:
        stored = untruncated(stored, width, transport=file_format == "xport")
    if metadata.variable_value_labels.get(name) and stored.dropna().isin(metadata.variable_value_labels[name]).all():
        return stored
    return by_display_format(stored, metadata.original_variable_types.get(name) or "", file_format)


def _fewest_rows(path: Path, metadata: Any) -> int:
    """Return a lower bound on the rows of a transport file, which does not count them, or 0 for another format.

    Its rows follow a header record of 80 bytes, and are padded to fill the last record.
    """
    width = sum(metadata.variable_storage_width.values())
    if path.suffix.lower() != ".xpt" or not width:
        return 0
    with path.open("rb") as file:
        header = file.read(2**22).find(b"HEADER RECORD*******OBS")
        end = file.seek(-80, os.SEEK_END) + len(file.read().rstrip(b" \0"))
    return math.ceil((end - header - 80) / width) if header >= 0 else 0


def _apply_labels(frame: pd.DataFrame, metadata: Any, source: Source) -> pd.DataFrame:
    """Return the frame with labelled codes as factors where that suits them, and record remarks on codes and dates."""
    for name in frame.columns:
        if (labels := metadata.variable_value_labels.get(name)) and frame[name].dtype.kind not in "Mm":
            codes = frame[name].mask(frame[name].eq(""))
            # Numbered labels are in order, unless SPSS declares them nominal. Stata has no such declaration.
            ordered = codes.dtype.kind in "iuf" and metadata.variable_measure.get(name) != "nominal"
            factor = as_factor(codes, labels, name, source, ordered)
            if factor is None:
                remark_on_codes(codes, labels, name, source)
            else:
                frame[name] = factor
        display = metadata.original_variable_types.get(name) or ""
        if frame[name].dtype.kind in "if" and (period := re.match(r"%-?t([wmqh])", display)):
            text = f"Column {name!r} of {source.path.name} holds dates, read as {_PERIODS[period[1]]} since 1960."
            source.remark("note", text, name)
        elif display and frame[name].dtype.kind == "M" and (unit := unit_as_number(display)):
            source.remark("date", unit, name)
            source.remark("epoch", SPSS_EPOCH if source.path.suffix.lower().endswith("sav") else SAS_EPOCH, name)
    return frame


def _is_old_stata(path: Path) -> bool:
    """Return whether a file is from before Stata 14, whose text is in an encoding that the file does not name."""
    with path.open("rb") as file:
        release = re.match(rb"<stata_dta><header><release>(\d+)", file.read(40))
    return not release or int(release[1]) < 118


def _check_transport(path: Path) -> None:
    """Refuse a SAS transport file that is cut short or holds several data sets.

    The format has no row count, and the reader takes whatever follows the header for rows.
    """
    members, tail = 0, b""
    for index, block in enumerate(blocks(path)):
        if not index and block.startswith(b"HEADER RECORD") and path.stat().st_size % 80:
            raise InputError(f"{path} is cut short: it ends inside an 80-byte record. Copy or export it again.")
        members, tail = members + (tail + block).count(_MEMBER), block[1 - len(_MEMBER) :]
    if members > 1:
        raise InputError(f"{path} holds several data sets. Export the one to analyse to a file of its own.")
