"""A δ for each historical study of a regression: against an outside implementation, and against quadrature."""

import json
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, expit, log_expit, logsumexp, softmax

import cbf_stan as cbf
from cbf_stan._math.tensor import JointSample, cells
from cbf_stan._work.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:The historical studies disagree")
GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(0.5, 0.5), cbf.Beta(3, 3)]
NULL = cbf.Beta(1, 1)
SHORT = {"chains": 2, "draws": 1000, "warmup": 200, "seed": 1, "jobs": 1}


def counts(current, studies, **options):
    now, *past = (pd.DataFrame({"y": [y], "n": [n]}) for y, n in (current, *studies))
    return cbf.GLM("y/n ~ 1", now, past, "logistic", **{"deltas": "each"} | options)


class Quadrature:
    """The model of `counts` by the trapezoid rule, in the intercept and in a stretched logit of each δ."""

    def __init__(self, studies, step=0.05):
        t = np.arange(-2.6, 2.6, step)
        self.logit, self.width = 4 * np.sinh(t), np.log(4 * step * np.cosh(t))
        u = np.linspace(-6, 6, 1201 if len(studies) == 2 else 301)
        self.theta = np.sinh(u) / 3
        past = np.array([y * log_expit(self.theta) + (n - y) * log_expit(-self.theta) for y, n in studies])
        self.deltas = cells(expit(self.logit), len(studies))
        self.power = softmax(self.deltas @ past - self.theta**2 / 200 + np.log(np.cosh(u)), axis=1)
        self.count = len(studies)

    def prior(self, prior):
        pairs = zip(prior.weights, prior.components, strict=True) if hasattr(prior, "weights") else [(1, prior)]
        up, down = log_expit(self.logit), log_expit(-self.logit)
        one = sum(w * np.exp(p.a * up + p.b * down + self.width - betaln(p.a, p.b)) for w, p in pairs)
        return reduce(np.multiply.outer, [one] * self.count).ravel()

    def likelihood(self, y, n):
        return stats.binom.pmf(np.array(y)[..., None], n, expit(self.theta))

    def log_marginal(self, y, n, prior):
        return np.log(self.likelihood(y, n) @ (self.prior(prior) @ self.power))

    def posterior(self, y, n, prior):
        """The weights of the intercept's values, and the means of the δ."""
        own, mass = self.likelihood(y, n), self.prior(prior)
        weights, of_deltas = own * (mass @ self.power), mass * (self.power @ own)
        return weights / weights.sum(), of_deltas @ self.deltas / of_deltas.sum()


def test_sums_on_a_grid_survive_underflow():
    rng, axis = np.random.default_rng(1), np.array([0, 1e-3, 0.1, 0.5, 0.8, 1])
    theta = rng.normal(size=512)
    histories = -3000 * (theta - np.array([[-1.0], [1], [0]])) ** 2
    sample, terms = JointSample(theta[None], histories, -(theta**2), 4), cells(axis, 3) @ histories - theta**2
    np.testing.assert_allclose(sample.integrals(axis)[0].ravel(), logsumexp(terms, axis=1), atol=1e-8)
    mass = rng.dirichlet(np.ones(6**3), 2)
    found = sample.mixed_weights(axis, mass.reshape(2, 6, 6, 6))
    np.testing.assert_allclose(found, mass @ softmax(terms, axis=1), atol=1e-10)


