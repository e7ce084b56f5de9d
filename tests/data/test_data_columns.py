"""Studies, planned trials, and columns that mean the same in each study."""

import json

import numpy as np
import pandas as pd
import pytest

from cbf_stan._core.errors import InputError
from cbf_stan._data import BINARY, Planned, binary, build_design, describe, load_studies, select_columns

BOTH = pd.DataFrame({"Study": [1, 1, 2, 2, 3], "y": [0, 1, 1, 1, 0], "arm": [0, 1, None, None, 0]})
PAST = pd.DataFrame({"y": [0, 1, 1, None], "Age": [40.0, 50, 60, 70], "sex": ["F", "M", "", "F"]})


def select(current, historical, **options):
    studies = load_studies(pd.DataFrame({"x": current}), pd.DataFrame({"X ": historical}))
    return select_columns(studies, ["x"], **options)


def test_one_table_with_a_study_column():
    studies = load_studies("1", [2.0, "3"], table=BOTH, study="study")
    table = select_columns(studies, ["y", "arm"], control={"ARM": "0"})
    assert table.current.to_dict("list") == {"y": [0, 1], "arm": [0, 1]}
    assert table.historical.to_dict("list") == {"y": [1, 1, 0], "arm": [0, 0, 0]}
    assert table.notes == (
        "All patients in historical study 1 are taken as controls: ARM = 0.",
        "The 2 historical studies are stacked under one delta.",
    )
    assert studies.historical[0]["arm"].isna().all()


@pytest.mark.parametrize(
    ("current", "historical", "options", "cause"),
    [
        (1, "1", {}, "named twice"),
        (1, [2, 2], {}, "named twice"),
        (1, 4, {}, "No row has '4'"),
        (1, [], {}, "at least one historical"),
        (1, Planned(5), {}, "Only the current"),
        (BOTH, 2, {}, "one label"),
        (1, 2, {"study": None}, "go together"),
        (1, 2, {"study": "trial"}, "no study column"),
        (1, 0, {"study": "arm"}, "2 missing values"),
        ("a", "b", {"table": pd.DataFrame({"study": ["a", "A", "b"]})}, "only in case"),
        (BOTH, BOTH[:0], {"table": None, "study": None}, "no rows of data in the historical"),
        (BOTH, ["a.csv", "./a.csv"], {"table": None, "study": None}, "given twice"),
    ],
)
def test_bad_studies(current, historical, options, cause):
    with pytest.raises(InputError, match=cause):
        load_studies(current, historical, **{"table": BOTH, "study": "study"} | options)


@pytest.mark.parametrize(
    ("current", "historical", "expected"),
    [
        (["1", " 2.5"], [1, 3], [1, 2.5, 1, 3]),
        ([True, False], ["TRUE", "false"], [True, False, True, False]),
        ([True, False], [0, 1], [1, 0, 0, 1]),
        (["a b ", "c"], ["c", " a\u00a0b"], ["a b", "c", "c", "a b"]),
        (["10 mg", "20 mg"], ["10 mg"], ["10 mg", "20 mg", "10 mg"]),
    ],
)
def test_types_are_reconciled(current, historical, expected):
    table = select(current, historical)
    assert [*table.current["x"], *table.historical["x"]] == expected
    assert table.current["x"].dtype == table.historical["x"].dtype
    assert not table.warnings


@pytest.mark.parametrize(
    ("current", "historical", "cause"),
    [
        (["M", "F"], [0, 1], "text in the current data .* numeric in the historical"),
        (["M", "F"], ["m", "F"], "only in case"),
        (["Arm A"], ["ArmA"], "only in case or spaces"),
        ([True], [1, 2], "other than 0 and 1"),
        ([1, 2], [1, -np.inf], "1 infinite value in the historical"),
        ([2, None, None], [3, None], r"current data \(2 in 'x'\) and the historical .*--missing drop"),
        ([1, 2], [None, None], "Every row of the historical"),
        (["1", "<5"], [1], "mixes numbers with text"),
        (["12%", "15%"], ["12%"], "units"),
        ([f"{age} yrs" for age in range(40, 60)], ["50 yrs"], "units"),
        (pd.to_datetime(["2020-01-02"]), ["2020-01-02"], "dates"),
        (pd.to_timedelta([3, 4], unit="D"), [3], "dates or times"),
        ([[1], [2]], [1], "lists"),
    ],
)
def test_irreconcilable_columns(current, historical, cause):
    with pytest.raises(InputError, match=cause):
        select(current, historical)


@pytest.mark.parametrize(
    ("current", "historical", "warned"),
    [
        ([0, 1, 1], [1, 2, 2], True),
        ([0, 1, 1], [2, 2, 2], True),
        (["M", "F"], ["Male", "Female"], True),
        (["a", "b", "c"], ["d", "e", "f"], True),
        ([0, 1, 1], [0, 0, 0], False),
        ([50, 60, 60], [40, 40, 40], False),
        (["a", "b", "c"], ["a", "d"], False),
    ],
)
def test_different_codes_are_warned_of(current, historical, warned):
    frames = [pd.DataFrame({"x": x, "y": np.arange(len(x)) % 2}) for x in (current, historical)]
    warnings = build_design("y ~ x", load_studies(*frames), outcome=BINARY).warnings
    assert any("code them the same way" in warning for warning in warnings) == warned


