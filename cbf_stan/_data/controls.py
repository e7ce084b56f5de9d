"""A history that lacks a column: when `control` may fill it in, and what to advise when it may not."""

import re
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from .._core.errors import InputError, suggest
from .arms import MOST_ARMS, control_of, named_like_control, named_like_treatment
from .cells import find_column, fold, label, labels, listing
from .files.encoding import encoding_advice
from .fixes import OPEN, control_fix, recode_each_fix

_BASELINE = re.compile(r"(age|sex|gender|(fe)?male|race|weight|height|bmi|stage|ecog|smok\w+|base(line)?)([_ .].*)?")
"""Names of a patient's characteristics, which cannot be the treatment."""
_FEWEST_CONTROLS = 0.1
"""The share of the patients that a measured dose must have at the control's value."""


def fill_controls(
    frames: Mapping[str, pd.DataFrame], control: Mapping[str, object] | None
) -> tuple[dict[str, pd.DataFrame], dict[str, list[str]]]:
    """Return the studies with the control's value filled in wherever a history lacks the column.

    Also return, for each column of `control`, the titles of the studies that were filled. `frames` has each study under
    its title, with the current one first.
    """
    if control is not None and not isinstance(control, Mapping):
        raise InputError(
            "control must give a column and its value in the control arm, as in control={'treatment': 0} "
            f"(--control treatment=0), not {control!r}."
        )
    with encoding_advice(frames.values()):
        return _fill(dict(frames), control or {})


def _fill(
    frames: dict[str, pd.DataFrame], control: Mapping[str, object]
) -> tuple[dict[str, pd.DataFrame], dict[str, list[str]]]:
    """Do the work of `fill_controls`, and refuse a column or a value that is not in the data."""
    filled: dict[str, list[str]] = {}
    first, *others = frames
    for name, value in control.items():
        column = find_column(frames[first], name, first)
        if column is None:
            raise InputError(f"The control column {name!r} is not in {first}. {suggest(name, _names(frames[first]))}")
        level, arms = label(value), sorted(labels(frames[first][column]).dropna().unique())
        spellings = {where: find_column(frames[where], name, where) for where in others}
        past = {
            where: set(labels(frames[where][spelling]).dropna()) if spelling else set()
            for where, spelling in spellings.items()
        }
        # A single-arm trial has no controls of its own, and a file of external controls need not say what they are.
        is_single_arm = len(arms) == 1 and not any(past.values())
        if not is_single_arm and level not in set(arms).union(*past.values()):
            # The nearest value to an age of 0 would be no better.
            hint = suggest(level, arms) if len(arms) <= MOST_ARMS else "control is for the treatment column alone."
            raise InputError(f"The control value {value!r} does not occur in column {name!r} of {first}. {hint}")
        # In one file with a study column, an absent column shows as a blank one.
        filled[name] = [where for where in others if not past[where]]
        for where in filled[name]:
            frames[where] = frames[where].copy(deep=False)
            frames[where][spellings[where] or column] = level
    return frames, filled


def control_warnings(
    frames: Mapping[str, pd.DataFrame],
    control: Mapping[str, object],
    filled: Mapping[str, list[str]],
    used: Sequence[str],
    outcomes: Collection[str],
) -> list[str]:
    """Return a warning for each column in use that `control` names, and that cannot be the treatment.

    `filled` is from `fill_controls`. `used` has the model's columns, and `outcomes` those of its outcome.
    """
    (title, current), *_ = frames.items()
    values = {name: labels(current[find_column(current, name, title)]) for name in control}
    in_control = {name: values[name] == label(value) for name, value in control.items()}
    treatments = named_like_treatment(control)
    warnings = []
    for name, value in control.items():
        if fold(name) not in map(fold, used) or name in treatments:
            continue
        others = treatments or [other for other in list(control)[:1] if other != name]
        if fold(name) in map(fold, outcomes):
            reason = "it is part of the outcome"
        elif others and (in_control[name] | values[name].isna())[in_control[others[0]]].all():
            continue  # such as a dose, which every current control has at this value too
        elif others and filled[name] and (treatments or (~in_control[name] & ~in_control[others[0]]).any()):
            reason = f"it varies among the current patients in the control arm of {others[0]}"
        elif values[name].nunique() > MOST_ARMS and in_control[name].mean() < _FEWEST_CONTROLS:
            reason = f"it has {values[name].nunique():,} values, and few current patients have that one"
        elif _BASELINE.fullmatch(fold(name)):
            reason = "it is named like a patient's characteristic"
        else:
            continue
        text = f"control names {name!r}, which does not seem to be a treatment: {reason}."
        if filled[name]:
            text += (
                f" Every patient in {' and '.join(filled[name])} was given {name} = {label(value)}, which biases the "
                "comparison unless it is true."
            )
        text += " Take it out of control."
        if filled[name] and fold(name) not in map(fold, outcomes):
            fix = recode_each_fix([{name: {"": value}} if where in filled[name] else {} for where in list(frames)[1:]])
            text += f" If it was not recorded, leave it out of the model. If they all had that value, write {fix}."
        warnings.append(text)
    return warnings


def absent_column_advice(
    name: str, current: pd.Series, history: pd.DataFrame, used: Sequence[str], outcomes: Collection[str]
) -> str:
    """Return advice on a column that a history lacks. Only a treatment can be filled in.

    `current` is that column in the current study. `used` has the model's columns, and `outcomes` those of its outcome.
    """
    supply = "If that study has it under another name or in another file, use historical_rename or historical_join."
    if name in outcomes:
        return f"{supply} Nothing can stand in for an outcome."
    levels, treatments = sorted(labels(current).dropna().unique()), named_like_treatment(used)
    is_treatment = name in treatments or (not treatments and "placebo" in map(fold, levels))
    if not is_treatment and (treatments or len(levels) > MOST_ARMS or _BASELINE.fullmatch(fold(name))):
        return f"{supply} If it was not recorded, leave it out of the model, which then does not adjust for it."
    unused = [column for column in _names(history) if fold(column) not in map(fold, used)]
    if candidates := named_like_treatment(unused):
        return (
            f"If {listing(candidates[:1])} holds its arms, write historical_rename={{{candidates[0]!r}: {name!r}}}. "
            "control (--control) would take all its patients as controls, whatever their arm."
        )
    level, reason = control_of(levels, set()) if levels else (OPEN, "")
    if is_treatment and reason and (named_like_control(level) or reason == "by its code" or "placebo" in fold(level)):
        return f"If all those patients were controls, give the control arm's value: {control_fix(name, level)}."
    return (
        f"{supply} If it is the treatment, and all those patients were controls, write {control_fix(name, OPEN)} "
        f"with the control arm's value for {OPEN}. If it is a covariate that was not recorded, leave it out."
    )


def _names(frame: pd.DataFrame) -> list[str]:
    """Return the names of all a study's columns, read or not."""
    return list(frame.attrs.get("columns", frame.columns))
