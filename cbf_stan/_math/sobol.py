"""The scrambled Sobol points of `scipy.stats.qmc`, bit for bit. Importing that costs as much as a calibration."""

from functools import cache
from pathlib import Path

import numpy as np
import scipy

from .arrays import Array

BITS = 30
_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"
_PLACES = np.arange(BITS - 1, -1, -1)


@cache
def _joe_kuo() -> tuple[Array, Array]:
    """Each dimension's primitive polynomial, and its first direction numbers."""
    with np.load(_TABLE) as table:
        return table["poly"], table["vinit"]


def _directions(dimension: int) -> Array:
    """(dimension, BITS), by the recurrence of Bratley and Fox."""
    polynomials, starts = _joe_kuo()
    rows = [[1] * BITS]
    for polynomial, start in zip(polynomials[1:dimension].tolist(), starts[1:dimension].tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < BITS:
            value = row[-degree]
            for back in range(1, degree + 1):
                if polynomial >> (degree - back) & 1:
                    value ^= row[-back] << back
            row.append(value)
        rows.append(row)
    return np.array(rows) << _PLACES


def sobol(dimension: int, power: int) -> Array:
    """(dimension, 2**power) integers below 2**BITS, under a linear scramble that depends only on the dimension."""
    try:
        directions = _directions(dimension)
    except (OSError, KeyError):  # SciPy does not promise to keep its table there
        from scipy.stats import qmc

        return (qmc.Sobol(dimension, bits=BITS, rng=dimension).random_base2(power).T * 2**BITS).astype(np.uint32)
    (rng,) = np.random.default_rng(dimension).spawn(1)
    shift = rng.integers(2, size=(dimension, BITS), dtype=np.uint32) @ (1 << np.arange(BITS))
    scramble = np.tril(rng.integers(2, size=(dimension, BITS, BITS), dtype=np.uint32), -1) + np.eye(BITS, dtype=int)
    digits = directions[:, None] >> _PLACES[:, None] & 1
    steps = ((1 << _PLACES) @ (scramble @ digits & 1)).astype(np.uint32)
    points = np.empty((dimension, 2**power), np.uint32)
    points[:, 0] = shift
    # In Gray-code order, each doubling is the points so far, reflected and moved by one direction.
    for bit in range(power):
        points[:, 2**bit : 2 ** (bit + 1)] = points[:, 2**bit - 1 :: -1] ^ steps[:, [bit]]
    return points
