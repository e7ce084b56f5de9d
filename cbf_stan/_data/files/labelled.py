"""Codes with value labels, as SPSS, Stata and R's haven have them."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..cells import label, listing
from .source import Source

_NO_ANSWER = re.compile(
    r"missing|unknown|refused|no (answer|data)|do(n.t| not) know|not (done|known|app|avail|assess|record|eval)|^n/?a$",
    re.IGNORECASE,
)


def as_factor(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series | None:
    """The labels in the order of their codes, or None unless every value has one."""
    present = sorted(codes.dropna().unique())
    if not present or not all(labels.get(code, "").strip() for code in present):
        return None
    counts = Counter(labels[code] for code in present)
    levels = {code: labels[code] + (f" ({label(code)})" if counts[labels[code]] > 1 else "") for code in present}
    return pd.Series(pd.Categorical(codes, categories=present).rename_categories(levels), index=codes.index)


def remark_on_codes(codes: pd.Series, labels: Mapping[Any, str], name: str, source: Source) -> None:
    """Say what the codes of a column that stays numeric stand for."""
    present = {code: labels[code] for code in sorted(set(codes.dropna().unique()) & set(labels))}
    if not present:
        return
    shown = listing(f"{label(code)} = {text}" for code, text in present.items())
    said = f"Column {name!r} of {source.path.name} is read as its codes, not their labels ({shown})."
    if any(map(_NO_ANSWER.search, present.values())):
        source.remark("warning", f"{said} If a code means no answer, declare it missing in the file.", name)
    else:
        source.remark("note", said, name)
