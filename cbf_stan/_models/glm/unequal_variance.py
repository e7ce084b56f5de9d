"""Whether a linear model's one SD understates the error of an effect, because some patients vary more than others."""

import numpy as np

from ..._data import Design, Rows
from ..._math.dispersion import DispersionScore
from ..regression.borrowing import recoded
from ..regression.misfit import MISFIT_LEVEL

_LEAST_RATIO = 1.2
"""A variance that is this many times the model's makes an interval about 9% too narrow."""


def unequal_variance_warnings(design: Design, effect: np.ndarray, delta: float) -> tuple[str, ...]:
    """Return a warning if a linear model's one SD understates the error of the effect, as when a small arm varies most.

    `effect` (p,) is the effect as a sum of the coefficients in the control's coding, and `delta` is the history's
    weight. The check sets the sandwich estimate of the effect's variance against the model's.
    """
    studies = [recoded(rows, design.coding) for rows in (design.current, design.historical) if len(rows.x)]
    squares = np.concatenate([_squared_residuals(rows) for rows in studies])
    weight = np.append(design.current.weight, delta * design.historical.weight) * np.isfinite(squares)
    x, squares = np.vstack([rows.x for rows in studies]), np.nan_to_num(squares)
    scale = np.sqrt(weight) / np.sqrt(weight.sum() or 1)
    norms = np.linalg.norm(x, axis=0) + 1e-300
    # Each row's part in the variance of the weighted least-squares estimate of the effect.
    share = np.linalg.lstsq((x / norms * scale[:, None]).T, effect / norms)[0] ** 2
    if not (share.sum() > 0 and weight @ squares > 0):
        return ()
    squares = squares / np.average(squares, weights=weight)
    excess = DispersionScore.of_weighted_sum(share / share.sum() - weight / weight.sum(), squares[weight > 0], squares)
    if not (excess.ratio > _LEAST_RATIO and excess.p_value < MISFIT_LEVEL):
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
