"""Simulated operating characteristics, against enumeration."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import special, stats

import cbf_stan as cbf
from benchmarks.cases import arms
from cbf_stan._models import trial_set
from cbf_stan._models.sampled import SampledModel

GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(3, 3)]
QUICK = {"seed": 1, "jobs": 1, "progress": False}


def assert_agree(simulated, exact, measures):
    for name in measures:
        # Importance sampling within each trial adds an error of about 0.001.
        assert ((simulated[name] - exact[name]).abs() < 4 * np.hypot(simulated[f"{name}_se"], 0.001)).all(), name


@pytest.mark.slow
def test_a_logistic_intercept_agrees_with_the_enumerated_binomial():
    """N(0, 1.7²) on the log odds is within 0.01 of a uniform rate in distribution, and the rest is exact."""
    settings = {"priors": ["CBF", cbf.Beta(1, 1), cbf.Fixed(0.5)], "grid": GRID, "level": 0.9, **QUICK}
    exact = cbf.simulate(cbf.Binomial(cbf.Planned(40), (30, 100)), truth={"theta": 0.4}, above=0.3, **settings)
    model = cbf.GLM("y ~ 1", cbf.Planned(40), arms((30, 100)), "logistic", initial_sd=1.7)
    found = cbf.simulate(
        model, truth={"Intercept": special.logit(0.4)}, above=special.logit(0.3), trials=250, **settings
    )
    assert_agree(found.table, exact.table, ["success", "coverage", "mean_delta"])
    assert found.table.failed.sum() == 0


@pytest.mark.slow
def test_a_custom_program_agrees_with_the_enumerated_binomial():
    settings = {"priors": [cbf.Fixed(0.5)], "above": 0.3, "level": 0.9, **QUICK}
    exact = cbf.simulate(cbf.Binomial(cbf.Planned(20), (9, 30)), truth={"theta": 0.45}, **settings)
    model = cbf.CustomModel(ROOT / "tests" / "rate.stan", cbf.Planned(20), arms((9, 30)), "y")
    found = cbf.simulate(model, truth={"rate": 0.45}, trials=60, **settings)
    assert_agree(found.table, exact.table, ["success", "bias", "rmse", "coverage", "width"])


def test_drift_and_allocation_reach_the_trials():
    """Under a flat prior with no borrowing, power is close to that of the z test of a rate ratio."""
    history = pd.DataFrame({"y": [5, 4, 6, 5] * 10})
    planned = cbf.Planned(90, allocation={"treatment": {0: 1, 1: 2}})
    model = cbf.GLM("y ~ treatment", planned, history, "poisson", control={"treatment": 0})
    found = cbf.simulate(
        model, truth={"treatment": -0.15}, drift=[np.log(2)], below=0, priors=[cbf.Fixed(0)], trials=200, **QUICK
    )
    row, se = found.table.iloc[0], np.sqrt(1 / 300 + 1 / (600 * np.exp(-0.15)))
    assert np.exp(found.scenarios.Intercept[0]) == pytest.approx(10, rel=0.001)
    assert abs(row.success - stats.norm.cdf(0.15 / se - 1.96)) < 4 * row.success_se
    assert abs(row.rmse - se) < 4 * row.rmse_se


def test_a_simulation_resumes_and_ignores_jobs(tmp_path, monkeypatch):
    model = cbf.GLM("y ~ x", arms((18, 50), (9, 50)), arms((22, 60), (13, 60)), "logistic")
    settings = {"below": 0, "trials": 6, "replicates": 50, "progress": False, "checkpoint": tmp_path / "trials"}
    calls, real = [], trial_set.analyse_in_full

    def interrupted_once(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(trial_set, "analyse_in_full", interrupted_once)
        with pytest.raises(KeyboardInterrupt):
            cbf.simulate(model, **settings, seed=7, jobs=1)
        resumed = cbf.simulate(model, **settings, jobs=1)
        assert (len(calls), resumed.provenance["seed"]) == (7, 7)
        cbf.simulate(model, **settings | {"below": 0.1}, seed=7, jobs=1)
        assert len(calls) == 13
    whole = cbf.simulate(model, **settings | {"checkpoint": None}, seed=7, jobs=2)
    pd.testing.assert_frame_equal(resumed.table, whole.table, check_exact=True)


def test_failed_analyses_are_counted_and_warned_of(monkeypatch):
    calls, real = [], SampledModel.analyse_trial

    def failing_every_third(*arguments):
        calls.append(1)
        if len(calls) % 3 == 0:
            raise np.linalg.LinAlgError
        return real(*arguments)

    monkeypatch.setattr(SampledModel, "analyse_trial", failing_every_third)
    model = cbf.GLM("y ~ 1", cbf.Planned(40), arms((30, 100)), "logistic")
    with pytest.warns(cbf.ReliabilityWarning, match="2 analyses failed"):
        row = cbf.simulate(model, below=5, priors=[cbf.Fixed(0)], trials=6, **QUICK).table.iloc[0]
    assert (row.failed, row.success) == (2, pytest.approx(4 / 6))


def test_a_plan_is_not_taken_for_groups_of_patients():
    history = pd.DataFrame({"events": [61], "patients": [200]})
    with pytest.raises(cbf.InputError, match="groups"):
        cbf.GLM("events/patients ~ 1", cbf.Planned(80), history, "logistic")


def test_dummy_outcomes_do_not_set_a_gaussian_prior():
    history = pd.DataFrame({"y": np.random.default_rng(1).normal(140, 15, 60)})
    models = (cbf.GLM("y ~ 1", pd.DataFrame({"y": np.arange(30) * step}), history, "gaussian") for step in (0.01, 9))
    one, other = (cbf.simulate(model, above=135, priors=[cbf.Fixed(0)], trials=20, **QUICK).table for model in models)
    pd.testing.assert_frame_equal(one, other)
    assert abs(one.bias[0]) < 4 * one.bias_se[0]


@pytest.mark.parametrize(
    ("right", "effect"),
    [("age_group + treatment", "treatment"), ("prior_treatment + C(arm)", "C(arm)[T.1]"), ("age_group + ifn", None)],
)
def test_a_conclusion_is_not_drawn_about_a_guessed_effect(right, effect):
    rng = np.random.default_rng(2)
    names = ["y", "age_group", "treatment", "prior_treatment", "arm", "ifn"]
    new, old = (pd.DataFrame(rng.integers(2, size=(60, 6)), columns=names) for _ in range(2))
    model, settings = cbf.GLM(f"y ~ {right}", new, old, "logistic"), {"priors": [cbf.Fixed(0)], "trials": 2, **QUICK}
    if effect is None:
        with pytest.raises(cbf.InputError, match="Name the effect"):
            cbf.simulate(model, below=0, **settings)
    else:
        assert cbf.simulate(model, below=0, **settings).provenance["settings"]["effect"] == effect


@pytest.mark.parametrize(("control", "treated", "name"), [("placebo", "active", "arm[T.placebo]"), (1, 2, "arm")])
@pytest.mark.parametrize("effect", [None, 0.7])
def test_no_drift_keeps_the_historical_arm_whatever_its_code(control, treated, name, effect):
    planned = cbf.Planned(100, allocation={"arm": {control: 1, treated: 1}})
    model = cbf.GLM("y ~ arm", planned, arms((20, 200)).assign(arm=control), "logistic")
    truth = {} if effect is None else {name: effect}
    found = cbf.simulate(model, truth=truth, drift=[0, 0.5], below=0, priors=[cbf.Fixed(0)], trials=2, **QUICK)
    np.testing.assert_allclose(found.scenarios[name], effect or 0, atol=1e-9)
    np.testing.assert_allclose(found.scenarios.sum(axis=1), special.logit(0.1) + np.array([0, 0.5]), atol=0.005)


def test_a_plan_that_would_mislead_is_refused_or_flagged():
    for misnamed in ({"allocation": {"xx": {0: 1, 1: 1}}}, {"covariates": pd.DataFrame({"xx": [0, 1]})}):
        with pytest.raises(cbf.InputError, match="uses no column of the planned"):
            cbf.GLM("y ~ x", cbf.Planned(100, **misnamed), arms((9, 95), (1, 5)), "logistic")
    totals = pd.DataFrame({"y": [300], "time": [1000]})
    with pytest.warns(cbf.ReliabilityWarning, match="totals"):
        cbf.GLM("y ~ offset(log(time))", cbf.Planned(100), totals, "poisson")
    cbf.GLM("y ~ offset(log(time))", cbf.Planned(100, covariates=pd.DataFrame({"time": [2]})), totals, "poisson")


def test_a_ratio_whose_mean_a_few_trials_make_is_flagged():
    """One trial in 150 has no control event, and its posterior mean of the ratio is astronomical."""
    history = pd.DataFrame({"y": [0, 0, 0, 1] * 25, "treatment": 0})
    model = cbf.GLM("y ~ treatment", cbf.Planned(40, allocation={"treatment": {0: 1, 1: 1}}), history, "poisson")
    options = {"truth": {"rate_ratio": 1}, "effect": "rate_ratio", "below": 1, "trials": 200, **QUICK}
    with pytest.warns(cbf.ReliabilityWarning, match="A few trials with extreme estimates of rate_ratio"):
        cbf.simulate(model, priors=[cbf.Fixed(0)], **options)
    text = str(cbf.simulate(model, priors=[cbf.Fixed(1)], **options))
    assert "CBF" not in text and "resampled" not in text
