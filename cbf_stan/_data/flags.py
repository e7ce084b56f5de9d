"""Columns that say yes or no: their several spellings, and flags in which a blank means no."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .cells import counted, distinct, label, labels, listing, parse, spell
from .fixes import recode_fix

# Words such as "failure" or "dead" are not here: either level of those may be the event.
EVENT_CODES = dict.fromkeys(["1", "true", "t", "yes", "y"], 1.0) | dict.fromkeys(["0", "false", "f", "no", "n"], 0.0)
"""1 for each spelling of yes and 0 for each spelling of no, in lower case."""
_NO = {"Y": "N", "y": "n", "Yes": "No", "yes": "no", "YES": "NO", "T": "F", "t": "f", "1": "0", "True": "False"}
"""For each spelling of yes, the no that goes with it."""
_YES = {no: yes for yes, no in _NO.items()}
_MOST_SPELLINGS = 12


def _few_values(part: pd.Series) -> list[str] | None:
    """Return the labels of the values that are not missing, or None if there are too many for a flag."""
    if len(distinct(part.head(200))[1]) > _MOST_SPELLINGS:
        return None
    index, cells = distinct(part)
    return list(dict.fromkeys(spell(cell) for cell in cells if cell is not None)) if len(index) else []


def _only_yes(values: list[str] | None) -> bool:
    """Return whether there are labels, and all are Y or yes."""
    return bool(values) and all(value.casefold() in ("y", "yes") for value in values or ())


def blank_as_no(parts: Sequence[pd.Series]) -> list[pd.Series]:
    """Return each study's column with its blanks as no, if it is a Y/blank flag or is all blank beside such flags.

    Any other column is returned unchanged.
    """
    by_study = [_few_values(part) if part.dtype.kind not in "iufb" or part.isna().all() else None for part in parts]
    every = None if None in by_study else [value for study_values in by_study for value in study_values or ()]
    return [
        labels(part).fillna(_NO.get(values[0], "No"))
        if (values := part_values or every) and _only_yes(values)
        else part
        for part, part_values in zip(parts, by_study, strict=True)
    ]


def is_flag(part: pd.Series) -> bool:
    """Return whether a column has Y, blanks and nothing else."""
    return part.dtype.kind not in "iufb" and _only_yes(_few_values(part)) and labels(part).hasnans


def says_no(part: pd.Series) -> bool:
    """Return whether a column has no written out, so that a blank stands for something else."""
    return part.dtype.kind == "O" and bool(part.isin(["N", "n", "No", "no", "NO"]).any())


def read_flags(
    name: str, parts: Mapping[str, pd.Series], *, blanks: bool, planned: bool
) -> tuple[dict[str, pd.Series], list[str], dict[str, str]]:
    """Return each study's column with yes and no spelled as in the first, notes, and the new spelling of each old one.

    A column that does not say yes or no is returned unchanged. `blanks` lets a blank mean no beside Y alone. If
    `planned`, the first study's blanks were already filled.
    """
    parts = dict(parts)
    notes: list[str] = []
    respelled: dict[str, str] = {}
    if all(part.dtype.kind in "iufb" for part in parts.values()):
        return parts, notes, respelled
    few_values = {where: _few_values(part) for where, part in parts.items()}
    if None in few_values.values():
        return parts, notes, respelled
    values = {where: present or [] for where, present in few_values.items()}
    every = [value for present in values.values() for value in present]
    if not every or not all(value.casefold() in EVENT_CODES for value in every):
        return parts, notes, respelled
    letters = [{value.casefold() for value in present} for present in values.values()]
    # F alone may be a sex, and T or F beside N or Y is a level of its own.
    if ({"f"} in letters and not {"T", "t"} & set(every)) or any(
        in_study & {*"tf"} and in_study & {*"yn"} for in_study in letters
    ):
        return parts, notes, respelled
    yes = _YES.get(every[0], every[0] if EVENT_CODES[every[0].casefold()] else "Yes")
    spelled = {1.0: yes, 0.0: _NO.get(yes, "No")}
    spelled |= {EVENT_CODES[value.casefold()]: value for value in next(filter(None, values.values()))}
    if len({isinstance(parse(value), str) for value in spelled.values()}) > 1:
        spelled = {1.0: yes, 0.0: _NO.get(yes, "No")}
    worded = any(isinstance(parse(value), str) for value in every)
    filled = []
    observed = [value for present in list(values.values())[planned:] for value in present]
    for where, in_study in values.items():
        change = {value: spelled[EVENT_CODES[value.casefold()]] for value in in_study}
        flagged = blanks and (_only_yes(in_study) or (not in_study and _only_yes(observed)))
        others = [old for old, new in change.items() if old != new and worded]
        if not (flagged or others):
            continue
        parts[where] = labels(parts[where]).map(change).astype(object)
        if others:
            respelled |= {old: change[old] for old in others}
            notes.append(f"{name} in {where}: {', '.join(f'{old} is read as {change[old]}' for old in others)}.")
        if flagged and (gaps := int(parts[where].isna().sum())):
            parts[where] = parts[where].fillna(spelled[0.0])
            filled.append(f"{'' if in_study else 'all '}{counted(gaps, 'row')} of {where}")
    if filled:
        notes.append(f"{name} is a flag that is yes or blank, so a blank is read as no: {' and '.join(filled)}.")
    return parts, notes, respelled


def doubtful_blanks(name: str, column: pd.Series, study: np.ndarray, titles: np.ndarray) -> str:
    """Return a warning if dropping a column's blanks would drop one of its two answers, and otherwise "".

    `column` is stacked, and `study` (rows,) has each row's place among the `titles`.
    """
    gaps = column.isna().to_numpy()
    if not gaps.any() or len(values := column.dropna().unique()) not in (1, 2):
        return ""
    names = [label(value) for value in values]
    ones = [value for value, text in zip(values, names, strict=True) if text in ("1", "True")]
    if len(values) == 2 and not (ones and set(names) & {"0", "False"}):
        return ""
    mark = ones[0] if ones else values[0]
    marked = column.isin([mark]).to_numpy()
    if not ones and not isinstance(mark, str) and label(mark) not in _YES:
        return ""
    flagged = [int(i) for i in np.unique(study[gaps]) if (marked | gaps)[study == i].all() and marked[study == i].any()]
    if not flagged:
        return ""
    other = parse((_NO | _YES).get(label(mark), "No"))
    fix = recode_fix(name, {"": other}, flagged[0] if len(flagged) == 1 else 0, len(titles))
    if len(flagged) < len(np.unique(study[gaps])) and not fix.startswith("historical"):
        fix += ", once the other studies' missing values are filled in or left out"
    return (
        f"Column {name!r} is only ever {listing([mark])} or blank in {' and '.join(titles[flagged])}. If a blank means "
        f"{listing([other])}, say so with {fix}. Dropping those rows keeps only the patients with {listing([mark])}."
    )
