"""The selection for Binomial and Normal, against outside values and independent routes."""

import numpy as np
import pandas as pd
import pytest
from helpers.exact_routes import UNIFORM, normal_at
from pytest import approx
from scipy import special, stats

import cbf_stan as cbf

PRINTED = 6e-6  # the reference files have five decimals


def assert_posteriors(model, row):
    for prefix, prior in (("", cbf.Beta(row["a"], row["b"])), ("uniform_", UNIFORM)):
        summary = cbf.fit(model, prior, draws=50).summary()
        found = [*summary.loc["theta", ["mean", "sd"]], summary.loc["delta", "mean"]]
        assert found == approx([row[prefix + name] for name in ("mean", "sd", "delta_mean")], abs=PRINTED)


def test_binomial_reference(reference):
    rows = pd.read_csv(reference / "binomial.csv").to_dict("records")
    assert len(rows) == 26
    for row in rows:
        model = cbf.Binomial((row["y"], row["n"]), (row["y0"], row["n0"]))
        calibration = cbf.calibrate(model)
        assert calibration.prior == cbf.Beta(row["a"], row["b"])
        found = calibration.table.set_index(["a", "b"]).loc[row["a"], row["b"]]
        for name in ("log_bf", "survival", "score"):
            assert found[name] == approx(row[name], abs=PRINTED)
        assert_posteriors(model, row)


def test_normal_reference(reference):
    for row in pd.read_csv(reference / "normal.csv").to_dict("records"):
        model = cbf.Normal((row["estimate"], 1), (0, 1))
        calibration = cbf.calibrate(model)
        found = calibration.table.set_index(["a", "b"]).loc[row["a"], row["b"]]
        assert found.log_bf == approx(row["log_bf"], abs=PRINTED)
        # A cell of replicates holds up to 0.002, and the log BF can cross 0 twice.
        assert found.survival == approx(row["survival"], abs=0.002)
        if calibration.prior != cbf.Beta(row["a"], row["b"]):
            # Neighbours may swap only where the observed value sits on an end of the HPDI.
            ours = calibration.table.loc[calibration.table.score.idxmax()]
            assert ours.log_bf == approx(ours.hpdi_high, abs=5e-5)
            assert found.score == sorted(calibration.table.score)[-2]
        assert_posteriors(model, row)


@pytest.mark.parametrize(("prior", "peak"), [(cbf.Beta(4.5, 6), 2.75), (cbf.Beta(6, 0.5), 0)])
def test_an_estimate_at_the_peak_of_the_bayes_factor_is_inside_the_interval(prior, peak):
    for estimate in peak + np.arange(-4, 5) / 1000:
        row = cbf.calibrate(cbf.Normal((estimate, 1), (0, 1)), grid=[prior]).table.iloc[0]
        assert row.score > 0
        assert row.log_bf == approx(row.hpdi_high, abs=1e-5)


@pytest.mark.parametrize("estimate", [1.40, 1.451, 1.50])
def test_the_interval_is_the_shortest_where_it_changes_ends(estimate):
    """Under Beta(6, 6) the log BF turns at 0 and at 1.45. Its shortest interval can hold only one of the turns."""
    delta, weights = special.roots_sh_legendre(200)
    distances, prior = np.linspace(0, 12, 6001), weights * stats.beta.pdf(delta, 6, 6)
    log_evidence, given = normal_at((estimate, 1), (0, 1))
    density = stats.norm.pdf(distances[:, None], 0, np.sqrt(1 + 1 / delta))
    replicate = stats.foldnorm(given(delta).mean() / (sd := np.sqrt(1 + given(delta).var())), scale=sd)
    cdf = replicate.cdf(distances[:, None]) @ special.softmax(np.log(prior) + log_evidence(delta))
    values = np.sort(
        np.interp((np.arange(100_000) + 0.5) / 100_000, cdf, np.log(density @ prior / (density @ weights)))
    )
    row = cbf.calibrate(cbf.Normal((estimate, 1), (0, 1)), grid=[cbf.Beta(6, 6)]).table.iloc[0]
    assert row.hpdi_high - row.hpdi_low == approx((values[75_000:] - values[:25_000]).min(), abs=5e-6)


@pytest.mark.parametrize(("current", "historical"), [((0, 40), (0, 200)), ((40, 40), (200, 200))])
def test_an_observed_value_at_the_end_of_its_interval_is_inside(current, historical):
    assert cbf.calibrate(cbf.Binomial(current, historical)).prior == cbf.Beta(6, 0.5)


def test_the_selection_ignores_units_direction_and_seed():
    first = cbf.calibrate(cbf.Normal((2.9, 1), (0.5, 0.7)), seed=1)
    second = cbf.calibrate(cbf.Normal((100 - 2.9e-3, 1e-3), (100 - 0.5e-3, 0.7e-3)), seed=2, method="bridge")
    assert first.prior == second.prior
    pd.testing.assert_frame_equal(first.table, second.table, atol=1e-6)


def test_normal_replicates_against_simulation():
    """Unequal errors, which the reference file does not have."""
    current, historical, prior, size = (1.1, 0.5), (0, 0.2), cbf.Beta(1, 4), 40_000
    log_evidence, given = normal_at(current, historical)
    rng, cells = np.random.default_rng(1), (np.arange(400) + 0.5) / 400
    under_prior, under_null = stats.beta.ppf(cells, prior.a, prior.b), cells**3
    weights = special.softmax(log_evidence(under_prior))
    estimates = rng.normal(given(rng.choice(under_prior, size, p=weights)).rvs(random_state=rng), current[1])
    points = np.linspace(estimates.min(), estimates.max(), 500)
    density = normal_at((points[:, None], current[1]), historical)[0]
    log_bfs = np.log(np.exp(density(under_prior)).sum(axis=1) / (np.exp(density(under_null)) @ (3 * cells**2)))
    replicated = np.interp(estimates, points, log_bfs)
    row = cbf.calibrate(cbf.Normal(current, historical), grid=[prior]).table.iloc[0]
    inside = (row.hpdi_low <= replicated) & (replicated <= row.hpdi_high)
    assert [row.survival, 0.75] == approx([(replicated > 0).mean(), inside.mean()], abs=4 * 0.5 / np.sqrt(size))


def test_the_treated_arm_does_not_move_the_selection():
    one, two = (cbf.calibrate(cbf.Binomial((30, 100), (20, 100), treated=arm)).table for arm in (None, (90, 100)))
    assert one.equals(two)
