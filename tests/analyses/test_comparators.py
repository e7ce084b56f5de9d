"""The comparators, `compare` and `tipping_point` on Binomial and Normal, against closed forms."""

import numpy as np
import pytest
from helpers.exact_routes import UNIFORM, binomial_at, normal_at, over_delta
from pytest import approx
from scipy import optimize, special, stats

import cbf_stan as cbf

BINOMIAL = cbf.Binomial((32, 100), (20, 100))
NORMAL = cbf.Normal((2.5, 1.2), (0.3, 0.8), historical_patients=150)


def theta(posterior):
    return list(posterior.summary().loc["theta", ["mean", "sd"]])


def binomial_parts():
    """The likelihood times the informative and the vague prior, on a fine grid of θ."""
    rates = (np.arange(20_000) + 0.5) / 20_000
    return rates, stats.beta.pdf(rates, [[21], [1]], [[81], [1]]) * stats.binom.pmf(32, 100, rates) / 20_000


def normal_parts():
    means = np.arange(-10, 15, 0.001) + 0.0005
    return means, stats.norm.pdf(means, 0.3, [[0.8], [12]]) * stats.norm.pdf(2.5, means, 1.2) * 0.001


@pytest.mark.parametrize("weight", [0, 0.3, 1])
@pytest.mark.parametrize(("model", "parts", "patients"), [(BINOMIAL, binomial_parts, 100), (NORMAL, normal_parts, 150)])
def test_robust_map(model, parts, patients, weight):
    posterior, (values, joint) = cbf.fit(model, cbf.RobustMAP(weight)), parts()
    joint = joint * [[weight], [1 - weight]]
    mass, after = joint.sum(axis=0) / joint.sum(), joint.sum(axis=1) / joint.sum()
    assert theta(posterior) == approx([mass @ values, np.sqrt(np.cov(values, aweights=mass, ddof=0))])
    assert posterior.log_marginal_likelihood == approx(np.log(joint.sum()))
    assert posterior.probability("theta", above=0.3) == approx(mass[values > 0.3].sum(), abs=1e-4)
    assert list(posterior.mixture.prior_weight) == [weight, 1 - weight]
    assert list(posterior.mixture.posterior_weight) == approx(after)
    assert posterior.patients_borrowed == approx(patients * after[0])
    assert "delta" not in posterior.summary().index


@pytest.mark.parametrize(
    ("model", "prior", "likelihoods"),
    [
        (BINOMIAL, cbf.SAM(0.15), stats.binom.pmf(32, 100, [21 / 102, 21 / 102 + 0.15])),
        (BINOMIAL, cbf.SAM(0.3), stats.binom.pmf(32, 100, [21 / 102, 21 / 102 + 0.3])),  # no rate lies 0.3 below
        (BINOMIAL, cbf.SAM(0.1, historical_mean=0.4), stats.binom.pmf(32, 100, [0.4, 0.3])),
        (NORMAL, cbf.SAM(3), stats.norm.pdf(2.5, [0.3, 3.3], 1.2)),
    ],
)
def test_sam_is_the_robust_map_with_a_weight_from_the_data(model, prior, likelihoods):
    weight, posterior = likelihoods[0] / likelihoods.sum(), cbf.fit(model, prior)
    assert posterior.mixture.prior_weight["informative"] == approx(weight)
    assert theta(posterior) == approx(theta(cbf.fit(model, cbf.RobustMAP(weight))))


@pytest.mark.parametrize("estimate", [0, 1.4, 1.5, 3, 50, 1e5])
def test_empirical_bayes_for_normal_has_a_closed_form(estimate):
    posterior = cbf.fit(cbf.Normal((estimate, 1.2), (0, 0.8)), cbf.EmpiricalBayes())
    delta = 0.8**2 / max(estimate**2 - 1.2**2, 0.8**2)
    given = normal_at((estimate, 1.2), (0, 0.8))[1](delta)
    assert posterior.summary().loc["delta", "mean"] == approx(delta, rel=1e-4)
    assert theta(posterior) == approx([given.mean(), given.std()], rel=1e-4)


@pytest.mark.parametrize("events", [20, 32, 100])
def test_empirical_bayes_for_binomial(events):
    deltas = np.linspace(0, 1, 20_001)
    best = deltas[binomial_at((events, 100), (20, 100))[0](deltas).argmax()]
    posterior = cbf.fit(cbf.Binomial((events, 100), (20, 100)), cbf.EmpiricalBayes())
    assert posterior.summary().loc["delta", "mean"] == approx(best, abs=5e-5)


def test_beta_mixtures():
    parts, (log_evidence, given) = [cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], normal_at((2.5, 1.2), (0.3, 0.8))
    marginals, means, deltas = np.array(
        [over_delta(log_evidence, part, lambda d: given(d).mean(), lambda d: d) for part in parts]
    ).T
    mixtures = [cbf.BetaMixture(parts, [weight, 1 - weight]) for weight in (0, 0.4, 1)]
    table, (null,) = cbf.calibrate(NORMAL, grid=mixtures).table, over_delta(log_evidence, UNIFORM)
    for prior, log_bf in zip(mixtures, table.log_bf, strict=True):
        posterior, joint = cbf.fit(NORMAL, prior), prior.weights * np.exp(marginals)
        after = joint / joint.sum()
        assert [posterior.log_marginal_likelihood, log_bf + null] == approx([np.log(joint.sum())] * 2)
        assert list(posterior.mixture.posterior_weight) == approx(after)
        assert [theta(posterior)[0], posterior.patients_borrowed] == approx([after @ means, 150 * after @ deltas])


