"""`design` on counts and estimates, against outside values, formulas and brute force."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cbf_stan as cbf
from cbf_stan._core import parse

PLANNED = cbf.Binomial(cbf.Planned(50), (40, 200), treated=cbf.Planned(100))
GAIN = {"truth": {"risk_difference": 0.15}, "above": 0, "jobs": 1}
NONE = [cbf.Fixed(0)]


def first(found):
    return found.table.iloc[0]


def chance_of(found, control, treated):
    """From the table of outcomes that succeed alone."""
    row, runs = first(found), found.successes
    inside = stats.binom.cdf(runs.events_to, row.treated, treated) - stats.binom.cdf(
        runs.events_from - 1, row.treated, treated
    )
    return stats.binom.pmf(runs.control_events, row.controls, control) @ inside


def test_the_reference(reference):
    for case in json.loads((reference / "design.json").read_text()):
        priors = {label: parse.prior(label, "") for label in case["priors"]}
        found = cbf.design(PLANNED, **GAIN, alpha=case["alpha"], drift_range=case["drift"], priors=priors).table
        expected = pd.DataFrame(case["priors"].values())
        assert ((expected.levels_from - 5e-7 <= found.level) & (found.level <= expected.levels_to + 5e-7)).all()
        assert_allclose(found.power, expected.power, atol=1e-5)
        # The reference looks at 41 drifts, and the highest error may lie between them.
        assert ((expected.type_i_error - 1e-5 <= found.type_i_error) & (found.type_i_error <= case["alpha"])).all()


def test_the_level_holds_between_any_grid_of_drifts_and_no_lower_one_does():
    options = GAIN | {"drift_range": (-0.15, 0.3), "priors": [cbf.RobustMAP()]}
    found = cbf.design(PLANNED, **options)
    errors = [chance_of(found, rate, rate) for rate in np.linspace(0.05, 0.5, 601)]
    assert -0.15 < first(found).worst_drift < 0.3
    assert max(errors) == pytest.approx(first(found).type_i_error, abs=2e-6) and max(errors) <= 0.025
    assert first(cbf.design(PLANNED, **options, level=first(found).level - 2e-4)).type_i_error > 0.025
    assert chance_of(found, 0.2, 0.35) == pytest.approx(first(found).power)
    assert chance_of(found, *[0.2 + first(found).outside_drift] * 2) == pytest.approx(first(found).outside_error)


@pytest.mark.parametrize(
    ("prior", "effect", "threshold"),
    [
        ("CBF", "risk_difference", -0.1),
        (cbf.MAP(0.8), "odds_ratio", 0.8),
        (cbf.SAM(0.1), "risk_ratio", 1.2),
        (cbf.EmpiricalBayes(), "log_odds_ratio", 0),
        (cbf.ControlPrior(beta=[(0.5, 2000, 8000), (0.5, 1, 1)]), "risk_difference", 0.05),
    ],
    ids=str,
)
def test_simulate_agrees_at_the_level(prior, effect, threshold):
    model = cbf.Binomial(cbf.Planned(12), [(20, 100), (9, 50)], treated=cbf.Planned(20))
    options = {"effect": effect, "above": threshold, "priors": [prior], "jobs": 1}
    row = first(cbf.design(model, truth={"theta_treated": 0.5}, drift_range=(-0.05, 0.05), **options))
    truths = [{effect: threshold}, {"theta_treated": 0.5}]
    table = cbf.simulate(model, truth=truths, drift=[row.worst_drift, 0], level=row.level, **options).table
    assert_allclose(table.success[[0, 3]], [row.type_i_error, row.power], atol=1e-6)


def stent(treated):
    vague = cbf.Beta(0.0001, 0.0001)
    return cbf.Binomial(cbf.Planned(treated // 3), [(44, 535), (33, 304)], treated=cbf.Planned(treated), initial=vague)


def test_bayesppd_s_stent_trial():
    """Its vignette's figures from 10,000 trials. It reaches 80% at about 650 treated."""
    options = {
        "truth": {"theta": 0.092, "risk_difference": 0},
        "below": 0.041,
        "level": 0.95,
        "priors": [cbf.Fixed(0.3)],
    }
    row = first(cbf.design(stent(750), **options, alpha=0.05))
    printed = np.array([0.8383, 0.0290])
    assert (np.abs([row.power, row.type_i_error] - printed) < 2 * np.sqrt(printed * (1 - printed) / 10_000)).all()
    assert abs(first(cbf.design(stent(750), **options, alpha=0.05, power=0.8)).treated - 650) < 25


