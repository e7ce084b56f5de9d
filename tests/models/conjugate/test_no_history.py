"""`Binomial` and `Normal` with a `ControlPrior` and no historical data."""

import numpy as np
import pytest

import cbf_stan as cbf
from cbf_stan._commands.cli import main

RATE = cbf.ControlPrior(beta=[(0.8, 110, 320), (0.2, 1, 1)])
MEAN = cbf.ControlPrior(normal=[(0.8, -500, 4), (0.2, -500, 88)])
COUNTS = cbf.Binomial((5, 20), treated=(16, 40))


@pytest.mark.parametrize(
    ("make", "dummy", "prior", "truth"),
    [
        (
            lambda history: cbf.Binomial((5, 20), history, treated=(16, 40)),
            (110, 430),
            RATE,
            {"theta": 0.25, "risk_difference": 0.3},
        ),
        (
            lambda history: cbf.Normal((-490, 20), history, treated=(-440, 14), sd=88),
            (-500, 4),
            MEAN,
            {"theta": -500, "mean_difference": 50},
        ),
    ],
)
def test_results_are_those_with_a_dummy_history(make, dummy, prior, truth):
    analyses = [
        lambda model: cbf.fit(model, prior).summary(),
        lambda model: cbf.fit(model, cbf.SAM(0.1, informative=prior)).summary(),
        lambda model: cbf.describe_prior(model, prior).summary(),
        lambda model: cbf.simulate(model, priors=[prior], truth=truth, above=0).table[["success", "coverage"]],
        lambda model: cbf.design(model, priors=[prior], truth=truth, above=0).table[["type_i_error", "power"]],
    ]
    for analyse in analyses:
        np.testing.assert_allclose(analyse(make(None)), analyse(make(dummy)), atol=2e-4)


def test_a_comparison_is_with_no_borrowing():
    comparison = cbf.compare(COUNTS, {"Pasted": RATE})
    assert list(comparison.posteriors) == ["Pasted", "No borrowing"]
    pasted, alone = (fit.summary().sd["theta"] for fit in comparison.posteriors.values())
    assert comparison.table.sd_change[0] == pytest.approx(100 * (pasted / alone - 1))


@pytest.mark.parametrize(
    "analyse",
    [
        cbf.calibrate,
        cbf.compare,
        cbf.tipping_point,
        lambda model: cbf.tipping_point(model, over="bias", prior=cbf.Fixed(0)),
        lambda model: cbf.optimal_prior(model, difference=0.1),
        lambda model: cbf.simulate(model, truth={"theta": 0.2}, above=0),
        lambda model: cbf.simulate(model, truth={"theta": 0.2}, above=0, priors=["CBF"]),
        *(
            lambda model, prior=prior: cbf.fit(model, prior)
            for prior in (cbf.Beta(1, 1), cbf.Fixed(0.5), cbf.EmpiricalBayes(), cbf.MAP(), cbf.SAM(0.1))
        ),
    ],
)
def test_what_needs_a_history_says_so(analyse):
    for model in (COUNTS, cbf.Normal((0, 1))):
        with pytest.raises(cbf.InputError, match="historical is missing"):
            analyse(model)


def test_a_scenario_needs_the_control_rate():
    with pytest.raises(cbf.InputError, match="must give the control rate, as theta"):
        cbf.design(COUNTS, priors=[RATE], truth={"risk_difference": 0.3}, above=0)


@pytest.mark.slow
def test_flags_plans_and_the_report(tmp_path, capsys):
    flags = ["--family", "binomial", "--current", "5/20", "--treated", "16/40", "--prior", str(RATE), "--above", "0"]
    assert main(["compare", *flags, "--report", str(tmp_path / "report.html")]) == 0
    assert "no historical data" in capsys.readouterr().out
    assert "over the mixture" in (tmp_path / "report.html").read_text()
    analysis = {"family": "binomial", "current": "5/20", "treated": "16/40", "prior": str(RATE), "above": 0}
    table = cbf.batch({"analysis": [analysis]}, tmp_path / "out", progress=False)
    assert table.probability[0] == pytest.approx(cbf.fit(COUNTS, RATE).probability("risk_difference", above=0))
