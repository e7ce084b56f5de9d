"""The package's programs and the examples give the same answers on both engines, within Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.custom_models import GRID, assert_exact_log_bfs, calibrate, normal_model
from helpers.engines import needs_cmdstan
from helpers.published_models import ARMS, published_model
from numpy.testing import assert_allclose

import cbf_stan as cbf
from cbf_stan._engines import ENGINES
from cbf_stan._models.glm.registry import FAMILIES

pytestmark = [needs_cmdstan, pytest.mark.slow]

EXAMPLES = {
    "logistic": "failind",
    "weibull": ["failtime", "failind"],
    "cure_rate": ["failtime", "failind"],
    "negative_binomial": "count",
    "centres": "responders",
}


def studies():
    """Two simulated studies, with columns for every family and every example."""
    rng, size = np.random.default_rng(1), 60
    for _ in range(2):
        treatment, sex, perform = rng.integers(2, size=(3, size))
        time, censoring = rng.exponential(20 + 10 * treatment), rng.uniform(0, 60, size)
        covariates = {"treatment": treatment, "sex": sex, "perform": perform, "age": rng.normal(size=size)}
        design = {"years": 1.5, "patients": 3, "centre": np.arange(size) % 3 + 1}
        outcomes = {
            "failtime": np.minimum(time, censoring),
            "failind": time < censoring,
            "count": rng.negative_binomial(3, 0.5 + 0.1 * treatment),
            "responders": rng.binomial(3, 0.4 + 0.1 * treatment),
        }
        yield pd.DataFrame(covariates | design | outcomes)


def glm(family):
    outcomes = {"gaussian": "age", "poisson": "responders", "negative_binomial": "count", "ordinal": "responders"}
    return cbf.GLM(f"{outcomes.get(family, 'failind')} ~ treatment", *studies(), family=family)


def assert_within_error(first, second, first_se, second_se):
    assert_allclose((first - second) / np.hypot(first_se, second_se), 0, atol=4)


def assert_fits_agree(model, prior):
    fits = [cbf.fit(model, prior, seed=1, draws=1000, engine=engine, jobs=1) for engine in ENGINES]
    assert "cmdstan" in fits[1].provenance["versions"]
    first, second = (fit.summary().query("sd > 1e-12") for fit in fits)
    assert not first["mean"].equals(second["mean"])
    assert_within_error(first["mean"], second["mean"], first["mcse_mean"], second["mcse_mean"])
    # The log of an SD has variance (kurtosis - 1) / (4 ESS), and the kurtosis is below 9.
    errors = (np.sqrt(2 / np.minimum(each["ess_bulk"], each["ess_tail"])) for each in (first, second))
    assert_within_error(np.log(first["sd"]), np.log(second["sd"]), *errors)
    return fits


def assert_self_checks_pass(results):
    """The curve's integral is common to both engines, so each one's bridge sampling is set against it."""
    checks = [result.diagnostics["self_check"] for result in results]
    assert all(check["passed"] for check in checks)
    assert checks[0]["gap"] != checks[1]["gap"]


def cases(names, usual):
    """Each case compiles a program with CmdStan. Those that are not among the `usual` ones run only on request."""
    return [name if name in usual else pytest.param(name, marks=pytest.mark.exhaustive) for name in names]


@pytest.mark.parametrize("family", cases(FAMILIES, usual=("logistic", "gaussian")))
def test_every_family(family):
    assert_self_checks_pass(assert_fits_agree(glm(family), cbf.Beta(2, 2)))


@pytest.mark.parametrize("baseline", cases(["piecewise", "weibull", "cure"], usual=("piecewise",)))
def test_every_survival_program(baseline):
    narrower = {"initial_sd": 2} if baseline == "cure" else {}
    model = cbf.Survival("Surv(failtime, failind) ~ treatment", *studies(), baseline, **narrower)
    assert_self_checks_pass(assert_fits_agree(model, cbf.Beta(6, 1)))


@pytest.mark.parametrize("prior", [cbf.Fixed(0.5), cbf.EmpiricalBayes()], ids=str)
def test_a_fixed_weight(prior):
    assert_self_checks_pass(assert_fits_agree(glm("logistic"), prior))


@pytest.mark.parametrize(
    "prior", cases([cbf.RobustMAP(), cbf.SAM(0.1), cbf.Commensurate(), cbf.MAP()], usual=[cbf.MAP()]), ids=str
)
def test_the_comparators(prior):
    first, second = (fit.log_marginal_likelihood for fit in assert_fits_agree(glm("logistic"), prior))
    assert_within_error(first, second, first.se, second.se)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "history", "prior"),
    [
        *((kind, arm, cbf.Beta(2, 2)) for kind, arm in ARMS.items()),
        ("logistic", [ARMS["logistic"], ARMS["probit"]], cbf.Beta(2, 2)),
        ("logistic", ARMS["logistic"], cbf.MAP()),
        ("exponential", cbf.Published(effect=(-0.3, 0.2)), cbf.Fixed(0.5)),
    ],
    ids=str,
)
def test_a_published_history(kind, history, prior):
    assert_self_checks_pass(assert_fits_agree(published_model(kind, history, deltas="each"), prior))


def test_both_methods():
    model, grid = glm("logistic"), GRID[:2]
    auto = [calibrate(model, grid=grid, engine=engine) for engine in ENGINES]
    bridge = [calibrate(model, grid=grid, replicates=2, method="bridge", engine=engine) for engine in ENGINES]
    assert_self_checks_pass(auto)
    assert_self_checks_pass(bridge)
    assert bridge[1].diagnostics["replicate_routes"]["stan"] == 4
    pd.testing.assert_frame_equal(auto[0].table, auto[1].table)
    for other in (auto[0].table, bridge[0].table):
        found = bridge[1].table
        assert_within_error(found["log_bf"], other["log_bf"], found["log_bf_se"], other["log_bf_se"])


def test_a_custom_model_matches_its_closed_form_by_the_bridge_method(tmp_path):
    model = normal_model(tmp_path)
    assert_exact_log_bfs(calibrate(model, grid=GRID[:1], replicates=2, method="bridge", engine="cmdstan"), GRID[:1])


@pytest.mark.parametrize("name", cases(EXAMPLES, usual=()))
def test_every_example(name):
    model = cbf.CustomModel(ROOT / f"examples/{name}.stan", *studies(), EXAMPLES[name])
    assert_self_checks_pass(assert_fits_agree(model, cbf.Beta(6, 1)))
