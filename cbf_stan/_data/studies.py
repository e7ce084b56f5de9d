"""The current and the historical studies, from separate sources or from one with a study column."""

import itertools
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, suggest
from .._core.model_info import RowCount
from .cells import counted, find_column, fold, label, listing, squeeze
from .files.encoding import encoding_advice
from .files.rows import check_rows
from .identifiers import Spellings, identities
from .planned import Planned, planned_rows, refuse_timing, with_each_row_once
from .published import publications
from .steps.join import matching_rows
from .steps.lost import LostRows
from .steps.options import Recoding, Request, requests, step_settings
from .steps.rename import renamed
from .steps.run import Steps, source_key
from .steps.study import StudyInProgress
from .weighting.column import WeightColumns, read_weights

_GIVEN_TWICE = "A historical file is given twice, which would count it double. Give it once."
_PART_THEM = "Or give each historical study its own rows, with a list as historical_where"


@dataclass(frozen=True)
class Studies:
    """The studies' tables after the steps: rename, join, where and recode.

    If `planned`, the current outcomes are placeholders.
    """

    current: pd.DataFrame
    historical: tuple[pd.DataFrame, ...]
    plan: Planned | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    counts: tuple[RowCount, ...] = ()
    """The rows that each study had after each step. It is empty if no step can lose any."""
    chosen_by: tuple[str, ...] = ()
    """The columns of the condition that applies to all studies."""
    recodings: Mapping[str, Recoding] = field(default_factory=dict)
    """The `recode` that applies to all studies."""
    before_recode: tuple[pd.DataFrame | None, ...] = ()
    """For each study, what those recodings' expressions read in its rows. None for a planned trial."""
    lost: Mapping[str, Sequence[LostRows]] = field(default_factory=dict)
    """Under each study's title, the rows that a join or a missing value in a condition left out."""
    requests: tuple[Sequence[Request], ...] = ()
    """For each study, its own steps and then those for all studies. A planned trial has none."""
    weighted_by: WeightColumns = field(default_factory=WeightColumns)
    """The columns from which the historical rows get their weights."""
    expected: pd.DataFrame | None = None
    """A planned trial with each row of its covariates once, if `current` resamples them and a propensity needs them."""

    @property
    def planned(self) -> bool:
        """Whether the current trial has not been run yet."""
        return self.plan is not None

    @property
    def titled(self) -> dict[str, pd.DataFrame]:
        """Each study under the words that messages use for it, the current one first."""
        return {"the current data": self.current} | self.titled_history

    @property
    def titled_history(self) -> dict[str, pd.DataFrame]:
        """Each historical study under the words that messages use for it."""
        return dict(zip(_historical_titles(len(self.historical)), self.historical, strict=True))

    def without(self, left_out: np.ndarray, step: str) -> "Studies":
        """Return the studies without the stacked rows that a mask marks. `step` names the cause, for `counts`."""
        masks = np.split(~left_out, np.cumsum([len(frame) for frame in self.titled.values()])[:-1])
        frames = {
            title: frame[mask].reset_index(drop=True)
            for (title, frame), mask in zip(self.titled.items(), masks, strict=True)
        }
        before = (None if frame is None else frame[mask] for frame, mask in zip(self.before_recode, masks, strict=True))
        counts: list[RowCount] = []
        for title, steps in itertools.groupby(self.counts, lambda count: count[0]):
            has_lost = title in frames and len(frames[title]) < len(self.titled[title])
            counts += [*steps, *([(title, step, len(frames[title]), "")] if has_lost else [])]
        current, *historical = frames.values()
        return replace(
            self, current=current, historical=tuple(historical), before_recode=tuple(before), counts=tuple(counts)
        )

    def rows_kept(self, current: int, study: np.ndarray) -> tuple[RowCount, ...]:
        """Return `counts`, with each study's rows analysed as its last step.

        `current` is the number of current rows analysed, and `study` has the study of each historical one, counted from
        0.
        """
        sizes = [current, *np.bincount(study, minlength=len(self.historical)).tolist()]
        last = {}
        for (title, frame), size in zip(self.titled.items(), sizes, strict=True):
            remark = f"{len(frame) - size:,} left out for missing values" if size < len(frame) else ""
            last[title] = (title, "analysed", size, remark)
        with_analysed: list[RowCount] = []
        for title, counts in itertools.groupby(self.counts, lambda count: count[0]):
            with_analysed += [*counts, *([last[title]] if title in last else [])]
        return tuple(with_analysed)


