"""These functions tell whether one study holds every row of another.

Rows with few values often coincide, so they allow for chance.
"""

import numpy as np
from scipy.special import bdtr

_CHANCE = 1e-3
"""Containment is put down to chance unless it is rarer than this."""
_SHUFFLES = 60
"""How many permutations of the outcomes `is_shared_design` tries."""


def is_contained(part: np.ndarray, whole: np.ndarray, columns: list[np.ndarray], keys: np.ndarray) -> bool:
    """Return whether the rows `whole` include the rows `part`, in any order and beyond chance.

    `part` and `whole` are row numbers. `columns` has each column's codes, and `keys` is equal for equal rows.
    """
    size = int(keys.max()) + 1
    ours = np.bincount(keys[part], minlength=size)
    if (ours > np.bincount(keys[whole], minlength=size)).any():
        return False
    # Patients of a kind that the smaller study did not admit say nothing about chance.
    for codes in columns:
        whole = whole[np.isin(codes[whole], codes[part])]
    totals = ours + np.bincount(keys[whole], minlength=size)
    # Were the rows dealt to the studies at random, this is the chance that `part` gets at most half of each kind.
    with np.errstate(divide="ignore"):
        log_chance = np.log(bdtr(totals // 2, totals, len(part) / (len(part) + len(whole)))).sum()
    return bool(log_chance < np.log(_CHANCE))


def is_shared_design(part: np.ndarray, whole: np.ndarray, design: np.ndarray, results: np.ndarray) -> bool:
    """Return whether `whole` would often include `part` with its outcomes shuffled, as on one grid of covariates.

    `design` is equal for rows with equal covariates, and `results` for those with equal outcomes.
    """
    rng, count = np.random.default_rng(0), int(results.max()) + 1
    distinct_rows, available = np.unique(design[whole] * count + results[whole], return_counts=True)
    included = 0
    for _ in range(_SHUFFLES):
        shuffled, needed = np.unique(design[part] * count + rng.permutation(results[part]), return_counts=True)
        places = np.searchsorted(distinct_rows, shuffled).clip(max=len(distinct_rows) - 1)
        included += bool(np.all((distinct_rows[places] == shuffled) & (available[places] >= needed)))
    return included > _SHUFFLES / 10
