"""Conflict under a heavy-tailed likelihood or prior gives several modes. The references are sums over a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import cbf_stan as cbf
from cbf_stan._evidence.pooled import PooledEvidence
from cbf_stan._evidence.replicates import replicated_log_bfs
from cbf_stan._work.run import Run

RUN = {"seed": 1, "jobs": 1, "progress": False}
PROGRAM = """
data {{ int N; vector[N] weight; vector[N] y; array[N] int g; }}
parameters {{ vector[max(g)] mu; }}
model {{ mu ~ {prior}; for (n in 1:N) target += weight[n] * student_t_lpdf(y[n] | {df}, mu[g[n]], 1); }}
generated quantities {{ array[N] real y_rep = student_t_rng({df}, mu[g], 1); }}
"""
MU = np.arange(-100, 100, 0.04) + 0.02
ANGLE = (np.arange(300) + 0.5) * np.pi / 600
DELTA = np.sin(ANGLE) ** 2


def quantiles(count, df=4):
    return stats.t.ppf((np.arange(count) + 0.5) / count, df)


Y, Y0 = 10 + quantiles(20), quantiles(100)


def build(folder, y, y0, prior="normal(0, 20)", df=4, groups=1):
    (file := folder / "robust.stan").write_text(PROGRAM.format(prior=prior, df=df))
    frames = (pd.DataFrame({"y": np.tile(v, groups), "g": np.repeat(range(1, groups + 1), len(v))}) for v in (y, y0))
    return cbf.CustomModel(file, *frames, "y")


class Grid:
    def __init__(self, y, y0, prior=None, df=4):
        self.prior = (prior or stats.norm(0, 20)).logpdf(MU)
        self.own, self.history = (stats.t.logpdf(each[:, None] - MU, df).sum(axis=0) for each in (y, y0))

    def evidence(self, delta):
        power = self.prior + np.multiply.outer(delta, self.history)
        return special.logsumexp(power + self.own, axis=-1) - special.logsumexp(power, axis=-1)

    def posterior(self, delta):
        return special.softmax(self.prior + self.own + np.multiply.outer(delta, self.history), axis=-1)

    def joint(self, a, b):
        """The log of the prior mass of δ times the evidence."""
        return self.evidence(DELTA) + stats.beta.logpdf(DELTA, a, b) + np.log(np.sin(2 * ANGLE) * np.pi / 600)

    def tipping(self):
        return optimize.brentq(lambda delta: self.posterior(delta) @ (MU > 5) - 0.5, 0.01, 1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return build(tmp_path_factory.mktemp("modes"), Y, Y0)


def assert_fit(posterior, mass, marginal):
    found = posterior.log_marginal_likelihood
    assert abs(found - marginal) < 4 * found.se + 1e-3
    row = posterior.summary().loc["mu[1]"]
    assert abs(row["mean"] - mass @ MU) < 4 * row["mcse_mean"]
    assert posterior.diagnostics["self_check"]["passed"]


@pytest.mark.parametrize("delta", [0.18, Grid(Y, Y0).tipping(), 0.25])
def test_a_fixed_delta(model, delta):
    grid = Grid(Y, Y0)
    assert_fit(cbf.fit(model, cbf.Fixed(delta), draws=600, **RUN), grid.posterior(delta), grid.evidence(delta))


@pytest.mark.slow
def test_the_tipping_point(close):
    model, y, y0 = close
    (found,) = cbf.tipping_point(model, "mu[1]", above=5, level=0.5, **RUN).deltas
    assert abs(found - Grid(y, y0).tipping()) < 4 * found.se + 1e-5


@pytest.mark.slow
def test_conflict_in_two_groups_gives_four_modes(tmp_path):
    y, y0 = 10 + quantiles(8), quantiles(20)
    grid = Grid(y, y0)
    delta = grid.tipping()
    posterior = cbf.fit(build(tmp_path, y, y0, groups=2), cbf.Fixed(delta), draws=600, **RUN)
    assert_fit(posterior, grid.posterior(delta), 2 * grid.evidence(delta))


def test_conflict_with_the_initial_prior_gives_log_c_two_modes(tmp_path):
    y, y0 = 12 + quantiles(5, 100), 12 + quantiles(10, 100)
    grid, model = Grid(y, y0, stats.t(10, 0, 0.3), 100), build(tmp_path, y, y0, "student_t(10, 0, 0.3)", 100)
    with pytest.warns(cbf.ReliabilityWarning, match="initial prior moves"):
        posterior = cbf.fit(model, cbf.Fixed(0.06), draws=600, **RUN)
    assert_fit(posterior, grid.posterior(0.06), grid.evidence(0.06))


@pytest.fixture(scope="module")
def close(tmp_path_factory):
    """Few patients, so that both modes keep their weight once δ is summed out."""
    y, y0 = 12 + quantiles(3), quantiles(4)
    return build(tmp_path_factory.mktemp("close"), y, y0), y, y0


def test_a_beta_prior(close):
    model, y, y0 = close
    grid = Grid(y, y0)
    joint = grid.joint(30, 6)
    mass = special.softmax(joint) @ grid.posterior(DELTA)
    assert 0.1 < mass @ (MU > 6) < 0.9
    assert_fit(cbf.fit(model, cbf.Beta(30, 6), draws=1000, **RUN), mass, special.logsumexp(joint))


def test_observed_and_replicated_bayes_factors(tmp_path):
    y, y0 = 12 + quantiles(3), quantiles(6)
    model = build(tmp_path, y, y0)
    shapes = [(30, 10), (6, 0.5), (2, 2), (1, 1)]

    def log_bfs(outcome):
        grid = Grid(outcome, y0)
        marginals = np.array([special.logsumexp(grid.joint(*shape)) for shape in shapes])
        return marginals[:-1] - marginals[-1]

    run = Run.checked(1, "stanli", 1, False)
    evidence = PooledEvidence(model._model.problem, [cbf.Beta(*shape) for shape in shapes], 10, run)
    assert (np.abs(evidence.observed - log_bfs(y)) < 4 * evidence.se + 1e-3).all()
    outcomes = np.array([y + 0.5, y - 2, y + 4, y - 12, -y])
    found, errors, _ = replicated_log_bfs(model._model.problem, evidence.reference, outcomes[:, None], run)
    assert (np.abs(found - [log_bfs(each) for each in outcomes]) < 4 * errors[:, None] + 0.01).all()


def test_too_many_modes_warn(tmp_path):
    with pytest.warns(cbf.ReliabilityWarning, match="more modes than"):
        build(tmp_path, 10 + quantiles(8), quantiles(20), groups=6)