@pytest.mark.slow
def test_melanoma(data, reference):
    known = json.loads((reference / "several_melanoma.json").read_text())
    past = [pd.read_csv(data / f"{name}.csv").rename(columns={"failcens": "failind"}) for name in known["historical"]]
    model = cbf.GLM(known["formula"], data / "E1694.csv", past, "logistic", deltas="each")
    found = cbf.calibrate(model, replicates=100, seed=1, jobs=1)
    both = found.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143
    np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=0.02)
    assert found.diagnostics["self_check"]["passed"]
    assert found.diagnostics["laplace_audit"]["passed"]
    for shapes in ("1,1", "6,0.5"):
        expected = known["posteriors"][shapes]
        posterior = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))), **SHORT)
        summary = posterior.summary()
        assert posterior.log_marginal_likelihood == pytest.approx(expected["log_marginal_likelihood"], abs=0.02)
        for name, row in expected["summary"].items():
            assert summary.loc[name, "mean"] == pytest.approx(row["mean"], abs=0.1 * row["sd"])
            assert summary.loc[name, "sd"] == pytest.approx(row["sd"], rel=0.06)
        deltas = summary.loc[["delta[1]", "delta[2]"]]
        assert (abs(deltas["mean"] - expected["mean_deltas"]) < 0.1 * deltas["sd"]).all()
        assert posterior.patients_borrowed == pytest.approx(deltas["mean"] @ [len(each) for each in past])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("current", "studies"),
    [
        ((20, 60), [(30, 100), (70, 120)]),
        ((40, 80), [(30, 200), (170, 200)]),  # only a narrow ridge of the two δ fits
        ((4, 40), [(0, 50), (1, 3)]),
    ],
)
@pytest.mark.filterwarnings("ignore:The choice of prior is open")
def test_bayes_factors_and_their_replicates_match_quadrature(current, studies):
    exact, (y, n) = Quadrature(studies), current
    found = cbf.calibrate(counts(current, studies), grid=GRID, replicates=500, seed=1, jobs=1).table
    outcomes = np.arange(n + 1)
    for prior, row in zip(GRID, found.itertuples(), strict=True):
        log_bfs = exact.log_marginal(outcomes, n, prior) - exact.log_marginal(outcomes, n, NULL)
        assert row.log_bf == pytest.approx(log_bfs[y], abs=4 * row.log_bf_se + 2e-4)
        predictive = exact.likelihood(outcomes, n) @ exact.posterior(y, n, prior)[0]
        assert row.survival == pytest.approx(predictive[log_bfs > 0].sum(), abs=4 * row.survival_se + 0.003)


@pytest.mark.parametrize(
    ("studies", "prior"),
    [
        ([(50, 80), (0, 30), (14, 45)], cbf.Beta(2, 1)),
        ([(14, 45), (50, 80)], cbf.BetaMixture([cbf.Beta(1, 6), cbf.Beta(6, 1)], [0.3, 0.7])),
    ],
)
def test_posterior_matches_quadrature(studies, prior):
    exact, found = (
        Quadrature(studies, 0.16 if len(studies) == 3 else 0.05),
        cbf.fit(counts((20, 60), studies), prior, **SHORT),
    )
    (weights, deltas), marginal = exact.posterior(20, 60, prior), found.log_marginal_likelihood
    assert marginal == pytest.approx(exact.log_marginal(20, 60, prior), abs=4 * marginal.se + 2e-4)
    assert found.diagnostics["self_check"]["passed"]
    summary = found.summary()
    assert list(summary.index) == ["Intercept", *(f"delta[{k + 1}]" for k in range(len(studies)))]
    assert (abs(summary["mean"] - [weights @ exact.theta, *deltas]) < 4 * summary["mcse_mean"]).all()
    assert "delta[2]" in found.to_arviz().posterior


def test_a_linear_model_in_conflict_matches_quadrature():
    rng = np.random.default_rng(2)
    now, *past = (pd.DataFrame({"y": rng.normal(*each)}) for each in ((0, 1, 30), (1, 1, 60), (0, 2, 20)))
    prior = {"initial_mean": {"Intercept": 0, "log_sigma": 0}, "initial_sd": {"Intercept": 5, "log_sigma": 1}}
    found = cbf.fit(cbf.GLM("y ~ 1", now, past, "gaussian", deltas="each", **prior), cbf.Beta(2, 1), **SHORT)
    exact, log_sigma = Quadrature([(1, 2), (1, 2)]), np.linspace(-7, 7, 701)

    def log_integral(weights):  # the mean integrates out in closed form
        n, total, squares = (weights @ [(len(s), s.y.sum(), s.y @ s.y) for s in (now, *past)]).T[..., None]
        precision = np.exp(-2 * log_sigma)
        gain = 1 + 25 * n * precision
        terms = -n * np.log(2 * np.pi / precision) - precision * squares + 25 * (precision * total) ** 2 / gain
        return logsumexp((terms - np.log(gain) - log_sigma**2) / 2, axis=1)

    z, c = (log_integral(np.insert(exact.deltas, 0, own, axis=1)) for own in (1, 0))
    marginal = found.log_marginal_likelihood
    assert marginal == pytest.approx(logsumexp(z - c, b=exact.prior(cbf.Beta(2, 1))), abs=4 * marginal.se + 2e-4)
    assert found.diagnostics["self_check"]["passed"]


