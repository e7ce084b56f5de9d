"""The columns in which a data set states the unit of another column."""

import re

from .cells import fold

_IN_THE_UNIT_OF_AVAL = ("aval", "base", "chg")
"""ADaM's analysis value, its baseline and its change, whose unit is in AVALU."""


def unit_column_names(name: str) -> list[str]:
    """Return the folded names of the columns that may state this column's unit, the most specific first."""
    name = fold(name)
    names = [f"{name}{joint}{word}" for word in ("u", "unit", "units") for joint in ("", "_", ".", " ")]
    if re.fullmatch(r".*stres[nc]", name):
        names.append(f"{name[:-1]}u")
    if name in _IN_THE_UNIT_OF_AVAL:
        names.append("avalu")
    if name in (*_IN_THE_UNIT_OF_AVAL, "value", "result"):
        names += ["unit", "units", "param"]
    return names
