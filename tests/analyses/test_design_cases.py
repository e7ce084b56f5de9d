"""`design` in awkward cases: the truths that it runs, ranges that cannot occur, and levels near 0."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._analyses.design import run

NONE, QUIET = [cbf.Fixed(0)], {"jobs": 1, "progress": False}
PLACEBO = "arm[T.Placebo]"


def counts(history=(40, 200)):
    return cbf.Binomial(cbf.Planned(60), history, treated=cbf.Planned(60))


def logistic(*arms):
    history = pd.DataFrame({"y": np.repeat([1, 0], [60, 140]), "arm": arms[0]})
    return cbf.GLM("y ~ arm", cbf.Planned(90, allocation={"arm": dict.fromkeys(arms, 1)}), history, "logistic")


@pytest.fixture
def truths(monkeypatch):
    """The function from (null, drift) to the true values that a design would simulate."""

    class Stop(Exception):
        pass

    def stop(question, trials, model, *_):
        raise Stop(lambda null, drift: question.values(model, null, drift))

    def ask(model, **options):
        with pytest.raises(Stop) as stopped:
            cbf.design(model, priors=NONE, **options, **QUIET)
        return stopped.value.args[0]

    monkeypatch.setattr(run, "_assessor", stop)
    return ask


@pytest.mark.parametrize(
    ("effect", "rule"),
    [(PLACEBO, {"below": 0}), ("risk_difference", {"above": 0}), ("risk_difference", {"above": -0.1})],
)
def test_the_null_keeps_the_control_arm_where_the_intercept_is_the_treated_arm_s(truths, effect, rule):
    at = truths(logistic("Placebo", "Active"), truth={"Intercept": 0.5, PLACEBO: -0.7}, effect=effect, **rule)
    for drift in (0, 0.3):
        null = at(True, drift)
        assert null["Intercept"] + null[PLACEBO] == pytest.approx(-0.2 + drift)
        assert null[effect] == pytest.approx(*rule.values())


def test_the_null_keeps_a_third_arm(truths):
    truth = {"Intercept": 0.5, "arm[T.Low]": -0.2, PLACEBO: -0.8}
    null = truths(logistic("Placebo", "High", "Low"), truth=truth, effect="risk_difference[High]", above=0)(True, 0)
    assert null["Intercept"] + np.array([0, null["arm[T.Low]"], null[PLACEBO]]) == pytest.approx([-0.3, 0.3, -0.3])


def test_the_null_keeps_a_baseline_hazard_under_drift(truths):
    history = pd.DataFrame({"time": np.linspace(0.1, 3, 40), "event": 1, "arm": "Placebo"})
    planned = cbf.Planned(60, allocation={"arm": {"Placebo": 1, "Active": 1}}, accrual=1, follow_up=2)
    model = cbf.Survival("Surv(time, event) ~ arm", planned, history, "exponential")
    name = next(iter(truths(model, truth={PLACEBO: 0.5}, effect=PLACEBO, above=0)(True, 0)))
    null = truths(model, truth={name: -1, PLACEBO: 0.5}, effect=PLACEBO, above=0)(True, 0.2)
    assert null[name] + null[PLACEBO] == pytest.approx(-0.3)


@pytest.mark.parametrize(("model", "control"), [(counts(), {"theta": 0.05}), (logistic(0, 1), {"Intercept": -3})])
def test_a_control_rate_that_leaves_no_room_for_the_margin_is_not_swapped_for_the_history_s(model, control):
    with pytest.raises(cbf.InputError, match=r"No trial has a true risk_difference of -0\.1"):
        cbf.design(model, truth=control | {"risk_difference": 0}, above=-0.1, priors=NONE, trials=10, **QUIET)


def test_a_margin_needs_no_room_at_the_history_s_rate():
    options = {"truth": {"theta": 0.3, "risk_difference": 0}, "above": -0.1, "priors": NONE}
    rare, usual = (cbf.design(counts(history), **options).table for history in ((4, 100), (30, 100)))
    assert rare.power[0] == pytest.approx(usual.power[0]) and rare.level[0] == usual.level[0]


@pytest.mark.parametrize("ends", [(-0.5, -0.5), (-0.5, -0.3), (0.85, 0.95)])
def test_a_range_with_no_possible_drift_is_refused(ends):
    with pytest.raises(cbf.InputError, match="No drift in drift_range is possible"):
        cbf.design(counts(), truth={"risk_difference": 0.15}, above=0, drift_range=ends, priors=NONE)


def test_a_drift_that_the_threshold_undoes_is_refused():
    with pytest.raises(cbf.InputError, match="arm cannot drift"):
        options = {"drift_range": {"arm": (-0.2, 0.2)}, "priors": NONE, "trials": 10}
        cbf.design(logistic(0, 1), truth={"risk_difference": 0.15}, above=0, **options, **QUIET)


def one_mean(threshold):
    model = cbf.Normal(cbf.Planned(30), historical=(1500, 30), sd=300)
    return cbf.design(model, truth={"theta": threshold + 150}, above=threshold, priors=[cbf.Fixed(1)])


def test_a_level_near_0_keeps_its_digits():
    """With one arm, every prior gives the z test."""
    found = one_mean(1700)
    assert found.table.power[0] == pytest.approx(stats.norm.cdf(150 / 300 * 30**0.5 - 1.96), abs=0.002)
    assert "0.0000 " not in str(found)


def test_it_says_so_if_the_level_is_too_near_0_to_find():
    assert "too near 0" in " ".join(str(one_mean(2000)).split())


@pytest.mark.parametrize("history", [(0, 100), (40, 200)])
def test_two_rates_are_the_same_truth_as_their_ratio(history):
    by_rates, by_ratio = (
        cbf.design(counts(history), truth={"theta": 0.1} | treated, effect="risk_ratio", above=1, priors=NONE).table
        for treated in ({"theta_treated": 0.3}, {"risk_ratio": 3})
    )
    pd.testing.assert_frame_equal(by_rates, by_ratio)


@pytest.mark.parametrize(("ends", "said"), [((-0.1, -0.1), True), ((-0.1, -0.05), True), ((-0.1, 0), False)])
def test_it_says_so_if_the_power_is_from_outside_the_range(ends, said):
    found = cbf.design(counts(), truth={"risk_difference": 0.15}, above=0, drift_range=ends, priors=[cbf.Fixed(1)])
    text = " ".join(str(found).split())
    assert ("which is outside the range" in text) == said
    assert f"{found.table.lowest_power[0]:.3f}" in text
