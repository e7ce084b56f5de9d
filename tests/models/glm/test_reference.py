"""The melanoma and Poisson analyses, against an independent implementation."""

import json

import arviz
import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from cbf_stan._evidence.normalizer import normalizer

FILES = {
    "melanoma": ("E1694.csv", "E2696.csv"),
    "poisson_0.60": ("poisson_current_0.60.csv", "poisson_historical.csv"),
    "poisson_0.65": ("poisson_current_0.65.csv", "poisson_historical.csv"),
}


@pytest.fixture
def study(data, reference):
    def opened(name):
        known = json.loads((reference / f"{name}.json").read_text())
        return cbf.GLM(known["formula"], *(data / file for file in FILES[name]), known["family"]), known

    return opened


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tolerance"), [("melanoma", 0.005), ("poisson_0.60", 0.01), ("poisson_0.65", 0.01)])
def test_every_hypothesis(study, name, tolerance):
    model, known = study(name)
    found = cbf.calibrate(model, seed=1, jobs=1)
    both = found.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143
    np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=tolerance)
    np.testing.assert_allclose(both.survival, both.survival_known, rtol=0, atol=0.04)
    assert found.diagnostics["effective_replicates"] >= 500
    assert found.diagnostics["self_check"]["passed"]
    log_c = normalizer(model._model.problem, thorough=True)(np.log(known["log_c"]["delta"]))
    np.testing.assert_allclose(log_c, known["log_c"]["value"], rtol=0, atol=0.01)


@pytest.mark.slow
def test_melanoma_selects_one_prior_on_ten_seeds(study):
    model, known = study("melanoma")
    assert {cbf.calibrate(model, seed=seed, jobs=1).prior for seed in range(2, 12)} == {cbf.Beta(*known["selected"])}


@pytest.mark.parametrize("shapes", ["1,1", "0.5,0.5", "5,0.5", "0.5,6"])
@pytest.mark.parametrize("name", ["melanoma", "poisson_0.65"])
def test_posteriors(study, name, shapes):
    model, known = study(name)
    found, known = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))), seed=1, jobs=1), known["posteriors"][shapes]
    summary, expected = found.summary(), pd.DataFrame(known["summary"]).T
    assert list(summary.index) == list(expected.index)
    assert ((summary["mean"] - expected["mean"]).abs() < 0.1 * expected.sd).all()
    # δ is so skewed under conflict that its SD has a Monte Carlo error near the tolerance; its mean is checked.
    np.testing.assert_allclose(summary.sd.drop("delta"), expected.sd.drop("delta"), rtol=0.06)
    if name == "melanoma":
        assert summary.sd["delta"] == pytest.approx(expected.sd["delta"], rel=0.06)
    assert found.log_marginal_likelihood == pytest.approx(known["log_marginal_likelihood"], abs=0.02)
    assert found.diagnostics["self_check"]["passed"]


def test_arviz_reads_the_posterior(study, data):
    model, _ = study("melanoma")
    posterior = cbf.fit(model, cbf.Beta(1, 1), seed=1, draws=1000, jobs=1)
    draws, ours = posterior.to_arviz(), posterior.summary()
    theirs = arviz.summary(draws, round_to=8)
    assert list(theirs.index) == list(ours.index)
    np.testing.assert_allclose(theirs["mean"].astype(float), ours["mean"], atol=1e-6)
    assert {"diverging", "lp", "energy"} <= set(draws["sample_stats"].data_vars)
    assert draws["posterior_predictive"]["failind"].shape == (4, 1000, 200)

    rows, one = pd.read_csv(data / "E1694.csv"), draws["posterior"].isel(chain=2, draw=7)
    eta = float(one["Intercept"]) + sum(float(one[name]) * rows[name] for name in ours.index[1:-1])
    expected = rows.failind * eta - np.log1p(np.exp(eta))
    np.testing.assert_allclose(draws["log_likelihood"]["failind"][2, 7], expected)
    assert float(arviz.loo(draws, pointwise=True).pareto_k.max()) < 0.7
    assert arviz.plot_trace(draws, var_names=["treatment", "delta"]) is not None
