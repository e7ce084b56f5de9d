"""The tipping point over a mixture prior's weight, against published figures and against fits at that weight."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._commands.cli import main
from cbf_stan._math.distribution import Weighted
from cbf_stan._math.two_parts import TwoParts

CHILDREN = cbf.Normal((-0.395, 0.703), (-0.694, 0.017**0.5))
SCEPTICAL = cbf.RobustMAP(0.7, vague_mean=0, vague_sd=12.4**0.5)
STUDIES = [(30, 200), (10, 50)]
COUNTS = cbf.Binomial((12, 50), STUDIES, treated=(36, 100))
TIPMAP = [(0.7712779, 1.4522408, 0.2507787), (0.2287221, 1.3626942, 0.5790250)]


def betas(weight):
    return cbf.BetaMixture([cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], [1 - weight, weight])


def pasted(weight):
    return cbf.ControlPrior(beta=[(1 - weight, 1, 1), (0.75 * weight, 31, 170), (0.25 * weight, 4, 18)])


def regression():
    rng = np.random.default_rng(1)
    current, history = (
        pd.DataFrame({"treatment": (arm := np.arange(size) % 2), "y": rng.random(size) < 0.3 + effect * arm})
        for size, effect in ((80, 0.15), (400, 0.2))
    )
    return cbf.GLM("y ~ treatment", current, history, "logistic")


@pytest.mark.parametrize(
    "prior",
    [
        cbf.ControlPrior(normal=[*((weight / 2, mean, sd) for weight, mean, sd in TIPMAP), (0.5, 0, 5.42)]),
        cbf.SAM(1, informative=cbf.ControlPrior(normal=TIPMAP), vague_mean=0, vague_sd=5.42),
    ],
)
def test_tipmaps_four_weights(prior):
    model = cbf.Normal((1.02, 1.4), (1.43, 0.36))
    for level, weight in {0.8: 0.050, 0.9: 0.275, 0.95: 0.510, 0.975: 0.710}.items():
        (point,) = cbf.tipping_point(model, above=0, level=level, over="weight", prior=prior).points
        assert point == pytest.approx(weight, abs=0.005)


def test_mepolizumab():
    tipping = cbf.tipping_point(CHILDREN, below=0, over="weight", prior=SCEPTICAL)
    assert tipping.points == pytest.approx([0.697], abs=0.0005)
    assert tipping.points[0].se == 0
    row = tipping.table.set_index("weight").loc[0.7]
    assert np.exp(row[["median", "low", "high"]].to_numpy(float)).round(2).tolist() == [0.51, 0.37, 0.99]
    assert row.posterior_weight == pytest.approx(cbf.fit(CHILDREN, SCEPTICAL).mixture.posterior_weight["informative"])
    at_zero = tipping.table.iloc[0]
    assert at_zero.low_80 == pytest.approx(stats.norm.ppf(0.1, at_zero["mean"], at_zero.sd))
    assert "prior probability of the informative part" in " ".join(str(tipping).split())


@pytest.mark.parametrize(
    ("model", "mixture"),
    [
        (COUNTS, cbf.RobustMAP),
        (COUNTS, lambda weight: cbf.MAP(weight, tau_scale=0.3, vague_mean=0.3)),
        (COUNTS, betas),
        (COUNTS, pasted),
        pytest.param(cbf.Binomial((12, 50), STUDIES, treated=(36, 100), deltas="each"), betas, marks=pytest.mark.slow),
    ],
)
def test_a_fit_at_the_tipping_weight_is_on_the_level(model, mixture):
    (point,) = cbf.tipping_point(model, "odds_ratio", above=1, level=0.985, over="weight", prior=mixture(0.2)).points
    assert cbf.fit(model, mixture(point)).probability("odds_ratio", above=1) == pytest.approx(0.985, abs=2e-4)


def test_a_conclusion_can_be_lost_and_a_steep_curve_is_resolved():
    tipping = cbf.tipping_point(cbf.Normal((3, 1), (-3, 0.1)), above=0, over="weight", prior=cbf.RobustMAP())
    assert 0.9999 < tipping.points[0] < 1
    assert "is lost from a weight of 1 - " in " ".join(str(tipping).split())
    assert np.diff(tipping.table.posterior_weight).max() < 0.11


def test_a_single_arm_keeps_its_weights():
    model = cbf.Binomial(None, STUDIES, treated=(36, 100))
    with pytest.warns(cbf.ReliabilityWarning, match="not randomized"):
        table = cbf.tipping_point(model, over="weight", prior=cbf.RobustMAP()).table
    np.testing.assert_allclose(table.posterior_weight, table.weight)
    assert table.probability.iloc[-1] > 0.99


def test_a_crossings_error_is_the_spread_over_repeats():
    rng = np.random.default_rng(3)

    def crossing():
        parts = [Weighted(rng.normal(mean, 1, (16, 500)), np.full((16, 500), 1 / 8000)) for mean in (2.5, 1)]
        return TwoParts(tuple(parts), 0.3 + rng.normal(0, 0.06), 0.06).crossing(0, 0.05)

    points, errors = np.transpose([crossing() for _ in range(200)])
    assert points.std() == pytest.approx(errors.mean(), rel=0.15)


@pytest.mark.parametrize(
    ("mixture", "level"),
    [
        pytest.param(betas, 0.975, marks=pytest.mark.slow),
        pytest.param(lambda weight: cbf.RobustMAP(weight, vague_mean=0, vague_sd=2), 0.87, marks=pytest.mark.slow),
        pytest.param(
            lambda weight: cbf.Commensurate(spike_weight=weight),
            0.975,
            marks=[pytest.mark.slow, pytest.mark.exhaustive],
        ),
    ],
)
def test_a_regression_at_the_tipping_weight_is_on_the_level(mixture, level):
    model = regression()
    tipping = cbf.tipping_point(model, above=0, level=level, over="weight", prior=mixture(0.5), seed=1)
    (point,) = tipping.points
    assert point.se > 0
    probability = cbf.fit(model, mixture(point), seed=2).probability("treatment", above=0)
    error = np.interp(point, tipping.table.weight, tipping.table.probability_se)
    assert probability == pytest.approx(level, abs=4 * np.hypot(probability.se, error))


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (None, "needs a mixture"),
        ("CBF", "no mixture"),
        (cbf.Beta(1, 1), "no mixture"),
        (cbf.ControlPrior(normal=[(1, 0, 1)]), "one component"),
        (cbf.Commensurate(), "does not apply"),
    ],
)
def test_priors_without_a_weight_are_refused(prior, words):
    with pytest.raises(cbf.InputError, match=words):
        cbf.tipping_point(CHILDREN, below=0, over="weight", prior=prior)


def test_the_command_its_files_and_the_reports(tmp_path):
    flags = ["--family", "normal", "--current", "-0.395,0.703", "--historical", "-0.694,0.130384", "--below", "0"]
    assert main(["tipping", *flags, "--over", "weight", "--prior", str(SCEPTICAL), "--out", str(tmp_path)]) == 0
    record = json.loads((tmp_path / "tipping.json").read_text())["tipping_point"]
    assert record["points"] == record["points_by_level"]["0.975"]
    loaded = cbf.load(tmp_path / "tipping_point.npz")
    assert loaded.over == "weight"
    assert loaded.points == pytest.approx([0.697], abs=0.0005)
    for result in (loaded, cbf.fit(CHILDREN, SCEPTICAL)):
        page = result.report(tmp_path / "report.html", below=0).read_text()
        assert "is reached from a weight of 0.697" in page
        assert "matching one-sided level" in page


@pytest.mark.slow
def test_a_published_effect_tips_where_a_grid_says():
    rows = pd.DataFrame({"treatment": [0, 1], "events": [11, 9], "patients": [20, 20]})
    model = cbf.GLM("events/patients ~ treatment", rows, cbf.Published(effect=(-0.69, 0.13)), "logistic")
    control, effect = np.meshgrid(np.linspace(-4, 4, 200), np.linspace(-5, 5, 1000))
    density = stats.norm.pdf(control, 0, 10) * stats.binom.pmf(11, 20, stats.logistic.cdf(control))
    density *= stats.binom.pmf(9, 20, stats.logistic.cdf(control + effect))
    parts = [density * stats.norm.pdf(effect, *part) for part in ((-0.69, 0.13), (0, 12.4**0.5))]
    gain, loss = ((part * ((effect < 0) - 0.975)).sum() for part in parts)
    (point,) = cbf.tipping_point(model, below=0, over="weight", prior=SCEPTICAL, seed=1).points
    assert point == pytest.approx(loss / (loss - gain), abs=4 * point.se)
    assert point.se < 0.01
