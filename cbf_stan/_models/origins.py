"""Where a model's data came from, as its provenance, its labels and the code that makes it again say it."""

import os
from dataclasses import dataclass
from typing import Any

from .._data import Planned
from .._data.planned import TIMING
from .._work.files import plain


@dataclass(frozen=True)
class Code:
    """Python source, among the `arguments` of a model."""

    text: str

    def __repr__(self) -> str:
        return self.text


def sources(current: object, historical: object, table: object, study: str | None) -> dict[str, Any]:
    """Where the data came from, for the provenance: paths and labels as given, and frames by their kind."""

    def name(source: object) -> Any:
        if isinstance(source, list | tuple):
            return [name(each) for each in source]
        return str(source) if isinstance(source, str | int | float | os.PathLike) else f"<{type(source).__name__}>"

    named = {"current": name(current), "historical": name(historical)}
    if isinstance(current, Planned):
        named["planned"] = plain(
            {name: each for name, each in vars(current).items() if each is not None or name not in TIMING}
        ) | {"covariates": None if current.covariates is None else name(current.covariates)}
    return named if table is None else named | {"table": name(table), "study": study}


def study_labels(named: object) -> tuple[str, ...]:
    """From the historical `sources`: files' names or a table's labels, where they tell the studies apart."""
    if not isinstance(named, list) or len(named) < 2:
        return ()
    for labels in ([os.path.basename(str(each)) for each in named], list(map(str, named))):
        if len(set(labels)) == len(named) and all(isinstance(each, str) and each[:1] != "<" for each in named):
            return tuple(labels)
    return tuple(f"Study {place}" for place in range(1, len(named) + 1))
