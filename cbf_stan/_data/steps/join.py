"""Add a subject-level file's columns to each of a subject's rows."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import counted, find_column, fold, labels, listing
from ..identifiers import identities
from ..subjects import subject_column
from .lost import LostRows
from .study import StudyInProgress


def matching_rows(frame: pd.DataFrame, other: pd.DataFrame, where: str, by: Sequence[str] = ()) -> np.ndarray:
    """For each row, its subject's row in the `other` file, or -1. Any column of `by` that both have must match."""
    file = f"the file joined to {where}"
    subjects = [name for name in (subject_column(frame), subject_column(other)) if name]
    shared = [name for name in (*subjects, *by) if find_column(frame, name, where) and find_column(other, name, file)]
    if not (subject := next((name for name in shared if name in subjects), None)):
        raise InputError(
            f"A join needs one subject ID column, such as USUBJID, in both {where} and the file joined to it"
            + (f", but {' and '.join(subjects)} {'are each' if subjects[1:] else 'is'} in only one" if subjects else "")
            + ". Give them one name with rename, as in rename={'PATNUM': 'USUBJID'}."
        )
    keys = [subject, *(name for name in shared if name not in subjects)]
    pairs = {
        key: identities(frame[find_column(frame, key, where)], other[find_column(other, key, file)]) for key in keys
    }
    ours, theirs = (pd.DataFrame({key: pair[side].to_numpy() for key, pair in pairs.items()}) for side in (0, 1))
    # In one table of several studies, a column that a study lacks shows as a blank one.
    keys = [key for key in keys if key == subject or (ours[key].notna().any() and theirs[key].notna().any())]
    theirs = theirs[keys].dropna()
    if (repeated := theirs.duplicated()).any():
        raise InputError(
            f"{subject} repeats in {file} ({listing(theirs[subject][repeated].unique(), 3)}). Join a file with one row "
            "for each subject, such as ADSL, and give the longer file as the study."
        )
    rows = ours[keys].merge(theirs.assign(_row=theirs.index), how="left", on=keys)["_row"]
    if rows.isna().all():
        key = next((key for key in keys if not ours[key].isin(theirs[key]).any()), subject)
        raise InputError(
            f"No row of {where} has its subject in the file joined to it: {key} is "
            f"{listing(ours[key].dropna().unique(), 2) or 'blank'} in the one and "
            f"{listing(theirs[key].unique(), 2) or 'blank'} in the other. Check that both files are of one study."
        )
    return rows.fillna(-1).to_numpy(dtype=int)


def join(
    study: StudyInProgress,
    option: str,
    other: pd.DataFrame,
    by: Sequence[str],
    used: Collection[str],
    drop: bool,
    pooled: bool,
) -> None:
    """A row without a match is never kept, since its blank flags would read as no.

    `used` has folded names. A `pooled` file may hold other studies' subjects too.
    """
    rows = matching_rows(study.frame, other, study.title, by)
    if (lost := int(np.sum(rows < 0))) and not drop:
        unknown = identities(study.frame[subject_column(study.frame)])[0][rows < 0].fillna("").unique()
        raise InputError(
            f"The file joined to {study.title} lacks the subject of {counted(lost, 'row')} ({listing(unknown, 3)}). "
            "Check that it is the right file, and complete. If they are absent for reasons unrelated to the outcome "
            'and the arm, drop those rows with missing="drop" (--missing drop).'
        )
    study.lost.append(LostRows("whose subject the joined file lacks", study.frame[rows < 0]))
    if not pooled or fold(by[-1]) in map(fold, other.columns):
        unmatched = _unmatched(other, rows, by)
        study.lost.append(LostRows("of the joined file that have no match", unmatched, never_recorded=True))
    frame = study.frame[rows >= 0]
    added = other.iloc[rows[rows >= 0]].set_axis(frame.index)
    # rename may have made `arm` on purpose, beside an ARM that means something else.
    made = {new for request in study.requests for new in request.rename.values()}
    for name in dict.fromkeys(added.columns):
        if fold(name) in used:
            find_column(added, name, f"the file joined to {study.title}")
        alike = [own for own in frame.columns if fold(own) == fold(name) and not made & {own, name}]
        if (own := name if name in frame.columns else next(iter(alike), None)) is None:
            continue
        if fold(name) in used:
            ours, theirs = labels(frame[study.find(own)]), labels(added[name])
            if ours.isna().all():
                frame = frame.drop(columns=own)
                study.remarks = [each for each in study.remarks if each.column != own]
                continue
            if differ := _differences(ours, theirs):
                study.warnings.append(
                    f"Column {own!r} is in both {study.title} and the file joined to it, and they differ in "
                    f"{counted(differ, 'row')}. The joined file's values are not used. If they are the right ones, "
                    "correct the column or remove it from the study's file."
                )
        added = added.drop(columns=name)
    study.frame = pd.concat([frame, added], axis=1)
    study.remarks += [each for each in other.attrs["remarks"] if each.column is None or each.column in added]
    spare = len(other) - len(np.unique(rows[rows >= 0]))
    study.count(
        option,
        f"{lost:,} left out, with no subject in the joined file" if lost else "",
        f"no row for {counted(spare, 'subject')} of the joined file" if spare else "",
    )


def _unmatched(other: pd.DataFrame, rows: np.ndarray, by: Sequence[str]) -> pd.DataFrame:
    """Return the joined file's subjects who are not among `rows`, less those of other studies."""
    matched = np.isin(np.arange(len(other)), rows)
    wanted = ~matched
    for column in (name for name in other.columns.drop_duplicates(keep=False) if fold(name) in map(fold, by)):
        study_labels = identities(other[column])[0]
        wanted &= study_labels.isin(study_labels[matched]).to_numpy()
    return other[wanted]


def _differences(ours: pd.Series, theirs: pd.Series) -> int:
    """Between labels. A number's last digits depend on the format that it was saved in."""
    first, second = (pd.to_numeric(each, errors="coerce").to_numpy(dtype=float) for each in (ours, theirs))
    return int(np.sum((ours.fillna("") != theirs.fillna("")) & ~np.isclose(first, second, rtol=1e-6, atol=0)))
