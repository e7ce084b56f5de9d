"""Read each source once, with only the columns in use, and take the studies through the steps."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ..._core.errors import InputError, suggest
from ..cells import fold, label
from ..files import read_table
from ..subjects import identifies_rows
from ..unit_columns import unit_column_names
from .join import join
from .options import Request
from .recode import recode
from .rename import old_names, renamed
from .study import StudyInProgress
from .where import absent_values, keep_rows, merged_code_warnings, refuse_unmet, text_columns


def source_key(source: object) -> object:
    """Return what tells sources apart: a file's real path, or a frame's identity."""
    return os.path.realpath(source) if isinstance(source, str | os.PathLike) else id(source)


class Steps:
    """A reader of the studies' sources, which then renames, joins, recodes and filters them.

    `used` names the model's columns, or is None if it may use any. `study` names the column of study labels if the
    studies share one table. `drop` allows a join to lose rows.
    """

    def __init__(
        self, requests: Sequence[Request], used: Collection[str] | None, study: str | None, drop: bool
    ) -> None:
        self.drop = drop
        self.by = ["STUDYID", *([study] if isinstance(study, str) and fold(study) != "studyid" else [])]
        """The columns that must match in a join, besides the subject."""
        self.one_table = study is not None
        self.any_column = used is None
        self.used = {
            fold(name) for name in (*(used or ()), *(name for request in requests for name in request.columns))
        }
        recoded = (name for request in requests for name in request.recode)
        self.wanted = self.used | old_names(requests) | {fold(name) for name in (*self.by, *recoded)}
        unit_names = {unit for name in self.wanted for unit in unit_column_names(name)} - self.wanted
        self.only_units = {name for name in unit_names if not (self.any_column or identifies_rows(name))}
        """The columns that are read only because they may state the unit of one in use."""
        self.frames: dict[object, pd.DataFrame] = {}

    def read(self, source: object, whole: bool = False) -> pd.DataFrame:
        """Return a source's table, with only the columns that may be needed unless `whole`. It is read only once."""

        def keep(name: str) -> bool:
            return fold(name) in self.wanted or fold(name) in self.only_units or identifies_rows(name)

        if (key := (source_key(source), whole)) not in self.frames:
            frame = read_table(source, None if whole or self.any_column else keep)
            # With no column in use there may be no rows either, and the error would blame those.
            self.frames[key] = frame if len(frame.columns) else read_table(source)
        return self.frames[key]

    def run(self, studies: Sequence[StudyInProgress], control: Mapping[str, object]) -> None:
        """Rename, join, recode and filter the studies, in that order and in place.

        `control` gives the control arm's value by column. A history that lacks the column is assumed to have it.
        """
        self._check_names(studies)
        joined = [source_key(source) for study in studies for _, source in study.joins]
        for study in studies:
            study.count("read")
            study.frame, study.names, study.notes = renamed(study.frame, study.requests, study.title)
            study.remarks = list(study.frame.attrs["remarks"])
            for option, source in study.joins:
                other, names, notes = renamed(self.read(source), study.requests, f"the file joined to {study.title}")
                used = self.used | set(map(fold, names)) if self.any_column else self.used
                pooled = self.one_table or joined.count(source_key(source)) > 1
                join(study, option, other, self.by, used, self.drop, pooled)
                study.names, study.notes = list(dict.fromkeys(study.names + names)), study.notes + notes
        _add_blank_columns(studies, self.used)
        for prefix in ("historical_", ""):
            for recodings, group in _groups(studies, prefix, lambda request: request.recode):
                shared = {fold(name) for study in studies for name in study.names} if self.any_column else set()
                if not prefix:
                    # The control's value is a new one, so it cannot stand for the old values of a recoded column.
                    recoded = set(map(fold, recodings))
                    _assume_controls(group, {name: arm for name, arm in control.items() if fold(name) not in recoded})
                recode(group, recodings, f"{prefix}recode", self.used | shared)
        _assume_controls(studies, control)
        conditions = [
            (f"{prefix}where", *condition_and_group)
            for prefix in ("", "historical_")
            for condition_and_group in _groups(studies, prefix, lambda request: request.where)
        ]
        # Before any row goes, so that a value which an earlier condition removes is not called absent.
        for option, condition, group in conditions:
            if option == "where":
                refuse_unmet(group, condition)
            group[0].warnings += absent_values(group, condition, option)
        for option, condition, group in conditions:
            as_text = text_columns(group, condition, option)
            group[0].warnings += merged_code_warnings(group, condition, option, as_text)
            for study in group:
                keep_rows(study, condition, option, as_text)
        for study in studies:
            for lost in study.lost:
                lost.read_flags_as_in(study.frame)

    def _check_names(self, studies: Sequence[StudyInProgress]) -> None:
        """Refuse a `rename` of a column that none of its studies, and no file joined to them, has."""
        for prefix in ("historical_", ""):
            for names, group in _groups(studies, prefix, lambda request: request.rename):
                known = [name for study in group for name in study.names]
                known += [
                    name for study in group for _, source in study.joins for name in self.read(source).attrs["columns"]
                ]
                if not prefix:
                    known += [
                        new for study in group for earlier in study.requests[:-1] for new in earlier.rename.values()
                    ]
                for old in names:
                    if fold(old) not in map(fold, known):
                        raise InputError(
                            f"{prefix}rename names the column {old!r}, which is not in "
                            f"{' or '.join(study.title for study in group)}. {suggest(old, dict.fromkeys(known))}"
                        )


def _assume_controls(studies: Sequence[StudyInProgress], control: Mapping[str, object]) -> None:
    """Let conditions take each historical study for controls, where it lacks the arm's column or has it blank."""
    for study in studies:
        if study.is_historical:
            study.assumed = {fold(name): label(value) for name, value in control.items()}


def _add_blank_columns(studies: Sequence[StudyInProgress], used: Collection[str]) -> None:
    """Add a column in use as blanks to a history that lacks it, if its own recoding gives only blanks a value."""
    for study in (candidate for candidate in studies if candidate.is_historical):
        request = study.requests[0]
        for name, recoding in request.recode.items():
            if fold(name) in used and isinstance(recoding, dict) and list(recoding) == [""] and not study.find(name):
                study.frame = study.frame.assign(**{name: None})
                study.names = [*study.names, name]


def _groups(
    studies: Sequence[StudyInProgress], prefix: str, option: Callable[[Request], Any]
) -> Iterator[tuple[Any, list[StudyInProgress]]]:
    """Return each value that was given for an option, with the studies that it is for.

    `option` picks the value from a request, and only requests with this `prefix` count.
    """
    groups: dict[int, tuple[Any, list[StudyInProgress]]] = {}
    for study in studies:
        for request in study.requests:
            if request.prefix == prefix and (value := option(request)):
                groups.setdefault(id(value), (value, []))[1].append(study)
    return iter(groups.values())
