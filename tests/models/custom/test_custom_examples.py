"""The programs in examples/, against likelihoods written with SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.custom_models import SURVIVAL, calibrate, fit, survival_trial
from numpy.testing import assert_allclose
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._work.run import Run


def weibull(rows, draws):
    ratio = np.exp(draws["b_treatment"] * rows["treatment"])
    control = stats.weibull_min(draws["shape"], scale=np.exp(draws["intercept"]))
    time = np.where(rows["failind"], rows["failtime"], 1)
    log_hazard = control.logpdf(time) - control.logsf(time) + np.log(ratio)
    return ratio * control.logsf(rows["failtime"]) + rows["failind"] * log_hazard


def cure_rate(rows, draws):
    causes = np.exp(draws["intercept"] + draws["b_treatment"] * rows["treatment"])
    cause = stats.weibull_min(draws["shape"], scale=draws["scale"])
    log_hazard = np.log(causes) + cause.logpdf(np.where(rows["failind"], rows["failtime"], 1))
    return -causes * cause.cdf(rows["failtime"]) + rows["failind"] * log_hazard


def check(model, current, log_likelihood):
    """Calibrate and fit. Returns the draws, the replicates and the posterior."""
    calibration = calibrate(model, grid=[cbf.Beta(6, 1)], replicates=2)
    posterior = fit(model, cbf.Beta(6, 1), draws=600)
    assert calibration.diagnostics["self_check"]["passed"] and posterior.diagnostics["self_check"]["passed"]
    found = posterior.to_arviz()
    draws = {name: each.values.reshape(-1, 1) for name, each in found.posterior.data_vars.items()}
    rows = {name: current[name].to_numpy() for name in current}
    (pointwise,) = found.log_likelihood.data_vars.values()
    assert_allclose(pointwise.values.reshape(-1, len(current)), log_likelihood(rows, draws), atol=1e-8)
    replicates = found.posterior_predictive.data_vars.items()
    return draws, {name: each.values.reshape(-1, len(current)) for name, each in replicates}, posterior


def assert_mean_zero(values):
    assert abs(values.mean()) < 4 * values.std() / np.sqrt(values.size)


@pytest.mark.slow
@pytest.mark.parametrize("log_likelihood", [weibull, cure_rate])
def test_survival_on_melanoma(data, log_likelihood):
    # Every third patient, for speed, and all seven who were censored at time 0.
    current, historical = (
        pd.read_csv(data / name).query("index % 3 == 0 or failtime == 0") for name in ("E1694.csv", "E2696.csv")
    )
    assert (current["failtime"] == 0).sum() == 7
    model = cbf.CustomModel(ROOT / f"examples/{log_likelihood.__name__}.stan", current, historical, SURVIVAL)
    draws, replicates, _ = check(model, current, log_likelihood)
    time, event, censored = replicates["failtime"], replicates["failind"], current["failind"].to_numpy() == 0
    observed = np.broadcast_to(current["failtime"], time.shape)
    assert time.max() <= observed.max()
    assert (time <= observed)[:, censored].all()
    assert (time == observed)[censored & (event == 0)].all()
    assert (time > observed)[~censored & (event == 0)].all()
    # Under independent censoring, the events less the cumulative hazard average 0.
    rows = {"treatment": current["treatment"].to_numpy(), "failtime": time, "failind": 0}
    assert_mean_zero(event + log_likelihood(rows, draws))


def test_a_simulated_trial_replicates_its_own_censoring():
    rng = np.random.default_rng(1)
    model = cbf.CustomModel(ROOT / "examples/weibull.stan", survival_trial(rng, 60), survival_trial(rng, 60), SURVIVAL)
    short = model._model.with_outcome(survival_trial(rng, 5)[SURVIVAL].to_numpy(float).T).problem
    assert 4 < short.simulate(np.tile(short.point({})[:, None], 20), Run(1))[:, 0].max() <= 5


def test_an_event_at_time_zero_is_refused():
    trial = survival_trial(np.random.default_rng(1), 60)
    broken = trial.assign(failtime=trial["failtime"].mask(trial.index == trial["failind"].idxmax(), 0))
    with pytest.raises(cbf.InputError, match="not finite at any starting point"):
        cbf.CustomModel(ROOT / "examples/weibull.stan", broken, trial, SURVIVAL)


def test_negative_binomial():
    rng = np.random.default_rng(1)

    def distribution(rows, draws):
        mean = rows["years"] * np.exp(draws["intercept"] + draws["b_treatment"] * rows["treatment"])
        return stats.nbinom(draws["phi"], draws["phi"] / (draws["phi"] + mean))

    def trial():
        rows = pd.DataFrame({"years": rng.uniform(0.5, 2, 40), "treatment": [0, 1] * 20})
        return rows.assign(count=distribution(rows, {"intercept": 0.5, "b_treatment": -0.4, "phi": 2}).rvs(40, rng))

    current = trial()
    model = cbf.CustomModel(ROOT / "examples/negative_binomial.stan", current, trial(), "count")
    draws, replicates, posterior = check(model, current, lambda r, d: distribution(r, d).logpmf(r["count"]))
    counts = distribution({name: current[name].to_numpy() for name in current}, draws)
    assert_mean_zero((replicates["count"] - counts.mean()) ** 2 / counts.var() - 1)
    assert "taking a row as one patient" in posterior.patients_borrowed.definition


def test_centres():
    rng = np.random.default_rng(1)

    def trial(centres):
        rows = pd.DataFrame({"centre": np.repeat(list(centres), 2), "treatment": [0, 1] * 3, "patients": 25})
        return rows.assign(responders=rng.binomial(25, special.expit(0.6 * rows["treatment"] - 0.5)))

    def distribution(rows, draws):
        effects = np.hstack([draws[f"z[{'ABCD'.index(centre) + 1}]"] for centre in rows["centre"]])
        eta = draws["intercept"] + draws["b_treatment"] * np.asarray(rows["treatment"]) + draws["centre_sd"] * effects
        return stats.binom(25, special.expit(eta))

    current = trial("DBC")
    model = cbf.CustomModel(ROOT / "examples/centres.stan", current, trial("ABC"), "responders")
    draws, replicates, posterior = check(model, current, lambda r, d: distribution(r, d).logpmf(r["responders"]))
    counts = distribution(current, draws)
    assert_mean_zero((replicates["responders"] - counts.mean()) ** 2 / counts.var() - 1)
    assert "centre is coded 1 = A, 2 = B, 3 = C, 4 = D" in str(posterior)
    assert posterior.patients_borrowed == pytest.approx(150 * draws["delta"].mean())
