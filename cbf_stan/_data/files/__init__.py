"""Read a table from a file of any supported format, or take it from a frame."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError, caught_warnings, suggest
from ..cells import fold, listing, spell, tidy
from .rows import check_rows, convert_numbers, read_grid
from .text import read_text


def read_table(source: object) -> pd.DataFrame:
    """A new frame with trimmed column names, from a path or a pandas or polars frame."""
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
    return frame.loc[:, frame.columns != ""]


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


def _choose(names: Iterable[str], part: str | None, path: Path, noun: str) -> str:
    names = list(names)
    if not names:
        raise InputError(f"{path} has no {noun} with data. Save the data in it as one table.")
    if part is None:
        if len(names) > 1:
            raise InputError(f"{path} has several {noun}s ({listing(names)}). Name one, as in '{path}#{names[0]}'.")
        return names[0]
    matches = [part] if part in names else [name for name in names if fold(name) == fold(part)]
    if len(matches) != 1:
        raise InputError(f"{path} has no {noun} named {part!r}. {suggest(part, names)}")
    return matches[0]


def _read_excel(path: Path, part: str | None) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_path(path) as book:
        names = [name for name in book.sheet_names if part or book.get_sheet_by_name(name).height]
        sheet = book.get_sheet_by_name(_choose(names, part, path, "sheet"))
        lines = ((number, list(map(_cell_text, row))) for number, row in enumerate(sheet.to_python(), 1))
        return convert_numbers(read_grid(lines, str(path)), str(path), semicolons=False)


def _cell_text(value: object) -> str:
    """The exponent marks a stored number, so that its point is never taken to separate thousands."""
    text = spell(value) if isinstance(value, float) else str(value)
    return f"{text}e0" if isinstance(value, float) and "." in text and "e" not in text else text


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows, str(path))
        return file.read().to_pandas()


def _read_sas(path: Path) -> pd.DataFrame:
    import pyreadstat

    transport = path.suffix.lower() == ".xpt"
    if transport:
        _check_transport(path)
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    try:
        return read(str(path), row_limit=limits.ROWS + 1)[0]
    except UnicodeDecodeError:
        return read(str(path), row_limit=limits.ROWS + 1, encoding="WINDOWS-1252")[0]


def _check_transport(path: Path) -> None:
    """The format has no row count, and the reader takes whatever follows the header for rows."""
    raw = path.read_bytes()
    if raw.startswith(b"HEADER RECORD") and len(raw) % 80:
        raise InputError(f"{path} is cut short: it ends inside an 80-byte record. Copy or export it again.")
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{path} holds several data sets. Export the one to analyse to a file of its own.")


def _read_r(path: Path, part: str | None) -> pd.DataFrame:
    import rdata

    def data_frame(columns: Any, attributes: Any) -> pd.DataFrame:
        names = list(map(str, attributes["names"]))
        frame = rdata.conversion.dataframe_constructor(columns, attributes)
        # rdata keeps only the last of several columns with one name. Repeating it makes its use an error.
        return frame[names] if len(set(names)) < len(names) else frame

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": data_frame,
        "factor": _r_factor,
        "ordered": _r_factor,
        "integer64": _r_integer64,
    }
    with caught_warnings():
        # rdata warns of each class without a converter, such as a tibble's, and then uses the next class.
        content: Any = rdata.read_rds(path, default_encoding="utf-8", constructor_dict=classes)
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return frames[_choose(frames, part, path, "data frame")]


def _r_factor(codes: np.ndarray, attributes: Any) -> pd.Categorical:
    """rdata writes a missing value as the code 0, and would read that back as the last level."""
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return pd.Categorical(levels[np.ma.filled(codes, 0).clip(0)], categories=levels[pd.notna(levels)])


def _r_integer64(values: np.ndarray, attributes: Any) -> np.ndarray:
    """The bit64 package, which data.table uses, stores integers in the bits of doubles."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)


_ONE_TABLE: dict[str, Callable[[Path], pd.DataFrame]] = {
    **dict.fromkeys([".csv", ".tsv", ".txt"], read_text),
    ".parquet": _read_parquet,
    **dict.fromkeys([".xpt", ".sas7bdat"], _read_sas),
}
_SEVERAL_TABLES: dict[str, Callable[[Path, str | None], pd.DataFrame]] = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], _read_excel),
    **dict.fromkeys([".rda", ".rdata", ".rds"], _read_r),
}
