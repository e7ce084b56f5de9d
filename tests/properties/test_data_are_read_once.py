"""A search for the size sees the data as they were when the model was made. All trials are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import cbf_stan as cbf
from cbf_stan._models.front import resizer

RNG = np.random.default_rng(0)
OLD = pd.DataFrame({"id": range(60), "y": RNG.binomial(1, 0.4, 60), "time": RNG.exponential(size=60), "treatment": 0})
AGES = pd.DataFrame({"id": range(60), "age": RNG.normal(size=60)})
ARMS = {"treatment": {0: 1, 1: 1}}


def from_files(kind):
    timing = {"follow_up": 2} if kind == "Survival" else {}
    plan = cbf.Planned(40, allocation=ARMS, covariates="expected.csv", **timing)
    if kind == "GLM":
        return cbf.GLM("y ~ treatment + age", plan, ["old.csv"], "logistic", historical_join="ages.csv")
    if kind == "table":
        return cbf.GLM("y ~ treatment + age", plan, "A", "logistic", table="old.csv", study="study", join="ages.csv")
    if kind == "Survival":
        return cbf.Survival("Surv(time, y) ~ treatment + age", plan, "old.csv", historical_join="ages.csv")
    names = {"time": "failtime", "y": "failind"}
    return cbf.CustomModel(ROOT / "examples" / "weibull.stan", plan, "old.csv", list(names.values()), rename=names)


@pytest.mark.parametrize("kind", ["GLM", "table", "Survival", "CustomModel"])
def test_files_may_go_once_the_model_is_made(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"old.csv": OLD.assign(study="A"), "ages.csv": AGES, "expected.csv": AGES[["age"]].assign(treatment=0)}
    for name, frame in files.items():
        frame.to_csv(name, index=False)
    model = from_files(kind)
    before = resizer(model)((35, 35)).info.hashes
    for name in files:
        (tmp_path / name).unlink()
    assert resizer(pickle.loads(pickle.dumps(model)))((35, 35)).info.hashes == before


def test_a_frame_or_an_option_may_change_once_the_model_is_made():
    old, recode = OLD.copy(), {"y": "1 - y"}
    model = cbf.GLM("y ~ treatment", cbf.Planned(40, allocation=ARMS), old, "logistic", recode=recode)
    resized = resizer(model)
    old.loc[:30, "y"], recode["y"] = 0, "y"
    np.testing.assert_array_equal(resized((35, 35)).design.historical.y, 1 - OLD["y"])
