"""These checks find text that is spelled one way in one study and another way elsewhere, or wrongly in a few cells.

Throughout, `ours` and `theirs` count the rows at each level, in the study of reference and in the one compared with it.
A `change` maps their levels to ours, or to the placeholder `OPEN` where the user must choose.
"""

import itertools
import re

import pandas as pd

from ..._core import limits
from ..arms import named_like_control, named_like_treated
from ..cells import counted, fold, listing
from ..fixes import OPEN, condition, recode_fix, where_fix
from ..spelling import (
    abbreviated,
    alike,
    another_grade,
    different_degrees,
    is_graded,
    mistyped,
    resemblance,
    same_but_for_punctuation,
)
from .codes import shift_between
from .trial import UNLIKELY, Trial, chance_of_absence, named_like_place


def level_warnings(trial: Trial, name: str) -> list[str]:
    """Return warnings on the levels of the text column `name` that seem to be other levels, spelled differently."""
    dtype = trial.frame[name].dtype
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.categories.dtype.kind in "iufb":
        return []
    if len(dtype.categories) > 2 * limits.LEVELS:
        return []
    counts = trial.counts(name)
    warnings = []
    explained: set[str] = set()
    for first, other in trial.pairs(name):
        ours, theirs = counts[first], counts[other]
        if change := _shifted(ours, theirs) or _respelled(trial, name, ours, theirs):
            explained |= {*change, *change.values()}
            warnings.append(
                f"Column {name!r} has the values {listing(sorted(ours.index))} in {trial.titles[first]} but "
                f"{listing(sorted(theirs.index))} in {trial.titles[other]}. If these mean the same, code them the "
                f"same way, as in {_fix(trial, name, change, other)}. "
                + (f"Put the matching level for each {OPEN}." if OPEN in change.values() else "Check each pair first.")
            )
    total = trial.total(name)
    return warnings + _stray_warnings(trial, name, total.drop(list(explained), errors="ignore"), total)


def _fix(trial: Trial, name: str, change: dict[str, str], study: int) -> str:
    """Return the option that makes the `change` to a study's levels, as the user would type it.

    The history takes the current spelling, unless the formula or `control` names its own.
    """
    roles = trial.roles
    named = {*roles.compared.get(name, ()), roles.control.get(name) if roles.control_is_given else None}
    turned = [old for old, new in change.items() if old in named and new not in named and new != OPEN]
    if not turned or set(change) & set(change.values()):
        return recode_fix(name, change, study, len(trial.titles))
    return recode_fix(name, dict((new, old) if old in turned else (old, new) for old, new in change.items()))


def _shifted(ours: pd.Series, theirs: pd.Series) -> dict[str, str]:
    """Return the change, if any, that aligns two scales in words, such as Grade 0 to 2 and Grade 1 to 3."""
    parts = {level: re.split(r"([0-9]+)", level) for level in (*ours.index, *theirs.index)}
    if any(len(pieces) != 3 for pieces in parts.values()) or len({(*pieces[::2],) for pieces in parts.values()}) > 1:
        return {}
    shift = shift_between(*(counts.groupby(lambda level: int(parts[level][1])).sum() for counts in (ours, theirs)))
    return {old: f"{parts[old][0]}{int(parts[old][1]) - shift}{parts[old][2]}" for old in theirs.index if shift}


def _respelled(trial: Trial, name: str, ours: pd.Series, theirs: pd.Series) -> dict[str, str]:
    """Return a mapping to our levels from those of theirs that seem to be the same under other names.

    It is empty unless each study has some level that the other lacks.
    """
    only_ours, only_theirs = (
        list(counts.drop(rest.index, errors="ignore").sort_values(ascending=False, kind="stable").index)
        for counts, rest in ((ours, theirs), (theirs, ours))
    )
    if not only_ours or not only_theirs:
        return {}
    arms, place = trial.is_arm(name), named_like_place(name)
    wanted = trial.roles.compared.get(name)
    change: dict[str, str] = {}
    for test in (same_but_for_punctuation, lambda old, new: alike(old, new, arms=arms)):
        for old, new in itertools.product(only_theirs, only_ours):
            if old not in change and new not in change.values() and test(old, new):
                change[old] = new
    disjoint = len(only_ours) == len(ours)
    if len(ours) == 1 and (arms or len(theirs) == 1):
        guessed = False  # a single-arm trial beside external controls, or a trial of women beside one of men
    elif place:
        coded = _codes_beside_names(name, only_ours, only_theirs)
        guessed = disjoint and wanted is None and coded
        # Iran is not Iraq, nor Niger Nigeria.
        change = {
            old: new
            for old, new in change.items()
            if guessed or min(len(old), len(new)) <= 3 or same_but_for_punctuation(old, new)
        }
        for old, new in itertools.product(only_theirs, only_ours):
            numbers = [list(map(int, re.findall(r"\d+", level))) for level in (old, new)]
            if new not in change.values() and (numbers[0] == numbers[1] != [] or (coded and old[0] == new[0])):
                change.setdefault(old, new)
    else:
        guessed = disjoint or _replaced(only_ours, only_theirs, ours, theirs, arms=arms)
    olds = [old for old in only_theirs if old not in change]
    news = [new for new in only_ours if new not in change.values()]
    control = trial.roles.control.get(name) or next(filter(named_like_control, news), None)
    if arms and len(ours) > 1 and control in news and olds:
        # The history is there for its controls, so one of its other arms must be those.
        change |= (
            {olds[0]: control} if len(olds) == 1 and not named_like_treated(olds[0]) else dict.fromkeys(olds, OPEN)
        )
    elif guessed:
        if not disjoint and len(ours) > 2:
            # Either study may lack a rare level by chance.
            olds, news = (
                [level for level in levels if frequencies[level] >= frequencies.sum() / 20]
                for levels, frequencies in ((olds, theirs), (news, ours))
            )
        sure = len(olds) == len(news) and (
            len(olds) == 1 or (not arms and _ranked(ours[news]) and _ranked(theirs[olds]))
        )
        change |= dict(zip(olds, news, strict=True)) if sure else dict.fromkeys(olds if news else (), OPEN)
    if wanted is None:
        return change
    unmatched = any(new in wanted for new in news)
    relevant = {
        old: new for old, new in change.items() if (old in wanted) != (new in wanted or (new == OPEN and unmatched))
    }
    return relevant or (change if disjoint and not set(wanted) & set(only_theirs) else {})


