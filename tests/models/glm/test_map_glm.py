"""The MAP prior on regressions, the test of their studies' disagreement, and their priors' descriptions."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._evidence.stan import Sampling
from cbf_stan._models.regression.heterogeneity import heterogeneity
from cbf_stan._models.regression.hierarchy import Hierarchy
from cbf_stan._work.run import Run

OPTIONS = {"seed": 1, "chains": 2, "draws": 1200, "warmup": 200, "jobs": 1}
SPONDYLITIS = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
LOGITS = np.linspace(-14, 10, 481)


def rates(current, historical, **options):
    frames = [pd.DataFrame({"events": [events], "patients": [size]}) for events, size in (current, *historical)]
    return cbf.GLM("events/patients ~ 1", frames[0], frames[1:], family="logistic", **options)


def patients(rng, size, treated=True, shift=0.0):
    """Simulated, with an outcome of each kind."""
    frame = pd.DataFrame({"age": rng.normal(55, 10, size), "treatment": np.arange(size) % 2 * treated})
    eta = shift + 0.03 * (frame.age - 55) - 0.5 * frame.treatment
    time = rng.exponential(size=size) / np.exp(eta)
    outcomes = {"y": rng.binomial(1, special.expit(eta)), "score": 20 + 5 * (eta + rng.normal(size=size))}
    return frame.assign(**outcomes, count=rng.poisson(np.exp(eta)), time=np.minimum(time, 2), event=1 * (time < 2))


def described(model, prior):
    return model._model.describe(prior, Sampling(2, 2000, 200), Run.checked(1, "stanli", 1, False))


def assert_mean(posterior, name, expected, se=0.0):
    row = posterior.summary().loc[name]
    assert row["mean"] == approx(expected, abs=4 * np.hypot(row.mcse_mean, se))


def assert_same(one, other):
    assert one == approx(other, abs=4 * np.hypot(one.se, getattr(other, "se", 0)))


def map_by_quadrature(historical):
    """The prior's mass at `LOGITS`, and the mean of τ."""
    taus = np.arange(0.025, 5, 0.05)
    kernels = special.softmax(-((LOGITS - LOGITS[:, None]) ** 2) / 2 / taus[:, None, None] ** 2, axis=-1)
    mass = stats.norm.pdf(taus)[:, None] * stats.norm.pdf(LOGITS, 0, 2)
    for events, size in historical:
        mass *= kernels @ stats.binom.pmf(events, size, special.expit(LOGITS))
    mass /= mass.sum()
    return np.einsum("tm,tmx->x", mass, kernels), mass.sum(axis=1) @ taus


@pytest.mark.parametrize("case", range(3))
def test_spondylitis(reference, case):
    known = json.loads((reference / "map.json").read_text())["spondylitis"]["posteriors"][case]
    prior = cbf.MAP(mean=0, mean_sd=2) if case else cbf.MAP()  # the same, for a logistic model
    found = cbf.fit(rates(known["current"], SPONDYLITIS), prior, **OPTIONS)._record
    rate, error = special.expit(found.draws["Intercept"]), 4 / np.sqrt(found.summary["Intercept"]["ess_tail"])
    assert list(found.summary) == ["Intercept", "tau"]
    assert found.diagnostics.values["divergences"] == 0
    assert (rate.mean(), rate.std()) == approx((known["map"]["mean"], known["map"]["sd"]), abs=error * rate.std())
    # Against the reference's uniform vague part, the marginal likelihood gives its weight.
    odds = special.logit(known["robust_weight"]) - np.log(4) - np.log(known["current"][1] + 1)
    assert_same(found.log_marginal_likelihood, odds)


