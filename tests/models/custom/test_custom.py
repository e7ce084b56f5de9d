"""Custom models against closed forms and outside values."""

import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.custom_models import (
    DELTA,
    GRID,
    KAPPA,
    NORMAL,
    Y0,
    Y,
    assert_exact_log_bfs,
    calibrate,
    conjugate,
    fit,
    joint,
    log_bf,
    log_evidence,
    normal_model,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import cbf_stan as cbf


@pytest.fixture(scope="module")
def normal(tmp_path_factory):
    return normal_model(tmp_path_factory.mktemp("normal"))


def test_calibration_matches_the_closed_form(normal):
    calibration, rng = calibrate(normal, replicates=300), np.random.default_rng(2)
    assert_exact_log_bfs(calibration)
    assert calibration.diagnostics["self_check"]["passed"]
    for prior, row in zip(GRID, calibration.table.itertuples(), strict=True):
        mass = joint(Y, prior)
        mean, precision, shape, scale, _ = conjugate(Y, rng.choice(DELTA, 4000, p=mass / mass.sum()))
        variance = scale / rng.gamma(shape)
        replicates = rng.normal(rng.normal(mean, np.sqrt(variance / precision)), np.sqrt(variance), (len(Y), 4000))
        exact = log_bf(replicates.T, prior)
        inside = (row.hpdi_low <= exact) & (exact <= row.hpdi_high)
        for found, hits in ((row.survival, exact > 0), (0.75, inside)):
            assert found == pytest.approx(hits.mean(), abs=4 * hits.std() * np.sqrt(1 / 300 + 1 / 4000))


def test_the_bridge_method_matches_the_closed_form(normal):
    calibration = calibrate(normal, grid=GRID[:1], replicates=2, method="bridge")
    assert_exact_log_bfs(calibration, GRID[:1])
    assert calibration.diagnostics["replicate_routes"]["stan"] == 2


@pytest.mark.parametrize("prior", [cbf.Beta(0.5, 0.5), cbf.Beta(6, 1), cbf.Fixed(0), cbf.Fixed(0.4)], ids=str)
def test_the_posterior_matches_the_closed_form(normal, prior):
    fixed = isinstance(prior, cbf.Fixed)
    delta = np.array([prior.delta]) if fixed else DELTA
    mass = np.exp(log_evidence(Y, delta)) if fixed else joint(Y, prior)
    posterior = fit(normal, prior)
    marginal, summary = posterior.log_marginal_likelihood, posterior.summary()
    assert marginal == pytest.approx(np.log(mass.sum()), abs=4 * marginal.se)
    assert list(summary.index) == ["mu", "variance", "sigma", "delta"]
    assert posterior.diagnostics["self_check"]["passed"]
    assert posterior.diagnostics["r_hat"] < 1.01
    mean, precision, shape, scale, _ = conjugate(Y, delta)
    variance = scale / (shape - 1)
    moments = {"mu": (mean, variance / precision), "variance": (variance, variance**2 / (shape - 2))}
    for name, (centre, spread) in (moments if fixed else moments | {"delta": (delta, 0)}).items():
        row, exact = summary.loc[name], np.average(centre, weights=mass)
        assert row["mean"] == pytest.approx(exact, abs=4 * row["mcse_mean"])
        # An SD has a relative variance of (kurtosis - 1) / (4 ESS), and the kurtosis is below 9.
        sd = np.sqrt(np.average(spread + (centre - exact) ** 2, weights=mass))
        assert row["sd"] == pytest.approx(sd, rel=4 * np.sqrt(2 / row["ess_bulk"]))


def test_dropped_constants_cancel_in_bayes_factors_and_withhold_the_rest(tmp_path):
    model = normal_model(tmp_path, NORMAL.replace("normal_lpdf", "normal_lupdf"))
    assert_exact_log_bfs(calibrate(model))
    for prior in (cbf.Beta(6, 1), cbf.Fixed(0.4)):
        posterior = fit(model, prior)
        assert posterior.log_marginal_likelihood is None
        assert "marginal likelihood is withheld" in " ".join(str(posterior).split())
    assert not hasattr(posterior.to_arviz(), "log_likelihood")


def test_a_prior_that_overflows_withholds_only_the_marginal_likelihood_at_zero(tmp_path):
    (tmp_path / "rate.stan").write_text(
        """
        data { int N; vector[N] weight; array[N] int y; }
        parameters { real b; }
        model { b ~ normal(0, 1000); for (n in 1:N) target += weight[n] * poisson_log_lpmf(y[n] | b); }
        generated quantities { array[N] int y_rep = poisson_log_rng(rep_vector(b, N)); }
        """
    )
    model = cbf.CustomModel(tmp_path / "rate.stan", pd.DataFrame({"y": [9, 12]}), pd.DataFrame({"y": [8, 14]}), "y")
    assert fit(model, cbf.Fixed(0)).log_marginal_likelihood is None
    # The prior is flat to five digits, so the rate is Gamma(22, 2) given the history.
    exact = stats.nbinom.logpmf(9, 22, 2 / 3) + stats.nbinom.logpmf(12, 31, 3 / 4)
    marginal = fit(model, cbf.Fixed(1)).log_marginal_likelihood
    assert marginal == pytest.approx(exact, abs=4 * marginal.se)


def test_a_simplex_matches_the_dirichlet(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/prior.stan").write_text("p ~ dirichlet(alpha);")
    (tmp_path / "grades.stan").write_text(
        """
        data { int N; vector[N] weight; array[N] int grade; vector[3] alpha; }
        parameters { simplex[3] p; }
        model {
          #include parts/prior.stan
          for (n in 1:N) target += weight[n] * categorical_lpmf(grade[n] | p);
        }
        generated quantities { array[N] int grade_rep; for (n in 1:N) grade_rep[n] = categorical_rng(p); }
        """
    )
    counts, alpha = np.array([[9, 4, 2], [5, 10, 6]]), np.array([2, 3, 1.5])
    frames = (pd.DataFrame({"grade": np.repeat([1, 2, 3], each)}) for each in counts)
    posterior = fit(cbf.CustomModel(tmp_path / "grades.stan", *frames, "grade", data={"alpha": alpha}), cbf.Fixed(0.5))
    before = alpha + 0.5 * counts[1]
    after = before + counts[0]
    exact = np.diff([special.gammaln(each).sum() - special.gammaln(each.sum()) for each in (before, after)])[0]
    assert posterior.log_marginal_likelihood == pytest.approx(exact, abs=4 * posterior.log_marginal_likelihood.se)
    rows = posterior.summary().loc[["p[1]", "p[2]", "p[3]"]]
    assert_allclose((rows["mean"] - after / after.sum()) / rows["mcse_mean"], 0, atol=4)


def test_to_arviz(normal):
    found = fit(normal, cbf.Beta(6, 1)).to_arviz()
    mu, sigma = (found.posterior[name].values[..., None] for name in ("mu", "sigma"))
    assert_array_equal(found.observed_data["y"], Y)
    assert_allclose(found.log_likelihood["y"], stats.norm.logpdf(Y, mu, sigma), atol=1e-9)
    assert stats.kstest(((found.posterior_predictive["y"].values - mu) / sigma).ravel(), "norm").pvalue > 1e-4
    assert found.sample_stats["diverging"].shape == (4, 1000)


def test_a_model_needs_neither_its_file_nor_its_function_in_a_worker(tmp_path):
    (tmp_path / "normal.stan").write_text(NORMAL)
    frames = (pd.DataFrame({"level": np.exp(y)}) for y in (Y, Y0))
    model = cbf.CustomModel(
        tmp_path / "normal.stan", *frames, "y", data=lambda rows: {"y": np.log(rows["level"]), "kappa": KAPPA}
    )
    (tmp_path / "normal.stan").unlink()
    here = calibrate(model, replicates=20)
    assert_exact_log_bfs(here)
    with joblib.parallel_config("loky"):
        there = calibrate(pickle.loads(pickle.dumps(model)), replicates=20, jobs=2)
    pd.testing.assert_frame_equal(there.table, here.table, check_exact=True)


@pytest.mark.slow
def test_logistic_regression_matches_the_melanoma_reference(data, reference):
    known = json.loads((reference / "melanoma.json").read_text())
    model = cbf.CustomModel(ROOT / "examples/logistic.stan", data / "E1694.csv", data / "E2696.csv", "failind")
    calibration = calibrate(model, grid=None, replicates=100)
    both = calibration.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143
    assert_allclose(both["log_bf"], both["log_bf_known"], atol=0.02)
    median = stats.beta.median(calibration.prior.a, calibration.prior.b)
    assert median == pytest.approx(stats.beta.median(*known["selected"]), abs=0.02)
    posterior, known = fit(model, cbf.Beta(5, 0.5)), known["posteriors"]["5,0.5"]
    expected = pd.DataFrame(known["summary"]).T
    assert_allclose((posterior.summary()["mean"].to_numpy() - expected["mean"]) / expected["sd"], 0, atol=0.1)
    marginal = posterior.log_marginal_likelihood
    # The reference's log C is good to 0.01.
    assert marginal == pytest.approx(known["log_marginal_likelihood"], abs=0.01 + 4 * marginal.se)
