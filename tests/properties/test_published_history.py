"""The five properties, for models whose history is only published. Advice on input is followed in data/."""

import numpy as np
import pandas as pd
import pytest
from helpers.publications import CASES, QUICK, RUN, flat, model, trial
from scipy.special import expit

import cbf_stan as cbf

QUICK_CASES = ("logistic arm", "survival effect")
each_case = pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK_CASES else pytest.mark.slow) for case in CASES]
)


@each_case
@pytest.mark.filterwarnings("ignore:The threshold .* looks like")
def test_bookkeeping_changes_no_conclusion_and_the_interval_agrees_with_it(case):
    other = trial().sample(frac=1, random_state=0)
    other = other.assign(x=2015 + other.x, trt=other.trt.map({0: "Placebo", 1: "Active"}), months=30 * other.months)
    horizons = ({"horizon": 12}, {"horizon": 360}) if case.startswith("survival") else ({}, {})
    plain, relabelled = (
        cbf.fit(model(case, current, **horizon), cbf.Fixed(0.5), **QUICK)
        for current, horizon in zip((trial(), other), horizons, strict=True)
    )
    for name, row in plain.contrasts().drop(index="rmst_difference", errors="ignore").iterrows():
        first, second = (fit.probability(name, below=row["median"]) for fit in (plain, relabelled))
        assert abs(first - second) < 5 * np.hypot(first.se, second.se) + 0.003  # the default prior moves by about that
        step = 1e-9 * (row.high - row.low)
        assert plain.probability(name, below=row.high + step) > 0.975 >= plain.probability(name, below=row.high - step)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["logistic arm", "logistic effect"])
@pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")
def test_where_another_seed_selects_another_prior_the_result_allows_for_it(case):
    first, second = (cbf.calibrate(model(case), **RUN | {"seed": seed}) for seed in (1, 2))
    assert first.table.log_bf.to_numpy() == pytest.approx(second.table.log_bf[first.table.index].to_numpy(), abs=0.01)
    assert str(second.prior) in first.stability.to_string()


def test_a_fit_warns_of_conflict_of_misfit_and_of_an_initial_prior_that_matters():
    far = cbf.fit(model("logistic arm", historical=cbf.Published(events=20, patients=400)), cbf.Fixed(1), **QUICK)
    assert "conflict" in flat(far)
    with pytest.warns(cbf.ReliabilityWarning, match="initial prior"):
        cbf.fit(model("logistic effect", initial_sd={"trt": 0.15}), cbf.Fixed(0.5), **QUICK)
    clumped = trial().assign(count=np.random.default_rng(0).negative_binomial(0.4, 0.25, 80))
    with pytest.warns(cbf.ReliabilityWarning, match="too narrow"):
        cbf.fit(model("poisson arm", clumped), cbf.Fixed(0.5), **QUICK)


@pytest.mark.slow
def test_published_in_place_of_a_row_of_means_removes_the_false_effect():
    """A covariate splits the risk into 5% and 40%, the treatment does nothing, and the paper's controls agree."""
    cells = [(high, trt, events) for high, events in ((0, 10), (1, 80)) for trt in (0, 1)]
    rows = [(high, trt, int(place < events), 1) for high, trt, events in cells for place in range(200)]
    current = pd.DataFrame(rows, columns=["high", "trt", "y", "n"])
    means = pd.DataFrame({"high": [0.5], "trt": 0, "y": 450, "n": 2000})
    with pytest.warns(cbf.ReliabilityWarning, match="Published"):
        wrong = cbf.fit(cbf.GLM("y/n ~ high + trt", current, means, "logistic"), cbf.Fixed(1), **QUICK)
    advised = cbf.GLM("y/n ~ high + trt", current, cbf.Published(events=450, patients=2000), "logistic")
    right = cbf.fit(advised, cbf.Fixed(1), **QUICK)
    assert wrong.probability("trt", below=0) > 0.95
    assert right.probability("trt", below=0) == pytest.approx(0.5, abs=0.05)
    assert expit(right.summary()["median"]["Intercept"]) == pytest.approx(0.05, abs=0.005)
