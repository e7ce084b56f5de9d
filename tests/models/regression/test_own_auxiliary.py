"""`not_borrowed` on a parameter that is no coefficient, against quadrature over two SDs."""

import numpy as np
import pytest
from helpers.own_sigma import PRIOR, OwnSigma, study
from scipy import stats

import cbf_stan as cbf
from benchmarks.generated import generated_trial
from cbf_stan._models.regression.prior_draws import History

CURRENT, HISTORY = study(1, 40, 0, 1), study(2, 300, 0.6, 3.5)
RUN = {"seed": 1, "jobs": 1}


def linear(current=CURRENT, history=HISTORY, not_borrowed="sigma", **options):
    return cbf.GLM("y ~ treated", current, history, "gaussian", not_borrowed=not_borrowed, **PRIOR, **options)


def assert_moments(posterior, moments, slack=0.0):
    summary = posterior.summary().loc[["Intercept", "treated", "sigma"]]
    sd = np.sqrt(moments[1] - moments[0] ** 2)
    assert (np.abs(summary["mean"] - moments[0]) < 4 * summary.mcse_mean + slack * sd).all()
    assert summary.sd.to_numpy() == pytest.approx(sd, rel=0.07)


@pytest.fixture(scope="module")
def truth():
    return OwnSigma(CURRENT, HISTORY)


def test_log_c_is_exact(truth):
    log_c = linear()._model.problem.exact_log_c()
    for delta in (1e-4, 0.01, 0.3, 1):
        assert log_c(delta) == pytest.approx(truth.log_c(delta), abs=1e-4)


def test_the_hessian_is_exact_where_each_study_pulls_its_own_way():
    target = linear()._model.problem.target(CURRENT.y.to_numpy()[None])
    point, steps = target.modes()[0], 1e-5 * np.eye(4)
    slopes = (target.curvature(point - steps, 1.0)[1] - target.curvature(point + steps, 1.0)[1]) / 2e-5
    assert target.curvature(point, 1.0)[2][0] == pytest.approx(slopes, rel=1e-5, abs=1e-6)


def test_a_fixed_delta(truth):
    posterior, (log_marginal, moments) = cbf.fit(linear(), cbf.Fixed(0.6), **RUN), truth.at(0.6)
    assert posterior.log_marginal_likelihood == pytest.approx(log_marginal, abs=0.01)
    assert_moments(posterior, moments)
    assert "Not borrowed: sigma" in str(posterior)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_calibration_and_its_fit(truth):
    found, curve = cbf.calibrate(linear(), progress=False, **RUN), truth.curve()
    wanted = [truth.under(curve, a, b)[0] - truth.under(curve, 1, 1)[0] for a, b in found.table[["a", "b"]].to_numpy()]
    assert found.table.log_bf.to_numpy() == pytest.approx(wanted, abs=0.01)
    assert_moments(cbf.fit(linear(), cbf.Beta(2, 2), **RUN), truth.under(curve, 2, 2)[1])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_delta_for_each_study():
    histories = [study(3, 150, 0.3, 3), study(4, 100, 1.2, 3)]
    quadrature, (nodes, weights) = OwnSigma(CURRENT, *histories), np.polynomial.legendre.leggauss(8)
    nodes, weights = (nodes + 1) / 2, weights / 2 * stats.beta.pdf((nodes + 1) / 2, 3, 3)
    at_nodes = [quadrature.at(first, second) for first in nodes for second in nodes]
    logs, moments = map(np.array, zip(*at_nodes, strict=True))
    mass = np.exp(logs) * np.outer(weights, weights).ravel()
    posterior = cbf.fit(linear(history=histories, deltas="each"), cbf.Beta(3, 3), **RUN)
    assert posterior.log_marginal_likelihood == pytest.approx(np.log(mass.sum()), abs=0.015)
    assert_moments(posterior, np.tensordot(mass / mass.sum(), moments, 1))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "prior",
    [cbf.MAP(tau_scale=0.003), cbf.Commensurate(spike_weight=1, spike_mean=1e5, spike_sd=1)],
    ids=["MAP", "Commensurate"],
)
def test_a_comparator_with_no_room_between_the_studies_pools_all_but_sigma(truth, prior):
    posterior, (log_marginal, moments) = cbf.fit(linear(), prior, **RUN), truth.at(1)
    assert posterior.log_marginal_likelihood == pytest.approx(log_marginal, abs=0.06)
    assert_moments(posterior, moments, slack=0.01)
    assert "tau[log_sigma]" not in posterior.summary().index


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("prior", [cbf.RobustMAP(1), cbf.SAM(1)], ids=str)
def test_a_robust_prior_leaves_sigma_to_the_current_study(truth, prior):
    sigma = cbf.fit(linear(), prior, **RUN).summary().loc["sigma"]
    assert sigma["mean"] == pytest.approx(truth.at(0)[1][0, 2], abs=4 * sigma.mcse_mean + 0.05 * sigma.sd)


