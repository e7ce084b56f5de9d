"""Which column holds the treatment, and which of its values is the control arm."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .cells import fold, label, labels, listing

MOST_ARMS = 12
"""A column with more values is a measured dose, and has no contrasts."""

_TREATMENT = r"treat(ed|ments?)?|trt\d*[pa]?n?|(act|study_?)?arm(cd|n)?"
_PERHAPS_TREATMENT = r"group|drug|therapy|intervention|rx|tx"
_CONTROL = (
    r"placebo|pbo|controls?|ctrl|sham|vehicle|observation|obs|untreated|no treatment|usual care|standard of care|soc"
    r"|none|no|n"
)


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
        return ", ".join(self.columns)

    @property
    def fix(self) -> str:
        value = self.labels[0] if self.labels[0].lstrip("-").isdigit() else repr(self.labels[0])
        return f"control={{{self.name!r}: {value}}} (--control {self.name}={self.labels[0]})"

    @property
    def sentence(self) -> str:
        if self.reason:
            return f"The treatment column is {self.name}, and the control arm is {self.labels[0]} ({self.reason})."
        return f"The treatment column is {self.name}, but nothing shows which of {listing(self.labels)} is the control."


def named_like_treatment(names: Iterable[str], plainly: bool = False) -> list[str]:
    """Names that say treatment and nothing else, unlike prior_treatment or age_group. Plain ones outrank the rest."""
    names = list(names)
    for stem in (_TREATMENT,) if plainly else (_TREATMENT, _PERHAPS_TREATMENT):
        pattern = rf"(b_|beta_)?({stem})([_ .]?(effect|arm|group))?(\[\d+\])?"
        if found := [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]:
            return found
    return []


def find_arms(frame: pd.DataFrame, split: int, covariates: Sequence[str], control: Mapping[str, object]) -> Arms | None:
    """From the stacked studies, whose first `split` rows are current. None if no column is the treatment."""
    given = {name: label(value) for name in covariates for key, value in control.items() if fold(key) == fold(name)}
    columns = list(given)
    if len(columns) != 1:
        named = named_like_treatment(columns or covariates)
        columns = named if len(named) == 1 else columns or _with_placebo(frame, named or covariates)
    if not columns:
        return None
    values = labels(frame[columns[0]])
    for name in columns[1:]:
        values = values + ", " + labels(frame[name])
    first = {value: int(row) for row, value in values.drop_duplicates().items()}  # type: ignore[call-overload]
    order = sorted(first, key=lambda value: [_rank(frame[name], first[value]) for name in columns])
    if given:
        level, reason = ", ".join(given[name] for name in columns), "as given"
    else:
        level, reason = _control_of(order, set(values[split:]))
    if level not in first or (len(first) > MOST_ARMS and not reason):
        return None
    arms = [level, *(value for value in order if value != level and first[value] < split)]
    return Arms(tuple(columns), tuple(arms), tuple(first[arm] for arm in arms), reason)


def _rank(column: pd.Series, row: int) -> float:
    return float(column.cat.codes[row] if isinstance(column.dtype, pd.CategoricalDtype) else column[row])


def _with_placebo(frame: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """The one column with an arm called placebo, whatever the column's name."""
    factors = [name for name in names if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    found = [name for name in factors if "placebo" in map(fold, frame[name].cat.categories)]
    return found if len(found) == 1 else []


def _control_of(levels: list[str], historical: set[str]) -> tuple[str, str]:
    """The control among an arm column's labels, and the reason."""
    zero = [level for level in levels if level in ("0", "False")]
    if zero and not any(level.startswith("-") for level in levels):  # between -1 and 1, 0 is the middle of a scale
        return zero[0], "by its code"
    exact = [level for level in levels if re.fullmatch(_CONTROL, fold(level))]
    worded = [level for level in levels if re.search(r"(?<![a-z])(placebo|pbo|control)(?![a-z])", fold(level))]
    if len(found := exact or worded) == 1:
        return found[0], "by its label"
    if len(historical) == 1:
        return next(iter(historical)), "the history's only arm"
    return levels[0], ""


def assigned(frame: pd.DataFrame, split: int, arms: Arms, arm: int) -> pd.DataFrame:
    """The current rows, as if every patient were in one arm."""
    rows = np.full(split, arms.rows[arm])
    return frame[:split].assign(**{name: frame[name].iloc[rows].array for name in arms.columns})
