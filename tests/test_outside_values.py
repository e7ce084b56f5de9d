"""A few outside values, quoted so that any checkout tests them.

Most are the independent implementation's. The tests with the `reference` fixture hold its whole tables.
"""

import pytest
from pytest import approx

import cbf_stan as cbf

PRINTED = 6e-6  # the values have five decimals
SPONDYLITIS = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]


@pytest.mark.parametrize(
    ("kind", "current", "historical", "shapes", "log_bf", "survival", "posterior"),
    [
        (cbf.Binomial, (20, 100), (20, 100), (6, 0.5), 0.25065, 0.87303, [0.20309, 0.0288, 0.92617]),
        (cbf.Binomial, (30, 100), (20, 100), (4.5, 6), 0.08112, 0.93392, [0.27445, 0.03803, 0.41811]),
        (cbf.Binomial, (45, 100), (20, 100), (0.5, 6), 1.43117, 0.96619, [0.44076, 0.04924, 0.04591]),
        (cbf.Normal, (0, 1), (0, 1), (6, 0.5), 0.26044, 0.87397, [0, 0.72147, 0.92623]),
        (cbf.Normal, (6, 1), (0, 1), (0.5, 6), 1.46378, 0.97568, [5.74062, 1.00917, 0.04732]),
    ],
)
def test_a_selection_and_its_posterior(kind, current, historical, shapes, log_bf, survival, posterior):
    model = kind(current, historical)
    calibration = cbf.calibrate(model)
    row = calibration.table.set_index(["a", "b"]).loc[shapes]
    assert calibration.prior == cbf.Beta(*shapes) and row.log_bf == approx(log_bf, abs=PRINTED)
    assert row.survival == approx(survival, abs=PRINTED if kind is cbf.Binomial else 0.002)
    summary = cbf.fit(model, calibration.prior, draws=50).summary()
    assert [*summary.loc["theta", ["mean", "sd"]], summary.loc["delta", "mean"]] == approx(posterior, abs=PRINTED)


def test_coverage_and_error():
    planned = cbf.Binomial(cbf.Planned(100), (20, 100))
    table = cbf.simulate(planned, truth={"theta": 0.1}, above=0.2, priors=["CBF", cbf.Beta(1, 1)], jobs=1).table
    assert [*table.coverage, *table.rmse] == approx([0.79398, 0.87418, 0.04092, 0.0407], abs=1e-5)


def test_a_design():
    planned = cbf.Binomial(cbf.Planned(50), (40, 200), treated=cbf.Planned(100))
    found = cbf.design(planned, truth={"risk_difference": 0.15}, above=0, drift_range=(-0.05, 0.05), priors=["CBF"])
    assert 0.992532 <= found.table.level[0] <= 0.992644 and found.table.power[0] == approx(0.63165, abs=1e-5)


def test_a_map_prior_and_its_robust_posterior_under_conflict():
    model = cbf.Binomial((24, 40), SPONDYLITIS)
    prior = cbf.describe_prior(model, cbf.MAP()).summary()
    assert [*prior.loc["theta", ["mean", "sd", "low", "high"]], prior.loc["tau", "mean"]] == approx(
        [0.25828, 0.08741, 0.11085, 0.47145, 0.37946], abs=2e-4
    )
    posterior = cbf.fit(model, cbf.MAP(0.8))
    assert list(posterior.summary().loc["theta", ["mean", "sd"]]) == approx([0.57445, 0.08272], abs=2e-4)
    assert posterior.mixture.posterior_weight["informative"] == approx(0.29382, abs=1e-3)


def test_a_delta_for_each_study():
    model = cbf.Binomial((21, 100), [(20, 100), (38, 100), (5, 60)], deltas="each")
    posterior = cbf.fit(model, cbf.Beta(1, 1))
    assert posterior.log_marginal_likelihood == approx(-2.9671, abs=0.002)
    assert list(posterior.studies.mean_delta) == approx([0.5473, 0.4579, 0.554], abs=0.001)


def test_the_map_priors_in_rbest_s_vignettes():
    """RBesT's means of the prior and of tau come from 4,000 draws. The bound is four of their standard errors."""
    crohn = [(mean, 88 / n**0.5) for mean, n in [(-51, 74), (-49, 166), (-36, 328), (-47, 20), (-90, 25), (-54, 58)]]
    for model, prior, printed in (
        (cbf.Binomial(cbf.Planned(6), SPONDYLITIS), cbf.MAP(), [0.255, 0.387]),
        (cbf.Normal(cbf.Planned(20), crohn, sd=88), cbf.MAP(tau_scale=44, mean=0, mean_sd=88), [-50.0, 14.3]),
    ):
        ours = cbf.describe_prior(model, prior).summary().loc[["theta", "tau"]]
        assert (abs(ours["mean"] - printed) < 4 * ours.sd / 4000**0.5).all()