def load_studies(
    current: object,
    historical: object,
    *,
    table: object = None,
    study: str | None = None,
    timed: bool = False,
    used: Collection[str] | None = None,
    options: Mapping[str, Any] | None = None,
    weights: WeightColumns | None = None,
    placeholders: Mapping[str, Any] | None = None,
) -> Studies:
    """Return the studies, read from their sources and taken through the steps.

    Given `table` and `study`, `current` and `historical` are not sources but labels in that column of that table.
    `timed` allows a planned trial its accrual and follow-up. Given the columns `used`, others may be left unread.
    `options` are the model's, of which the steps, `control` and `missing` matter here. `weights` names the columns
    that weight the history. `placeholders` is given by a model that can take a published history, which leaves no
    historical tables. It has a value for each column of the outcome, to fill a planned trial with.
    """
    plan = current if isinstance(current, Planned) else None
    options = options or {}
    if plan and not timed:
        refuse_timing(plan)
    past = list(historical) if isinstance(historical, list | tuple) else [historical]
    if current is None or not past or any(source is None for source in past):
        raise InputError("Give both the current study and at least one historical study.")
    if publications(past):
        if placeholders is None:
            raise InputError(
                "A Published history is for a GLM or a Survival model. A custom program needs historical rows. It can "
                "take a published estimate as a prior instead."
            )
        past = []
    if any(isinstance(source, Planned) for source in past):
        raise InputError("Only the current study can be planned. Historical studies need their data.")
    if (table is None) != (study is None):
        raise InputError(
            "table (--table) and study (--study) go together: one table, and the name of its column that "
            "tells the studies apart. Give both, or neither."
        )
    common, by_history = requests(options, len(past))
    paths = [source_key(source) for source in past if isinstance(source, str | os.PathLike)]
    if study is None and len(set(paths)) < len(paths) and not any(request.where for request in by_history):
        raise InputError(f"{_GIVEN_TWICE} {_PART_THEM}.")
    has_steps = bool(step_settings(options))
    control = given if isinstance(given := options.get("control"), Mapping) else {}
    weights = weights or WeightColumns()
    used = None if used is None else [*used, *control, *weights.covariates, *filter(None, [weights.given])]
    # A plan's seed is spent on the gaps of every column, and it must keep giving the trial that it gave.
    steps = Steps(
        [common, *by_history], None if plan and not has_steps else used, study, options.get("missing") == "drop"
    )
    sources = past if plan else [current, *past]
    if study is None:
        frames = [steps.read(source) for source in sources]
    else:
        frames = _split(steps.read(table), _study_labels(steps, table, study, common), study, sources)
    titles = ["the current data", *_historical_titles(len(past))][bool(plan) :]
    studies = []
    for title, frame, request in zip(titles, frames, [None, *by_history][bool(plan) :], strict=True):
        if frame.empty:
            raise InputError(f"There are no rows of data in {title}. Each study needs at least one.")
        joins = [("join", common.join)] if request is None or study is not None else []
        joins += [("historical_join", request.join)] if request else []
        joins = [(option, source) for option, source in joins if source is not None]
        study_requests = [request, common] if request else [common]
        studies.append(StudyInProgress(title, frame, list(frame.attrs["columns"]), study_requests, joins))
    expected = _expected_patients(plan, steps, common, study is None) if plan and has_steps else []
    with encoding_advice(steps.frames.values()):
        if expected or studies:
            steps.run([*expected, *studies], control)
    _refuse_repeats(sources, studies, study is not None, bool(plan))
    if study is None and not plan:
        studies[0].warnings += _shared_with_current(sources, studies)
    frames, whole = list(map(_finished, studies)), None
    check_rows(sum(map(len, frames)) + (plan.size if plan else 0), "the studies")
    if plan:
        plan = replace(plan, covariates=_finished(expected[0])) if expected else plan
        drawn = [frame.loc[:, [fold(name) not in steps.only_units for name in frame.columns]] for frame in frames]
        past_titled = dict(zip(titles, frames, strict=True))
        chances = None if weights.given is None else read_weights(weights.given, past_titled)
        frames.insert(0, planned_rows(plan, drawn or [pd.DataFrame([placeholders])], chances))
        unread = studies[0].names if studies else ()
        frames[0].attrs = {"columns": list(dict.fromkeys([*frames[0].columns, *unread]))}
        if weights.covariates and (whole_plan := with_each_row_once(plan)):
            whole = planned_rows(whole_plan, drawn)
            whole.attrs = frames[0].attrs
    chosen_by = tuple(common.where.columns) if common.where else ()
    before = [None if part.before_recode is None else part.before_recode.loc[part.frame.index] for part in studies]
    study_steps = tuple(part.requests for part in studies)
    return Studies(
        frames[0],
        tuple(frames[1:]),
        plan,
        *_account([*expected, *studies]),
        chosen_by,
        recodings=common.recode,
        before_recode=(None, *before) if plan else tuple(before),
        lost={part.title: part.lost for part in studies},
        requests=((), *study_steps) if plan else study_steps,
        weighted_by=weights,
        expected=whole,
    )


