"""Renaming, joining, recoding and choosing rows, on made-up data shaped like ADaM."""

import numpy as np
import pandas as pd
import pytest

from cbf_stan import InputError, Planned
from cbf_stan._data import CONTINUOUS, TIME_TO_EVENT, build_design, load_studies, read_table, select_columns
from cbf_stan._data.files.remarks import Remark
from cbf_stan._data.formula.evaluate import Stack
from cbf_stan._data.formula.expression import Expression, checked, parse_tree
from cbf_stan._data.steps import run

ROWS = pd.DataFrame(
    {
        "USUBJID": list("abcdef"),
        "n": range(6),
        "A": [1, 1, 2, 2, np.nan, 3],
        "B": [2, 1, 2, 1, 2, np.nan],
        "FL": ["Y", "", None, "Y", "N", " Y "],
        "P": ["OS", "OS", "PFS", "PFS", "OS", "TTR"],
        "Q": ["OS", "PFS", "PFS", None, "OS", "OS"],
        "DT": pd.to_datetime(["2019-01-01 00:00", "2019-06-30 14:00", "2019-07-01 00:00", None, None, None]),
    }
)
ADSL = pd.DataFrame({"USUBJID": list("gfedcba"), "AGE": [70, 65, 64, 63, 62, 61, 60]})


def load(current=ROWS, historical=None, *, table=None, study=None, used=None, **options):
    historical = ROWS.copy() if historical is None else historical
    return load_studies(current, historical, table=table, study=study, used=used, options=options)


@pytest.mark.parametrize(
    ("condition", "kept", "remark"),
    [
        ("A == 1 & B == 2", [0], "1 left out with A missing"),
        ("A == 3 | A == 1 & B == 2", [0, 5], "1 left out with A missing"),
        ("(A == 3 || A == 1) && B == 2", [0], "2 left out with A or B missing"),
        ("!A == 1 & n < 4", [2, 3], ""),
        ("A != 1", [2, 3, 5], "1 left out with A missing"),
        ("A != -99", [0, 1, 2, 3, 5], "1 left out with A missing"),
        ("!(A > 1)", [0, 1], "1 left out with A missing"),
        ("is.na(A) | A > 2", [4, 5], ""),
        ("!A %in% c(1, 2)", [4, 5], "1 kept with A missing"),
        ('FL == "Y"', [0, 3, 5], "2 left out with FL missing"),
        ('FL != "Y"', [1, 2, 4], "2 kept with FL missing"),
        ('FL == ""', [1, 2], ""),
        ("!is.na(fl)", [0, 3, 4, 5], ""),
        ('FL %in% c("N", "")', [1, 2, 4], ""),
        ("P %in% c('OS', 'TTR')", [0, 1, 4, 5], ""),
        ("P != Q", [1, 5], "1 left out with Q missing"),
        ('n == "2"', [2], ""),
        ("log(n - 3) >= 0", [4, 5], "3 left out with an undefined value"),
        ('DT <= "2019-06-30"', [0, 1], "3 left out with DT missing"),
        (f"n %in% c({', '.join(['1'] * 300)})", [1], ""),
    ],
    ids=lambda value: str(value)[:30],
)
def test_conditions(condition, kept, remark):
    studies = load(where=condition)
    assert list(studies.current.n) == list(studies.historical[0].n) == kept
    assert studies.counts[1][2:] == (len(kept), remark)
    assert not studies.warnings


