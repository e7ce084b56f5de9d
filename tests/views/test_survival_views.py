"""Survival curves, their predictive check, and the report and files of a survival model. The trials are simulated."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._analyses.predictive import predictive_check
from cbf_stan._analyses.report import gather_report
from cbf_stan._results.report import MISFIT, misfit_warnings
from cbf_stan._views.report import pages, reproduce
from cbf_stan._work.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")

FORMULA = "Surv(days, died) ~ arm"
RUN = {"seed": 1, "jobs": 1, "progress": False, "chains": 2, "draws": 300, "warmup": 150}


def trial(seed, size, arms=(0, 1), shapes=(1, 1)):
    rng = np.random.default_rng(seed)
    arm = np.arange(size) % len(arms)
    times = 300 * rng.weibull(np.resize(shapes, len(arms))[arm])
    ends = rng.uniform(300, 900, size)
    columns = {"days": np.minimum(times, ends), "died": (times <= ends).astype(int), "arm": np.array(arms)[arm]}
    return pd.DataFrame(columns | {"age": rng.normal(60, 8, size)})


def exact_draws(frame, column="arm"):
    """Of an exponential model with a flat prior and no borrowing, by arm, in the user's unit."""
    totals, rng = frame.groupby(column)[["died", "days"]].sum(), np.random.default_rng(0)
    return [rng.gamma(events, 1 / time, (1, 1000)) for events, time in totals.to_numpy()]


def p_values(current, column="arm"):
    current, past = (each.rename(columns={"arm": column}) for each in (current, trial(99, 60)))
    model = cbf.Survival(f"Surv(days, died) ~ {column}", current, past, "exponential")._model
    control, treated = exact_draws(current, column)
    draws = {"Intercept": np.log(control * model.family.time_unit), column: np.log(treated / control)}
    return {each.name: each.p_value for each in predictive_check(model, draws, Run(1))}


def curves_of(formula, current, past, **options):
    model = cbf.Survival(formula, current, past, "exponential", **options)._model
    return model.survival_curves({name: np.zeros((1, 4)) for name in model.quantities})


CURRENT, PAST = trial(1, 120), trial(2, 80, arms=(0,))


@pytest.fixture(scope="module")
def posterior():
    return cbf.fit(cbf.Survival(FORMULA, CURRENT, PAST, breaks=[], horizon=365), cbf.Fixed(0.5), **RUN)


def test_fitted_curves_are_those_of_the_draws_in_the_users_unit(posterior):
    curves, draws = posterior._record.survival, posterior._record.draws
    for index, arm in enumerate(curves.arms):
        rate = np.exp(draws["log_hazard[1]"] + index * draws["arm"]).ravel() * PAST.died.sum() / PAST.days.sum()
        expected = np.exp(-np.outer(rate, curves.times))
        assert arm.mean == pytest.approx(expected.mean(axis=0))
        assert np.array([arm.low, arm.high]) == pytest.approx(np.quantile(expected, [0.025, 0.975], axis=0))
    gap = np.interp(365, curves.times, curves.arms[1].mean - curves.arms[0].mean)
    assert gap == pytest.approx(posterior.contrasts().loc["survival_difference", "mean"], abs=1e-6)


@pytest.mark.parametrize("formula", [FORMULA, f"{FORMULA} * age"])
@pytest.mark.parametrize(
    "now, before, control",
    [
        ((0, 1), (0,), 0),
        ((1, 2), (1, 2), 2),
        (("Low", "Placebo", "High"), ("Placebo", "Old", "High"), "Placebo"),
        (("New",), ("Placebo",), "Placebo"),
    ],
)
def test_kaplan_meier_curves_agree_with_scipy_in_each_arm(formula, now, before, control):
    studies = trial(3, 90, now), trial(4, 60, before)
    curves = curves_of(formula, *studies, control={"arm": control})
    assert curves.arms[0].label == f"arm = {control}" and len(curves.arms) == len({*now, control})
    assert curves.left_out == (studies[1].arm == "Old").sum()
    for arm in curves.arms:
        for index, found in enumerate((arm.current, arm.historical)):
            rows = studies[index][studies[index].arm.astype(str) == arm.label.removeprefix("arm = ")]
            assert (arm.patients[index], arm.events[index]) == (len(rows), rows.died.sum())
            if rows.empty:
                assert np.isnan(found).all()
                continue
            expected = stats.ecdf(stats.CensoredData.right_censored(rows.days, rows.died == 0)).sf
            followed = curves.steps <= rows.days.max()
            assert found[followed] == pytest.approx(expected.evaluate(curves.steps[followed]))
            assert np.isnan(found[~followed][1:]).all()