def test_mixtures_with_no_events_and_three_patients():
    history = [(0, 40), (1, 3), (12, 60)]
    (informative, tau), vague = map_by_quadrature(history), special.softmax(-(LOGITS**2) / 8)
    likelihood = stats.binom.pmf(9, 20, special.expit(LOGITS))
    model = rates((9, 20), history, initial_sd=2)
    priors = {"MAP": cbf.MAP(0.7), "SAM": cbf.SAM(0.1, informative=cbf.MAP()), "vague": cbf.MAP(0)}
    with pytest.warns(cbf.ReliabilityWarning, match="disagree"):  # of the uniform prior, which is always fitted
        found = cbf.compare(model, priors, **OPTIONS).posteriors
    assert_mean(found["vague"], "tau", tau)
    for label in ("MAP", "SAM"):
        before, after, se = found[label].mixture.loc["informative"]
        mass = (before * informative + (1 - before) * vague) * likelihood
        assert after == approx(before * informative @ likelihood / mass.sum(), abs=4 * se)
        assert_mean(found[label], "Intercept", mass @ LOGITS / mass.sum(), se / 2)
        assert_same(found[label].log_marginal_likelihood, np.log(mass.sum()))
        assert not found[label]._record.diagnostics.warnings


def linear_route(studies, centre, span, scale, rng, size=40_000):
    """Log weights, means of the last study's coefficients, and τ, for `score ~ age + treatment`.

    Given τ and each σ the coefficients are normal. The treatment is not borrowed.
    """
    count, tau = len(studies), np.abs(rng.standard_normal((size, 3))) * [scale, scale, 1]
    shape = np.array([[1, -centre / span, 0], [0, 1 / span, 0], [0, 0, 1]])
    within = shape * np.column_stack([tau[:, :2] ** 2, np.full(size, 900)])[:, None] @ shape.T
    common = np.linalg.inv(shape) * 900 @ np.linalg.inv(shape).T
    common = shape[:, :2] @ common[:2, :2] @ shape[:, :2].T
    covariance = np.kron(np.ones((count, count)), common) + np.kron(np.eye(count), within)
    noise, log_weight, fitted, logs = np.zeros_like(covariance), np.zeros(size), [], []
    for index, frame in enumerate(studies):
        x, block = np.column_stack([np.ones(len(frame)), frame.age, frame.treatment]), np.s_[3 * index : 3 * index + 3]
        beta, (squares,) = np.linalg.lstsq(x, frame.score)[:2]
        free = len(frame) - 3
        proposal = stats.t(8, np.log(squares / free) / 2, (2 * free) ** -0.5)
        log = proposal.rvs(size, random_state=rng)
        noise[:, block, block] = np.exp(2 * log)[:, None, None] * np.linalg.inv(x.T @ x)
        log_weight -= free * log + squares / np.exp(2 * log) / 2 + np.linalg.slogdet(x.T @ x)[1] / 2
        log_weight -= len(frame) / 2 * np.log(2 * np.pi) + proposal.logpdf(log)
        fitted.append(beta)
        logs.append(log - 1.5)

    def normal(matrix, values):
        solved = np.linalg.solve(matrix, values[..., None])[..., 0]
        return -(np.linalg.slogdet(matrix)[1] + np.vecdot(solved, values)) / 2, solved

    of_beta, solved = normal(covariance + noise, np.tile(np.concatenate(fitted), (size, 1)))
    of_sigma = normal(1 + tau[:, 2, None, None] ** 2 * np.eye(count), np.array(logs).T)[0]
    log_weight += of_beta + of_sigma - count / 2 * np.log(2 * np.pi)
    return log_weight, np.column_stack([(covariance[:, -3:] @ solved[..., None])[..., 0], tau])


def test_linear_model_against_exact_integration_of_its_coefficients():
    rng = np.random.default_rng(3)
    current, *history = (patients(rng, size, shift=shift) for size, shift in ((30, 0.5), (40, 0), (24, -0.6)))
    pooled = pd.concat(history)
    ages = pooled.age[pooled.treatment == 0]
    arguments = ages.mean(), 2 * ages.std(ddof=0), pooled.score.std(), rng
    (top, values), (bottom, _) = linear_route([*history, current], *arguments), linear_route(history, *arguments)
    names = ["Intercept", "age", "treatment"]
    initial = {"initial_mean": dict.fromkeys(names, 0) | {"log_sigma": 1.5}}
    initial["initial_sd"] = dict.fromkeys(names, 30) | {"log_sigma": 1}
    model = cbf.GLM("score ~ age + treatment", current, history, "gaussian", not_borrowed="treatment", **initial)
    found, weights = cbf.fit(model, cbf.MAP(), **OPTIONS), special.softmax(top)
    for name, each in zip([*names, "tau[Intercept]", "tau[age]", "tau[log_sigma]"], values.T, strict=True):
        assert_mean(found, name, weights @ each, np.linalg.norm(weights * (each - weights @ each)))
    se = np.hypot(np.linalg.norm(weights), np.linalg.norm(special.softmax(bottom)))
    assert_same(found.log_marginal_likelihood, cbf.Estimate(special.logsumexp(top) - special.logsumexp(bottom), se))


