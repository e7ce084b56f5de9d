"""Advice on data is safe to follow: each fix is applied, and gives the sound data's model. All trials are simulated."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats

import cbf_stan as cbf
from cbf_stan._data import BINARY, CONTINUOUS, COUNT, TIME_TO_EVENT, build_design, load_studies
from cbf_stan._data.dropped import _by_rank, _fisher
from cbf_stan._models.front import check_model

FIX = re.compile(r"\b(control|(?:historical_)?(?:recode|rename))=(\{.*?\}|\[.*?\])(?= \(--|\.)")
SURVIVAL = "Surv(time, y) ~ trt"


def trial(seed, size=200, arms=(0, 1), first_id=0):
    rng = np.random.default_rng(seed)
    time = rng.exponential(size=size)
    return pd.DataFrame(
        {
            "id": first_id + np.arange(size),
            "trt": rng.permutation(np.resize(arms, size)),
            "y": rng.binomial(1, 0.6, size),
            "age": rng.normal(60, 10, size).round(),
            "severe": rng.binomial(1, 0.4, size),
            "time": time,
            "count": rng.poisson(2 * time),
        }
    )


NEW, OLD = trial(1), trial(2, arms=[0], first_id=1000)


def build(formula, current=NEW, historical=OLD, **options):
    """Return the model, or None, and its warnings or its error as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if formula.startswith("Surv"):
                model = cbf.Survival(formula, current, historical, **{"baseline": "exponential"} | options)
            else:
                family = "poisson" if formula.startswith("count") else "logistic"
                model = cbf.GLM(formula, current, historical, family, **options)
        except cbf.InputError as error:
            return None, str(error)
    return check_model(model, planned=True), " ".join(str(warning.message) for warning in caught)


def said(*arguments, **options):
    return build(*arguments, **options)[1]


def pasted(message, blank="?"):
    """Return the message's first fix as an argument, with `blank` for its question mark."""
    name, value = FIX.search(message).groups()
    return {name: ast.literal_eval(value.replace("?", blank))}


def assert_sound(built, formula, current=NEW, historical=OLD):
    (model, message), sound = built, build(formula, current, historical)[0]
    assert not message
    for study in ("current", "historical"):
        for name, values in vars(getattr(sound.design, study)).items():
            np.testing.assert_allclose(getattr(getattr(model.design, study), name), values, rtol=1e-6, atol=1e-12)


class TestAColumnThatTheHistoryLacks:
    @pytest.mark.parametrize("column", ["age", "severe", "y", "time"])
    def test_only_a_treatment_is_offered_a_value(self, column):
        formula = f"{SURVIVAL} + age + severe"
        assert "control=" not in said(formula, NEW, OLD.drop(columns=column))
        other = OLD.rename(columns={column: "other"})
        assert_sound(build(formula, NEW, other, historical_rename={"other": column}), formula)

    @pytest.mark.parametrize("codes", [{0: 0, 1: 1}, {0: "Placebo", 1: "Drug"}, {0: 2, 1: 1}, {0: "B", 1: "A"}])
    def test_the_treatment_gets_its_control_arm_or_a_blank(self, codes):
        new, old = (frame.assign(trt=frame.trt.map(codes)) for frame in (NEW, OLD))
        fix = pasted(said("y ~ trt", new, old.drop(columns="trt")), str(codes[0]))
        model, message = build("y ~ trt", new, old.drop(columns="trt"), **fix)
        assert not message
        assert model.design.arms.labels[0] == str(codes[0])

    def test_a_history_with_arms_of_its_own_is_not_taken_as_controls(self):
        both = trial(2)
        history = both.rename(columns={"trt": "TRT01P"})
        assert_sound(build("y ~ trt", NEW, history, **pasted(said("y ~ trt", NEW, history))), "y ~ trt", NEW, both)

    @pytest.mark.parametrize("control", [{"trt": 0, "severe": 0}, {"trt": 0, "y": 0}, {"age": 60}])
    def test_control_warns_of_what_cannot_be_a_treatment(self, control):
        column = list(control)[-1]
        model, message = build("y ~ trt + age + severe", NEW, OLD.drop(columns=column), control=control)
        assert model is not None
        assert f"control names {column!r}, which does not seem to be a treatment" in message

    def test_control_warns_of_a_covariate_in_the_treatment_s_place(self):
        history = OLD.drop(columns="severe")
        assert "biases the comparison" in said("y ~ trt + severe", NEW, history, control={"severe": 0})
        assert "no column 'severe'" in said("y ~ trt + severe", NEW, history, control={"trt": 0})

    def test_a_value_that_every_historical_patient_had_can_be_stated(self):
        formula, history = "y ~ trt + severe", OLD.drop(columns="severe")
        fix = pasted(said(formula, NEW, history, control={"trt": 0, "severe": 0}))
        assert_sound(build(formula, NEW, history, **fix), formula, NEW, OLD.assign(severe=0))

    def test_control_may_fill_in_a_dose_or_a_second_arm(self):
        assert not said("y ~ dose", NEW.assign(dose=NEW.trt * NEW.age), control={"dose": 0})
        arms = NEW.assign(a=NEW.trt * NEW.severe, b=NEW.trt * (1 - NEW.severe))
        assert not said("y ~ a + b", arms, control={"a": 0, "b": 0})


