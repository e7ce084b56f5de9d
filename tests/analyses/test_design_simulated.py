"""`design` by simulation, against enumeration and formulas. Tolerances are 3.5 of the stated errors."""

import numpy as np
import pandas as pd
import pytest
from helpers.checkpoints import read_checkpoint, write_checkpoint
from scipy import stats

import cbf_stan as cbf
from cbf_stan._models.regression.model import RegressionModel

ARMS, NONE = {"treatment": {0: 1, 1: 1}}, [cbf.Fixed(0)]
CONTROLS = pd.DataFrame({"y": np.repeat([1, 0], [60, 140]), "treatment": 0})
SMALL = {"seed": 1, "jobs": 1, "progress": False}
few_trials = pytest.mark.filterwarnings("ignore:Fewer than 10 trials", "ignore:.*new trials give the level")


def logistic(size):
    return cbf.GLM("y ~ treatment", cbf.Planned(size, allocation=ARMS), CONTROLS, "logistic")


def assert_near(row, name, expected):
    assert abs(row[name] - expected) < 3.5 * row[f"{name}_se"], (name, row[name], expected)


@pytest.mark.slow
def test_a_logistic_design_agrees_with_enumeration():
    """A normal prior of SD 10 on each logit is nearly flat, as Beta(0.01, 0.01) is."""
    options = {"truth": {"risk_difference": 0.15}, "above": 0, "alpha": 0.1, "priors": [cbf.Fixed(0.5)]}
    ends = np.array([-0.3, 0.3])
    found = cbf.design(logistic(120), **options, drift_range=ends, trials=400, **SMALL)
    row, counts = (
        found.table.iloc[0],
        cbf.Binomial(cbf.Planned(60), (60, 200), treated=cbf.Planned(60), initial=cbf.Beta(0.01, 0.01)),
    )

    def in_rates(drift):
        return stats.logistic.cdf(stats.logistic.ppf(0.3) + drift) - 0.3

    free, at_level = (
        cbf.design(counts, **options, drift_range=in_rates(ends), **more) for more in ({}, {"level": row.level})
    )
    assert_near(row, "level", free.table.level[0])
    assert_near(row, "power", free.table.power[0])
    assert_near(row, "type_i_error", at_level.table.type_i_error[0])
    assert row.worst_drift == pytest.approx(0.3) and row.type_i_error_se < 0.02
    # Most of these drifts have no trials of their own.
    for point in found.by_drift.to_dict("records"):
        for name in ("type_i_error", "power"):
            if not np.isnan(point[name]):
                assert_near(
                    point,
                    name,
                    np.interp(in_rates(point["drift"]), at_level.by_drift.drift, at_level.by_drift[name].fillna(0)),
                )


@pytest.mark.slow
def test_the_size_for_a_mean_and_its_assurance():
    old = pd.DataFrame({"y": 50 + 10 * stats.norm.ppf(np.arange(0.5, 200) / 200), "treatment": 0})
    model = cbf.GLM("y ~ treatment", cbf.Planned(60, allocation=ARMS), old, "gaussian")
    options = {"above": 0, "alpha": 0.1, "priors": NONE, "trials": 120, **SMALL}
    row = cbf.design(model, truth={"treatment": 4}, power=0.8, **options).table.iloc[0]
    assert_near(row, "size", 4 * (stats.norm.ppf([0.9, 0.8]).sum() / 0.4) ** 2)
    row = cbf.design(model, truth={"treatment": [-1, 3, 5, 7]}, level=0.9, **options).table.iloc[0]
    chances = stats.norm.cdf(np.array([-1, 3, 5, 7]) / (20 / 60**0.5) - stats.norm.ppf(0.9))
    assert_near(row, "assurance", chances.mean())
    assert_near(row, "power", chances[1:].mean())
    assert_near(row, "average_type_i_error", 0.1)


def test_a_survival_design_agrees_with_schoenfeld_and_is_reweighted():
    rng = np.random.default_rng(1)
    old = pd.DataFrame({"time": rng.exponential(10, 100), "event": 1, "treatment": 0})
    model = cbf.Survival(
        "Surv(time, event) ~ treatment", cbf.Planned(100, allocation=ARMS, accrual=5, events=70), old, "exponential"
    )
    found = cbf.design(
        model, truth={"treatment": 0}, below=0.4, alpha=0.1, drift_range=(0, 0.1), priors=NONE, trials=100, **SMALL
    )
    assert_near(found.table.iloc[0], "power", stats.norm.cdf(0.4 * 70**0.5 / 2 - stats.norm.ppf(0.9)))
    assert found.by_drift.query("in_range").type_i_error.notna().sum() >= 9


