"""A checkpoint: the finished steps of a long run, one line each, appended as they finish.

Every line is the JSON list [CRC-32, value]. The first value is a header, with the run's seed and fingerprint, and each
later one is a step's [key, value].
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._core.errors import InputError
from .files import as_path, make_folder, write_atomically
from .hashing import digest
from .run import Run

FORMAT_VERSION = 2
"""Format 2 may hold screened blocks of trials. A file of format 1 is resumed, and stays, in its own format."""
_FORMAT = "cbf_stan checkpoint"


def _encode_line(value: Any) -> bytes:
    """Return a JSON value as one line of the file, with its checksum."""
    text = json.dumps(value).encode()
    return b"[%d, %s]\n" % (zlib.crc32(text), text)


def _read_intact_lines(path: Path) -> list[Any]:
    """Return the values of the lines whose checksums hold. A line torn by a crash is work to do again."""
    values = []
    for line in path.read_bytes().splitlines(keepends=True):
        try:
            value = json.loads(line)[1]
        except (ValueError, LookupError, TypeError):
            continue
        if _encode_line(value) == line:
            values.append(value)
    return values


class Journal:
    """A `Checkpoint` in a file.

    `get` knows only the steps that were done when the file was opened, and `put` appends to the file.
    """

    def __init__(self, path: Path, steps: dict[str, Any], format_version: int) -> None:
        self.path, self.steps, self.format_version = path, steps, format_version

    def get(self, key: str) -> Any | None:
        return self.steps.get(key)

    def put(self, key: str, value: Any) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(_encode_line([key, value]))
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self.path}: {error.strerror}. The steps that it holds are kept: free "
                "some space or restore its folder, and run again to resume.",
            ) from None


def exclusive(file: Path, what: str) -> AbstractContextManager[object]:
    """Take a lock beside `file`, and return the context that releases it. The system frees it if the process dies.

    If another run holds the lock, the InputError names the thing locked as `what`.
    """
    from filelock import FileLock, Timeout

    try:
        return FileLock(make_folder(file.parent) / f"{file.name}.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is using {what}. Wait for it, or choose another.") from None
    except OSError as error:
        raise OSError(error.errno, f"Cannot lock {what}: {error.strerror}") from None


@contextmanager
def resuming(path: object, run: Run, seed_given: bool, identity: dict[str, Any]) -> Iterator[Run]:
    """Yield the run with a checkpoint at `path`, or unchanged if `path` is None.

    `identity` holds the JSON values that define the work. The steps in the file are kept only if they are from a run of
    the same identity and seed.

    A run that was given no seed takes up the seed of the run that it resumes.
    """
    if path is None:
        yield run
        return
    file = as_path(path, "checkpoint")
    with exclusive(file, f"the checkpoint {file}"):
        header: dict[str, Any] = {"format": _FORMAT, "format_version": FORMAT_VERSION, "seed": run.seed}
        header["fingerprint"] = digest(json.dumps(identity, sort_keys=True))
        old_header, *steps = (_read_intact_lines(file) if file.is_file() else []) or [None]
        if file.exists() and not (isinstance(old_header, dict) and old_header.get("format") == _FORMAT):
            raise InputError(
                f"{file} exists and is not a checkpoint, or is damaged. Remove it, or choose another path."
            )
        if old_header and old_header["format_version"] > FORMAT_VERSION:
            raise InputError(f"The checkpoint {file} is from a newer cbf_stan. Upgrade, or remove the file.")
        if (
            old_header
            and old_header["fingerprint"] == header["fingerprint"]
            and (not seed_given or old_header["seed"] == run.seed)
        ):
            header = old_header
            run.say(f"Resuming from {file}: {len(steps):,} steps are done.")
        else:
            steps = []
        write_atomically(file, b"".join(map(_encode_line, [header, *steps])))
        yield replace(run, seed=header["seed"], checkpoint=Journal(file, dict(steps), header["format_version"]))