@pytest.mark.slow
def test_unlikely_replicates_are_not_taken_on_trust():
    studies, outcomes = [(12, 40), (90, 140)], np.array([0, 3, 15, 30])
    exact, evidence = Quadrature(studies), counts((6, 30), studies)._model.evidence([*GRID, NULL], "auto", 10, Run(1))
    known = np.array([exact.log_marginal(outcomes, 30, prior) for prior in (*GRID, NULL)]).T
    np.testing.assert_allclose(
        evidence.log_bfs(outcomes[:, None] * 1.0, Run(2))[0], known[:, :-1] - known[:, -1:], atol=0.05
    )


def test_the_order_of_the_studies_changes_nothing():
    studies = [(30, 100), (70, 120)]
    first, second = (cbf.fit(counts((20, 60), each), NULL, **SHORT) for each in (studies, studies[::-1]))
    assert first.log_marginal_likelihood == second.log_marginal_likelihood
    np.testing.assert_array_equal(first.summary().iloc[[0, 2, 1]], second.summary())


def test_one_study_and_a_fixed_delta_are_as_without_it():
    for studies, prior in (([(30, 100)], NULL), ([(30, 100), (35, 120)], cbf.Fixed(0.5))):
        each, shared = (cbf.fit(counts((20, 60), studies, deltas=how), prior, **SHORT) for how in ("each", "shared"))
        pd.testing.assert_frame_equal(each.summary(), shared.summary())


def test_survival_borrows_each_study_s_own_controls_and_events():
    rng = np.random.default_rng(3)

    def study(size, rate, end):
        time = rng.exponential(1 / rate, size)
        return pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time < end), "arm": np.arange(size) % 2})

    now, past = study(60, 1, 2), [study(80, 1, 0.5), study(40, 3, 2).drop(columns="arm")]
    options = {"control": {"arm": 0}, "not_borrowed": "arm", "deltas": "each"}
    model = cbf.Survival("Surv(time, event) ~ arm", now, past, "exponential", **options)
    found = cbf.fit(model, NULL, **SHORT)
    deltas = found.summary().loc[["delta[1]", "delta[2]"], "mean"]
    assert deltas.iloc[0] > deltas.iloc[1]
    assert found.diagnostics["self_check"]["passed"]
    assert found.patients_borrowed == pytest.approx(deltas @ [40, 40])
    assert found.events_borrowed == pytest.approx(deltas @ [past[0].event[::2].sum(), past[1].event.sum()])
    assert "under one delta" not in str(found)


def test_simulated_trials_match_quadrature():
    studies, prior = [(12, 40), (90, 140)], cbf.Beta(2, 1)
    exact, outcomes = Quadrature(studies), np.arange(31)
    posteriors = [exact.posterior(y, 30, prior) for y in outcomes]
    chance = stats.binom.pmf(outcomes, 30, expit(-1))
    settings = {"effect": "Intercept", "below": 0, "trials": 12, "grid": GRID, "seed": 1, "jobs": 1}
    found = cbf.simulate(counts((10, 30), studies), truth={"Intercept": -1}, priors=[prior], **settings).table.iloc[0]
    bias = chance @ [weights @ exact.theta + 1 for weights, _ in posteriors]
    share = chance @ [np.average(deltas, weights=[40, 140]) for _, deltas in posteriors]
    assert found.bias == pytest.approx(bias, abs=4 * found.bias_se)
    assert found.mean_delta == pytest.approx(share, abs=4 * found.mean_delta_se)
    settings["trials"] = 2
    assert not cbf.simulate(counts((10, 30), studies), priors=["CBF", NULL], **settings).table.failed.any()


def test_refusals():
    with pytest.raises(cbf.InputError, match=r"at most 3.*MAP"):
        counts((20, 60), [(30, 100), (31, 100), (32, 100), (33, 100)])
    with pytest.raises(cbf.InputError, match="deltas"):
        counts((20, 60), [(30, 100)], deltas="own")
    with pytest.raises(cbf.InputError, match="bridge"):
        cbf.calibrate(counts((20, 60), [(30, 100), (35, 120)]), method="bridge")