def test_the_variation_follows_the_arms_and_not_the_coding():
    rng = np.random.default_rng(4)
    frames = [patients(rng, 40), patients(rng, 50), patients(rng, 30, treated=False)]

    def variation(formula, frames, **options):
        """Of the current patients' predictors between studies, and its rank."""
        model = cbf.GLM(formula, frames[0], frames[1:], "logistic", **options)._model
        hierarchy = Hierarchy(model.problem, cbf.MAP())
        effects = (model.design.current.x @ hierarchy.to_named)[:, hierarchy.borrowed]
        return effects @ effects.T

    other = [each.assign(age=12 * each.age - 300, treatment=np.where(each.treatment, "A", "Z")) for each in frames]
    control = {"control": {"treatment": "Z"}}
    for options in ({}, {"not_borrowed": "treatment"}):
        usual = variation("y ~ age * treatment", frames, **options)
        assert variation("y ~ age * treatment", [other[0], other[2], other[1]], **control, **options) == approx(usual)
        usual = variation("y ~ age + treatment", frames, **options)
        assert variation("y ~ 0 + treatment + age", other, **control, **options) == approx(usual)
    controls = [frames[0], *(each[each.treatment == 0] for each in frames[1:])]
    assert variation("y ~ age + treatment", controls) == approx(usual)


def test_the_order_of_the_studies_changes_nothing():
    options = OPTIONS | {"draws": 600}
    one, other = (cbf.fit(rates((3, 9), SPONDYLITIS[:3][::step]), cbf.MAP(), **options) for step in (1, -1))
    assert one.summary().equals(other.summary())


@pytest.mark.parametrize("baseline", ["piecewise", "weibull"])
def test_one_study_is_the_robust_map(baseline):
    rng = np.random.default_rng(5)
    options = {"baseline": baseline} | ({"breaks": [0.5]} if baseline == "piecewise" else {})
    model = cbf.Survival("Surv(time, event) ~ treatment", patients(rng, 30), patients(rng, 40, shift=0.5), **options)
    found, robust = (cbf.fit(model, prior, **OPTIONS) for prior in (cbf.MAP(), cbf.RobustMAP(1)))
    assert_same(found.log_marginal_likelihood, robust.log_marginal_likelihood)
    assert_same(found.patients_borrowed, robust.patients_borrowed)
    for name, row in robust.summary().iterrows():
        assert_mean(found, name, row["mean"], row.mcse_mean)


def test_refusals():
    rng = np.random.default_rng(6)
    current, history = patients(rng, 30), [patients(rng, 30, treated=False) for _ in range(2)]
    for apart, prior, words in [
        ("Intercept", cbf.MAP(mean=1), "for the intercept"),
        (["Intercept", "age"], cbf.MAP(), "nothing to borrow"),
        ((), cbf.MAP(vague_sd=2), "Normal only"),
        ((), cbf.SAM(0.1, informative=cbf.ControlPrior(beta=[(1, 2, 3)])), "does not apply"),
    ]:
        with pytest.raises(cbf.InputError, match=words):
            cbf.fit(cbf.GLM("y ~ age + treatment", current, history, "logistic", not_borrowed=apart), prior)


def test_disagreement_is_the_likelihood_ratio_test():
    table = [(events, size - events) for events, size in SPONDYLITIS]
    p = stats.chi2_contingency(table, lambda_="log-likelihood").pvalue
    assert f"p = {p:.2g}" in rates((1, 6), SPONDYLITIS)._model.info.heterogeneity
    assert rates((1, 6), [(0, 50), (15, 50)])._model.info.heterogeneity
    for history in ([(0, 50), (0, 3), (0, 500)], [(0, 3), (15, 50)], [(15, 50)]):
        assert not rates((1, 6), history)._model.info.heterogeneity


