"""These functions give a file's bytes, expanded if they are compressed by gzip, bzip2, xz or Zstandard."""

import bz2
import gzip
import io
import lzma
from collections.abc import Generator
from pathlib import Path
from typing import Any

from ..._core import limits
from ..._core.errors import InputError


def open_bytes(path: Path) -> Any:
    """Return a binary stream of the expanded bytes, with no limit on their number.

    The first bytes tell the compression, since R's files do not have it in their names.
    """
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.open(path)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open(path)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.input_stream(str(path), compression="zstd")
    return path.open("rb")


def blocks(path: Path) -> Generator[bytes, None, None]:
    """Yield the expanded bytes a block at a time, and refuse the file once they pass the limit on its size."""
    size = 0
    with open_bytes(path) as stream:
        while block := stream.read(2**20):
            size += len(block)
            if size > limits.FILE_BYTES:
                raise InputError(
                    f"{path} expands to more than the limit of {limits.FILE_BYTES:,} bytes. "
                    "Save only the rows and columns to analyse."
                )
            yield block


def expanded(path: Path) -> io.BufferedReader:
    """Return a stream of the expanded bytes, which is refused once it passes the limit on a file's size."""
    return io.BufferedReader(_Blocks(path), 2**20)


class _Blocks(io.RawIOBase):
    """A raw stream over `blocks`, which `io.BufferedReader` can wrap."""

    def __init__(self, path: Path) -> None:
        self._blocks, self._unread = blocks(path), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size

    def close(self) -> None:
        self._blocks.close()
        super().close()