def test_a_described_prior_has_the_historys_sd_in_its_mean_but_not_in_sigma():
    problem = linear()._model.problem
    history = History(problem, [problem.historical], problem.apart)
    assert history.values(history.density.modes()[0].T)[:, 0] == pytest.approx([0.6, 0.5, np.exp(0.5)], abs=0.01)
    described = cbf.describe_prior(linear(), cbf.Fixed(1), seed=1)
    assert described.summary().sd.iloc[0] == pytest.approx(3.5 / np.sqrt(150), rel=0.03)


@pytest.mark.slow
def test_two_modes_are_integrated_and_warned_of():
    current, history = study(1, 40, 0, 1), study(2, 80, 4, 1)
    with pytest.warns(cbf.ReliabilityWarning) as said:
        posterior = cbf.fit(linear(current, history), cbf.Fixed(0.5), draws=300, **RUN)
    assert any("two modes" in str(each.message) for each in said)
    assert posterior.log_marginal_likelihood == pytest.approx(OwnSigma(current, history).at(0.5)[0], abs=0.01)
    assert cbf.fit(linear(current, history), cbf.Beta(1, 1), **RUN).summary().loc["delta", "mean"] < 0.1


@pytest.mark.filterwarnings("ignore:Column 'y' may be in different units")
def test_the_advice_on_unlike_sds_gives_the_right_interval():
    current, history = study(1, 100, 0, 3), study(2, 600, 0, 1, arms=1)
    with pytest.warns(cbf.ReliabilityWarning, match='adding "sigma" to not_borrowed'):
        cbf.fit(linear(current, history, ()), cbf.Fixed(1), **RUN)
    assert_moments(cbf.fit(linear(current, history), cbf.Fixed(1), **RUN), OwnSigma(current, history).at(1)[1])


def test_unlike_sds_are_no_conflict_once_sigma_is_not_borrowed():
    assert "sigma is" in linear(not_borrowed=())._model.info.conflict
    assert not linear()._model.info.conflict


def test_with_nothing_shared_no_patient_is_borrowed():
    assert linear(not_borrowed=["Intercept", "treated"])._model.historical_size.count == 150
    assert linear(not_borrowed=["Intercept", "treated", "log_sigma"])._model.historical_size.count == 0


def test_a_misspelt_name_is_refused():
    with pytest.raises(cbf.InputError, match="'sigma'"):
        linear(not_borrowed="sigmas")


@pytest.mark.parametrize(("kind", "name"), [("weibull", "shape"), ("cure", "shape"), ("cure", "latent_rate")])
def test_the_historys_likelihood_reads_its_own_copy(kind, name):
    """The copies of `x` and `name` hold other values, which the history must take just as it would shared ones."""
    trial = generated_trial(kind, seed=1, size=60)
    shared, apart = (trial.model(not_borrowed=names)._model.problem for names in ((), ["x", name]))
    own, past = np.random.default_rng(1).normal(0, 0.01, (2, shared.dimension))
    past = np.where(np.isin(shared.names, ["x", name]), past, own)
    theta = np.insert(own, len(shared.coding), past[apart.apart])

    def logs(problem, point):
        u = problem.basis.coordinates(point)[None, :, None]
        base, history = problem.target(problem.observed[None]).terms(u)
        return (base - problem.history_in_trial_coordinates().terms(u)[0]).item(), history.item()

    assert logs(apart, theta) == pytest.approx((logs(shared, own)[0], logs(shared, past)[1]), abs=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*(stratum|strata)")
@pytest.mark.parametrize(("name", "listed"), [("shape", "shape[A], shape[B]"), ("shape[A]", "shape[A]")])
def test_stan_agrees_on_a_stratums_own_shape(name, listed):
    """A failed self-check, which sets Stan's integral against NumPy's, would be an error here."""
    trial = generated_trial("weibull", seed=1, size=160)
    studies = [rows.assign(site=np.repeat(["A", "B"], len(rows) // 2)) for rows in (trial.current, trial.historical)]
    model = cbf.Survival("Surv(time, y) ~ trt + strata(site)", *studies, "weibull", not_borrowed=name)
    assert f"Not borrowed: {listed}." in " ".join(str(cbf.fit(model, cbf.Beta(2, 2), **RUN)).split())
