"""Power priors on a published effect or control arm, against references, closed forms and patients' rows."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers.published_models import ARMS, published_model
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

import cbf_stan as cbf
from benchmarks.generated import KINDS
from cbf_stan._engines.density import Density
from cbf_stan._models.front import check_model

EFFECT = cbf.Published(effect=(-0.3, 0.2))
CASES = [*((kind, EFFECT) for kind in KINDS), *ARMS.items()]


@pytest.mark.parametrize(("kind", "history"), CASES, ids=str)
def test_stan_has_numpys_density(kind, history):
    """Stan samples the intercept and NumPy solves for it, so the Jacobian between them is found here by differences."""
    problem = check_model(published_model(kind, history)).problem
    target = problem.target(problem.observed[None])
    (mode,), (root,) = target.modes()
    data = target.stan_data() | target.whitening(mode, root) | {"delta": 0.6}

    def point(z):
        theta = data["centre"] + data["basis"] @ z
        return target.basis.coordinates(problem.level.from_stan(theta, data) if problem.level else theta)

    for z in 2 * np.random.default_rng(0).standard_normal((3, len(mode))):
        jacobian = [(point(z + step) - point(z - step)) / 2e-4 for step in 1e-4 * np.eye(len(z))]
        base, past = target.terms(point(z)[None, :, None])
        in_stan = Density(target.program("fixed_delta"), data).log_density(z[None])[0]
        assert in_stan == pytest.approx((base + 0.6 * past).item() + np.linalg.slogdet(jacobian)[1], abs=2e-3)


@pytest.mark.parametrize("kind", ARMS)
def test_the_curvature_is_the_densitys(kind):
    problem = check_model(published_model(kind, ARMS[kind])).problem
    target, size = problem.target(problem.observed[None]), problem.basis.coefficients
    (mode,), (root,) = target.modes()
    steps = 1e-3 * root.T
    points = mode + root.sum(axis=1) + np.vstack([steps, -steps, 0 * mode])
    value, gradient, information = target.curvature(points, 0.6)
    np.testing.assert_allclose((value[: len(mode)] - value[len(mode) : -1]) / 2e-3, gradient[-1] @ root, atol=1e-3)
    rough = problem.target(problem.observed[None], rough=True).curvature(points, 0.6)
    for exact, single in zip((value, gradient, information), rough, strict=True):
        np.testing.assert_allclose(single, exact, atol=1e-3)
    bends = np.linalg.solve(steps, (gradient[len(mode) : -1] - gradient[: len(mode)]) / 2)
    np.testing.assert_allclose(bends[:size, :size], information[-1, :size, :size], atol=1e-3 * bends.max())


@pytest.mark.parametrize("kind", ARMS)
def test_the_intercept_gives_the_level_anywhere_in_the_initial_prior(kind):
    problem = check_model(published_model(kind, ARMS[kind])).problem
    scales = np.geomspace(0.01, 3, 400)
    u = problem.basis.prior_sd[:, None] * scales * np.random.default_rng(0).standard_normal((problem.dimension, 400))
    theta = problem.basis.natural(u)
    gamma = problem.to_coefficients(theta)
    np.testing.assert_allclose(problem.level.parameters(gamma), theta, atol=1e-6)
    np.testing.assert_allclose(problem.level.parameters(problem.level.coefficients(theta, True)), theta, atol=1e-4)
    averaged = problem.contrasts.means[0](problem.shown_values(gamma))
    np.testing.assert_allclose(averaged, problem.family.link.inverse(theta[0]), rtol=1e-4, atol=1e-200)


@pytest.mark.parametrize("delta", [1e-6, 0.01, 1])
@pytest.mark.parametrize("counts", [[(0, 500)], [(30, 100)], [(100, 10_000), (9000, 10_000)]])
def test_log_c_is_the_integral_over_the_level(counts, delta):
    history = [cbf.Published(events=events, patients=patients) for events, patients in counts]
    log_c = check_model(published_model("logistic", history)).problem.exact_log_c()
    events, patients = np.sum(counts, axis=0)

    def log_integrand(phi):
        return delta * (events * phi - patients * np.logaddexp(0, phi)) + stats.norm.logpdf(phi, 0, 10)

    grid = np.linspace(-80, 80, 16_001)
    peak = grid[np.argmax(log_integrand(grid))]
    breaks = peak + np.array([-3, -0.1, 0, 0.1, 3])
    area = quad(lambda phi: np.exp(log_integrand(phi) - log_integrand(peak)), -90, 90, points=breaks, limit=200)[0]
    assert log_c(delta) == pytest.approx(np.log(area) + log_integrand(peak), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    ["logistic", *(pytest.param(name, marks=pytest.mark.exhaustive) for name in ("probit", "cloglog", "poisson"))],
)
def test_with_no_covariates_a_published_arm_is_its_counts_as_rows(family):
    current = pd.DataFrame({"trt": [0, 1], "y": [12, 25], "n": [50, 60]})
    rows = pd.DataFrame({"trt": [0], "y": [30], "n": [200]})
    formula, size = ("y ~ trt + offset(log(n))", "exposure") if family == "poisson" else ("y/n ~ trt", "patients")
    given, published = (
        cbf.fit(cbf.GLM(formula, current, history, family), cbf.Beta(1, 1), draws=1000, seed=1)
        for history in (rows, cbf.Published(events=30, **{size: 200}))
    )
    assert published.log_marginal_likelihood == pytest.approx(given.log_marginal_likelihood, abs=0.01)
    assert published.probability("trt", above=0.3) == pytest.approx(given.probability("trt", above=0.3), abs=0.005)
    assert published.diagnostics["self_check"]["passed"]


def test_a_strong_covariate_brings_no_bias_and_no_conflict():
    """The risks are 5% and 40%, so the average is 22.5%, while that at the mean covariate is only 15.8%."""
    current = pd.DataFrame({"trt": [0, 0, 1, 1], "high": [0, 1, 0, 1], "y": [10, 80, 10, 80], "n": 200})
    model = cbf.GLM("y/n ~ trt + high", current, cbf.Published(events=450, patients=2000), "logistic")
    pooled = cbf.fit(model, cbf.Fixed(1), draws=1000, seed=1)
    assert pooled.probability("trt", above=0) == pytest.approx(0.5, abs=0.03)
    assert expit(pooled.summary().loc["Intercept", "median"]) == pytest.approx(0.05, abs=0.005)
    assert not check_model(model).info.conflict
    assert cbf.fit(model, cbf.EmpiricalBayes(), draws=500, seed=1).summary().loc["delta", "mean"] == pytest.approx(1)


def test_the_conflict_names_the_published_quantity():
    model = published_model("logistic", cbf.Published(events=990, patients=1000))
    assert "the control arm's risk is" in check_model(model).info.conflict
    assert "0.99 by the historical" in check_model(model).info.conflict


def test_publications_that_disagree_are_tested_by_cochrans_q():
    history = [cbf.Published(effect=(-0.5, 0.1)), cbf.Published(effect=(-0.1, 0.1))]
    assert f"p = {stats.chi2.sf(8, 1):.2g}" in check_model(published_model("logistic", history)).info.heterogeneity


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bridge_method_agrees_with_importance_sampling():
    model, grid = published_model("logistic", ARMS["logistic"]), [cbf.Beta(6, 0.5)]
    with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):  # two replicates select nothing
        bridge = cbf.calibrate(model, grid=grid, method="bridge", replicates=2, seed=1, progress=False).table.iloc[0]
    usual = cbf.calibrate(model, grid=grid, seed=1).table.iloc[0]
    assert bridge.log_bf == pytest.approx(usual.log_bf, abs=4 * np.hypot(bridge.log_bf_se, usual.log_bf_se))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["published_arm", "published_effect"])
def test_the_reference_values(data, reference, name):
    known = json.loads((reference / f"{name}.json").read_text())
    model = cbf.GLM(known["formula"], data / "E1694.csv", cbf.Published(**known["published"]), known["family"])
    calibration = cbf.calibrate(model, seed=1, jobs=1)
    both = calibration.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143
    np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=0.01)
    assert calibration.diagnostics["self_check"]["passed"]
    for shapes, posterior in known["posteriors"].items():
        expected = pd.DataFrame(posterior["summary"]).T
        prior = cbf.Beta(*map(float, shapes.split(",")))
        summary = cbf.fit(model, prior, seed=1, jobs=1).summary().loc[expected.index]
        assert ((summary["mean"] - expected["mean"]).abs() < 0.1 * expected.sd).all()
        np.testing.assert_allclose(summary.sd, expected.sd, rtol=0.06)
