"""Writing files so that a crash or a full disk leaves the old one or the new one, never half of either."""

import json
import math
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError


def as_path(path: object, what: str) -> Path:
    """Return a user's path with `~` expanded. If it is no path, the InputError names the argument as `what`."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"{what} must be a path, not {path!r:.60}.")
    return Path(path).expanduser()


def make_folder(path: object) -> Path:
    """Make a folder and its parents if they are missing, check that it is writable, and return it."""
    folder = as_path(path, "The output folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another place.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write to the folder {folder}. Choose another place.")
    return folder


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write the content to a temporary file beside `path`, flush it to disk, and rename it to `path`. Text is UTF-8."""
    partial = make_folder(path.parent) / f".{secrets.token_hex(6)}.partial"
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """Return the value with NumPy's types and tuples as strict JSON values. NaN and the infinities become None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def json_text(value: Any) -> str:
    """Return the value as indented, strict JSON that ends in a newline."""
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def csv_text(frame: pd.DataFrame) -> str:
    """Return the frame as CSV without its index.

    A quote mark goes before text that a spreadsheet would run as a formula.
    """

    def guarded(cell: Any) -> Any:
        risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
        return f"'{cell}" if risky else cell

    return frame.astype(object).map(guarded).rename(columns=guarded).to_csv(index=False, lineterminator="\n")
