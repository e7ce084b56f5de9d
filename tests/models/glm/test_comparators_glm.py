"""The comparators on GLMs of made-up trials, against importance sampling and quadrature."""

import numpy as np
import pandas as pd
import pytest
from helpers.glm_routes import TwoStudies, gaussian, logistic
from pytest import approx
from scipy import optimize, special, stats

import cbf_stan as cbf
from cbf_stan._work.run import Run

OPTIONS = {"seed": 1, "draws": 1000, "warmup": 300, "jobs": 1}
NAMES = ["Intercept", "treated"]
ARMS = np.array([[1, 0], [1, 1]])
INITIAL = stats.norm([-0.5, 0], [2, 1.5])
CURRENT, HISTORICAL = ([150, 110], [500, 500]), ([240, 245], [1000, 1000])


def arms(events, patients):
    return pd.DataFrame({"events": events, "patients": patients, "treated": [0, 1]})


@pytest.fixture(scope="module")
def model():
    initial = {"initial_mean": list(INITIAL.mean()), "initial_sd": list(INITIAL.std())}
    return cbf.GLM("events/patients ~ treated", arms(*CURRENT), arms(*HISTORICAL), family="logistic", **initial)


@pytest.fixture(scope="module")
def studies():
    return TwoStudies(logistic(ARMS, *CURRENT), logistic(ARMS, *HISTORICAL), INITIAL)


@pytest.fixture(scope="module")
def posteriors(model):
    priors = {"alone": cbf.Fixed(0), "SAM": cbf.SAM(0.05), "Commensurate": cbf.Commensurate()}
    priors |= {f"RMAP {weight}": cbf.RobustMAP(weight) for weight in (0, 0.2, 1)}
    return cbf.compare(model, priors, **OPTIONS).posteriors


def assert_weight(posterior, part, expected):
    row = posterior.mixture.loc[part]
    assert row.posterior_weight == approx(expected[0], abs=4 * np.hypot(row.posterior_weight_se, expected[1]))


def test_robust_map(posteriors, studies):
    route, weight = studies.robust(0.2)
    assert 0.2 < weight[0] < 0.8  # both parts matter
    route.check(posteriors["RMAP 0.2"], NAMES)
    assert_weight(posteriors["RMAP 0.2"], "informative", weight)
    assert list(posteriors["RMAP 0.2"].mixture.prior_weight) == [0.2, 0.8]


def test_robust_map_weights_of_zero_and_one(posteriors, studies):
    vague, informative = posteriors["RMAP 0"], posteriors["RMAP 1"]
    studies.vague.check(vague, NAMES)
    studies.informative().check(informative, NAMES)
    from_draws = vague.summary().drop(columns=["median", "low", "high"])  # no borrowing has weighted draws for those
    assert from_draws.equals(posteriors["alone"].summary().loc[NAMES, from_draws.columns])
    assert (vague.patients_borrowed, vague.patients_borrowed.se) == (0, 0)
    assert [list(each.mixture.posterior_weight) for each in (vague, informative)] == [[0, 1], [1, 0]]


def test_sam_is_the_mixture_with_the_weight_of_the_outcome(posteriors, studies):
    same, lower, higher = stats.binom.pmf(260, 1000, 486 / 2002 + np.array([0, -0.05, 0.05]))
    weight = posteriors["SAM"].mixture.prior_weight["informative"]
    assert weight == approx(same / (same + max(lower, higher)))
    route, after = studies.robust(weight)
    route.check(posteriors["SAM"], NAMES)
    assert_weight(posteriors["SAM"], "informative", after)


def test_sam_weights_allow_for_exposure_and_for_a_history_of_one_arm():
    current = pd.DataFrame({"y": [30, 9], "years": [50, 60], "treated": [0, 1]})
    history = pd.DataFrame({"y": [100], "years": [200]})
    model = cbf.GLM("y ~ treated + offset(log(years))", current, history, family="poisson", control={"treated": 0})
    same, higher = stats.poisson.pmf(30, 50 * np.array([0.5, 0.75]))
    assert model._model.informative_weight(cbf.SAM(0.25)) == approx(same / (same + higher))


