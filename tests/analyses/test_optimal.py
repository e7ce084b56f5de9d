"""Priors fixed before the trial."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cbf_stan as cbf

SE, ARMS = 30**-0.5, {"treatment": {0: 1, 1: 1}}
# From an independent implementation: the difference, the KL shapes, the MSE shapes, and that MSE.
OUTSIDE = [
    (0.5, (2.17999, 2.3161), (3, 6), 0.02702),
    (1, (0.99036, 0.44817), (0.5, 1.5), 0.03138),
    (1.5, (2.6332, 0.50266), (0.5, 0.5), 0.02672),
]


def shapes(prior):
    return prior.a, prior.b


@pytest.mark.parametrize(("difference", "kl", "mse", "error"), OUTSIDE)
def test_a_normal_estimate(difference, kl, mse, error):
    model = cbf.Normal((9, SE), (0, SE))
    assert_allclose(shapes(cbf.optimal_prior(model, difference=difference)), kl, atol=0.002)
    prior = cbf.optimal_prior(model, difference=-difference, criterion="mse")
    table = cbf.simulate(model, drift=[0, difference], above=0, priors=[prior], jobs=1).table
    assert shapes(prior) == mse and (table.rmse**2).mean() == pytest.approx(error, abs=1e-4)


def test_no_neighbour_has_less_error_on_counts():
    model = cbf.Binomial(cbf.Planned(40), (20, 100))
    best = cbf.optimal_prior(model, difference=0.15, criterion="mse")
    near = [cbf.Beta(*np.clip((best.a + a, best.b + b), 0.5, 6)) for a in (-0.5, 0, 0.5) for b in (-0.5, 0, 0.5)]
    table = cbf.simulate(model, drift=[0, 0.15], above=0.2, priors={str(each): each for each in near}, jobs=1).table
    assert (table.rmse**2).groupby(table.prior).mean().idxmin() == str(best)


def test_a_logistic_regression_agrees_with_counts():
    """Beta(a, a) on a rate is near N(0, 2 trigamma(a)) on its logit. Only their heights at the data must match."""
    old = pd.DataFrame({"y": np.repeat([1, 0], [200, 200])})
    regression = cbf.GLM("y ~ 1", cbf.Planned(200), old, "logistic", initial_sd=4 / np.sqrt(2 * np.pi))
    counts = cbf.optimal_prior(cbf.Binomial(cbf.Planned(200), (200, 400)), difference=stats.logistic.cdf(0.4) - 0.5)
    assert_allclose(shapes(cbf.optimal_prior(regression, difference=0.4)), shapes(counts), rtol=0.03)


def test_a_linear_regression_has_expected_residuals():
    """With none, the trial would seem to conflict with the history in its SD, and the prior would be another."""
    old = pd.DataFrame({"y": stats.norm.ppf(np.arange(0.5, 100) / 100)})
    problem = cbf.GLM("y ~ 1", cbf.Planned(50), old, "gaussian")._model.problem
    theta, points = problem.point({"Intercept": 0.3, "sigma": 2}), np.random.default_rng(1).normal(size=(1, 2, 5)) / 3
    run = cbf._work.run.Run(1)
    each = problem.target(problem.simulate(np.tile(theta[:, None], 4000), run)).terms(np.repeat(points, 4000, 0))[0]
    miss = problem.expected_target(theta, run).terms(points)[0][0] - each.mean(axis=0)
    assert (np.abs(miss) < 4 * each.std(axis=0) / 4000**0.5).all()


def test_exponential_survival_agrees_with_a_poisson_regression():
    """Both have the same expected likelihood when the drift leaves the time at risk as it is, as with rare events."""
    old = pd.DataFrame({"time": 2.0, "event": np.repeat([1, 0], [100, 4900])})
    timed = cbf.Survival("Surv(time, event) ~ 1", cbf.Planned(2500, follow_up=2), old, "exponential")
    counted = cbf.GLM("event ~ 1", cbf.Planned(2500), old, "poisson", initial_mean=np.log(0.02))
    found, expected = (shapes(cbf.optimal_prior(each, difference=0.5)) for each in (timed, counted))
    assert_allclose(found, expected, rtol=0.06)


def test_refusals():
    counts = cbf.Binomial(cbf.Planned(40), [(20, 100), (22, 100)])
    regression = cbf.GLM("y ~ 1", cbf.Planned(20), pd.DataFrame({"y": [0, 1] * 10}), "logistic")
    for model, options, message in [
        (counts, {"difference": 0}, "cannot be 0"),
        (counts, {"difference": 0.9}, "from 0 to 1"),
        (counts, {"difference": 0.1, "criterion": "aic"}, "Unknown criterion"),
        (cbf.Binomial(cbf.Planned(40), [(20, 100), (22, 100)], deltas="each"), {"difference": 0.1}, "one delta"),
        (regression, {"difference": 1, "criterion": "mse"}, 'use "kl"'),
    ]:
        with pytest.raises(cbf.InputError, match=message):
            cbf.optimal_prior(model, **options)