class TestDroppedRows:
    @pytest.mark.parametrize("study", [0, 1])
    def test_blank_times_for_the_censored(self, study):
        frames = [NEW, OLD]
        frames[study] = frames[study].assign(time=lambda d: d.time.where(d.y == 1))
        model, error = build(SURVIVAL, *frames)
        assert model is None
        assert "last follow-up" in error
        assert "drop" not in error
        for options in ({"missing": "drop"}, {"where": "!is.na(time)"}, {"where": "time > 0"}):
            assert "depend on the outcome" in said(SURVIVAL, *frames, **options)

    @pytest.mark.parametrize(
        ("formula", "column", "lost", "cause"),
        [
            ("y ~ trt", "y", "trt == 1 and id < 60", "arm"),
            ("y ~ trt + age", "age", "y == 0 and id < 80", "outcome"),
            ("y ~ trt + age", "age", "y == trt and id < 100", "outcome"),
            ("y ~ trt", "trt", "y == 0 and id < 80", "outcome"),
            ("I(count > 1) ~ trt + age", "age", "count > 1 and id < 80", "outcome"),
            (f"{SURVIVAL} + age", "age", "time < 0.1", "outcome"),
        ],
    )
    def test_missing_values_that_depend_on_the_outcome_or_the_arm(self, formula, column, lost, cause):
        current = NEW.assign(**{column: NEW[column].mask(NEW.eval(lost))})
        assert f"depend on the {cause}" in said(formula, current, missing="drop")

    def test_a_program_s_rows(self):
        frames = [
            frame.assign(failtime=frame.time.where(frame.y == 1), failind=frame.y, treatment=frame.trt)
            for frame in (NEW, OLD)
        ]
        with pytest.raises(cbf.InputError, match="depend on the outcome"):
            cbf.CustomModel(ROOT / "examples" / "weibull.stan", *frames, ["failtime", "failind"])

    def test_subjects_that_a_join_lacks(self):
        results, subjects = NEW[["id", "y"]], NEW[["id", "trt"]]
        failed, treated = NEW.eval("y == 0 and id < 80"), NEW.eval("trt == 1 and id < 80")
        assert "depend on the outcome" in said("y ~ trt", results, join=subjects[~failed], missing="drop")
        assert "depend on the arm" in said("y ~ trt", results[~treated], join=subjects)
        assert not said("y ~ trt", results, join=subjects[20:], missing="drop")
        assert not said("y ~ trt", results[NEW.trt == 1], join=subjects)
        flagged = results.assign(y=np.where(NEW.y, "Y", ""))
        assert "depend on the outcome" in said("y ~ trt", flagged, join=subjects[~failed], missing="drop")

    def test_a_pooled_file_s_other_subjects_are_not_lost(self):
        subjects = pd.concat([NEW, OLD])[["id", "trt"]]
        assert not said("y ~ trt", NEW[["id", "y"]], OLD[["id", "y"]], join=subjects, historical_join=subjects)

    def test_a_measurement_that_only_a_condition_uses(self):
        current = NEW.assign(age=NEW.age.mask(NEW.eval("y == 0 and id < 80")))
        assert "depend on the outcome" in said("y ~ trt", current, where="age >= 18")

    def test_lost_rows_are_recoded_and_chosen_like_the_rest(self):
        long = pd.concat([NEW.assign(PARAMCD="A"), NEW.assign(PARAMCD="B", y=0)])[["id", "PARAMCD", "y"]]
        steps = {"where": 'PARAMCD == "A" & FL == "Y"', "recode": {"y": {0: 1, 1: 0}}, "missing": "drop"}
        subjects = NEW[["id", "trt"]].assign(FL="Y")[50:]
        assert not said("y ~ trt", long, OLD.assign(PARAMCD="A", FL="Y"), join=subjects, **steps)

    def test_dropping_is_suggested_where_it_is_harmless(self):
        current = NEW.assign(age=NEW.age.mask(NEW.id < 30))
        assert 'missing="drop"' in said("y ~ trt + age", current)
        assert_sound(build("y ~ trt + age", current, missing="drop"), "y ~ trt + age", NEW[30:])

    def test_the_p_values_are_scipy_s(self):
        assert _fisher(9, 40, 12, 100) == pytest.approx(stats.fisher_exact([[9, 31], [3, 57]]).pvalue)
        dropped = (NEW.id < 30).to_numpy()
        expected = stats.mannwhitneyu(NEW.age[dropped], NEW.age[~dropped], use_continuity=False).pvalue
        assert next(_by_rank(NEW.age, dropped, "", "age")).p_value == pytest.approx(expected)

    def test_values_missing_completely_at_random_rarely_warn(self):
        # At a rate of 1%, more than 2 in 24 has a chance of 0.002.
        assert alarms_with_random_gaps(24) <= 2


