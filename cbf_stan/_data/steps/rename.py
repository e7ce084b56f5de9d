"""New names for a study's columns."""

from collections.abc import Sequence

import pandas as pd

from ..._core.errors import InputError
from ..cells import find_column, fold, listing
from .options import Request


def new_names(names: Sequence[str], requests: Sequence[Request], where: str) -> dict[str, str]:
    """For each column that is renamed, its last name. A study's own request comes first, and is not displaced."""
    moved: dict[str, str] = {}
    for request in requests:
        left = [name for name in names if name in moved or name not in moved.values()]
        header, step = pd.DataFrame(columns=[moved.get(name, name) for name in left]), {}
        for old, new in request.rename.items():
            if (column := find_column(header, old, where)) is not None:
                step[left[list(header.columns).index(column)]] = new
        if clash := [old for old, new in step.items() if list(step.values()).count(new) > 1]:
            raise InputError(
                f"{request.prefix}rename gives {listing(clash)} in {where} the same name. Rename only one of them, "
                "and use historical_rename for the history's."
            )
        taken = {new for old, new in moved.items() if old not in step}
        moved |= {old: new for old, new in step.items() if old in moved or new not in taken}
    return moved


def renamed(frame: pd.DataFrame, requests: Sequence[Request], where: str) -> tuple[pd.DataFrame, list[str], list[str]]:
    """With the new names of all its columns, and notes. A renamed column replaces one that had its new name."""
    names = frame.attrs.get("columns", list(frame.columns))
    if not (moved := new_names(names, requests, where)):
        return frame, list(names), []
    replaced = {name for name in names if name in moved.values() and name not in moved}
    remarks = [each for each in frame.attrs["remarks"] if each.column not in replaced]
    frame = frame.loc[:, ~frame.columns.isin(replaced)].rename(columns=moved)
    frame.attrs = {"remarks": [each._replace(column=moved.get(each.column, each.column)) for each in remarks]}
    pairs = [f"{old} to {new}" + f" (in place of its own {new})" * (new in replaced) for old, new in moved.items()]
    notes = [f"Renamed in {where}: {', '.join(pairs)}."]
    return frame, [moved.get(name, name) for name in names if name not in replaced], notes


def old_names(requests: Sequence[Request]) -> set[str]:
    return {fold(old) for request in requests for old in request.rename}
