"""Whether events were seen only at a few visits, so that their recorded times are later than their true ones."""

import numpy as np

from ..._math.arrays import Array

_FEWEST_EVENTS = 12
_FEWEST_AT_A_VISIT = 4
_WINDOW = 1 / 3
"""A visit's events lie within this share of the event-free time before them. Under a smooth hazard, the chance that
each further event does so is about a quarter."""
_LARGEST_RISK = 0.1
"""The share of those at risk who are found with an event at a typical visit. A log hazard ratio is drawn toward 0 by
about half of that share."""


def visit_warnings(time: Array, event: Array, entry: Array, where: str) -> tuple[str, ...]:
    """Return a warning if most events come in bursts that follow a gap, and each holds many of the patients at risk.

    That finds visits on fixed dates, whose times tie, and visits that fall within a window around those dates.
    """
    times, ordered = np.sort(time[event > 0]), np.sort(time)
    if len(times) < _FEWEST_EVENTS:
        return ()
    burst_ends = np.searchsorted(times, times + _WINDOW * np.diff(times, prepend=entry.min()), side="right")
    counts, at_risk, start = [], [], 0
    while start < len(times):
        end = int(burst_ends[start])
        if end - start >= _FEWEST_AT_A_VISIT:
            counts.append(end - start)
            entered = np.count_nonzero((entry < times[end - 1]) | (entry == 0))
            at_risk.append(entered - np.searchsorted(ordered, times[start]))
        start = end if end - start >= _FEWEST_AT_A_VISIT else start + 1
    # One burst alone is a hazard that starts late, unless all its times tie.
    if sum(counts) < 2 / 3 * len(times) or (len(counts) == 1 and np.ptp(times) > 0):
        return ()
    risk = float(np.average(np.divide(counts, at_risk), weights=counts))
    if risk <= _LARGEST_RISK:
        return ()
    return (
        f"The {where} events were seen at only about {len(counts)} visit{'s' * (len(counts) > 1)}, at each of which "
        f"some {risk:.0%} of those at risk had one. The model takes each time as exact, which draws the hazard ratio "
        "toward 1. Give each patient a row for every visit attended while at risk, and use "
        'GLM("event ~ C(visit) + treatment", family="cloglog"), whose coefficients are log hazard ratios too. '
        "Decide by the treatment's coefficient: that model's contrasts and patients borrowed count visits.",
    )
