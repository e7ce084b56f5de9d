"""The comparators on a published history, against `Binomial`, `Normal` and quadrature."""

import numpy as np
import pandas as pd
import pytest
from helpers.published_models import ARMS, published_model
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

import cbf_stan as cbf
from cbf_stan._models.front import check_model
from cbf_stan._results.public import record_of

COUNTS = [(23, 107), (12, 44), (19, 51), (9, 78)]
ESTIMATES = [(-0.7, 0.15), (-0.3, 0.2)]
BETAS = cbf.ControlPrior(beta=[(0.6, 20, 60), (0.3, 4, 12), (0.1, 1, 1)])
NORMALS = cbf.ControlPrior(normal=[(0.7, -0.6, 0.15), (0.3, 0, 2)])
SLOW = pytest.mark.slow
EXHAUSTIVE = [SLOW, pytest.mark.exhaustive]


def rate_models(family="logistic", events=16, counts=COUNTS):
    """Return a regression and a `Binomial` of the same counts."""
    history = [cbf.Published(events=events, patients=patients) for events, patients in counts]
    current = pd.DataFrame({"y": [events], "n": [40]})
    return cbf.GLM("y/n ~ 1", current, history, family), cbf.Binomial((events, 40), counts)


def effect_models(arms=(0, 1)):
    """Return a regression and a `Normal` of one difference. The regression's SD is held at 1, and its prior is flat."""
    noise = np.tile([-1.0, 1.0], 25)
    current = pd.DataFrame({"trt": np.repeat(arms, 50), "y": np.append(noise, noise - 0.1)})
    history = [cbf.Published(effect=estimate, patients=150) for estimate in ESTIMATES]
    initial = {"initial_mean": {"log_sigma": 0}, "initial_sd": {"log_sigma": 1e-3, "trt": 300, "Intercept": 300}}
    regression = cbf.GLM("y ~ trt", current, history, "gaussian", control={"trt": arms[0]}, **initial)
    return regression, cbf.Normal((-0.1, 0.2), ESTIMATES, historical_patients=300)


def assert_same_posterior(draws, fit, exact):
    """The draws are worth over 1,000 independent ones, so these are four standard errors."""
    known = exact.summary().loc["theta"]
    assert draws.mean() == pytest.approx(known["mean"], abs=0.12 * known["sd"])
    assert draws.std() == pytest.approx(known["sd"], rel=0.1)
    if len(exact.mixture):
        np.testing.assert_allclose(fit.mixture.iloc[:, :2], exact.mixture.iloc[:, :2], atol=0.005)
    if "tau" in exact.summary().index:
        tau = exact.summary().loc["tau"]
        assert fit.summary().loc["tau", "mean"] == pytest.approx(tau["mean"], abs=0.12 * tau["sd"])


@pytest.mark.parametrize(
    ("family", "prior"),
    [
        ("logistic", cbf.MAP()),
        ("cloglog", BETAS),
        pytest.param("logistic", BETAS, marks=EXHAUSTIVE),
        pytest.param("probit", BETAS, marks=EXHAUSTIVE),
    ],
    ids=str,
)
def test_a_published_arm_agrees_with_binomial(family, prior):
    fit, exact = (cbf.fit(model, prior, draws=1000, seed=1) for model in rate_models(family))
    inverse = {"logistic": expit, "probit": ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}[family]
    assert_same_posterior(inverse(record_of(fit).draws["Intercept"]), fit, exact)
    assert fit.log_marginal_likelihood == pytest.approx(exact.log_marginal_likelihood, abs=0.01)


@pytest.mark.parametrize(
    "prior",
    [
        cbf.RobustMAP(0.7, vague_mean=0, vague_sd=3),
        pytest.param(cbf.MAP(0.8, mean=0, mean_sd=2, vague_mean=0.5, vague_sd=3), marks=SLOW),
        pytest.param(cbf.SAM(0.5, vague_mean=0, vague_sd=3), marks=SLOW),
        pytest.param(cbf.SAM(0.5, vague_mean=0, vague_sd=3, informative=NORMALS), marks=EXHAUSTIVE),
        pytest.param(NORMALS, marks=EXHAUSTIVE),
    ],
    ids=str,
)
def test_a_published_effect_agrees_with_normal(prior):
    """The control is coded as 1, so the coefficient has the opposite sign to the effect that the priors are on."""
    fit, exact = (cbf.fit(model, prior, draws=1000, seed=1) for model in effect_models(arms=(1, 0)))
    assert_same_posterior(-record_of(fit).draws["trt"], fit, exact)
    if isinstance(prior, cbf.RobustMAP):
        assert fit.patients_borrowed == pytest.approx(exact.patients_borrowed, rel=0.01)


