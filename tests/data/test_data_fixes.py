"""The steps and the checks together: a suggested fix is right, runs, and ends its warning. All trials are simulated."""

import ast
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.patient_tables import NEW, OLD, changed, long, trial

import cbf_stan as cbf
from cbf_stan._commands.models import model_maker
from cbf_stan._commands.options import MODEL
from cbf_stan._models.front import check_model

FIX = re.compile(r"""\b((?:historical_)?(?:where|recode))=(.*?) \((--(?:'[^']*'|"[^"]*"|[^'")])*)\)""")
SPELLED_OUT = {"CR": "Complete response", "PR": "Partial response", "SD": "Stable disease"}


def made(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = check_model(make(), planned=True)
    return model, [str(each.message) for each in caught]


def build(formula, current=NEW, historical=OLD, **options):
    if formula.startswith("Surv"):
        return made(lambda: cbf.Survival(formula, current, historical, "exponential", **options))
    return made(lambda: cbf.GLM(formula, current, historical, "logistic", **options))


def said(*arguments, **options):
    try:
        return build(*arguments, **options)[1]
    except cbf.InputError as error:
        return [str(error)]


def mended(formula, current=NEW, historical=OLD, **options):
    """The data's hashes after pasting the first message's fixes, which must be the same as arguments and as flags."""
    fixes = FIX.findall(said(formula, current, historical, **options)[0])
    model, left = build(formula, current, historical, **options, **{n: ast.literal_eval(v) for n, v, _ in fixes})
    assert not left
    flags = {name: MODEL[name].read(shlex.split(text)[1::2], name) for name, _, text in fixes}
    kind = {"family": "survival", "baseline": "exponential"} if formula.startswith("Surv") else {"family": "logistic"}
    values = {"formula": formula, "current": current, "historical": historical, **kind, **options, **flags}
    assert made(model_maker(values))[0].info.hashes == model.info.hashes
    return model.info.hashes


def hashes(*arguments, **options):
    return build(*arguments, **options)[0].info.hashes


def answers(frame, no, yes):
    return frame.assign(z=[yes if grade else no for grade in frame["grade"]])


def cells(frame, column, value, count=1):
    """With this value in the first rows of the control arm."""
    return changed(
        column, lambda x: x.mask(x.index.isin(frame.index[frame["arm"].isin(["Placebo", 0])][:count]), value), frame
    )


class TestYesAndNo:
    def test_other_letters_stay_levels(self):
        frames = [changed("grade", dict(enumerate("FNT")), each) for each in (NEW, OLD)]
        assert build("y ~ grade", *frames)[0].design.names == ("Intercept", "grade[T.N]", "grade[T.T]")

    @pytest.mark.parametrize(
        ("ours", "theirs", "term"),
        [
            (("N", "Y"), ("No", "Yes"), 'I(z == "Yes")'),
            (("N", "Y"), ("No", "Yes"), 'C(z, "No")'),
            (("N", "Y"), (0, 1), "I(z == 1)"),
            ((0, 1), ("", "Y"), 'I(z == "Y")'),
        ],
    )
    def test_a_formula_may_use_any_study_s_spelling(self, ours, theirs, term):
        model, left = build(f"y ~ {term}", answers(NEW, *ours), answers(OLD, *theirs))
        assert not left
        np.testing.assert_array_equal(model.design.current.x[:, 1], NEW["grade"] > 0)
        np.testing.assert_array_equal(model.design.historical.x[:, 1], OLD["grade"] > 0)

    def test_a_planned_trial_with_a_history_that_never_set_the_flag(self):
        history = [OLD.assign(z=["Y"] + [""] * 119), trial(3, 360).assign(z="")]
        model, left = build("y ~ z", cbf.Planned(48_000), history)
        assert not left
        assert model.design.current.x[:, 1].sum() == pytest.approx(100, abs=40)

    @pytest.mark.parametrize("current", [NEW, cbf.Planned(50)])
    def test_a_blank_is_doubted_if_where_took_every_no(self, current):
        history = OLD.assign(y=["Y"] * 7 + [""] + ["Y", "N"] * 56)
        (warning,) = said("y ~ 1", current, history, historical_where="id <= 8")
        assert "a blank may be missing" in warning
        assert not said("y ~ 1", current, history, historical_where="id <= 8", historical_recode={"y": {"": "N"}})
        assert not any(
            "blank" in each for each in said("y ~ 1", current, history, historical_where="id <= 8 & !is.na(y)")
        )


@pytest.mark.parametrize("column", ["id", "visit", "study"])
def test_an_unused_column_may_hold_lists(column):
    assert not said("y ~ arm", NEW.assign(**{column: [[1]] * 120}))


class TestConditions:
    @pytest.mark.parametrize(
        ("option", "column", "change"),
        [
            ({"where": 'arm != "Placebo"'}, "arm", {"Placebo": "PBO"}),
            ({"where": 'arm %in% c("Placebo", "High")'}, "arm", {"Placebo": "Control"}),
            ({"where": 'sex != "F"'}, "sex", {"F": "Female"}),
            ({"recode": {"y": 'resp %in% c("CR", "PR")'}}, "resp", {"CR": "Complete response"}),
        ],
    )
    def test_a_value_that_one_study_spells_otherwise(self, option, column, change):
        (warning,) = said("y ~ age", NEW, changed(column, change), **option)
        assert f"has it as {next(iter(change.values()))!r}" in warning
        assert not said("y ~ age", **option)

    @pytest.mark.parametrize(
        ("ours", "theirs", "where"),
        [(("", "Y"), (0, 1), 'z != "Y"'), (("N", "Y"), ("", "Y"), 'z != "N"'), (("N", "Y"), ("No", "Yes"), 'z != "Y"')],
    )
    def test_a_flag_that_one_study_spells_otherwise(self, ours, theirs, where):
        (warning,) = said("y ~ age", answers(NEW, *ours), answers(OLD, *theirs), where=where)
        assert "does not match" in warning

    def test_a_value_that_one_study_soundly_lacks(self):
        assert not said("y ~ age", NEW, OLD[OLD["arm"] != "Low"], where='arm != "Low"')
        assert not said("y ~ age", answers(NEW, "N", "Y"), OLD.assign(z="Y"), where='z != "N"')

    def test_a_threshold_in_two_units(self):
        assert mended("y ~ arm", NEW, changed("age", lambda x: 12 * x), where="age >= 50") == hashes(
            "y ~ arm", where="age >= 50"
        )

    def test_a_listed_response_that_no_one_had(self):
        frames = [changed("resp", {"CR": "SD"}, each) for each in (NEW, OLD)]
        model, (warning,) = build('I(resp %in% c("CR", "PR")) ~ arm', *frames)
        assert "'CR'" in warning
        np.testing.assert_array_equal(model.design.current.y, NEW["resp"] == "PR")


class TestLongData:
    @pytest.mark.parametrize(
        "history",
        [
            OLD,
            [OLD, long(trial(3))],
            long(OLD, visits=["WEEK 8", "WEEK 24"]),
            long(OLD, parameters=["DEATH"], visits=["Month 6", "Month 2"]),
        ],
    )
    def test_one_fix_serves_studies_of_different_shapes(self, history):
        short = [OLD, trial(3)] if isinstance(history, list) else OLD
        assert mended("y ~ arm", long(NEW), history) == hashes("y ~ arm", NEW, short)

    def test_long_histories_with_their_own_visits(self):
        history = [long(OLD), long(trial(3), visits=["Month 2", "Month 6"])]
        assert mended("y ~ arm", NEW, history) == hashes("y ~ arm", NEW, [OLD, trial(3)])

    def test_a_condition_on_a_column_that_the_history_lacks(self):
        current = long(NEW, visits=[1])
        assert mended("y ~ arm", current, where='PARAMCD == "OS"') == hashes("y ~ arm")
        assert "not in the historical" in said("y ~ arm", historical_recode={"agee": {"": 1}})[0]

    def test_the_parameter_suggested_has_the_outcome(self):
        frames = [pd.concat([each.assign(PARAMCD="CB", resp="Y"), each.assign(PARAMCD="BOR")]) for each in (NEW, OLD)]
        assert mended('I(resp == "CR") ~ arm', *frames) == hashes('I(resp == "CR") ~ arm')

    @pytest.mark.parametrize("name", ["pid", "PATNUM", "subj", "person_id", "RANDNO", "Unique Subject Identifier"])
    def test_other_names_for_the_patient_and_the_visit(self, name):
        history = pd.concat([OLD.assign(week=4, y=1 - OLD["y"]), OLD.assign(week=8)]).rename(columns={"id": name})
        assert mended("y ~ arm", NEW, history) == hashes("y ~ arm")

    def test_each_study_s_visit_is_noted_if_they_differ(self):
        model, left = build("y ~ arm", NEW.assign(AVISIT="Week 24"), OLD.assign(AVISIT="Week 8"))
        assert not left
        assert any("'Week 8' in the historical data" in note for note in model.info.notes)


class TestLevels:
    @pytest.mark.parametrize(
        "change",
        [
            {"Placebo": "Dummy"},
            {"Placebo": "Placebo + BSC"},
            {"Placebo": "0 mg"},
            {"Placebo": "A: Placebo", "Low": "Xanomeline Low Dose", "High": "Xanomeline High Dose"},
            {"Placebo": "PLACEBO", "Low": "LOW"},
        ],
    )
    def test_arms_under_other_names(self, change):
        assert mended("y ~ arm", NEW, changed("arm", change)) == hashes("y ~ arm")

    @pytest.mark.parametrize("name", ["Standard", "Placebo + BSC"])
    def test_a_history_of_controls_is_not_sent_to_a_treated_arm(self, name):
        assert mended("y ~ arm", NEW, OLD.assign(arm=name)) == hashes("y ~ arm", NEW, OLD.assign(arm="Placebo"))

    def test_the_history_takes_the_current_name_unless_control_gives_its_own(self):
        assert mended("y ~ arm", NEW, OLD.assign(arm="PBO")) == hashes("y ~ arm", NEW, OLD.assign(arm="Placebo"))
        assert mended("y ~ arm", NEW, changed("arm", {"Placebo": "PBO"}), control={"arm": "PBO"})

    def test_initials_outrank_a_word_s_start(self):
        names = {"CR": "Complete response", "PR": "Partial response", "PD": "Progressive disease"}
        short = [each.assign(resp=["PD", "PD", "PD", "PR", "PR", "CR"] * 20) for each in (NEW, OLD)]
        current, history = changed("resp", names, short[0]), short[1].assign(resp=["PR", "PR", "PD", "CR"] * 30)
        assert mended("y ~ resp", current, history) == hashes("y ~ resp", current, changed("resp", names, history))
        assert mended('I(resp == "PD") ~ age', current, history)

    def test_rare_levels_are_not_paired_along_with_a_frequent_one(self):
        current = NEW.assign(race=["White"] * 80 + ["Black"] * 38 + ["Asian"] * 2)
        history = OLD.assign(race=["Caucasian"] * 80 + ["Black"] * 38 + ["Other"] * 2)
        assert '{"race": {"Caucasian": "White"}}' in said("y ~ race", current, history)[0]

    def test_arms_are_not_paired_blindly(self):
        (warning,) = said("y ~ arm", NEW, changed("arm", {"Placebo": "A", "Low": "B", "High": "C"}))
        assert '"A": "?"' in warning
        assert "in place of" in said("y ~ arm", historical_recode={"arm": {"Low": "?"}})[0]

    @pytest.mark.parametrize(
        ("column", "ours", "theirs", "size"),
        [
            ("arm", ["Control", "A", "B"], ["Control", "Arm A", "Arm B"], 120),
            ("stage", ["I", "II", "III"], ["Stage 1", "Stage 2", "Stage 3"], 120),
            ("site", ["Site 01", "Site 02"], ["S01", "S02"], 120),
            ("country", ["USA", "Germany", "France"], ["United States", "Germany", "France"], 120),
            ("ecog", [0, 1, 2], [1, 2, 3], 12),
        ],
    )
    def test_more_spellings(self, column, ours, theirs, size):
        current, sound, history = (
            frame[:size].assign(**{column: np.resize(names, size)})
            for frame, names in ((NEW, ours), (OLD, ours), (OLD, theirs))
        )
        assert mended(f"y ~ {column}", current, history) == hashes(f"y ~ {column}", current, sound)

    @pytest.mark.parametrize(
        ("ours", "theirs"),
        [
            (["Grade 0", "Grade 1", "Grade 2"], ["Grade 1", "Grade 2", "Grade 3"]),
            (["<65", "65-80", ">80"], ["<65", "65 to 80", ">80"]),
        ],
    )
    def test_scales_in_words(self, ours, theirs):
        current, sound, history = (
            changed("grade", dict(enumerate(names)), frame)
            for frame, names in ((NEW, ours), (OLD, ours), (OLD, theirs))
        )
        assert mended("y ~ grade", current, history) == hashes("y ~ grade", current, sound)

    @pytest.mark.parametrize("formula", ['I(resp == "CR") ~ arm', 'Surv(years, resp %in% c("CR", "PR")) ~ arm'])
    @pytest.mark.parametrize(
        "change", [SPELLED_OUT, {"CR": "Complete remission (confirmed)", "PR": "Partial", "SD": "Stable"}]
    )
    def test_the_formula_s_spelling_is_kept(self, formula, change):
        assert mended(formula, changed("resp", change, NEW)) == hashes(formula)
        assert mended(formula, NEW, changed("resp", change)) == hashes(formula)

    @pytest.mark.parametrize(
        ("cell", "count"), [("placebo", 1), ("lacebo", 1), ("Placebo1", 1), ("Plaseboo", 2), ("Placebo.", 30)]
    )
    def test_a_stray_cell_goes_to_its_own_arm(self, cell, count):
        assert mended("y ~ arm", cells(NEW, "arm", cell, count)) == hashes("y ~ arm")

    def test_a_stray_cell_like_no_arm_is_not_given_one(self):
        (warning,) = said("y ~ arm", cells(NEW, "arm", "Not treated"))
        assert '"High"' not in warning

    def test_a_stray_number(self):
        current, history = trial(1, arms=[0, 1]), trial(2, arms=[0, 1])
        assert "11 in only 1 row" in said("y ~ arm", cells(current, "arm", 11), history)[0]
        assert "9 in only 2 rows" in said("y ~ z", cells(answers(NEW, 0, 1), "z", 9, 2), answers(OLD, 0, 1))[0]
        assert not said("y ~ z", cells(answers(NEW, 0, 1), "z", 2), answers(OLD, 0, 1))

    @pytest.mark.parametrize(
        ("column", "ours", "theirs"),
        [
            ("site", ["S101", "S102", "S103"], ["S113", "S120"]),
            ("centre", ["Leeds", "York"], ["Bath", "Hull"]),
            ("SITEID", [1, 2], [3, 4]),
            ("sex", ["F"], ["M"]),
            ("dose", [0, 10], [0, 5]),
            ("arm", ["Placebo", "20 mg"], ["Placebo", "10 mg"]),
            ("arm", ["Placebo", "Drug B"], ["Placebo", "Drug A"]),
            ("arm", ["Placebo", "Drug", "Drug + Other"], ["Placebo", "Other"]),
            ("stage", ["III", "IV"], ["II", "III"]),
            ("severity", ["Mild", "Moderate"], ["Moderate", "Severe"]),
            ("severity", ["Mild", "Moderate", "Severe"], ["Moderate", "Severe", "Very severe"]),
            ("country", ["USA", "Germany"], ["Poland", "Germany"]),
        ],
    )
    def test_sound_differences(self, column, ours, theirs):
        frames = [each.assign(**{column: np.resize(values, 120)}) for each, values in ((NEW, ours), (OLD, theirs))]
        assert not said(f"y ~ {column}", *frames)


class TestTimes:
    @pytest.mark.parametrize("factor", [365.25, 12, 1 / 12])
    def test_the_fix_has_the_column_the_study_and_the_unit(self, factor):
        history = [OLD, changed("years", lambda x: x * factor, trial(3))]
        formula = "Surv(years, y) ~ arm"
        (warning,) = said(formula, NEW, history)
        ((name, fix, _),) = FIX.findall(warning)
        assert "in place of ?" in said(formula, NEW, history, **{name: ast.literal_eval(fix)})[0]
        filled = ast.literal_eval(fix.replace("?", f"{max(factor, 1 / factor):g}"))
        model, left = build(formula, NEW, history, **{name: filled})
        assert not left
        expected = build(formula, NEW, [OLD, trial(3)])[0]
        np.testing.assert_allclose(model.design.historical.y, expected.design.historical.y, rtol=1e-6)

    def test_a_short_study_in_a_smaller_unit(self):
        history = OLD.assign(years=OLD["years"] * 2.3, y=[1, 0, 0, 0] * 30)
        assert "different units" in said("Surv(years, y) ~ arm", NEW.assign(y=[1, 1, 0] * 40), history)[0]

    def test_few_events_say_little_of_the_unit(self):
        short = trial(3, 20, follow_up=0.3).assign(y=[1] * 5 + [0] * 15)
        assert not said("Surv(years, y) ~ arm", trial(1, 20).assign(y=[1] * 4 + [0] * 16), short)

    def test_a_program_s_history_without_events(self):
        def program(history):
            frames = [each.assign(failtime=each["years"], failind=each["y"], treatment=0) for each in (NEW, history)]
            return made(lambda: cbf.CustomModel(ROOT / "examples" / "weibull.stan", *frames, ["failtime", "failind"]))

        assert "no patient has an event" in program(OLD.assign(y=0))[1][0]
        assert not any("constant" in each for each in program(OLD.assign(y=1))[1])


class TestTheSamePatients:
    def test_the_current_controls_as_the_history(self):
        assert "same patients" in said("y ~ arm", NEW, NEW[NEW["arm"] == "Placebo"])[0]

    def test_a_study_twice_in_another_order(self):
        current = NEW.drop(columns="id")
        assert "same patients" in said("y ~ arm + sex + grade", current, current.sample(frac=1, random_state=0))[0]

    def test_a_small_study_twice(self):
        small = trial(1, 30).drop(columns="id")
        assert "same patients" in said("y ~ arm", small, small)[0]

    def test_patterns_and_reused_site_numbers_are_not_patients(self):
        assert not said("y ~ arm", *(each.assign(y=[0, 1, 1, 0, 0] * 24) for each in (NEW, OLD)))
        assert not said("y ~ arm", *(each.assign(USUBJID=[f"001-{n:04}" for n in range(120)]) for each in (NEW, OLD)))