def test_dropped_rows_are_counted_and_take_their_levels_along():
    current = PAST.assign(sex=["F", "M", "M", "other"])
    table = select_columns(load_studies(current, PAST), ["y", "sex"], missing="drop")
    assert table.notes == (
        "Dropped 1 of 4 rows from the current data for missing values (1 in 'y').",
        "Dropped 2 of 4 rows from the historical data for missing values (1 in 'y', 1 in 'sex').",
    )
    assert list(table.current["sex"].cat.categories) == ["F", "M"]
    assert table.current["y"].dtype == np.int64


def test_names():
    frame = pd.DataFrame({"x": [1], "X": [2], "Age": [3], "AGE": [4], "y": [5]})
    studies = load_studies(frame, frame)
    assert select_columns(studies, ["X", "x", "Y"]).current.to_dict("list") == {"X": [2], "x": [1], "Y": [5]}
    for names, cause in [(["age"], "matches 2"), (["y", "Y"], "same column"), (["ages"], "Did you mean")]:
        with pytest.raises(InputError, match=cause):
            select_columns(studies, names)


def test_all_shared_columns_keep_their_gaps_and_are_described():
    table = select_columns(load_studies(PAST.assign(z=1), PAST.rename(columns=str.upper)), None)
    rows = json.loads(json.dumps(describe(table)))
    assert {row["variable"]: row["historical"] for row in rows} == {
        "Rows": "4",
        "y = 1, n (%)": "2 (66.7%)",
        "y, missing": "1",
        "Age, mean (SD)": "55 (12.91)",
        "sex = F, n (%)": "2 (66.7%)",
        "sex = M, n (%)": "1 (33.3%)",
        "sex, missing": "1",
    }


def test_the_description_lists_no_patients():
    patients = [f"P{number}" for number in range(20)]
    assert "P1" not in json.dumps(describe(select(patients, patients)))


@pytest.mark.parametrize(
    ("historical", "control", "cause"),
    [
        ({"y": [1]}, None, "--control arm=0"),
        ({"y": [1]}, {"arm": 2}, "does not occur"),
        ({"y": [1]}, {"am": 0}, "Did you mean 'arm'"),
        ({"y": [1]}, "arm=0", "must give a column"),
        ({"arm": [0, None]}, {"arm": 0}, "missing"),
    ],
)
def test_bad_controls(historical, control, cause):
    with pytest.raises(InputError, match=cause):
        select_columns(load_studies(BOTH[:2], pd.DataFrame(historical)), ["arm"], control=control)


@pytest.mark.parametrize(("no", "yes"), [("No", "Yes"), ("N", "Y"), (False, True), ("F", "T"), (0, 1)])
def test_binary_outcomes(no, yes):
    current, historical, note = binary(pd.Series([yes, no]), pd.Series([no]), "y")
    assert (current.tolist(), historical.tolist(), note) == ([1, 0], [0], f"The event is y = {yes}.")


@pytest.mark.parametrize(
    ("values", "cause"),
    [([1, 2], r"I\(y == 2\)"), (["alive", "dead"], 'y == "dead"'), ([1, None], "missing")],
)
def test_the_event_is_never_guessed(values, cause):
    with pytest.raises(InputError, match=cause):
        binary(pd.Series(values), pd.Series(values), "y")


def test_a_planned_trial_has_exact_arms_and_no_gaps():
    plan = Planned(101, allocation={"arm": {"placebo": 1, "low": 1, "high": 2}}, seed=3)
    past = [PAST, PAST.rename(columns=str.upper)]
    studies = load_studies(plan, past)
    table = select_columns(studies, ["y", "age", "sex", "arm"], missing="drop", control={"arm": "placebo"})
    assert studies.planned
    assert table.current["arm"].value_counts().to_dict() == {"high": 51, "low": 25, "placebo": 25}
    assert set(table.current["age"]) == {40, 50, 60, 70}
    pd.testing.assert_frame_equal(studies.current, load_studies(plan, past).current)
    assert not studies.current["Age"].equals(load_studies(Planned(101, seed=4), past).current["Age"])


def test_planned_covariates_are_kept_or_resampled():
    given = pd.DataFrame({"age": [21, 22, 23]})
    assert load_studies(Planned(3, covariates=given), PAST).current["age"].tolist() == [21, 22, 23]
    current = load_studies(Planned(50, covariates=given), PAST).current
    assert (len(current), list(current), set(current["age"])) == (50, ["age", "y", "sex"], {21, 22, 23})
    assert len(load_studies(Planned(7), 2, table=BOTH, study="study").current) == 7


@pytest.mark.parametrize(
    ("size", "allocation", "cause"),
    [
        (0, None, "planned size"),
        (10**9, None, "planned size"),
        (9, {0: 1, 1: 1}, "one column"),
        (9, {"arm": {0: 1, 1: 0}}, "greater than 0"),
        (9, {"arm": {1: 1, "1": 1}}, "distinct"),
        (2, {"arm": {0: 1, 1: 99}}, "without patients"),
    ],
)
def test_bad_plans(size, allocation, cause):
    with pytest.raises(InputError, match=cause):
        Planned(size, allocation=allocation)
