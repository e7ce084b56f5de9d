"""A column made from the arm gives the contrast that the formula's own interaction gives. All trials are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from cbf_stan._data import CONTINUOUS, build_design, load_studies
from cbf_stan._models.front import check_model


def trial(seed, size, arms=(0, 1)):
    rng = np.random.default_rng(seed)
    trt, age = rng.permutation(np.resize(arms, size)), rng.normal(60, 10, size)
    return pd.DataFrame(
        {
            "trt": trt,
            "arm": np.array(["Placebo", "Drug", "High"])[trt],
            "age": age,
            "sex": rng.choice(["F", "M"], size),
            "stage": rng.choice(["I", "II", "III"], size),
            "y": 0.1 * age + (trt > 0) * (1 + 0.2 * (age - 60)) + rng.normal(size=size),
            "time": rng.exponential(size=size),
            "event": rng.binomial(1, 0.7, size),
        }
    )


NEW, OLD = trial(1, 120), trial(2, 150, arms=[0])


def design(formula, make=None, current=NEW, historical=OLD, **options):
    """Any warning fails the test."""
    frames = [
        frame.assign(z=make) if make and isinstance(frame, pd.DataFrame) else frame for frame in (current, historical)
    ]
    if formula.startswith("Surv"):
        return check_model(cbf.Survival(formula, *frames, **options), planned=True).design
    return check_model(cbf.GLM(formula, *frames, "gaussian", **options), planned=True).design


def z_by_arm(design):
    place = next(place for place, name in enumerate(design.names) if name.startswith("z"))
    return np.array([x[:, place] for x in design.by_arm])


def expected(make, frame=NEW, arms=("Placebo", "Drug")):
    codes = {"Placebo": 0, "Drug": 1, "High": 2}
    return np.array([make(frame.assign(trt=codes[arm], arm=arm)) for arm in arms], dtype=float)


@pytest.mark.parametrize("how", ["file", "recode"])
def test_the_contrast_is_the_mean_difference_of_least_squares(how):
    frames = [frame.assign(ta=frame.trt * frame.age) if how == "file" else frame for frame in (NEW, OLD)]
    options = {"recode": {"ta": "trt * age"}} if how == "recode" else {}
    result = cbf.fit(
        cbf.GLM("y ~ trt + age + ta", *frames, "gaussian", **options), cbf.Fixed(0), seed=1, progress=False
    )
    beta = np.linalg.lstsq(np.column_stack([NEW.trt**0, NEW.trt, NEW.age, NEW.trt * NEW.age]), NEW.y)[0]
    row = result.contrasts().loc["mean_difference"]
    assert row["mean"] == pytest.approx(beta[1] + beta[3] * NEW.age.mean(), abs=0.15 * row["sd"])


@pytest.mark.parametrize(
    "formula", ["y ~ trt + age + sex + stage + z", "Surv(time, event) ~ arm + age + sex + stage + z"]
)
@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda d: d.trt * d.age, 1e-9),
        (lambda d: (1 - d.trt) * d.age, 1e-9),
        (lambda d: d.trt * (d.age - 59.37), 1e-9),
        (lambda d: (d.trt * d.age).astype("float32"), 1e-5),
        (lambda d: d.trt * (d.sex == "F"), 0),
        (lambda d: (d.trt == 1) & (d.stage == "II"), 0),
    ],
)
def test_a_ready_made_product_is_rebuilt(formula, make, error):
    built = design(formula, make)
    np.testing.assert_allclose(z_by_arm(built), expected(make), atol=error)
    assert any("computed anew" in note for note in built.notes)


@pytest.mark.parametrize(("make", "digits"), [(lambda d: d.trt * d.age, 0), (lambda d: d.trt * (d.age - 60) / 10, 1)])
def test_a_rounded_product_is_rebuilt_as_closely_as_the_file_has_it(make, digits):
    built = design("y ~ trt + age + z", lambda d: make(d).round(digits))
    np.testing.assert_allclose(z_by_arm(built), expected(make), atol=10**-digits / 2)


def test_a_subgroup_as_text_and_a_product_with_a_transform():
    flag = design("y ~ arm + sex + z", lambda d: np.where((d.trt == 1) & (d.sex == "F"), "Y", "N"))
    np.testing.assert_array_equal(z_by_arm(flag), expected(lambda d: d.trt * (d.sex == "F")))
    logged = design("y ~ trt + log(age) + z", make := lambda d: d.trt * np.log(d.age))
    np.testing.assert_allclose(z_by_arm(logged), expected(make))


def test_several_arms_and_a_single_arm():
    three, single = trial(3, 150, arms=(0, 1, 2)), trial(4, 40, arms=[1])
    built = design("y ~ arm + age + z", make := lambda d: (d.arm == "High") * d.age, three)
    np.testing.assert_allclose(z_by_arm(built), expected(make, three, built.arms.labels), atol=1e-9)
    built = design("y ~ trt + age + z", make := lambda d: d.trt * d.age, single)
    np.testing.assert_allclose(z_by_arm(built), expected(make, single), atol=1e-9)


def test_each_study_centred_at_its_own_mean():
    built = design("y ~ trt + age + z", make := lambda d: d.trt * (d.age - d.age.mean()), historical=trial(5, 40))
    np.testing.assert_allclose(z_by_arm(built), expected(make), atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "history", "options"),
    [
        ("y ~ trt + z", OLD, {"recode": {"z": "trt * age"}}),
        ("y ~ trt + z", OLD.drop(columns="trt"), {"recode": {"z": "trt * age"}, "control": {"trt": 0}}),
        ("y ~ trt + z", OLD, {"recode": {"z": "trt * age", "age": "age / 10"}, "where": "time > 0"}),
        ("y ~ trt + z", OLD, {"recode": {"trt": 'arm == "Drug"', "z": '(arm == "Drug") * age'}}),
        ("y ~ arm + z", OLD, {"recode": {"arm": {"Drug": "Active"}, "z": '(arm == "Drug") * age'}}),
        (
            "y ~ arm + z",
            OLD.assign(arm="PBO"),
            {"historical_recode": {"arm": {"PBO": "Placebo"}}, "recode": {"z": '(arm != "Placebo") * age'}},
        ),
    ],
)
def test_a_recoding_is_repeated_even_with_inputs_outside_the_formula(formula, history, options):
    built = design(formula, historical=history, **options)
    np.testing.assert_allclose(z_by_arm(built), expected(lambda d: d.trt * d.age))


def test_planned_patients_get_the_column_of_their_own_arm():
    plan = cbf.Planned(50, allocation={"trt": {0: 1, 1: 1}})
    built = design("y ~ trt + age + z", current=plan, recode={"z": "trt * age"})
    np.testing.assert_allclose(built.current.x, design("y ~ trt * age", current=plan).current.x)


def test_a_planned_arm_is_not_taken_for_the_label_that_was_resampled():
    plan, recode = (
        cbf.Planned(50, allocation={"trt": {0: 1, 1: 1}}),
        {"trt": 'arm == "Drug"', "z": '(arm == "Drug") * age'},
    )
    x = design("y ~ trt + age + z", current=plan, historical=NEW, recode=recode).current.x
    np.testing.assert_allclose(x[:, 3], x[:, 1] * x[:, 2])


def test_not_borrowing_the_treatment_covers_its_product():
    frames = [frame.assign(z=(1 - frame.trt) * frame.age) for frame in (NEW, trial(5, 150))]
    model = check_model(cbf.GLM("y ~ trt + age + z", *frames, "gaussian", not_borrowed="trt"))
    assert model.apart == [1, 3]
    assert model.historical_size.count == 75


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda d: d.trt * np.where(d.time > 1, 20, 10), ("Intercept", "trt", "age")),
        (lambda d: d.trt * (d.age > 65), ("Intercept", "trt", "age")),
        (lambda d: np.where(d.trt == 1, d.stage, "none"), ("Intercept", "trt", "age")),
        (lambda d: (d.trt + 1) * d.age, ("Intercept", "trt", "age", "trt:age")),
    ],
)
def test_what_cannot_be_rebuilt_is_warned_of_with_a_formula_that_is_sound(make, names):
    with pytest.warns(cbf.ReliabilityWarning) as caught:
        design("y ~ trt + age + z", make)
    (warning,) = (warning for warning in caught if re.match("Column 'z' .* made from the arm", str(warning.message)))
    assert design(re.search("formula as '(.*?)'", str(warning.message))[1], make).names == names


def test_a_recoding_of_doses_that_became_one_arm_is_warned_of():
    with pytest.warns(cbf.ReliabilityWarning, match="does not settle|made from the arm"):
        design("y ~ trt + z", current=trial(3, 90, (0, 1, 2)), recode={"trt": "trt > 0", "z": "trt * age"})


def alarms_on_sound_trials(count):
    """Return how many trials get a rebuilt column or a warning. They are small, with rare and nested covariates."""
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(count):
        sizes, arms = (rng.choice([8, 12, 20, 40, 100, 300]), rng.choice([10, 50, 200])), rng.choice([2, 2, 3])
        frames = [trial(rng, sizes[0], range(arms)), trial(rng, sizes[1], range(rng.choice([1, 1, arms])))]
        for frame in frames:
            rare, common, nested = rng.random((3, len(frame))) < [[rng.choice([0, 0.02, 0.05])], [0.15], [0.8]]
            frame[["rare", "common", "nested"]] = np.column_stack([rare, common, common & nested]).astype(int)
            frame["packs"] = common * rng.integers(1, 40, len(frame))
        formula = "y ~ trt + age + sex + stage + rare + common + nested + packs"
        built = build_design(formula, load_studies(*frames), outcome=CONTINUOUS)
        alarms += any(re.search("made from the arm|computed anew", text) for text in built.notes + built.warnings)
    return alarms


def test_sound_trials_are_left_alone():
    assert alarms_on_sound_trials(25) == 0
