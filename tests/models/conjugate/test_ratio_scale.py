"""`Normal` for estimates that are log ratios."""

import re

import numpy as np
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._commands.cli import main

ADULTS, CHILDREN = (-0.694, 0.13), (-0.395, 0.703)
MODEL = cbf.Normal(CHILDREN, ADULTS, scale="log_rate_ratio")
PRIOR = cbf.RobustMAP(0.7, vague_mean=0, vague_sd=3.5)


def planned(scale="log_rate_ratio"):
    return cbf.Normal(cbf.Planned(25), ADULTS, sd=3.5, scale=scale)


@pytest.mark.parametrize("ratio", ["odds_ratio", "hazard_ratio", "rate_ratio"])
def test_the_ratio_is_lognormal_without_borrowing(ratio):
    posterior = cbf.fit(cbf.Normal(CHILDREN, ADULTS, scale=f"log_{ratio}"), cbf.Fixed(0))
    expected = stats.lognorm(CHILDREN[1], scale=np.exp(CHILDREN[0]))
    row = posterior.contrasts().loc[ratio, ["mean", "sd", "low", "median", "high"]]
    np.testing.assert_allclose(row, [expected.mean(), expected.std(), *expected.ppf([0.025, 0.5, 0.975])], rtol=1e-3)
    assert posterior.probability(ratio, below=1) == pytest.approx(expected.cdf(1), abs=1e-4)


def test_theta_stays_a_name_but_is_not_printed(tmp_path):
    posterior, plain = cbf.fit(MODEL, PRIOR), cbf.fit(cbf.Normal(CHILDREN, ADULTS), PRIOR)
    for name in ("theta", "log_rate_ratio"):
        assert posterior.summary().loc[name].tolist() == plain.summary().loc["theta"].tolist()
        assert posterior.probability(name, below=0) == plain.probability("theta", below=0)
    results = [
        cbf.load(posterior.save(tmp_path / "fit.npz")),
        cbf.compare(MODEL, [PRIOR]),
        cbf.describe_prior(MODEL, cbf.MAP()),
        cbf.tipping_point(MODEL, "theta", below=0),
        cbf.simulate(planned(), truth={"theta": 0}, drift={"theta": [0, 0.1]}, effect="theta", below=0, priors=[PRIOR]),
        cbf.design(planned(), truth={"theta": -0.7}, below=0, priors=[PRIOR]),
    ]
    for result in results:
        assert "log_rate_ratio" in str(result)
        assert "theta" not in str(result)


@pytest.mark.parametrize(
    "aim",
    [
        {"truth": {"log_rate_ratio": np.log(0.5)}, "below": 0},
        {"truth": {"rate_ratio": 0.5}, "below": 1},
        {"truth": {"rate_ratio": 0.5}, "effect": "log_rate_ratio", "below": 0},
    ],
)
def test_a_design_is_the_same_on_either_scale(aim):
    shared = {"priors": [PRIOR], "level": 0.975, "drift_range": (-0.2, 0.2)}
    plain = cbf.design(planned(None), truth={"theta": np.log(0.5)}, below=0, **shared).table
    table = cbf.design(planned(), **aim, **shared).table
    np.testing.assert_allclose(table[["type_i_error", "power"]], plain[["type_i_error", "power"]], rtol=1e-6)


def test_a_simulated_ratio_has_its_own_bias_and_width():
    row = cbf.simulate(planned(), truth={"rate_ratio": 0.8}, below=1, priors=[cbf.Fixed(0)]).table.iloc[0]
    # The posterior mean is exp(estimate + SE² / 2), and the estimate is normal with SE 0.7.
    assert row.bias == pytest.approx(0.8 * (np.exp(0.49) - 1), rel=1e-3)
    assert row.width == pytest.approx(0.8 * np.exp(0.245) * 2 * np.sinh(1.959964 * 0.7), rel=1e-3)
    assert row.coverage == pytest.approx(0.95, abs=1e-4)


