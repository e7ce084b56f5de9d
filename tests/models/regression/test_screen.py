"""Screened simulations, against the full analysis of the same trials and against enumeration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers.checkpoints import read_checkpoint, write_checkpoint
from helpers.own_sigma import study
from scipy import stats

import cbf_stan as cbf
from benchmarks import screening
from benchmarks.generated import KINDS, generated_trial
from cbf_stan._models.regression import screen
from cbf_stan._models.regression.model import RegressionModel

pytestmark = pytest.mark.filterwarnings("ignore:The simulated trials take their censoring")

RUN = {"seed": 1, "jobs": 1, "progress": False}
HALF = [cbf.Fixed(0.5)]
MEASURES = ("success", "bias", "rmse", "coverage", "width")


def in_full(function, *arguments, **options):
    """Return the result with every trial analysed in full. A seed gives the same trials on both routes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RegressionModel, "screen", lambda *_: None)
        return function(*arguments, **options)


def assert_same_as_in_full(model, share=0.5, **options):
    """Return the screened simulation, which differs from the full one by under a share of its stated errors.

    The full analysis has noise of its own, which may turn one trial's outcome.
    """
    found, full = cbf.simulate(model, **options, **RUN), in_full(cbf.simulate, model, **options, **RUN)
    assert full.diagnostics["screened"] == 0
    for name in MEASURES:
        allowed = share * found.table[f"{name}_se"] + (name in ("success", "coverage")) / options["trials"]
        allowed += 0.002 * found.table.width * (name == "width")
        assert ((found.table[name] - full.table[name]).abs() <= allowed).all(), name
    return found


def two_arms(controls, treated, history=(10, 100)):
    past = pd.DataFrame({"y": np.repeat([1, 0], [history[0], history[1] - history[0]]), "treatment": 0})
    planned = cbf.Planned(controls + treated, allocation={"treatment": {0: controls, 1: treated}})
    return cbf.GLM("y ~ treatment", planned, past, "logistic")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "cure"])
def test_every_regression_is_screened(kind):
    model = generated_trial(kind, seed=1, size=120).model()
    found = assert_same_as_in_full(model, truth={"trt": -0.5}, below=0, priors=HALF, trials=50)
    assert found.diagnostics["screened"] >= 25 and found.diagnostics["audits_failed"] == 0
    assert found.diagnostics["screen_error"] < 0.02


@pytest.mark.parametrize(
    ("kind", "effect", "threshold"),
    [("logistic", "risk_difference", 0), ("logistic", "risk_ratio", 1), ("weibull", "rmst_difference", 3)],
)
def test_a_contrast_is_screened(kind, effect, threshold):
    model = generated_trial(kind, seed=1, size=120).model()
    found = assert_same_as_in_full(model, truth={"trt": -0.5}, effect=effect, below=threshold, priors=HALF, trials=50)
    assert found.diagnostics["screened"] >= 25


@pytest.mark.slow
def test_priors_on_delta_under_conflict_and_with_a_coefficient_that_is_not_borrowed():
    model = generated_trial("logistic", seed=2, size=120).model(not_borrowed="x")
    priors = [cbf.Beta(0.5, 0.5), cbf.BetaMixture([cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], [0.5, 0.5])]
    found = assert_same_as_in_full(model, drift=[0.7], above=0, priors=priors, trials=40)
    assert found.diagnostics["screened"] >= 30


@pytest.mark.slow
def test_a_history_with_its_own_sd():
    model = cbf.GLM("y ~ treated", study(1, 60, 0, 1), study(2, 300, 0, 3), "gaussian", not_borrowed="sigma")
    found = assert_same_as_in_full(model, truth={"sigma": 1}, drift=[0.8], above=0, priors=HALF, trials=50)
    assert found.diagnostics["screened"] >= 25 and found.diagnostics["screen_error"] < 0.02


def test_a_delta_for_each_study():
    trial = generated_trial("logistic", seed=1, size=120)
    histories = [generated_trial("logistic", seed, size=60, drift=0.6 * seed).historical for seed in range(2)]
    model = cbf.GLM("y ~ trt", trial.current, histories, "logistic", deltas="each")
    found = assert_same_as_in_full(model, above=0, priors=[cbf.Beta(1, 1)], trials=32)
    assert found.diagnostics["screened"] >= 8 and found.diagnostics["screen_error"] < 0.02


@pytest.mark.slow
def test_cbf_and_empirical_bayes_agree_with_the_full_analysis():
    options = {"drift": [0.4], "above": 0, "level": 0.8, "priors": ["CBF", cbf.EmpiricalBayes()], "trials": 150, **RUN}
    found = cbf.simulate(two_arms(80, 80, (60, 200)), **options)
    full = in_full(cbf.simulate, two_arms(80, 80, (60, 200)), **options)
    assert found.diagnostics["screened"] > 150
    for name in (*MEASURES, "mean_delta"):
        assert ((found.table[name] - full.table[name]).abs() < found.table[f"{name}_se"]).all(), name


@pytest.mark.slow
def test_priors_with_no_delta_pass_an_audit_against_stan():
    priors = [cbf.MAP(0.8), cbf.SAM(0.15, informative=cbf.MAP()), cbf.Commensurate()]
    found = cbf.simulate(two_arms(60, 60, (60, 200)), drift=[0.4], above=0, priors=priors, trials=60, **RUN)
    assert found.diagnostics["audits_failed"] == 0 and found.diagnostics["screened"] > 100


