"""Where a model's data came from, as its provenance, its labels and the code that makes it again say it."""

import os
from dataclasses import dataclass
from typing import Any

from .._data import Planned, Published
from .._data.planned import TIMING
from .._work.files import plain


@dataclass(frozen=True)
class Code:
    """Python source that stands among the `arguments` of a model, and prints without quotes."""

    text: str

    def __repr__(self) -> str:
        return self.text


def sources(current: object, historical: object, table: object, study: str | None) -> dict[str, Any]:
    """Return where the data came from, for the provenance: paths and labels as given, and frames by their type.

    `table` is the one table that holds all the studies, if there is one, and `study` is its column of their labels.
    """

    def name(source: object) -> Any:
        if isinstance(source, list | tuple):
            return [name(item) for item in source]
        has_text = isinstance(source, str | int | float | os.PathLike | Published)
        return str(source) if has_text else f"<{type(source).__name__}>"

    named = {"current": name(current), "historical": name(historical)}
    if isinstance(current, Planned):
        plan = {field: value for field, value in vars(current).items() if value is not None or field not in TIMING}
        covariates = None if current.covariates is None else name(current.covariates)
        named["planned"] = plain(plan) | {"covariates": covariates}
    return named if table is None else named | {"table": name(table), "study": study}


def is_published(named: object) -> bool:
    """Return whether an entry of `sources` stands for a `Published`. It is then the code that makes one."""
    return isinstance(named, str) and named.startswith("Published(") and named.endswith(")")


def study_labels(named: object) -> tuple[str, ...]:
    """Return a label for each historical study, from the "historical" entry of `sources`; none for one study.

    They are the files' names or a table's labels where those tell the studies apart, and else "Study 1" and so on.
    """
    if not isinstance(named, list) or len(named) < 2:
        return ()
    if all(is_published(source) for source in named):
        return tuple(f"Study {place}" for place in range(1, len(named) + 1))
    for labels in ([os.path.basename(str(source)) for source in named], list(map(str, named))):
        if len(set(labels)) == len(named) and all(isinstance(source, str) and source[:1] != "<" for source in named):
            return tuple(labels)
    return tuple(f"Study {place}" for place in range(1, len(named) + 1))
