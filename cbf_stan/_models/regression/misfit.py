"""Whether a regression's outcomes vary more than its likelihood allows, which would make its intervals too narrow.

Each study is checked around its own fit, so that a conflict between the studies is not mistaken for a misfit. A
warning needs an excess that is both beyond chance and large enough to matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._data import Design, Rows
from ..._math.dispersion import DispersionScore
from ..glm import Likelihood
from .borrowing import recoded
from .heterogeneity import weak_prior
from .joint import Joint
from .standard import Standard

_LEVEL = 0.005
_LEAST_RATIO = 1.2
"""A variance that is this many times the model's makes an interval about 9% too narrow."""


@dataclass(frozen=True)
class Misfit:
    """The warnings about each side's outcomes. Those about the history matter only where it is used."""

    current: tuple[str, ...] = ()
    historical: tuple[str, ...] = ()


def find_misfit(family: Likelihood, design: Design, apart: Sequence[int], observed: bool) -> Misfit:
    """Return the warnings of misfit. The current outcomes are read only if they are `observed`, and not planned."""
    if not family.can_misfit(design.current) and not family.can_misfit(design.historical):
        return Misfit()
    standard = Standard.of(family, design, apart)
    mean, sd = weak_prior(family, design)

    def excess(rows: Rows) -> DispersionScore:
        own_fit = Joint(family, [standard.patterns(rows, rows.y[None])], mean, sd, np.ones((1, 1)), reach=4.0)
        values = standard.matrix @ own_fit.modes(own_fit.modes()[0])[0][0]
        values[len(design.names) :] = np.exp(values[len(design.names) :])
        return family.excess_variance(rows, values)

    def warnings(studies: list[Rows], where: str) -> tuple[str, ...]:
        with np.errstate(all="ignore"):
            total = sum((excess(rows) for rows in studies if family.can_misfit(rows)), DispersionScore())
        overdispersed = total.ratio > family.largest_dispersion and total.p_value < _LEVEL
        dispersion = (
            f"The {where} outcomes are overdispersed: they vary {total.ratio:.2g} times as much as the model allows. "
            f"So its intervals are too narrow, by a factor of about {total.ratio**0.5:.2g}, its probabilities are too "
            f"sure, and it understates the type I error. {family.overdispersion_remedy}"
        )
        others = dict.fromkeys(text for rows in studies for text in family.outcome_warnings(rows, where))
        return (*[dispersion] * overdispersed, *list(others)[:1])

    current = warnings([recoded(design.current, design.coding)], "current") if observed else ()
    return Misfit(current, warnings(standard.studies, "historical"))


def unequal_variance_warnings(design: Design, effect: np.ndarray, delta: float) -> tuple[str, ...]:
    """Return a warning if a linear model's one SD understates the error of the effect, as when a small arm varies most.

    `effect` (p,) is the effect as a sum of the coefficients in the control's coding, and `delta` is the history's
    weight. The check sets the sandwich estimate of the effect's variance against the model's.
    """
    studies = [recoded(rows, design.coding) for rows in (design.current, design.historical)]
    squares = np.concatenate([_squared_residuals(rows) for rows in studies])
    weight = np.repeat([1.0, delta], [len(rows.x) for rows in studies]) * np.isfinite(squares)
    x, squares = np.vstack([rows.x for rows in studies]), np.nan_to_num(squares)
    scale = np.sqrt(weight) / np.sqrt(weight.sum() or 1)
    norms = np.linalg.norm(x, axis=0) + 1e-300
    # Each row's part in the variance of the weighted least-squares estimate of the effect.
    share = np.linalg.lstsq((x / norms * scale[:, None]).T, effect / norms)[0] ** 2
    if not (share.sum() > 0 and weight @ squares > 0):
        return ()
    squares = squares / np.average(squares, weights=weight)
    excess = DispersionScore.of_weighted_sum(share / share.sum() - weight / weight.sum(), squares[weight > 0], squares)
    if not (excess.ratio > _LEAST_RATIO and excess.p_value < _LEVEL):
        return ()
    return (
        f"The outcome varies most among the patients who weigh most in the effect, as when the smaller arm has the "
        f"larger SD. The model has one SD, so the effect's interval is too narrow, by a factor of about "
        f"{excess.ratio**0.5:.2g}. Give Normal each arm's mean with its own standard error, or model each arm's SD in "
        "a CustomModel.",
    )


def _squared_residuals(rows: Rows) -> np.ndarray:
    """Return each row's squared least-squares residual over 1 less its leverage, or NaN where that is near 0."""
    basis, singular, _ = np.linalg.svd(rows.x / (np.linalg.norm(rows.x, axis=0) + 1e-300), full_matrices=False)
    basis, outcome = basis[:, singular > 1e-10], rows.y - rows.offset
    free = 1 - (basis**2).sum(axis=1)
    return np.where(free > 0.01, (outcome - basis @ (outcome @ basis)) ** 2 / np.maximum(free, 0.01), np.nan)
