"""Densities on one study's rows have the whole program's values, or are not used."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf

PROGRAM = """
data {{ int N; vector[N] weight; vector[N] y; vector[N] x; {data} }}
transformed data {{ vector[N] z = {z}; }}
parameters {{ real a; real b; }}
transformed parameters {{ vector{bound}[N] rate = exp(a + b * z); }}
model {{
  target += normal_lpdf(a | 0, 1) + normal_lpdf(b | 0, 1);
  for (n in 1:N) target += weight[n] * exponential_lpdf(y[n] | rate[n]);
}}
generated quantities {{ array[N] real y_rep = exponential_rng(rate); }}
"""
SIZE = 12
X = np.concatenate([np.linspace(-1, 1, SIZE), np.linspace(-0.5, 1.5, 9)])
Y = np.random.default_rng(0).exponential(size=len(X))
WHOLE = slice(None)


def build(folder, z="x", bound="", declared="", data=None):
    (file := folder / "rates.stan").write_text(PROGRAM.format(z=z, bound=bound, data=declared))
    frame = pd.DataFrame({"y": Y, "x": X})
    return cbf.CustomModel(file, frame[:SIZE], frame[SIZE:], "y", data=data)


@pytest.mark.parametrize(
    ("options", "z", "split", "rewritten"),
    [
        ({}, X, True, True),
        ({"bound": "<lower=0>"}, X, True, False),
        ({"z": "x - mean(x)"}, X - X.mean(), False, True),
        ({"z": "reverse(x)"}, X[::-1], False, True),
        ({"z": "x + u", "declared": "vector[21] u;", "data": {"u": np.ones(21)}}, X + 1, False, True),
    ],
    ids=["plain", "constrained", "centred", "by position", "fixed size"],
)
def test_terms_match_scipy(tmp_path, options, z, split, rewritten):
    problem = pickle.loads(pickle.dumps(build(tmp_path, **options)._model.problem))
    parts = problem.stacked.forms
    assert (parts.current.rows != WHOLE, parts.history.rows != WHOLE) == (split, split)
    assert (parts.current.program != problem.stacked.program) == rewritten
    rng = np.random.default_rng(1)
    outcomes, theta = rng.exponential(size=(3, 1, SIZE)), rng.normal(size=(3, 2, 20))
    base, history = problem.target(outcomes).terms(theta)
    scale = np.exp(-theta[:, 0, :, None] - theta[:, 1, :, None] * z)
    own = stats.expon.logpdf(outcomes, scale=scale[..., :SIZE]).sum(axis=2)
    np.testing.assert_allclose(base, own + stats.norm.logpdf(theta).sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(history, stats.expon.logpdf(Y[SIZE:], scale=scale[..., SIZE:]).sum(axis=2), rtol=1e-10)


def test_a_point_that_only_historical_rows_reject_has_no_mass(tmp_path):
    problem = build(tmp_path)._model.problem
    point = np.array([[-100.0, 600.0]])
    assert np.isfinite(problem.stacked.base(problem.observed).log_density(point))
    assert problem.stacked.current.log_density(point) == -np.inf
    assert problem.target(problem.observed[None]).terms(point.T[None])[0] == -np.inf