@pytest.mark.filterwarnings("ignore:The initial prior moves")
def test_a_robust_priors_full_analysis_is_its_fit():
    """With two trials, both are analysed in full. Their outcomes are all but certain, so a fit can repeat them."""
    rows = pd.DataFrame({"y": [0], "n": [12]})
    model, prior = cbf.GLM("y/n ~ 1", rows, pd.DataFrame({"y": [6], "n": [40]}), "logistic", initial_sd=2), cbf.MAP(0.5)
    found = cbf.simulate(model, truth={"Intercept": -20}, below=-2, priors=[prior], trials=2, **RUN).table.iloc[0]
    posterior = cbf.fit(model, prior, seed=1, jobs=1)
    fitted = posterior.summary().loc["Intercept"]
    assert found.bias - 20 == pytest.approx(
        fitted["mean"], abs=4 * fitted.sd * (1.5 / posterior.diagnostics["ess"]) ** 0.5
    )


def test_twelve_controls_at_a_risk_of_a_tenth_take_the_slower_route():
    options = {"truth": {"treatment": 1.0}, "above": 0, "priors": [cbf.Fixed(0)], "trials": 80}
    found = assert_same_as_in_full(two_arms(12, 24), **options)
    # Over a quarter of the trials have no control event.
    assert found.diagnostics["in_full"] > 40


@pytest.mark.filterwarnings("ignore:In one scenario")
def test_separation_takes_the_slower_route():
    options = {"truth": {"treatment": -4.0}, "below": 0, "priors": HALF, "trials": 40}
    assert assert_same_as_in_full(two_arms(20, 20, (30, 100)), **options).diagnostics["screened"] < 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In one scenario")
def test_a_cure_model_whose_plateau_is_not_seen_takes_the_slower_route():
    trial = generated_trial("cure", seed=1, size=120)
    trial = trial.changed(lambda table: table.assign(y=table.y * (table.time < 8), time=table.time.clip(upper=8)))
    options = {"effect": "cure_difference", "above": 0, "truth": {"trt": -1}, "priors": [cbf.Fixed(1)], "trials": 24}
    counts = assert_same_as_in_full(trial.model("trt"), **options).diagnostics
    assert counts["screened"] == 0 and counts["audits_failed"] > 0


def shift_the_screen(monkeypatch, by):
    """Make the screen wrong under a fixed δ, by moving every posterior this many SDs."""
    real = screen.marginals

    def shifted(*arguments):
        found = real(*arguments)
        return replace(found, centre=found.centre + by * np.exp(found.log_scale))

    monkeypatch.setattr(screen, "marginals", shifted)


WIDE = {"truth": {"treatment": 0.6}, "above": 0, "priors": HALF}


def test_the_audit_turns_away_a_screen_that_is_wrong(monkeypatch):
    shift_the_screen(monkeypatch, 0.1)
    found = assert_same_as_in_full(two_arms(80, 80, (60, 200)), share=1e-9, **WIDE, trials=60)
    assert (found.diagnostics["screened"], found.diagnostics["audits_failed"]) == (0, 3)
    assert "Laplace" not in str(found)


def test_a_small_error_is_measured_corrected_and_stated(monkeypatch):
    model = generated_trial("gaussian", seed=1, size=100).model()
    options = {"truth": {"trt": 1.0}, "above": 0, "priors": HALF, "trials": 4000, **RUN}
    sound = cbf.simulate(model, **options)
    shift_the_screen(monkeypatch, 0.03)
    found = cbf.simulate(model, **options)
    row, right = found.table.iloc[0], sound.table.iloc[0]
    assert found.diagnostics["screen_error"] == pytest.approx(0.03, abs=0.006)
    assert found.diagnostics["screened"] > 3500 and "Laplace" in str(found)
    # Uncorrected, the bias would be off by two of its errors, and the power by one and a half.
    assert abs(row.bias - right.bias) < 0.2 * row.bias_se and abs(row.success - right.success) < 0.4 * row.success_se
    assert row.success_se > 1.02 * np.sqrt(row.success * (1 - row.success) / 4000)


def test_a_screened_run_resumes_and_ignores_jobs(tmp_path):
    model, file = two_arms(80, 80, (60, 200)), tmp_path / "steps"
    options = {**WIDE, "drift_range": (0, 0.2), "trials": 400, "seed": 3, "progress": False}
    whole = cbf.design(model, **options, jobs=2, checkpoint=file)
    header, steps = read_checkpoint(file)
    write_checkpoint(file, header, steps[::2])
    resumed = cbf.design(model, **options, jobs=1, checkpoint=file)
    pd.testing.assert_frame_equal(resumed.table, whole.table, check_exact=True)
    assert resumed.diagnostics == whole.diagnostics and len(read_checkpoint(file)[1]) == len(steps)


def test_a_designs_checkpoint_of_format_1_is_resumed_whole_on_the_full_route(tmp_path):
    model, file = two_arms(30, 30, (60, 200)), tmp_path / "steps"
    options = {**WIDE, "alpha": 0.3, "trials": 40, "checkpoint": file, **RUN}
    before = in_full(cbf.design, model, **options)
    header, steps = read_checkpoint(file)
    # Format 1 kept each trial's log likelihoods beside its rows.
    steps = [[label, [rows, []]] for label, rows in steps if "round" in label]
    write_checkpoint(file, header | {"format_version": 1}, steps)
    pd.testing.assert_frame_equal(cbf.design(model, **options).table, before.table, check_exact=True)
    assert [step for step in read_checkpoint(file)[1] if "screening" not in step[0]] == steps


@pytest.mark.slow
@pytest.mark.exhaustive
def test_over_twenty_seeds_a_design_misses_the_enumerated_one_by_its_stated_errors():
    errors = np.array([screening.standardized_errors(cbf.Fixed(0.5), seed, 1000, jobs=1) for seed in range(1, 21)])
    assert (np.abs(errors.mean(axis=0)) < 3.3 / np.sqrt(20)).all()
    assert 0.001 < stats.chi2.cdf((errors**2).sum(), errors.size) < 0.999
