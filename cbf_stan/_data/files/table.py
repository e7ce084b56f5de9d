"""Read a table from a file of any supported format, or take it from a frame."""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import tidy
from .excel import read_excel
from .parquet import read_parquet
from .r import read_r
from .rows import check_rows
from .sas import read_sas
from .text import read_text


def read_table(source: object, keep: Callable[[str], bool] | None = None) -> pd.DataFrame:
    """A new frame with trimmed column names, from a path or a pandas or polars frame.

    Columns whose trimmed name `keep` rejects may be left out. `attrs["columns"]` has every name, for messages.
    """
    if isinstance(source, str | os.PathLike):
        frame = _read_file(*_locate(source))
    elif isinstance(source, pd.DataFrame):
        frame = source
    elif type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        frame = source.lazy().collect().to_pandas()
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
    # Columns without a name are R's row names, a saved index or notes in the margin.
    names = [name for name in frame.columns if name]
    frame = frame.loc[:, [bool(name) and (keep is None or keep(name)) for name in frame.columns]]
    frame.attrs = {"columns": names}
    return frame


def _locate(source: str | os.PathLike) -> tuple[Path, str | None]:
    text = os.path.expanduser(os.fsdecode(source))
    if not os.path.exists(text):
        for position in (index for index, character in enumerate(text) if character == "#"):
            if os.path.isfile(text[:position]):
                return Path(text[:position]), text[position + 1 :]
    return Path(text), None


def _read_file(path: Path, part: str | None) -> pd.DataFrame:
    if not os.path.isfile(path):
        problem = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise InputError(f"The data file {str(path)!r} {problem}. Check the path.")
    if path.stat().st_size > limits.FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {limits.FILE_BYTES:,} bytes. "
            "Save only the rows and columns to analyse."
        )
    suffix = path.suffix.lower()
    if suffix not in _ONE_TABLE and suffix not in _SEVERAL_TABLES:
        known = ", ".join([*_ONE_TABLE, *_SEVERAL_TABLES])
        raise InputError(f"The format of {path} is not known from its name. Use one of: {known}.")
    if suffix in _ONE_TABLE and part is not None:
        raise InputError(f"{path} holds a single table. Remove '#{part}' from its name.")
    try:
        return _ONE_TABLE[suffix](path) if suffix in _ONE_TABLE else _SEVERAL_TABLES[suffix](path, part)
    except (InputError, ImportError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions, or close it elsewhere.") from None
    # The libraries signal a damaged file with almost any exception, from EOFError to AssertionError.
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a {suffix} file ({str(error)[:200] or type(error).__name__}). It may "
            "be cut short, protected by a password, or of another format than its name says. Save it again."
        ) from error


_ONE_TABLE: dict[str, Callable[[Path], pd.DataFrame]] = {
    **dict.fromkeys([".csv", ".tsv", ".txt"], read_text),
    ".parquet": read_parquet,
    **dict.fromkeys([".xpt", ".sas7bdat"], read_sas),
}
_SEVERAL_TABLES: dict[str, Callable[[Path, str | None], pd.DataFrame]] = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".rda", ".rdata", ".rds"], read_r),
}
