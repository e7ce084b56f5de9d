"""The stored form of a result: a zip file of `result.json` and NumPy arrays. docs/results.md describes it.

Records are stored under the names in `stored_names`. tests/stored holds a file of every format.
"""

import dataclasses
import io
import json
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.priors import ONLY_IF_GIVEN
from .._work.files import as_path, write_atomically
from .stored_names import CLASSES, FIELDS, NAMES

FORMAT_VERSION = 3
_FORMAT = "cbf_stan result"
_INDEX = "result.json"


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return the value in a form that JSON can hold. Each array is moved to `arrays`, and leaves its name."""
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, Estimate):
        return {"$estimate": _encode([float(value), value.se, value.definition], arrays)}
    if dataclasses.is_dataclass(value):
        optional = {field.name for field in dataclasses.fields(value) if ONLY_IF_GIVEN in field.metadata}
        fields = {
            key: _encode(getattr(value, name), arrays)
            for key, name in FIELDS[type(value)].items()
            if name not in optional or getattr(value, name) is not None
        }
        return {"$record": NAMES[type(value)], **fields}
    if isinstance(value, dict):
        # Keys can be users' names, so one that starts with $ gets another.
        return {(f"${key}" if key.startswith("$") else key): _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"$tuple": items}
    value = value.item() if isinstance(value, np.generic) else value
    return {"$float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _refuse_blanks(record_type: type, stored: dict[str, Any]) -> None:
    """Raise `ValueError` if a stored field is null although its record declares no such value."""
    for field in dataclasses.fields(record_type):
        optional = "None" in str(field.type) or field.type is Any
        if field.name in stored and stored[field.name] is None and not optional:
            raise ValueError(f"{field.name} is missing")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    """Return the value that `_encode` was given, with its arrays read from the archive."""

    def decode(value: Any) -> Any:
        match value:
            case {"$array": name}:
                return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            case {"$estimate": items}:
                return Estimate(*decode(items))
            case {"$record": name}:
                # A field that an earlier format lacks takes its default.
                fields = FIELDS[CLASSES[name]]
                stored = {field: decode(value[key]) for key, field in fields.items() if key in value}
                _refuse_blanks(CLASSES[name], stored)
                return CLASSES[name](**stored)
            case {"$tuple": items}:
                return tuple(decode(items))
            case {"$float": text}:
                return float(text)
            case dict():
                return {key.removeprefix("$"): decode(item) for key, item in value.items()}
            case list():
                return [decode(item) for item in value]
        return value

    return decode(value)


def to_bytes(result: Any) -> bytes:
    """Return the content of the zip file that stores a result's record."""
    arrays: dict[str, np.ndarray] = {}
    index = {"format": _FORMAT, "format_version": FORMAT_VERSION, "result": _encode(result, arrays)}
    content = io.BytesIO()
    # A ZipInfo has a fixed date, so the same result gives the same bytes.
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index, indent=1, allow_nan=False), zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return content.getvalue()


def save(result: Any, path: object) -> Path:
    """Store a record, and return the file's path.

    A file that holds anything but a stored result is not replaced. In an existing folder, the file is named after the
    kind of result.
    """
    file = as_path(path, "The file to save to")
    if file.is_dir():
        file /= file_name(type(result))
    if file.is_file() and file.stat().st_size:
        with file.open("rb") as old:
            if not is_stored(old.read(100)):
                raise InputError(
                    f"{file} exists and is not a stored result, so it was left alone. Choose another name."
                )
    write_atomically(file, to_bytes(result))
    return file


def is_stored(head: bytes) -> bool:
    """Return whether these first bytes of a file are those of a stored result. result.json is the first member, so its
    name starts at byte 30 even in a damaged file.
    """
    return head[30:].startswith(_INDEX.encode())


def file_name(record_type: type) -> str:
    """Return the default name of the file for this class of record, such as "tipping_point.npz"."""
    return re.sub(r"\B(?=[A-Z])", "_", NAMES[record_type]).lower() + ".npz"


def read(file: Path) -> Any:
    """Return the record in a stored file, or raise `InputError` if it is unreadable, damaged or of a later format."""
    try:
        with zipfile.ZipFile(file) as archive:
            index = json.loads(archive.read(_INDEX))
            if index["format"] != _FORMAT:
                raise ValueError("another format")
            if index["format_version"] <= FORMAT_VERSION:
                result = _decode(index["result"], archive)
                repr(result)  # fails here, and not later, if a part has the wrong type
                return result
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{file} is damaged, or is not a result stored by cbf_stan ({error}). "
            "Restore it, or run the analysis again."
        ) from None
    raise InputError(
        f"{file} has format version {index['format_version']}, and this cbf_stan reads up to {FORMAT_VERSION}. "
        "Upgrade cbf_stan."
    )
