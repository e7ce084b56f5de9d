"""A regression's arms compared: each arm's predicted outcome is averaged over all the current patients."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._data import Design
from ..._math.arrays import Array
from ..._math.contrasts import CONTRASTS


class Contrasts:
    """The contrasts of each treated arm against the control. There are none unless the control is known.

    `means` has a function for each arm, with the control first, which returns the current patients' mean outcome (S,)
    at the named quantities (names, S) had all been in that arm. `overall` is the same with each in their own arm.
    """

    def __init__(
        self, mean_of: Callable[[Array], Any], outcome: str, kinds: Sequence[str], design: Design, taken: Sequence[str]
    ) -> None:
        """`mean_of` makes such a function from a design matrix, and `outcome` says in words what it returns.

        `kinds` are keys of `CONTRASTS`. A contrast whose name is among those `taken` gets a suffix.
        """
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
        """Return each contrast's value when the arms are equal."""
        return {name: CONTRASTS[kind].no_effect for name, (kind, _) in self.kinds.items()}

    def measure(self, kind: str) -> Callable[[Any, Array], Array]:
        """Return what a kind of contrast compares, as a function of one of `means` and the values."""
        return operator.call

    def __call__(self, values: Array, only: str | None = None) -> dict[str, Array]:
        """Return every contrast (S,) by name, or `only` one, at the named quantities (names, S)."""
        of_arm = cache(lambda measure, arm: measure(self.means[arm], values))
        return {
            name: CONTRASTS[kind].compare(of_arm(self.measure(kind), arm), of_arm(self.measure(kind), 0))
            for name, (kind, arm) in self.kinds.items()
            if only in (None, name)
        }


def treatment_places(design: Design) -> set[int]:
    """Return the places of the coefficients that involve the treatment."""
    return {index for name in design.arms.columns for index in design.terms[name]} if design.arms else set()


def arm_members(design: Design) -> dict[str, tuple[Array, Array]]:
    """Return masks of each arm's current and historical rows, with the control first; none if they are not known."""
    if design.arms is None or not design.by_arm:
        return {}
    involved = treatment_places(design)
    interacting = {index for places in design.terms.values() if not set(places) <= involved for index in places}
    own = [index for index in sorted(involved - interacting) if not any(np.ptp(x[:, index]) for x in design.by_arm)]
    codes = [x[0, own] for x in design.by_arm]
    if len({tuple(code) for code in codes}) < len(codes):
        return {}

    def members(x: Array, code: Array) -> Array:
        return np.asarray(np.isclose(x[:, own], code, rtol=1e-9, atol=1e-12).all(axis=1))

    return {
        f"{design.arms.name} = {label}": (members(design.current.x, code), members(design.historical.x, code))
        for label, code in zip(design.arms.labels, codes, strict=True)
    }


def why_no_contrasts(design: Design) -> str:
    """Return the reason, with its remedy, that this design would have no contrasts."""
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
