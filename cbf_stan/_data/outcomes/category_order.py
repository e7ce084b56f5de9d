"""The order of an ordinal outcome's categories, where the formula states none: its numbers', or its ordered factors'.

Labels are never sorted by name, and the levels of an unordered factor say nothing of their order.
"""

import ast
import graphlib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import find_column, fold, label, labels, listing, parse
from ..files.labelled import NO_ANSWER
from ..fixes import OPEN, in_expression, literal, recode_fix
from ..formula.expression import Expression
from .outcome import OutcomeData

EXAMPLE = 'ordered(grade, c("Mild", "Moderate", "Severe"))'

_UNKNOWN_CODE = re.compile(r"-?(9|9+[6-9]|88+|77+)|-[78]")
"""Codes that often stand for an unknown outcome, where they lie apart from the scale."""
_NUMBERED = re.compile(r".*\d.*|(.* )?([a-z]|[ivx]+[a-c]?)")
"""Labels such as "grade 2", "class iii" or "b", whose alphabetical order is the one meant."""


class Order(NamedTuple):
    """The levels of a scale from the lowest to the highest, of which some may occur in no study."""

    levels: Sequence[str]
    source: str = ""
    """A clause that says where the order is from, for a note."""
    warnings: Sequence[str] = ()


def ordered_call(outcome: Expression, levels: Sequence[str]) -> str:
    """Return the left side of a formula that states this order."""
    written = in_expression(str(outcome)) if isinstance(outcome.node, ast.Name) else outcome
    return f"ordered({written}, c({', '.join(level if level == OPEN else literal(level) for level in levels)}))"


def find_order(data: OutcomeData, values: pd.Series, found: list[str]) -> Order:
    """Return the order of the labels `found` in the outcome's stacked `values`, or refuse to guess it."""
    declared, written = _declared_orders(data, values), data.written.response
    if not declared and not any(isinstance(parse(name), str) for name in found):
        return _by_number(data, found)
    ask = f"State it in the formula, from lowest to highest, as in {ordered_call(written, [OPEN] * min(len(found), 3))}"
    ask += f", with all of {listing(map(parse, found), limits.CATEGORIES)}."
    if not declared:
        raise InputError(
            f"The ordinal outcome {data.left.label} has labels, and nothing gives their order: that of the alphabet, "
            f"or of an unordered factor, need not be the scale's. {ask}"
        )
    levels = _merged(data.left.label, declared, found, ask)
    occurring = [name for name in levels if name in found]
    return Order(levels, ", as the data order them", _doubts(data, occurring, ask))


def _declared_orders(data: OutcomeData, values: pd.Series) -> dict[str, list[str]]:
    """Return the levels of each study whose outcome is an ordered factor, under the study's title.

    Beside those, a study with plain numbers has the order of its numbers.
    """
    if not isinstance(data.left.response.node, ast.Name):
        return {"the formula": list(map(label, values.cat.categories))} if _is_ordered(values) else {}
    name, orders = str(data.left.response), {}
    titled = data.studies.titled_history if data.studies.planned else data.studies.titled
    columns = {title: frame[find_column(frame, name, title)] for title, frame in titled.items()}
    for title, column in columns.items() if any(map(_is_ordered, columns.values())) else ():
        if _is_ordered(column):
            orders[title] = list(dict.fromkeys(data.stack.spelled(name, level) for level in column.cat.categories))
        elif _are_numbers(own := labels(column).dropna().unique()):
            orders[title] = sorted(own, key=float)
    return orders


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _are_numbers(names: Sequence[str]) -> bool:
    return all(isinstance(parse(name), float) for name in names)


def _merged(name: str, orders: Mapping[str, list[str]], found: list[str], ask: str) -> list[str]:
    """Return the one order that agrees with every study's, and refuse if there is none, or more than one."""
    earlier: dict[str, set[str]] = {level: set() for level in found}
    for levels in orders.values():
        for low, high in itertools.pairwise(levels):
            earlier.setdefault(high, set()).add(low)
    try:
        merged = list(graphlib.TopologicalSorter(earlier).static_order())
    except graphlib.CycleError:
        shown = "; ".join(f"{' < '.join(own[: limits.CATEGORIES])} in {title}" for title, own in orders.items())
        raise InputError(
            f"The studies disagree on the order of {name}: {shown}. If each value means the same in every study, only "
            f"the order needs settling. {ask} If not, first make them agree with historical_recode."
        ) from None
    below: dict[str, set[str]] = {}
    for level in merged if len(found) <= limits.CATEGORIES else ():  # with more, their number is what gets refused
        below[level] = earlier.get(level, set()).union(*(below[low] for low in earlier.get(level, ())))
    for low, high in itertools.pairwise(level for level in below if level in found):
        if low not in below[high]:
            raise InputError(f"No study gives the order of {low!r} and {high!r} in {name}. {ask}")
    return merged


