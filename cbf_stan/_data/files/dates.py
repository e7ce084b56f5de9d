"""Dates become datetime64 here, and durations timedelta64, however a file or a frame holds them."""

import re

import numpy as np
import pandas as pd

DAY = 86_400
"""The length of a day in seconds."""

SAS_EPOCH, SPSS_EPOCH = "1960-01-01", "1582-10-14"
# SAS's formats by name, without their width. What matters is what they take: DTDATE shows a date, but takes seconds.
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|([BE]|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|([BE]|IS)8601DA"
    r"|DAY|DOWNAME|WEEKDAY|MONNAME|MONTH|QTRR?|YEAR|JULDAY|JULIAN|PDJUL[GI]|NLDATE[A-Z]*|MINGUO|NENGO|HDATE|HEBDATE"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_TIME = re.compile(r"TIME|HHMM|TIMEAMPM|([BE]|IS)8601TM")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR")
_ONLY_DATES = re.compile(
    r"[AEJS]?DATE|DTDATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|WEEKDAT[EX]|([BE]|IS)8601D[AT]|B8601DN|DATETIME|YMDHMS"
    r"|DATEAMPM|MDYAMPM|%.*"
)
"""The formats that no released version read as numbers."""


def dates_from_seconds(seconds: pd.Series, epoch: str = "1970-01-01") -> pd.Series:
    """Return the dates that lie so many seconds after the epoch."""
    return pd.Series(np.datetime64(epoch, "us") + _durations(seconds).to_numpy(), seconds.index)


def _durations(seconds: pd.Series) -> pd.Series:
    """Return seconds as durations, with NaT for those too long to hold in microseconds."""
    microseconds = (seconds.where(seconds.abs() < 9e12) * 1e6).round()
    return pd.Series(microseconds.to_numpy().astype("timedelta64[us]"), seconds.index)


def by_display_format(numbers: pd.Series, display: str, file_format: str) -> pd.Series:
    """Return the dates or times that a SAS, SPSS or Stata format shows, or the numbers if it shows neither.

    `display` is the variable's format, such as DATE9. `file_format` is "dta" for Stata, "sav" for SPSS, and anything
    else for SAS.
    """
    if file_format == "dta":
        if re.match(r"%-?t?d", display):
            return dates_from_seconds(numbers.astype(float) * DAY, SAS_EPOCH)
        if display in ("%tcHH:MM:SS", "%tcHH:MM") and numbers.abs().max() < 1000 * DAY:
            return _times(numbers.astype(float) / 1000)
        return dates_from_seconds(numbers / 1000, SAS_EPOCH) if re.match(r"%-?t[cC]", display) else numbers
    name = _without_width(display)
    if file_format == "sav":
        if name in ("TIME", "DTIME"):
            return _times(numbers) if name == "TIME" else _durations(numbers)
        return dates_from_seconds(numbers, SPSS_EPOCH) if _SPSS_DATE.fullmatch(name) else numbers
    if _SAS_DATETIME.fullmatch(name):
        return dates_from_seconds(numbers, SAS_EPOCH)
    if _SAS_DATE.fullmatch(name):
        return dates_from_seconds(numbers // 1 * DAY, SAS_EPOCH)
    if name == "TOD":
        return _times(numbers % DAY)
    return _times(numbers) if _SAS_TIME.fullmatch(name) else numbers


def unit_as_number(display: str) -> str | None:
    """Return what a date in this format counts in a model that takes it as a number, or None if no model may."""
    if _ONLY_DATES.fullmatch(name := _without_width(display)):
        return None
    return "days" if _SAS_DATE.fullmatch(name) else "seconds"


def _without_width(display: str) -> str:
    """Return a format's name in capitals, without its width and decimals: DATE for date9."""
    return re.sub(r"\d*\.?\d*$", "", display.upper())


def _times(seconds: pd.Series) -> pd.Series:
    """Return times of day or, if any value cannot be one, durations. The same formats serve for both."""
    return (
        dates_from_seconds(seconds).dt.time if seconds.dropna().between(0, DAY, "left").all() else _durations(seconds)
    )


def plain_dates(column: pd.Series) -> pd.Series:
    """Return a column of Arrow's or Python's dates or durations in pandas's own types, and any other as it is."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        import pyarrow

        return pyarrow.array(column).to_pandas(date_as_object=False).set_axis(column.index)
    inferred_type = pd.api.types.infer_dtype(column) if column.dtype == object else None
    if inferred_type == "timedelta":
        return pd.to_timedelta(column)
    # Times in several zones have no common type, and each keeps its own day as it is.
    if inferred_type in ("date", "datetime") and not any(getattr(value, "tzinfo", None) for value in column.unique()):
        return column.astype("datetime64[us]")
    return column
