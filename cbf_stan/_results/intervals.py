"""How an effect is printed: its median and its equal-tailed interval, with digits that agree with the decision."""

from collections.abc import Mapping

import numpy as np

from .text import decimals, number

Row = Mapping[str, float]
"""One quantity's summary, with at least `sd`, `median`, `low` and `high`."""

MASS = 0.95
"""The probability inside an interval, unless a rule's level sets another."""


def places_for(row: Row) -> int:
    """Return the decimals that show three digits of the quantity's spread, or of its value where it has none."""
    width = row["high"] - row["low"]
    return decimals(np.fmin(row["sd"], width) if width else abs(row["median"]) * 10)


def end_text(end: float, places: int, threshold: float | None) -> str:
    """Return an end of an interval, with more decimals where rounding would move it onto or across the threshold."""
    if threshold is not None and np.isfinite(end):
        while places < 8 and np.sign(round(end, places) - threshold) != np.sign(end - threshold):
            places += 1
    return number(end, places)


def interval_text(row: Row, places: int, threshold: float | None = None) -> str:
    """Return the equal-tailed interval as "low to high"."""
    return " to ".join(end_text(row[end], places, threshold) for end in ("low", "high"))


def ratio_text(row: Row, threshold: float = 0.0) -> str:
    """Return "median (low to high)" of the exponential of a log ratio. The threshold is on the log scale."""
    places, limit = max(decimals(row["sd"]) - 1, 2), float(np.exp(min(threshold, 700)))
    values = np.exp(np.clip([row["median"], row["low"], row["high"]], -700, 700))
    median, low, high = (end_text(value, places, limit) if 0.01 <= value < 1e4 else f"{value:.2g}" for value in values)
    return f"{median} ({low} to {high})"