def test_a_plot_marks_the_ratio_at_its_logarithm():
    (second,) = cbf.tipping_point(MODEL, below=0, over="weight", prior=PRIOR).plot().axes[0].child_axes
    assert second.get_ylabel() == "Rate ratio"
    assert [float(label.get_text()) for label in second.get_yticklabels()] == pytest.approx(np.exp(second.get_yticks()))


def test_a_bias_is_a_ratio_of_ratios():
    tipping = cbf.tipping_point(MODEL, below=0, over="bias", prior=cbf.Fixed(1))
    assert "ratio of rate ratios" in " ".join(str(tipping).split())
    corrected = cbf.Normal(CHILDREN, (ADULTS[0] - tipping.points[0], ADULTS[1]), scale="log_rate_ratio")
    assert cbf.fit(corrected, cbf.Fixed(1)).probability("rate_ratio", below=1) == pytest.approx(0.975, abs=1e-4)


def test_a_ratio_given_for_its_logarithm_draws_a_warning():
    with pytest.warns(cbf.ReliabilityWarning, match="give below=0 "):
        cbf.fit(MODEL, PRIOR).probability("theta", below=1)
    with pytest.warns(cbf.ReliabilityWarning, match="give vague_mean=0"):
        cbf.fit(MODEL, cbf.RobustMAP(vague_mean=1))
    with pytest.warns(cbf.ReliabilityWarning, match="0.5 looks like a ratio") as caught:
        cbf.Normal((-0.6, 0.25), (0.5, 0.13), scale="log_hazard_ratio")
    advised = float(re.search(r"give (\S+),", str(caught[0].message))[1])
    mended = cbf.fit(cbf.Normal((-0.6, 0.25), (advised, 0.13), scale="log_hazard_ratio"), cbf.Fixed(1))
    assert 0.5 < mended.summary().loc["hazard_ratio", "median"] < 0.55
    assert not cbf.fit(cbf.Normal((0.9, 0.4), (0.7, 0.13), scale="log_odds_ratio"), PRIOR).warnings


def test_refusals():
    with pytest.raises(cbf.InputError, match="log_odds_ratio"):
        cbf.Normal(CHILDREN, ADULTS, scale="odds_ratio")
    with pytest.raises(cbf.InputError, match="already compares two arms"):
        cbf.Normal(CHILDREN, ADULTS, treated=(0, 1), scale="log_odds_ratio")
    with pytest.raises(cbf.InputError, match="in one way"):
        cbf.simulate(planned(), truth={"theta": 0, "log_rate_ratio": 1}, below=0)


@pytest.mark.slow
def test_flags_plans_and_the_report(tmp_path, capsys):
    flags = ["--family", "normal", "--current", "-0.395,0.703", "--historical", "-0.694,0.13"]
    page = tmp_path / "report.html"
    assert main(["fit", *flags, "--scale", "log_rate_ratio", "--prior", str(PRIOR), "--report", str(page)]) == 0
    assert "0.374 to 0.995" in capsys.readouterr().out
    assert "The rate ratio is 0.51 (0.37 to 0.99)" in page.read_text()
    analysis = {"family": "normal", "current": CHILDREN, "historical": ADULTS, "scale": "log_rate_ratio"}
    table = cbf.batch({"analysis": [analysis | {"effect": "theta", "below": 0}]}, tmp_path / "out", progress=False)
    assert table.effect.tolist() == ["log_rate_ratio"]


def test_a_result_says_where_a_default_vague_part_is_centred():
    default, given = (" ".join(str(cbf.fit(MODEL, prior)).split()) for prior in (cbf.RobustMAP(0.7), PRIOR))
    assert "vague part is normal, with mean -0.694 and SD 7.03" in default and "give vague_mean=0" in default
    assert "with mean 0 and SD 3.5." in given and "give vague_mean" not in given


def test_a_wide_prior_on_the_ratio_prints_its_median():
    text = str(cbf.describe_prior(MODEL, cbf.RobustMAP(0.7)))
    assert float(re.search(r"\n +rate_ratio +\S+ +\S+ +(\S+)", text)[1]) == pytest.approx(0.5, abs=0.01)