@pytest.mark.parametrize("prior", [cbf.SAM(0.15), cbf.SAM(0.15, informative=cbf.MAP())], ids=str)
def test_sams_weight_is_binomials(prior):
    weight, exact = (check_model(model).informative_weight(prior) for model in rate_models())
    assert weight == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("models", "prior"),
    [
        (rate_models, cbf.MAP()),
        (rate_models, cbf.ControlPrior(beta=[(0.63, 42.5, 77.2), (0.37, 7.2, 12.4)])),
        (effect_models, cbf.MAP(0.8, mean=0, mean_sd=2, vague_mean=0, vague_sd=3)),
        (effect_models, cbf.Beta(3, 1)),
        (effect_models, cbf.Fixed(0.5)),
        (effect_models, NORMALS),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_a_prior_is_described_as_the_exact_models_do(models, prior):
    found, exact = (cbf.describe_prior(model, prior) for model in models())
    columns = ["mean", "sd", "low", "median", "high"]
    np.testing.assert_allclose(found.summary()[columns], exact.summary()[columns], rtol=0.005, atol=0.001)
    assert found.effective_sample_size == pytest.approx(exact.effective_sample_size, rel=0.02)


@pytest.mark.parametrize("prior", [cbf.Beta(1, 1), cbf.Beta(0.5, 6), cbf.Fixed(1e-6), cbf.Fixed(1)], ids=str)
@pytest.mark.parametrize("family", ["cloglog", "poisson"])
def test_a_power_prior_with_a_cliff_keeps_its_mass(family, prior):
    """These likelihoods fall doubly exponentially, and at a tiny δ they do so far out, where the knots are sparse."""
    curve = check_model(published_model(family, ARMS[family])).published_priors.power(prior, False).curve
    phi = curve.nodes()
    assert np.trapezoid(np.exp(curve.at(phi)[0]), phi) == pytest.approx(1, abs=0.002)


def test_a_delta_for_each_publication_is_described_by_its_variance():
    """Two equal estimates with an SE of 1 give a variance of E[1 / (δ₁ + δ₂)]."""
    model = published_model(
        "logistic", [cbf.Published(effect=(0, 1), patients=size) for size in (16, 17)], deltas="each", initial_sd=1000
    )
    nodes = stats.beta(3, 2).ppf((np.arange(1000) + 0.5) / 1000)
    found = cbf.describe_prior(model, cbf.Beta(3, 2)).summary().loc["effect", "sd"]
    assert found == pytest.approx(np.sqrt(np.mean(1 / (nodes + nodes[:, None]))), rel=0.002)


@pytest.mark.parametrize("family", ["probit", "cloglog", "poisson"])
def test_map_and_the_commensurate_prior_follow_their_definitions_under_any_link(family):
    """Each is a sum over a plain grid here, of the history's φ and the gaps between the studies."""
    priors = check_model(published_model(family, ARMS[family])).published_priors
    grid, at = np.linspace(-12, 12, 2401), priors.published.estimate + np.array([-1.5, 0, 0.3])
    risk = {"probit": ndtr(grid), "cloglog": -np.expm1(-np.exp(grid))}.get(family)
    events = ARMS[family].events
    past = stats.poisson.pmf(events, 120 * np.exp(grid)) if risk is None else stats.binom.pmf(events, 120, risk)

    # With μ ~ N(0, 1) integrated out, the two studies' φ are normal with variances 1 + τ² and covariance 1.
    tau = (np.arange(300)[:, None, None] + 0.5) / 100
    joint = stats.norm.pdf(tau, 0, 0.5) * stats.norm.pdf(grid, 0, np.hypot(1, tau)) * past
    new = stats.norm.pdf(at[:, None], grid / (1 + tau**2), np.sqrt(1 + tau**2 - 1 / (1 + tau**2)))
    ((_, part),) = priors.mixture(cbf.MAP(tau_scale=0.5, mean=0, mean_sd=1), 1.0)
    np.testing.assert_allclose(np.exp(part.curve.at(at)[0]), (joint * new).sum(axis=(0, 2)) / joint.sum(), rtol=0.003)

    precision = (np.arange(600)[:, None, None] + 0.5) / 20
    joint = stats.norm.pdf(precision, 0, 5) * stats.norm.pdf(grid, 0, 10) * past
    expected = (joint * stats.norm.pdf(at[:, None], grid, precision**-0.5)).sum(axis=(0, 2)) / joint.sum()
    ((_, part),) = priors.mixture(cbf.Commensurate(spike_weight=0), 1.0)
    np.testing.assert_allclose(np.exp(part.curve.at(at)[0]), expected, rtol=0.003)


@SLOW
def test_a_rate_per_day_far_from_the_initial_priors_mean():
    """The search for the mode starts where the published likelihood is too low for the spline to hold."""
    current = pd.DataFrame({"y": [60], "days": [4e6]})
    model = cbf.GLM("y ~ offset(log(days))", current, cbf.Published(events=300, exposure=2.5e7), "poisson")
    grid = np.linspace(-14, -9, 5001)
    prior = stats.poisson.logpmf(300, 2.5e7 * np.exp(grid)) + stats.norm.logpdf(grid, 0, 10)
    expected = logsumexp(prior + stats.poisson.logpmf(60, 4e6 * np.exp(grid))) - logsumexp(prior)
    assert cbf.fit(model, cbf.RobustMAP(1), draws=500, seed=1).log_marginal_likelihood == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize(
    ("kind", "history", "prior", "fix", "message"),
    [
        ("logistic", ARMS["logistic"], NORMALS, BETAS, "mixture of Betas"),
        ("logistic", cbf.Published(effect=(0, 1)), BETAS, NORMALS, "the effect is normal"),
        ("gaussian", ARMS["gaussian"], BETAS, NORMALS, "the control arm's mean is normal"),
        ("poisson", ARMS["poisson"], NORMALS, cbf.RobustMAP(), "no family for a control arm's rate"),
    ],
)
def test_a_control_prior_of_the_wrong_family_is_refused(kind, history, prior, fix, message):
    model = published_model(kind, history)
    with pytest.raises(cbf.InputError, match=message):
        cbf.fit(model, prior)
    assert len(cbf.describe_prior(model, fix).summary()) == 1


def test_the_data_are_set_against_a_control_prior_and_not_the_publication():
    model = check_model(rate_models(counts=[(400, 1000)])[0])
    assert not model.conflict_under(cbf.ControlPrior(beta=[(1, 40, 60)]))
    assert "0.1 by the prior's main component" in model.conflict_under(cbf.ControlPrior(beta=[(1, 10, 90)]))


@pytest.mark.parametrize(
    "history",
    [ARMS["logistic"], cbf.Published(effect=(-0.4, 0.2))],
    ids=str,
)
@SLOW
@pytest.mark.exhaustive
def test_the_screen_agrees_with_the_full_analysis(history):
    priors = [cbf.Beta(1, 1), cbf.RobustMAP(vague_mean=0, vague_sd=2), cbf.SAM(0.2, informative=cbf.MAP(tau_scale=0.3))]
    model = published_model("logistic", history, size=200)
    truth = {"trt": -0.4, "x": 0.8} | ({"Intercept": -0.5} if history.effect else {})
    found = cbf.simulate(model, priors=priors, truth=truth, below=0, trials=200, seed=1, jobs=1, progress=False)
    assert found.diagnostics["screened"] > found.diagnostics["audited"] > 0
    assert not found.diagnostics["audits_failed"]
    assert found.diagnostics["screen_error"] < 0.02


def test_each_studys_own_estimate():
    *published, current = check_model(effect_models()[0]).study_estimates()
    found = [(study.estimate, study.low, study.high) for study in (*published, current)]
    expected = [(mean, *stats.norm.interval(0.95, mean, se)) for mean, se in (*ESTIMATES, (-0.1, 0.2))]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    none, _ = check_model(rate_models(counts=[(0, 50)])[0]).study_estimates()
    assert (none.estimate, none.low, none.high) == pytest.approx((0, 0, -np.expm1(-3.8415 / 100)), abs=1e-4)
