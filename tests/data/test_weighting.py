"""The weights and the balance: their values, what is refused, and what draws a warning."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import cbf_stan as cbf
from benchmarks.weighting import registry_trial
from cbf_stan._commands.cli import main

SCORE = cbf.Propensity("age + stage")
NEW, OLD = registry_trial(0)


def glm(new=NEW, old=OLD, weights=SCORE, formula="y ~ trt", **options):
    return cbf.GLM(formula, new, old, "logistic", weights=weights, control={"trt": 0}, **options)


def logits(new, old):
    """The propensity model's logits of the current and the historical rows, by a general optimizer."""
    both = pd.concat([new, old])
    x, signs = np.column_stack([np.ones(len(both)), both.age / 10 - 6, both.stage == "IV"]), np.ones(len(both))
    signs[len(new) :] = -1
    best = minimize(
        lambda b: np.logaddexp(0, -signs * (x @ b)).sum(),
        np.zeros(3),
        jac=lambda b: -x.T @ (signs * expit(-signs * (x @ b))),
        tol=1e-10,
    )
    return np.split(x @ best.x, [len(new)])


def scaled(odds):
    return odds * odds.sum() / (odds**2).sum()


def test_the_reference_weights_and_differences(data, reference):
    known = json.loads((reference / "weighted_logistic.json").read_text())
    files = data / "hybrid_current.csv", data / "hybrid_external.csv"
    found = cbf.balance(cbf.GLM(known["formula"], *files, "logistic", weights=cbf.Propensity(known["propensity"])))
    assert found.effective_size == pytest.approx(known["effective_size"], abs=1e-4)
    assert found.weights.sum() == pytest.approx(found.effective_size)
    np.testing.assert_allclose(found.weights[:5], known["first_weights"], atol=1e-5)
    for column in ("smd", "smd_weighted"):
        assert found.table[column].to_dict() == pytest.approx(known[column], abs=1e-4)


def test_each_study_is_weighted_alone_and_trimmed_first():
    other = registry_trial(1)[1].assign(age=lambda frame: frame.age + 3)
    found = cbf.balance(glm(old=[OLD, other], weights=cbf.Propensity("age + stage", trim=True)))
    expected = []
    for study in (OLD, other):
        current, past = logits(NEW, study)
        expected.append(scaled(np.exp(past) * (past >= current.min()) * (past <= current.max())))
    assert all((weights == 0).any() for weights in expected)
    np.testing.assert_allclose(found.weights, np.concatenate(expected), atol=1e-6)


def test_the_table_follows_its_definition():
    found = cbf.balance(glm())
    assert list(found.table.index) == ["age", "stage[IV]"]
    weighted = np.average(OLD.age, weights=found.weights)
    sd = np.sqrt((NEW.age.var() + OLD.age.var()) / 2)
    means = [NEW.age.mean(), OLD.age.mean(), weighted]
    np.testing.assert_allclose(found.table.loc["age"], [*means, (means[0] - means[1]) / sd, (means[0] - weighted) / sd])
    p, q = ((frame.stage == "IV").mean() for frame in (NEW, OLD))
    assert found.table.smd["stage[IV]"] == pytest.approx((p - q) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2))