CENTRES = """
data { int N; vector[N] weight; vector[N] y; vector[N] treatment; array[N] int centre; }
parameters { real mu; real b_treatment; vector[2] u; }
model {
  mu ~ normal(0, 5); b_treatment ~ normal(0, 5); u ~ normal(0, 0.2);
  for (n in 1:N) target += weight[n] * normal_lpdf(y[n] | mu + b_treatment * treatment[n] + u[centre[n]], 1);
}
generated quantities { array[N] real y_rep = normal_rng(mu + b_treatment * treatment + u[centre], 1); }
"""
MEASURED = pd.DataFrame({"y": stats.norm.ppf(np.arange(0.5, 20) / 20), "treatment": 0})


@pytest.mark.slow
@pytest.mark.exhaustive
@few_trials
def test_a_custom_model_and_one_whose_trials_cannot_be_reweighted(tmp_path):
    """Each trial at a new centre draws that centre's effect, so no trial can stand for another drift."""
    (file := tmp_path / "centres.stan").write_text(CENTRES)

    def drifts_with_an_error(centre):
        planned = cbf.Planned(20, allocation=ARMS, covariates=pd.DataFrame({"centre": [centre] * 20}))
        model = cbf.CustomModel(file, planned, MEASURED.assign(centre=1), "y")
        options = {"truth": {"b_treatment": 1}, "above": 0, "drift_range": {"mu": (0, 0.2)}, "priors": NONE}
        return cbf.design(model, **options, trials=10, **SMALL).by_drift.query("in_range").type_i_error.notna().sum()

    assert drifts_with_an_error(centre=1) == 9
    with pytest.warns(cbf.ReliabilityWarning, match="cannot be reweighted"):
        assert drifts_with_an_error(centre=2) == 3


@few_trials
def test_the_check_has_trials_of_its_own_and_a_run_resumes(tmp_path, capsys):
    """The outcome is continuous, so two trials have the same results only if they have the same seed."""
    model = cbf.GLM("y ~ treatment", cbf.Planned(60, allocation=ARMS), MEASURED, "gaussian")
    file = tmp_path / "steps"
    options = {"truth": {"treatment": 1}, "above": 0, "trials": 10, "priors": NONE, "checkpoint": file, **SMALL}
    before = cbf.design(model, **options)
    _, steps = read_checkpoint(file)
    in_full = [str(rows) for label, rows in steps if "full analyses" in label]
    assert len(set(in_full)) == len(in_full) == before.diagnostics["in_full"] > 30
    pd.testing.assert_frame_equal(cbf.design(model, **options | {"progress": True}).table, before.table)
    assert f"{len(steps)} steps are done" in capsys.readouterr().err
    assert len(read_checkpoint(file)[1]) == len(steps)


def test_a_level_that_fails_its_check_twice_is_flagged(tmp_path, monkeypatch):
    """A sound level seldom fails, so the run resumes from a checkpoint in which every trial of a check succeeded.

    The screen is left out, so that the checkpoint holds every trial's analysis.
    """
    monkeypatch.setattr(RegressionModel, "screen", lambda *_: None)
    file = tmp_path / "steps"
    options = {"truth": {"treatment": -1}, "below": 0, "alpha": 0.25, "trials": 40, "priors": NONE, "checkpoint": file}

    def resume_with_failed(check):
        header, steps = read_checkpoint(file)
        for label, rows in steps:
            if f": {check}," in label and "round" in label:
                rows[0][0] = 1.0  # the posterior probability of the rule's event
        write_checkpoint(file, header, steps)
        return cbf.design(logistic(60), **options, **SMALL)

    sound = cbf.design(logistic(60), **options, **SMALL)
    chosen_again = resume_with_failed("check")
    assert chosen_again.diagnostics["analyses"] > sound.diagnostics["analyses"]
    assert_near(chosen_again.table.iloc[0], "type_i_error", 0.25)
    with pytest.warns(cbf.ReliabilityWarning, match="1.000, which is clearly above 0.25"):
        resume_with_failed("second check")


@pytest.mark.parametrize("span", [(-0.5, 0.5), (-0.13, 0.4), None])
def test_the_power_lies_in_its_range_and_a_warning_points_to_the_caller(span):
    model = cbf.GLM("y ~ treatment", cbf.Planned(40, allocation=ARMS), MEASURED, "gaussian")
    with pytest.warns(cbf.ReliabilityWarning, match="Fewer than 10 trials") as caught:
        found = cbf.design(model, truth={"treatment": 0.8}, above=0, drift_range=span, priors=NONE, trials=300, **SMALL)
    row = found.table.iloc[0]
    assert row.lowest_power <= row.power <= row.highest_power and caught[0].filename == __file__
    assert found.by_drift.query("drift == 0").power_se.tolist() == [row.power_se]
