"""Which column holds the treatment, and which of its values is the control arm."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .cells import fold, label, labels, listing
from .fixes import control_fix
from .flags import EVENT_CODES

MOST_ARMS = 12
"""A column with more values is a measured dose, and has no contrasts."""

AS_GIVEN = "as given"
"""The `Arms.reason` of a control arm that the user named."""

_TREATMENT = r"treat(ed|ments?)?|trt\d*[pa]?n?|(act|study_?)?arm(cd|n)?"
"""Column names that plainly mean the treatment. Those of the next pattern may mean it."""
_PERHAPS_TREATMENT = r"group|drug|therapy|intervention|rx|tx"
_CONTROL = (
    r"placebo|pbo|controls?|ctrl|sham|vehicle|observation|obs|untreated|no treatment|usual care|standard of care|soc"
    r"|none|no|n"
)
"""Labels of a control arm."""

_TREATED = r"(active|treated|treatment|experimental|test|new|drug|study drug|intervention)( arm| group)?|yes|y"
"""Labels of a treated arm."""


@dataclass(frozen=True)
class Arms:
    """The control arm, and the current study's other arms."""

    columns: tuple[str, ...]
    """One, unless each treated arm has an indicator of its own."""
    labels: tuple[str, ...]
    """The control's comes first."""
    rows: tuple[int, ...]
    """A row of the stacked studies in each arm."""
    reason: str
    """Why that arm is the control. Empty if nothing shows which is, so that the first was taken."""

    @property
    def name(self) -> str:
        """The treatment's column or columns, as messages name them."""
        return ", ".join(self.columns)

    @property
    def fix(self) -> str:
        """The argument that names the control arm. Where that is only the first arm, it says so."""
        fix = control_fix(self.name, self.labels[0])
        return fix if self.reason else f"{fix} if that arm is the control, and otherwise with the one that is"

    @property
    def sentence(self) -> str:
        """A sentence that names the treatment column and says what is known of its control arm."""
        if self.reason:
            return f"The treatment column is {self.name}, and the control arm is {self.labels[0]} ({self.reason})."
        return f"The treatment column is {self.name}, but nothing shows which of {listing(self.labels)} is the control."


def named_like_treatment(names: Iterable[str]) -> list[str]:
    """Return the names that say treatment and nothing else, unlike prior_treatment or age_group.

    Doubtful ones, such as group, are returned only if there is no plain one.
    """
    names = list(names)
    for stem in (_TREATMENT, _PERHAPS_TREATMENT):
        pattern = rf"(b_|beta_)?({stem})([_ .]?(effect|arm|group))?(\[\d+\])?"
        if matching := [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]:
            return matching
    return []


def named_like_control(level: str) -> bool:
    """Return whether a label names a control arm, as Placebo does."""
    return bool(re.fullmatch(rf"(matching )?({_CONTROL}|plc|plb|plac)( arm| group)?", fold(level)))


def named_like_treated(level: str) -> bool:
    """Return whether a label names a treated arm, as Active does."""
    return bool(re.fullmatch(_TREATED, fold(level)))


def find_arms(frame: pd.DataFrame, split: int, covariates: Sequence[str], control: Mapping[str, object]) -> Arms | None:
    """Return the arms of the stacked studies, or None if no column is the treatment.

    The first `split` rows of `frame` are current. `control` is the user's, and maps a column to its value in the
    control arm. Without it, both are inferred from the names and values of the `covariates`.
    """
    given = {
        name: _spelled(value, frame[name])
        for name in covariates
        for key, value in control.items()
        if fold(key) == fold(name)
    }
    columns = _given_columns(frame, given) if given else _inferred_column(frame, split, covariates)
    if not columns:
        return None
    values = labels(frame[columns[0]])
    for name in columns[1:]:
        values = values + ", " + labels(frame[name])
    first = {value: int(row) for row, value in values.drop_duplicates().items()}  # type: ignore[call-overload]
    order = sorted(first, key=lambda value: [_rank(frame[name], first[value]) for name in columns])
    if given:
        level, reason = ", ".join(given[name] for name in columns), AS_GIVEN
    else:
        level, reason = control_of(order, set(values[split:]))
    if level not in first or (len(first) > MOST_ARMS and not reason):
        return None
    arms = [level, *(value for value in order if value != level and first[value] < split)]
    return Arms(tuple(columns), tuple(arms), tuple(first[arm] for arm in arms), reason)


