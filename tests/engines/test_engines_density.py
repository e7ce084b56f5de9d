"""Log densities, transforms and data, through stanli's BridgeStan."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers.engines import DATA, MODEL, NAMES, POINTS
from numpy.testing import assert_allclose, assert_array_equal

from cbf_stan import InputError
from cbf_stan._engines import Density, Program


def test_density_keeps_constants_and_the_jacobian():
    source = "parameters { real<lower=0> s; } model { target += normal_lpdf(2 | 0, 1) + gamma_lpdf(s | 3, 2); }"
    density, u = Density(Program("gamma", source), {}), np.linspace(-2, 2, 9)
    expected = -2 - np.log(2 * np.pi) / 2 + np.log(4) + 3 * u - 2 * np.exp(u)
    values, gradients = density.gradient(u[:, None])
    assert_allclose([density.log_density(u[:, None]), values], [expected, expected], rtol=1e-14)
    assert_allclose(gradients[:, 0], 3 - 2 * np.exp(u), rtol=1e-14)


def test_rejection_and_nan_are_minus_infinity():
    source = 'parameters { real x; } model { if (x > 5) reject("no"); target += log(x); }'
    density, points = Density(Program("log", source), {}), [[6], [-1], [1], [np.nan]]
    assert_array_equal(density.log_density(points), [-np.inf, -np.inf, 0, -np.inf])
    values, gradients = density.gradient(points)
    assert_array_equal(values, [-np.inf, -np.inf, 0, -np.inf])
    assert_array_equal(gradients[:, 0], [np.nan, np.nan, 1, np.nan])


def test_points_may_have_any_layout_but_only_one_width():
    density = Density(MODEL, DATA)
    expected = density.log_density(POINTS)
    assert_array_equal(density.log_density(np.asfortranarray(POINTS)[::-2]), expected[::-2])
    assert density.log_density(POINTS[:0]).shape == (0,)
    for method in (density.log_density, density.gradient, density.constrain, density.unconstrain):
        with pytest.raises(InputError, match=r"\(points, 12\)"):
            method(POINTS[:, :11])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": 11}, "y is 11"),
        ({"y": 2.5}, "cannot hold 2.5"),
        ({"y": np.nan}, "cannot hold nan"),
        ({"n": 2**31}, "cannot hold"),
        ({"y": [3]}, "y has 1 dimensions"),
        ({"wall": "high"}, "numbers only"),
        ({"wall": None}, "numbers only"),
        ({"centre": [[1, 2, 3], [4]]}, "different lengths"),
        ({"centre": np.ones(6)}, "centre has 1 dimensions"),
        ({"centre": np.ones((2, 4))}, "centre"),
        ({"centre": np.ones((3, 2))}, "centre has size 3 in dimension 1, but is declared with 2"),
    ],
)
def test_bad_data_are_refused(change, message):
    with pytest.raises(InputError, match=f"'model'.*{message}"):
        Density(MODEL, DATA | change)


def test_missing_data_are_listed():
    with pytest.raises(InputError, match="no value was given for centre, wall, tail"):
        Density(MODEL, {"n": 1, "y": 1})


def test_data_arrive_exactly():
    source = """
    data { int k; array[2] int flags; matrix[0, k] none; array[2] matrix[1, k] x; }
    generated quantities { array[2] matrix[1, k] copy = x; int total = sum(flags); }
    """
    x = np.array([[[0.1 + 0.2, np.inf, 1e-310]], [[np.nan, -np.inf, -1e300]]])
    data = {"k": 3.0, "flags": np.array([True, True]), "none": [], "x": x, "unused": "text"}
    values = Density(Program("copy", source), data).constrain(np.empty((1, 0)), generated=True)
    assert_array_equal(values[0], [*x.ravel(order="F"), 2])


def test_transforms_and_names():
    density = Density(MODEL, DATA)
    assert density.names() == NAMES
    assert density.names(transformed=True, generated=True) == (*NAMES, "odds", "noise")
    assert density.names(generated=True) == (*NAMES, "noise")
    values = density.constrain(POINTS, transformed=True)
    assert_allclose(values[:, -1], np.exp(POINTS[:, 0]))
    # A point holds each vector of an array in turn; values run through the first index fastest.
    assert_array_equal(values[:, 7:11], POINTS[:, [7, 9, 8, 10]])
    assert_allclose(density.unconstrain(values[:, :-1]), POINTS, atol=1e-13)


@pytest.mark.parametrize("declaration", ["vector[4]", "array[2] vector[2]", "vector<multiplier=2>[4]"])
def test_round_trip_without_bounds(declaration):
    density = Density(Program("free", f"parameters {{ {declaration} x; }}"), {})
    assert_array_equal(density.unconstrain(density.constrain(POINTS[:, :4])), POINTS[:, :4])


def test_generated_quantities_follow_the_seed():
    density, points = Density(MODEL, DATA), np.ones((3, 12))
    first, again, other = (density.constrain(points, generated=True, seed=s)[:, -1] for s in (0, 0, 1))
    assert_array_equal(first, again)
    assert len({*first, *other}) == 6
    with pytest.raises(InputError, match="normal_rng: Scale"):
        density.constrain(-points, generated=True)


def test_values_on_a_bound_are_moved_inside():
    source = "parameters { real<lower=0, upper=1> p; real<lower=0> s; ordered[2] o; simplex[3] w; }"
    density = Density(Program("bounds", source), {})
    values = np.array([[1, 0, 1, 2, 0.2, 0.3, 0.5], [0, 1, 5, 5, 0, 0, 1]])
    points = density.unconstrain(values)
    assert np.isfinite(points).all()
    assert_allclose(density.constrain(points), values, atol=1e-12)
    with pytest.raises(InputError, match="break the constraints"):
        density.unconstrain(values + 1e-6)


def test_one_density_serves_threads_and_survives_pickling():
    density, points = Density(MODEL, DATA), np.tile(POINTS, (100, 1))
    batches = [points + shift for shift in range(4)]
    expected = [density.log_density(batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(density.log_density, batches)), expected)
        assert_array_equal(list(pool.map(density.constrain, batches)), [*map(density.constrain, batches)])
        programs = [Program("new", f"parameters {{ vector[{size}] x; }}") for size in range(1, 5)]
        assert list(pool.map(lambda program: Density(program, {}).dimension, programs)) == [1, 2, 3, 4]
    assert_array_equal(pickle.loads(pickle.dumps(density)).log_density(batches[0]), expected[0])