def _expected_patients(plan: Planned, steps: Steps, common: Request, own_join: bool) -> list[StudyInProgress]:
    """Return the plan's covariates as a study for the steps, in a list that is empty if it has none.

    They are the current study's rows, but need not have the columns that choose historical ones. `common` has the steps
    for all studies, and `own_join` says that its join is for the current study alone.
    """
    joins = [("join", common.join)] if own_join and common.join is not None else []
    if plan.covariates is None:
        if joins:
            raise InputError("join is for the current study, which is only planned. Use historical_join.")
        return []
    if (frame := steps.read(plan.covariates, whole=True)).empty:
        return []
    title = "the planned covariates"
    tables = [frame, *(steps.read(source) for _, source in joins)]
    names = {fold(name) for table in tables for name in renamed(table, [common], title)[1]}
    if common.where and not names & set(map(fold, common.where.columns)):
        common = replace(common, where=None)
    return [StudyInProgress(title, frame, list(frame.columns), [common], joins)]


def _refuse_repeats(
    sources: Sequence[object], studies: Sequence[StudyInProgress], labelled: bool, planned: bool
) -> None:
    """Refuse rows that would count in two studies. One source may give several, if their conditions share no row.

    `labelled` says that the `sources` are labels in one table's study column.
    """
    given = [*zip(sources, studies, strict=True)][0 if labelled or planned else 1 :]
    for (first, ours), (second, theirs) in itertools.combinations(given, 2):
        if labelled:
            same = label(first) == label(second)
        else:
            chosen = ours.requests[0].where or theirs.requests[0].where
            same = source_key(first) == source_key(second) and bool(chosen or isinstance(first, str | os.PathLike))
        if same and (shared := len(ours.frame.index.intersection(theirs.frame.index))):
            fault = (
                f"Study {label(first)!r} is named twice. A study is either current or historical, once."
                if labelled
                else _GIVEN_TWICE
            )
            raise InputError(f"{fault} {_PART_THEM}: {ours.title} and {theirs.title} share {counted(shared, 'row')}.")


def _shared_with_current(sources: Sequence[object], studies: Sequence[StudyInProgress]) -> list[str]:
    """Return a warning for each history that shares rows of one file with the current study.

    historical_where does not take its rows away from the current study, as one might think.
    """
    return [
        f"The current data and {past.title} are from one file, and share {counted(shared, 'row')}, which count twice. "
        "To part one file into studies, use table (--table) and study (--study)."
        for source, past in zip(sources[1:], studies[1:], strict=True)
        if past.requests[0].where and source_key(source) == source_key(sources[0])
        if (shared := len(past.frame.index.intersection(studies[0].frame.index)))
    ]


