"""Codes with value labels, as SPSS, Stata and R's haven have them, become factors or stay numbers with a remark.

Throughout, `labels` maps each code to its label, `name` is the column's, and `source` collects the remarks.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..cells import fold, label, listing
from .source import Source

NO_ANSWER = re.compile(
    r"missing|unknown|refused|no (answer|data)|do(n.t| not) know|not (done|known|app|avail|assess|record|eval)|^n/?a$"
)
"""Labels that say that a value is missing."""
_SENTINEL = re.compile(r"-\d+|9+[6-9]|88+|77+")
"""Codes that often stand for a missing value, such as -9, 99 and 888."""
_ABSENCE = re.compile(
    r"(no|not|none|never|without|n|false|absent|alive|living|negative)\b|non.?\w|censor|surviv|\w+.free$"
)
_PRESENCE = re.compile(r"yes|y|true|event|dead|death|died|deceased")
_REVERSED_BY_NAME = re.compile(r"cnsr|cens(?!$)|^cens|alive")
"""Column names which say that 1 is the absence of the event, so that reversed labels need no warning."""


def as_factor(
    codes: pd.Series, labels: Mapping[Any, str], name: str, source: Source, ordered: bool
) -> pd.Series | None:
    """Return the column as a factor whose levels are the labels, in the order of their codes, and note that.

    `ordered` says whether that order is a scale's. Return None if a value has no label, or if the codes are an
    indicator.
    """
    present = sorted(codes.dropna().unique())
    if not present or not all(labels.get(code, "").strip() for code in present):
        return None
    if set(present) <= {0, 1} and _is_indicator(labels):
        return None
    counts = Counter(labels[code] for code in present)
    levels = {code: labels[code] + (f" ({label(code)})" if counts[labels[code]] > 1 else "") for code in present}
    shown = listing(f"{label(code)} = {labels[code]}" for code in present)
    source.remark("note", f"Column {name!r} of {source.path.name} is read as its labels, not codes ({shown}).", name)
    return pd.Series(pd.Categorical(codes, present, ordered).rename_categories(levels), index=codes.index)


def _is_indicator(labels: Mapping[Any, str]) -> bool:
    """Return whether 0 is the absence of what 1 stands for, so that the codes serve as an outcome or an event."""
    zero, one = (fold(labels.get(code, "")) for code in (0, 1))
    scale = any(code not in (0, 1) and not NO_ANSWER.search(fold(text)) for code, text in labels.items())
    return bool(_ABSENCE.match(zero)) and not _ABSENCE.match(one) and not scale


def remark_on_codes(codes: pd.Series, labels: Mapping[Any, str], name: str, source: Source) -> None:
    """Record what the codes of a column that stays numeric stand for.

    The remark is a warning if a code seems to mean no answer, or if 1 means no.
    """
    values = set(codes.dropna().unique())
    present = {code: labels[code] for code in sorted(values & set(labels))}
    if not present:
        return
    pairs = [f"{label(code)} = {text}" for code, text in present.items()]
    for pair in pairs:
        source.remark("code", pair, name)
    summary = f"Column {name!r} of {source.path.name} is read as its codes, not their labels ({listing(pairs)})."
    measured = values - set(present)
    if any(_is_no_answer(code, text, measured) for code, text in present.items()):
        source.remark("warning", f"{summary} If a code means no answer, declare it missing in the file.", name)
    elif values == {0, 1} and _is_reversed(labels) and not _REVERSED_BY_NAME.search(fold(name)):
        source.remark(
            "warning", f"{summary} A model takes 1 for yes, or for the event. Check that this is meant.", name
        )
    else:
        advice = " C() makes it a factor." if len(present) > 2 and not measured else ""
        source.remark("note", summary + advice, name)


def _is_no_answer(code: Any, text: str, measured: set[Any]) -> bool:
    """Return whether a code seems to stand for a missing value.

    Its label `text` may show that. So does, in any language, a code such as -9 or 999 that lies apart from the
    unlabelled values, which are `measured`.
    """
    if NO_ANSWER.search(fold(text)) and (measured or text != "NA"):  # among other labels, NA is North America
        return True
    if isinstance(code, str) or not measured or not _SENTINEL.fullmatch(label(code)):
        return False
    return bool(code < 0 <= min(measured) or code > max(measured) + 1)


def _is_reversed(labels: Mapping[Any, str]) -> bool:
    """Return whether 0 is labelled as yes or the event, and 1 as its absence."""
    return bool(_PRESENCE.fullmatch(fold(labels.get(0, ""))) and _ABSENCE.match(fold(labels.get(1, ""))))
