"""The readers' remarks become notes and warnings here, but only for the columns that a model uses.

A frame carries its remarks in `attrs["remarks"]`.
"""

from collections import defaultdict
from collections.abc import Mapping, MutableMapping
from typing import Literal, NamedTuple

import pandas as pd

from ..._core.errors import InputError
from ..cells import fold, listing
from ..fixes import in_expression, recode_fix

Kind = Literal["note", "warning", "error cells", "unit", "date", "epoch", "code", "encoding"]
_RemarksByColumn = dict[str, list[tuple[str, str]]]
"""For each column, the studies that have a remark on it, with its text."""

_SECONDS = {"secs": 1, "seconds": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
"""The length in seconds of each unit of R's difftime, and of those in which dates are counted."""


class Remark(NamedTuple):
    """Something that a reader found beside the values, on one column or on the whole table."""

    kind: Kind
    text: str
    """A sentence; or for a "unit" or a "date" what its numbers count; or for a "code" such as "1 = Active".

    An "epoch" is the day from which the file itself counts a "date".
    An "encoding" says that the file's was guessed, and is told only with an error that it may explain.
    """
    column: str | None
    """None for the whole table."""


def review(
    frames: MutableMapping[str, pd.DataFrame], used: Mapping[str, Mapping[str, str]], missing: str | None
) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings that the readers' remarks give on the columns in use.

    `frames` and `used` are keyed by the studies' titles. `used` gives each study's own spelling of the columns in use.
    `missing` is the option of that name, or None if it is not yet known which of those columns matter. Then nothing is
    refused.

    A study with R's dates in use is replaced in `frames` by one with the numbers that R's own models would see.
    """
    notes, warnings = [], []
    by_kind: dict[Kind, _RemarksByColumn] = defaultdict(lambda: defaultdict(list))
    for where, frame in frames.items():
        names = {spelling: name for name, spelling in used[where].items()}
        remarks = frame.attrs.get("remarks", ())
        dated = {column for kind, _, column in remarks if kind == "date"}
        for kind, text, column in remarks:
            if kind == "encoding" or (column is not None and column not in names):
                continue
            if kind == "note":
                notes.append(text)
            elif kind == "warning":
                # A date's warning is of its time zone, which matters to a condition but not to seconds since 1970.
                warnings += [] if column in dated else [text]
            elif kind != "error cells":
                by_kind[kind][names[column]].append((where, text))
            elif frame[column].hasnans:
                if missing == "error":
                    raise InputError(text)
                warnings.append(text)
    for name, units in by_kind["unit"].items():
        notes += [f"Column {name!r} in {where} is a time in {unit}." for where, unit in units]
        warnings += unit_warnings(name, units, list(frames))
    for name, codes in by_kind["code"].items():
        warnings += _code_warnings(name, codes)
    if dates := _count_dates(frames, used, by_kind["date"]):
        summary = "; ".join(f"{listing(names, 20)} as {unit} since 1970" for unit, names in dates.items())
        # Two dates in one unit are nearly always there to be subtracted.
        sound = missing is None or (len(dates) == 1 and len(*dates.values()) > 1)
        if sound:
            notes.append(f"Dates are read as numbers, as in R: {summary}.")
        else:
            warnings.append(
                f"Dates are read as numbers, as in R: {summary}. If that is not meant, use the time between two dates "
                "of one kind, as in I(end - start), or save a column of days since entry."
            )
    return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))


def unit_warnings(name: str, units: list[tuple[str, str]], titles: list[str]) -> list[str]:
    """Return a warning for each study whose unit of time for the column `name` differs from the first one's.

    `units` has the title and the unit of each study that records one. `titles` lists all studies, the current first.
    """
    (first, ours), *others = units
    warnings = []
    for where, theirs in others:
        if (ratio := _SECONDS.get(theirs, 1) / _SECONDS.get(ours, 1)) != 1:
            change = f"{in_expression(name)} {'*' if ratio > 1 else '/'} {max(ratio, 1 / ratio):g}"
            warnings.append(
                f"Column {name!r} is in {ours} in {first} but in {theirs} in {where}, and is not converted. Give it "
                f"one unit, with {recode_fix(name, change, titles.index(where), len(titles))}."
            )
    return warnings


def _code_warnings(name: str, codes: list[tuple[str, str]]) -> list[str]:
    """Return a warning if one label has different codes in two studies.

    The same numbers may stand for opposite arms, which only their labels show. `codes` has a study's title with each
    text such as "1 = Active".
    """
    studies: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for where, text in codes:
        code, _, meaning = text.partition(" = ")
        for other, known in studies.items():
            if other != where and known[fold(meaning)] and code not in known[fold(meaning)]:
                return [
                    f"In column {name!r}, the label {meaning!r} is {min(known[fold(meaning)])} in {other} but {code} "
                    f"in {where}, and the codes are what is read. Code it the same way in every study, or save it as "
                    "a factor."
                ]
        studies[where][fold(meaning)].add(code)
    return []


def _count_dates(
    frames: MutableMapping[str, pd.DataFrame], used: Mapping[str, Mapping[str, str]], dates: _RemarksByColumn
) -> dict[str, list[str]]:
    """Replace the dates in `frames` by days or seconds since 1970, and return their columns' names by unit.

    Until now they served conditions as dates.
    """
    columns = defaultdict(list)
    for name, units in dates.items():
        parts = {where: frame[used[where][name]] for where, frame in frames.items()}
        dtype_kinds = {part.dtype.kind for part in parts.values()}
        if "M" not in dtype_kinds or not dtype_kinds <= set("Miuf"):
            continue
        unit = units[0][1]
        for where, part in parts.items():
            if part.dtype.kind == "M":
                frames[where] = frames[where].copy(deep=False)
                since = pd.to_datetime(part, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
                counts = since.astype("int64") / (1e6 * _SECONDS[unit])
                frames[where][used[where][name]] = pd.Series(counts, part.index).mask(part.isna())
        columns[unit].append(name)
    return columns
