"""Arms compared on an ordered scale, and each arm's fitted and observed shares of the categories.

In shapes, J counts categories and S draws.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._data import Design, Rows
from ..._math.arrays import Array
from ..fitting import ArmShares, CategoryShares
from ..regression.contrasts import Contrasts, arm_members

_DRAWS = 1000
"""The most draws from which the fitted shares are computed."""


def _shares(mean: Any, values: Array) -> Array:
    """Return each category's probability (J, S), averaged over the patients."""
    return mean.shares(values)


def _odds(mean: Any, values: Array) -> Array:
    """Return the geometric mean (S,) of the patients' odds of being above a cutpoint, over all the cutpoints."""
    return np.exp(np.clip(mean.log_odds(values), -300, 300))


_MEASURES = {"probability_higher": _shares, "common_odds_ratio": _odds}
"""What each kind of contrast compares between the arms."""


class OrdinalContrasts(Contrasts):
    """The chance that a treated patient is in a higher category than a control, and the common odds ratio."""

    def __init__(self, mean_of: Callable[[Array], Any], outcome: str, design: Design, taken: Sequence[str]) -> None:
        super().__init__(mean_of, outcome, list(_MEASURES), design, taken)

    def measure(self, kind: str) -> Callable[[Any, Array], Array]:
        return _MEASURES[kind]


def category_shares(design: Design, contrasts: Contrasts, values: Array) -> CategoryShares:
    """Return each arm's fitted and observed shares, from the draws of the named quantities (names, S)."""
    values = values[:, np.linspace(0, values.shape[1] - 1, min(values.shape[1], _DRAWS)).astype(int)]
    members, means = arm_members(design), contrasts.means
    controlled = bool(members and design.arms and design.arms.reason)
    if not members:
        everyone = np.ones(len(design.current.x), bool), np.ones(len(design.historical.x), bool)
        members, means = {"All patients": everyone}, [contrasts.overall]

    def observed(rows: Rows) -> Array:
        totals = np.bincount(rows.y.astype(int), rows.weight, len(design.categories))
        return totals / totals.sum() if len(rows.x) else np.full(len(totals), np.nan)

    arms = []
    for (label, (own, past)), mean in zip(members.items(), means, strict=True):
        fitted = _shares(mean, values)
        low, high = np.quantile(fitted, [0.025, 0.975], axis=1)
        current, historical = observed(design.current.take(own)), observed(design.historical.take(past))
        patients = [int(own.sum()), int(past.sum())]
        arms.append(ArmShares(label, fitted.mean(axis=1), low, high, current, historical, patients))
    left_out = len(design.historical.x) - sum(arm.patients[1] for arm in arms)
    weighted = bool((design.historical.weight != 1).any())
    return CategoryShares(design.outcome, list(design.categories), arms, controlled, left_out, weighted)
