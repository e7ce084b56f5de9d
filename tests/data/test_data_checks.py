"""Ordinary mistakes in trial data are warned of with their fix, and sound data are not. All trials are simulated."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from helpers.patient_tables import ARMS, NEW, OLD, changed, long, trial

from cbf_stan._core.errors import InputError
from cbf_stan._data import BINARY, CONTINUOUS, COUNT, TIME_TO_EVENT, Planned, build_design, load_studies
from cbf_stan._engines import Program
from cbf_stan._models.custom.data import stan_data


def design(formula, current=NEW, historical=OLD, **options):
    left = formula.split(" ~")[0]
    outcome = {"count": COUNT, "change": CONTINUOUS}.get(left, TIME_TO_EVENT if "Surv" in left else BINARY)
    return build_design(formula, load_studies(current, historical), outcome=outcome, **options)


def only_warning(*arguments, **options):
    (warning,) = design(*arguments, **options).warnings
    return warning


class TestRepeats:
    @pytest.mark.parametrize("formula", ["y ~ arm", "change ~ arm", "Surv(years, y) ~ arm", "count ~ arm"])
    def test_the_filter_leaves_one_row_each(self, formula):
        warning = only_warning(formula, long(NEW), long(OLD))
        assert "the 720 rows of the historical data are from 120 patients by id" in warning
        assert """ where='PARAMCD == "OS" & AVISIT == "Week 24"' (--where """ in warning

    def test_a_long_history_alone_is_filtered_alone(self):
        warning = only_warning("y ~ arm", NEW, [trial(3), long(OLD, visits=[1])])
        assert "historical study 2" in warning
        assert """historical_where=[None, 'PARAMCD == "OS"'] (--historical-where "2:PARAMCD""" in warning
        assert """historical_where='PARAMCD == "OS"'""" in only_warning("y ~ arm", NEW, long(OLD, visits=[1]))
        assert "the history needs those values too" in only_warning("y ~ arm", long(NEW), OLD)

    def test_the_current_endpoint_is_the_one_suggested(self):
        assert """ where='PARAMCD == "PFS"'""" in only_warning(
            "y ~ arm", NEW.assign(PARAMCD="PFS"), long(OLD, visits=[1])
        )

    def test_an_analysis_flag_narrows_further(self):
        twice = pd.concat([OLD.assign(ANL01FL=""), OLD.assign(ANL01FL="Y")])
        assert 'ANL01FL == "Y"' in only_warning("y ~ arm", NEW, twice)

    def test_derived_rows_are_left_out(self):
        twice = pd.concat([OLD.assign(DTYPE="AVERAGE"), OLD.assign(DTYPE=None)])
        assert 'DTYPE == ""' in only_warning("y ~ arm", NEW, twice)

    def test_without_an_id_or_without_a_filter(self):
        assert "2 values of PARAMCD" in only_warning("y ~ arm", NEW, long(OLD).drop(columns="id"))
        assert "remove copies" in only_warning("y ~ arm", NEW, pd.concat([OLD, OLD[:3]]))
        assert "120 patients" in only_warning("count ~ arm + offset(log(years))", NEW, pd.concat([OLD, OLD]))

    def test_two_endpoints(self):
        assert "'PFS' in the historical" in only_warning("y ~ arm", NEW.assign(PARAMCD="OS"), OLD.assign(PARAMCD="PFS"))

    def test_sound_long_data(self):
        split = OLD.assign(id=OLD["id"] // 3, visit=OLD["id"] % 3)
        assert not design("count ~ arm + offset(log(years))", NEW, split).warnings
        assert not design("y/n ~ arm", NEW.assign(n=4), split.assign(n=4)).warnings
        assert not design("y ~ arm", NEW, split.assign(SITEID=split["visit"])).warnings
        assert not design("y ~ arm", NEW, OLD.assign(AVISIT=OLD["grade"])).warnings
        assert not design("y ~ arm", NEW, OLD.assign(id=["", "A1"] + [""] * 118)).warnings
        periods = OLD.loc[OLD.index.repeat(OLD["grade"] + 1)]
        periods = periods.assign(y=periods["y"] * ~periods["id"].duplicated(keep="last"))
        assert not design("y ~ arm", NEW, periods).warnings

    def test_a_planned_trial_answers_only_for_its_history(self):
        plan = Planned(400, allocation={"arm": dict.fromkeys(ARMS, 1)})
        assert not design("y ~ arm + age + weight + race", plan, [OLD, trial(3)]).warnings
        assert "current" not in only_warning("y ~ arm", plan, long(OLD))
        assert "study 2" in only_warning("y ~ arm + age", plan, [OLD, changed("age", lambda x: 12 * x, trial(3))])


class TestFlags:
    @pytest.mark.parametrize("missing", ["error", "drop"])
    @pytest.mark.parametrize(
        ("ours", "theirs"),
        [
            (("", "Y"), (None, "Y")),
            (("N", "Y"), (" ", "Y")),
            ((None, "yes"), (0, 1)),
            ((0, 1), ("", "Y")),
            (("No", "Yes"), (0, 1)),
            ((False, True), ("No", "Yes")),
            (("N", "Y"), ("no", "yes")),
            (("F", "T"), (0, 1)),
        ],
    )
    def test_every_spelling_gives_the_numbers_of_0_and_1(self, ours, theirs, missing):
        frames = [each.assign(z=(each["grade"] > 0).astype(int)) for each in (NEW, OLD)]
        spelled = [
            frame.assign(**{name: [codes[value] for value in frame[name]] for name in "yz"})
            for frame, codes in zip(frames, (ours, theirs), strict=True)
        ]
        found, expected = design("y ~ z", *spelled, missing=missing), design("y ~ z", *frames)
        for study, part in itertools.product(("current", "historical"), "xy"):
            np.testing.assert_array_equal(*(getattr(getattr(each, study), part) for each in (found, expected)))
        assert not found.warnings
        assert any("is read as" in note for note in found.notes)

    def test_a_blank_beside_y_and_n_stays_missing_and_f_alone_is_no_code(self):
        with pytest.raises(InputError, match="Values are missing"):
            design("y ~ arm", NEW, OLD.assign(y=["Y", "N", ""] * 40))
        with pytest.raises(InputError, match="is text in"):
            design("y ~ sex", NEW.assign(sex=NEW["y"]), OLD.assign(sex="F"))

    def test_a_flag_that_one_study_never_set(self):
        current = NEW.assign(z=["Y", "", ""] * 40)
        assert "blank in every row of the historical" in only_warning("y ~ z", current, OLD.assign(z=""))
        assert not design("y ~ z", current, OLD[:8].assign(z="")).warnings

    def test_the_control_may_be_given_in_either_spelling(self):
        current, history = NEW.assign(given=["No", "Yes"] * 60), OLD.assign(given=0)
        assert design("y ~ given", current, history, control={"given": 0}).arms.labels == ("No", "Yes")

    def test_a_planned_trial_keeps_the_blanks_share(self):
        history = OLD.assign(z=["Y", "", "", ""] * 30)
        assert design("y ~ z", Planned(2000), history).current.x[:, 1].mean() == pytest.approx(0.25, abs=0.04)

    def test_one_or_blank_is_recoded_and_not_dropped(self):
        history = changed("y", {0: np.nan})
        with pytest.raises(InputError, match=r'historical_recode={"y": {"": 0}} \(--historical-recode y:=0\)') as error:
            design("y ~ arm", NEW, history)
        assert "--missing" not in str(error.value)
        first, second = design("y ~ arm", NEW, history, missing="drop").warnings
        assert "only ever 1 or blank" in first
        assert "constant in the historical data" in second

    @pytest.mark.parametrize(("outcome", "value"), [("y", 1), ("y", 0), ("count", 0), ("change", 2.5)])
    def test_a_constant_outcome(self, outcome, value):
        current, history = (each.assign(**{outcome: value}) for each in (NEW, OLD))
        assert "in any study" in only_warning(f"{outcome} ~ arm", current, history)
        assert "constant in the historical data" in only_warning(f"{outcome} ~ arm", NEW, history)

    def test_a_history_may_truly_have_no_events(self):
        assert not design("y ~ arm", NEW, OLD[:10].assign(y=0)).warnings
        responders = NEW.assign(y=NEW["y"] * (NEW["arm"] != "Placebo"))
        assert not design("y ~ arm", responders, OLD.assign(y=0, arm="Placebo")).warnings


@pytest.mark.parametrize(
    ("formula", "column", "change", "fix"),
    [
        ("y ~ arm", "arm", {"Placebo": "PBO"}, '{"arm": {"PBO": "Placebo"}} (--historical-recode arm:PBO=Placebo)'),
        ("y ~ arm", "arm", {"Placebo": "Control"}, '{"Control": "Placebo"}'),
        ("y ~ arm", "arm", {"Low": "Low dose"}, '{"Low dose": "Low"}'),
        ("y ~ sex", "sex", {"F": "Female", "M": "Male"}, '"Female": "F"'),
        ("y ~ race", "race", {"White": "Caucasian"}, '{"Caucasian": "White"}'),
        ("y ~ grade", "grade", lambda x: x + 1, '{"grade": "grade - 1"}'),
        ("y ~ C(grade)", "grade", lambda x: x + 1, '{"grade": "grade - 1"}'),
        ("y ~ grade", "grade", {1: 54, 2: 81}, "{54: 1, 81: 2}"),
        ('y ~ I(resp == "CR")', "resp", {"CR": "Complete response"}, '{"Complete response": "CR"}'),
        ('y ~ I(resp == "CR")', "resp", {"CR": "Remission"}, '{"Remission": "CR"}'),
        ("y ~ age", "age", lambda x: x * 12, '{"age": "age / 12"} (--historical-recode "age=age / 12")'),
        ("y ~ log(age)", "age", lambda x: x * 365.25, "age / 365.25"),
        ("y ~ age", "age", lambda x: (x - x.mean()) / x.std(), "centred"),
        ("y ~ weight", "weight", lambda x: x * 2.2, "weight / 2.205"),
        ("y ~ crp", "crp", lambda x: x / 10, "crp * 1"),
        ("change ~ arm", "change", lambda x: x * 18, "change / 18"),
        ("count ~ offset(log(years))", "years", lambda x: x * 365.25, "years / 365.25"),
        ("count ~ offset(log(years))", "years", lambda x: x / 12, "years * 12"),
    ],
)
def test_a_history_that_does_not_match(formula, column, change, fix):
    assert fix in only_warning(formula, NEW, changed(column, change))
    warning = only_warning(formula, NEW, [trial(3), changed(column, change)])
    assert "historical_recode=[None, {" in warning
    assert "historical study 2" in warning


def test_a_spelled_out_response_has_no_events():
    first, second = design('I(resp == "CR") ~ arm', NEW, changed("resp", {"CR": "Complete response"})).warnings
    assert '{"Complete response": "CR"}' in first
    assert "no patient has an event" in second


def test_a_dose_against_an_indicator():
    current, history = trial(1, arms=[0, 54]), trial(2, arms=[0, 1])
    assert '{"arm": {1: 54}}' in only_warning("y ~ arm", current, history)


def test_a_whole_study_in_one_row_of_days():
    history = pd.DataFrame({"count": [300], "years": [200 * 365.25]})
    assert "years / 365.25" in only_warning("count ~ offset(log(years))", NEW, history)
    assert not design("count ~ offset(log(years))", NEW, history.assign(years=200)).warnings


@pytest.mark.parametrize(
    ("column", "cell", "fix"),
    [
        ("arm", "Placebo.", 'recode={"arm": {"Placebo.": "Placebo"}}'),
        ("arm", "Palcebo", '{"Palcebo": "Placebo"}'),
        ("arm", "PBO", '{"PBO": "Placebo"}'),
        ("arm", "Screen Failure", """where='arm != "Screen Failure"'"""),
        ("race", "Whit", '{"Whit": "White"}'),
    ],
)
def test_one_stray_cell(column, cell, fix):
    assert fix in only_warning(f"y ~ {column}", changed(column, lambda x: x.mask(x.index == 5, cell), NEW))


@pytest.mark.parametrize(
    ("column", "ours", "theirs"),
    [
        ("arm", ARMS, ["Placebo"]),
        ("arm", ARMS, ["Placebo", "Low", "Medium"]),
        ("arm", ["Placebo", "10 mg", "100 mg"], ["Placebo", "1.0 mg", "10 mg"]),
        ("arm", ["Placebo", "Drug A", "Drug B"], ["Placebo", "Drug C"]),
        ("arm", ["New"], ["Placebo"]),
        ("arm", [0, 54, 81], [0, 27]),
        ("stage", ["I", "II", "III"], ["II", "III", "IV"]),
        ("stage", ["IIIA", "IIIB"] * 20 + ["IIIC"], ["IIIA", "IIIB"]),
        ("marker", ["HER2+", "HER2-"] * 20 + ["HER2"], ["HER2+", "HER2-"]),
        ("country", ["USA", "Austria", "Iran"], ["USA", "Australia", "Iraq"]),
        ("country", ["USA", "AUS", "NIGER"], ["USA", "AUT", "NIGERIA"]),
        ("race", ["White"] * 59 + ["Asian"], ["White"] * 59 + ["Black"]),
        ("ecog", [0, 1], [0, 1, 2]),
        ("ecog", [0, 1, 2], [1, 2]),
        ("year", [2015, 2016, 2017, 2018], [1995, 1996, 1997, 1998]),
    ],
)
def test_levels_that_differ_soundly(column, ours, theirs):
    frames = [each.assign(**{column: np.resize(values, 120)}) for each, values in ((NEW, ours), (OLD, theirs))]
    assert not design(f"y ~ {column}", *frames).warnings


def test_levels_that_the_formula_ignores_may_differ():
    assert not design('I(resp == "CR") ~ arm', NEW, changed("resp", {"SD": "Stable disease"})).warnings


class TestTheSamePatients:
    @pytest.mark.parametrize("formula", ["y ~ arm + age + weight", "Surv(years, y) ~ arm + age", "change ~ weight"])
    def test_by_their_values(self, formula):
        history = pd.concat([OLD, NEW[:60]]).drop(columns="id").sample(frac=1, random_state=0)
        assert "same patients" in only_warning(formula, NEW, history)
        assert "historical study 1 and historical study 2" in only_warning(formula, trial(3), [NEW, history])

    def test_a_few_with_precise_values(self):
        history = pd.concat([OLD, NEW[:4]]).drop(columns="id")
        assert "4 rows of each" in only_warning("change ~ weight + crp + age", NEW, history)

    def test_one_file_given_twice(self):
        assert "same order" in only_warning("y ~ arm", NEW.drop(columns="id"), NEW.drop(columns="id"))

    def test_by_id_with_new_outcomes(self):
        assert "120 values of id, with the same age" in only_warning("y ~ arm + age", NEW, OLD.assign(age=NEW["age"]))

    def test_by_usubjid_in_a_pooled_history(self):
        current, old = (
            frame.assign(STUDYID=name, USUBJID=[f"{name}-701-{number}" for number in frame["id"]])
            for frame, name in ((NEW, "X02"), (OLD, "X01"))
        )
        assert """historical_where='STUDYID != "X02"'""" in only_warning(
            "y ~ arm", current, pd.concat([old, current[:2]])
        )

    def test_coincidences(self):
        ordered = [each.sort_values(["arm", "y"]).assign(id=range(120)) for each in (NEW, NEW)]
        assert not design("y ~ arm", *ordered).warnings
        grid = [each.drop(columns="id").assign(dose=np.linspace(0, 1, 120)) for each in (NEW, OLD)]
        assert not design("y ~ dose", *grid).warnings
        assert not design("count ~ dose", *grid).warnings


@pytest.mark.parametrize(
    ("name", "codes", "noted"),
    [
        ("SITEID", [701, 702, 705], True),
        ("unit", ["01", "02", "07"], True),
        ("unit", ["701", "702", "705"], True),
        ("kg", ["61", "72", "85"], False),
    ],
)
def test_codes_that_become_a_slope(name, codes, noted):
    frames = [each.assign(**{name: codes * 40}) for each in (NEW, OLD)]
    assert any(f"write C({name})" in note for note in design(f"y ~ {name}", *frames).notes) == noted
    assert not any("slope" in note for note in design(f"y ~ C({name})", *frames).notes)


FORMULAS = [
    "y ~ arm",
    "y ~ arm + age + sex + race + grade + weight + crp",
    'I(resp == "CR") ~ arm + age + sex',
    "count ~ arm + grade + offset(log(years))",
    "change ~ arm + age",
]


def sound_warnings(seed):
    """Of any size, with older patients, longer follow-up, reused IDs, and histories of controls only."""
    rng = np.random.default_rng(seed)
    histories = [
        trial(
            [seed, index],
            rng.choice([8, 20, 60, 400]),
            ARMS[: rng.integers(1, 4)],
            rng.choice([9, 45, 75]),
            rng.choice([0.2, 1, 8]),
        )
        for index in range(1, rng.integers(2, 5))
    ]
    current = trial([seed, 0], rng.choice([24, 60, 300]))
    return design(FORMULAS[seed % len(FORMULAS)], current, histories).warnings


def test_sound_trials_get_no_warning():
    assert not [warning for seed in range(20) for warning in sound_warnings(seed)]


def test_the_demo_gets_no_warning():
    files = [ROOT / "cbf_stan" / "demo" / f"{name}.csv" for name in ("current", "historical")]
    assert not design("relapse ~ age + stage + treatment", *files).warnings


def test_real_trials_get_no_warning(data):
    names = ("E1684", "E1690", "E1694", "E2696")
    trials = [pd.read_csv(data / f"{name}.csv").rename(columns={"failcens": "failind"}) for name in names]
    for pair in itertools.permutations(trials, 2):
        for formula in ("failind ~ treatment + sex + age", "Surv(failtime, failind) ~ treatment + sex + age"):
            assert not design(formula, *pair).warnings
    for path in data.glob("poisson_current_*.csv"):
        studies = load_studies(path, data / "poisson_historical.csv")
        assert not build_design("y ~ x1 + x2 + x3", studies, outcome=COUNT).warnings


class TestCustomModel:
    @pytest.fixture
    def program(self, tmp_path):
        path = tmp_path / "rates.stan"
        path.write_text(
            "data { int N; vector[N] weight; array[N] int count; vector[N] years; }\n"
            "parameters { real a; }\n"
            "model { target += normal_lpdf(a | 0, 3);\n"
            "  for (i in 1:N) target += weight[i] * poisson_log_lpmf(count[i] | a + log(years[i])); }\n"
        )
        return path

    @pytest.mark.parametrize("function", [None, lambda frame: {"count": frame["count"], "years": frame["years"]}])
    def test_a_program_gets_the_same_checks(self, program, function):
        def warnings(history):
            return stan_data(
                Program.from_file(program), load_studies(NEW, history), ["count"], function, "error", None
            ).warnings

        assert not warnings(changed("arm", {"Placebo": "PBO"}, trial(2, follow_up=10)))
        assert "years / 365.25" in warnings(changed("years", lambda x: x * 365.25))[0]
        assert 'PARAMCD == "OS"' in warnings(long(OLD))[0]
        assert "same patients" in warnings(NEW)[0]
