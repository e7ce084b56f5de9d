"""What the readers found, said only of the columns that a model uses. A frame has it in `attrs["remarks"]`."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import pandas as pd

from ..._core.errors import InputError

Kind = Literal["note", "warning", "error cells", "unit"]


class Remark(NamedTuple):
    kind: Kind
    text: str
    column: str | None
    """None for the whole table."""


def review(
    frames: Mapping[str, pd.DataFrame], used: Mapping[str, Mapping[str, str]], missing: str | None
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the studies. `used` gives each study's own spelling of the columns in use.

    `missing` is None if it is not yet known which of those columns matter. Then nothing is refused.
    """
    notes, warnings = [], []
    units: dict[str, dict[str, str]] = {}
    for where, frame in frames.items():
        names = {own: name for name, own in used[where].items()}
        for kind, text, column in frame.attrs.get("remarks", ()):
            if column is not None and column not in names:
                continue
            if kind == "note":
                notes.append(text)
            elif kind == "warning":
                warnings.append(text)
            elif kind == "unit":
                units.setdefault(names[column], {}).setdefault(text, where)
                notes.append(f"Column {names[column]!r} in {where} is a time in {text}.")
            elif frame[column].hasnans:
                if missing == "error":
                    raise InputError(text)
                warnings.append(text)
    for name, found in units.items():
        if len(found) > 1:
            fault = (
                f"Column {name!r} is in {' but in '.join(f'{unit} in {where}' for unit, where in found.items())}. "
                f'Give every study one unit: in R, `units(data${name}) <- "{next(iter(found))}"`.'
            )
            if missing is not None:
                raise InputError(fault)
            warnings.append(fault)
    return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))
