"""These functions restore numbers as they were typed, whatever precision they were stored in.

Single precision holds 0.2 as 0.200000003, which fails `dose <= 0.2` and is another level than a CSV file's 0.2.
"""

import numpy as np
import pandas as pd

_SAS_ZERO = 16.0**-65
"""What `pandas.read_sas` makes of a zero in a transport file: about 5.4e-79."""
_SINGLE_DIGITS = 6
"""Every decimal of so many significant digits survives single precision."""


def as_typed(column: pd.Series) -> pd.Series:
    """Return the column with its floating-point values, or levels, as the decimals that they stand for."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.categories.dtype.kind != "f":
            return column
        positions, levels = pd.factorize(as_typed(pd.Series(column.cat.categories)))
        codes = np.append(positions, -1)[column.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, levels, column.cat.ordered), column.index)
    if column.dtype == object and not {np.float32, np.float16}.isdisjoint(map(type, column.to_numpy())):
        cells = [float(str(cell)) if isinstance(cell, np.floating) else cell for cell in column]
        return pd.Series(cells, column.index, dtype=object)
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    stored = np.dtype(getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype)))
    if stored.itemsize < 8:
        return pd.Series(_shortest_decimals(values.astype(stored)), column.index)
    if (zeros := np.abs(values - _SAS_ZERO) < _SAS_ZERO / 100).any():
        column, values = column.mask(zeros, 0.0), np.where(zeros, 0.0, values)
    if _were_single(values):
        return pd.Series(_shortest_decimals(values.astype(np.float32)), column.index)
    return column


def _shortest_decimals(values: np.ndarray) -> np.ndarray:
    """Return, as doubles, the shortest decimals that round to these single- or half-precision values."""
    import pyarrow

    if values.dtype == np.float16:
        distinct, positions = np.unique(values, return_inverse=True)
        return distinct.astype(str).astype(float)[positions]
    return pyarrow.array(values).cast(pyarrow.string()).cast(pyarrow.float64()).to_numpy().copy()


def _were_single(values: np.ndarray) -> bool:
    """Return whether doubles are short decimals that passed through single precision, as haven gives Stata's floats.

    Such a double ends in 29 zero bits. So do whole numbers and binary fractions such as 1/4096, which are exact, and
    are told apart by the further zeros before those.
    """
    values = values[np.isfinite(values)]
    bits = values.view(np.uint64)
    if (bits % 2**29).any() or not (bits[values % 1 != 0] % 2**37).any() or np.abs(values).max() >= 2**24:
        return False
    distinct = pd.unique(values[values % 1 != 0])
    return all(np.float32(f"{value:.{_SINGLE_DIGITS}g}") == value for value in distinct)


def untruncated(column: pd.Series, width: int, *, transport: bool) -> pd.Series:
    """Return the shortest decimals that SAS would cut to these values, in a variable of `width` bytes under 8."""
    positions, distinct = pd.factorize(column)
    stored = np.abs(distinct.to_numpy(dtype=float))
    exponent = np.frexp(stored)[1]
    # A transport file has one byte for a power of 16. Other files have the first bytes of an IEEE double.
    step = 2.0 ** (4 * np.ceil(exponent / 4) - 8 * (width - 1) if transport else exponent - (8 * width - 11))
    typed, unsettled = stored.copy(), stored % 1 != 0
    for places in range(1, 16):
        decimals = np.round(stored + step / 2, places)
        fits = unsettled & (stored <= decimals) & (decimals < stored + step)
        typed[fits], unsettled = decimals[fits], unsettled & ~fits
    return pd.Series(np.append(np.copysign(typed, distinct.to_numpy()), np.nan)[positions], column.index)
