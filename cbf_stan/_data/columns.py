"""The columns that a model uses, checked in every study."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._core import checks
from .._core.errors import InputError, suggest
from .cells import counted, find_column, fold, label, labels
from .files.remarks import review
from .files.rows import whole_if_possible
from .flags import doubtful_blanks, read_flags
from .planned import check_plan
from .reconcile import reconcile
from .studies import Studies


@dataclass(frozen=True)
class Table:
    """Two frames with the same columns and types. Text is categorical, with the same levels in both."""

    current: pd.DataFrame
    historical: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    study: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """Which study each historical row is from, counted from 0."""
    kept: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """Which of the studies' stacked rows are here."""
    respelled: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By column, what each study's own word for yes or no has become."""


def select_columns(
    studies: Studies,
    columns: Iterable[str] | None,
    *,
    missing: str = "error",
    control: Mapping[str, object] | None = None,
    factors: Collection[str] = (),
    flags: Collection[str] = (),
) -> Table:
    """The named columns or, with None, all that the studies share, unchecked for missing values.

    `factors` names the columns known to hold labels, in which "1", "2" and "2b" is not a mistake. A blank in a
    Y/blank flag is read as no in the named columns or, with None, in `flags`.
    """
    checks.choice(missing, "choice for missing values", ("error", "drop"))
    frames, notes = _fill_controls(studies.titled, control)
    names = _shared(frames) if columns is None else list(dict.fromkeys(columns))
    found = {where: _find(frame, names, where) for where, frame in frames.items()}
    read_notes, read_warnings = review(frames, found, missing if columns is not None else None)
    titles = np.array(list(frames), dtype=object)
    study = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    values, respelled = {}, {}
    for name in names:
        parts = {where: frame[found[where][name]] for where, frame in frames.items()}
        blanks = columns is not None or fold(name) in map(fold, flags)
        parts, read, respelled[name] = read_flags(name, parts, blanks=blanks, planned=studies.planned)
        notes += read
        values[name] = reconcile(name, parts, codes=columns is None or name in factors)
        _refuse_infinities(name, values[name], titles, study)
    stacked = pd.DataFrame(values, index=range(len(study)))
    keep, warnings = np.ones(len(study), bool), []
    if columns is not None:
        warnings = [doubt for name in names if (doubt := doubtful_blanks(name, stacked[name], study, titles))]
        if warnings and missing == "error":
            raise InputError(" ".join(warnings))
        keep, dropped = _complete_rows(stacked, titles, study, missing)
        stacked, study, notes = _trim(stacked[keep]), study[keep], notes + dropped
    if studies.plan is not None:
        planned, plan_warnings = check_plan(studies.plan, names, studies.historical)
        notes, warnings = notes + planned, warnings + plan_warnings
    if len(studies.historical) > 1:
        notes.append(f"The {len(studies.historical)} historical studies are stacked under one delta.")
    current, historical = (stacked[rows].reset_index(drop=True) for rows in (study == 0, study > 0))
    texts = (*read_notes, *notes), (*read_warnings, *warnings)
    return Table(current, historical, *texts, study[study > 0] - 1, keep, respelled)


def _shared(frames: dict[str, pd.DataFrame]) -> list[str]:
    current, *others = frames.values()
    common = set.intersection(*(set(map(fold, frame.columns)) for frame in others))
    names = [name for name in dict.fromkeys(current.columns) if fold(name) in common]
    if not names:
        raise InputError("The studies have no column name in common. Name the columns alike in each.")
    return names


def _find(frame: pd.DataFrame, names: list[str], where: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in names:
        column = find_column(frame, name, where)
        if column is None:
            hint = (
                f" If all those patients were controls, give the control arm's value: "
                f"control={{{name!r}: 0}} (--control {name}=0)."
            )
            raise InputError(
                f"There is no column {name!r} in {where}. {suggest(name, frame.attrs.get('columns', frame.columns))}"
                + (hint if "historical" in where else "")
            )
        for other in found:
            if found[other] == column:
                raise InputError(f"{other!r} and {name!r} are the same column of {where}. Use one spelling.")
        found[name] = column
    return found


def _fill_controls(
    frames: dict[str, pd.DataFrame], control: Mapping[str, object] | None
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    if control is not None and not isinstance(control, Mapping):
        raise InputError(
            "control must give a column and its value in the control arm, as in control={'treatment': 0} "
            f"(--control treatment=0), not {control!r}."
        )
    frames, notes = dict(frames), []
    first, *others = frames
    for name, value in (control or {}).items():
        column = find_column(frames[first], name, first)
        if column is None:
            known = frames[first].attrs.get("columns", frames[first].columns)
            raise InputError(f"The control column {name!r} is not in {first}. {suggest(name, known)}")
        level, arms = label(value), sorted(labels(frames[first][column]).dropna().unique())
        owns = {where: find_column(frames[where], name, where) for where in others}
        past = {where: set(labels(frames[where][own]).dropna()) if own else set() for where, own in owns.items()}
        if level not in set(arms).union(*past.values()):
            raise InputError(
                f"The control value {value!r} does not occur in column {name!r} of {first}. {suggest(level, arms)}"
            )
        for where, own in owns.items():
            # In one file with a study column, an absent column shows as a blank one.
            if not past[where]:
                frames[where] = frames[where].copy(deep=False)
                frames[where][own or column] = level
                notes.append(f"All patients in {where} are taken as controls: {name} = {level}.")
    return frames, notes


def _refuse_infinities(name: str, values: pd.Series, titles: np.ndarray, study: np.ndarray) -> None:
    infinite = study[values.isin([np.inf, -np.inf])] if values.dtype.kind in "fO" else study[:0]
    if len(infinite):
        raise InputError(
            f"Column {name!r} has {counted(np.sum(infinite == infinite[0]), 'infinite value')} in "
            f"{titles[infinite[0]]}. Correct them, or leave them blank if the value is missing."
        )


def _complete_rows(
    stacked: pd.DataFrame, titles: np.ndarray, study: np.ndarray, missing: str
) -> tuple[np.ndarray, list[str]]:
    gaps = stacked.isna()
    keep = ~gaps.any(axis=1).to_numpy()
    problems, notes = [], []
    for index in np.unique(study[~keep]):
        rows, where = study == index, titles[index]
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in gaps[rows].sum().items() if count)
        if not keep[rows].any():
            raise InputError(
                f"Every row of {where} has a missing value ({counts}). Fill them in, or leave the column out."
            )
        problems.append(f"{where} ({counts})")
        notes.append(
            f"Dropped {np.sum(~keep[rows]):,} of {counted(rows.sum(), 'row')} from {where} "
            f"for missing values ({counts})."
        )
    if problems and missing == "error":
        raise InputError(
            f"Values are missing in {' and '.join(problems)}. Fill them in, or drop those rows with "
            'missing="drop" (--missing drop).'
        )
    return keep, notes


def _trim(frame: pd.DataFrame) -> pd.DataFrame:
    """The types that the columns would have had without the dropped rows."""

    def trimmed(column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        return column.astype(bool) if column.dtype.kind == "b" else whole_if_possible(column)

    return pd.DataFrame({name: trimmed(frame[name]) for name in frame.columns}, index=frame.index)
