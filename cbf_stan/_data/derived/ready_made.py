"""Signs in the values that a column of the file was computed from the arm.

A covariate is measured before randomization, so it cannot tell the arms apart. Each sign is therefore weighed by the
chance that a random allocation would have produced it.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..checks.trial import chance_all_in_one_group

_SCREENED_ROWS = 2000
"""The quick tests look at only this many rows of an arm."""
_LEAST_CORRELATION = 0.998
"""Rounding to a sixth of an SD leaves more than this."""
_FEWEST_ROWS = 3
_MANY_VALUES = 6
"""With so many values in an arm, a column does not lie on a line by chance."""


@dataclass(frozen=True)
class Product:
    """A column that is a straight line in a `partner` covariate within each arm, but not the same line in all."""

    partner: str
    values: np.ndarray
    """(arms, rows): the column with every row in each arm."""
    chance: float
    """The chance that a random allocation would have put every row on its own arm's line."""
    is_reversible: bool
    """Whether no line is flat, so that the partner might as well have been made from this column."""


def products(column: np.ndarray, partners: Mapping[str, np.ndarray], members: list[np.ndarray]) -> Iterator[Product]:
    """Yield each partner that gives the column, up to rounding.

    `column` and each of the `partners` are (rows,), and `members` has the row numbers of each arm.
    """
    if min(map(len, members)) < _FEWEST_ROWS:
        return
    flat = [not np.ptp(column[rows]) for rows in members]
    varying = [rows for rows, is_flat in zip(members, flat, strict=True) if not is_flat]
    for name, partner in partners.items() if varying else ():
        if not all(_may_be_on_a_line(column, partner, rows[:_SCREENED_ROWS]) for rows in varying):
            continue
        lines = [_line(column, partner, rows) for rows in members]
        if any(line is None for line in lines) or not all(np.ptp(partner[rows]) for rows in members):
            continue
        values = np.array(lines)
        # Only a patient whose value would be plainly different in another arm says anything.
        telling = np.ptp(values, axis=0) > column[np.concatenate(members)].std() / 4
        counts = [int(telling[rows].sum()) for rows in members]
        if sorted(counts)[-2] < _FEWEST_ROWS:
            continue
        chance = math.exp(sum(math.lgamma(count + 1) for count in counts) - math.lgamma(sum(counts) + 1))
        is_certain = any(flat) and has_many_values(column, varying)
        yield Product(name, values, 0.0 if is_certain else chance, not any(flat))


def has_many_values(column: np.ndarray, members: list[np.ndarray]) -> bool:
    """Return whether the column is a measurement in some arm."""
    return any(len(np.unique(column[rows[:_SCREENED_ROWS]])) >= _MANY_VALUES for rows in members)


def _may_be_on_a_line(column: np.ndarray, partner: np.ndarray, rows: np.ndarray) -> bool:
    """Return whether the column and the partner are almost perfectly correlated in these rows."""
    ours, theirs = column[rows] - column[rows].mean(), partner[rows] - partner[rows].mean()
    return bool(abs(ours @ theirs) >= _LEAST_CORRELATION * np.linalg.norm(ours) * np.linalg.norm(theirs))


def _line(column: np.ndarray, partner: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Return, for every row, the line through these rows. None if they miss it by more than rounding explains."""
    in_rows, centred = column[rows], partner - partner[rows].mean()
    if not np.ptp(in_rows):
        return np.full(len(column), in_rows[0])
    if not np.ptp(partner[rows]):
        return None
    slope = centred[rows] @ (in_rows - in_rows.mean()) / (centred[rows] @ centred[rows])
    line = in_rows.mean() + slope * centred
    tolerance = _rounding(in_rows) + abs(slope) * _rounding(partner[rows]) + 1e-3 * np.ptp(in_rows)
    return line if np.abs(line[rows] - in_rows).max() <= tolerance else None


def _rounding(values: np.ndarray) -> float:
    """Return the last decimal place that measurements are given to. Codes are not rounded."""
    if len(distinct := np.unique(values)) < _MANY_VALUES:
        return 0.0
    steps = (10.0**-digits for digits in range(7))
    return next((step for step in steps if np.abs(distinct / step - np.round(distinct / step)).max() < 1e-2), 0.0)


def chance_of_one_value(column: np.ndarray, inside: np.ndarray, study: np.ndarray) -> float:
    """Return the chance that an arm's rows (`inside`) have one value, were each study's patients allocated at random.

    It is 1 if they have several.
    """
    if not inside.any() or np.ptp(column[inside]):
        return 1.0
    differs = column != column[inside][0]
    counts = (np.bincount(study, rows) for rows in (differs, ~inside, inside))
    return math.prod(chance_all_in_one_group(*sizes) for sizes in zip(*counts, strict=True))