@pytest.mark.parametrize(
    "text", ["a == 1 & (b == 2 | !c)", "!(a %in% c('x and y', -1))", "2 * (a > 1 | `not b`) + I(!a)", "(!a) == (b & c)"]
)
def test_an_expression_prints_as_written(text):
    assert str(Expression(parse_tree(text))) == text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": 'P == "PSF"'}, "keeps no row of the current data.*Did you mean 'PFS'"),
        ({"historical_where": "A > 5"}, "keeps no row of the historical data.*A has"),
        ({"where": "P == 1"}, "needs numbers, but column 'P' has text"),
        ({"where": 'A == "one"'}, "no row of the current data has it"),
        ({"where": "P == OS"}, "no such column.*text in quotes"),
        ({"where": 'P = "OS"'}, "Cannot read .* in where"),
        ({"where": "A == 1 and B == 2"}, "Cannot read"),
        ({"where": "1 < A < 3"}, "single comparisons"),
        ({"where": 'P > "A"'}, "Text takes only"),
        ({"where": 'A > "2019-01-01"'}, "needs dates"),
        ({"where": "A == 1 | 2"}, "2 is not true or false"),
        ({"where": "A"}, "A is not true or false"),
        ({"where": "A != NA"}, "is.na"),
        ({"where": "scale(A) > 0"}, "not allowed in where"),
        ({"where": "open('x')"}, "not allowed in where"),
        ({"where": True}, "must be text"),
        ({"historical_where": ["A > 1", "B > 1"]}, "lists 2, but the historical studies number 1"),
        ({"rename": {"USUBJD": "id"}}, "Did you mean 'USUBJID'"),
        ({"rename": {"A": "x", "B": "x"}}, "the same name"),
        ({"rename": "A=x"}, "old and new column names"),
        ({"recode": {"FLL": {"Y": 1}}}, "Did you mean 'FL'"),
        ({"recode": {"AA": "A / 12"}, "used": ["A"]}, "names the column 'AA'"),
        ({"recode": {"A": {1: 2, "1.0": 3}}}, "twice"),
        ({"recode": {"A": 3}}, "must give each column its new values"),
        ({"join": pd.concat([ADSL, ADSL[:1]])}, r"USUBJID repeats .*\('g'\)"),
        ({"join": ADSL[:-2]}, r"lacks the subject of 2 rows \('a', 'b'\)"),
        ({"join": ADSL.rename(columns={"USUBJID": "PATNUM"})}, "one subject ID column"),
        ({"current": ROWS.assign(STUDYID="S1"), "join": ADSL.assign(STUDYID="S2")}, "STUDYID is 'S1' .* 'S2'"),
        ({"current": Planned(5), "join": ADSL}, "Use historical_join"),
        ({"historical": [ROWS, ROWS], "historical_where": ["n < 3", "n > 1"]}, "given twice.*share 1 row"),
    ],
)
def test_bad_steps(options, cause):
    with pytest.raises(InputError, match=cause):
        load(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": 'P != "PSF"'}, "Did you mean 'PFS'"),
        ({"where": "A %in% c(1, 7)"}, "looks for 7"),
        ({"where": 'P != "OS"', "historical": ROWS.assign(P=ROWS.P.str.lower())}, "has it as 'os'"),
        ({"recode": {"P": {"PSF": "x"}}}, "Did you mean 'PFS'"),
        ({"join": ADSL.assign(n=[9, 5, 4, 3, 2, 1, 7])}, "'n' is in both .* differ in 1 row"),
        ({"historical": ROWS, "historical_where": "n < 2"}, "share 2 rows, which count twice"),
    ],
)
def test_doubtful_steps(options, cause):
    (warning,) = load(**options).warnings
    assert pd.Series([warning]).str.contains(cause).all(), warning


def test_a_warning_lists_no_patients():
    many = pd.DataFrame({"USUBJID": [f"patient-{n}" for n in range(40)]})
    assert "patient-" not in load(many, many.copy(), where='USUBJID != "x"').warnings[0]


def test_levels_that_no_row_keeps_disappear():
    frame = ROWS.assign(P=pd.Categorical(ROWS.P, ["TTR", "PFS", "OS"]))
    studies = load(frame, frame.copy(), where='P != "TTR"', recode={"P": {"PFS": "Z"}})
    assert build_design("n ~ P", studies, outcome=CONTINUOUS).names == ("Intercept", "P[T.OS]")


def test_a_condition_sees_the_controls_of_a_history_without_arms():
    studies = load(historical=ROWS[["n"]], where='P %in% c("OS", "PFS")', control={"P": "OS"})
    assert (len(studies.current), len(studies.historical[0])) == (5, 6)


