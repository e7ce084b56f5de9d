"""Whether a linear model's one SD understates the error of an effect, because some patients vary more than others."""

import numpy as np

from ..._data import Design, Rows
from ..._math.dispersion import DispersionScore
from ..regression.borrowing import recoded
from ..regression.misfit import MISFIT_LEVEL

_LEAST_RATIO = 1.2
"""A variance that is this many times the model's makes an interval about 9% too narrow."""


def unequal_variance_warnings(design: Design, effect: np.ndarray, delta: float, own_sd: bool) -> tuple[str, ...]:
    """Return a warning if a linear model's one SD understates the error of the effect, as when a small arm varies most.

    `effect` (p,) is the effect as a sum of the coefficients in the control's coding, and `delta` is the history's
    weight. `own_sd` is whether the history has an SD of its own.
    """
    if not (ratio := understated_variance(design, effect, delta, own_sd)):
        return ()
    if not (own_sd or understated_variance(design, effect, delta, True)):
        return (
            "The outcome varies more in one study than in the other. The model has one SD, so the effect's interval is "
            f"too narrow, by a factor of about {ratio**0.5:.2g}. Give the history its own SD, by adding "
            '"sigma" to not_borrowed (--not-borrowed sigma).',
        )
    return (
        f"The outcome varies most among the patients who weigh most in the effect, as when the smaller arm has the "
        f"larger SD. The model has one SD{' for all the arms' * own_sd}, so the effect's interval is too narrow, by a "
        f"factor of about {ratio**0.5:.2g}. Give Normal each arm's mean with its own standard error, or model each "
        "arm's SD in a CustomModel.",
    )


def understated_variance(design: Design, effect: np.ndarray, delta: float, own_sd: bool) -> float:
    """Return the sandwich estimate of the effect's variance over the model's, or 0 unless that is clearly above 1."""
    studies = [recoded(rows, design.coding) for rows in (design.current, design.historical) if len(rows.x)]
    residuals = [_squared_residuals(rows) for rows in studies]
    # In units of each side's own SD, the model again has one.
    variances = [_variance(squares, rows) if own_sd else 1.0 for squares, rows in zip(residuals, studies, strict=True)]
    squares = np.concatenate([part / variance for part, variance in zip(residuals, variances, strict=True)])
    x = np.vstack([rows.x / np.sqrt(variance) for rows, variance in zip(studies, variances, strict=True)])
    weight = np.append(design.current.weight, delta * design.historical.weight) * np.isfinite(squares)
    squares = np.nan_to_num(squares)
    scale = np.sqrt(weight) / np.sqrt(weight.sum() or 1)
    norms = np.linalg.norm(x, axis=0) + 1e-300
    # Each row's part in the variance of the weighted least-squares estimate of the effect.
    share = np.linalg.lstsq((x / norms * scale[:, None]).T, effect / norms)[0] ** 2
    if not (share.sum() > 0 and weight @ squares > 0):
        return 0.0
    squares = squares / np.average(squares, weights=weight)
    excess = DispersionScore.of_weighted_sum(share / share.sum() - weight / weight.sum(), squares[weight > 0], squares)
    return excess.ratio if excess.ratio > _LEAST_RATIO and excess.p_value < MISFIT_LEVEL else 0.0


def _variance(squares: np.ndarray, rows: Rows) -> float:
    """Return the weighted mean of the rows' squared residuals, or 1 if there are none to go by."""
    total = np.nan_to_num(squares) @ rows.weight
    return float(total / (np.isfinite(squares) @ rows.weight)) if total > 0 else 1.0


def _squared_residuals(rows: Rows) -> np.ndarray:
    """Return each row's squared least-squares residual over 1 less its leverage, or NaN where that is near 0."""
    basis, singular, _ = np.linalg.svd(rows.x / (np.linalg.norm(rows.x, axis=0) + 1e-300), full_matrices=False)
    basis, outcome = basis[:, singular > 1e-10], rows.y - rows.offset
    free = 1 - (basis**2).sum(axis=1)
    return np.where(free > 0.01, (outcome - basis @ (outcome @ basis)) ** 2 / np.maximum(free, 0.01), np.nan)
