"""Binomial and Normal against outside values, closed forms and SciPy's quadrature."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import cbf_stan as cbf

UNIFORM = cbf.Beta(1, 1)
PRINTED = 6e-6  # the reference files have five decimals


def over_delta(log_evidence, prior, *functions):
    """The log marginal likelihood, then the posterior mean of each function of δ: adaptively, in logit δ."""

    def log_density(x):
        log_prior = prior.a * special.log_expit(x) + prior.b * special.log_expit(-x) - special.betaln(prior.a, prior.b)
        return log_evidence(special.expit(x)) + log_prior

    top = log_density(np.linspace(-90, 60, 600)).max()

    def integrand(x):
        delta = special.expit(x[:, 0])
        values = np.array([np.ones(len(x)), *(function(delta) for function in functions)])
        return (values * np.exp(log_density(x[:, 0]) - top)).T

    pieces = pairwise(range(-90, 61, 10))
    total, *rest = sum(integrate.cubature(integrand, [a], [b], rtol=1e-7, atol=1e-10).estimate for a, b in pieces)
    return np.log(total) + top, *(np.array(rest) / total)


def binomial_at(current, historical, initial=UNIFORM):
    """The log evidence and the posterior of θ, as functions of δ."""
    (y, n), (y0, n0) = current, historical
    return (
        lambda d: stats.betabinom.logpmf(y, n, initial.a + d * y0, initial.b + d * (n0 - y0)),
        lambda d: stats.beta(initial.a + y + d * y0, initial.b + (n - y) + d * (n0 - y0)),
    )


def normal_at(current, historical):
    (y, se), (y0, se0) = current, historical
    return (
        lambda d: stats.norm.logpdf(y, y0, np.sqrt(se**2 + se0**2 / d)),
        lambda d: stats.norm((y / se**2 + d * y0 / se0**2) / (se**-2 + d / se0**2), (se**-2 + d / se0**2) ** -0.5),
    )


def assert_posteriors(model, row):
    for prefix, prior in (("", cbf.Beta(row["a"], row["b"])), ("uniform_", UNIFORM)):
        summary = cbf.fit(model, prior, draws=50).summary()
        found = [*summary.loc["theta", ["mean", "sd"]], summary.loc["delta", "mean"]]
        assert found == approx([row[prefix + name] for name in ("mean", "sd", "delta_mean")], abs=PRINTED)


def test_binomial_reference(reference):
    rows = pd.read_csv(reference / "binomial.csv").to_dict("records")
    assert len(rows) == 26
    for row in rows:
        model = cbf.Binomial((row["y"], row["n"]), (row["y0"], row["n0"]))
        calibration = cbf.calibrate(model)
        assert calibration.prior == cbf.Beta(row["a"], row["b"])
        found = calibration.table.set_index(["a", "b"]).loc[row["a"], row["b"]]
        for name in ("log_bf", "survival", "score"):
            assert found[name] == approx(row[name], abs=PRINTED)
        assert_posteriors(model, row)


def test_normal_reference(reference):
    for row in pd.read_csv(reference / "normal.csv").to_dict("records"):
        model = cbf.Normal((row["estimate"], 1), (0, 1))
        calibration = cbf.calibrate(model)
        found = calibration.table.set_index(["a", "b"]).loc[row["a"], row["b"]]
        assert found.log_bf == approx(row["log_bf"], abs=PRINTED)
        # A cell of replicates holds up to 0.002, and the log BF can cross 0 twice.
        assert found.survival == approx(row["survival"], abs=0.002)
        if calibration.prior != cbf.Beta(row["a"], row["b"]):
            # Neighbours may swap only where the observed value sits on an end of the HPDI.
            ours = calibration.table.loc[calibration.table.score.idxmax()]
            assert ours.log_bf == approx(ours.hpdi_high, abs=5e-5)
            assert found.score == sorted(calibration.table.score)[-2]
        assert_posteriors(model, row)


@pytest.mark.parametrize(("prior", "peak"), [(cbf.Beta(4.5, 6), 2.75), (cbf.Beta(6, 0.5), 0)])
def test_an_estimate_at_the_peak_of_the_bayes_factor_is_inside_the_interval(prior, peak):
    for estimate in peak + np.arange(-4, 5) / 1000:
        row = cbf.calibrate(cbf.Normal((estimate, 1), (0, 1)), grid=[prior]).table.iloc[0]
        assert row.score > 0
        assert row.log_bf == approx(row.hpdi_high, abs=1e-5)


@pytest.mark.parametrize("estimate", [1.40, 1.451, 1.50])
def test_the_interval_is_the_shortest_where_it_changes_ends(estimate):
    """Under Beta(6, 6) the log BF turns at 0 and at 1.45. Its shortest interval can hold only one of the turns."""
    delta, weights = special.roots_sh_legendre(200)
    distances, prior = np.linspace(0, 12, 6001), weights * stats.beta.pdf(delta, 6, 6)
    log_evidence, given = normal_at((estimate, 1), (0, 1))
    density = stats.norm.pdf(distances[:, None], 0, np.sqrt(1 + 1 / delta))
    replicate = stats.foldnorm(given(delta).mean() / (sd := np.sqrt(1 + given(delta).var())), scale=sd)
    cdf = replicate.cdf(distances[:, None]) @ special.softmax(np.log(prior) + log_evidence(delta))
    values = np.sort(
        np.interp((np.arange(100_000) + 0.5) / 100_000, cdf, np.log(density @ prior / (density @ weights)))
    )
    row = cbf.calibrate(cbf.Normal((estimate, 1), (0, 1)), grid=[cbf.Beta(6, 6)]).table.iloc[0]
    assert row.hpdi_high - row.hpdi_low == approx((values[75_000:] - values[:25_000]).min(), abs=5e-6)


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


@pytest.mark.parametrize(("current", "historical"), [((0, 40), (0, 200)), ((40, 40), (200, 200))])
def test_an_observed_value_at_the_end_of_its_interval_is_inside(current, historical):
    assert cbf.calibrate(cbf.Binomial(current, historical)).prior == cbf.Beta(6, 0.5)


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
        (mean, sd, low, high), delta = posterior.summary().to_numpy()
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


def test_the_selection_ignores_units_direction_and_seed():
    first = cbf.calibrate(cbf.Normal((2.9, 1), (0.5, 0.7)), seed=1)
    second = cbf.calibrate(cbf.Normal((100 - 2.9e-3, 1e-3), (100 - 0.5e-3, 0.7e-3)), seed=2, method="bridge")
    assert first.prior == second.prior
    pd.testing.assert_frame_equal(first.table, second.table, atol=1e-6)


def test_normal_replicates_against_simulation():
    """Unequal errors, which the reference file does not have."""
    current, historical, prior, size = (1.1, 0.5), (0, 0.2), cbf.Beta(1, 4), 40_000
    log_evidence, given = normal_at(current, historical)
    rng, cells = np.random.default_rng(1), (np.arange(400) + 0.5) / 400
    under_prior, under_null = stats.beta.ppf(cells, prior.a, prior.b), cells**3
    weights = special.softmax(log_evidence(under_prior))
    estimates = rng.normal(given(rng.choice(under_prior, size, p=weights)).rvs(random_state=rng), current[1])
    points = np.linspace(estimates.min(), estimates.max(), 500)
    density = normal_at((points[:, None], current[1]), historical)[0]
    log_bfs = np.log(np.exp(density(under_prior)).sum(axis=1) / (np.exp(density(under_null)) @ (3 * cells**2)))
    replicated = np.interp(estimates, points, log_bfs)
    row = cbf.calibrate(cbf.Normal(current, historical), grid=[prior]).table.iloc[0]
    inside = (row.hpdi_low <= replicated) & (replicated <= row.hpdi_high)
    assert [row.survival, 0.75] == approx([(replicated > 0).mean(), inside.mean()], abs=4 * 0.5 / np.sqrt(size))


def test_fixed_weights_ignore_or_pool_the_history():
    for kind, pooled in ((cbf.Binomial, (50 + 1) / 202), (cbf.Normal, 25)):
        one, other = (kind((30, 100), past) for past in ((20, 100), (3, 7)))
        assert cbf.fit(one, cbf.Fixed(0)).summary().equals(cbf.fit(other, cbf.Fixed(0)).summary())
        assert cbf.fit(one, cbf.Fixed(1)).summary().loc["theta", "mean"] == approx(pooled)
    assert cbf.fit(cbf.Binomial((30, 100), (20, 100)), cbf.Fixed(0)).log_marginal_likelihood == approx(-np.log(101))
    assert cbf.fit(cbf.Normal((1, 1), (0, 1)), cbf.Fixed(0)).log_marginal_likelihood is None  # a flat prior has none


@pytest.mark.parametrize(
    ("kind", "studies", "combined"),
    [
        (cbf.Binomial, [(44, 535), (33, 304)], (77, 839)),
        (cbf.Binomial, np.array([(44, 535), (33, 304)]), (77, 839)),
        (cbf.Normal, [(0, 30), (25, 40)], (9, 24)),
    ],
)
def test_several_historical_studies_share_one_weight(kind, studies, combined):
    several, one = (cbf.fit(kind((12, 90), past), UNIFORM) for past in (studies, combined))
    pd.testing.assert_frame_equal(several.summary(), one.summary())
    assert "The 2 historical studies are combined under one delta." in str(several)
    assert "combined" not in str(one)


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
        mean, sd, low, high = posterior.summary().loc[name]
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


def test_the_treated_arm_does_not_move_the_selection():
    one, two = (cbf.calibrate(cbf.Binomial((30, 100), (20, 100), treated=arm)).table for arm in (None, (90, 100)))
    assert one.equals(two)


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


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (cbf.Binomial, {"current": (100, 30)}, r"more events \(100\) than trials \(30\)"),
        (cbf.Binomial, {"current": (0.3, 100)}, "current events must be a whole number"),
        (cbf.Binomial, {"current": (-1, 100)}, "current events must be at least 0"),
        (cbf.Binomial, {"current": (0, 0)}, "current trials must be from 1"),
        (cbf.Binomial, {"current": (1, 100_001)}, "to 100,000"),
        (cbf.Binomial, {"current": (True, 100)}, "finite number"),
        (cbf.Binomial, {"current": "30/100"}, r"current must be \(events, trials\)"),
        (cbf.Binomial, {"current": [(1, 9), (2, 9)]}, "current must be"),
        (cbf.Binomial, {"current": cbf.Planned(50, allocation={"arm": {0: 1, 1: 1}})}, "only a size"),
        (cbf.Binomial, {"historical": []}, "historical must be"),
        (cbf.Binomial, {"historical": np.array(5)}, "historical must be"),
        (cbf.Binomial, {"historical": [(1, 9), 4]}, "historical must be"),
        (cbf.Binomial, {"historical": cbf.Planned(50)}, "historical must be"),
        (cbf.Binomial, {"treated": (5, 4)}, "treated data have more events"),
        (cbf.Binomial, {"initial": (1, 1)}, "initial must be a Beta"),
        (cbf.Normal, {"current": (1, 0)}, "current standard error must be greater than 0"),
        (cbf.Normal, {"current": (np.nan, 1)}, "current estimate must be a finite number"),
        (cbf.Normal, {"current": (1, 2, 3)}, r"\(estimate, standard error\)"),
        (cbf.Normal, {"current": (1, 1e-12)}, "lost in rounding"),
        (cbf.Normal, {"historical": (1e4, 1e-5)}, "same units"),
        (cbf.Normal, {"historical": (0, 1e-300)}, "historical standard error must be from"),
        (cbf.Normal, {"historical_patients": 0}, "historical_patients must be at least 1"),
    ],
)
def test_bad_input_names_its_cause(kind, arguments, message):
    with pytest.raises(cbf.InputError, match=message):
        kind(**{"current": (30, 100), "historical": (20, 100)} | arguments)


def test_a_planned_trial_cannot_be_analysed():
    with pytest.raises(cbf.InputError, match="only planned"):
        cbf.fit(cbf.Binomial((3, 10), (20, 100), treated=cbf.Planned(10)), UNIFORM)