def test_a_join_follows_the_subject_and_the_study():
    long = pd.DataFrame({"STUDYID": list("TSST"), "SUBJID": ["1", "1", "2", "1"], "W": 0.1 + 0.2, "X": None})
    adsl = pd.DataFrame({"studyid": list("SST"), "subjid": [2, 1, 1], "AGE": [52, 51, 61], "W": 0.3, "X": [1, 2, 3]})
    studies = load(long, join=adsl, rename={"AGE": "years"})
    assert (list(studies.current.years), list(studies.current.X), studies.warnings) == (
        [61, 51, 52, 61],
        [3, 2, 1, 3],
        (),
    )


def test_unmatched_rows_are_dropped_only_on_request():
    studies = load(join=ADSL[:-2], missing="drop")
    assert list(studies.current.AGE) == [62, 63, 64, 65]
    assert "4 after join (2 left out, with no subject in the joined file; no row for 1 subject" in studies.notes[0]


def test_a_table_takes_its_study_column_from_the_joined_file():
    adsl = ADSL.assign(TRIAL=["old"] * 5 + ["new"] * 2)
    options = {"join": adsl, "rename": {"TRIAL": "trial"}, "historical_where": ["AGE < 64", "AGE >= 64"]}
    studies = load("new", ["old", "old"], table=ROWS, study="trial", used=["AGE"], **options)
    assert [list(each.AGE) for each in studies.titled.values()] == [[60, 61], [62, 63], [64, 65]]


def test_a_study_s_own_steps_come_first():
    renames = {"rename": {"A": "x"}, "historical_rename": [{"n": "x"}, {"n": "A", "A": "z"}, None]}
    recodes = {"recode": {"x": {1: 2, 2: 1}}, "historical_recode": [None, {"x": "x / 2"}, {"x": {"": 9, 3: None}}]}
    studies = load(historical=[ROWS.copy() for _ in range(3)], **renames, **recodes)
    expected = [[2, 2, 1, 1, np.nan, 3], [0, 2, 1, 3, 4, 5], [0, 0.5, 2, 1.5, 1, 2.5], [2, 2, 1, 1, 9, np.nan]]
    np.testing.assert_array_equal([each.x.astype(float) for each in studies.titled.values()], expected)
    assert list(ROWS.columns[1:3]) == ["n", "A"] and ROWS.A[0] == 1


def test_an_undefined_recoding_is_not_dropped_as_missing():
    with pytest.raises(InputError, match="infinite"):
        select_columns(load(recode={"n": "sqrt(n - 1)"}), ["n"], missing="drop")
    assert list(load(recode={"n": "sqrt(n - 1)"}, where="B == 1").current.n) == [0, 2**0.5]


def test_unused_columns_are_left_out_but_still_suggested():
    studies = load(used=["n"], join=ADSL, where="A > 0")
    assert list(studies.current.columns) == ["USUBJID", "n", "A"]
    with pytest.raises(InputError, match="Did you mean 'AGE'"):
        select_columns(studies, ["AGES"])


def test_a_plan_resamples_the_rows_that_are_kept():
    assert set(load(Planned(100), where='P == "OS"', historical_where="n > 0").current.n) == {1, 4}
    plan = Planned(50, covariates=pd.DataFrame({"AGE": [120, 240, 360]}))
    steps = {"rename": {"AGE": "n"}, "recode": {"n": "n / 12"}}
    assert set(load(plan, where="n < 25", **steps).current.n) == {10, 20}
    assert set(load(plan, where='P == "OS"', **steps).current.n) == {10, 20, 30}


def design(formula, outcome=CONTINUOUS):
    rows = ROWS.fillna({"A": 0, "B": 0}).assign(time=range(1, 7))
    return build_design(formula, load(rows, rows[:4]), outcome=outcome)


