"""Columns that code censoring, and events that count censored patients."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .cells import distinct, fold, listing
from .fixes import in_expression

_CENSORING = re.compile(
    r"(?:^|[^a-z])(?:is|right|r)?(?:cnsr|cnsor|cens|censor\w*|csr|alive|survived)(?:fl|flag|ind)?(?:$|[^a-z])"
)
"""Words that name a censoring flag. The next pattern finds those that are joined to another word."""
_JOINED = re.compile(r"cnsr|censor(?:ed|ing)?(?:fl)?\d*$")
_MADE_FROM = "\n"
"""Joins a recoded column's name to its source's. No column of the data has it in its name."""


def named_like_censoring(name: str) -> bool:
    """Return whether a column is named like a censoring flag.

    It goes by whole words: failcens, in the ECOG trials, is an event flag.
    """
    separated = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold()
    return bool(_CENSORING.search(separated) or _JOINED.search(separated)) and not re.search(
        "(?:un|not?_?)(?:cens|cnsr)", separated
    )


def origin_key(recoded: str, source: str) -> str:
    """Return the name under which a study keeps the censoring codes from which a column was recoded."""
    return f"{fold(recoded)}{_MADE_FROM}{source}"


def origins(before_recode: pd.DataFrame | None, recoded: str) -> Iterator[tuple[str, pd.Series]]:
    """Yield the name and the old codes of each censoring column from which this one was recoded."""
    for key, codes in before_recode.items() if before_recode is not None else ():
        if str(key).startswith(origin_key(recoded, "")):
            yield str(key).partition(_MADE_FROM)[2], codes


def censored_as_events(event: str, name: str, codes: pd.Series, flags: np.ndarray, *, replaced: bool) -> list[str]:
    """Return a warning if the rows that `flags` makes events have codes that stand for censoring.

    ADaM fixes the meaning of CNSR: 0 is the event, and every positive code is censoring. Under another name, or where
    a recoding `replaced` the codes, they may run the other way. Then the sign is a further code that goes with 0.
    """
    cells = distinct(codes[flags == 1])[1]
    counted = {float(cell) for cell in cells if isinstance(cell, float | bool)}
    wrong = sorted(code for code in counted if code > 0)
    is_adam = fold(name) == "cnsr" and not replaced
    if not wrong or not (is_adam or (0 in counted and 1 not in counted)):
        return []
    return [
        f"{event} counts {name} = {listing(wrong)} as an event, but in ADaM that is censoring, as every code above 0 "
        f"is. Use {in_expression(name)} == 0."
    ]
