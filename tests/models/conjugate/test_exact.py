"""The posteriors of Binomial and Normal, against outside values, closed forms and SciPy's quadrature."""

import numpy as np
import pytest
from helpers.exact_routes import UNIFORM, binomial_at, normal_at, over_delta
from pytest import approx
from scipy import integrate, special, stats

import cbf_stan as cbf


@pytest.mark.parametrize(
    ("estimate", "se", "bf01", "delta"),
    [
        (0.090, 0.0518663909, 0.935803, 0.491147),
        (0.205, 0.0570300140, 0.00272504, 0.573157),
        (0.435, 0.0443013826, 3.84286e-20, 0.210255),
    ],
)
def test_replication_studies_of_pawel_and_others(estimate, se, bf01, delta):
    posterior = cbf.fit(cbf.Normal((estimate, se), (0.205, 0.0506870052)), UNIFORM)
    log_bf01 = stats.norm.logpdf(estimate, 0, se) - posterior.log_marginal_likelihood
    assert log_bf01 == approx(np.log(bf01), abs=1e-5)
    assert posterior.summary().loc["delta", "mean"] == approx(delta, abs=1e-6)


EXTREMES = [
    (cbf.Binomial, binomial_at, (0, 40), (0, 200)),
    (cbf.Binomial, binomial_at, (40, 40), (0, 200)),
    (cbf.Binomial, binomial_at, (1, 1), (0, 1)),
    (cbf.Binomial, binomial_at, (60, 80), (200_000, 1_000_000)),
    (cbf.Binomial, binomial_at, (3000, 10_000), (2, 10)),
    (cbf.Binomial, binomial_at, (3000, 10_000), (200_000, 1_000_000)),
    (cbf.Normal, normal_at, (40, 1), (0, 1)),
    (cbf.Normal, normal_at, (5e6, 1), (0, 1)),
    (cbf.Normal, normal_at, (7, 1), (0, 1e-4)),
    (cbf.Normal, normal_at, (1, 1e-4), (0, 1)),
    (cbf.Normal, normal_at, (3e-20, 1e-20), (0, 2e-20)),
    (cbf.Normal, normal_at, (-3e20, 1e20), (1e20, 2e20)),
]


@pytest.mark.parametrize(("kind", "at", "current", "historical"), EXTREMES)
def test_extremes_against_quadrature(kind, at, current, historical):
    model, (log_evidence, given) = kind(current, historical), at(current, historical)
    grid = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6)]
    table, (null,) = cbf.calibrate(model, grid=grid).table, over_delta(log_evidence, UNIFORM)
    for prior, log_bf in zip(grid, table.log_bf, strict=True):
        posterior = cbf.fit(model, prior, draws=50)
        (mean, sd, low, high), delta = posterior.summary().to_numpy()[:, :4]
        marginal, shift, square, mass, below, delta_mean = over_delta(
            log_evidence,
            prior,
            lambda d, mean=mean, sd=sd: (given(d).mean() - mean) / sd,
            lambda d, mean=mean, sd=sd: ((given(d).mean() - mean) ** 2 + given(d).var()) / sd**2,
            lambda d, low=low, high=high: given(d).cdf(high) - given(d).cdf(low),
            lambda d, mean=mean: given(d).cdf(mean),
            lambda d: d,
        )
        assert [posterior.log_marginal_likelihood, log_bf] == approx([marginal, marginal - null], abs=1e-5)
        assert [shift, square, delta[0] / delta_mean] == approx([0, 1, 1], abs=1e-5)
        assert [mass, below] == approx([0.95, posterior.probability("theta", below=mean)], abs=1e-4)


def test_intervals_are_the_shortest():
    summary = cbf.fit(cbf.Binomial((2, 30), (5, 40)), cbf.Fixed(0.5)).summary()
    low, high = stats.beta(5.5, 46.5).pdf(summary.loc["theta", ["hpdi_low", "hpdi_high"]])
    assert low == approx(high, rel=0.01)
    none = cbf.fit(cbf.Binomial((0, 30), (5, 40)), cbf.Fixed(0)).summary()
    assert list(none.loc["theta", ["hpdi_low", "hpdi_high"]]) == approx([0, 1 - 0.05 ** (1 / 31)], abs=1e-5)


def test_the_distribution_of_delta():
    posterior = cbf.fit(cbf.Normal((3, 1), (0, 1)), UNIFORM)

    def mass(low, high):
        return integrate.quad(lambda d: stats.norm.pdf(3, 0, np.sqrt(1 + 1 / d)), low, high)[0]

    assert posterior.probability("delta", below=0.3) == approx(mass(0, 0.3) / mass(0, 1), abs=1e-4)
    assert mass(*posterior.summary().loc["delta", ["hpdi_low", "hpdi_high"]]) / mass(0, 1) == approx(0.95, abs=1e-4)


