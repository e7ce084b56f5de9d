"""Standardized differences between the current and the historical patients' covariates."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ..._core.balance import CovariateBalance
from ..cells import label

_LISTED_LEVELS = 12
"""A factor with more levels, such as the site, has too few patients in each for its differences to mean much."""


def covariate_values(frame: pd.DataFrame, factors: Collection[str]) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each column's name, the name of a row of the balance table, and that row's number (rows,) for each patient.

    A factor gives a 0/1 indicator for each level, or only for its second if it has two. `factors` names the columns
    whose numbers are labels. A column with missing values, or with very many levels, gives nothing.
    """
    for name, column in frame.items():
        is_factor = isinstance(column.dtype, pd.CategoricalDtype) or name in factors
        if column.hasnans or not (is_factor or column.dtype.kind in "biuf"):
            continue
        if not is_factor:
            yield str(name), str(name), column.to_numpy(dtype=float)
            continue
        levels = list(column.astype("category").cat.remove_unused_categories().cat.categories)
        is_flag = list(map(label, levels)) == ["0", "1"]
        for level in (levels[1:] if len(levels) == 2 else levels) if len(levels) <= _LISTED_LEVELS else ():
            yield str(name), str(name) if is_flag else f"{name}[{label(level)}]", (column == level).to_numpy(float)


def standardized_difference(
    name: str, values: np.ndarray, split: int, patients: np.ndarray, weights: np.ndarray
) -> CovariateBalance:
    """Return a covariate's means and standardized differences.

    `values` and `patients` have the `split` current rows and then the historical ones, and `weights` only the latter.
    Both differences divide by the unweighted SDs, so that weighting changes only the difference in means.
    """
    is_flag = bool(np.isin(values, (0, 1)).all())
    current, variance = _moments(values[:split], patients[:split], is_flag)
    historical, historical_variance = _moments(values[split:], patients[split:], is_flag)
    weighted = float(np.average(values[split:], weights=patients[split:] * weights))
    sd = np.sqrt((variance + historical_variance) / 2)

    def standardized(mean: float) -> float:
        if np.ptp(values[:split]) or np.ptp(values[split:]):
            return float((current - mean) / sd)
        # Neither study varies, so they are either the same or wholly apart.
        return 0.0 if values[0] == values[-1] else float(np.copysign(np.inf, current - mean))

    return CovariateBalance(name, current, historical, weighted, standardized(historical), standardized(weighted))


def _moments(values: np.ndarray, patients: np.ndarray, is_flag: bool) -> tuple[float, float]:
    """Return the patients' mean and their sample variance, which for a 0/1 covariate is p(1 − p)."""
    mean, count = float(np.average(values, weights=patients)), patients.sum()
    return mean, float(patients @ (values - mean) ** 2 / (count if is_flag else max(count - 1, 1)))


def effective_size(weights: np.ndarray, patients: np.ndarray) -> float:
    """Return Kish's effective size of rows that each stand for some `patients` with one weight."""
    relative = weights / weights.max()
    return float((patients @ relative) ** 2 / (patients @ relative**2))
