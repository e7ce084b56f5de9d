"""Read a table from a file of any supported format, or take it from a frame."""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import has_level_na, tidy
from .arrow import from_polars, plain_dictionaries, read_parquet
from .dates import plain_dates
from .excel import read_excel
from .precision import as_typed
from .r import read_r
from .rows import check_rows
from .snapshot import read_once
from .source import Source
from .statistical import read_statistical
from .text import read_text


def read_table(source: object, keep: Callable[[str], bool] | None = None) -> pd.DataFrame:
    """Return a new frame with trimmed column names, from a path or a pandas or polars frame.

    Columns whose trimmed name `keep` rejects may be left out. `attrs["columns"]` has every name, for messages, and
    `attrs["remarks"]` has what `remarks.review` reports.
    """
    return read_once(source, keep is None, lambda: _read_source(source, keep))


def _read_source(source: object, keep: Callable[[str], bool] | None) -> pd.DataFrame:
    """Return the table that `read_table` describes, read afresh and with its numbers and dates in plain types."""
    if isinstance(source, str | os.PathLike):
        asked = Source(*_locate(source), keep)
        frame = _read_file(asked)
    elif isinstance(source, pd.DataFrame):
        asked, frame = Source(Path(), keep=keep), source
    elif type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        asked = Source(Path(), keep=keep)
        frame = from_polars(source, asked)
    else:
        raise InputError(
            f"Data must be the path of a file or a pandas or polars DataFrame, not {type(source).__name__}."
        )
    check_rows(len(frame), "the data")
    if frame.columns.nlevels > 1:
        raise InputError("The data have several rows of column names. Give each column one name.")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame.columns = pd.Index([tidy(name) for name in frame.columns], dtype=object)
    names = asked.names or [name for name in frame.columns if name]
    frame = plain_dictionaries(frame.loc[:, [asked.wants(name) for name in frame.columns]])
    for position, (name, column) in enumerate(list(frame.items())):
        if (plain := plain_dates(as_typed(column))) is not column:
            frame.isetitem(position, plain.array)
        if has_level_na(column):
            asked.remark("note", f"In column {name!r}, 'NA' is a declared level, so it is not missing.", name)
    frame.attrs = {"columns": names, "remarks": tuple(asked.remarks)}
    return frame


def _locate(source: str | os.PathLike) -> tuple[Path, str | None]:
    """Return a source's path, and what follows "#" in it or None. A file whose own name has "#" comes first."""
    text = os.path.expanduser(os.fsdecode(source))
    if not os.path.exists(text):
        for position in (index for index, character in enumerate(text) if character == "#"):
            if os.path.isfile(text[:position]):
                return Path(text[:position]), text[position + 1 :]
    return Path(text), None


def _read_file(source: Source) -> pd.DataFrame:
    """Return a file's table from the reader for its suffix, and turn a failure into an error that names the fix."""
    path = source.path
    if not os.path.isfile(path):
        problem = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise InputError(f"The data file {str(path)!r} {problem}. Check the path.")
    if path.stat().st_size > limits.FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {limits.FILE_BYTES:,} bytes. "
            "Save only the rows and columns to analyse."
        )
    suffix = path.suffix.lower()
    if suffix == ".gz":
        suffix = Path(path.stem).suffix.lower() + suffix
    if suffix not in _READERS:
        raise InputError(f"The format of {path} is not known from its name. Use one of: {', '.join(_READERS)}.")
    try:
        return _READERS[suffix](source)
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(
            f"{path} expands to more than there is memory for. Save only the rows and columns to analyse."
        ) from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions, or close it elsewhere.") from None
    # The libraries signal a damaged file with almost any exception, from EOFError to AssertionError.
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a {suffix} file ({str(error)[:200] or type(error).__name__}). It may "
            "be cut short, protected by a password, or of another format than its name says. Save it again."
        ) from error


_READERS: dict[str, Callable[[Source], pd.DataFrame]] = {
    **dict.fromkeys([".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz"], read_text),
    ".parquet": read_parquet,
    **dict.fromkeys([".xpt", ".sas7bdat", ".sav", ".zsav", ".dta"], read_statistical),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".rda", ".rdata", ".rds"], read_r),
}
