"""This module chooses one of the several tables that a file may hold."""

from collections.abc import Iterable
from pathlib import Path

from ..._core.errors import InputError, suggest
from ..cells import fold, listing


def choose(names: Iterable[str], part: str | None, path: Path, noun: str) -> str:
    """Return which of the tables' `names` the user asked for as `part`, or the only one if `part` is None.

    An exact match comes first, and otherwise case is ignored. `noun`, such as "sheet", names a table in errors.
    """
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
