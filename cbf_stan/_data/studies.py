"""The current and the historical studies, from separate sources or from one with a study column."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from .._core.errors import InputError, suggest
from .cells import counted, find_column, label, labels, listing, squeeze
from .files import read_table
from .files.rows import check_rows
from .planned import Planned, planned_rows, refuse_timing


@dataclass(frozen=True)
class Studies:
    """The tables as read. If `planned`, the current outcomes are placeholders."""

    current: pd.DataFrame
    historical: tuple[pd.DataFrame, ...]
    plan: Planned | None = None

    @property
    def planned(self) -> bool:
        return self.plan is not None

    @property
    def titled(self) -> dict[str, pd.DataFrame]:
        """Each study under the words that messages use for it, the current one first."""
        titles = ["the current data", *_historical_titles(len(self.historical))]
        return dict(zip(titles, [self.current, *self.historical], strict=True))


def load_studies(
    current: object, historical: object, *, table: object = None, study: str | None = None, timed: bool = False
) -> Studies:
    """Read sources or, given `table` and `study`, pick the rows with these labels in that column.

    `timed` allows a planned trial its accrual and follow-up.
    """
    if isinstance(current, Planned) and not timed:
        refuse_timing(current)
    past = list(historical) if isinstance(historical, list | tuple) else [historical]
    if current is None or not past or any(source is None for source in past):
        raise InputError("Give both the current study and at least one historical study.")
    if any(isinstance(source, Planned) for source in past):
        raise InputError("Only the current study can be planned. Historical studies need their data.")
    if (table is None) != (study is None):
        raise InputError(
            "table (--table) and study (--study) go together: one table, and the name of its column that "
            "tells the studies apart. Give both, or neither."
        )
    sources = past if isinstance(current, Planned) else [current, *past]
    if study is None:
        paths = [os.path.realpath(source) for source in past if isinstance(source, str | os.PathLike)]
        if len(set(paths)) < len(paths):
            raise InputError("A historical file is given twice, which would count it double. Give it once.")
        frames = [read_table(source) for source in sources]
    else:
        frames = _split(read_table(table), study, sources)
    titles = ["the current data", *_historical_titles(len(past))][-len(frames) :]
    for title, frame in zip(titles, frames, strict=True):
        if frame.empty:
            raise InputError(f"There are no rows of data in {title}. Each study needs at least one.")
    check_rows(sum(map(len, frames)) + (current.size if isinstance(current, Planned) else 0), "the studies")
    if isinstance(current, Planned):
        return Studies(planned_rows(current, frames), tuple(frames), current)
    return Studies(frames[0], tuple(frames[1:]))


def _historical_titles(count: int) -> list[str]:
    return ["the historical data"] if count == 1 else [f"historical study {i + 1}" for i in range(count)]


def _split(frame: pd.DataFrame, study: str, wanted: Sequence[object]) -> list[pd.DataFrame]:
    column = find_column(frame, study, "the data")
    if column is None:
        raise InputError(f"The data have no study column {study!r}. {suggest(study, frame.columns)}")
    if not all(pd.api.types.is_scalar(value) for value in wanted):
        raise InputError(
            f"With table (--table), current is one label in column {study!r}, and historical is one or several."
        )
    found, names = labels(frame[column]), [label(value) for value in wanted]
    if found.isna().any():
        raise InputError(
            f"The study column {study!r} has {counted(found.isna().sum(), 'missing value')}. "
            "Label those rows, or remove them."
        )
    known = list(found.unique())
    for name in names:
        if name not in known:
            raise InputError(f"No row has {name!r} in the study column {study!r}. {suggest(name, known)}")
        if names.count(name) > 1:
            raise InputError(f"Study {name!r} is named twice. A study is either current or historical, once.")
        alike = [other for other in known if squeeze(other) == squeeze(name)]
        if len(alike) > 1:
            raise InputError(
                f"The labels {listing(alike)} in the study column {study!r} differ only in case or spaces. "
                "Spell each study one way."
            )
    return [frame[found == name].reset_index(drop=True) for name in names]
