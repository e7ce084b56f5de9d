"""The `join` step adds the columns of a subject-level file to each of a subject's rows."""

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
    """Return, for each row of `frame`, the position of its subject in the `other` file, or -1.

    Any column of `by` that both have must match too. `where` is the study's title, for messages. A file that repeats a
    subject, or that matches no row, is refused.
    """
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
    """Add the columns of the `other` file to the study, in place. Where both have a column, the study's stays.

    The exception is a column in use that is wholly blank in the study. A row without a match is never kept, since its
    blank flags would read as no: it is dropped if `drop`, and else refused.

    `option` names the step in the row counts, and `by` has the columns that must match besides the subject. `used` has
    the folded names of the columns in use. A `pooled` file may hold other studies' subjects too.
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
    renamed_to = {new for request in study.requests for new in request.rename.values()}
    for name in dict.fromkeys(added.columns):
        if fold(name) in used:
            find_column(added, name, f"the file joined to {study.title}")
        alike = [column for column in frame.columns if fold(column) == fold(name) and not renamed_to & {column, name}]
        if (existing := name if name in frame.columns else next(iter(alike), None)) is None:
            continue
        if fold(name) in used:
            ours, theirs = labels(frame[study.find(existing)]), labels(added[name])
            if ours.isna().all():
                frame = frame.drop(columns=existing)
                study.remarks = [remark for remark in study.remarks if remark.column != existing]
                continue
            if differ := _differences(ours, theirs):
                study.warnings.append(
                    f"Column {existing!r} is in both {study.title} and the file joined to it, and they differ in "
                    f"{counted(differ, 'row')}. The joined file's values are not used. If they are the right ones, "
                    "correct the column or remove it from the study's file."
                )
        added = added.drop(columns=name)
    study.frame = pd.concat([frame, added], axis=1)
    study.remarks += [remark for remark in other.attrs["remarks"] if remark.column is None or remark.column in added]
    unmatched_subjects = len(other) - len(np.unique(rows[rows >= 0]))
    study.count(
        option,
        f"{lost:,} left out, with no subject in the joined file" if lost else "",
        f"no row for {counted(unmatched_subjects, 'subject')} of the joined file" if unmatched_subjects else "",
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
    """Return the number of rows in which two columns of labels differ.

    Numbers need only be close, since their last digits depend on the format that they were saved in.
    """
    first, second = (pd.to_numeric(column, errors="coerce").to_numpy(dtype=float) for column in (ours, theirs))
    return int(np.sum((ours.fillna("") != theirs.fillna("")) & ~np.isclose(first, second, rtol=1e-6, atol=0)))
