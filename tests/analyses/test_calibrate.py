"""The two methods, seeds, settings, and what a calibration says of its own choice."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cbf_stan as cbf
from benchmarks import accuracy
from benchmarks.cases import Case, arms
from cbf_stan._evidence import bridge_method, normalizer, pooled, stan
from cbf_stan._work.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:The choice of prior is open")
CASE = Case(arms((18, 50), (10, 50)), arms((24, 60), (15, 60)))
GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6)]
QUICK = {"seed": 1, "jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def calibration():
    return cbf.calibrate(CASE.model(), **QUICK)


def enumerated(events, size, old_events, old_size, prior):
    """Every outcome's log Bayes factor and its chance, for a logistic model with only an intercept."""
    theta, logit = np.sinh(np.linspace(-5, 5, 2001))[:, None], np.arange(-60, 40, 0.1)
    base = stats.norm.logpdf(theta, 0, 10) + np.log(np.hypot(1, theta))
    history = old_events * theta - old_size * np.logaddexp(0, theta)
    power = special.softmax(base + special.expit(logit) * history, axis=0)
    likelihood = stats.binom.pmf(np.arange(size + 1)[:, None], size, special.expit(theta.T))
    own, null = (
        power @ special.softmax(a * special.log_expit(logit) + b * special.log_expit(-logit))
        for a, b in ((prior.a, prior.b), (1, 1))
    )
    chances = likelihood @ (own * likelihood[events])
    return np.log(likelihood @ own / (likelihood @ null)), chances / chances.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "replicates"), [("auto", 4000), ("bridge", 25)])
def test_replicates_follow_the_posterior_predictive(method, replicates):
    model = cbf.GLM("y ~ 1", arms((14, 40)), arms((20, 100)), "logistic")
    found = cbf.calibrate(model, grid=GRID, method=method, replicates=replicates, **QUICK)
    for index, prior in enumerate(GRID):
        (log_bfs, chances), row = enumerated(14, 40, 20, 100, prior), found.table.iloc[index]
        survival, mean = chances @ (log_bfs > 0), chances @ log_bfs
        assert abs(row.log_bf - log_bfs[14]) < 4 * row.log_bf_se
        assert abs(row.survival - survival) < 4 * np.sqrt(survival * (1 - survival) / replicates)
        average = row.log_bf + np.average(
            found._record.criterion.excess[index], weights=found._record.criterion.weights[index]
        )
        assert abs(average - mean) < 4 * np.sqrt(chances @ (log_bfs - mean) ** 2 / replicates)


@pytest.mark.slow
def test_the_methods_agree_on_the_observed_data_and_on_the_same_replicates():
    model, run = CASE.model(), Run(1)
    priors = [*GRID, cbf.Beta(1, 1)]
    evidence = pooled.PooledEvidence(model._model.problem, priors, None, run)
    outcomes, fast = accuracy.replicates(evidence, 5, run)
    log_c = normalizer.stan_normalizer(model._model.problem, run)
    for index, (outcome, log_bfs) in enumerate(
        [(CASE.current.y, evidence.observed), *zip(outcomes, fast, strict=True)]
    ):
        *own, null = bridge_method.marginals(
            model._model.problem, np.asarray(outcome, float), priors, log_c, run.fork(index)
        )
        for marginal, log_bf in zip(own, log_bfs, strict=True):
            assert abs(marginal.value - null.value - log_bf) < 4 * np.linalg.norm([marginal.se, null.se, 0.005])


