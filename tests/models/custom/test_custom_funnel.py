"""A centred hierarchical program, whose density has no mode."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._evidence.curves import rough_curve
from cbf_stan._evidence.normalizer import _exact_spline
from cbf_stan._evidence.replicates import ReferenceCurve, replicated_log_bfs
from cbf_stan._work.run import Run

RUN = {"seed": 1, "jobs": 1, "progress": False}
CENTRED = """
data { int N; vector[N] weight; vector[N] y; array[N] int g; }
parameters { real mu; real<lower=0> tau; vector[max(g)] u; }
model {
  mu ~ normal(0, 5); tau ~ normal(0, 1); u ~ normal(mu, tau);
  for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | u[g[n]], 1);
}
generated quantities { array[N] real y_rep = normal_rng(u[g], 1); }
"""
Y, Y0 = np.random.default_rng(1).normal(0, 0.7, (2, 8))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (file := tmp_path_factory.mktemp("funnel") / "centred.stan").write_text(CENTRED)
    return cbf.CustomModel(file, *(pd.DataFrame({"y": y, "g": range(1, 9)}) for y in (Y, Y0)), "y")


def test_a_fit_stays_out_of_the_neck_and_names_the_cure(model):
    with pytest.warns(cbf.ReliabilityWarning) as caught:
        posterior = cbf.fit(model, cbf.Fixed(0.5), draws=500, **RUN)
    assert any("non-centred" in str(each.message) for each in caught)
    tau = (np.arange(400) + 0.5) / 100
    means = (Y + 0.5 * Y0) / 1.5
    log_mass = [stats.multivariate_normal(cov=25 + (t**2 + 1 / 1.5) * np.eye(8)).logpdf(means) for t in tau]
    mass = special.softmax(log_mass + stats.norm.logpdf(tau))
    # Stan's draws of a funnel are biased, as the warning says, so they are only asked to lie in the bulk.
    assert 0.1 < mass[tau < posterior.summary().loc["tau", "mean"]].sum() < 0.9


def test_replicates_stop_before_they_need_thousands_of_fits(model, monkeypatch):
    monkeypatch.setattr("cbf_stan._evidence.replicates._SMALLEST_ESS", 1e9)  # importance sampling never suffices
    problem, run = model._model.problem, Run.checked(1, "stanli", 1, False)
    # Any log C serves: only the work is in question.
    flat = _exact_spline(lambda delta: -12 * delta)
    curve = rough_curve(problem.target(problem.observed[None]), [cbf.Beta(2, 2), cbf.Beta(1, 1)], flat, run)
    outcomes = np.random.default_rng(1).normal(size=(1000, 1, 8))
    with pytest.raises(cbf.InputError, match=r"series of Stan fits.*non-centred"):
        replicated_log_bfs(problem, ReferenceCurve.of(curve), outcomes, run)