def possible_treatments(
    frame: pd.DataFrame, split: int, covariates: Sequence[str], control: Iterable[str]
) -> list[str]:
    """Return the columns that may hold the arms, in stacked studies that still have missing values."""
    given = [name for name in covariates if fold(name) in map(fold, control)]
    new = [name for name in covariates if frame[name][split:].nunique() == 1 and frame[name].nunique() == 2]
    return named_like_treatment(given) or given or _inferred_column(frame, split, covariates) or new[:1]


def arm_of_rows(frame: pd.DataFrame, arms: Arms) -> np.ndarray:
    """Return each stacked row's place among the arms' labels, or -1 for an arm that only a history has."""
    arm = np.full(len(frame), -1)
    for place, row in enumerate(arms.rows):
        arm[np.all([frame[name] == frame[name].iloc[row] for name in arms.columns], axis=0)] = place
    return arm


def _spelled(value: object, column: pd.Series) -> str:
    """Return the label that the column has for this value.

    No, false and 0 are one value, and the studies may have been reconciled to any.
    """
    given, levels = label(value), set(labels(column).dropna())
    same = (level for level in levels if EVENT_CODES.get(level.casefold(), -1) == EVENT_CODES.get(given.casefold()))
    return given if given in levels else min(same, default=given)


def _given_columns(frame: pd.DataFrame, given: Mapping[str, str]) -> list[str]:
    """Return the treatment's columns among those that `control` names.

    That is the one named like a treatment. Failing that it is all of them, if each marks an arm of its own, and
    otherwise the first.
    """
    if len(named := named_like_treatment(given)) == 1:
        return named
    treated = np.array([labels(frame[name]) != level for name, level in given.items()])
    return list(given) if treated.sum(axis=0).max() <= 1 else list(given)[:1]


def _inferred_column(frame: pd.DataFrame, split: int, covariates: Sequence[str]) -> list[str]:
    """Return the covariate whose name or levels show it to be the treatment, in a list that may be empty."""
    named = named_like_treatment(covariates)
    if len(named) != 1:
        return _with_placebo(frame, named or covariates)
    # A name such as group counts for little beside a column in which only the current study varies.
    new = [name for name in covariates if frame[name][split:].nunique() == 1 and frame[name].nunique() == 2]
    return [] if fold(named[0]) == "group" and new and named[0] not in new else named


def _rank(column: pd.Series, row: int) -> float:
    """Return the number by which a row's value sorts: its level's position, or the value itself."""
    return float(column.cat.codes[row] if isinstance(column.dtype, pd.CategoricalDtype) else column[row])


def _with_placebo(frame: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Return the column with an arm called placebo, whatever its name, in a list.

    It is empty unless there is just one.
    """
    factors = [name for name in names if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    matching = [name for name in factors if "placebo" in map(fold, frame[name].cat.categories)]
    return matching if len(matching) == 1 else []


def control_of(levels: list[str], historical: set[str]) -> tuple[str, str]:
    """Return the control among an arm column's labels, and the reason for choosing it.

    `historical` has the labels that occur in the history. If nothing shows which is the control, the first label is
    returned with an empty reason.
    """
    zero = [level for level in levels if level in ("0", "False")]
    if zero and not any(level.startswith("-") for level in levels):  # between -1 and 1, 0 is the middle of a scale
        return zero[0], "by its code"
    exact = [level for level in levels if re.fullmatch(_CONTROL, fold(level))]
    worded = [level for level in levels if re.search(r"(?<![a-z])(placebo|pbo|control)(?![a-z])", fold(level))]
    # "Tight control" can be the new treatment, which a history of another arm gives away.
    if len(exact) == 1 or (not exact and len(worded) == 1 and (len(historical) > 1 or worded[0] in historical)):
        return (exact or worded)[0], "by its label"
    if len(historical) == 1 and len(exact or worded) != 1:
        (only,) = historical
        if not named_like_treated(only):
            return only, "the history's only arm"
    return levels[0], ""


def assigned(frame: pd.DataFrame, split: int, arms: Arms, arm: int) -> pd.DataFrame:
    """Return the current rows, which are the first `split`, as if every patient were in the arm at this place."""
    rows = np.full(split, arms.rows[arm])
    return frame[:split].assign(**{name: frame[name].iloc[rows].array for name in arms.columns})
