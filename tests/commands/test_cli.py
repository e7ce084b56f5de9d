"""The commands, as a user calls them."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT

import cbf_stan as cbf
from benchmarks.cases import arms
from cbf_stan._commands.cli import main

COUNTS = ["--family", "binomial", "--current", "30/100", "--historical", "20/100"]
FILES = ["--current", "new.csv", "--historical", "old.csv"]
LOGISTIC = [*FILES, "--formula", "y ~ x", "--family", "logistic", "--seed", "1", "--jobs", "1"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arms((18, 50), (10, 50)).to_csv("new.csv", index=False)
    arms((22, 60), (13, 60)).to_csv("old.csv", index=False)
    return lambda *words: (main(words), *capsys.readouterr())


def test_the_main_job_prints_a_readable_account_and_nothing_else(data):
    files = ["--current", data / "E1694.csv", "--historical", data / "E2696.csv"]
    model = ["--formula", "failind ~ age + treatment + sex + perform", "--family", "logistic", "--seed", "1"]
    done = subprocess.run(
        [sys.executable, "-m", "cbf_stan", "calibrate", *files, *model], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    text = " ".join(done.stdout.split())
    for part in (
        "Beta(6, 0.5), with median 0.96",
        "quartiles 0.89 to 0.99",
        "Beta(5.5, 0.5)",
        "Conditional odds ratio",
        "R-hat",
    ):
        assert part in text
    assert "0 divergences" in text and "Self-check passed" in text


def test_json_and_stored_results_equal_the_python_ones(run):
    status, out, _ = run("calibrate", *LOGISTIC, "--json", "--out", "my results", "--below", "0")
    found = json.loads(out)
    model = cbf.GLM("y ~ x", "new.csv", "old.csv", "logistic")
    calibration = cbf.calibrate(model, seed=1, jobs=1)
    posterior = cbf.fit(model, calibration.prior, seed=1, jobs=1)
    assert (status, found["format_version"]) == (0, 1)
    assert cbf.Beta(found["selected"]["a"], found["selected"]["b"]) == calibration.prior
    assert found["hypotheses"] == calibration.table.to_dict("records")
    assert found["posterior"] == posterior.summary().to_dict("index")
    assert found["probability"]["value"] == posterior.probability("x", below=0)
    assert found["diagnostics"]["posterior"]["divergences"] == 0
    assert {"seed", "settings", "versions", "data_hashes"} <= set(found["provenance"])
    assert str(cbf.load("my results")) == str(calibration)
    assert str(cbf.load("my results/posterior.npz")) == str(posterior)
    pd.testing.assert_series_equal(pd.read_csv("my results/calibration.csv").log_bf, calibration.table.log_bf)


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("Beta(6, 0.5)", cbf.Beta(6, 0.5)),
        ("fixed(0.25)", cbf.Fixed(0.25)),
        ("0.3 Beta(1, 6) + 0.7 Beta(6, 1)", cbf.BetaMixture([cbf.Beta(1, 6), cbf.Beta(6, 1)], [0.3, 0.7])),
        ("EmpiricalBayes", cbf.EmpiricalBayes()),
        ("RobustMAP(weight=0.2)", cbf.RobustMAP(0.2)),
        ("SAM(0.1)", cbf.SAM(0.1)),
    ],
)
def test_fit_takes_each_prior(run, text, prior):
    found = json.loads(run("fit", *COUNTS, "--prior", text, "--json")[1])
    assert found["posterior"] == cbf.fit(cbf.Binomial((30, 100), (20, 100)), prior).summary().to_dict("index")


def test_a_custom_program(run):
    program = ["--stan", str(ROOT / "tests" / "rate.stan"), "--outcome", "y"]
    found = json.loads(run("fit", *FILES, *program, "--prior", "Fixed(0.5)", "--seed", "1", "--json")[1])
    row = found["posterior"]["rate"]
    assert abs(row["mean"] - (1 + 28 + 35 / 2) / (2 + 100 + 60)) < 4 * row["mcse_mean"]


def test_compare_and_simulate(run):
    status, out, _ = run(
        "compare", *COUNTS, "--difference", "0.1", "--above", "0.2", "--out", "compared", "--report", "a.html"
    )
    assert status == 0 and "SAM" in out and "P(theta > 0.2)" in out
    assert "SAM" in str(cbf.load("compared")) and Path("compared/tipping_point.npz").exists()
    assert run("compare", *COUNTS, "--out", "compared")[0] == 0 and not list(Path("compared").glob("tipping*"))
    design = ["--family", "binomial", "--size", "40", "--historical", "20/100", "--above", "0.2"]
    found = json.loads(
        run("simulate", *design, "--drift", "0,0.1", "--alpha", "0.05", "--json", "--report", "a.html")[1]
    )
    expected = cbf.simulate(cbf.Binomial(cbf.Planned(40), (20, 100)), drift=[0, 0.1], above=0.2)
    assert [row["success"] for row in found["operating_characteristics"]] == expected.table.success.tolist()
    assert found["thresholds"] == expected.threshold(0.05).to_dict("index")
    assert f"{expected.threshold(0.05).rounded_level['CBF']:.4f}" in Path("a.html").read_text(encoding="utf-8")


def test_warnings_go_to_stderr_and_stay_in_the_account(run):
    status, out, err = run("fit", *LOGISTIC, "--prior", "Fixed(1)", "--initial-sd", "x=0.1")
    assert status == 0
    assert err.count("The initial prior is informative") == out.count("The initial prior is informative") == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["calibrate", *LOGISTIC[2:], "--current", "absent.csv"], "absent.csv"),
        (["calibrate", *FILES, "--family", "logistic", "--formula", "y ~ age"], "age"),
        (["calibrate", *FILES, "--family", "logistic", "--formula", "y ~ open('ran', 'w')"], "open"),
        (["calibrate", *FILES, "--family", "logistic", "--formula", "I(2 * y) ~ x"], "outcome"),
        (["calibrate", *FILES, "--family", "binomial", "--formula", "y ~ x"], "logistic"),
        (["calibrate", *FILES, "--family", "logistic"], "formula is missing"),
        (["calibrate", *LOGISTIC, "--seed", "2"], "given 2 times"),
        (["calibrate", *LOGISTIC, "--effect", "z"], "effect"),
        (["calibrate", *LOGISTIC, "--report", "new.csv"], "html"),
        (["calibrate", *LOGISTIC, "--out", "new.csv"], "folder"),
        (["calibrate", *COUNTS, "--grid", "0,1"], "greater than 0"),
        (["calibrate", *COUNTS, "--hpdi", "wide"], "--hpdi"),
        (["calibrate", *COUNTS, "--initial-sd", "1"], "does not apply"),
        (["calibrate", "--family", "binomial", "--current", "101/100", "--historical", "2/9"], "events"),
        (["calibrate", "--sed", "1"], "--seed"),
        (["fit", *COUNTS], "--prior"),
        (["fit", *COUNTS, "--prior", "Beta(-1, 1)"], "greater than 0"),
        (["fit", *COUNTS, "--prior", "Betta(1, 1)"], "Beta"),
        (["fit", *COUNTS, "--prior", "Commensurate"], "Commensurate"),
        (["batch", "absent.toml", "--out", "out"], "absent.toml"),
    ],
)
def test_bad_input_exits_2_and_names_its_cause(run, tmp_path, words, cause):
    status, out, err = run(*words)
    assert (status, out) == (2, "")
    assert cause in err and "Traceback" not in err
    assert not (tmp_path / "ran").exists()


def test_other_files_in_the_output_folder_are_left_alone(run, tmp_path):
    (tmp_path / "posterior.csv").write_text("mine")
    status, _, err = run("calibrate", *COUNTS, "--out", ".")
    assert status == 2 and "left alone" in err
    assert (tmp_path / "posterior.csv").read_text() == "mine"
