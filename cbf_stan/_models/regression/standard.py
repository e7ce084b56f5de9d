"""The parameters in which studies are compared: they follow the arms, and not a covariate's unit or origin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._data import Design, Rows
from ..._math.arrays import Array
from .borrowing import in_fixed_order, recoded, treatment_columns
from .likelihood import Likelihood
from .patterns import Patterns


@dataclass(frozen=True)
class Standard:
    """Parameters ψ, where `matrix @ ψ` is the coefficients in the control's coding and then the auxiliary parameters.

    The baseline is that of a control patient with the history's mean covariates. A slope is per step of a covariate
    with two values, and per two SDs of any other, which makes the two kinds comparable (Gelman 2008).
    """

    family: Likelihood
    matrix: Array
    baseline: list[int]
    """The places of the parameters that set the level of the outcome."""
    borrowed: Array
    """Whether the history informs each parameter, and the user lets it."""
    unit: Array
    """The size of a large difference in each: 1, but the historical outcome's SD for a linear model's coefficients."""
    studies: list[Rows]
    """The historical ones, in the control's coding."""

    @classmethod
    def of(cls, family: Likelihood, design: Design, apart: Sequence[int]) -> Self:
        """Return the parameters for this design. `apart` has the places of the parameters that are not borrowed."""
        studies = in_fixed_order(recoded(design.historical, design.coding).by_study())
        history = Rows.stacked(studies)
        x, count, treated = history.x, len(design.names), treatment_columns(design)
        kept = ~x[:, [index for index in treated if index in apart]].any(axis=1)
        weight = family.exposure(history) * history.weight * (kept | ~kept.any())
        baseline, first = _baseline(design, x, treated, apart)
        matrix, borrowed = np.eye(count + len(family.auxiliary)), np.ones(count + len(family.auxiliary), bool)
        x, step = x @ first, np.eye(count)
        level = [index for index in baseline if index not in apart]
        arms = [j for j in treated if all(np.ptp((arm @ design.coding)[:, j]) < 1e-9 for arm in design.by_arm)]
        for index in sorted(set(range(count)) - set(baseline)):
            column, among = x[:, index], weight
            if index in arms:
                centred = column
            elif index in treated:  # an interaction: the arm's own coefficient takes its mean
                among = weight * x[:, arms].any(axis=1) if arms else weight
                mains, root = [j for j in arms if j not in apart], np.sqrt(among)
                means = np.linalg.lstsq(x[:, mains] * root[:, None], column * root)[0]
                step[mains, index], centred = -means, column - x[:, mains] @ means
            elif level and not (index in apart and not design.by_arm and np.isin(column, (0, 1)).all()):
                mean = np.average(column, weights=weight)
                step[level, index], centred = -mean, column - mean
            else:  # no baseline is borrowed, or this may be a treatment whose 0 is the control
                centred = column
            borrowed[index] = (np.abs(centred) > 1e-9 * np.abs(column)).any()
            if borrowed[index] and index not in apart:
                step[:, index] /= _span(column, among)
        borrowed[list(apart)] = False
        matrix[:count, :count] = first @ step
        unit = np.ones(len(matrix))
        unit[:count] = family.unit(history)
        return cls(family, matrix, baseline, borrowed, unit, studies)

    def patterns(self, rows: Rows, outcomes: Array) -> Patterns:
        """Return the sufficient statistics in ψ, of R sets of outcomes on rows that are in the control's coding."""
        count = rows.x.shape[1]
        patterns = self.family.collapse(rows, [*range(count)]).patterns(outcomes)
        return patterns.rotated(self.matrix[:count, :count], np.zeros(count)).centred()


def _baseline(design: Design, x: Array, treated: list[int], apart: Sequence[int]) -> tuple[list[int], Array]:
    """Return the baseline's places, and a change of coefficients (k, k) after which it has those places.

    That change is the identity, unless a factor with a column for each level stands in for the intercept. `x` is
    the historical design matrix, and `treated` and `apart` have the places of the treatment's coefficients and of those
    that are not borrowed. There are no places if nothing serves as an intercept.
    """
    first = np.eye(len(design.names))
    if design.intercepts:
        return [design.names.index(name) for name in design.intercepts], first
    both = np.vstack([x, design.current.x @ design.coding])
    for places in sorted(design.terms.values(), key=lambda places: not set(places) & set(treated)):
        pivot = next((index for index in places if index not in treated), None)
        whole = np.allclose(both[:, places].sum(axis=1), 1, rtol=0, atol=1e-9)
        if pivot is not None and whole and not (set(places) - set(treated)) & set(apart):
            first[list(places), pivot] = 1
            return [pivot], first
    return [], first


def _span(column: Array, weight: Array) -> float:
    """Return a covariate's unit: the step between its two values, or else two SDs."""
    values = np.unique(column[weight > 0])
    if len(values) < 2:
        return float(np.abs(column).max())
    if len(values) == 2:
        return float(values[1] - values[0])
    return float(2 * np.sqrt(np.average((column - np.average(column, weights=weight)) ** 2, weights=weight)))
