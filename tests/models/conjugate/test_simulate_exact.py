"""Operating characteristics of Binomial and Normal, against outside values and trials analysed one by one."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import cbf_stan as cbf

UNIFORM = cbf.Beta(1, 1)
GRID = [cbf.Beta(6, 0.5), cbf.Beta(4, 6), cbf.Beta(0.5, 6)]


def fitted(models, prior):
    return [
        cbf.fit(each, cbf.calibrate(each, grid=GRID).prior if prior == "CBF" else prior, draws=50) for each in models
    ]


def one_by_one(posteriors, weights, effect, truth, level, **side):
    """Success, bias, RMSE and coverage from the posterior of every trial."""
    rows = []
    for posterior in posteriors:
        error, below = posterior.summary().loc[effect, "mean"] - truth, posterior.probability(effect, below=truth)
        rows.append((posterior.probability(effect, **side) > level, error, error**2, 0.025 <= below <= 0.975))
    success, bias, square, coverage = np.average(rows, axis=0, weights=weights)
    return [success, bias, np.sqrt(square), coverage]


def measures(row):
    return [row[name] for name in ("success", "bias", "rmse", "coverage")]


def test_binomial_reference(reference):
    expected = pd.read_csv(reference / "binomial_operating.csv")
    design, truths = cbf.Binomial(cbf.Planned(100), (20, 100)), [{"theta": theta} for theta in expected.theta]
    table = cbf.simulate(design, truth=truths, above=0.2, priors=["CBF", UNIFORM], jobs=1).table
    for label in ("CBF", "Uniform"):
        for name in ("coverage", "rmse"):
            assert list(table[table.prior == label][name]) == approx(expected[f"{label.lower()}_{name}"], abs=1e-5)
    assert not table.filter(like="_se").to_numpy().any()


@pytest.mark.parametrize(
    ("treated", "printed"), [(600, [0.7819, 0.0275]), (750, [0.8383, 0.0290]), (1000, [0.9084, 0.0316])]
)
def test_the_design_in_the_bayesppd_vignette(treated, printed):
    controls, rates, vague = round(treated / 3), (0.092, 0.133), 1e-4
    design = cbf.Binomial(
        cbf.Planned(controls), [(44, 535), (33, 304)], treated=cbf.Planned(treated), initial=cbf.Beta(vague, vague)
    )
    truths = [{"theta": 0.092, "theta_treated": rate} for rate in rates]
    table = cbf.simulate(design, truth=truths, below=0.041, level=0.95, priors=[cbf.Fixed(0.3)], jobs=1).table
    assert list(table.null) == [False, True]
    success = table.success.to_numpy()
    assert (np.abs(success - printed) < 3 * np.sqrt(success * (1 - success) / 10_000)).all()
    # With 750 treated, one outcome of probability 0.002 misses the level by only 0.00003.
    old, new, rate = np.arange(70)[:, None], np.arange(200)[:, None], (np.arange(400) + 0.5) / 1000
    density = stats.beta.pdf(rate, vague + 0.3 * 77 + old, vague + 0.3 * 762 + controls - old) / 1000
    wins = density @ stats.beta.cdf(rate + 0.041, vague + new, vague + treated - new).T > 0.95
    assert success == approx(stats.binom.pmf(old[:, 0], controls, 0.092) @ wins @ stats.binom.pmf(new, treated, rates))


def test_one_arm_equals_the_trials_analysed_one_by_one():
    priors = ["CBF", cbf.BetaMixture(GRID, [0.5, 0, 0.5]), cbf.EmpiricalBayes(), cbf.RobustMAP(), cbf.SAM(0.15)]
    design, events = cbf.Binomial(cbf.Planned(15), (10, 50)), np.arange(16)
    table = cbf.simulate(design, drift=[0.2], above=0.2, level=0.9, priors=priors, grid=GRID, jobs=1).table
    models, weights = [cbf.Binomial((y, 15), (10, 50)) for y in events], stats.binom.pmf(events, 15, 0.4)
    for prior, row in zip(priors, table.to_dict("records"), strict=True):
        assert measures(row) == approx(
            one_by_one(fitted(models, prior), weights, "theta", 0.4, 0.9, above=0.2), abs=1e-6
        )
    assert list(table.mean_delta.isna()) == [False, False, False, True, True]


def test_two_arms_equal_the_trials_analysed_one_by_one():
    design = cbf.Binomial(cbf.Planned(3), (5, 50), treated=cbf.Planned(4))
    options = {"truth": {"odds_ratio": 3.5}, "drift": [0.2], "above": 0, "level": 0.9, "priors": ["CBF"], "grid": GRID}
    models = [cbf.Binomial((old, 3), (5, 50), treated=(new, 4)) for old in range(4) for new in range(5)]
    weights = np.outer(stats.binom.pmf(range(4), 3, 0.3), stats.binom.pmf(range(5), 4, 0.6)).ravel()
    posteriors = fitted(models, "CBF")
    for effect, true in (("risk_difference", 0.3), ("log_odds_ratio", np.log(3.5))):
        (row,) = cbf.simulate(design, effect=effect, jobs=1, **options).table.to_dict("records")
        assert row["truth"] == approx(true)
        assert measures(row) == approx(one_by_one(posteriors, weights, effect, true, 0.9, above=0), abs=1e-6)


def test_a_sharp_control_posterior_is_resolved():
    """With no control events ever, the level is the posterior probability of one treated count."""
    design = cbf.Binomial(cbf.Planned(30), (0, 600), treated=cbf.Planned(30))
    truth = {"theta": 0, "theta_treated": 0.3}
    result = cbf.simulate(design, truth=truth, above=0.3, priors=[cbf.Fixed(1)], jobs=1)
    events = stats.binom.isf(0.1, 30, 0.3)
    level = integrate.quad(
        lambda p: stats.beta.pdf(p, 1, 631) * stats.beta.sf(p + 0.3, 1 + events, 31 - events), 0, 0.1
    )
    assert result.threshold(0.1).level.iloc[0] == approx(level[0], abs=3e-4)


@pytest.mark.parametrize("delta", [0, 0.4])
def test_normal_with_a_fixed_weight_has_a_closed_form(delta):
    table = cbf.simulate(cbf.Normal((0, 2), (1, 1.5)), drift=[-1, 3], above=0, priors=[cbf.Fixed(delta)], jobs=1).table
    own = 1 / (1 + delta * (2 / 1.5) ** 2)
    half = stats.norm.isf(0.025) * 2 * np.sqrt(own)
    for row, theta in zip(table.to_dict("records"), (0, 4), strict=True):
        mean = stats.norm(own * theta + (1 - own), own * 2)
        coverage, bias = mean.cdf(theta + half) - mean.cdf(theta - half), mean.mean() - theta
        assert measures(row) == approx([mean.sf(half), bias, np.hypot(bias, mean.std()), coverage], abs=4e-4)
        assert [row["width"], row["mean_delta"]] == approx([2 * half, delta], abs=1e-5)


def test_normal_against_simulated_trials():
    """One estimate from each of 80 equally likely strata. Each jump of an indicator costs at most 1/80."""
    size, priors = 80, ["CBF", cbf.SAM(1, vague_sd=5)]
    table = cbf.simulate(cbf.Normal((0, 0.5), (0.2, 0.3)), drift=[0.9], above=0, priors=priors, grid=GRID, jobs=1).table
    estimates = 1.1 + 0.5 * special.ndtri((np.arange(size) + np.random.default_rng(1).random(size)) / size)
    models = [cbf.Normal((estimate, 0.5), (0.2, 0.3)) for estimate in estimates]
    for prior, row in zip(priors, table.to_dict("records"), strict=True):
        assert measures(row) == approx(
            one_by_one(fitted(models, prior), None, "theta", 1.1, 0.975, above=0), abs=2 / size
        )


def test_the_normal_threshold_has_a_closed_form():
    design, options = cbf.Normal((0, 1), (1, 1)), {"above": 0, "priors": [cbf.Fixed(0), cbf.Fixed(1)], "jobs": 1}
    found = cbf.simulate(design, drift=[-2, -1, 0], **options).threshold(0.025)
    assert list(found.level) == approx([0.975, special.ndtr((stats.norm.isf(0.025) + 1) / np.sqrt(2))], abs=1e-4)
    assert list(found.worst_drift) == [-1, -1]


def test_the_threshold_is_the_lowest_that_holds_the_type_i_error():
    design = cbf.Binomial(cbf.Planned(12), (20, 100), treated=cbf.Planned(20))
    options = {"drift": [-0.1, 0, 0.15], "above": 0, "priors": ["CBF"], "grid": GRID, "jobs": 1}
    result = cbf.simulate(design, **options)
    found = result.threshold(0.05).loc["CBF"]
    at, under = (cbf.simulate(design, level=found.level - step, **options).table.success.max() for step in (0, 1e-9))
    assert at <= 0.05 < under
    assert [found.type_i_error, found.worst_drift] == approx([at, 0.15])
    assert result.threshold(0.05, drift_range=(-0.1, 0)).level["CBF"] < found.level


def test_placeholder_outcomes_and_workers_do_not_matter():
    one, two = (
        cbf.simulate(cbf.Binomial((events, 20), (20, 100)), drift=[0.1], above=0.2, grid=GRID, jobs=jobs).table
        for events, jobs in ((0, 1), (17, 2))
    )
    assert one.equals(two)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": [0.9]}, "true rate theta, with its drift, must be from 0 to 1"),
        ({"truth": {"risk_difference": -0.3}}, "true treated rate must be from 0 to 1"),
        ({"truth": {"risk_difference": 0.1, "odds_ratio": 2}}, "in one way"),
        ({"truth": {"odds_ratio": 0}}, "odds_ratio must be greater than 0"),
        ({"truth": {"rate": 0.3}}, "Unknown true value 'rate'"),
        ({"truth": {"theta": 0}, "effect": "log_odds_ratio"}, "no log odds ratio"),
        ({"effect": "odds_ratio"}, "log_odds_ratio"),
        ({"priors": [cbf.Commensurate()]}, "does not apply to a Binomial"),
    ],
)
def test_bad_scenarios_are_refused(options, message):
    with pytest.raises(cbf.InputError, match=message):
        cbf.simulate(cbf.Binomial(cbf.Planned(10), (20, 100), treated=cbf.Planned(10)), above=0, **options)


def test_a_normal_truth_out_of_reach_is_refused():
    with pytest.raises(cbf.InputError, match="The true theta"):
        cbf.simulate(cbf.Normal((0, 1), (0, 1)), drift=[1e8], above=0)
