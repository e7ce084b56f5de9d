"""What is printed is true as printed: errors are honest, and noise and impossible values are not findings."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats

import cbf_stan as cbf
from benchmarks.cases import Case, arms, hard_cases
from cbf_stan._commands.cli import main
from cbf_stan._results.text import with_error

QUICK = {"seed": 1, "jobs": 1, "progress": False}


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("prior", [cbf.Beta(1, 1), cbf.Beta(0.5, 6), cbf.Fixed(0.3)], ids=str)
def test_probabilities_are_within_their_small_errors_of_quadrature(prior):
    """One arm of 60 against 200, on a grid of the log odds and of δ."""
    model = cbf.GLM("y ~ 1", arms((24, 60)), arms((50, 200)), "logistic")
    posterior = cbf.fit(model, prior, draws=500, **QUICK)
    eta = np.sinh(np.linspace(-5, 5, 8001))
    delta = (
        np.array([prior.delta])
        if isinstance(prior, cbf.Fixed)
        else stats.beta.ppf((np.arange(2000) + 0.5) / 2000, prior.a, prior.b)
    )
    base = stats.norm.logpdf(eta, 0, 10) + np.log(np.gradient(eta))
    power = special.softmax(base + delta[:, None] * (50 * eta - 200 * np.logaddexp(0, eta)), axis=1)
    joint = power * special.softmax(24 * eta - 60 * np.logaddexp(0, eta))
    mass = joint.sum(axis=0) / joint.sum()
    for threshold in (-1.1, -0.8, -0.6, -0.3):
        found = posterior.probability("Intercept", below=threshold)
        assert 0 < found.se <= 0.0005
        # The grid of δ leaves the quadrature an error of its own.
        assert found == approx(np.interp(threshold, eta, mass.cumsum() - mass / 2), abs=4 * found.se + 5e-5)
    if not isinstance(prior, cbf.Fixed):
        found, mass = posterior.probability("delta", below=0.1), joint.sum(axis=1) / joint.sum()
        assert found == approx(np.interp(0.1, delta, mass.cumsum() - mass / 2), abs=4 * found.se + 5e-5)


def test_melanoma_has_one_probability_of_benefit(data):
    model = cbf.GLM("failind ~ age + treatment + sex + perform", data / "E1694.csv", data / "E2696.csv", "logistic")
    for prior in (cbf.Beta(6, 0.5), cbf.Beta(1, 1)):
        posterior = cbf.fit(model, prior, **QUICK)
        assert posterior.probability("treatment", below=0) == approx(0.980, abs=0.001)
        medians = pd.concat([posterior.summary(), posterior.contrasts()])["mean"].drop("delta")
        assert max(posterior.probability(name, below=value).se for name, value in medians.items()) <= 0.0005


@pytest.mark.parametrize(
    "design",
    [
        "--family binomial --size 25 --historical 20/100 --above 0.2",
        "--family binomial --size 50 --treated-size 100 --historical 40/200 --above 0 --drift -0.05,0,0.05",
    ],
)
def test_a_printed_level_holds_as_typed(design, capsys):
    def run(*more):
        assert main(["simulate", *design.split(), "--prior", "CBF", "--jobs", "1", *more]) == 0
        return capsys.readouterr().out

    _, level, _, error, *_ = run("--alpha", "0.025").strip().splitlines()[-1].split()
    errors = [float(each) for each in re.findall(r'"success": ([\d.e-]+)', run("--level", level, "--json"))]
    assert max(errors) <= 0.025
    assert max(errors) == approx(float(error), abs=5e-5)


def test_empirical_bayes_states_the_error_of_its_weight():
    case = Case(arms((13, 50), (10, 50)), arms((172, 500)))
    truth = case.quadrature()
    best = optimize.minimize_scalar(lambda delta: -truth.at(delta)[0], bounds=(0.01, 1), options={"xatol": 1e-6}).x
    for seed in range(3):
        found = cbf.fit(case.model(), cbf.EmpiricalBayes(), draws=500, **QUICK | {"seed": seed}).patients_borrowed
        assert 0 < found.se < 1.5
        assert found == approx(500 * best, abs=4 * found.se)


@pytest.mark.parametrize("codes", [(0, 1), ("Placebo", "Active")], ids=str)
def test_where_nothing_is_shared_the_null_is_kept(codes):
    new, old = (each.assign(arm=[codes[x] for x in each.x]) for each in (arms((13, 50), (10, 50)), arms((172, 500))))
    model = cbf.GLM("y ~ arm", new, old, "logistic", not_borrowed=["Intercept"])
    with pytest.warns(cbf.ReliabilityWarning, match="can't tell"):
        found = cbf.calibrate(model, replicates=50, **QUICK)
    assert found.prior == found.reselect(0.9).prior == cbf.Beta(1, 1)
    assert list(found.stability.share) == [1]
    with pytest.warns(cbf.ReliabilityWarning, match="can't tell"):
        assert cbf.fit(model, cbf.EmpiricalBayes(), draws=500, **QUICK).patients_borrowed == 0


def test_what_rests_on_a_failed_bridge_is_withheld():
    with pytest.warns(cbf.ReliabilityWarning) as said:
        found = cbf.fit(
            hard_cases()["30 coefficients"].model(), cbf.RobustMAP(), chains=1, draws=100, warmup=50, **QUICK
        )
    assert any("withheld" in str(each.message) for each in said)
    assert found.log_marginal_likelihood is None and found.patients_borrowed is None
    assert found.mixture.posterior_weight.isna().all()


def test_no_probability_prints_as_certain(tmp_path, capsys):
    model = [
        "--family",
        "binomial",
        "--current",
        "5/100",
        "--historical",
        "10/200",
        "--treated",
        "90/100",
        "--above",
        "0",
    ]
    assert main(["compare", *model, "--report", str(tmp_path / "a.html")]) == main(["calibrate", *model]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "a.html").read_text()):
        assert "is above 0.9999" in " ".join(text.split())
        assert not re.search(r"= 1\.0000|1\.0000 +0\.0000|>1\.0000<", text)


def test_no_change_is_stated_against_an_infinite_sd():
    found = cbf.compare(cbf.Binomial((0, 20), (30, 200), treated=(5, 20)), [cbf.Fixed(1)])
    assert found.table.query("parameter == 'odds_ratio'").sd_change.isna().all()
    assert "-100" not in str(found)


def test_rows_of_counts_are_not_called_patients():
    rows = pd.DataFrame({"y": [0, 0, 1] * 20, "time": 1.0})

    def borrowed(history):
        return cbf.fit(cbf.GLM("y ~ offset(log(time))", rows, history, "poisson"), cbf.Fixed(1), draws=500, **QUICK)

    assert "Rows borrowed: 60, defined as the posterior mean of delta times the 60 historical rows" in words(
        borrowed(rows)
    )
    assert "Patients borrowed: 20," in words(borrowed(rows.assign(USUBJID=np.arange(60) // 3)))


def test_a_simulation_shows_the_true_value_that_differs():
    design = cbf.Binomial(cbf.Planned(20), (20, 100), treated=cbf.Planned(20))
    text = words(cbf.simulate(design, truth=[{"theta": 0.123}, {"theta": 0.345}], above=0, priors=[cbf.Fixed(0)]))
    assert all(part in text for part in ("True theta", "0.123", "0.345"))


def test_a_tipping_point_takes_its_side_from_the_current_trial():
    assert cbf.tipping_point(cbf.Normal((1, 1), (-3, 0.2))).provenance["settings"]["above"] == 0


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (
            lambda events: cbf.Binomial((events, 100), (80, 400)),
            "the rate is 0.45 by the current data alone, and 0.2 by",
        ),
        (lambda events: cbf.Normal((events, 5), (20, 2)), "the estimate is 45 by the current data alone, and 20 by"),
        (
            lambda events: cbf.GLM(
                "y ~ x", arms((events, 100), (9, 100)), arms((80, 400), (40, 400)), "logistic", control={"x": 0}
            ),
            "the risk with x = 0 is 0.45 by the current data alone, and 0.2 by",
        ),
    ],
)
def test_conflict_is_said_with_both_estimates(make, said):
    assert said in words(cbf.fit(make(45), cbf.Fixed(0.5), draws=500, **QUICK))
    assert "conflict" not in str(cbf.fit(make(22), cbf.Fixed(0.5), draws=500, **QUICK))


def test_with_no_events_the_contrasts_agree_on_benefit():
    model = cbf.GLM("y ~ x", arms((0, 50), (0, 50)), arms((2, 500)), "logistic", control={"x": 0})
    with pytest.warns(cbf.ReliabilityWarning, match="initial prior moves x"):
        posterior = cbf.fit(model, cbf.Fixed(0.5), **QUICK)
    own = posterior.probability("x", below=0)
    for name, threshold in (("risk_difference", 0), ("risk_ratio", 1)):
        found = posterior.probability(name, below=threshold)
        assert found == approx(own, abs=4 * np.hypot(own.se, found.se))


def test_a_small_error_is_not_printed_as_none():
    assert with_error(cbf.Estimate(0.9999, 2e-6), 4) == "0.9999 (Monte Carlo SE <0.00001)"
    assert with_error(cbf.Estimate(0.9999, 2e-5), 4) == "0.9999 (Monte Carlo SE 0.00002)"
