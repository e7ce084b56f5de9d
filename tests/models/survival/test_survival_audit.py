"""Ways in which a survival model could mislead in silence, on simulated data."""

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf

FORMULA = "Surv(time, event) ~ treatment + age"
RATE = 0.08


def study(size, seed, arms):
    rng, treatment = np.random.default_rng(seed), np.arange(size) % arms
    age = rng.normal(size=size)
    time, end = rng.exponential(size=size) / (RATE * np.exp(0.4 * age - 0.5 * treatment)), rng.uniform(12, 36, size)
    return pd.DataFrame({"time": np.minimum(time, end), "event": (time <= end) * 1, "treatment": treatment, "age": age})


NEW, OLD = study(120, 1, 2), study(150, 2, 1)


def planned(**timing):
    return cbf.Planned(200, allocation={"treatment": {0: 1, 1: 1}}, **(timing or {"accrual": 12, "follow_up": 18}))


def simulated(model, **options):
    return cbf.simulate(model, priors=[cbf.Fixed(0)], trials=2, seed=1, jobs=1, progress=False, **options)._record


def with_age_as(name, current, baseline="piecewise", **options):
    frames = (each.rename(columns={"age": name}) if isinstance(each, pd.DataFrame) else each for each in (current, OLD))
    return cbf.Survival(FORMULA.replace("age", name), *frames, baseline, **options)


@pytest.mark.parametrize("name", ["baseline", "theta"])
def test_drift_moves_the_hazard_whatever_a_covariate_is_called(name):
    model = with_age_as(name, planned(), breaks=[8])
    still, moved = (each.values for each in simulated(model, truth={"treatment": 0}, below=0, drift=[0, 0.5]).scenarios)
    assert [moved[key] - still[key] for key in still] == pytest.approx([0.5, 0.5, 0, 0])


def test_a_regression_s_covariate_named_baseline_is_not_the_default_to_drift():
    model = cbf.GLM("event ~ 0 + treatment + baseline", planned(seed=0), OLD.assign(baseline=OLD.age), "logistic")
    with pytest.raises(cbf.InputError, match="Name the parameter that drifts"):
        simulated(model, effect="treatment", below=0, drift=[0.5])


def test_not_borrowing_baseline_is_refused_if_a_covariate_has_that_name():
    with pytest.raises(cbf.InputError, match="Intercept"):
        with_age_as("baseline", NEW, not_borrowed="baseline")


@pytest.mark.parametrize(("name", "baseline"), [("shape", "weibull"), ("latent_rate", "cure")])
def test_a_covariate_does_not_take_the_name_of_the_baseline_s_parameter(name, baseline):
    assert {name, f"{name} (covariate)"} <= set(with_age_as(name, NEW, baseline)._model.quantities)


def test_with_an_interaction_the_rule_is_about_the_contrast_that_was_set():
    model = cbf.Survival("Surv(time, event) ~ treatment * age", planned(), OLD, "exponential")
    assert simulated(model, truth={"hazard_ratio": 1}, below=1).rule.effect == "hazard_ratio"


def test_a_simulation_warns_that_its_default_effect_points_the_other_way():
    model = cbf.Survival("Surv(time, event) ~ treatment * age", planned(), OLD, "exponential")
    with pytest.warns(cbf.ReliabilityWarning, match="Above 0 is longer survival"):
        simulated(model, truth={"treatment": -0.6}, below=0)


def test_weeks_are_told_from_months_although_the_treatment_works():
    with pytest.warns(cbf.ReliabilityWarning, match="different units"):
        cbf.Survival(FORMULA, NEW, OLD.assign(time=OLD.time * 4.35))


@pytest.mark.parametrize(("accrual", "follow_up"), [(1, 1.5), (365, 540)])
def test_a_plan_in_years_or_days_is_told_from_a_history_in_months(accrual, follow_up):
    with pytest.warns(cbf.ReliabilityWarning, match="unit of time"):
        cbf.Survival(FORMULA, planned(accrual=accrual, follow_up=follow_up), OLD)


def test_a_dropout_given_as_a_share_of_the_patients_is_noticed():
    with pytest.warns(cbf.ReliabilityWarning, match="not a share"):
        cbf.Survival(FORMULA, planned(accrual=12, follow_up=18, dropout=0.1), OLD)
    assert not cbf.Survival(FORMULA, planned(accrual=12, follow_up=18, dropout=0.005), OLD)._model.info.warnings


@pytest.mark.parametrize("timing", [{}, {"accrual": 6, "dropout": 0.01}, {"follow_up": 30}])
def test_a_trial_that_stops_on_events_reaches_its_default_horizon_and_breaks(timing):
    model = cbf.Survival(FORMULA, planned(events=60, **timing), OLD)._model
    rng = np.random.default_rng(1)
    longest = [model.schedule.censoring(rng.exponential(size=200), rng).max() for _ in range(50)]
    # In the history's unit its hazard is 1, give or take its own noise and its covariates.
    assert np.median(longest) / 2 < model.horizon < np.median(longest) * 1.25
    assert model.family.starts[-1] < np.median(longest) * 1.25


@pytest.mark.parametrize("name", ["CNSRN", "OSCNSR1N", "survived"])
def test_more_names_of_censoring_flags_are_refused(name):
    with pytest.raises(cbf.InputError, match="named like a censoring flag"):
        cbf.Survival(f"Surv(time, {name}) ~ treatment", *(each.rename(columns={"event": name}) for each in (NEW, OLD)))


def test_sam_warns_of_a_difference_above_the_historical_rate():
    model = cbf.Survival(FORMULA, NEW, OLD, "exponential")
    assert model._model.informative_weight(cbf.SAM(0.03)) < 0.01  # these studies conflict
    assert any("events per unit of time" in text for text in model._model.assumption_warnings(cbf.SAM(0.1)).warnings)
    assert not model._model.assumption_warnings(cbf.SAM(0.03)).warnings
