"""Simulated trials with a published history take from `truth` what the publication cannot give."""

import numpy as np
import pytest
from helpers.publications import ARM, RUN, model, planned, trial
from scipy import stats
from scipy.special import expit

import cbf_stan as cbf
from cbf_stan._models.front import check_model

X = trial().x.to_numpy()


def true_values(public, truth, drift=None):
    return check_model(public, planned=True).as_design().given_truths([truth]).true_values(truth, drift or {})


def test_a_plan_must_describe_its_patients():
    with pytest.raises(cbf.InputError, match="lacks x, trt, years, and a Published"):
        model("poisson arm", cbf.Planned(80))
    with pytest.raises(cbf.InputError, match="must say how long it lasts"):
        model("survival effect", planned(events=50))
    assert check_model(model("survival effect", planned(events=50), horizon=12), planned=True).info.horizon == 12


@pytest.mark.parametrize(
    ("case", "missing"),
    [
        ("logistic arm", "x"),
        ("logistic effect", r"control_risk \(the risk in the control arm; or else give Intercept\), x"),
        ("gaussian effect", r"control_mean \(.*\), x, sigma"),
        ("survival effect", r"control_survival \(survival at time 23 in the .* log_hazard\[1\]\), x"),
    ],
)
def test_the_error_lists_what_truth_lacks(case, missing):
    plan = planned(follow_up=24) if case.startswith("survival") else planned()
    with pytest.raises(cbf.InputError, match=rf"Add to truth \(--truth\): {missing}\.$"):
        cbf.simulate(model(case, plan), truth={"trt": 0}, below=0, **RUN)


def test_the_control_arm_has_the_published_risk_on_average_however_it_is_coded():
    values = true_values(model("logistic arm", planned()), {"x": 1.5, "risk_difference": -0.1})
    control, treated = (expit(values["Intercept"] + 1.5 * X + values["trt"] * arm).mean() for arm in (0, 1))
    assert (control, treated) == pytest.approx((43 / 107, 43 / 107 - 0.1))
    turned = true_values(model("logistic arm", control={"trt": 1}), {"x": 1.5, "trt": 0.7})
    assert expit(turned["Intercept"] + 0.7 + 1.5 * X).mean() == pytest.approx(43 / 107)
    drifted = true_values(model("logistic arm", planned()), {"x": 1.5}, {"Intercept": 0.3})
    assert (drifted["Intercept"], drifted["trt"]) == pytest.approx((values["Intercept"] + 0.3, 0))


def test_a_published_rate_and_a_published_sd_are_those_of_all_the_controls():
    values = true_values(model("poisson arm", planned()), {"x": 0.4})
    assert np.average(np.exp(values["Intercept"] + 0.4 * X), weights=trial().years) == pytest.approx(210 / 200)
    values = true_values(model("gaussian arm", planned()), {"x": 4})
    assert (values["Intercept"] + 4 * X.mean(), values["sigma"] ** 2 + 16 * X.var()) == pytest.approx((120, 11**2))
    with pytest.raises(cbf.InputError, match="add sigma to truth"):
        true_values(model("gaussian arm", planned()), {"x": 40})
    assert true_values(model("gaussian arm", planned()), {"x": 40, "sigma": 3})["sigma"] == pytest.approx(3)


def test_survival_at_the_horizon_sets_the_baseline():
    public = model("survival effect", planned(accrual=12, follow_up=18), horizon=12, breaks=[6])
    values = true_values(public, {"control_survival": 0.4, "x": 0.4})
    assert values["log_hazard[1]"] == values["log_hazard[2]"] and values["trt"] == pytest.approx(np.log(0.61))
    assert np.exp(-np.exp(values["log_hazard[1]"] + 0.4 * X) * 12 / 30).mean() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"control_risk": 30}, "cannot be 30"),
        ({"control_risk": 0}, "cannot be 0"),
        ({"control_risk": 0.3, "Intercept": 0}, "Give one of them"),
        ({"control_rate": 0.3}, "Did you mean 'control_risk'"),
    ],
)
def test_an_impossible_control_arm_is_refused(truth, message):
    with pytest.raises(cbf.InputError, match=message):
        true_values(model("logistic effect", planned()), truth | {"x": 0})


def test_an_optimal_prior_needs_a_publication_that_gives_everything():
    with pytest.raises(cbf.InputError, match="does not give them all"):
        cbf.optimal_prior(model("logistic effect", planned()), difference=1)


@pytest.mark.slow
def test_borrowing_an_effect_raises_the_type_one_error_as_normal_theory_says():
    """The outcome is far from 0 in its own SDs, so the default prior must take its scale from the truth."""
    published, se = cbf.Published(effect=(-3, 2)), 10 * np.sqrt(4 / 200)
    public = cbf.GLM("score ~ trt", cbf.Planned(200, allocation={"trt": {0: 1, 1: 1}}), published, "gaussian")
    truth = {"control_mean": 1e5, "sigma": 10, "trt": 0}
    table = cbf.simulate(public, truth=truth, below=0, priors=[cbf.Fixed(0), cbf.Fixed(1)], trials=4000, **RUN).table
    pooled = stats.norm.cdf(se * (3 / 2**2 - 1.96 * np.sqrt(1 / se**2 + 1 / 2**2)))
    for found, expected in zip(table.success, (0.025, pooled), strict=True):
        assert found == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / 4000))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_design_keeps_the_slopes_under_the_null_and_frees_a_contrast():
    public = model("logistic arm", planned(200), ARM)
    truth = {"x": 0.8, "risk_difference": -0.2}
    found = cbf.design(public, truth=truth, effect="trt", below=0, priors=[cbf.Fixed(0), cbf.Fixed(1)], **RUN)
    assert found.table.power[1] > found.table.power[0] > 0.8