def test_the_commensurate_sampler_reaches_spike_and_slab(posteriors, studies):
    """The spike's share is right only if the draws of the gap visit both parts in proportion."""
    route, spikes = studies.commensurate()
    route.check(posteriors["Commensurate"], NAMES)
    for name, spike in zip(NAMES, spikes, strict=True):
        assert 0.05 < spike[0] < 0.95
        assert_weight(posteriors["Commensurate"], f"spike for {name}", spike)


@pytest.mark.parametrize("weight", [0, 1])
def test_commensurate_weights_of_zero_and_one(model, studies, weight):
    prior = cbf.Commensurate(spike_weight=weight, spike_mean=40, spike_sd=8, slab_mean=1, slab_sd=2)
    posterior = cbf.fit(model, prior, **OPTIONS)
    studies.commensurate(weight, (40, 8), (1, 2))[0].check(posterior, NAMES)
    assert list(posterior.mixture.posterior_weight) == approx([weight, weight])


def test_sharp_conflict_in_counts_leaves_the_spike_no_weight():
    new, old = (pd.DataFrame({"y": [y], "years": [100]}) for y in (900, 60))
    likelihoods = (lambda beta, y=y: stats.poisson.logpmf(y, 100 * np.exp(beta[:, 0])) for y in (900, 60))
    posterior = cbf.fit(cbf.GLM("y ~ offset(log(years))", new, old, "poisson"), cbf.Commensurate(), **OPTIONS)
    TwoStudies(*likelihoods, stats.norm([0], [10])).commensurate()[0].check(posterior, ["Intercept"])
    assert list(posterior.mixture.loc["spike for Intercept"]) == approx([0.3, 0, 0])


def test_a_linear_model_measures_gaps_in_the_sd_of_its_outcome():
    rng = np.random.default_rng(1)
    new, old = (pd.DataFrame({"y": rng.normal(mean, sd, 40)}) for mean, sd in ((120, 15), (126, 12)))
    unit, ones = new.y.std(), np.ones((40, 1))
    initial = stats.norm([new.y.mean(), np.log(unit)], [10 * unit, 1.5])
    likelihoods = (gaussian(ones, study.y.to_numpy()) for study in (new, old))
    studies, model = TwoStudies(*likelihoods, initial, np.array([unit, 1])), cbf.GLM("y ~ 1", new, old, "gaussian")
    studies.robust(0.5)[0].check(cbf.fit(model, cbf.RobustMAP(), **OPTIONS), ["Intercept", "sigma"])
    studies.commensurate()[0].check(cbf.fit(model, cbf.Commensurate(), **OPTIONS), ["Intercept", "sigma"])


def test_patients_borrowed_without_a_delta_are_the_gain_in_precision(posteriors, studies):
    routes = (studies.vague, studies.commensurate()[0])
    alone, own = (np.linalg.det(np.cov(route.theta.T, aweights=route.weights)) for route in routes)
    found = posteriors["Commensurate"].patients_borrowed
    se = np.hypot(found.se, (1000 + found) * np.linalg.norm(routes[1].weights))
    assert found == approx(1000 * (np.sqrt(alone / own) - 1), abs=4 * se)
    assert "1,000 current patients" in found.definition


def test_a_prior_gives_the_same_numbers_alone_and_in_a_comparison(model, posteriors):
    assert cbf.fit(model, cbf.RobustMAP(1), **OPTIONS).summary().equals(posteriors["RMAP 1"].summary())