def _codes_beside_names(name: str, ours: list[str], theirs: list[str]) -> bool:
    """Return whether one study has codes for countries or regions and the other names, as USA and United States.

    Otherwise the studies were simply run in different places. Here `ours` and `theirs` are lists of levels.
    """
    coded = [all(len(level) <= 3 for level in levels) for levels in (ours, theirs)]
    return coded[0] != coded[1] and bool(re.search("country|region", fold(name)))


def _ranked(counts: pd.Series) -> bool:
    """Return whether these falling counts are far enough apart to pair levels by their order."""
    return all(more > 1.5 * fewer for more, fewer in itertools.pairwise(counts))


def _replaced(only_ours: list[str], only_theirs: list[str], ours: pd.Series, theirs: pd.Series, *, arms: bool) -> bool:
    """Return whether frequent levels of one study have given way to as many others, whatever their spelling.

    `only_ours` and `only_theirs` are the levels that the other study lacks. `arms` says that the levels are arms.
    """
    if different_degrees([*only_ours, *only_theirs]):
        return False
    if len(ours) == len(theirs) == 2:
        if another_grade(only_ours[0], only_theirs[0]):
            return False
        shares = ours[only_ours[0]] / ours.sum(), theirs[only_theirs[0]] / theirs.sum()
        chance = chance_of_absence(only_ours, ours, theirs) * chance_of_absence(only_theirs, theirs, ours)
        return arms or chance < UNLIKELY or min(shares) >= 1 / 3
    # Trials of other doses, or in other stages of a disease, are sound.
    if arms or all(map(is_graded, [*only_ours, *only_theirs])):
        return False
    lost, gained = (
        [level for level in only if chance_of_absence([level], counts, rest) < UNLIKELY**0.5 / 3]
        for only, counts, rest in ((only_ours, ours, theirs), (only_theirs, theirs, ours))
    )
    if not lost or len(lost) != len(gained):
        return False
    return bool(0.5 < (ours[lost].sum() / ours.sum()) / (theirs[gained].sum() / theirs.sum()) < 2)


def _stray_warnings(trial: Trial, name: str, suspects: pd.Series, total: pd.Series) -> list[str]:
    """Return a warning for each suspect level that seems a misspelling of a more frequent one, or is an arm of one row.

    `total` counts the rows at each level over the studies, and `suspects` is the part of it to examine.
    """
    warnings = []
    wanted = trial.roles.compared.get(name)
    arms, place = trial.is_arm(name), named_like_place(name)
    total = total.sort_values(ascending=False, kind="stable")
    order = list(total.index)
    for level in suspects.index:
        count, meant = int(total[level]), None
        for usual in order[: order.index(level)]:
            rare = count <= max(2, total[usual] / 20) and total[usual] >= 5 * count and not place
            # A longer label may be a subgroup: Asian, and Asian Indian.
            shortened = len(level) < len(usual) and len(level.split()) == 1 and len(level) <= 3
            if same_but_for_punctuation(level, usual) or (
                rare and (mistyped(level, usual) or ((arms or shortened) and abbreviated(level, usual)))
            ):
                meant = usual
                break
        if meant is None and arms and count <= 2:
            others = (candidate for candidate in order if total[candidate] >= 5 * count and not is_graded(candidate))
            best = max(others, key=lambda candidate: resemblance(level, candidate), default=None)
            meant = best if best is not None and resemblance(level, best) >= 0.75 else None
        if wanted is not None and (level in wanted) == (meant in wanted):
            continue
        if meant is not None:
            warnings.append(
                f"Column {name!r} has {level!r} in {counted(count, 'row')} and {meant!r} in {total[meant]:,}, which "
                f"count as different levels. If they are one, write {recode_fix(name, {level: meant})}."
            )
        elif arms and count == 1 and len(total) > 2 and total.drop(level).min() >= 10 and trial.roles.trials is None:
            warnings.append(
                f"Column {name!r} has {level!r} in only 1 row, which makes an arm of its own. Correct it with "
                f"recode (--recode), or drop it with {where_fix(condition(name, level, '!='))}."
            )
    return warnings
