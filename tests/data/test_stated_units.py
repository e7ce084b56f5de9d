"""Units that the rows state, and a history that holds the current trial. All trials are simulated."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from cbf_stan._data.checks.containment import is_contained
from cbf_stan._data.checks.unit_names import read_unit
from cbf_stan._models.front import check_model

POUND = 0.45359237


def weights(seed, name="AVAL", **columns):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.normal(50, 8, 60), "arm": ["Placebo", "Drug"] * 30, **columns})


def build(formula, current, historical, family="gaussian", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = check_model(cbf.GLM(formula, current, historical, family, **options))
    return model.design, [str(warning.message) for warning in caught]


def mended(formula, current, historical):
    """Return the design after pasting the only warning's fix, which must end it."""
    (warning,) = build(formula, current, historical)[1]
    option, value = re.search(r"Convert it with (\w+)=(.*?) \(--", warning).groups()
    design, left = build(formula, current, historical, **{option: ast.literal_eval(value)})
    assert not left
    return design


@pytest.mark.parametrize(
    ("name", "column", "form"),
    [("AVAL", "AVALU", "{}"), ("CHG", "PARAM", "Weight ({})"), ("VSSTRESN", "VSSTRESU", "{}"), ("wt", "wt_unit", "{}")],
)
def test_the_fix_between_studies_converts(name, column, form):
    new, old = weights(1, name, **{column: form.format("kg")}), weights(2, name, **{column: form.format("lb")})
    design = mended(f"{name} ~ arm", new, old.assign(**{name: old[name] / POUND}))
    np.testing.assert_allclose(design.historical.y, old[name], rtol=1e-8)


@pytest.mark.parametrize("study", [0, 1])
def test_the_fix_within_a_study_converts_only_its_rows(study):
    true = [weights(1, AVALU="kg"), weights(2, AVALU="KG")]
    given = [frame.copy() for frame in true]
    given[study].loc[:19, "AVAL"] /= POUND
    given[study].loc[:19, "AVALU"] = "lb"
    design = mended("AVAL ~ arm", *given)
    np.testing.assert_allclose([design.current.y, design.historical.y], [frame["AVAL"] for frame in true], rtol=1e-8)


@pytest.mark.parametrize("options", [{"rename": {"AVAL": "y"}}, {"recode": {"y": "log(AVAL)"}}])
def test_units_follow_a_column_through_the_steps(options):
    (warning,) = build("y ~ arm", weights(1, AVALU="kg"), weights(2, AVALU="lb"), **options)[1]
    assert "different units" in warning


@pytest.mark.parametrize(
    ("column", "ours", "theirs"),
    [("AVALU", "Kg", "kilograms"), ("AVALU", "Days", "DAY"), ("AVALU", "kg", ""), ("PARAM", "PFS (IRC)", "PFS (INV)")],
)
def test_one_unit_is_quiet(column, ours, theirs):
    assert not build("AVAL ~ arm", weights(1, **{column: ours}), weights(2, **{column: theirs}))[1]


def test_rows_that_are_left_out_do_not_count():
    old = weights(2, AVALU=["kg"] * 50 + ["lb"] * 10)
    assert not build("AVAL ~ arm", weights(1, AVALU="kg"), old, where='AVALU == "kg"')[1]


def test_compound_units():
    assert read_unit("mg/L") == read_unit("µg/mL") != read_unit("mg/dL")
    assert read_unit("10^9/L") == read_unit("GI/L") == read_unit("10*3/uL")
    assert read_unit("mmol/L").dimension != read_unit("mg/dL").dimension


def coarse_trial(rng, size, age=60, spread=10):
    grade = rng.integers(1, 4, size)
    return pd.DataFrame(
        {
            "y": rng.binomial(1, 0.15 + 0.1 * grade),
            "arm": rng.choice(["Placebo", "Drug"], size),
            "age": rng.normal(age, spread, size).round(),
            "grade": grade,
        }
    )