def test_units_collinear_terms_and_grouping_change_no_weight():
    plain = cbf.balance(glm())
    other = glm(weights=cbf.Propensity("I(1e9 + 365 * age) + stage + I(2 * age)"))
    np.testing.assert_allclose(cbf.balance(other).weights, plain.weights, rtol=1e-6)
    groups = [
        frame.groupby(["stage", "trt"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
        for frame in (NEW, OLD.assign(trt=0))
    ]
    by_stage = cbf.Propensity("stage")
    rows, grouped = cbf.balance(glm(weights=by_stage)), cbf.balance(glm(*groups, by_stage, "y/n ~ trt"))
    assert grouped.effective_size == pytest.approx(rows.effective_size)
    pd.testing.assert_frame_equal(grouped.table, rows.table)


def test_a_balance_shows_nothing_of_the_outcomes_or_the_arms(tmp_path):
    def shown(current, seed):
        rng = np.random.default_rng(seed)
        new, old = (frame.assign(z=rng.normal(50 * seed, seed, len(frame))) for frame in (NEW, OLD))
        model = cbf.GLM("z ~ trt", current(new), old, "gaussian", weights=SCORE, control={"trt": 0})
        found = cbf.balance(model)
        page = found.report(tmp_path / "balance.html").read_text(encoding="utf-8")
        return found.weights.tolist(), str(found), page[: page.index("SHA-256")]

    assert shown(lambda new: new, 1) == shown(lambda new: new.assign(trt=new.trt[::-1].to_numpy()), 2)
    plan = cbf.Planned(len(NEW), allocation={"trt": {0: 1, 1: 2}}, covariates=NEW[["age", "stage"]])
    assert shown(lambda _: plan, 1)[:2] == shown(lambda new: new, 1)[:2]


def test_rows_without_a_covariate_or_a_counterpart_get_no_weight():
    old = OLD.assign(age=OLD.age.mask(OLD.index < 7), stage=OLD.stage.mask(OLD.index.isin(range(7, 20)), "I"))
    with pytest.raises(cbf.InputError, match="Values are missing in the historical data"):
        glm(old=old)
    found = cbf.balance(glm(old=old, missing="drop"))
    np.testing.assert_allclose(found.weights, [0] * 20 + list(cbf.balance(glm(old=OLD[20:])).weights), atol=1e-7)
    assert "Dropped 7 of 600 rows" in str(found) and "of whom 13 get no weight" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.r_[-0.1, np.ones(599)], "1 weight that is negative"),
        (np.r_[np.inf, np.ones(599)], "negative or infinite"),
        (np.r_[np.nan, np.nan, np.ones(598)], "2 missing weights"),
        (np.zeros(600), "is 0 in every row"),
        (["low"] + ["1"] * 599, "holds text"),
    ],
)
@pytest.mark.parametrize("missing", ["error", "drop"])
def test_unusable_columns_are_refused(column, message, missing):
    with pytest.raises(cbf.InputError, match=message):
        glm(old=OLD.assign(w=column), weights="w", missing=missing)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda: "wt", "no column 'wt' of weights"),
        (lambda: "y", "treatment or part of the outcome"),
        (lambda: np.ones(600), "add them to the historical data as a column"),
        (lambda: cbf.Propensity("age + Y"), "part of the outcome"),
        (lambda: cbf.Propensity("age * trt"), "which is the treatment"),
        (lambda: cbf.Propensity("study ~ age"), "no left side"),
        (lambda: cbf.Propensity("1"), "at least one covariate"),
        (lambda: cbf.Propensity(["age"]), "as text"),
        (lambda: cbf.Propensity("age", trim="yes"), "True or False"),
        (lambda: cbf.Propensity("aeg"), "Did you mean 'age'"),
        (lambda: cbf.Propensity("age + year"), "separates the current study.*most in year"),
        (lambda: cbf.Propensity("site"), "separates the current study"),
    ],
)
def test_unusable_requests_are_refused(weights, message):
    new, old = NEW.assign(year=2020 + NEW.index % 4, site="A"), OLD.assign(year=2010 + OLD.index % 9, site="B")
    with pytest.raises(cbf.InputError, match=message):
        glm(new, old, weights())


def test_a_baseline_that_the_outcome_is_computed_from_may_be_weighted_on():
    model = cbf.GLM("I(y - age) ~ trt + age", NEW, OLD, "gaussian", weights=SCORE, control={"trt": 0})
    np.testing.assert_allclose(cbf.balance(model).weights, cbf.balance(glm()).weights)


def warned(*arguments, **options):
    with pytest.warns(cbf.ReliabilityWarning):
        return " ".join(cbf.balance(glm(*arguments, **options)).warnings)


def test_weights_that_claim_too_much_and_the_advice():
    old = OLD.assign(w=3 * cbf.balance(glm()).weights)
    assert "historical_recode={'w': '`w` * 0.3333'}" in warned(old=old, weights="w")
    mended = glm(old=old, weights="w", historical_recode={"w": "`w` * 0.3333"})
    assert cbf.balance(mended).weights.sum() == pytest.approx(cbf.balance(glm()).effective_size, rel=1e-3)


def test_poor_overlap_and_the_advice():
    old = OLD[OLD.age >= 62]
    text = warned(old=old)
    assert "overlap poorly" in text and "still differ" in text
    assert not cbf.balance(glm(old=old, where="age >= 62")).warnings


def test_a_kind_of_current_patient_that_the_history_lacks():
    assert "overlap poorly" in warned(NEW.assign(stage=NEW.stage.mask(NEW.index < 14, "II")))


@pytest.mark.parametrize(("heavy", "message"), [(5, "is on 5 of its 600 patients"), (1, "One of the 600 patients")])
def test_a_few_patients_with_much_of_the_weight(heavy, message):
    assert message in warned(old=OLD.assign(w=np.where(OLD.index < heavy, 1, 0.007)), weights="w")


def test_a_covariate_that_weighting_leaves_apart_and_the_advice():
    text = warned(weights=cbf.Propensity("stage"), formula="y ~ trt + age")
    assert "still differ" in text and " in age" in text
    assert not cbf.balance(glm(formula="y ~ trt + age")).warnings


def test_the_propensity_model_s_columns_get_the_usual_checks():
    new, old = NEW.assign(sex=NEW.index % 2), OLD.assign(sex=1 + OLD.index % 2)
    with pytest.warns(cbf.ReliabilityWarning) as as_covariate:
        glm(new, old, None, "y ~ trt + sex")
    assert str(as_covariate[0].message) in warned(new[new.index % 6 > 0], old, cbf.Propensity("sex"))


