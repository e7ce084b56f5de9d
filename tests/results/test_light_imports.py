"""What stands in for SciPy's slow imports gives SciPy's numbers."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import qmc

from cbf_stan._math import sobol, spline


@pytest.mark.parametrize(("dimension", "power"), [(1, 0), (2, 1), (6, 14), (32, 12), (33, 5)])
def test_sobol_points_are_scipys(dimension, power):
    expected = qmc.Sobol(dimension, bits=sobol.BITS, rng=dimension).random_base2(power)
    np.testing.assert_array_equal(sobol.sobol(dimension, power).T / 2**sobol.BITS, expected)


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
