"""The design matrix as the arms see it: with every patient in one arm, and with the control arm as its zero."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .arms import MOST_ARMS, Arms, assigned
from .encoding import Encoded, Factors
from .formula.evaluate import Stack
from .formula.terms import Formula

ByArm = Mapping[str, list[pd.Series]]
"""For each covariate that is made from the arm, its stacked rows had they all been in each arm."""

Encoder = Callable[[Factors, int], Encoded]
"""From factors and their number of rows to the design matrix and its columns' names."""


def factor_values(formula: Formula, stack: Stack, control: Mapping[str, object]) -> Factors:
    """Return the values in the stacked rows of each factor to the right of ~, other than the offsets."""
    factors = [factor for factor in formula.right if factor not in formula.offsets]
    return {f: stack.columns(f) if (levels := stack.levels(f, control)) is None else levels for f in factors}


def arm_matrices(
    formula: Formula,
    stack: Stack,
    control: Mapping[str, object],
    arms: Arms,
    derived: ByArm,
    encode: Encoder,
    width: int,
) -> tuple[np.ndarray, ...]:
    """Return, for each arm, the current rows' design matrix (n, p) had they all been in it.

    `width` is p. The result is empty where such matrices have no meaning, as when an offset depends on the arm.
    """
    in_offset = any(set(offset.columns) & set(arms.columns) for offset in formula.offsets)
    if in_offset or len(arms.labels) > MOST_ARMS:
        return ()
    size, matrices = len(stack.frame), []
    for arm in range(len(arms.labels)):
        rebuilt = {name: by_arm[arm][: stack.split] for name, by_arm in derived.items()}
        hypothetical = assigned(stack.frame, stack.split, arms, arm).assign(**rebuilt)
        frame = pd.concat([stack.frame, hypothetical], ignore_index=True)
        try:
            factors = factor_values(formula, replace(stack, frame=frame, real=size), control)
            x = encode({factor: _from_row(values, size) for factor, values in factors.items()}, stack.split).x
        except InputError:  # such as the log of a dose times a covariate, where one arm makes that 0
            return ()
        if x.shape[1] != width or not np.isfinite(x).all():
            return ()
        matrices.append(x)
    return tuple(matrices)


def _from_row(values: pd.Series | np.ndarray | dict[int, np.ndarray], start: int) -> pd.Series | np.ndarray | dict:
    """Return a factor's values from row `start` on."""
    if isinstance(values, dict):
        return {key: column[start:] for key, column in values.items()}
    return values[start:].reset_index(drop=True) if isinstance(values, pd.Series) else values[start:]


def control_coding(
    factors: Factors, arms: Arms, derived: ByArm, x: np.ndarray, names: tuple[str, ...], encode: Encoder
) -> np.ndarray:
    """Return T (p, p), such that x @ T codes the control as 0 or the baseline, and a second arm as 1.

    `x` (rows, p) is the design matrix of the `factors`, and `names` has its columns. Coefficients in that coding are γ,
    with β = T γ. T is the identity where the model itself depends on the coding, as with an interaction that lacks a
    main effect.
    """
    identity, recoded = np.eye(x.shape[1]), dict(factors)
    for factor, values in factors.items():
        if set(factor.columns) <= set(arms.columns):
            recoded[factor] = _recoded(values, arms.rows)
        elif str(factor) in derived and isinstance(values, np.ndarray):
            recoded[factor] = values - derived[str(factor)][0].to_numpy(dtype=float)
    wanted, renamed, _ = encode(recoded, len(x))
    # A term with a column for every arm has the same columns, in another order.
    wanted = wanted[:, [renamed.index(name) if name in renamed else place for place, name in enumerate(names)]]
    if np.array_equal(wanted, x):
        return identity
    changed = np.flatnonzero((wanted != x).any(axis=0))
    scale = np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
    step = np.linalg.lstsq(x / scale, (wanted - x)[:, changed], rcond=1e-12)[0]
    matrix = identity.copy()
    matrix[:, changed] += np.where(np.abs(step) > 1e-9 * np.abs(step).max(axis=0), step, 0) / scale[:, None]
    exact = np.abs(x @ matrix - wanted).max(axis=0) <= 1e-7 * np.abs(wanted).max(axis=0)
    if exact.all() and (np.abs(np.diag(matrix)) > 1e-12).all():
        return matrix
    return control_coding(factors, arms, {}, x, names, encode) if derived else identity


def _recoded(
    values: pd.Series | np.ndarray | dict[int, np.ndarray], rows: tuple[int, ...]
) -> pd.Series | np.ndarray | dict:
    """Return a treatment factor's values with the control as 0 or the baseline.

    `rows` has a row in each arm, with the control's first.
    """
    if isinstance(values, dict):
        return {key: column - column[rows[0]] for key, column in values.items()}
    if isinstance(values, pd.Series):
        # The old baseline takes the control's place, so that each coefficient keeps its position.
        order, place = list(values.cat.categories), int(values.cat.codes[rows[0]])
        order[0], order[place] = order[place], order[0]
        return values.cat.reorder_categories(order)
    step = values[rows[1]] - values[rows[0]] if len(rows) == 2 else 1.0
    return (values - values[rows[0]]) / (step or 1.0)
