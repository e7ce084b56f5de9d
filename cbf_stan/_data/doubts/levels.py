"""Text that is spelled one way in one study and another way elsewhere, or wrongly in a few cells."""

import itertools

import pandas as pd

from ..._core import limits
from ..cells import counted, listing
from ..fixes import condition, recode_fix, where_fix
from .spelling import abbreviated, alike, is_graded, mistyped, same_but_for_punctuation
from .trial import UNLIKELY, Trial, chance_of_absence, named_like_place


def level_warnings(trial: Trial, name: str) -> list[str]:
    kind = trial.frame[name].dtype
    if not isinstance(kind, pd.CategoricalDtype) or kind.categories.dtype.kind in "iufb":
        return []
    if len(kind.categories) > 2 * limits.LEVELS:
        return []
    counts, found, explained = trial.counts(name), [], set[str]()
    for first, other in trial.pairs(name):
        ours, theirs = counts[first], counts[other]
        if change := _respelled(trial, name, ours, theirs):
            explained |= {*change, *change.values()}
            found.append(
                f"Column {name!r} has the values {listing(sorted(ours.index))} in {trial.titles[first]} but "
                f"{listing(sorted(theirs.index))} in {trial.titles[other]}. If these mean the same, code them the "
                f"same way, as in {recode_fix(name, dict(change.items()), other, len(counts))}. "
                "Check each pair first."
            )
    total = pd.concat([counts[study] for study in trial.real]).groupby(level=0).sum()
    return found + _stray_warnings(trial, name, total.drop(list(explained), errors="ignore"), total)


def _respelled(trial: Trial, name: str, ours: pd.Series, theirs: pd.Series) -> dict[str, str]:
    """Their levels that seem to be ours under other names. Each study must have some that the other lacks."""
    only_ours, only_theirs = (
        list(own.drop(rest.index, errors="ignore").sort_values(ascending=False, kind="stable").index)
        for own, rest in ((ours, theirs), (theirs, ours))
    )
    if not only_ours or not only_theirs:
        return {}
    arms, place, wanted = trial.is_arm(name), named_like_place(name), trial.roles.compared.get(name)
    change: dict[str, str] = {}
    for test in (same_but_for_punctuation, lambda old, new: alike(old, new, arms=arms)):
        for old, new in itertools.product(only_theirs, only_ours):
            if old not in change and new not in change.values() and test(old, new):
                change[old] = new
    if arms and len(ours) == 1:
        guessed = False  # a single-arm trial, beside external controls
    elif len(only_ours) == len(ours) and (wanted is None or not place):
        guessed = True
    elif place:
        guessed = False
        # Iran is not Iraq, nor Niger Nigeria.
        change = {
            old: new
            for old, new in change.items()
            if min(len(old), len(new)) <= 3 or same_but_for_punctuation(old, new)
        }
    else:
        guessed = _replaced(only_ours, only_theirs, ours, theirs, arms=arms)
    if guessed:
        # With nothing in the spelling to go by, the most frequent are paired.
        rest = [new for new in only_ours if new not in change.values()]
        change |= dict(zip([old for old in only_theirs if old not in change], rest, strict=False))
    if wanted is None:
        return change
    relevant = {old: new for old, new in change.items() if (old in wanted) != (new in wanted)}
    # The formula names one spelling, and the history is recoded to the current one.
    return relevant or (change if len(only_ours) == len(ours) and not set(wanted) & set(only_theirs) else {})


def _replaced(only_ours: list[str], only_theirs: list[str], ours: pd.Series, theirs: pd.Series, *, arms: bool) -> bool:
    """Whether frequent levels of one study have given way to as many others, whatever their spelling."""
    if len(ours) == len(theirs) == 2:
        shares = ours[only_ours[0]] / ours.sum(), theirs[only_theirs[0]] / theirs.sum()
        chance = chance_of_absence(only_ours, ours, theirs) * chance_of_absence(only_theirs, theirs, ours)
        return arms or chance < UNLIKELY or min(shares) >= 1 / 3
    # Trials of other doses, or in other stages of a disease, are sound.
    if arms or all(map(is_graded, [*only_ours, *only_theirs])):
        return False
    lost, gained = (
        [level for level in only if chance_of_absence([level], own, rest) < UNLIKELY**0.5 / 3]
        for only, own, rest in ((only_ours, ours, theirs), (only_theirs, theirs, ours))
    )
    if not lost or len(lost) != len(gained):
        return False
    return bool(0.5 < (ours[lost].sum() / ours.sum()) / (theirs[gained].sum() / theirs.sum()) < 2)


def _stray_warnings(trial: Trial, name: str, suspects: pd.Series, total: pd.Series) -> list[str]:
    found, wanted, place = [], trial.roles.compared.get(name), named_like_place(name)
    total, arms = total.sort_values(ascending=False, kind="stable"), trial.is_arm(name)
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
        if wanted is not None and (level in wanted) == (meant in wanted):
            continue
        if meant is not None:
            found.append(
                f"Column {name!r} has {level!r} in {counted(count, 'row')} and {meant!r} in {total[meant]:,}, which "
                f"count as different levels. If they are one, write {recode_fix(name, {level: meant})}."
            )
        elif arms and count == 1 and len(total) > 2 and total.drop(level).min() >= 10 and trial.roles.trials is None:
            found.append(
                f"Column {name!r} has {level!r} in only 1 row, which makes an arm of its own. Correct it, as in "
                f"{recode_fix(name, {level: order[0]})}, or drop it with {where_fix(condition(name, level, '!='))}."
            )
    return found