def alarms_with_random_gaps(count):
    """Return how many trials warn, with 2% to 20% of every column's cells missing completely at random."""
    rng, alarms = np.random.default_rng(0), 0
    outcomes = {BINARY: "y", CONTINUOUS: "time", COUNT: "count", TIME_TO_EVENT: "Surv(time, y)"}
    for outcome in np.resize(list(outcomes), count):
        frames = [trial(rng, rng.choice([30, 100, 400]), arms) for arms in (range(rng.choice([2, 3])), [0])]
        frames = [frame.mask(rng.random(frame.shape) < rng.uniform(0.02, 0.2)) for frame in frames]
        formula = f"{outcomes[outcome]} ~ trt + age + severe"
        design = build_design(formula, load_studies(*frames), outcome=outcome, missing="drop")
        alarms += any("depend on the" in warning for warning in design.warnings)
    return alarms


class TestEvents:
    @pytest.mark.parametrize("formula", ["y ~ trt", SURVIVAL])
    def test_a_code_for_unknown_is_not_offered_as_the_event(self, formula):
        current = NEW.assign(y=NEW.y.mask(NEW.id < 4, 9))
        message = said(formula, current)
        assert "== 9" not in message
        assert_sound(build(formula, current, **pasted(message), missing="drop"), formula, NEW[4:])

    @pytest.mark.parametrize("formula", ["y ~ trt", SURVIVAL])
    @pytest.mark.parametrize("codes", [{1: "dead", 0: "living"}, {1: 1, 0: 2}])
    def test_neither_of_two_levels_is_guessed(self, formula, codes):
        frames = [frame.assign(y=frame.y.map(codes)) for frame in (NEW, OLD)]
        event, other = re.findall(r"(?:I|Surv)\([^()]*==[^()]*\)", said(formula, *frames))
        assert_sound(build(f"{event} ~ trt", *frames), formula)
        assert other != event

    def test_a_censoring_flag(self):
        frames = [frame.assign(CNSR=1 - frame.y) for frame in (NEW, OLD)]
        outcome = re.search(r"write (Surv\(.*?\))", said("Surv(time, CNSR) ~ trt", *frames))[1]
        assert_sound(build(f"{outcome} ~ trt", *frames), SURVIVAL)

    def test_a_flag_of_ones_and_blanks(self):
        history = OLD.assign(y=OLD.y.where(OLD.y == 1))
        assert_sound(build(SURVIVAL, NEW, history, **pasted(said(SURVIVAL, NEW, history))), SURVIVAL)


class TestCodesAndUnits:
    def test_a_history_of_one_code_goes_to_the_control_arm(self):
        new, options = NEW.assign(trt=2 - NEW.trt), {"control": {"trt": 2}}
        model, message = build("y ~ trt", new, **options, **pasted(said("y ~ trt", new, **options)))
        assert not message
        assert (model.design.historical.x[:, 1] == 2).all()

    def test_one_code_of_a_covariate_is_not_paired_by_order(self):
        assert '{2: "?"}' in said("y ~ trt + severe", NEW, OLD.assign(severe=2))

    @pytest.mark.parametrize("offset", ["log(time)", "logged"])
    def test_an_exposure_s_factor_is_left_to_the_user(self, offset):
        formula = f"count ~ trt + offset({offset})"
        new, old, weeks = (d.assign(logged=np.log(d.time)) for d in (NEW, OLD, OLD.assign(time=OLD.time * 52)))
        message = said(formula, new, weeks)
        assert "in place of ?" in said(formula, new, weeks, **pasted(message))
        assert_sound(build(formula, new, weeks, **pasted(message, "52")), formula, new, old)

    @pytest.mark.parametrize(
        ("column", "mean", "sd", "convert"),
        [("weight", 75, 12, lambda x: x * 2.205), ("temp", 37, 0.5, lambda x: x * 1.8 + 32)],
    )
    def test_a_measurement_s_unit(self, column, mean, sd, convert):
        new, old = (frame.assign(**{column: mean + sd * (frame.age - 60) / 10}) for frame in (NEW, OLD))
        formula, other = f"y ~ trt + center({column})", old.assign(**{column: convert(old[column])})
        assert_sound(build(formula, new, other, **pasted(said(formula, new, other))), formula, new, old)

    def test_a_treatment_confounded_with_a_covariate_is_not_to_be_removed(self):
        message = said("y ~ region + trt", NEW.assign(trt=1, region=1), OLD.assign(region=0))
        assert "cannot tell the treatment's effect" in message
        assert "Remove it" not in message


class TestTimes:
    def test_a_break_past_the_data(self):
        assert "Remove that break" in said(SURVIVAL, baseline="piecewise", breaks=[1, 50])
        assert not said(SURVIVAL, baseline="piecewise", breaks=[1])

    def test_a_share_of_dropouts_as_a_hazard(self):
        def plan(dropout):
            return cbf.Planned(100, allocation={"trt": {0: 1, 1: 1}}, follow_up=2, dropout=dropout)

        hazard = float(re.search(r"10% by time t is ([\d.]+) / t", said(SURVIVAL, plan(0.9)))[1]) / 2
        assert not said(SURVIVAL, plan(hazard))
        assert stats.expon(scale=1 / hazard).cdf(2) == pytest.approx(0.1, abs=1e-3)
