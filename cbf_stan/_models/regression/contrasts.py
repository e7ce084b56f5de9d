"""A GLM's arms compared: each arm's predicted outcome is averaged over all the current patients."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._data import Design
from ..._math.arrays import Array, distinct_rows
from ..._math.contrasts import CONTRASTS
from ..glm import Family
from .patterns import over_predictors


class MeanOutcome:
    """Of the current patients, with these rows (n, k) as their covariates."""

    def __init__(self, family: Family, x: Array, design: Design) -> None:
        rows, self.family = design.current, family
        # A rate is per unit of exposure, so that splitting a patient's time into rows changes nothing.
        offset = np.zeros(len(x)) if family.support == "count" else rows.offset
        self.design, row = distinct_rows(np.column_stack([x, offset]))
        exposure = family.exposure(rows.trials, rows.offset)
        self.share: Array = np.bincount(row, exposure / exposure.sum())
        if family.support == "real":  # the mean is linear
            self.design, self.share = self.share[None] @ self.design, np.ones(1)

    def __call__(self, values: Array) -> Array:
        """(S,), at the named quantities (names, S)."""
        beta = values[: self.design.shape[1] - 1]
        return over_predictors(self.design, beta[None], lambda eta, _: self.share @ self.family.mean(eta))[0]


class Contrasts:
    """Each treated arm against the control. There are none unless the control is known."""

    def __init__(
        self, mean_of: Callable[[Array], Any], outcome: str, kinds: Sequence[str], design: Design, taken: Sequence[str]
    ) -> None:
        """`mean_of` gives a function such as `MeanOutcome` for some covariates, and `outcome` names that."""
        arms, self.outcome = design.arms, outcome
        self.overall, self.means = mean_of(design.current.x), [mean_of(x) for x in design.by_arm]
        self.kinds: dict[str, tuple[str, int]] = {}
        """By name: the kind of contrast, and the treated arm's index."""
        if arms and arms.reason:
            for arm in range(1, len(self.means)):
                for kind in kinds:
                    name = kind if len(self.means) == 2 else f"{kind}[{arms.labels[arm]}]"
                    self.kinds[f"{name} (contrast)" if name in taken else name] = kind, arm

    @property
    def no_effect(self) -> dict[str, float]:
        return {name: CONTRASTS[kind].no_effect for name, (kind, _) in self.kinds.items()}

    def measure(self, kind: str) -> Callable[[Any, Array], Array]:
        """What a kind of contrast compares, as a function of one of `means` and the values."""
        return operator.call

    def __call__(self, values: Array, only: str | None = None) -> dict[str, Array]:
        """At the named quantities (names, S)."""
        of_arm = cache(lambda measure, arm: measure(self.means[arm], values))
        return {
            name: CONTRASTS[kind].compare(of_arm(self.measure(kind), arm), of_arm(self.measure(kind), 0))
            for name, (kind, arm) in self.kinds.items()
            if only in (None, name)
        }


def why_no_contrasts(design: Design) -> str:
    arms = design.arms
    if arms is None:
        return (
            "Contrasts need the treatment column, which the formula must hold, and its control arm. Name both, as "
            "in control={'arm': 'Placebo'} (--control arm=Placebo)."
        )
    if not arms.reason:
        return f"{arms.sentence} Contrasts need it: name it, as in {arms.fix}."
    if len(arms.labels) == 1:
        return f"Every current patient is in the control arm of {arms.name}, so there is no arm to compare with it."
    return f"{arms.name} has too many values to be arms, or the formula is not defined with every patient in one arm."
