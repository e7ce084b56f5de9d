"""A normal model in Stan with its closed forms, a simulated survival trial, and quick settings for custom models."""

import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats

import cbf_stan as cbf

NORMAL = """
data { int N; vector[N] weight; vector[N] y; real<lower=0> kappa; }
parameters { real mu; real<lower=0> variance; }
transformed parameters { real sigma = sqrt(variance); }
model {
  variance ~ inv_gamma(3, 2);
  mu ~ normal(0, sigma / sqrt(kappa));
  for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | mu, sigma);
}
generated quantities { array[N] real y_rep = normal_rng(rep_vector(mu, N), sigma); }
"""
KAPPA = 0.1
Y, Y0 = np.random.default_rng(1).normal([[0.9], [0.3]], 1.2, (2, 20))
GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(2, 2)]
# The midpoint rule in the angle of δ = sin²(angle), which removes the poles of a Beta(0.5, 0.5).
ANGLE = (np.arange(400) + 0.5) * np.pi / 800
DELTA = np.sin(ANGLE) ** 2


def conjugate(y, delta):
    """The normal-inverse-gamma posterior's mean, precision, shape and scale, and its log integral."""
    count = y.shape[-1] + delta * len(Y0)
    total, squares = ((y**power).sum(axis=-1, keepdims=True) + delta * (Y0**power).sum() for power in (1, 2))
    precision, shape = KAPPA + count, 3 + count / 2
    scale = 2 + (squares - total**2 / precision) / 2
    log_z = special.gammaln(shape) - shape * np.log(scale) - np.log(precision) / 2 - count / 2 * np.log(2 * np.pi)
    return total / precision, precision, shape, scale, log_z


def log_evidence(y, delta):
    return conjugate(y, delta)[-1] - conjugate(Y[:0], delta)[-1]


def joint(y, prior):
    return np.exp(log_evidence(y, DELTA)) * stats.beta.pdf(DELTA, prior.a, prior.b) * np.sin(2 * ANGLE) * np.pi / 800


def log_bf(y, prior):
    return np.log(joint(y, prior).sum(axis=-1) / joint(y, cbf.Beta(1, 1)).sum(axis=-1))


def normal_model(folder, source=NORMAL):
    (folder / "normal.stan").write_text(source)
    frames = (pd.DataFrame({"y": y}) for y in (Y, Y0))
    return cbf.CustomModel(folder / "normal.stan", *frames, outcome="y", data={"kappa": KAPPA})


def calibrate(model, **options):
    """With so few replicates the choice may be open, which is not under test. Any other warning is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbf.ReliabilityWarning)
        calibration = cbf.calibrate(model, **{"seed": 1, "jobs": 1, "grid": GRID, "replicates": 4} | options)
    assert not calibration._record.diagnostics.warnings
    return calibration


def fit(model, prior, **options):
    return cbf.fit(model, prior, **{"seed": 1, "jobs": 1, "draws": 1000, "warmup": 200} | options)


def assert_exact_log_bfs(calibration, grid=GRID):
    table = calibration.table
    assert table["log_bf_se"].max() < 0.02
    assert_allclose((table["log_bf"] - [log_bf(Y, prior) for prior in grid]) / table["log_bf_se"], 0, atol=4)


SURVIVAL = ["failtime", "failind"]


def survival_trial(rng, longest):
    time, censoring = rng.exponential(20, 40), rng.uniform(0, longest, 40)
    return pd.DataFrame(
        {"failtime": np.minimum(time, censoring), "failind": time < censoring, "treatment": [0, 1] * 20}
    )