def _finished(study: StudyInProgress) -> pd.DataFrame:
    """Return a study's frame indexed from 0, with what was learned in reading it in its `attrs`."""
    frame = study.frame.reset_index(drop=True)
    frame.attrs = {"columns": study.names, "remarks": tuple(study.remarks), "answered": tuple(study.answered)}
    return frame


def _account(studies: Sequence[StudyInProgress]) -> tuple[tuple[str, ...], tuple[str, ...], tuple[RowCount, ...]]:
    """Return the steps' notes and warnings, and the rows kept at each step if any step can lose some."""
    notes = [note for study in studies for note in study.notes]
    for study in studies:
        if len(study.counts) > 1:
            phrases = []
            for place, (step, rows, remark) in enumerate(study.counts):
                phrase = f"{rows:,} after {step}" if place else f"{rows:,} {step}"
                phrases.append(f"{phrase} ({remark})" if remark else phrase)
            notes.append(f"Rows of {study.title}: {', then '.join(phrases)}.")
    counts = [(study.title, *count) for study in studies for count in study.counts]
    warnings = dict.fromkeys(warning for study in studies for warning in study.warnings)
    return tuple(notes), tuple(warnings), tuple(counts) if len(counts) > len(studies) else ()


def _historical_titles(count: int) -> list[str]:
    """Return the words by which messages name each of this many historical studies."""
    return ["the historical data"] if count == 1 else [f"historical study {i + 1}" for i in range(count)]


def _study_labels(steps: Steps, table: object, study: str, common: Request) -> pd.Series:
    """Return the table's study column, which may have been renamed, or be in the joined file."""
    frame, names, _ = renamed(steps.read(table), [common], "the data")
    for candidate in (frame, steps.read(table)):
        if (column := find_column(candidate, study, "the data")) is not None:
            return candidate[column]
    if common.join is not None:
        other, more, _ = renamed(steps.read(common.join), [common], "the joined file")
        if (column := find_column(other, study, "the joined file")) is not None:
            rows = matching_rows(frame, other, "the data", steps.by)
            return other[column].astype(object).reindex(rows).set_axis(frame.index)
        names += more
    raise InputError(f"The data have no study column {study!r}. {suggest(study, dict.fromkeys(names))}")


def _split(frame: pd.DataFrame, column: pd.Series, study: str, wanted: Sequence[object]) -> list[pd.DataFrame]:
    """Return the rows of each `wanted` label. `column` has the rows' labels, and `study` is its name."""
    if not all(pd.api.types.is_scalar(value) for value in wanted):
        raise InputError(
            f"With table (--table), current is one label in column {study!r}, and historical is one or several."
        )
    spellings, row_labels = Spellings(column), identities(column)[0]
    matches = [np.isin(spellings.index, match) for match in spellings.matching(wanted)]
    if row_labels.isna().any():
        raise InputError(
            f"The study column {study!r} has {counted(row_labels.isna().sum(), 'missing value')}. "
            "Label those rows, or remove them."
        )
    known = list(row_labels.unique())
    for value, rows in zip(wanted, matches, strict=True):
        name = row_labels[rows].iloc[0] if rows.any() else value if isinstance(value, str) else label(value)
        if not rows.any():
            raise InputError(f"No row has {name!r} in the study column {study!r}. {suggest(name, known)}")
        if row_labels[rows].nunique() > 1:
            raise InputError(
                f"The number {label(value)} stands for {listing(row_labels[rows].unique())} in the study column "
                f"{study!r}. Give the label as text or, if these are one study, spell it one way."
            )
        alike = [other for other in known if squeeze(other) == squeeze(name)]
        if len(alike) > 1:
            raise InputError(
                f"The labels {listing(alike)} in the study column {study!r} differ only in case or spaces. "
                "Spell each study one way."
            )
    return [frame[rows] for rows in matches]
