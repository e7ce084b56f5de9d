"""A snapshot keeps the tables that a model was made from, so that it can be made again at another size."""

import copy
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

Content = TypeVar("Content")

_IN_USE: ContextVar["Snapshot | None"] = ContextVar("snapshot", default=None)


@dataclass
class Snapshot:
    """Each source that was read, whether all its columns were, and the table that it gave."""

    tables: list[tuple[object, bool, Any]] = field(default_factory=list)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Within this block, a source is read only if the snapshot lacks it, and is then added."""
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)

    def copy(self) -> "Snapshot":
        """Return a snapshot of the same tables, which may gain others without changing this one."""
        return Snapshot(list(self.tables))


def read_once(source: object, whole: bool, read: Callable[[], Content]) -> Content:
    """Return the source's content from the snapshot in use, or else from `read`."""
    if (snapshot := _IN_USE.get()) is None:
        return read()
    for known, known_whole, table in snapshot.tables:
        if known_whole == whole and (
            known is source or (isinstance(known, str | os.PathLike) and _is_same_path(source, known))
        ):
            return copy.deepcopy(table)
    table = read()
    snapshot.tables.append((source, whole, copy.deepcopy(table)))
    return table


def _is_same_path(source: object, path: str | os.PathLike) -> bool:
    """Return whether a source is this path as it was written, since the working directory may have changed."""
    return isinstance(source, str | os.PathLike) and os.fspath(source) == os.fspath(path)