@pytest.mark.parametrize(("ratio", "sd", "side"), [(1, 1, "above"), (2, 3e4, "below")])
def test_the_textbook_size_for_two_means(ratio, sd, side):
    model = cbf.Normal(cbf.Planned(20), (0, 0.1 * sd), treated=cbf.Planned(20 * ratio), sd=sd)
    truth = {"mean_difference": (0.4 if side == "above" else -0.4) * sd}
    row = first(cbf.design(model, truth=truth, **{side: 0}, power=0.9, priors=NONE, drift_range=(-sd, sd), jobs=1))
    controls = np.ceil((1 + 1 / ratio) * (stats.norm.ppf([0.975, 0.9]).sum() / 0.4) ** 2)
    assert (row.controls, row.treated, row.stays_from) == (controls, ratio * controls, row["size"])
    assert row.level == pytest.approx(0.975, abs=2e-5)


def test_the_textbook_size_for_two_rates():
    """The formula is a normal approximation, so it is met to a few per cent."""
    model = cbf.Binomial(cbf.Planned(50), (60, 200), treated=cbf.Planned(50))
    formula = (1.959964 * np.sqrt(2 * 0.375 * 0.625) + 0.841621 * np.sqrt(0.3 * 0.7 + 0.45 * 0.55)) ** 2 / 0.15**2
    assert first(cbf.design(model, **GAIN, power=0.8, priors=NONE)).controls == pytest.approx(formula, rel=0.03)


def test_a_fixed_weight_on_a_mean_has_a_closed_form():
    model, share = cbf.Normal(cbf.Planned(25), (3, 0.1), treated=cbf.Planned(50), sd=1), 50 / 75
    found = cbf.design(model, truth={"mean_difference": 0.5}, above=0, drift_range=(-0.1, 0.1), priors=[cbf.Fixed(0.5)])
    spread, posterior = np.sqrt(1 / 50 + (1 - share) ** 2 / 25), np.sqrt(1 / 50 + 1 / 75)
    needed = share * 0.1 + stats.norm.ppf(0.975) * spread
    assert first(found).level == pytest.approx(stats.norm.cdf(needed / posterior), abs=3e-5)
    assert first(found).power == pytest.approx(stats.norm.sf(needed, 0.5, spread), abs=3e-4)
    assert first(found).worst_drift == pytest.approx(0.1) and first(found).outside_error > 0.99


def test_with_one_arm_borrowing_gains_nothing():
    """The most powerful test at a given size is the one that ignores the history (Kopp-Schneider et al. 2020)."""
    priors = [cbf.Beta(1, 1), cbf.Fixed(1), *NONE]
    found = cbf.design(cbf.Normal((0, 1), (2, 1)), truth={"theta": 2.5}, above=0, priors=priors, drift_range=(-1, 1))
    assert_allclose(found.table.power, stats.norm.cdf(2.5 - 1.959964), atol=3e-4)
    assert "gains nothing" in str(found) and found.table["size"].isna().all()


@pytest.mark.parametrize(("null", "true"), [(0.2, 0.35), (0.02, 0.08), (0.5, 0.65)])
def test_saw_teeth_against_the_exact_binomial_test(null, true):
    sizes = np.arange(1, 400)
    reached = stats.binom.sf(stats.binom.isf(0.025, sizes, null), sizes, true) >= 0.8
    model = cbf.Binomial(cbf.Planned(30), (20, 100))
    row = first(cbf.design(model, truth={"theta": true}, above=null, power=0.8, priors=NONE, jobs=1))
    assert (row["size"], row.stays_from) == (sizes[reached][0], sizes[~reached][-1] + 1)


