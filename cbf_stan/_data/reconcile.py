"""Give one column the same type and the same levels in every study."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import Cell, label, labels, listing, parse, squeeze
from .grid import whole_if_possible

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d{1,4}([./-])\w{1,3}\1\d{2,4}( .*)?|\d\d[A-Za-z]{3}\d{4}")
_FORMATTED = re.compile(r"[-+(]?[$€£]? ?[-+]?\d+([,.'’ ]\d+)* ?[%$€£)]?")


def reconcile(name: str, parts: Mapping[str, pd.Series], *, codes: bool) -> pd.Series:
    """The studies' values stacked, as numbers, truth values or a categorical.

    `codes` says that the values are labels, which may then mix numbers and text or look like dates.
    """
    cells = {where: _cells(part, name, where) for where, part in parts.items()}
    text = {where: [v for v in values if isinstance(v, str)] for where, (_, values) in cells.items()}
    if any(text.values()):
        if not codes:
            for where, (_, values) in cells.items():
                _refuse_near_numbers(name, where, text[where], values)
        _refuse_text_beside_numbers(name, text, {where: values for where, (_, values) in cells.items()})
        stacked = pd.concat([labels(part) for part in parts.values()], ignore_index=True)
        _refuse_near_duplicates(name, list(stacked.dropna().unique()))
        return _categorical(stacked, [label(level) for level in _declared(parts)])
    numbers = {where: np.asarray(values, dtype=float)[index] for where, (index, values) in cells.items()}
    stacked = pd.Series(np.concatenate(list(numbers.values())))
    truths = [where for where, (_, values) in cells.items() if any(isinstance(v, bool) for v in values[:3])]
    if truths and not stacked.dropna().isin([0, 1]).all():
        raise InputError(
            f"Column {name!r} is true or false in {truths[0]}, but also has numbers other than 0 and 1. "
            "Code it the same way in every study."
        )
    if len(truths) == len(parts):
        return stacked.astype("boolean" if stacked.hasnans else bool)
    if declared := _declared(parts):
        return _categorical(stacked, [parse(level) for level in declared])
    return whole_if_possible(stacked)


def _cells(part: pd.Series, name: str, where: str) -> tuple[np.ndarray | slice, list[Cell]]:
    """Values, and the index into them that gives the column back. Text is parsed once for each value."""
    if part.dtype.kind in "iuf":
        return slice(None), part.to_numpy(dtype=float, na_value=np.nan).tolist()
    try:
        index, values = pd.factorize(part)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {name!r} in {where} holds lists. Give one value for each row.") from None
    return index, [*map(parse, values), None]


def _numbers(values: list[Cell]) -> list[Cell]:
    return [value for value in values if isinstance(value, float) and value == value]


def _refuse_near_numbers(name: str, where: str, text: list[str], values: list[Cell]) -> None:
    """Each of these would turn a measurement into a factor with a level for each value."""
    if not text:
        return
    as_factor = f"If the values are categories, write C({name}) in the formula."
    if all(_DATE.fullmatch(value) or re.match(r"-?\d+ days?\b|\d+:\d\d", value) for value in text):
        raise InputError(
            f"Column {name!r} in {where} holds dates or times, such as {text[0]!r}. "
            f"Convert them to numbers, such as days since entry. {as_factor}"
        )
    if all(_FORMATTED.fullmatch(value) for value in text):
        raise InputError(
            f"Column {name!r} in {where} has values such as {text[0]!r}, which are ambiguous as numbers. "
            f"Save them with a decimal point, and without thousands separators or units. {as_factor}"
        )
    if _numbers(values):
        raise InputError(
            f"Column {name!r} in {where} mixes numbers with text ({listing(text, 3)}). Correct those cells, "
            f"or leave them blank if the value is missing. {as_factor}"
        )


def _refuse_text_beside_numbers(name: str, text: dict[str, list[str]], cells: dict[str, list[Cell]]) -> None:
    worded = [where for where in text if text[where] and not _numbers(cells[where])]
    numeric = [where for where in text if not text[where] and _numbers(cells[where])]
    if worded and numeric:
        raise InputError(
            f"Column {name!r} is text in {worded[0]} ({listing(text[worded[0]], 3)}) but numeric in "
            f"{numeric[0]}. Code it the same way in every study."
        )


def _refuse_near_duplicates(name: str, levels: list[str]) -> None:
    groups = defaultdict(list)
    for level in levels:
        groups[squeeze(level)].append(level)
    for group in groups.values():
        if len(group) > 1:
            raise InputError(
                f"Column {name!r} has levels that differ only in case or spaces ({listing(group)}). "
                "Spell each level one way in every study."
            )


def _declared(parts: Mapping[str, pd.Series]) -> list[object]:
    """The levels of R factors and pandas categoricals, in order: the first is the user's baseline."""
    factors = [part for part in parts.values() if isinstance(part.dtype, pd.CategoricalDtype)]
    return [level for part in factors for level in part.cat.categories]


def _categorical(values: pd.Series, declared: list) -> pd.Series:
    present = set(values.dropna().unique())
    order = dict.fromkeys([*(level for level in declared if level in present), *sorted(present)])
    return pd.Series(pd.Categorical(values, categories=list(order)))


def compare_codes(name: str, parts: Mapping[str, pd.Series]) -> list[str]:
    """Warnings of a column that seems to be coded differently in the current and a historical study."""
    (_, current), *others = parts.items()
    ours = set(current.dropna().unique())
    found = []
    for where, part in others:
        theirs = set(part.dropna().unique())
        disjoint = isinstance(part.dtype, pd.CategoricalDtype) and ours and theirs and not ours & theirs
        # Two values in a few rows of grouped data are counts, not a code.
        recoded = len(ours | theirs) > 2 == max(len(ours), len(theirs)) and min(len(current), len(part)) > 2
        if disjoint or recoded:
            found.append(
                f"Column {name!r} has the values {listing(sorted(ours))} in the current data but "
                f"{listing(sorted(theirs))} in {where}. If these mean the same, code them the same way."
            )
    return found
