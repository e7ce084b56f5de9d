"""The melanoma trials E1690 and E1684, against an independent implementation, R and hdbayes's vignette."""

import json

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from benchmarks.accuracy import SHAPES, fresh_evidence
from cbf_stan._work.run import Run

FORMULA = "Surv(failtime, failcens) ~ treatment + sex + age + node_bin"
COVARIATES = ["treatment", "sex", "age", "node_bin"]
# An SD's effective sample size is about half the draws, so 5,000 give a mean to 0.02 SD, and an SD to 1.5%.
SHORT = {"chains": 2, "draws": 2500, "warmup": 200, "seed": 1, "jobs": 1}

# Estimates and standard errors from R 4.5.3 with survival 3.8.12, on E1690 with FORMULA.
# "piecewise" is coxph(), with Efron's ties. The others are survreg(dist = ...) on the rows with failtime > 0, as log
# hazard ratios: -coef / scale, with errors by the delta method.
FROM_R = {
    "piecewise": ([-0.21306, -0.21545, 0.011552, 0.54687], [0.13013, 0.13744, 0.005037, 0.16020]),
    "exponential": ([-0.23355, -0.30141, 0.015009, 0.60575], [0.13041, 0.13829, 0.005061, 0.16111]),
    "weibull": ([-0.21837, -0.25634, 0.012972, 0.55358], [0.13044, 0.13814, 0.005049, 0.16063]),
}
WEIBULL_SHAPE = 0.69571
# The hazard falls in these trials, so the exponential baseline rightly warns.
CONSTANT_HAZARD = pytest.mark.filterwarnings("ignore:The .* outcomes are overdispersed")


@pytest.fixture
def study(data, reference):
    def opened(baseline):
        known = json.loads((reference / f"survival_{baseline}.json").read_text())
        files = (data / f"{known[side]}.csv" for side in ("current", "historical"))
        return cbf.Survival(known["formula"], *files, baseline, breaks=known.get("breaks")), known

    return opened


def assert_agrees(summary, means, sds):
    found = summary.loc[COVARIATES]
    np.testing.assert_allclose((found["mean"].to_numpy() - means) / sds, 0, atol=0.1)
    np.testing.assert_allclose(found.sd, sds, rtol=0.06)


@pytest.mark.slow
def test_the_piecewise_calibration(study):
    model, known = study("piecewise")
    found = cbf.calibrate(model, seed=1, jobs=1)
    both = found.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143
    np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=0.01)
    np.testing.assert_allclose(both.survival, both.survival_known, rtol=0, atol=0.04)
    assert found.diagnostics["self_check"]["passed"]


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["exponential", "weibull", "cure"])
def test_observed_bayes_factors(study, baseline):
    model, known = study(baseline)
    expected = pd.DataFrame(known["hypotheses"]).set_index(["a", "b"]).log_bf.loc[SHAPES]
    np.testing.assert_allclose(fresh_evidence(model, Run(1, jobs=1)).observed, expected, rtol=0, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "shapes"), [("piecewise", "1,1"), ("exponential", "0.5,6"), ("weibull", "1,1"), ("cure", "6,0.5")]
)
@CONSTANT_HAZARD
def test_posteriors(study, baseline, shapes):
    model, known = study(baseline)
    found = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))), **SHORT)
    expected = pd.DataFrame(known["posteriors"][shapes]["summary"]).T.loc[COVARIATES]
    assert_agrees(found.summary(), expected["mean"].to_numpy(), expected.sd.to_numpy())
    assert found.diagnostics["self_check"]["passed"]


@pytest.mark.parametrize("baseline", FROM_R)
@CONSTANT_HAZARD
def test_no_borrowing_agrees_with_r(data, baseline):
    current = pd.read_csv(data / "E1690.csv")
    current = current if baseline == "piecewise" else current[current.failtime > 0]
    summary = cbf.fit(cbf.Survival(FORMULA, current, data / "E1684.csv", baseline), cbf.Fixed(0), **SHORT).summary()
    assert_agrees(summary, *FROM_R[baseline])
    if baseline == "weibull":
        assert summary["mean"]["shape"] == pytest.approx(WEIBULL_SHAPE, abs=0.1 * summary.sd["shape"])


@pytest.mark.parametrize(("delta", "mean", "sd"), [(0, -0.247, 0.13), (0.5, -0.291, 0.11)])
def test_the_hdbayes_vignette(data, delta, mean, sd):
    """The model of hdbayes 0.2.0's model-averaging vignette. Its SDs have two digits; the means are under our prior."""
    current = pd.read_csv(data / "E1690.csv")
    breaks = current.failtime[current.failcens == 1].quantile([0.2, 0.4, 0.6, 0.8]).tolist()
    model = cbf.Survival("Surv(failtime, failcens) ~ treatment", current, data / "E1684.csv", breaks=breaks)
    found = cbf.fit(model, cbf.Fixed(delta), **SHORT).summary().loc["treatment"]
    assert found["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert found.sd == pytest.approx(sd, abs=0.005 + 0.06 * sd)