def test_saw_teeth_with_two_arms_and_the_patients_saved():
    options = {"truth": {"risk_difference": 0.3}, "above": 0, "drift_range": (-0.05, 0.05), "jobs": 1}

    def model(size):
        return cbf.Binomial(cbf.Planned(size), (40, 200), treated=cbf.Planned(size))

    sizes, half = np.arange(15, 50), [cbf.Fixed(0.5)]
    reached = np.array([first(cbf.design(model(size), priors=half, **options)).power >= 0.8 for size in sizes])
    row, alone = (first(cbf.design(model(100), priors=priors, power=0.8, **options)) for priors in (half, NONE))
    assert (row.controls, row.stays_from / 2) == (sizes[reached][0], sizes[~reached][-1] + 1)
    assert row.patients_saved == alone["size"] - row["size"] > 0


@pytest.mark.slow
def test_it_says_so_if_no_size_reaches_the_power():
    model = cbf.Normal(cbf.Planned(20), (0, 0.1), treated=cbf.Planned(20), sd=1)
    found = cbf.design(model, truth={"mean_difference": 0.001}, above=0, power=0.8, priors=NONE)
    assert first(found)[["size", "level", "power"]].isna().all() and "no size tried reaches" in " ".join(
        str(found).split()
    )


def test_draws_give_assurance_and_the_average_type_i_error():
    model, scores = (
        cbf.Normal(cbf.Planned(50), (0, 0.1), treated=cbf.Planned(50), sd=1),
        stats.norm.ppf(np.arange(0.5, 1000) / 1000),
    )
    draws = {"mean_difference": 0.4 + 0.3 * scores, "theta": 0.1 * np.random.default_rng(1).permutation(scores)}
    table = cbf.design(model, truth=draws, above=0, level=0.975, priors=[*NONE, cbf.Fixed(1)], jobs=1).table
    assert table.assurance[0] == pytest.approx(stats.norm.sf(1.959964 * 0.2, 0.4, np.hypot(0.2, 0.3)), abs=3e-4)
    real = integrate.quad(lambda x: stats.norm.pdf(x, 0.4, 0.3) * stats.norm.cdf(x / 0.2 - 1.959964), 0, 3)[0]
    assert table.power[0] == pytest.approx(real / stats.norm.cdf(0.4 / 0.3), abs=1e-3)
    # Where the control mean is drawn from the prior that the analysis uses, the average error is the nominal one.
    assert_allclose(table.average_type_i_error, 0.025, atol=2e-4)
    assert table.type_i_error[1] < 0.02
    for form in (pd.DataFrame(draws), pd.DataFrame(draws).to_dict("records")):
        assert first(cbf.design(model, truth=form, above=0, level=0.975, priors=NONE)).assurance == table.assurance[0]


def test_a_range_is_cut_to_the_rates_that_can_occur():
    found = cbf.design(PLANNED, **GAIN, drift_range=(-0.5, 0.1), priors=NONE)
    assert "Only drifts from -0.2 to 0.1" in " ".join(str(found).split()) and first(found).type_i_error <= 0.025


def test_an_exact_search_resumes(tmp_path, monkeypatch):
    options = GAIN | {"power": 0.5, "priors": NONE, "checkpoint": tmp_path / "steps"}
    before = cbf.design(PLANNED, **options).table
    monkeypatch.delattr("cbf_stan._analyses.design.exact.ExactDesign.power")
    pd.testing.assert_frame_equal(cbf.design(PLANNED, **options).table, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"risk_difference": -0.1}}, "no power to find.*use below"),
        ({"truth": {}}, "effect that the trial is to detect"),
        ({"truth": {"risk_difference": [0.1, 0.2], "theta": [0.1, 0.2, 0.3]}}, "same number of draws"),
        ({"truth": {"risk_difference": [0.1, 0.9]}}, "A draw in truth is impossible"),
        ({"drift_range": (0.1, -0.1)}, "from low to high"),
        ({"drift_range": 0.1}, "from low to high"),
        ({"drift_range": (2, 3)}, "No drift in drift_range is possible"),
        ({"power": 80}, "between 0 and 1"),
        ({"power": 0.01}, "above alpha"),
        ({"above": None}, "one threshold"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cbf.InputError, match=message):
        cbf.design(PLANNED, **GAIN | options)


def test_a_size_needs_a_planned_trial():
    with pytest.raises(cbf.InputError, match=r"Planned.*sd"):
        cbf.design(cbf.Normal((0, 1), (0, 1)), truth={"theta": 1}, above=0, power=0.8)