def test_disagreement_counts_only_what_is_borrowed():
    def said(history, **options):
        frames = [pd.DataFrame(rows, columns=["y", "n", "treatment"]) for rows in [[(5, 20, 0), (5, 20, 1)], *history]]
        return cbf.GLM("y/n ~ treatment", frames[0], frames[1:], "logistic", **options)._model.info.heterogeneity

    effects = [[(30, 100, 0), (10, 100, 1)], [(30, 100, 0), (60, 100, 1)]]
    assert said(effects) and not said(effects, not_borrowed="treatment")
    # One study alone informs the treatment, which leaves one degree of freedom.
    p = stats.chi2_contingency([(30, 70), (47, 53)], correction=False, lambda_="log-likelihood").pvalue
    assert f"p = {p:.2g}" in said([effects[0], [(47, 100, 0)]])


@pytest.mark.slow
def test_false_alarms_in_small_studies():
    rng = np.random.default_rng(7)
    history = [patients(rng, size) for size in (30, 3, 8, 6)]
    model = cbf.GLM("score ~ age + treatment", patients(rng, 30), history, "gaussian")._model
    design = model.design
    nulls = [replace(design.historical, y=y) for y in rng.normal(size=(40, len(design.historical.study)))]
    alarms = sum(bool(heterogeneity(model.family, replace(design, historical=rows), [])) for rows in nulls)
    assert alarms <= stats.binom.isf(0.001, len(nulls), 0.05)


def test_describe_spondylitis():
    found = described(rates((1, 6), SPONDYLITIS), cbf.MAP())
    mass, tau = map_by_quadrature(SPONDYLITIS)
    assert found.distributions["control"].mean == approx(mass @ special.expit(LOGITS), abs=4 * found.errors["control"])
    assert found.distributions["tau"].mean == approx(tau, abs=4 * found.errors["tau"])
    assert_same(found.effective_sample_size, 37.0)
    assert found.effective_sample_size.se < 2


@pytest.mark.parametrize("each", [False, True])
def test_describe_a_beta_prior(each):
    history, nodes = [(5, 50), (30, 80)], (np.arange(80) + 0.5) / 80
    model = rates((1, 6), history, initial_sd=1.5, deltas="each" if each else "shared")
    found, rate, deltas = described(model, cbf.Beta(2, 1)), special.expit(LOGITS), stats.beta.ppf(nodes, 2, 1)
    first, second = (deltas[:, None] * stats.binom.logpmf(*study, rate) for study in history)
    logs = (first[:, None] + second).reshape(-1, len(rate)) if each else first + second
    mass = special.softmax(logs - LOGITS**2 / 4.5, axis=1).mean(axis=0)
    assert found.distributions["control"].mean == approx(mass @ rate, abs=4 * found.errors["control"])
    bending = -np.diff(np.log(mass), 2) / (LOGITS[1] - LOGITS[0]) ** 2
    assert_same(found.effective_sample_size, bending @ (mass / rate / (1 - rate))[1:-1])


@pytest.mark.parametrize(("family", "outcome"), [("gaussian", "score"), ("poisson", "count"), ("probit", "y")])
def test_a_fixed_delta_is_worth_its_share_of_the_patients(family, outcome):
    rng = np.random.default_rng(8)
    history = [patients(rng, 300, treated=False) for _ in range(2)]
    model = cbf.GLM(
        f"{outcome} ~ treatment",
        cbf.Planned(40, allocation={"treatment": {0: 1, 1: 1}}),
        history,
        family,
        control={"treatment": 0},
    )
    found = described(model, cbf.Fixed(0.5))
    assert found.effective_sample_size == approx(300, rel=0.02)  # an unknown σ costs a few
    assert found.distributions["control"].mean == approx(pd.concat(history)[outcome].mean(), rel=0.002)
    assert [each.current for each in model._model.study_estimates()] == [False, False]


def test_study_estimates_are_profile_likelihood_intervals():
    found = rates((24, 40), [(0, 100), (12, 44)])._model.study_estimates()
    assert [(each.size, each.current) for each in found] == [(100, False), (44, False), (40, True)]
    assert found[0].estimate < 0.001 and 0.015 < found[0].high < 0.037
    fitted, *ends = stats.binom.logpmf(12, 44, [12 / 44, found[1].low, found[1].high])
    assert 2 * (fitted - np.array(ends)) == approx(3.84, abs=0.03)
