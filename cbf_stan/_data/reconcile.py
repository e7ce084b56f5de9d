"""Give one column the same type and the same levels in every study."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .cells import distinct, label, labels, listing, parse, squeeze
from .files.rows import whole_if_possible
from .fixes import recode_fix

_DATE = re.compile(
    r"\d{4}-\d\d-\d\d.*|\d{1,4}([./-])\w{1,3}\1\d{2,4}( .*)?|\d\d[A-Za-z]{3}\d{4}"
    r"|(-?\d+ days? )?\+?\d+:\d\d:.*"
)
_FORMATTED = re.compile(r"[-+(]?[$€£]? ?[-+]?\d+([,.'’ ]\d+)* ?[%$€£)]?")
"""A number with separators, a currency, a percent sign or an accountant's brackets."""
_WITH_UNIT = re.compile(r"-?[\d.,]+ ?[^\d.,].*")
# Doses such as "10 mg" are levels, but more values than this with a unit are measurements.
_MOST_DOSES = 10


class _Content(NamedTuple):
    """One study's column. `numbers` has a value for each row, which is NaN for text."""

    numbers: np.ndarray
    text: list[str]
    has_numbers: bool
    has_truths: bool


def reconcile(name: str, parts: Mapping[str, pd.Series], *, codes: bool) -> pd.Series:
    """Return the studies' values stacked, as numbers, truth values or a categorical.

    `parts` has the column under each study's title. `codes` says that the values are labels, which may then mix numbers
    and text or look like dates.
    """
    contents = {where: _content(part) for where, part in parts.items()}
    if any(content.text for content in contents.values()):
        for where, content in contents.items():
            if content.text and not codes:
                _refuse_near_numbers(name, where, content)
        _refuse_text_beside_numbers(name, contents)
        stacked = pd.concat([labels(part) for part in parts.values()], ignore_index=True)
        _refuse_near_duplicates(name, stacked)
        return _categorical(stacked, [label(level) for level in _declared(parts)])
    stacked = pd.Series(np.concatenate([content.numbers for content in contents.values()]))
    truths = [where for where, content in contents.items() if content.has_truths]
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


def _content(part: pd.Series) -> _Content:
    """Return the numbers and the distinct texts in one study's column."""
    if part.dtype.kind in "iuf":
        return _Content(part.to_numpy(dtype=float, na_value=np.nan), [], bool(part.notna().any()), False)
    index, cells = distinct(part)
    numbers = np.array([None if isinstance(cell, str) else cell for cell in cells], dtype=float)
    types = set(map(type, cells))
    return _Content(numbers[index], [cell for cell in cells if isinstance(cell, str)], float in types, bool in types)


def _refuse_near_numbers(name: str, where: str, content: _Content) -> None:
    """Refuse dates, formatted numbers, and numbers mixed with text.

    Each of these would turn a measurement into a factor with a level for each value.
    """
    text, as_factor = content.text, f"If the values are categories, write C({name}) in the formula."
    if all(map(_DATE.fullmatch, text)):
        raise InputError(
            f"Column {name!r} in {where} holds dates or times, such as {text[0]!r}. "
            f"Save dates with the year first, as in 2020-01-15, and subtract one from another to get days."
        )
    if all(map(_FORMATTED.fullmatch, text)) or (len(text) > _MOST_DOSES and all(map(_WITH_UNIT.fullmatch, text))):
        raise InputError(
            f"Column {name!r} in {where} has values such as {text[0]!r}, which are ambiguous as numbers. "
            f"Save them with a decimal point, and without thousands separators or units. {as_factor}"
        )
    if content.has_numbers:
        raise InputError(
            f"Column {name!r} in {where} mixes numbers with text ({listing(text, 3)}). Correct those cells, "
            f"or leave them blank if the value is missing, which one beyond a limit (<5, 12+) is not. {as_factor}"
        )


def _refuse_text_beside_numbers(name: str, contents: dict[str, _Content]) -> None:
    """Refuse a column that is all text in one study and all numbers in another."""
    worded = [where for where, content in contents.items() if content.text and not content.has_numbers]
    numeric = [where for where, content in contents.items() if content.has_numbers and not content.text]
    if worded and numeric:
        raise InputError(
            f"Column {name!r} is text in {worded[0]} ({listing(contents[worded[0]].text, 3)}) but numeric in "
            f"{numeric[0]}. Code it the same way in every study, with recode or historical_recode (--recode)."
        )


def _refuse_near_duplicates(name: str, values: pd.Series) -> None:
    """Refuse levels that differ only in case or spaces, and give the recoding that merges them."""
    groups = defaultdict(list)
    for level in values.dropna().unique():
        groups[squeeze(level)].append(level)
    if clashes := [group for group in groups.values() if len(group) > 1]:
        # The first spelling is the current study's, and is kept unless it is a rare slip.
        counts, change = values.value_counts(), dict[str, str]()
        for group in clashes[:20]:
            kept = next(level for level in group if 5 * counts[level] > counts[group].max())
            change |= {level: kept for level in group if level != kept}
        raise InputError(
            f"Column {name!r} has levels that differ only in case or spaces ({listing(clashes[0])}). "
            f"Spell each level one way in every study, as in {recode_fix(name, change)}."
        )


def _declared(parts: Mapping[str, pd.Series]) -> list[object]:
    """Return the levels of R factors and pandas categoricals, in order: the first is the user's baseline."""
    factors = [part for part in parts.values() if isinstance(part.dtype, pd.CategoricalDtype)]
    return [level for part in factors for level in part.cat.categories]


def _categorical(values: pd.Series, declared: list) -> pd.Series:
    """Return the values as a categorical, with the `declared` levels that occur first and the others sorted."""
    present = set(values.dropna().unique())
    order = dict.fromkeys([*(level for level in declared if level in present), *sorted(present)])
    return pd.Series(pd.Categorical(values, categories=list(order)))