def test_fixed_weights_ignore_or_pool_the_history():
    for kind, pooled in ((cbf.Binomial, (50 + 1) / 202), (cbf.Normal, 25)):
        one, other = (kind((30, 100), past) for past in ((20, 100), (3, 7)))
        assert cbf.fit(one, cbf.Fixed(0)).summary().equals(cbf.fit(other, cbf.Fixed(0)).summary())
        assert cbf.fit(one, cbf.Fixed(1)).summary().loc["theta", "mean"] == approx(pooled)
    assert cbf.fit(cbf.Binomial((30, 100), (20, 100)), cbf.Fixed(0)).log_marginal_likelihood == approx(-np.log(101))
    assert cbf.fit(cbf.Normal((1, 1), (0, 1)), cbf.Fixed(0)).log_marginal_likelihood is None  # a flat prior has none


@pytest.mark.parametrize(
    ("control", "treated", "historical", "initial"),
    [
        ((12, 50), (45, 100), (40, 200), UNIFORM),
        ((0, 40), (3, 40), (2, 200), cbf.Beta(0.5, 0.5)),
        ((300, 1000), (2, 5), (900, 2000), UNIFORM),
        ((18, 20), (20, 20), (95, 100), cbf.Beta(0.05, 0.05)),
    ],
)
def test_two_arms_against_simulation(control, treated, historical, initial):
    prior, size, rng = cbf.Beta(2, 1), 400_000, np.random.default_rng(1)
    posterior = cbf.fit(cbf.Binomial(control, historical, treated=treated, initial=initial), prior)
    log_evidence, given = binomial_at(control, historical, initial)
    deltas = stats.beta.ppf((np.arange(20_000) + 0.5) / 20_000, prior.a, prior.b)
    shapes = given(rng.choice(deltas, size, p=special.softmax(log_evidence(deltas)))).args

    def log_odds(a, b):
        return stats.loggamma.rvs(a, size=size, random_state=rng) - stats.loggamma.rvs(b, size=size, random_state=rng)

    old, new = log_odds(*shapes), log_odds(initial.a + treated[0], initial.b + treated[1] - treated[0])
    draws = {
        "theta_treated": special.expit(new),
        "risk_difference": special.expit(new) - special.expit(old),
        "log_odds_ratio": new - old,
        "odds_ratio": np.exp(new - old),
    }
    for name, values in draws.items():
        mean, sd, low, high = posterior.summary().loc[name, :"hpdi_high"]
        assert ((low <= values) & (values <= high + 1e-15)).mean() == approx(0.95, abs=4 * 0.22 / np.sqrt(size))
        for share in (0.025, 0.2) if name == "theta_treated" else (0.025, 0.5, 0.975):
            found = posterior.probability(name, below=np.quantile(values, share))
            assert found == approx(share, abs=4 * np.sqrt(share * (1 - share) / size))
        if name != "odds_ratio":
            squares = (values - mean) ** 2
            assert mean == approx(values.mean(), abs=4 * sd / np.sqrt(size))
            assert sd**2 == approx(squares.mean(), abs=4 * squares.std() / np.sqrt(size))
    arm = stats.betabinom.logpmf(*treated, initial.a, initial.b)
    assert posterior.log_marginal_likelihood == approx(over_delta(log_evidence, prior)[0] + arm, abs=1e-6)


def test_moments_of_the_odds_ratio():
    def moments(events, prior):
        model = cbf.Binomial((events, 40), (20, 200), treated=(10, 40))
        return list(cbf.fit(model, prior, draws=50).summary().loc["odds_ratio", ["mean", "sd"]])

    odds, inverse = stats.betaprime(11, 31), stats.betaprime(1 + 34 + 90, 1 + 6 + 10)
    mean = odds.mean() * inverse.mean()
    assert moments(6, cbf.Fixed(0.5)) == approx([mean, np.sqrt(odds.moment(2) * inverse.moment(2) - mean**2)])
    # With no control events, E[1 / odds] is about 1/δ: finite only if the prior vanishes at 0.
    assert moments(0, cbf.Fixed(0)) == moments(0, UNIFORM) == [np.inf, np.inf]
    log_evidence, _ = binomial_at((0, 40), (20, 200))
    _, inverse_mean = over_delta(log_evidence, cbf.Beta(6, 0.5), lambda d: (41 + 180 * d) / (20 * d))
    assert moments(0, cbf.Beta(6, 0.5)) == approx([odds.mean() * inverse_mean, np.inf])


def test_draws_for_arviz_follow_the_exact_posterior():
    posterior = cbf.fit(cbf.Binomial((12, 50), (40, 200), treated=(45, 100)), UNIFORM, seed=1)
    data = posterior.to_arviz()
    for name, row in posterior.summary().iterrows():
        assert float(data.posterior[name].mean()) == approx(row["mean"], abs=4 * row["sd"] / np.sqrt(8000))
    rates = [data.posterior[name].to_numpy()[0, 0] for name in ("theta", "theta_treated")]
    assert data.log_likelihood["events"].to_numpy()[0, 0] == approx(stats.binom.logpmf([12, 45], [50, 100], rates))
    normal = cbf.fit(cbf.Normal((1, 2), (0, 2)), cbf.Fixed(1), seed=1).to_arviz()
    assert float(normal.posterior_predictive["estimate"].var()) == approx(6, rel=4 * np.sqrt(2 / 8000))
