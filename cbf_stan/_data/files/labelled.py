"""Codes with value labels, as SPSS, Stata and R's haven have them."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..cells import fold, label, listing
from .source import Source

_NO_ANSWER = re.compile(
    r"missing|unknown|refused|no (answer|data)|do(n.t| not) know|not (done|known|app|avail|assess|record|eval)|^n/?a$"
)
_SENTINEL = re.compile(r"-\d+|9+[6-9]|88+|77+")
_ABSENCE = re.compile(
    r"(no|not|none|never|without|n|false|absent|alive|living|negative)\b|non.?\w|censor|surviv|\w+.free$"
)
_PRESENCE = re.compile(r"yes|y|true|event|dead|death|died|deceased")
_REVERSED_BY_NAME = re.compile(r"cnsr|cens(?!$)|^cens|alive")


def as_factor(codes: pd.Series, labels: Mapping[Any, str], name: str, source: Source) -> pd.Series | None:
    """The labels in the order of their codes, or None unless every value has one and the codes are no indicator."""
    present = sorted(codes.dropna().unique())
    if not present or not all(labels.get(code, "").strip() for code in present):
        return None
    if set(present) <= {0, 1} and _is_indicator(labels):
        return None
    counts = Counter(labels[code] for code in present)
    levels = {code: labels[code] + (f" ({label(code)})" if counts[labels[code]] > 1 else "") for code in present}
    shown = listing(f"{label(code)} = {labels[code]}" for code in present)
    source.remark("note", f"Column {name!r} of {source.path.name} is read as its labels, not codes ({shown}).", name)
    return pd.Series(pd.Categorical(codes, categories=present).rename_categories(levels), index=codes.index)


def _is_indicator(labels: Mapping[Any, str]) -> bool:
    """Whether 0 is the absence of what 1 stands for, so that the codes serve as an outcome or an event."""
    zero, one = (fold(labels.get(code, "")) for code in (0, 1))
    scale = any(code not in (0, 1) and not _NO_ANSWER.search(fold(text)) for code, text in labels.items())
    return bool(_ABSENCE.match(zero)) and not _ABSENCE.match(one) and not scale


def remark_on_codes(codes: pd.Series, labels: Mapping[Any, str], name: str, source: Source) -> None:
    """Say what the codes of a column that stays numeric stand for."""
    values = set(codes.dropna().unique())
    present = {code: labels[code] for code in sorted(values & set(labels))}
    if not present:
        return
    pairs = [f"{label(code)} = {text}" for code, text in present.items()]
    for pair in pairs:
        source.remark("code", pair, name)
    said = f"Column {name!r} of {source.path.name} is read as its codes, not their labels ({listing(pairs)})."
    measured = values - set(present)
    if any(_is_no_answer(code, text, measured) for code, text in present.items()):
        source.remark("warning", f"{said} If a code means no answer, declare it missing in the file.", name)
    elif values == {0, 1} and _is_reversed(labels) and not _REVERSED_BY_NAME.search(fold(name)):
        source.remark("warning", f"{said} A model takes 1 for yes, or for the event. Check that this is meant.", name)
    else:
        source.remark("note", said + " C() makes it a factor." * (len(present) > 2 and not measured), name)


def _is_no_answer(code: Any, text: str, measured: set[Any]) -> bool:
    """By its label or, in any language, as a code such as -9 or 999 that lies apart from the unlabelled values."""
    if _NO_ANSWER.search(fold(text)) and (measured or text != "NA"):  # among other labels, NA is North America
        return True
    if isinstance(code, str) or not measured or not _SENTINEL.fullmatch(label(code)):
        return False
    return bool(code < 0 <= min(measured) or code > max(measured) + 1)


def _is_reversed(labels: Mapping[Any, str]) -> bool:
    return bool(_PRESENCE.fullmatch(fold(labels.get(0, ""))) and _ABSENCE.match(fold(labels.get(1, ""))))