@pytest.mark.slow
def test_the_bridge_method_counts_its_fits_first_and_resumes(tmp_path, capsys, monkeypatch):
    settings = {"grid": GRID, "method": "bridge", "replicates": 3, "seed": 1, "jobs": 1}
    whole = cbf.calibrate(CASE.model(), **settings, checkpoint=tmp_path / "fits.jsonl")
    assert f"{whole.diagnostics['stan_fits']} Stan fits" in capsys.readouterr().err
    lines = (tmp_path / "fits.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "fits.jsonl").write_bytes(b"".join(lines[:-2]) + lines[-2][:20])
    done, replicate = [], bridge_method._replicate
    monkeypatch.setattr(bridge_method, "_replicate", lambda *arguments: done.append(1) or replicate(*arguments))
    resumed = cbf.calibrate(CASE.model(), **settings, checkpoint=tmp_path / "fits.jsonl")
    assert len(done) == 2
    pd.testing.assert_frame_equal(resumed.table, whole.table, check_exact=True)


@pytest.mark.slow
def test_an_unconverged_bridge_is_never_silent(monkeypatch):
    model = cbf.GLM("y ~ 1", arms((14, 41)), arms((20, 101)), "logistic")
    normalizer.stan_normalizer(model._model.problem, Run(1))
    real = stan.bridge_sample
    monkeypatch.setattr(stan, "bridge_sample", lambda *given: dataclasses.replace(real(*given), converged=False))
    with pytest.warns(cbf.ReliabilityWarning) as said:
        found = cbf.calibrate(model, grid=GRID[:1], method="bridge", replicates=2, **QUICK)
    assert any("did not converge for Beta(6, 0.5)" in str(each.message) for each in said)
    assert found.diagnostics["replicate_routes"]["unreliable"] > 0


def test_the_self_check_catches_a_density_that_is_off(monkeypatch):
    model = CASE.model()
    family = type(model._model.problem.family)
    normalizer.normalizer(model._model.problem)
    real = family.log_likelihood
    monkeypatch.setattr(family, "log_likelihood", lambda *given: real(*given) + 0.05)
    with pytest.warns(cbf.ReliabilityWarning, match="self-check failed"):
        found = cbf.calibrate(model, grid=GRID, replicates=20, **QUICK)
    assert "self-check failed" in str(found)


@pytest.mark.parametrize("settings", [{}, {"method": "bridge", "grid": GRID, "replicates": 2}])
def test_a_seed_gives_one_result_for_any_jobs(settings):
    one, two, other = (
        cbf.calibrate(CASE.model(), seed=seed, jobs=jobs, **settings).table for seed, jobs in ((1, 1), (1, 2), (2, 1))
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert (one.log_bf != other.log_bf).all()


def test_a_drawn_seed_is_recorded_and_fits_do_not_depend_on_jobs(monkeypatch):
    monkeypatch.setattr("secrets.randbelow", lambda limit: 12345)
    first = cbf.fit(CASE.model(), cbf.Fixed(0.5), jobs=1)
    again = cbf.fit(CASE.model(), cbf.Fixed(0.5), seed=first.provenance["seed"], jobs=2)
    pd.testing.assert_frame_equal(first.summary(), again.summary(), check_exact=True)


def test_another_null_shifts_every_bayes_factor(calibration):
    table = calibration.table.set_index(["a", "b"])
    found = cbf.calibrate(CASE.model(), null=cbf.Beta(0.5, 6), replicates=50, **QUICK).table.set_index(["a", "b"])
    assert (0.5, 6) not in found.index and (1, 1) in found.index
    gaps = (found.log_bf - table.log_bf + table.log_bf[0.5, 6]).dropna()
    assert gaps.abs().max() < 4 * np.hypot(found.log_bf_se.max(), 2 * table.log_bf_se.max())


def test_reselecting_recomputes_nothing_and_equals_a_new_run(calibration, monkeypatch):
    fresh = cbf.calibrate(CASE.model(), hpdi=0.9, **QUICK)
    monkeypatch.setattr(pooled.PooledEvidence, "replicate", None)
    pd.testing.assert_frame_equal(calibration.reselect(0.9).table, fresh.table)
    assert calibration.provenance["settings"]["hpdi"] == 0.75
    for row in calibration.sensitivity.itertuples():
        assert str(calibration.reselect(row.hpdi).prior) == row.prior
    assert calibration.sensitivity.hpdi.iloc[[0, -1]].tolist() == [0.5, 0.95]


def test_results_are_immutable(calibration):
    table = calibration.table
    table["score"] = 0
    calibration.diagnostics.clear()
    assert calibration.table.score.max() > 0 and calibration.diagnostics
    with pytest.raises(AttributeError):
        calibration.prior = cbf.Beta(1, 1)


def test_a_kept_null_is_explained():
    found = cbf.calibrate(CASE.model(), grid=[cbf.Beta(0.5, 6)], replicates=100, **QUICK)
    assert found.prior == cbf.Beta(1, 1)
    assert "1 fit the data no better than the null" in " ".join(str(found).split())


def test_an_open_choice_gets_more_replicates_and_then_a_warning():
    """The HPDI mass is set where the observed value is the very end of the interval."""
    rng = np.random.default_rng(6)
    case = Case(pd.DataFrame({"y": rng.normal(0, 1, 40)}), pd.DataFrame({"y": rng.normal(0.1, 1, 60)}), "gaussian")
    settings = {"grid": GRID[:1], **QUICK}
    first, low, high = cbf.calibrate(case.model(), replicates=16_000, hpdi=0.99, **settings), 0.01, 0.99
    assert first.prior == GRID[0]
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if first._record.criterion.select(middle) == 0 else (middle, high)
    with pytest.warns(cbf.ReliabilityWarning, match="choice of prior is open"):
        found = cbf.calibrate(case.model(), hpdi=high, **settings)
    assert found.diagnostics["replicates"] >= 4000
    assert len(found.stability) == 2 and found.stability.share.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"grid": []}, "grid"),
        ({"grid": [(1, 2)]}, "Beta"),
        ({"grid": [cbf.Beta(2, 2)] * 10_001}, "limit"),
        ({"grid": [cbf.Beta(1e-4, 2)]}, "0.01"),
        ({"null": cbf.Fixed(0)}, "null"),
        ({"hpdi": 75}, "hpdi"),
        ({"replicates": 10**9}, "replicates"),
        ({"method": "Bridge sampling"}, "bridge"),
        ({"engine": "rstan"}, "stanli"),
        ({"seed": -1}, "seed"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(cbf.InputError, match=cause):
        cbf.calibrate(CASE.model(), **settings)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_survivals_error_allows_for_likely_outcomes_that_tie_with_the_null(seed):
    prior = cbf.Beta(2, 3.5)
    log_bfs, chances = enumerated(30, 100, 400, 2000, prior)
    found = cbf.calibrate(cbf.GLM("y ~ 1", arms((30, 100)), arms((400, 2000)), "logistic"), seed=seed, jobs=1)
    row = found.table.set_index(["a", "b"]).loc[prior.a, prior.b]
    assert abs(row.survival - chances @ (log_bfs > 0)) < 4 * row.survival_se


@pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")
def test_a_survival_that_no_replicate_reaches_still_has_an_error():
    """Of 40 simulated replicates none favours borrowing, which does not show that none could."""
    current, historical = pd.DataFrame({"e": [10], "n": [100]}), pd.DataFrame({"e": [150], "n": [200]})
    model = cbf.GLM("e/n ~ 1", current, historical, "logistic")
    (row,) = cbf.calibrate(model, grid=[cbf.Beta(6, 0.5)], replicates=40, seed=1, jobs=1).table.itertuples()
    assert row.survival == 0
    assert row.survival_se > 0.01
