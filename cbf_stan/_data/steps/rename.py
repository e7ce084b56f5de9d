"""The `rename` step gives a study's columns new names."""

from collections.abc import Sequence

import pandas as pd

from ..._core.errors import InputError
from ..cells import find_column, fold, listing
from .options import Request


def new_names(names: Sequence[str], requests: Sequence[Request], where: str) -> dict[str, str]:
    """Return a mapping from the name of each renamed column, as it was read, to its final name.

    The `requests` apply in turn. A study's own comes first, and a name that it gives is not displaced. `where` is the
    study's title, for messages.
    """
    moved: dict[str, str] = {}
    for request in requests:
        remaining = [name for name in names if name in moved or name not in moved.values()]
        header, step = pd.DataFrame(columns=[moved.get(name, name) for name in remaining]), {}
        for old, new in request.rename.items():
            if (column := find_column(header, old, where)) is not None:
                step[remaining[list(header.columns).index(column)]] = new
        if clash := [old for old, new in step.items() if list(step.values()).count(new) > 1]:
            raise InputError(
                f"{request.prefix}rename gives {listing(clash)} in {where} the same name. Rename only one of them, "
                "and use historical_rename for the history's."
            )
        taken = {new for old, new in moved.items() if old not in step}
        moved |= {old: new for old, new in step.items() if old in moved or new not in taken}
    return moved


def renamed(frame: pd.DataFrame, requests: Sequence[Request], where: str) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return the renamed frame, the new names of all its columns (read or not), and notes on the changes.

    A renamed column replaces one that had its new name. `where` is the study's title, for messages.
    """
    names = frame.attrs.get("columns", list(frame.columns))
    if not (moved := new_names(names, requests, where)):
        return frame, list(names), []
    replaced = {name for name in names if name in moved.values() and name not in moved}
    remarks = [remark for remark in frame.attrs["remarks"] if remark.column not in replaced]
    frame = frame.loc[:, ~frame.columns.isin(replaced)].rename(columns=moved)
    frame.attrs = {"remarks": [remark._replace(column=moved.get(remark.column, remark.column)) for remark in remarks]}
    pairs = [
        f"{old} to {new} (in place of its own {new})" if new in replaced else f"{old} to {new}"
        for old, new in moved.items()
    ]
    notes = [f"Renamed in {where}: {', '.join(pairs)}."]
    return frame, [moved.get(name, name) for name in names if name not in replaced], notes


def old_names(requests: Sequence[Request]) -> set[str]:
    """Return the folded names of the columns that the requests rename."""
    return {fold(old) for request in requests for old in request.rename}
