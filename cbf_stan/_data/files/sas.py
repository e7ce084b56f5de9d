"""SAS data sets and transport files."""

from pathlib import Path

import pandas as pd

from ..._core import limits
from ..._core.errors import InputError


def read_sas(path: Path) -> pd.DataFrame:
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
