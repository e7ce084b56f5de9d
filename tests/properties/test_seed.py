"""The seed decides nothing: where another seed could change the conclusion, the result warns."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from benchmarks.generated import generated_trial
from cbf_stan._commands.cli import main
from cbf_stan._math.criterion import NULL, Criterion

RUN = {"jobs": 1, "progress": False}
TREATED = pd.DataFrame({"y": [1] * 17 + [0] * 23, "trt": 1})
CONTROLS = pd.DataFrame({"y": [1] * 50 + [0] * 150, "trt": 0})
SMALL_GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(3, 3)]


def flat(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize("name", ["trt", "x"])
def test_with_no_concurrent_controls_the_null_is_kept_for_every_seed(name):
    model = cbf.GLM(f"y ~ {name}", *(s.rename(columns={"trt": name}) for s in (TREATED, CONTROLS)), "logistic")
    for seed in range(3):
        with pytest.warns(cbf.ReliabilityWarning):
            calibration = cbf.calibrate(model, seed=seed, replicates=100, **RUN)
        assert calibration.prior == cbf.Beta(1, 1) and len(calibration.stability) == 1
        assert "not randomized" in calibration.warnings[0] and "can't tell" in calibration.warnings[1]


@pytest.mark.parametrize("kind", ["gaussian", "weibull"])
def test_shared_slopes_do_not_stand_in_for_controls(kind):
    trial = generated_trial(kind, 1)
    model = replace(trial, current=trial.current.query("trt == 1")).model()
    with pytest.warns(cbf.ReliabilityWarning):
        calibration = cbf.calibrate(model, seed=1, grid=SMALL_GRID, replicates=100, **RUN)
        options = {"truth": {"trt": 0}, "below": 0, "trials": 2, "grid": SMALL_GRID, "seed": 1}
        simulated = cbf.simulate(model, priors=["CBF", cbf.Beta(1, 1)], **options, **RUN)
    assert calibration.table.log_bf.max() > 0.05 and calibration.prior == cbf.Beta(1, 1)
    assert simulated.table.mean_delta[0] == simulated.table.mean_delta[1]
    assert "not randomized" in flat(simulated)


def test_a_history_of_both_arms_can_be_compared_with_a_treated_arm():
    both = pd.concat([CONTROLS, TREATED, TREATED])
    with pytest.warns(cbf.ReliabilityWarning, match="not randomized"):
        calibration = cbf.calibrate(cbf.GLM("y ~ trt", TREATED, both, "logistic"), seed=1, grid=SMALL_GRID, **RUN)
    assert calibration.prior == cbf.Beta(6, 0.5)


def test_every_conclusion_says_that_it_is_not_randomized(tmp_path):
    model = cbf.GLM("y ~ trt", TREATED, CONTROLS, "logistic")
    with pytest.warns(cbf.ReliabilityWarning):
        posterior = cbf.fit(model, cbf.Fixed(0.5), seed=1, **RUN)
        tipping = cbf.tipping_point(model, above=0, seed=1, **RUN)
    assert "not randomized" in flat(str(tipping).split("Fixed delta")[0])
    loaded = cbf.load(posterior.save(tmp_path))
    page = loaded.report(tmp_path / "page.html", above=0).read_text(encoding="utf-8")
    assert "not randomized" in page.split('class="lead"')[1].split("</p>")[0]


def test_a_study_indicator_leaves_nothing_to_choose_by():
    trial = generated_trial("logistic", 1)
    model = replace(trial, current=trial.current.assign(new=1), historical=trial.historical.assign(new=0))
    with pytest.warns(cbf.ReliabilityWarning):
        priors = {cbf.calibrate(model.model("trt + new"), seed=seed, replicates=100, **RUN).prior for seed in range(3)}
    assert priors == {cbf.Beta(1, 1)}


def test_stability_allows_for_the_error_that_all_replicates_share():
    """The observed log Bayes factor is one error above 0, so the null wins in Φ(−1) of the repeats."""
    excess = np.random.default_rng(0).normal(0, 1e-6, (1, 500))
    criterion = Criterion(np.array([0.02]), excess, np.ones_like(excess), np.zeros(1), shared_errors=np.array([[0.02]]))
    choices = criterion.resampled_selections(0.75, np.random.default_rng(1), 2000)
    assert (choices == NULL).mean() == pytest.approx(0.1587, abs=4 * (0.16 * 0.84 / 2000) ** 0.5)


def test_a_conclusion_that_seeds_disagree_on_is_flagged_in_every_run(tmp_path, capsys):
    trial = generated_trial("logistic", 3)
    trial.current.to_csv(tmp_path / "new.csv", index=False)
    trial.historical.to_csv(tmp_path / "old.csv", index=False)
    command = ["fit", "--current", str(tmp_path / "new.csv"), "--historical", str(tmp_path / "old.csv"), "--json"]
    command += ["--family", "logistic", "--formula", "y ~ trt + x", "--prior", "Fixed(0.5)", "--below", "0"]

    def run(seed, level):
        assert main([*command, "--seed", str(seed), "--level", repr(level), "--draws", "500"]) == 0
        record = json.loads(capsys.readouterr().out)
        return record["probability"]["value"], any("another seed" in text for text in record["warnings"])

    level = np.mean([run(seed, 0.5)[0] for seed in range(4)]).item()
    values, flagged = zip(*(run(seed, level) for seed in range(4)), strict=True)
    assert min(values) < level < max(values) and all(flagged)
    assert not run(0, level - 0.01)[1]
