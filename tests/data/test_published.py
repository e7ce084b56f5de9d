"""A published history's numbers, the models that it fits, and what is said of it."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.publications import ARM, RATIO, flat, model, planned, trial
from scipy.stats import norm

import cbf_stan as cbf
from cbf_stan import Published
from cbf_stan._data.published import estimate_and_se, interval_warnings, parse_published
from cbf_stan._models.front import check_model


def info(public):
    return check_model(public, planned=True).info


@pytest.mark.parametrize("level", [None, 0.9, 0.9938])
def test_an_interval_gives_back_its_estimate_and_standard_error(level):
    numbers = -0.69 + 0.13 * norm.ppf(0.5 + (level or 0.95) / 2) * np.array([0, -1, 1])
    for study in (Published(ratio=np.exp(numbers), level=level), Published(difference=numbers, level=level)):
        assert estimate_and_se(study) == pytest.approx((-0.69, 0.13))
        assert parse_published(repr(study), "historical") == study


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "given nothing"),
        ({"events": 3}, "not one summary"),
        ({"effect": (0, 1), "events": 3, "patients": 9}, "not one summary"),
        ({"effect": (0, 1), "level": 0.9}, "not one summary"),
        ({"effect": (-0.7, 0)}, "standard error must be greater than 0"),
        ({"effect": (-0.7, -0.1)}, "standard error must be greater than 0"),
        ({"effect": (math.nan, 1)}, "finite number"),
        ({"effect": -0.7}, r"must be \(estimate, SE\)"),
        ({"effect": (0.5, 0.39, 0.64)}, "goes in ratio or difference"),
        ({"ratio": (0.5, 0.13)}, "goes in effect"),
        ({"ratio": (-0.69, -0.94, -0.44)}, "If these are logs"),
        ({"ratio": (0.39, 0.5, 0.64)}, "does not hold its estimate"),
        ({"difference": (2, 3, 1)}, "does not hold its estimate"),
        ({"ratio": (0.5, 0.39, 0.64), "level": 95}, "between 0 and 1"),
        ({"ratio": (0.5, 0.39, 0.64), "level": 0.05}, "confidence level"),
        ({"events": 107, "patients": 23}, "more events"),
        ({"events": 0.21, "patients": 107}, "whole number"),
        ({"events": 3, "exposure": 0}, "greater than 0"),
        ({"mean": 3, "sd": 0, "patients": 9}, "greater than 0"),
    ],
)
def test_numbers_that_no_paper_prints_are_refused(arguments, message):
    with pytest.raises(cbf.InputError, match=message):
        Published(**arguments)


def test_rounding_never_makes_an_interval_look_lopsided():
    rng, checked = np.random.default_rng(0), 0
    for estimate, se in zip(rng.normal(0, 1.5, 500), np.exp(rng.uniform(-4, 0.3, 500)), strict=True):
        numbers = estimate + 1.96 * se * np.array([0, -1, 1])
        for name, values in (("ratio", np.exp(numbers)), ("difference", 30 * numbers)):
            for form in (".1f", ".2f", ".2g", ".3g"):
                middle, low, high = printed = [float(format(value, form)) for value in values]
                if low < middle < high and (name == "difference" or low > 0):
                    checked += 1
                    assert not interval_warnings(Published(**{name: printed})), printed
    assert checked > 3000


@pytest.mark.parametrize(
    ("case", "arguments", "hint"),
    [
        ("logistic effect", {"ratio": (0.55, 0.15, 0.95)}, "may be a difference"),
        ("logistic effect", {"ratio": (0.75, 0.39, 0.84)}, "usually is. Check"),
        ("gaussian effect", {"difference": (2.01, 1.01, 4.01)}, "may be a ratio"),
    ],
)
def test_a_lopsided_interval_warns_and_its_advice_covers_the_interval(case, arguments, hint):
    with pytest.warns(cbf.ReliabilityWarning, match=f"far from symmetric.*{hint}") as caught:
        model(case, planned(), Published(**arguments))
    advised = parse_published(f"Published({re.search(r'effect=[^)]*.', str(caught[0].message))[0]})", "advice")
    model(case, planned(), advised)
    _, low, high = np.log(arguments["ratio"]) if "ratio" in arguments else arguments["difference"]
    estimate, se = advised.effect
    assert 1.96 * se == pytest.approx(max(estimate - low, high - estimate), rel=0.002)


@pytest.mark.parametrize(
    ("case", "historical", "message"),
    [
        ("poisson arm", ARM, "takes a control arm's events and exposure"),
        ("gaussian arm", ARM, "takes a control arm's mean, sd and patients"),
        ("survival effect", Published(events=20, exposure=300), "only an effect"),
        ("gaussian effect", RATIO, "gives a ratio, but this model's effect is a difference in means"),
        ("logistic effect", Published(difference=(-0.1, -0.2, 0)), "is a log odds ratio"),
        ("logistic arm", [ARM, RATIO], "same kind of summary"),
        ("logistic arm", [ARM, trial()], "mix Published with patients' rows"),
    ],
)
def test_a_history_that_does_not_fit_the_model_is_refused(case, historical, message):
    with pytest.raises(cbf.InputError, match=message):
        model(case, historical=historical)


def test_a_probit_model_has_no_ratio():
    with pytest.raises(cbf.InputError, match="probit coefficient"):
        cbf.GLM("y ~ trt", trial(), RATIO, "probit")


@pytest.mark.parametrize(
    ("case", "formula", "arm", "message", "fix"),
    [
        ("logistic effect", "y ~ x * arm", ["Placebo", "A"], "in no interaction", {"formula": "y ~ x + arm"}),
        ("logistic effect", "y ~ 0 + arm", ["Placebo", "A"], "with an intercept", {"formula": "y ~ arm"}),
        ("logistic effect", "y ~ arm", ["Placebo", "A", "B", "B"], "one treated arm", {"where": "arm != 'A'"}),
        ("logistic effect", "y ~ arm", ["A", "B"], "Name it", {"control": {"arm": "A"}}),
        ("logistic arm", "y ~ arm", ["A", "B"], "Name it", {"control": {"arm": "A"}}),
        ("logistic arm", "y ~ 0 + arm", ["Placebo", "A"], "needs its intercept", {"formula": "y ~ arm"}),
        ("logistic arm", "y ~ x + z", [0, 1], "needs the treatment column", {"control": {"z": 0}}),
    ],
)
def test_the_published_quantity_must_be_clear_and_the_advice_makes_it_so(case, formula, arm, message, fix):
    current = trial().assign(arm=np.resize(arm, 80), z=np.resize(arm, 80))
    with pytest.raises(cbf.InputError, match=message):
        model(case, current, formula=formula)
    assert info(model(case, current, **{"formula": formula} | fix)).published


@pytest.mark.parametrize("control", [None, {"trt": 0}])
def test_a_single_arm_is_refused(control):
    treated = trial().query("trt == 1")
    with pytest.raises(cbf.InputError, match="needs both arms"):
        model("logistic effect", treated, control=control)
    with pytest.raises(cbf.InputError, match=re.escape("cbf.Binomial(None, (23, 107), treated=(17, 40))")):
        model("logistic arm", treated, control=control)


@pytest.mark.parametrize(
    "option",
    [
        {"weights": "w"},
        {"weights": cbf.Propensity("x")},
        {"historical_where": "x > 0"},
        {"historical_rename": {"a": "b"}},
        {"not_borrowed": ["x"]},
        {"table": trial(), "study": "trt"},
    ],
)
def test_options_that_need_rows_are_refused(option):
    with pytest.raises(cbf.InputError, match=f"^{next(iter(option))} .*Published"):
        model("logistic arm", **option)


def test_balance_and_custom_models_need_rows():
    with pytest.raises(cbf.InputError, match="Published history has none"):
        cbf.balance(model("logistic arm"))
    with pytest.raises(cbf.InputError, match="Published history is for a GLM"):
        cbf.CustomModel(ROOT / "examples" / "logistic.stan", trial(), ARM, outcome="failind")


def test_a_study_that_is_given_twice_warns():
    with pytest.warns(cbf.ReliabilityWarning, match="given 2 times"):
        model("logistic arm", historical=[ARM, ARM])


def test_a_ratio_given_for_its_log_warns_and_the_advice_mends_it():
    with pytest.warns(cbf.ReliabilityWarning, match="is the hazard ratio itself"):
        model("survival effect", historical=Published(effect=(0.61, 0.16)))
    assert not info(model("survival effect", historical=RATIO)).conflict
    # A positive log ratio that the study agrees with is sound.
    model("survival effect", historical=Published(effect=(0.5, 0.16)), control={"trt": 1})


def test_a_row_of_covariate_means_points_to_published():
    current = trial().assign(n=1, high=lambda rows: (rows.x > 0).astype(int))
    for covariate, mean in (("x", current.x[0]), ("high", 0.5)):
        row = pd.DataFrame({"y": [43], "n": [107], "trt": [0], covariate: [mean]})
        with pytest.warns(cbf.ReliabilityWarning, match=f"its '{covariate}' may be means.*cbf.Published"):
            cbf.GLM(f"y/n ~ {covariate} + trt", current, row, "logistic")
    with pytest.warns(cbf.ReliabilityWarning, match=re.escape("Published(events=210, exposure=")):
        model("poisson arm", historical=[pd.DataFrame({"count": [210], "years": 200, "trt": 0, "x": 0.1})])
    # Totals are sound with no covariate, or by subgroup.
    cbf.GLM("y/n ~ trt", current, row, "logistic")
    groups = pd.DataFrame({"y": [18, 25], "n": [53, 54], "trt": 0, "high": [0, 1]})
    cbf.GLM("y/n ~ high + trt", current, groups, "logistic")


def test_the_notes_say_what_is_borrowed_and_what_that_assumes():
    arm, effect = (flat(info(model(case)).notes) for case in ("logistic arm", "logistic effect"))
    assert "43 events in 107 patients" in arm and "like population" in arm
    assert "trt = 1 against 0: a log odds ratio of -0.4943 (SE 0.156)" in effect and "raises the type I error" in effect
    assert "unadjusted published odds ratio" in effect and "not counted" in effect
    for unaffected in (model("logistic effect", formula="y ~ trt"), model("gaussian effect")):
        assert "unadjusted" not in flat(info(unaffected).notes)


def test_text_is_read_and_never_run():
    assert parse_published(" cbf.Published(events=43, patients=107)", "historical") == ARM
    assert parse_published({"ratio": [0.61, 0.45, 0.83]}, "historical") == RATIO
    assert parse_published("published (2).csv", "historical") == "published (2).csv"
    for text in (
        "Published(23, 107)",
        "Published(events=len('a'), patients=9)",
        "Published(events=2",
        "Published(n=3)",
    ):
        with pytest.raises(cbf.InputError, match="in historical"):
            parse_published(text, "historical")
