"""Dates and durations as numbers of days, whether they were stored as such or as text."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .cells import distinct, listing, spell

_EPOCH = date(1970, 1, 1)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_CLOCK = r"(?P<hour>\d\d?)(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?)?"
_TIME = rf"(?:[t :]{_CLOCK} ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
_SPELLINGS = [
    re.compile(spelling + _TIME)
    for spelling in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,9})[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-/ ]?(?P<month>[a-z]{3,9})[-/ ]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:, ?|[- ])(?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/.](?P<middle>\d\d?)[-/.](?P<year>\d{4})",
    )
]
"""Dates as in 2020-01-15, 15JAN2020, Jan 15, 2020 and 15/01/2020. In the last, the day or the month may be first."""
_DURATION = re.compile(rf"(?P<days>-?\d+(?:\.\d+)?) days?(?:,? \+?{_CLOCK})?")
_SHORT_YEAR = re.compile(r"\d\d?([-/.])\w{1,3}\1\d\d|\d\d[a-z]{3}\d\d")
"""A date whose year has two digits. It is recognized only so that it can be refused."""


class Days(NamedTuple):
    """A column in days, with NaN where it is missing. Dates count from 1970, and a time of day is a fraction."""

    values: np.ndarray
    are_dates: bool


def read_days(column: pd.Series, where: str = "the data") -> Days | None:
    """Return a column of dates or durations in days, or None if it holds neither.

    A time is that of its own clock, whatever the zone. Dates that cannot all be read in one way are refused.
    """
    if column.dtype.kind in "iufb":
        return None
    if pd.api.types.is_datetime64_any_dtype(column) and not isinstance(column.dtype, pd.ArrowDtype):
        since = column.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(_EPOCH)
        return Days(since / np.timedelta64(1, "D"), True)
    if pd.api.types.is_timedelta64_dtype(column):
        return Days(column.to_numpy() / np.timedelta64(1, "D"), False)
    index, cells = distinct(column)
    known = np.array([cell is not None for cell in cells])
    texts = [spell(cell) for cell in cells if cell is not None]
    days = np.full(len(cells), np.nan)
    durations = [match for text in texts if (match := _DURATION.fullmatch(text))]
    if texts and len(durations) == len(texts):
        days[known] = [float(match["days"]) + _part_of_day(match.groupdict()) for match in durations]
        return Days(days[index], False)
    if not any(_fields(text) or _SHORT_YEAR.fullmatch(text.casefold()) for text in texts):
        return None
    days[known] = _text_dates(texts, f"Column {column.name!r} in {where}")
    return Days(days[index], True)


def holds_dates(column: pd.Series) -> bool:
    """Return whether every value of a column is a date that can be read."""
    try:
        days = read_days(column)
    except InputError:
        return False
    return days is not None and days.are_dates


def day_of(text: str) -> float | None:
    """Return the days since 1970 of one date, or None if the text is no date or could be either of two."""
    readings = {_day(_fields(text), day_first) for day_first in (True, False)} - {None}
    return readings.pop() if len(readings) == 1 else None


def as_dates(days: np.ndarray) -> np.ndarray:
    """Return days since 1970 as datetime64, to the millisecond."""
    return np.where(np.isfinite(days), np.round(days * 86_400_000), np.nan).astype("datetime64[ms]")


def _text_dates(texts: Sequence[str], subject: str) -> list[float | None]:
    """Return the days of each text, with the one order of day and month that suits them all.

    `subject` names the column in an error.
    """
    fields = [_fields(text) for text in texts]
    day_first, month_first = ([_day(parts, order) for parts in fields] for order in (True, False))
    fix = "Save the dates with the year first, as in 2020-01-15."
    if unread := [text for text, *days in zip(texts, day_first, month_first, strict=True) if days == [None, None]]:
        raise InputError(
            f"{subject} has values that are not whole dates with a year of four digits ({listing(unread, 3)}). "
            f"{fix} Leave a missing one blank."
        )
    if None in day_first and None in month_first:
        examples = texts[month_first.index(None)], texts[day_first.index(None)]
        raise InputError(f"{subject} has dates with the day first and with the month first: {listing(examples)}. {fix}")
    if None not in day_first and None not in month_first and day_first != month_first:
        example = next(text for text, one, other in zip(texts, day_first, month_first, strict=True) if one != other)
        raise InputError(f"{subject} has ambiguous dates such as {example!r}: the day or the month may be first. {fix}")
    return month_first if None in day_first else day_first


def _fields(text: str) -> dict[str, str]:
    """Return the named parts of a date, or nothing if the text is not spelled like one."""
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text.casefold()):
            month = match.groupdict().get("month", "1")
            return match.groupdict() if month.isdigit() or month in _MONTHS else {}
    return {}


def _day(fields: dict[str, str], day_first: bool) -> float | None:
    """Return the days since 1970 of a date's parts, or None if they make no date.

    `day_first` settles the order of the day and the month where the spelling leaves it open.
    """
    if not fields or _part_of_day(fields) > 1:
        return None
    if "first" in fields:
        day, month = (fields["first"], fields["middle"]) if day_first else (fields["middle"], fields["first"])
    else:
        day, month = fields["day"], fields["month"]
    try:
        since_epoch = date(int(fields["year"]), _MONTHS.get(month) or int(month), int(day)) - _EPOCH
        return since_epoch.days + _part_of_day(fields)
    except ValueError:
        return None


def _part_of_day(fields: dict[str, str]) -> float:
    """Return the time of day among a date's parts as a fraction of a day, which is 0 if there is none."""
    hour, minute, second = (float(fields[name] or 0) for name in ("hour", "minute", "second"))
    if half := fields.get("half"):
        hour = hour % 12 + 12 * (half == "pm")
    return (3600 * hour + 60 * minute + second) / 86_400
