"""Weights that the user gives as a column of the historical data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, suggest
from ..cells import counted, distinct, find_column, listing


class WeightColumns(NamedTuple):
    """The columns that must be read so that the history can be weighted."""

    given: str | None = None
    """The column that holds the weights themselves."""
    covariates: tuple[str, ...] = ()
    """The columns of a propensity model, which every study must have."""


def read_weights(name: str, historical: Mapping[str, pd.DataFrame]) -> np.ndarray:
    """Return the checked weights (historical rows,) in the column `name` of each study, which is under its title."""
    return np.concatenate([_study_weights(name, frame, title) for title, frame in historical.items()])


def _study_weights(name: str, frame: pd.DataFrame, title: str) -> np.ndarray:
    """Return one study's weights, and refuse any that is missing, negative or not a finite number."""
    if (column := find_column(frame, name, title)) is None:
        hint = suggest(name, frame.attrs.get("columns", frame.columns))
        raise InputError(
            f"There is no column {name!r} of weights in {title}. {hint} To estimate weights from covariates, give "
            "weights=cbf.Propensity('age + stage') (--weights 'Propensity(age + stage)')."
        )
    where = f"Column {name!r} of {title}"
    if frame[column].dtype.kind in "biuf":
        weights = frame[column].to_numpy(dtype=float, na_value=np.nan)
    else:
        index, cells = distinct(frame[column])
        if texts := [cell for cell in cells if isinstance(cell, str)]:
            raise InputError(f"{where} holds text ({listing(texts)}), but weights are numbers. Correct those rows.")
        weights = np.array([np.nan if cell is None else float(cell) for cell in cells])[index]
    if gaps := int(np.isnan(weights).sum()):
        raise InputError(
            f"{where} has {counted(gaps, 'missing weight')}. Supply each one, or give a weight of 0 to a patient who "
            "is not to be borrowed."
        )
    if (wrong := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"{where} has {counted(int(wrong.sum()), 'weight')} that {'is' if wrong.sum() == 1 else 'are'} negative or "
            f"infinite, such as {weights[wrong][0]:g}. A weight is the power of a patient's likelihood, so it must be "
            "a finite number of at least 0."
        )
    if not weights.any():
        raise InputError(
            f"{where} is 0 in every row, which leaves nothing to borrow. Correct the weights, or leave that study "
            "out. To analyse the current trial alone, use the prior Fixed(0)."
        )
    return weights