@pytest.mark.parametrize("right", ["age", "1"])
def test_with_no_known_arms_all_patients_are_drawn_together(right):
    (arm,) = curves_of(f"Surv(days, died) ~ {right}", CURRENT, PAST).arms
    assert (arm.label, arm.patients) == ("All patients", [120, 80])


def test_a_loaded_posterior_draws_the_same_curves(posterior, tmp_path):
    loaded = cbf.load(posterior.save(tmp_path / "posterior.npz"))
    before, after = (
        [line.get_xydata() for axes in each.plot("survival").axes for line in axes.lines]
        for each in (posterior, loaded)
    )
    np.testing.assert_equal(before, after)
    assert len(after) == 8 and loaded.events_borrowed == pytest.approx(PAST.died.sum() / 2)
    record = json.loads(json.dumps(loaded._record.json_record()["survival"], allow_nan=False))
    assert not np.isin([*CURRENT.days, *PAST.days], record["times"] + record["steps"]).any()
    assert "Survival curves" in pages.page(gather_report(loaded._record))


def test_other_models_have_no_survival_plot():
    with pytest.raises(cbf.InputError, match="Only a fit of a Survival"):
        cbf.fit(cbf.Normal((0, 1), (0, 1)), cbf.Fixed(0)).plot("survival")


def test_the_check_shows_a_poor_baseline():
    found = p_values(trial(5, 300, shapes=(0.55, 0.55)))
    assert min(p for name, p in found.items() if name.startswith("Event rate")) < MISFIT


@pytest.mark.parametrize("column", ["arm", "marker"])
def test_the_check_shows_crossing_curves_with_or_without_known_arms(column):
    found = p_values(trial(6, 300, shapes=(0.7, 1.6)), column)
    assert [p < MISFIT for name, p in found.items() if f"trend (z), {column}" in name] == [True]


def test_the_check_is_quiet_on_sound_trials():
    """Five statistics at 1% each warn in at most 5% of trials."""
    alarms = sum(min(p_values(trial(seed, 100)).values()) < MISFIT for seed in range(10, 30))
    assert alarms <= stats.binom.ppf(0.99, 20, 0.05)


def test_the_check_with_few_events_has_one_rate():
    assert list(p_values(trial(7, 14))) == ["Event rate"]


def test_arviz_has_times_and_their_density_in_the_users_unit(posterior):
    data, draws = posterior.to_arviz(), posterior._record.draws
    assert data.observed_data["time"].values == pytest.approx(CURRENT.days.to_numpy(), rel=1e-6)
    rate = np.exp(draws["log_hazard[1]"][0, 0] + draws["arm"][0, 0] * CURRENT.arm) * PAST.died.sum() / PAST.days.sum()
    expected = CURRENT.died * np.log(rate) - rate * CURRENT.days
    assert data.log_likelihood["time"].values[0, 0] == pytest.approx(expected.to_numpy(), rel=1e-5)


def test_the_report(posterior):
    source = html.unescape(pages.page(gather_report(posterior._record, jobs=1)))
    for words in ("Survival curves", "Hazard ratio trend (z), arm = 1", "Events borrowed</th>", "compared at time 365"):
        assert words in source
    assert "Mean of time" not in source and "predictive check fails" not in source
    assert "breaks=[]" in re.search("<pre>(.*?)</pre>", source, re.DOTALL)[1]


@pytest.mark.parametrize(
    "options",
    [{"breaks": []}, {"breaks": [100, 250], "not_borrowed": "baseline"}, {"baseline": "cure", "horizon": 200}, {}],
)
def test_the_reports_code_makes_the_same_model(posterior, options):
    info = cbf.Survival(FORMULA, CURRENT, PAST, **options)._model.info
    record = replace(posterior._record, info=info, provenance={"model": info.settings})
    names = {"cbf": cbf, "current": CURRENT, "historical": PAST}
    exec(reproduce._model(record, []), names)
    assert names["model"]._model.info == info


def test_an_exponential_baseline_fails_the_check_on_e1690(data):
    formula = "Surv(failtime, failcens) ~ treatment"
    model = cbf.Survival(formula, data / "E1690.csv", data / "E1684.csv", "exponential")
    statistics = predictive_check(model._model, cbf.fit(model, cbf.Fixed(0), **RUN)._record.draws, Run(1))
    (warning,) = misfit_warnings(statistics, model._model.check_guide)
    assert "Event rate, after time 1.5" in warning and "poor baseline" in warning
