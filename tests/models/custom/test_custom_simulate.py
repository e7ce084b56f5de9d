"""What the simulated trials of a custom model inherit, and what they draw afresh."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.custom_models import SURVIVAL, survival_trial
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._math.distribution import Weighted
from cbf_stan._models.sampled import SampledModel
from cbf_stan._work.run import Run

SHORT = {"priors": [cbf.Fixed(0.5)], "trials": 2, "seed": 1, "jobs": 1, "progress": False}
PROGRAM = """
data {{ int N; vector[N] weight; vector[N] y; vector[N] a; vector[N] b; array[N] int site; }}
parameters {{ real mu; vector[2] beta; real<lower=0> tau; vector[max(site)] u; }}
transformed parameters {{ vector[N] eta = mu + beta[1] * a + beta[2] * b + u[site]; }}
model {{
  mu ~ normal(0, 5); beta ~ normal(0, 5); tau ~ lognormal(0, 0.1); u ~ student_t(4, 0, tau);
  for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | eta[n], 1);
}}
generated quantities {{ array[N] real y_rep = normal_rng(eta, 1); {extra} }}
"""


def three_arms(folder, extra=""):
    """The history has controls only, in two of the three sites."""
    (file := folder / "sites.stan").write_text(PROGRAM.format(extra=extra))
    y = np.random.default_rng(1).normal(size=(2, 18))
    current = pd.DataFrame({"y": y[0], "a": [0, 1, 0] * 6, "b": [0, 0, 1] * 6, "site": np.repeat([1, 2, 3], 6)})
    return cbf.CustomModel(file, current, pd.DataFrame({"y": y[1], "a": 0, "b": 0, "site": [1, 2] * 9}), "y")


@pytest.mark.parametrize("planned", [False, True])
def test_censoring_from_the_outcomes_is_reported(tmp_path, planned):
    history = survival_trial(np.random.default_rng(1), 60)
    current = cbf.Planned(40) if planned else history.assign(failtime=1.0, failind=False)
    model = cbf.CustomModel(ROOT / "examples/weibull.stan", current, history, SURVIVAL)
    with pytest.warns(cbf.ReliabilityWarning, match="depend on the current outcomes"):
        result = cbf.simulate(model, effect="b_treatment", below=0, **SHORT)
    assert any(("A planned trial has none" in each) == planned for each in result.warnings)
    result.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "not its outcomes" not in text and "The simulated trials depend on" in text


@pytest.mark.parametrize(
    ("extra", "expected"),
    [("real residual = y[1] - eta[1];", False), ("for (n in 1:N) if (y[n] > 4.5) y_rep[n] = y[n];", True)],
)
def test_only_replicates_that_read_the_outcomes_warn(tmp_path, extra, expected):
    _, diagnostics = three_arms(tmp_path, extra)._model.for_scenarios([[]], "", "beta[1]")
    assert bool(diagnostics.warnings) == expected


@pytest.mark.slow
def test_new_centres_are_drawn_in_each_trial(monkeypatch):
    def trial(centres, responders):
        rows = {"centre": np.repeat(list(centres), 2), "treatment": [0, 1] * len(centres), "patients": 10**5}
        return pd.DataFrame(rows | {"responders": np.repeat(responders, 2)})

    history = trial("ABCD", [20, 40, 60, 80]).assign(patients=100)
    model = cbf.CustomModel(ROOT / "examples/centres.stan", trial("AEF", [50_000] * 3), history, "responders")
    seen = []

    def record(trial, *_):
        seen.append(special.logit(trial.problem.observed[0, ::2] / 1e5))
        return Weighted(np.eye(2), np.full((2, 2), 0.25)), 0.5, False

    monkeypatch.setattr(SampledModel, "analyse_trial", record)
    result = cbf.simulate(model, truth=[{}, {"z[6]": 1}], effect="b_treatment", above=0, **SHORT | {"trials": 100})
    true = model._model.true_values({}, {})
    free, named = (np.reshape(seen, (2, 100, 3)) - true["intercept"]) / true["centre_sd"]
    for effects in (free[:, 1], free[:, 2], named[:, 1]):
        assert abs(effects.mean()) < 4 / np.sqrt(100) and abs(effects.std() - 1) < 4 / np.sqrt(200)
    # Binomial noise alone gives about 0.01.
    assert free[:, 0].std() < 0.03 and np.abs(named[:, 2] - 1).max() < 0.06
    assert "names them: z[5], z[6]." in result._record.info.notes[-1] and not result.warnings
    assert "drawn in each trial" not in " ".join(model._model.info.notes)


def test_no_arms_effect_is_drawn_and_a_prior_keeps_its_shape(tmp_path):
    model, _ = three_arms(tmp_path)._model.for_scenarios([["beta[1]"]], "", "beta[1]")
    problem = model.problem
    point = problem.point({"tau": 2.0})
    draws = np.array([problem.trial_point(0, point, Run(seed)) for seed in range(500)])
    assert (draws[:, :-1] == point[:-1]).all()
    assert stats.kstest(draws[:, -1], stats.t(4, 0, 2).cdf).pvalue > 1e-4
    assert model.info.notes[-1].endswith("names them: beta[2].")