def test_patients_borrowed_need_a_count_of_patients():
    found = cbf.fit(BINOMIAL, cbf.Fixed(0.25)).patients_borrowed
    assert (found, found.definition) == (25, "the posterior mean of delta times the 100 historical patients")
    for prior in (UNIFORM, cbf.RobustMAP()):
        assert cbf.fit(cbf.Normal((1, 1), (0, 1)), prior).patients_borrowed is None


def test_the_default_comparison():
    comparison = cbf.compare(NORMAL, difference=3)
    labels = ["No borrowing", "Pooling", "CBF", "Uniform", "Jeffreys", "Beta mixture", "Empirical Bayes", "RMAP", "SAM"]
    assert list(comparison.posteriors) == labels
    assert comparison.posteriors["CBF"].prior == cbf.calibrate(NORMAL).prior
    table = comparison.table.query("parameter == 'theta'").set_index("prior")
    for label, posterior in comparison.posteriors.items():
        assert list(table.loc[label, ["mean", "sd"]]) == theta(cbf.fit(NORMAL, posterior.prior))
        assert label in str(comparison)
    assert list(table.loc["No borrowing", ["hpdi_low", "hpdi_high"]]) == approx(stats.norm.interval(0.95, 2.5, 1.2))
    assert table.sd_change["No borrowing"] == approx(100 * (1.2 / table.sd["Uniform"] - 1))
    assert not table.sd_change_se.any()


def test_a_comparison_keeps_its_labels_and_adds_the_baseline():
    comparison = cbf.compare(NORMAL, {"Uniform": cbf.Fixed(0.5), "SAM": cbf.SAM(1)}, difference=2)
    priors = {label: posterior.prior for label, posterior in comparison.posteriors.items()}
    assert priors == {"Uniform": cbf.Fixed(0.5), "SAM": cbf.SAM(1), "SAM(2)": cbf.SAM(2), "Beta(1, 1)": UNIFORM}
    assert list(comparison.table.query("parameter == 'theta'").sd_change == 0) == [False, False, False, True]


def test_each_count_of_patients_gets_its_own_definition():
    text = " ".join(str(cbf.compare(NORMAL, [cbf.RobustMAP()])).split())
    assert "are the posterior mean of delta times the 150 historical patients; or, with no delta, the inform" in text


def normal_score(current, historical, delta):
    given = normal_at(current, historical)[1](delta)
    return given.mean() / given.std()


def test_a_conclusion_can_tip_twice():
    """A history of the same sign first helps, and then pulls the estimate towards its own smaller one."""
    current, historical, level = (1.9, 1), (0.25, 0.1), special.ndtr(1.5)
    tipping = cbf.tipping_point(cbf.Normal(current, historical), level=level, jobs=1)
    expected = [
        optimize.brentq(lambda delta: normal_score(current, historical, delta) - 1.5, *ends)
        for ends in ((0, 0.05), (0.05, 1))
    ]
    assert list(tipping.deltas) == approx(expected, abs=1e-6)
    table = tipping.table
    assert list(table.probability) == approx(special.ndtr(normal_score(current, historical, table.delta)), abs=1e-7)
    assert list(table.sd) == approx((1 + 100 * table.delta) ** -0.5)
    assert f"is lost from delta = {expected[0]:.3g}, then is reached from" in " ".join(str(tipping).split())


def test_the_tipping_point_of_two_arms():
    rates = (np.arange(4000) + 0.5) / 4000

    def margin(delta):
        control = binomial_at((12, 50), (30, 200))[1](delta)
        return (control.pdf(rates) * stats.beta.sf(rates, 1 + 35, 1 + 65)).mean() - 0.975

    model = cbf.Binomial((12, 50), (30, 200), treated=(35, 100))
    for effect in (None, "odds_ratio"):
        (delta,) = cbf.tipping_point(model, effect, jobs=1).deltas
        assert margin(delta) == approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"above": 0.1}, "holds at every delta"),
        ({"below": 0.1}, "is not reached at any delta"),
        ({}, "no conclusion to tip"),
    ],
)
def test_no_tipping_point(options, sentence):
    tipping = cbf.tipping_point(BINOMIAL, jobs=1, **options)
    assert tipping.deltas == ()
    assert sentence in " ".join(str(tipping).split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cbf.fit(BINOMIAL, cbf.Commensurate()), "Commensurate does not apply to a Binomial"),
        (lambda: cbf.compare(NORMAL, [cbf.Commensurate()]), "Commensurate does not apply to a Normal"),
        (lambda: cbf.fit(BINOMIAL, cbf.RobustMAP(vague_sd=1)), "vague_sd is for Normal only"),
        (lambda: cbf.fit(NORMAL, cbf.RobustMAP(vague_sd=1e-200)), "vague_sd must be from"),
        (lambda: cbf.compare(BINOMIAL, difference=10), "to no possible mean"),
        (lambda: cbf.fit(BINOMIAL, cbf.SAM(0.1, historical_mean=20)), "not a possible mean"),
        (lambda: cbf.fit(BINOMIAL, cbf.SAM(0.1, historical_mean=1.05)), "not a possible mean"),
        (lambda: cbf.compare(BINOMIAL, []), "one or more priors"),
        (lambda: cbf.compare(BINOMIAL, UNIFORM), "one or more priors"),
        (lambda: cbf.compare(BINOMIAL, ["Jeffreys"]), "is not a prior"),
        (lambda: cbf.tipping_point(NORMAL, "delta"), "effect 'delta'"),
        (lambda: cbf.tipping_point(NORMAL, below=0, above=1), "one threshold"),
        (lambda: cbf.tipping_point(NORMAL, level=97.5), "level"),
        (lambda: cbf.fit(NORMAL, UNIFORM).probability("theta"), "one threshold"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(cbf.InputError, match=message):
        call()