def test_logic_in_formulas():
    found = design(
        'Surv(time, A == 1 | !(P %in% c("OS", "PFS"))) ~ I(A > 0 & B == 2) + C(!n %in% c(0, 1))', TIME_TO_EVENT
    )
    assert found.names[1:] == ("I(A > 0 & B == 2)", "C(!(n %in% c(0, 1)))[T.True]")
    assert found.current.y[1].tolist() == [1, 1, 0, 0, 0, 1]
    assert found.current.x.T[1:].tolist() == [[1, 0, 1, 0, 0, 0], [0, 0, 1, 1, 1, 1]]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(A)", "C(A)"),
        ("as.factor(A)", "C(A)"),
        ("relevel(factor(A), ref='2')", "C(A, '2')"),
        ("relevel(P, 'TTR')", "C(P, 'TTR')"),
    ],
)
def test_r_s_factors(theirs, ours):
    first, second = design(f"n ~ {theirs}"), design(f"n ~ {ours}")
    assert first.names == second.names and np.array_equal(first.current.x, second.current.x)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("I(is.na(A))", "Use it in where"),
        ("factor(A, levels=2)", "Write factor"),
        ("relevel(factor(A))", "Write factor"),
        ("I(P %in% c('OS', 'PSF'))", "Did you mean 'PFS'"),
        ("I(A & B)", "not true or false"),
        ("ns(B, 2, 3)", "Write ns"),
    ],
)
def test_bad_terms(term, cause):
    with pytest.raises(InputError, match=cause):
        design(f"n ~ {term}")


def test_natural_splines_are_r_s():
    """From splines::ns(x, df=3), and its predict() at -3 and 40."""
    stack = Stack(pd.DataFrame({"x": [1, 2, 2.5, 4, 7, 8, 11, 15, 16.5, 30, -3, 40]}), 5, real=10)
    basis = np.column_stack(list(stack.columns(checked(parse_tree("ns(x, 3)"), "", term=True)).values()))
    expected = [
        [-0.0749516534691, 0.180239397055, -0.104138318298],
        [0.0042675760379, 0.627524461172, -0.354755280863],
        [-0.1613324624428, 0.382103200523, 0.779229261920],
        [0.308831970648, -0.731444141008, 0.42261217036],
        [-0.856956237753, 0.450685826257, 1.40627041150],
    ]
    np.testing.assert_allclose(basis[[1, 5, 9, 10, 11]], expected, atol=1e-10)


@pytest.fixture
def remarked(monkeypatch):
    """Every source is read with a warning on AGE and on A, and with its own unit for n."""

    def read(source, keep=None):
        frame = read_table(source, keep)
        found = [Remark("warning", f"Doubt on {name}.", name) for name in ("AGE", "A") if name in frame]
        frame.attrs["remarks"] = (*found, Remark("unit", "days" if source is ROWS else "weeks", "n"))
        return frame

    monkeypatch.setattr(run, "read_table", read)


def test_a_reader_s_remarks_follow_their_columns(remarked):
    studies = load(join=ADSL, historical_join=ADSL, rename={"AGE": "years", "A": "x"})
    assert select_columns(studies, ["x", "years"], missing="drop").warnings[:2] == ("Doubt on A.", "Doubt on AGE.")
    assert load(where="A > 1").warnings == load(recode={"n": "A / 2"}).warnings == ("Doubt on A.",)


def test_a_recoding_mends_a_difference_of_units(remarked):
    assert "in weeks" in select_columns(load(rename={"n": "time"}), ["time"]).warnings[0]
    mended = select_columns(load(historical_recode={"n": "n * 7"}), ["n"])
    assert mended.historical.n.max() == 35 and not mended.warnings


def test_north_america_outlasts_a_recoding():
    frame = pd.DataFrame({"region": pd.Categorical(["NA", "EU", "AS", None])})
    studies = load(frame, frame.copy(), recode={"region": {"EU": "Europe"}}, where='region %in% c("NA", "Europe")')
    assert list(select_columns(studies, ["region"]).current.region) == ["NA", "Europe"]
