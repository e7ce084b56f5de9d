"""The centre and the width of a robust prior's vague part, in each kind of model."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._core import parse


def two_arms(size, effect, seed):
    rng = np.random.default_rng(seed)
    treatment = np.arange(size) % 2
    return pd.DataFrame({"treatment": treatment, "y": rng.random(size) < 0.3 + effect * treatment})


def test_a_normal_vague_part_is_centred_where_asked():
    model = cbf.Normal((-0.395, 0.703), (-0.694, 0.13))
    means, variances = np.array([-0.694, 0.4]), np.array([0.13**2, 1.5**2])
    terms = np.array([0.7, 0.3]) * stats.norm.pdf(-0.395, means, np.sqrt(variances + 0.703**2))
    posterior_means = (means / variances - 0.395 / 0.703**2) / (1 / variances + 0.703**-2)
    fit = cbf.fit(model, cbf.RobustMAP(0.7, vague_mean=0.4, vague_sd=1.5))
    assert fit.log_marginal_likelihood == pytest.approx(np.log(terms.sum()))
    assert fit.summary().loc["theta", "mean"] == pytest.approx(terms @ posterior_means / terms.sum())
    for prior in (cbf.MAP(0, vague_mean=0.4, vague_sd=1.5), cbf.RobustMAP(0, vague_mean=0.4, vague_sd=1.5)):
        assert cbf.fit(model, prior).summary().loc["theta", "mean"] == pytest.approx(posterior_means[1])
    conflict = cbf.fit(cbf.Normal((9, 0.703), (-0.694, 0.13)), cbf.SAM(1, vague_mean=0, vague_sd=0.703))
    assert conflict.summary().loc["theta", "mean"] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("model", "centre", "rule"),
    [
        (cbf.Normal((0.1, 0.7), (0.7, 0.2)), 0.7, {"above": 0, "truth": {"theta": 0}}),
        (cbf.Binomial((5, 20), (30, 100), treated=(11, 20)), 0.5, {"above": 0}),
    ],
)
def test_the_default_centre_can_be_given(model, centre, rule):
    priors = {"default": cbf.RobustMAP(0.6), "given": cbf.RobustMAP(0.6, vague_mean=centre)}
    rows = cbf.simulate(model, priors=priors, **rule).table.select_dtypes("number").to_numpy()
    np.testing.assert_allclose(rows[0], rows[1], atol=2e-4)


def test_a_vague_rate_keeps_the_size_of_the_initial_prior():
    model, prior = cbf.Binomial((5, 20), (30, 100)), cbf.RobustMAP(0.6, vague_mean=0.1)
    terms = np.array([0.6, 0.4]) * stats.betabinom.pmf(5, 20, [31, 0.2], [71, 1.8])
    mean = terms @ [36 / 122, 5.2 / 22] / terms.sum()
    assert cbf.fit(model, prior).summary().loc["theta", "mean"] == pytest.approx(mean)
    table = cbf.tipping_point(model, above=0.2, over="bias", prior=prior).table
    assert table["mean"][table.bias == 0].item() == pytest.approx(mean, abs=1e-6)
    with pytest.raises(cbf.InputError, match="a rate between 0 and 1"):
        cbf.fit(model, cbf.MAP(0.5, vague_mean=0))


def test_a_regression_sets_the_borrowed_effect():
    current, history = two_arms(60, 0.1, 1), two_arms(200, 0.2, 2)
    model, prior = cbf.GLM("y ~ treatment", current, history, "logistic"), cbf.RobustMAP(0, vague_mean=-1, vague_sd=0.5)
    intercept, slope = np.meshgrid(np.linspace(-4, 3, 301), np.linspace(-4, 3, 301))
    arms = current.groupby("treatment").y.sum()
    log_density = stats.norm.logpdf(intercept, 0, 10) + stats.norm.logpdf(slope, -1, 0.5)
    for arm in (0, 1):
        log_density += stats.binom.logpmf(arms[arm], 30, 1 / (1 + np.exp(-intercept - arm * slope)))
    row = cbf.fit(model, prior, seed=1).summary().loc["treatment"]
    assert row["mean"] == pytest.approx(np.average(slope, weights=np.exp(log_density)), abs=4 * row["mcse_mean"])
    controls = cbf.GLM("y ~ treatment", current, history[history.treatment == 0], "logistic")
    with pytest.raises(cbf.InputError, match="not borrowed here"):
        cbf.fit(controls, cbf.RobustMAP(vague_mean=0))


def test_a_prior_without_a_centre_reads_as_released(tmp_path):
    assert repr(cbf.RobustMAP(0.8)) == "RobustMAP(weight=0.8, vague_sd=None)"
    assert str(cbf.SAM(1, vague_sd=2)) == "SAM(1, vague_sd=2)"
    for prior in (cbf.MAP(0.8), cbf.MAP(0.8, vague_mean=0), cbf.SAM(1, vague_mean=-1)):
        file = cbf.fit(cbf.Normal((0, 1), (1, 1)), prior).save(tmp_path / "fit.npz")
        stored = json.loads(zipfile.ZipFile(file).read("result.json"))["result"]["prior"]
        assert ("vague_mean" in stored) == (prior.vague_mean is not None)
        assert cbf.load(file).prior == prior == parse.prior(str(prior), "prior")
    with pytest.raises(cbf.InputError, match="give any vague_mean"):
        cbf.SAM(1, informative=cbf.MAP(vague_mean=0))


@pytest.mark.slow
def test_simulated_regressions_have_the_vague_part():
    """With no weight on the history, the prior is the same as an initial prior with no borrowing."""
    current, history = two_arms(60, 0.1, 1), two_arms(200, 0.2, 2)
    own = {"initial_mean": {"treatment": 1.0}, "initial_sd": {"treatment": 1.0}}
    routes = [({}, cbf.RobustMAP(0, vague_mean=1, vague_sd=1)), (own, cbf.Fixed(0))]
    first, second = (
        cbf.simulate(
            cbf.GLM("y ~ treatment", current, history, "logistic", **initial),
            priors=[prior],
            truth={"treatment": 0},
            above=0,
            trials=1000,
            seed=1,
        ).table.iloc[0]
        for initial, prior in routes
    )
    assert first.bias > 0.1
    assert first.bias == pytest.approx(second.bias, abs=0.02)