class Grid:
    """The power prior's integrals on a plain grid of both coefficients."""

    def __init__(self):
        points = np.stack(np.meshgrid(np.arange(-3, 1, 0.04), np.arange(-2.502, 2.5, 0.004)), axis=-1).reshape(-1, 2)
        self.effect, self.prior = points[:, 1], INITIAL.logpdf(points).sum(axis=1)
        self.own, self.past = (logistic(ARMS, *study)(points) for study in (CURRENT, HISTORICAL))

    def log_evidence(self, delta):
        """The grid holds the prior for δ above about 0.03."""
        prior = self.prior + delta * self.past
        return special.logsumexp(prior + self.own) - special.logsumexp(prior)

    def mass(self, delta):
        return special.softmax(self.prior + delta * self.past + self.own)

    def below_zero(self, delta):
        return self.mass(delta) @ (self.effect < 0)


def test_empirical_bayes(model):
    grid, posterior = Grid(), cbf.fit(model, cbf.EmpiricalBayes(), **OPTIONS)
    best = optimize.minimize_scalar(lambda delta: -grid.log_evidence(delta), bounds=(0.03, 1))
    delta, effect = posterior.summary().loc["delta", "mean"], posterior.summary().loc["treated"]
    found = posterior.log_marginal_likelihood
    assert 0.05 < best.x < 0.9
    assert [found, grid.log_evidence(delta)] == approx([-best.fun, -best.fun], abs=4 * found.se)
    assert effect["mean"] == approx(grid.mass(delta) @ grid.effect, abs=4 * effect.mcse_mean)
    assert posterior.patients_borrowed == approx(2000 * delta)


def test_beta_mixtures(model):
    grid, parts = Grid(), [cbf.Beta(4, 12), cbf.Beta(8, 2)]
    deltas, weights = special.roots_sh_legendre(20)
    curve = weights * np.exp([grid.log_evidence(delta) for delta in deltas])
    joint = np.array([[0.3], [0.7]]) * [stats.beta.pdf(deltas, part.a, part.b) * curve for part in parts]
    posterior = cbf.fit(model, cbf.BetaMixture(parts, [0.3, 0.7]), **OPTIONS)
    assert_weight(posterior, "Beta(4, 12)", (joint[0].sum() / joint.sum(), 0))
    found = posterior.patients_borrowed
    assert found == approx(2000 * joint.sum(axis=0) @ deltas / joint.sum(), abs=4 * found.se)
    only = cbf.fit(model, cbf.BetaMixture(parts, [0, 1]), **OPTIONS)
    assert list(only.mixture.posterior_weight) == [0, 1]
    found = only.patients_borrowed
    assert found == approx(2000 * joint[1] @ deltas / joint[1].sum(), abs=4 * found.se)


def test_probability(posteriors):
    grid, alone = Grid(), posteriors["alone"]
    below, above = (alone.probability("treated", **{side: -0.4}) for side in ("below", "above"))
    assert below == approx(grid.mass(0) @ (grid.effect < -0.4), abs=4 * below.se)
    assert below + above == approx(1)


def test_tipping_point(model):
    grid, tipping = Grid(), cbf.tipping_point(model, seed=1, jobs=1)
    (delta,) = tipping.deltas
    assert delta == approx(optimize.brentq(lambda value: grid.below_zero(value) - 0.975, 0, 1), abs=4 * delta.se)
    assert "P(treated < 0) > 0.975 holds without borrowing, and is lost from" in " ".join(str(tipping).split())
    for row in tipping.table[::6].itertuples():
        mass = grid.mass(row.delta)
        expected = [mass @ grid.effect, np.sqrt(np.cov(grid.effect, aweights=mass, ddof=0))]
        assert [row.mean, row.sd] == approx(expected, abs=4 * row.sd / np.sqrt(2**17))


@pytest.mark.slow
def test_the_tipping_curve_is_unbiased_and_its_errors_are_true(model):
    found, errors = np.array([model._model.posterior_at(0.9, "treated", Run(seed))[0].below(0) for seed in range(30)]).T
    assert found.mean() == approx(Grid().below_zero(0.9), abs=4 * errors.mean() / np.sqrt(30))
    assert found.std(ddof=1) == approx(errors.mean(), rel=4 / np.sqrt(2 * 29))
