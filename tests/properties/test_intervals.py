"""The numbers agree with the decision: an interval excludes a threshold exactly when the probability passes."""

import numpy as np
import pytest
from scipy import integrate, stats

import cbf_stan as cbf
from benchmarks.generated import KINDS, generated_trial
from cbf_stan._results.intervals import interval_text

QUICK = {"seed": 1, "jobs": 1, "progress": False, "draws": 500, "warmup": 300}
COUNTS = cbf.Binomial((10, 40), (15, 60), treated=(36, 80))


def flat(text):
    return " ".join(str(text).split())


def assert_agrees(posterior):
    for table in (posterior.summary(), posterior.contrasts()):
        for name, row in table[table.low < table.high].iterrows():
            step = 1e-9 * (row.high - row.low)
            assert posterior.probability(name, above=row.low - step) > 0.975
            assert posterior.probability(name, above=row.low + step) <= 0.975
            assert posterior.probability(name, below=row.high + step) > 0.975
            assert posterior.probability(name, below=row.high - step) <= 0.975
            assert posterior.probability(name, below=row["median"]) == pytest.approx(0.5, abs=0.001)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The threshold .* looks like")
def test_every_regression(kind):
    model = generated_trial(kind, 2, size=30 if kind == "grouped" else 60).model()
    assert_agrees(cbf.fit(model, cbf.Fixed(0.3), **QUICK))


def test_a_prior_whose_probabilities_come_from_stans_draws():
    assert_agrees(cbf.fit(generated_trial("logistic", 2).model(), cbf.RobustMAP(), seed=1, jobs=1, progress=False))


@pytest.mark.parametrize("prior", [cbf.Fixed(0.2), cbf.Beta(1, 1), cbf.MAP(0.8), cbf.SAM(0.1)], ids=str)
@pytest.mark.parametrize("model", [COUNTS, cbf.Normal((1, 0.3), (0.5, 0.2), treated=(1.6, 0.3))], ids=["rate", "mean"])
def test_exact_models(model, prior):
    assert_agrees(cbf.fit(model, prior))


def test_the_interval_is_the_closed_forms():
    row = cbf.fit(COUNTS, cbf.Fixed(0.2)).summary().loc["theta", ["low", "median", "high"]]
    assert list(row) == pytest.approx(stats.beta(14, 40).ppf([0.025, 0.5, 0.975]), abs=1e-6)
    high = cbf.fit(COUNTS, cbf.Fixed(0.2)).summary().high.odds_ratio
    below, _ = integrate.quad(
        lambda p: stats.beta.pdf(p, 14, 40) * stats.betaprime.cdf(high * p / (1 - p), 37, 45), 0, 1
    )
    assert below == pytest.approx(0.975, abs=1e-5)


def test_a_report_prints_the_interval_of_its_own_level(tmp_path):
    posterior = cbf.fit(COUNTS, cbf.Fixed(0.2))
    usual, strict = (
        flat(posterior.report(tmp_path / "page.html", effect="odds_ratio", above=1, level=level).read_text("utf-8"))
        for level in (0.975, 0.995)
    )
    assert "supports the conclusion" in usual and "95% interval of 1.14 to 5.19" in usual
    assert "does not establish" in strict and "99% interval of 0.9" in strict


def test_a_hazard_ratio_has_one_interval_and_is_called_conditional():
    posterior = cbf.fit(generated_trial("weibull", 2).model(), cbf.Fixed(0.3), **QUICK)
    columns = ["median", "low", "high"]
    from_log = np.exp(posterior.summary().loc["trt", columns].astype(float))
    assert list(posterior.contrasts().loc["hazard_ratio", columns]) == pytest.approx(list(from_log), rel=1e-3)
    assert "The hazard ratio is conditional" in flat(posterior) and "differences are marginal" in flat(posterior)


def test_the_tipping_table_agrees_too():
    table = cbf.tipping_point(generated_trial("poisson", 1).model(), below=-0.2, seed=1, jobs=1).table
    assert ((table.high < -0.2) == (table.probability > 0.975)).all()


def test_rounding_never_moves_an_end_across_the_threshold():
    assert interval_text({"low": 1.0004, "high": 2.5}, 2, 1.0) == "1.0004 to 2.50"
    assert interval_text({"low": -0.5, "high": -0.00003}, 3, 0.0) == "-0.500 to -0.00003"