def overlap_is_warned(formula, current, historical):
    return any("same patients" in text for text in build(formula, current, historical, "logistic")[1])


def alarms_on_sound_trials(count, seed=0):
    """Return how many pairs of independent trials seem by chance to be contained one in the other."""
    rng, alarms = np.random.default_rng(seed), 0
    for _ in range(count):
        size, names = (
            rng.integers(20, 301),
            rng.choice(["y arm", "y arm grade", "y arm age", "y arm age grade"]).split(),
        )
        history = coarse_trial(rng, int(size * rng.uniform(1, 10)), rng.uniform(55, 65), rng.uniform(3, 12))
        both = pd.concat([coarse_trial(rng, size, 60, rng.uniform(3, 12)), history])
        columns = [pd.factorize(both[name])[0] for name in names]
        keys = np.ravel_multi_index(columns, [codes.max() + 1 for codes in columns])
        alarms += is_contained(np.arange(size), np.arange(size, len(both)), columns, keys)
    return alarms


@pytest.mark.parametrize(("size", "others"), [(60, 120), (200, 600), (500, 1000)])
def test_a_history_that_holds_the_current_trial_warns(size, others):
    rng = np.random.default_rng(1)
    current = coarse_trial(rng, size)
    history = pd.concat([current, coarse_trial(rng, others)]).sample(frac=1, random_state=1)
    assert overlap_is_warned("y ~ arm + age + grade", current, history)


def test_sound_trials_do_not_warn():
    # At the nominal rate of 1 in 1,000, more than two alarms in 200 have a chance of about 0.001.
    assert alarms_on_sound_trials(200) <= 2


def timed_trial(rng, size, mean=300):
    time, end = rng.exponential(mean, size), rng.uniform(mean / 3, 2.3 * mean, size)
    return pd.DataFrame(
        {"AVAL": np.ceil(np.minimum(time, end)), "CNSR": 1 * (time > end), "arm": ["P", "D"] * (size // 2)}
    )


def survival_overlap_is_warned(current, historical, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cbf.Survival("Surv(AVAL, CNSR == 0) ~ arm", current, historical, baseline="exponential", **options)
    return any("same patients" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("options", [{"historical_where": 'arm == "P"'}, {}])
def test_a_history_that_holds_only_the_current_controls_warns(options):
    rng = np.random.default_rng(1)
    current, old = timed_trial(rng, 80), timed_trial(rng, 240)
    assert survival_overlap_is_warned(current, pd.concat([current[current["arm"] == "P"], old]), **options)
    assert not survival_overlap_is_warned(current, old, **options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *(("mL/min/1.73m2", f"mL/min{rest}") for rest in ("/1.73 m^2", "/1.73 m²", " per 1.73 m**2", "/{1.73_m2}")),
        *((f"{prefix}M", f"{prefix}mol/L") for prefix in "muµn"),
        ("micromolar", "nmol/mL"),
        ("U/L", "IU/L"),
        ("ug", "mcg"),
        ("ug/m²/dose", "mcg/m^2/dose"),
    ],
)
def test_laboratory_spellings_of_one_unit_are_quiet(ours, theirs):
    assert not build("AVAL ~ arm", weights(1, AVALU=ours), weights(2, AVALU=theirs))[1]


@pytest.mark.parametrize(
    ("ours", "theirs"), [("mM", "umol/L"), ("mM", "mm"), ("mL/min", "mL/min/1.73m2"), ("mg/dose", "mcg/dose")]
)
def test_laboratory_units_that_differ_warn(ours, theirs):
    assert "different units" in build("AVAL ~ arm", weights(1, AVALU=ours), weights(2, AVALU=theirs))[1][0]


def test_one_shared_arm_of_coarse_rows_warns():
    rng = np.random.default_rng(1)
    current = coarse_trial(rng, 200)
    history = pd.concat([current[current["arm"] == "Placebo"], coarse_trial(rng, 600)])
    assert overlap_is_warned("y ~ arm + age + grade", current, history)
