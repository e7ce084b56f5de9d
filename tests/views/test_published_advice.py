"""Words that keep a reader from a wrong conclusion: which way an effect runs, and which number a paper must give."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from helpers.publications import ARM, QUICK, RUN, flat, model, trial

import cbf_stan as cbf
from cbf_stan._results.text import TextTable
from cbf_stan._views.report.render import render


def labelled(size=80):
    """The trial with arms whose baseline, the first in the alphabet, is the treated one."""
    rows = trial(size)
    return rows.assign(arm=np.where(rows.trt, "Active", "Placebo"))


@pytest.mark.parametrize(
    ("case", "formula"),
    [
        ("survival effect", "Surv(months, died) ~ arm"),
        ("logistic effect", "y ~ arm"),
        ("gaussian effect", "score ~ arm"),
    ],
)
def test_the_advice_on_reversed_arms_finds_the_benefit(case, formula):
    public = model(case, labelled(), formula=formula)
    with pytest.warns(cbf.ReliabilityWarning, match="reverses") as caught:
        cbf.tipping_point(public, below=0, **RUN)
    effect, threshold = re.search(r"--effect (\w+) --below (\d)", str(caught[0].message)).groups()
    posterior = cbf.fit(public, cbf.Fixed(1), **QUICK)
    benefit = posterior.probability(effect, below=float(threshold))
    assert benefit > 0.975 and benefit == pytest.approx(posterior.probability("arm[T.Placebo]", above=0), abs=0.003)
    if case != "gaussian effect":
        assert "ratio of Placebo against Active is" in posterior._record.estimate_sentence("arm[T.Placebo]")


def test_each_coefficient_whose_baseline_is_not_the_control_names_its_arms():
    rows = labelled(90).assign(arm=["High", "Low", "Placebo"] * 30)
    assert model("logistic arm", rows, formula="y ~ x * arm")._model.info.compared == {
        "arm[T.Low]": "Low against High",
        "arm[T.Placebo]": "Placebo against High",
    }
    assert model("logistic arm")._model.info.compared == {}


def test_an_se_or_a_variance_in_place_of_the_sd_draws_a_warning_whose_fix_ends_it():
    for typed, advice in ((1.1, "standard error"), (121, "variance")):
        with pytest.warns(cbf.ReliabilityWarning, match=advice) as caught:
            model("gaussian arm", historical=cbf.Published(mean=120, sd=typed, patients=100))
        sd = float(re.search(r"give sd=([\d.]+\d)", str(caught[0].message))[1])
        assert sd == 11
        model("gaussian arm", historical=cbf.Published(mean=120, sd=sd, patients=100))


def test_a_sound_sd_draws_no_warning_from_a_large_effect_a_strong_covariate_or_a_tiny_trial():
    rows = trial()
    model("gaussian arm", rows.assign(score=rows.score + 200 * rows.trt))
    model("gaussian arm", rows.assign(score=120 + 11 * rows.x + rows.years))
    model("gaussian arm", trial(6).assign(score=[118, 110, 120, 125, 122, 101]), formula="score ~ trt")


def test_a_ratio_with_an_se_is_told_to_take_the_log():
    with pytest.raises(cbf.InputError, match=r"effect=\(log of the ratio, SE of that log\)"):
        cbf.Published(ratio=(0.5, 0.13))
    followed = model("logistic effect", historical=cbf.Published(effect=(math.log(0.5), 0.13)))
    assert "which is the odds ratio 0.5 " in " ".join(followed._model.info.notes)


def test_papers_are_said_to_share_a_delta_only_under_a_prior_that_has_one():
    public = model("logistic arm", historical=[ARM, cbf.Published(events=30, patients=80)])
    assert "under one delta" in flat(cbf.fit(public, cbf.Fixed(0.5), **QUICK))
    assert "under one delta" not in flat(cbf.fit(public, cbf.MAP(), **QUICK))


def test_a_phrase_in_a_column_of_numbers_wraps_and_an_interval_does_not():
    phrase, interval = "a log hazard ratio of -0.6931 (SE 0.126), from the hazard ratio 0.5", "1.81 (1.44 to 2.28)"
    table = TextTable(("", "Current", "Historical"), [("Published effect", interval, phrase)])
    page = render("report.html", title="", model="", warnings=(), sections=[("studies", "The studies", [table])])
    unbroken = re.search(r"^(.*) \{ white-space: nowrap", page, re.MULTILINE)[1].split(", ")
    classes = {text: name for name, text in re.findall(r'<td class="(.*?)">(.*?)</td>', page)}
    assert f"td.{classes[interval]}" in unbroken
    assert not {f"td.{name}" for name in classes[phrase].split()} & set(unbroken)


def test_a_control_prior_does_not_claim_to_borrow_the_paper():
    arms = pd.DataFrame({"events": [20, 12], "patients": [50, 50], "treatment": [0, 1]})
    model = cbf.GLM("events/patients ~ treatment", arms, cbf.Published(events=90, patients=200), "logistic")
    pasted, power = (
        " ".join(str(cbf.describe_prior(model, prior, seed=1, jobs=1)).split())
        for prior in (cbf.ControlPrior(beta=[(1, 10, 12)]), cbf.Fixed(0.5))
    )
    assert "published numbers are not used" in pasted and "90 events" not in pasted
    assert "is borrowed: 90 events" in power
