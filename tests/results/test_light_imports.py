"""What stands in for SciPy's slow imports does the same work, and a calibration does without those imports."""

import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import qmc

from cbf_stan._math import sobol, spline


def occupied_boxes(cells, power):
    """Count the boxes of area 2**-power that hold a point, for each pair of axes and each shape of box.

    `cells` is (dimension, points), in units of 2**-power. A scramble moves the points but keeps these counts.
    """
    return [
        np.count_nonzero(np.bincount((first >> bits << bits) + (second >> (power - bits))))
        for first, second in combinations(cells, 2)
        for bits in range(power + 1)
    ]


@pytest.mark.parametrize(("dimension", "power"), [(1, 0), (2, 1), (6, 14), (32, 12), (33, 5)])
def test_sobol_points_are_scrambled_and_as_even_as_joe_and_kuos(dimension, power):
    points = sobol.sobol(dimension, power)
    np.testing.assert_array_equal(points, sobol.sobol(dimension, power))
    cells, offsets = np.divmod(points.astype(np.int64), 2 ** (sobol.BITS - power))
    np.testing.assert_array_equal(np.sort(cells), np.tile(np.arange(2**power), (dimension, 1)))
    published = qmc.Sobol(dimension, scramble=False).random_base2(power).T
    assert occupied_boxes(cells, power) == occupied_boxes((published * 2**power).astype(np.int64), power)
    # Unscrambled points lie on their cells' edges, and merely shifted ones all at one offset.
    assert offsets.any(axis=1).all() and (power == 0 or np.ptp(offsets, axis=1).all())


@pytest.mark.parametrize("shape", [(2,), (3,), (4,), (5, 3), (200,), (30, 2, 4)])
def test_the_spline_is_scipys(shape):
    rng = np.random.default_rng(0)
    knots, values = np.cumsum(rng.uniform(0.05, 2, shape[0])), rng.normal(size=shape)
    np.testing.assert_allclose(spline.cubic(knots, values), CubicSpline(knots, values).c, rtol=1e-10, atol=1e-10)


def test_a_calibration_and_fit_leave_the_slow_modules_alone():
    code = """
import sys, pandas as pd, cbf_stan as cbf
data = pd.DataFrame({"y": [0, 1, 1, 0, 1] * 12, "x": [0, 1, 2] * 20})
model = cbf.GLM("y ~ x", data, data[:40], "logistic")
cbf.fit(model, cbf.calibrate(model, seed=1, jobs=1).prior, seed=1, jobs=1)
print([name for name in ("scipy.stats", "scipy.interpolate", "matplotlib") if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