def _doubts(data: OutcomeData, levels: list[str], ask: str) -> list[str]:
    """Return warnings that an ordered factor's levels were only sorted as text, or hold an unknown outcome.

    R's ordered() and Stata's encode sort labels by name unless told otherwise. Three may well be in that order by
    chance, as Mild, Moderate and Severe are.
    """
    folded, warnings = list(map(fold, levels)), []
    if _are_numbers(levels):
        rising = sorted(levels, key=float)
        by_name = levels == sorted(levels) and levels not in (rising, rising[::-1])
        warnings += _unknown_codes(data, rising)
    else:
        padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(9), name) for name in folded]
        is_numbered = all(map(_NUMBERED.fullmatch, folded)) and padded == sorted(padded)
        by_name = len(levels) > 3 and folded == sorted(folded) and not is_numbered
        if unknown := [name for name in levels if NO_ANSWER.search(fold(name))]:
            warnings.append(_unknown_warning(data, unknown, levels))
    if by_name and data.written.response.function != "cut":
        warnings.append(
            f"The order of {data.left.label} is the alphabetical one, {' < '.join(levels)}, which software gives a "
            f"factor by default. Check that it is the scale's. {ask}"
        )
    return warnings


def _by_number(data: OutcomeData, found: list[str]) -> Order:
    """Return the order of whole numbers, or of false and true, with any that a scale in steps of 1 skips."""
    levels = sorted(found, key=lambda name: float(parse(name) or 0))
    if not _are_numbers(levels):
        return Order(levels)
    numbers = np.array(levels, dtype=float)
    if (broken := numbers[numbers != np.round(numbers)]).size:
        listed = f", as in {ordered_call(data.written.response, levels)}" * (len(levels) <= limits.CATEGORIES)
        raise InputError(
            f"The ordinal outcome {data.left.label} must be whole numbers, but has {listing(broken, 3)}. Correct any "
            'that were averaged or imputed, or use family="gaussian" for a measurement. If each value is a category, '
            f"list them in the formula{listed}."
        )
    warnings = _unknown_codes(data, levels)
    if not warnings and 1 in np.diff(numbers) and np.ptp(numbers) <= 5 * limits.CATEGORIES:
        levels = list(map(label, np.arange(numbers[0], numbers[-1] + 1)))
    return Order(levels, warnings=warnings)


def _unknown_codes(data: OutcomeData, levels: list[str]) -> list[str]:
    """Return a warning if the rising numbers `levels` end in codes such as 9 or -99 that lie apart from the rest."""
    scale = list(levels)
    while scale and float(scale[0]) < 0 and _UNKNOWN_CODE.fullmatch(scale[0]):
        scale.pop(0)
    while scale and (_UNKNOWN_CODE.fullmatch(scale[-1]) or (scale[-1] == "8" and "9" in levels and "7" not in levels)):
        scale.pop()
    if len(scale) < 2:
        return []
    # A code belongs to the scale if it can be reached from there in steps no longer than the scale's own.
    numbers, step = np.array(levels, dtype=float), np.diff(np.array(scale, dtype=float)).max()
    run = np.append(0, np.cumsum(np.diff(numbers) > step))
    unknown = [name for name, part in zip(levels, run, strict=True) if part != run[levels.index(scale[0])]]
    return [_unknown_warning(data, unknown, levels)] if unknown else []


def _unknown_warning(data: OutcomeData, unknown: list[str], levels: list[str]) -> str:
    """Return the warning that these of the `levels` seem to stand for an unknown outcome."""
    written, codes = data.written.response, list(map(parse, unknown))
    fix = (
        f"write {recode_fix(str(written), dict.fromkeys(codes))}" if isinstance(written.node, ast.Name) else "blank it"
    )
    return (
        f"The outcome {data.left.label} has {listing(codes)}, which often means unknown, but is ranked here like any "
        f'other category. If the outcome is unknown there, {fix}, and give missing="drop" (--missing drop). If it '
        f"belongs to the scale, say so with {ordered_call(written, levels[: limits.CATEGORIES])} in the formula."
    )
