"""Survival models on simulated data, against independent routes and closed forms."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import cbf_stan as cbf
from benchmarks.accuracy import fresh_evidence
from benchmarks.survival import SurvivalCase, trial
from cbf_stan._commands.cli import main
from cbf_stan._engines import Density
from cbf_stan._models.survival.censoring import observed_censoring
from cbf_stan._work.run import Run

FORMULA = "Surv(time, event) ~ x"
NEW, OLD = trial(np.random.default_rng(1), 60), trial(np.random.default_rng(2), 50)
each_baseline = pytest.mark.parametrize("baseline", ["piecewise", "exponential", "weibull", "cure"])


@each_baseline
def test_stan_and_numpy_have_the_defined_density(baseline):
    case = SurvivalCase(NEW, OLD, baseline, (0.4, 0.9))
    problem, hazard = case.model()._model.problem, case.hazard
    target, size = problem.target(problem.observed[None]), problem.dimension
    theta = np.random.default_rng(3).normal(0, 0.7, (size, 20))
    current, history = (hazard.log_likelihood(case.in_unit(study), theta) for study in (NEW, OLD))
    expected = stats.norm.logpdf(theta.T, 0, hazard.prior_sd).sum(axis=1) + current + 0.3 * history

    data = target.stan_data() | {"centre": np.zeros(size), "basis": np.eye(size), "log_det": 0, "delta": 0.3}
    base, past = target.terms(target.basis.coordinates(theta.T).T[None])
    # Times are rounded to single precision, and NumPy's sums may be in it too.
    np.testing.assert_allclose(Density(target.program("fixed_delta"), data).log_density(theta.T), expected, rtol=1e-5)
    np.testing.assert_allclose((base + 0.3 * past)[0] - np.linalg.slogdet(target.basis.matrix)[1], expected, rtol=1e-5)


@each_baseline
def test_days_months_and_years_give_the_same_bayes_factors(baseline):
    def log_bfs(factor):
        studies = (study.assign(time=study.time * factor) for study in (NEW, OLD))
        return fresh_evidence(cbf.Survival(FORMULA, *studies, baseline), Run(1, jobs=1)).observed

    years = log_bfs(1)
    np.testing.assert_allclose([log_bfs(12), log_bfs(365.25)], [years, years], rtol=0, atol=1e-9)


@each_baseline
def test_event_times_follow_the_defined_model(baseline):
    case, rng = SurvivalCase(NEW, OLD, baseline, (0.4, 0.9)), np.random.default_rng(4)
    model, count = case.model()._model, len(case.hazard.breaks) + 2
    theta = np.array([0.3, -0.6, 0.5, -0.4])[: len(case.hazard.prior_sd)]
    values = np.repeat([[*theta[:count], *np.exp(theta[count:])]], 100, axis=0).T
    ours = model.family.event_times(model.design.current.x, model.design.current, values, rng)
    theirs = case.hazard.event_times(theta, np.tile(NEW.x, 100), rng)
    assert stats.ks_2samp(np.minimum(ours.ravel(), 1e6), np.minimum(theirs, 1e6)).pvalue > 0.001


def test_replicates_are_censored_by_the_reverse_kaplan_meier_curve():
    """That curve falls by 1/4 at time 2 and by 3/8 at 4, and what is left goes to the longest time."""
    observed = np.array([[1, 2, 3, 4, 5], [1, 0, 1, 0, 1]], dtype=float)
    drawn = observed_censoring(observed, 20_000, np.random.default_rng(1))
    assert (drawn[:, [1, 3, 4]] == [2, 4, 5]).all()
    shares = (drawn[:, [0, 2], None] == [2, 4, 5]).mean(axis=0)
    np.testing.assert_allclose(shares, [[1 / 4, 3 / 8, 3 / 8], [0, 1 / 2, 1 / 2]], atol=4 * 0.5 / np.sqrt(20_000))


@each_baseline
def test_contrasts_against_their_definitions(baseline):
    """The likelihood of one censored patient is the survival curve."""
    case = SurvivalCase(NEW, OLD, baseline, (0.4, 0.9))
    breaks = case.breaks if baseline == "piecewise" else None
    problem = cbf.Survival(FORMULA, NEW, OLD, baseline, breaks=breaks, horizon=1.5, control={"x": 0})._model.problem
    theta, count = np.array([0.3, -0.6, -0.2, -0.4])[: problem.dimension], len(case.hazard.breaks) + 2

    def gap(time):
        logs = [case.hazard.log_likelihood(np.array([[time / case.unit], [0], [x]]), theta[:, None]) for x in (0, 1)]
        return np.diff(np.exp(np.ravel(logs)))[0]

    found = problem.contrast_values(np.array([*theta[:count], *np.exp(theta[count:])])[:, None])
    expected = {
        "survival_difference": gap(1.5),
        "rmst_difference": integrate.quad(gap, 0, 1.5, points=case.breaks, epsabs=1e-6)[0],
        "hazard_ratio": np.exp(theta[count - 1]),
    } | ({"cure_difference": gap(1e9)} if baseline == "cure" else {})
    assert {name: value.item() for name, value in found.items()} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "timing", [{"accrual": 1, "events": 200}, {"accrual": 1, "follow_up": 0.5, "dropout": 0.2}], ids=["events", "time"]
)
def test_power_without_borrowing_follows_schoenfelds_formula(timing):
    effect, size, hazard = -0.35, 400, 1.0
    history = OLD.assign(time=OLD.time * OLD.event.sum() / OLD.time.sum() / hazard).drop(columns="x")
    plan = cbf.Planned(size, allocation={"x": {0: 1, 1: 1}}, **timing)
    model = cbf.Survival(FORMULA, plan, history, "exponential", control={"x": 0})
    truth = {"x": effect, "Intercept": 0}
    found = cbf.simulate(model, truth=truth, effect="x", below=0, priors=[cbf.Fixed(0)], trials=150, seed=1, jobs=1)

    rates = hazard * np.exp([0, effect])
    leaving = rates + 0.2
    seen = rates / leaving * (1 - (np.exp(-0.5 * leaving) - np.exp(-1.5 * leaving)) / leaving)
    events = timing.get("events", size * seen.mean())
    expected = stats.norm.cdf(-effect * np.sqrt(events) / 2 - stats.norm.ppf(0.975))
    assert found.table.success[0] == pytest.approx(expected, abs=3 * np.sqrt(expected * (1 - expected) / 150))
    # The interval's width shows the number of events far more sharply than the power does.
    assert found.table.width[0] == pytest.approx(2 * 1.96 * 2 / np.sqrt(events), rel=0.02)


@pytest.fixture
def flags(tmp_path):
    NEW.to_csv(tmp_path / "new.csv", index=False)
    OLD.to_csv(tmp_path / "old.csv", index=False)
    return [
        "--historical",
        str(tmp_path / "old.csv"),
        "--formula",
        FORMULA,
        "--family",
        "survival",
        "--jobs",
        "1",
        "--control",
        "x=0",
    ]


def test_the_command_line_fits_as_python_does(flags, tmp_path, capsys):
    options = ["--breaks", "0.4,0.9", "--horizon", "1.5", "--prior", "Fixed(0.5)", "--draws", "500", "--seed", "1"]
    assert main(["fit", "--current", str(tmp_path / "new.csv"), *flags, *options, "--out", str(tmp_path / "out")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "The hazard changes at 0.4, 0.9." in printed
    assert "Hazard ratio" in printed
    stored = cbf.load(tmp_path / "out" / "posterior.npz")
    model = cbf.Survival(FORMULA, NEW, OLD, breaks=[0.4, 0.9], horizon=1.5, control={"x": 0})
    direct = cbf.fit(model, cbf.Fixed(0.5), draws=500, seed=1, jobs=1)
    np.testing.assert_allclose(stored.contrasts(), direct.contrasts())
    assert stored.events_borrowed == pytest.approx(OLD.event.sum() / 2)


def test_the_command_line_simulates_a_plan(flags, capsys):
    plan = ["--size", "80", "--allocation", "x=0:1,1:1", "--accrual", "1", "--follow-up", "1", "--dropout", "0.1"]
    rule = ["--events", "50", "--truth", "x=-0.5", "--drift", "baseline=0,0.2", "--effect", "x", "--below", "0"]
    assert (
        main(["simulate", *flags, *plan, *rule, "--prior", "Fixed(0.5)", "--trials", "10", "--seed", "1", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)