def test_a_large_difference_is_noted_without_weights():
    found = cbf.balance(glm(weights=None, formula="y ~ trt + age"))
    assert "The studies' patients differ" in str(found) and not found.warnings
    assert found.table.smd.equals(found.table.smd_weighted) and found.effective_size == len(OLD)
    alike = glm(old=registry_trial(1)[0].drop(columns="trt"), weights=None, formula="y ~ trt + age")
    assert "patients differ" not in str(cbf.balance(alike))


def test_planned_patients_resemble_the_weighted_history():
    plan = cbf.Planned(4000, allocation={"trt": {0: 1, 1: 1}})
    weights = cbf.balance(glm()).weights
    table = cbf.balance(glm(plan, OLD.assign(w=weights), "w", "y ~ trt + age")).table
    assert abs(table.smd_weighted["age"]) < 4 / np.sqrt(plan.size) < 0.3 < abs(table.smd["age"])
    assert "Planned(covariates=...)" in warned(plan)


def test_totals_have_no_balance():
    with pytest.raises(cbf.InputError, match="no covariates to compare"):
        cbf.balance(cbf.Binomial((3, 10), (4, 20)))


def test_a_balance_is_stored_whole(tmp_path):
    found = cbf.balance(glm())
    loaded = cbf.load(found.save(tmp_path))
    assert str(loaded) == str(found) and np.array_equal(loaded.weights, found.weights)
    assert loaded.plot("overlap").get_suptitle() == "The overlap of the propensity scores"
    with pytest.raises(cbf.InputError, match="needs propensity scores"):
        cbf.balance(glm(weights=None)).plot("overlap")


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("Propensity(age + stage)", SCORE),
        ("cbf.Propensity('poly(age, 2) + stage', trim=TRUE)", cbf.Propensity("poly(age, 2) + stage", trim=True)),
    ],
)
def test_the_flag_and_the_plan_key(tmp_path, monkeypatch, text, weights):
    monkeypatch.chdir(tmp_path)
    NEW.to_csv("new.csv", index=False)
    OLD.to_csv("old.csv", index=False)
    options = {"current": "new.csv", "historical": "old.csv", "formula": "y ~ trt", "family": "logistic"}
    options |= {"control": "trt=0", "weights": text}
    assert main(["balance", *(f"--{name}={value}" for name, value in options.items()), "--out", "out"]) == 0
    expected = cbf.balance(glm(weights=weights))
    np.testing.assert_allclose(pd.read_csv("out/weights.csv").weight, expected.weights)
    plan = {"analysis": [options | {"prior": "Fixed(1)", "draws": 500, "seed": 1}]}
    cbf.batch(plan, "batch", jobs=1, progress=False)
    (stored,) = (tmp_path / "batch").rglob("posterior.npz")
    assert cbf.load(stored).patients_borrowed == pytest.approx(expected.effective_size)


def test_the_advice_on_scale_leaves_a_sound_study_alone():
    weights = cbf.balance(glm()).weights
    studies = [OLD.assign(w=weights), registry_trial(1)[1].assign(w=3 * weights)]
    recodes = [None, {"w": "`w` * 0.3333"}]
    assert f"historical_recode={recodes}" in warned(old=studies, weights="w")
    mended = cbf.balance(glm(old=studies, weights="w", historical_recode=recodes))
    np.testing.assert_allclose(mended.weights, np.tile(weights, 2), rtol=1e-3)


def test_weights_in_the_current_study_are_not_ignored_in_silence():
    old = OLD.assign(w=0.5)
    assert "only the history is weighted" in warned(NEW.assign(w=NEW.age / 100), old, "w")
    assert not cbf.balance(glm(NEW.assign(w=1), old, "w")).warnings


@pytest.mark.parametrize(("size", "seed"), [(179, 0), (60, 1), (1000, 2)])
def test_a_plan_s_size_and_seed_change_no_weight(size, seed):
    plan = cbf.Planned(size, allocation={"trt": {0: 1, 1: 2}}, covariates=NEW[["age", "stage"]], seed=seed)
    trimmed = cbf.Propensity("age + stage", trim=True)
    np.testing.assert_allclose(*(cbf.balance(glm(new, weights=trimmed)).weights for new in (plan, NEW)))


def test_a_plan_says_which_covariates_it_made_up():
    plan = cbf.Planned(180, allocation={"trt": {0: 1, 1: 2}}, covariates=NEW[["stage"]])
    assert "values of age are drawn from the history" in warned(plan)
    unweighted = cbf.balance(glm(plan, weights=None, formula="y ~ trt + age + stage"))
    assert "values of age are drawn from the history" in " ".join(str(unweighted).split())
