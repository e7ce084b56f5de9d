"""The paper's published numbers, and the scripts that rerun its studies."""

import importlib
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.glm_routes import TwoStudies, logistic
from pytest import approx
from scipy import special, stats

import cbf_stan as cbf

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture(scope="module")
def paper():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        yield importlib.import_module("paper")


@pytest.fixture(scope="module")
def exact_studies(paper):
    return {"binomial": paper.binomial(None)[0], "normal": paper.normal(None)[0]}


@pytest.mark.parametrize("method", ["RMAP", "SAM"])
def test_published_binomial_comparators(exact_studies, data, method):
    """The authors kept 4,000 draws. NUTS on one parameter makes about a third of them effective."""
    published, ours = pd.read_csv(data / "published_binomial_rmap_sam.csv"), exact_studies["binomial"]
    ours, effective = ours[ours.method == method].reset_index(), 4000 / 3
    assert list(ours.drift + 20) == list(published.y)
    assert (abs(ours["mean"] - published[f"{method.lower()}_mean"]) < 4 * ours.sd / np.sqrt(effective)).all()
    assert (abs(ours.sd - published[f"{method.lower()}_sd"]) < 4 * ours.sd / np.sqrt(2 * effective)).all()


def test_published_normal_sam(exact_studies, data):
    ours = exact_studies["normal"].query("method == 'SAM'")[["drift", "mean", "sd", "prior_weight"]]
    assert ours.to_numpy() == approx(pd.read_csv(data / "published_normal_sam.csv").to_numpy(), abs=0.001)


def test_the_weight_in_the_readme_of_samprior():
    """The weight depends on the informative prior through its mean alone."""
    mean = 0.6347368 * stats.beta.mean(42.5096368, 77.2076132) + 0.3652632 * stats.beta.mean(7.1944649, 12.3741486)
    posterior = cbf.fit(cbf.Binomial((10, 35), (36, 100)), cbf.SAM(0.2, historical_mean=mean))
    assert posterior.mixture.prior_weight["informative"] == approx(0.7900601, abs=5e-8)


@pytest.mark.parametrize("study", ["binomial", "normal"])
def test_borrowing_falls_as_conflict_grows(exact_studies, study):
    chosen, uniform = (exact_studies[study].query(f"method == '{name}'").reset_index() for name in ("CBF", "Uniform"))
    assert list(chosen.prior.iloc[[0, -1]]) == ["Beta(6, 0.5)", "Beta(0.5, 6)"]
    assert chosen.prior_q50.is_monotonic_decreasing
    assert chosen.delta_mean.is_monotonic_decreasing
    assert list((chosen.delta_mean > uniform.delta_mean).iloc[[0, -1]]) == [True, False]


def test_borrowing_falls_as_conflict_grows_in_the_poisson_study(paper, data):
    studies, simulated = paper.poisson_data(data)
    grid, chosen = [cbf.Beta(6, 0.5), cbf.Beta(4, 6), cbf.Beta(1.5, 6)], []
    for slope in (0.53, 0.62, 0.65):
        model = cbf.GLM("y ~ x1 + x2 + x3", studies[slope], studies[0.5], family="poisson")
        chosen.append(cbf.calibrate(model, grid=grid, replicates=200, seed=1, jobs=1).prior)
    assert not simulated
    assert chosen == grid


@pytest.mark.filterwarnings("ignore:The same patients")
def test_a_copy_of_the_history_agrees_too_well_for_the_interval(paper, data):
    """In large samples the log BF is a function of a distance Q, which is a scaled chi-square in replicates."""
    past, deltas = paper.poisson_data(data)[0][0.5], (np.arange(1000) + 0.5) / 1000
    mass, distances = np.diff(stats.beta.cdf(np.arange(1001) / 1000, 6, 0.5)), np.linspace(0, 60, 601)[:, None]
    curves = (1 + 1 / deltas) ** -2 * np.exp(-distances / (2 + 2 / deltas))
    log_bfs = np.log(curves @ mass / curves.mean(axis=1))
    cdf = stats.chi2.cdf(distances / (1 + 1 / (1 + deltas)), 4) @ special.softmax(np.log(mass * curves[0]))
    ranked = np.interp((np.arange(1000) + 0.5) / 1000, cdf, log_bfs)
    assert np.argmin(ranked[:250] - ranked[750:]) > 0  # the shortest interval leaves out the highest values
    model = cbf.GLM("y ~ x1 + x2 + x3", past, past, family="poisson")
    row = cbf.calibrate(model, grid=[cbf.Beta(6, 0.5)], seed=1, jobs=1).table.iloc[0]
    assert row.log_bf == approx(log_bfs[0], abs=4 * row.log_bf_se)
    assert row.log_bf > row.hpdi_high


@pytest.fixture(scope="module")
def melanoma(paper, data):
    model = paper.melanoma_model(paper.melanoma_trials(data))
    priors = {label: paper.MELANOMA_PRIORS[label] for label in paper.PUBLISHED}
    return cbf.compare(model, priors, draws=1500, warmup=250, seed=1, jobs=1).posteriors


def test_the_melanoma_table(paper, melanoma):
    """Means within 0.2 SD and SDs within 10%, beyond the table's rounding and two of this short run's errors."""
    for label, row in paper.PUBLISHED.items():
        ours = melanoma[label].summary().loc[paper.COVARIATES]
        mean, sd = np.array(row).T
        sd_se = ours.sd / np.sqrt(2 * ours.ess_tail)
        assert (abs(ours["mean"] - mean) < 0.2 * sd + 0.0005 + 2 * ours.mcse_mean).all(), label
        assert (abs(ours.sd - sd) < 0.1 * sd + 0.0005 + 2 * sd_se).all(), label


def test_the_melanoma_sam_weight(melanoma):
    assert melanoma["SAM"].mixture.prior_weight["informative"] == approx(0.96, abs=0.005)


def test_the_melanoma_comparators_by_an_independent_route(paper, melanoma, data):
    likelihoods = [
        logistic(trial[paper.COVARIATES].assign(one=1).to_numpy()[:, [4, 0, 1, 2, 3]], trial.failind)
        for trial in paper.melanoma_trials(data)
    ]
    studies, names = TwoStudies(*likelihoods, stats.norm(np.zeros(5), np.full(5, 10))), ["Intercept", *paper.COVARIATES]
    studies.robust(0.5)[0].check(melanoma["RMAP"], names)
    route, spikes = studies.commensurate()
    route.check(melanoma["Commensurate"], names)
    for row, (weight, se) in zip(melanoma["Commensurate"].mixture.itertuples(), spikes, strict=True):
        assert row.posterior_weight == approx(weight, abs=4 * np.hypot(se, row.posterior_weight_se))


def test_without_data_the_counts_are_simulated_and_the_source_is_named(paper, tmp_path, capsys):
    studies, simulated = paper.poisson_data(None)
    assert simulated
    for slope, study in studies.items():
        means = np.exp(0.3 + study[["x1", "x2", "x3"]] @ [slope, 0.2, -0.3])
        assert abs(study.x1 @ (study.y - means)) < 4 * np.sqrt(study.x1**2 @ means)
    paper.main(["--only", "melanoma", "--out", str(tmp_path)])
    assert "hdbayes" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_the_drift_study_runs_as_copied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "drift_study.py"), run_name="__main__")
    chosen = pd.read_csv("drift.csv").query("method == 'CBF'").set_index("drift").prior_q50
    assert chosen[24] > 0.9 > 0.2 > chosen[40]
    assert Path("drift.png").read_bytes().startswith(b"\x89PNG")
