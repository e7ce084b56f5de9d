"""The scrambled Sobol points of `scipy.stats.qmc`, bit for bit. Importing that costs as much as a calibration."""

import numpy as np

from .arrays import Array

BITS = 30
"""The binary digits of each coordinate."""
_PLACES = np.arange(BITS - 1, -1, -1)
_JOE_KUO = {
    3: [1],
    7: [1, 3],
    11: [1, 3, 1],
    13: [1, 1, 1],
    19: [1, 1, 3, 3],
    25: [1, 3, 5, 13],
    37: [1, 1, 5, 5, 17],
    41: [1, 1, 5, 5, 5],
    47: [1, 1, 7, 11, 19],
    55: [1, 1, 5, 1, 1],
    59: [1, 1, 1, 3, 11],
    61: [1, 3, 5, 5, 31],
    67: [1, 3, 3, 9, 7, 49],
    91: [1, 1, 1, 15, 21, 21],
    97: [1, 3, 1, 13, 27, 49],
    103: [1, 1, 1, 15, 7, 5],
    109: [1, 3, 1, 15, 13, 25],
    115: [1, 1, 5, 5, 19, 61],
    131: [1, 3, 7, 11, 23, 15, 103],
    137: [1, 3, 7, 13, 13, 15, 69],
    143: [1, 1, 3, 13, 7, 35, 63],
    145: [1, 3, 5, 9, 1, 25, 53],
    157: [1, 3, 1, 13, 9, 35, 107],
    167: [1, 3, 1, 5, 27, 61, 31],
    171: [1, 1, 5, 11, 19, 41, 61],
    185: [1, 3, 5, 3, 3, 13, 69],
    191: [1, 1, 7, 13, 1, 19, 1],
    193: [1, 3, 7, 5, 13, 19, 59],
    203: [1, 1, 3, 9, 25, 29, 41],
    211: [1, 3, 5, 13, 23, 1, 55],
    213: [1, 3, 7, 3, 13, 59, 17],
}
"""From the second dimension on, a primitive polynomial and its first direction numbers: Joe and Kuo's, as in SciPy."""


def _directions(dimension: int) -> Array:
    """Return the direction numbers (dimension, BITS), by the recurrence of Bratley and Fox."""
    rows = [[1] * BITS]
    for polynomial, start in list(_JOE_KUO.items())[: dimension - 1]:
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
    """Return 2**power Sobol points, as integers (dimension, 2**power) below 2**BITS.

    They have a linear matrix scramble and a digital shift, which depend only on the dimension.
    """
    if dimension > len(_JOE_KUO) + 1:
        from scipy.stats import qmc

        return (qmc.Sobol(dimension, bits=BITS, rng=dimension).random_base2(power).T * 2**BITS).astype(np.uint32)
    (rng,) = np.random.default_rng(dimension).spawn(1)
    shift = rng.integers(2, size=(dimension, BITS), dtype=np.uint32) @ (1 << np.arange(BITS))
    scramble = np.tril(rng.integers(2, size=(dimension, BITS, BITS), dtype=np.uint32), -1) + np.eye(BITS, dtype=int)
    digits = _directions(dimension)[:, None] >> _PLACES[:, None] & 1
    steps = ((1 << _PLACES) @ (scramble @ digits & 1)).astype(np.uint32)
    points = np.empty((dimension, 2**power), np.uint32)
    points[:, 0] = shift
    # In Gray-code order, each doubling is the points so far, reflected and moved by one direction.
    for bit in range(power):
        points[:, 2**bit : 2 ** (bit + 1)] = points[:, 2**bit - 1 :: -1] ^ steps[:, [bit]]
    return points
