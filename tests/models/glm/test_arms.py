"""A trial gives the same answer however its arms are coded."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special, stats

import cbf_stan as cbf

QUICK = {"seed": 1, "jobs": 1, "progress": False}
SHORT = {"draws": 500, **QUICK}
CODINGS = [(0, 1), (1, 2), (-1, 1), (2, 1), ("Placebo", "Active"), ("B", "A"), (False, True)]


def groups(codes, *counts):
    return pd.DataFrame([(arm, *each) for arm, each in zip(codes, counts, strict=False)], columns=["arm", "e", "n"])


def grouped(codes, current, historical, **options):
    options = {"control": {"arm": codes[0]}} | options
    return cbf.GLM("e/n ~ arm", groups(codes, *current), groups(codes, *historical), "logistic", **options)


def scenarios(model, **options):
    return cbf.simulate(model, priors=[cbf.Fixed(0)], trials=2, **QUICK, **{"below": 0.5} | options).scenarios


def risks(model, found):
    """Of each row of the current study, in each scenario."""
    return special.expit(found[list(model._model.design.names)].to_numpy() @ model._model.design.current.x.T)


@pytest.mark.parametrize("codes", CODINGS, ids=str)
def test_a_scenario_leaves_the_control_arm_to_the_history(codes):
    model = grouped(codes, [(0, 50), (1, 50)], [(200, 500), (100, 500)])
    found = scenarios(model, truth=[{model._model.design.names[1]: 0}, {"risk_difference": -0.15}], drift=[0, 0.5])
    moved = special.expit(special.logit(0.4) + 0.5)
    expected = [[0.4, 0.4], [moved, moved], [0.4, 0.25], [moved, moved - 0.15]]
    np.testing.assert_allclose(risks(model, found), expected, atol=0.001)


def test_a_history_of_treated_patients_keeps_its_arm():
    new, old = groups((0, 1), (9, 50), (9, 50)), groups((1,), (100, 500))
    model = cbf.GLM("e/n ~ arm", new, old, "logistic")
    found = scenarios(model, truth=[{"arm": -1}, {"risk_ratio": 0.5}])
    np.testing.assert_allclose(
        risks(model, found), [[special.expit(special.logit(0.2) + 1), 0.2], [0.4, 0.2]], atol=1e-3
    )


def test_impossible_and_contradictory_truths_are_refused():
    model = grouped((0, 1), [(0, 50), (1, 50)], [(200, 500), (100, 500)])
    with pytest.raises(cbf.InputError, match=r"No treated arm .* control arm at 0\.4"):
        scenarios(model, truth={"risk_difference": -0.5})
    with pytest.raises(cbf.InputError, match="contradict"):
        scenarios(model, truth={"risk_difference": 0.1, "arm": 0})


@pytest.mark.parametrize("history", [[(200, 500), (200, 500)], [(200, 500)]], ids=["two arms", "controls"])
@pytest.mark.parametrize("codes", CODINGS[:2] + CODINGS[4:6], ids=str)
def test_not_borrowing_the_treatment_borrows_the_control_arm(codes, history):
    """The flat prior on log odds is Beta(0, 0) on a rate, and N(0, 10²) moves this probability by under 0.0005."""
    posterior = cbf.fit(grouped(codes, [(20, 50), (10, 50)], history, not_borrowed=["arm"]), cbf.Fixed(1), **SHORT)
    rates = np.linspace(0, 1, 4001)
    exact = np.trapezoid(stats.beta.pdf(rates, 220, 330) * stats.beta.cdf(rates, 10, 40), rates)
    found = posterior.probability("risk_difference", below=0)
    assert found == approx(exact, abs=4 * found.se + 0.0005)
    assert posterior.patients_borrowed == 500


@pytest.mark.parametrize("formula", ["e/n ~ 0 + arm", "e/n ~ C(arm, 'Active')", "e/n ~ I(arm == 'Placebo')"])
def test_so_does_every_way_to_write_the_arms(formula):
    codes = ("Placebo", "Active")
    new, old = groups(codes, (20, 50), (10, 50)), groups(codes, (200, 500), (450, 500))
    row = cbf.fit(cbf.GLM(formula, new, old, "logistic", not_borrowed="arm"), cbf.Fixed(1), **SHORT).contrasts().iloc[0]
    assert row["mean"] == approx(0.2 - 0.4, abs=4 * row.mcse_mean + 0.001)


@pytest.mark.parametrize("prior", [cbf.RobustMAP(), cbf.Commensurate()], ids=str)
def test_the_comparators_borrow_alike(prior):
    new, old = [(20, 50), (10, 50)], pd.DataFrame({"arm": ["Placebo"], "e": [200], "n": [500]})
    labelled = cbf.GLM("e/n ~ arm", groups(("Placebo", "Active"), *new), old, "logistic")
    one, other = (
        cbf.fit(model, prior, draws=1000, **QUICK).contrasts().loc["risk_difference"]
        for model in (labelled, grouped((0, 1), new, [(200, 500)]))
    )
    assert one["mean"] == approx(other["mean"], abs=4 * np.hypot(one.mcse_mean, other.mcse_mean))
    assert one.sd == approx(other.sd, rel=4 / np.sqrt(min(one.ess_tail, other.ess_tail)))


@pytest.mark.parametrize(
    ("codes", "history", "taken"),
    [
        ((0, 1), 2, "0 (by its code)"),
        ((False, True), 2, "False (by its code)"),
        (("Placebo + chemo", "Drug + chemo"), 2, "Placebo + chemo (by its label)"),
        (("Standard of care", "New"), 2, "Standard of care (by its label)"),
        ((2, 1), 1, "2 (the history's only arm)"),
    ],
)
def test_the_control_is_inferred_where_that_is_safe(codes, history, taken):
    model = grouped(codes, [(20, 50), (10, 50)], [(200, 500), (100, 500)][:history], control=None)
    assert f"the control arm is {taken}" in " ".join(str(cbf.tipping_point(model, **QUICK)).split())


@pytest.mark.parametrize("codes", [(1, 2), ("A", "B"), ("A + placebo", "B + placebo")], ids=str)
def test_a_step_that_needs_an_unknown_control_asks_for_it(codes):
    studies = [(20, 50), (10, 50)], [(200, 500), (100, 500)]
    model = grouped(codes, *studies, control=None)
    with pytest.raises(cbf.InputError, match="control="):
        cbf.fit(model, cbf.Fixed(1), **SHORT).contrasts()
    with pytest.raises(cbf.InputError, match="control="):
        cbf.tipping_point(model, "risk_difference", below=0)
    with pytest.warns(cbf.ReliabilityWarning, match="control="):
        scenarios(model, truth={model._model.design.names[1]: 0})
    with pytest.warns(cbf.ReliabilityWarning, match="control="):
        grouped(codes, *studies, control=None, not_borrowed="arm")


def ageing(size, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.normal(60, 8, size), "treatment": np.arange(size) % 2})
    return rows.assign(y=rows.treatment * (1 + 0.1 * (rows.age - 60)) + rng.normal(size=size))


def test_under_an_interaction_the_default_effect_is_the_average(tmp_path):
    new = ageing(200, 1)
    posterior = cbf.fit(cbf.GLM("y ~ age*treatment", new, ageing(200, 2), "gaussian"), cbf.Fixed(0), **SHORT)
    lines = [np.polyfit(arm.age, arm.y, 1) for _, arm in new.groupby("treatment")]
    row = posterior.contrasts().loc["mean_difference"]
    assert row["mean"] == approx(np.polyval(lines[1] - lines[0], new.age.mean()), abs=4 * row.mcse_mean + 0.002)
    assert "conclusion that mean_difference is above 0" in posterior.report(tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("right", "control", "effect"),
    [("drug + site", None, "drug"), ("drug + group", {"drug": 0}, "drug"), ("ifn + site", None, None)],
)
def test_another_column_is_not_taken_for_the_treatment(right, control, effect):
    rng = np.random.default_rng(1)
    new, old = (
        pd.DataFrame(rng.integers(2, size=(60, 4)), columns=["y", "drug", "group", "ifn"]).assign(site=list(sites) * 10)
        for sites in ("ABCABC", "ABABAB")
    )
    model = cbf.GLM(f"y ~ {right}", new, old, "logistic", control=control)
    if effect is None:
        with pytest.raises(cbf.InputError, match="Name the effect"):
            cbf.tipping_point(model, below=0)
    else:
        assert model._model.info.effect == effect


def test_a_guess_and_a_filled_in_covariate_draw_warnings():
    new = ageing(60, 1).assign(site=[0, 0, 1] * 20)
    with pytest.warns(cbf.ReliabilityWarning, match="makes site the treatment column"):
        cbf.GLM("y ~ treatment + site", new, ageing(60, 2), "gaussian", control={"site": 0})
    with pytest.warns(cbf.ReliabilityWarning, match="effect was guessed: site"):
        scenarios(cbf.GLM("y ~ age + site", new, ageing(60, 2).assign(site=0), "gaussian"))


@pytest.mark.parametrize(
    ("family", "right", "inverse"),
    [
        ("logistic", "scale(age) * arm", special.expit),
        ("probit", "arm + poly(age, 2) + I(center(age) * (arm == 'Low'))", special.ndtr),
        ("poisson", "arm + age + offset(log(years))", np.exp),
    ],
)
def test_contrasts_average_each_arm_over_the_current_patients(family, right, inverse):
    rng = np.random.default_rng(3)
    new, old = (
        pd.DataFrame(
            {"age": rng.normal(size=90), "arm": ["Placebo", "Low", "High"] * 30, "y": rng.integers(2, size=90)}
        )
        for _ in range(2)
    )
    new, old = (each.assign(years=rng.uniform(1, 3, 90)) for each in (new, old))
    model = cbf.GLM(f"y ~ {right}", new, old, family)
    posterior = cbf.fit(model, cbf.Fixed(0.5), **SHORT)
    beta = np.array([posterior._record.draws[name].ravel() for name in model._model.design.names])

    def mean(arm):
        # The history keeps every level, and the ages are those of the real studies.
        with warnings.catch_warnings(action="ignore"):
            x = cbf.GLM(f"y ~ {right}", new.assign(arm=arm), old, family)._model.design.current.x
        return np.average(inverse(x @ beta), axis=0, weights=new.years if family == "poisson" else None)

    kind, found = "rate" if family == "poisson" else "risk", posterior.contrasts()["mean"]
    for arm in ("Low", "High"):
        assert found[f"{kind}_difference[{arm}]"] == approx((mean(arm) - mean("Placebo")).mean())
        assert found[f"{kind}_ratio[{arm}]"] == approx((mean(arm) / mean("Placebo")).mean())


def test_contrasts_serve_as_the_effect_everywhere(tmp_path):
    model = grouped(("Placebo", "Active"), [(20, 50), (18, 50)], [(200, 500)], control=None)
    comparison = cbf.compare(model, [cbf.Fixed(0.5)], **SHORT)
    posterior = cbf.load(comparison.save(tmp_path)).posteriors["Fixed(0.5)"]
    found = posterior.probability("risk_difference", below=0.1)
    assert found == comparison.posteriors["Fixed(0.5)"].probability("risk_difference", below=0.1)
    row = cbf.tipping_point(model, "risk_difference", below=0.1, **QUICK).table.set_index("delta").loc[0.5]
    assert found == approx(row.probability, abs=4 * np.hypot(found.se, row.probability_se))
    assert "risk_ratio" in str(posterior) and comparison.plot(effect="odds_ratio").axes
    studies = {"current": groups((0, 1), (20, 50), (18, 50)), "historical": groups((0,), (200, 500))}
    asked = {"formula": "e/n ~ arm", "family": "logistic", "prior": "Fixed(0.5)", "effect": "risk_difference"}
    table = cbf.batch({"analysis": [studies | asked | {"below": 0.1}]}, tmp_path / "out", progress=False, jobs=1)
    assert table.probability[0] == approx(found, abs=4 * np.hypot(found.se, table.probability_se[0]) + 0.001)
    assert "risk_ratio" in (tmp_path / "out" / "analysis-1" / "contrasts.csv").read_text()


def test_a_non_inferiority_margin_is_simulated_as_it_is_enumerated():
    """Beta(0.01, 0.01) on each rate is as flat on the log odds as N(0, 10²) is."""
    options = {"truth": {"risk_difference": 0.1}, "effect": "risk_difference", "below": 0.1, "level": 0.8}
    options |= {"priors": [cbf.Fixed(0.5)], "drift": [0], **QUICK}
    exact = cbf.Binomial(cbf.Planned(50), (200, 500), treated=cbf.Planned(50), initial=cbf.Beta(0.01, 0.01))
    model = grouped((2, 1), [(0, 50), (1, 50)], [(200, 500), (100, 500)], not_borrowed="arm")
    found, known = (
        cbf.simulate(model, trials=200, **options).table.iloc[0],
        cbf.simulate(exact, **options).table.iloc[0],
    )
    for name in ("success", "bias", "rmse"):
        assert found[name] == approx(known[name], abs=4 * found[f"{name}_se"])


def test_a_binomial_risk_ratio_against_draws():
    rng, size = np.random.default_rng(1), 400_000
    ratio = rng.beta(36, 66, size) / rng.beta(1 + 9 + 15, 1 + 41 + 85, size)
    posterior = cbf.fit(cbf.Binomial((9, 50), (30, 200), treated=(35, 100)), cbf.Fixed(0.5))
    row = posterior.contrasts().loc["risk_ratio"]
    assert [row["mean"], row.sd] == approx([ratio.mean(), ratio.std()], abs=6 * ratio.std() / np.sqrt(size))
    assert posterior.probability("risk_ratio", above=2) == approx((ratio > 2).mean(), abs=2 / np.sqrt(size))


@pytest.mark.parametrize("effect", ["risk_ratio", "odds_ratio"])
def test_binomial_ratios_are_simulated_as_they_are_fitted(effect):
    options = {"truth": {"theta_treated": 0.6}, "effect": effect, "above": 1.2, "level": 0.8, "priors": [cbf.Fixed(1)]}
    row = cbf.simulate(cbf.Binomial(cbf.Planned(3), (15, 50), treated=cbf.Planned(4)), **options).table.iloc[0]
    success = 0
    for old, new in np.ndindex(4, 5):
        posterior = cbf.fit(cbf.Binomial((old, 3), (15, 50), treated=(new, 4)), cbf.Fixed(1))
        chance = stats.binom.pmf(old, 3, 0.3) * stats.binom.pmf(new, 4, 0.6)
        success += chance * (posterior.probability(effect, above=1.2) > 0.8)
    assert (row.truth, row.success) == approx(({"risk_ratio": 2, "odds_ratio": 3.5}[effect], success))


def answers(codes, right, apart, order):
    rng = np.random.default_rng(5)
    studies = []
    for size in (120, 200):
        rows = pd.DataFrame({"age": rng.normal(size=size), "arm": np.arange(size) % 2})
        rows["y"] = rng.binomial(1, special.expit(0.5 * rows.age - (0.8 + 0.3 * rows.age) * rows.arm))
        rows["arm"] = pd.Series([codes[arm] for arm in rows.arm])
        studies.append(rows.sample(frac=1, random_state=order).sample(frac=1, axis=1, random_state=order))
    model = cbf.GLM(f"y ~ {right}", *studies, "logistic", control={"arm": codes[0]}, not_borrowed=apart)
    posterior = cbf.fit(model, cbf.Beta(1, 1), **SHORT)
    true = scenarios(model, truth={"risk_difference": -0.1}, drift=[0.3], effect="risk_ratio").risk_ratio[0]
    return posterior, true


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(
    st.sampled_from(CODINGS[1:]),
    st.sampled_from(["age + arm", "arm + age", "age * arm", "C(arm) * age", "C(arm) / age"]),
    st.sampled_from([(), ("arm",)]),
    st.integers(1, 1000),
)
def test_recoding_and_reordering_change_nothing(codes, right, apart, order):
    """The initial prior differs with the coding, which moves these by about its share of the precision, 0.002."""
    (one, one_truth), (other, other_truth) = answers((0, 1), right, apart, 0), answers(codes, right, apart, order)
    first, second = one.contrasts(), other.contrasts()
    assert (abs(first["mean"] - second["mean"]) < 4 * np.hypot(first.mcse_mean, second.mcse_mean)).all()
    first, second = (each.probability("risk_difference", below=-0.1) for each in (one, other))
    assert first == approx(second, abs=4 * np.hypot(first.se, second.se) + 0.002)
    assert one_truth == approx(other_truth, abs=0.002)
    borrowed = [each.patients_borrowed for each in (one, other)]
    assert borrowed[0] == approx(borrowed[1], abs=4 * np.hypot(borrowed[0].se, borrowed[1].se))


def test_a_threshold_on_a_reversed_coefficient_draws_a_warning():
    model = grouped(("Placebo", "Active"), [(30, 60), (12, 60)], [(250, 500)], control=None)
    with pytest.warns(cbf.ReliabilityWarning, match="reverses"):
        cbf.tipping_point(model, below=0, **QUICK)
    found = cbf.simulate(model, truth={"risk_difference": -0.2}, below=0, priors=[cbf.Fixed(0)], trials=2, **QUICK)
    assert (found.table.truth[0], found.table["null"][0]) == (-0.2, False)


@pytest.mark.parametrize("codes", [("Standard", "Tight control"), ("Active", "Chemo")], ids=str)
def test_a_doubtful_label_is_not_taken_for_the_control(codes):
    assert "nothing shows" in grouped(codes, [(20, 50), (10, 50)], [(200, 500)], control=None)._model.info.arms


def test_false_names_an_arm_coded_zero():
    new, old = groups((False, True), (20, 50), (10, 50)), groups((0, 1), (20, 50), (10, 50))
    assert "is 0 (as given)" in cbf.GLM("e/n ~ arm", new, old, "logistic", control={"arm": False})._model.info.arms


def test_two_contrasts_are_set_beside_a_history_of_one_treated_arm():
    new, old = groups(("Placebo", "b", "c"), (9, 50), (9, 50), (9, 50)), groups(("c",), (100, 500))
    model = cbf.GLM("e/n ~ arm", new, old, "logistic")
    found = scenarios(model, truth={"risk_difference[b]": -0.2, "risk_difference[c]": -0.1}, effect="arm[T.b]")
    np.testing.assert_allclose(risks(model, found), [[0.3, 0.1, 0.2]], atol=0.001)
