"""Endpoints derived from dates, codes and R's functions have the values that a statistician would work out by hand."""

import numpy as np
import pandas as pd
import pytest

from cbf_stan._core.errors import InputError
from cbf_stan._data import CONTINUOUS, TIME_TO_EVENT, Planned, build_design, load_studies

START = pd.Series(pd.to_datetime(["2020-01-15", "2020-02-20", "2020-03-01", "2020-12-25"]))
DAYS = [10, 45, 366, 7]
TRIAL = pd.DataFrame(
    {
        "STARTDT": START,
        "ADT": START + pd.to_timedelta(DAYS, unit="D"),
        "y": [1, 0, 1, 0],
        "x": [0, 10, 20, 30],
        "gap": [5, None, 25, None],
        "CNSR": [0, 1, 2, 0],
        "flag": [True, False, False, True],
    }
)


def design(formula, frame=TRIAL, past=None, missing="error", **steps):
    studies = load_studies(frame, frame if past is None else past, options=steps, timed=True)
    outcome = TIME_TO_EVENT if "Surv" in formula else CONTINUOUS
    return build_design(formula, studies, outcome=outcome, missing=missing)


def kept(where, frame=TRIAL):
    return load_studies(frame, frame, options={"where": where}).current["x"].tolist()


def recoded(expression, frame=TRIAL):
    column = load_studies(frame, frame, options={"recode": {"y": expression}}).current["y"]
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("where", ["(a - b) / b * 100 <= -30", "(a - b) / b * 100 + 30 <= 0", "a / b == 0.7"])
def test_a_fall_of_thirty_per_cent_meets_its_threshold(where):
    assert kept(where, pd.DataFrame({"x": [1, 2], "a": [4.9, 4.9000001], "b": 7})) == [1]


def test_values_that_truly_differ_stay_apart():
    assert kept(
        "a > b", pd.DataFrame({"x": [1, 2, 3], "a": [2**53, 1e-20, 1e12 + 0.5], "b": [2**53 - 1, 0, 1e12]})
    ) == [1, 2, 3]


@pytest.mark.parametrize(
    "spelling",
    [None, "%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%d%b%Y", "%d-%b-%Y", "%b %d, %Y", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y"],
)
def test_dates_make_a_time_in_days(spelling):
    frame = TRIAL.assign(**{name: TRIAL[name].dt.strftime(spelling) for name in ("ADT", "STARTDT") if spelling})
    result = design('survival::Surv(ADT - STARTDT + 1, y, type="right") ~ 1', frame, TRIAL)
    assert result.current.y[0].tolist() == result.historical.y[0].tolist() == [11, 46, 367, 8]
    assert recoded("ADT - STARTDT", frame) == DAYS
    assert kept("ADT - STARTDT > 10", frame) == [10, 20]
    assert kept('ADT == "2020-01-25"', frame) == [0]
    censored = 'Surv(pmin(ADT, as.Date("2021-01-01")) - STARTDT, y) ~ 1'
    assert design(censored, frame).current.y[0].tolist() == [10, 45, 306, 7]


def test_studies_from_different_years_draw_no_warning():
    rng = np.random.default_rng(1)

    def study(year):
        start = pd.Timestamp(year, 1, 1) + pd.to_timedelta(rng.integers(300, size=200), unit="D")
        end = start + pd.to_timedelta(rng.integers(1, 400, size=200), unit="D")
        return pd.DataFrame({"STARTDT": start, "ADT": end, "y": rng.integers(2, size=200)})

    assert design("Surv(ADT - STARTDT + 1, y) ~ 1", study(2022), study(2005)).warnings == ()


def test_a_formula_matches_a_date_by_its_day():
    assert design('y ~ I(ADT == "2020-01-25")').current.x[:, 1].tolist() == [1, 0, 0, 0]


def test_a_study_with_no_deaths_has_a_time():
    assert recoded("pmin(DTHDT, ADT, na.rm=T) - STARTDT", TRIAL.assign(DTHDT=None)) == DAYS


def test_an_interval_made_by_recode_is_a_factor():
    names = design("y ~ x", recode={"x": "cut(x, c(-1, 10, 40))"}).names
    assert names == ("Intercept", "x[T.(10,40]]")


def test_durations_are_days():
    frame = TRIAL.assign(time=pd.to_timedelta([12, 24, 48, 60], unit="h"))
    assert design("Surv(time, y) ~ 1", frame).current.y[0].tolist() == [0.5, 1, 2, 2.5]
    assert kept("time > 1", frame) == [20, 30]


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (["01/02/2021"] * 4, "ambiguous"),
        (["13/02/2021", "02/13/2021"] * 2, "day first and with the month first"),
        (["2021-02-30", "2021-02-01"] * 2, "not whole dates"),
        ([22_000] * 4, "Both must be saved as dates"),
    ],
)
def test_doubtful_dates_are_refused(dates, cause):
    with pytest.raises(InputError, match=cause):
        design("Surv(ADT - STARTDT, y) ~ 1", TRIAL.assign(ADT=dates))


@pytest.mark.parametrize("formula", ["Surv(ADT, y) ~ 1", "y ~ ADT", "y ~ log(ADT)", "Surv(ADT - x, y) ~ 1"])
def test_a_date_alone_gets_advice_that_works(formula):
    with pytest.raises(InputError, match="Subtract one date") as error:
        design(formula)
    assert "C(" not in str(error.value)
    assert design('y ~ I(STARTDT - "2020-01-01")').current.x[:, 1].tolist() == [14, 50, 60, 359]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("ifelse(gap > 10, 1, 0)", [0, None, 1, None]),
        ("ifelse(is.na(gap), x, gap)", [5, 10, 25, 30]),
        ("ifelse(x > 10, NA, x)", [0, 10, None, None]),
        ('ifelse(x > 10, "high", ifelse(x > 0, "low", "none"))', ["none", "low", "high", "high"]),
        ("pmin(x, gap)", [0, None, 20, None]),
        ("pmax(x, gap, na.rm=TRUE)", [5, 10, 25, 30]),
        ("pmin(ADT, STARTDT)", START.tolist()),
        ("cut(x, c(0, 10, Inf))", [None, "(0,10]", "(10,Inf]", "(10,Inf]"]),
        ("cut(x, c(0, 10, 30), include.lowest=TRUE)", ["[0,10]", "[0,10]", "(10,30]", "(10,30]"]),
        ('cut(x, breaks=c(-Inf, 10, 30), labels=c("a", "b"), right=FALSE)', ["a", "b", "b", None]),
        ("cut(x / 100 + 0.2, c(0, 0.3, 1), labels=FALSE)", [1, 1, 2, 2]),
        ('cut(x, c(-1, 10, 30), c("a", "b")) == "b"', [0, 0, 1, 1]),
    ],
)
def test_functions_follow_r(expression, expected):
    assert recoded(expression) == expected


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ifelse(x > 0, log10(x / 10), -1)", [-1, 0, np.log10(2), np.log10(3)]),
        ("ifelse(is.na(gap), x, gap)", [5, 10, 25, 30]),
        ("pmax(x, gap, na.rm=TRUE)", [5, 10, 25, 30]),
        ('ifelse(x > 10, "high", "low")', [1, 1, 0, 0]),
        ("cut(x, c(-Inf, 0, 50, 60))", [0, 1, 1, 1]),
        ("cut(x, 2)", [0, 0, 1, 1]),
        ('C(cut(x, c(-1, 0, 50), c("a", "b")), "b")', [1, 0, 0, 0]),
    ],
)
def test_functions_in_a_formula(term, expected):
    result = design(f"y ~ {term}")
    assert result.current.x[:, 1:].ravel() == pytest.approx(expected)
    assert design(f"y ~ {term}", Planned(40), TRIAL).historical.x == pytest.approx(result.historical.x)


def test_a_value_outside_the_breaks_is_missing():
    with pytest.raises(InputError, match="Values are missing"):
        design("y ~ cut(x, c(0, 10, 30))")
    assert design("y ~ cut(x, c(0, 10, 30))", missing="drop").current.y.tolist() == [0, 1, 0]


def test_a_time_ends_at_death_or_at_the_last_visit():
    frame = TRIAL.assign(DTHDT=(START + pd.Timedelta(days=2)).where(TRIAL.y == 1), DTHFL=["Y", "", "Y", ""])
    for end in ('ifelse(DTHFL == "Y", DTHDT, ADT)', "pmin(DTHDT, ADT, na.rm=TRUE)"):
        assert design(f"Surv({end} - STARTDT, y) ~ 1", frame).current.y[0].tolist() == [2, 45, 2, 7]


@pytest.mark.parametrize(
    ("event", "steps"),
    [
        ("CNSR != 1", {}),
        ("ifelse(CNSR == 1, 0, 1)", {}),
        ("censor %in% c(0, 2)", {"rename": {"CNSR": "censor"}}),
        ("y", {"recode": {"y": "CNSR != 1"}}),
        ("y", {"historical_recode": {"y": "!(CNSR == 1)"}}),
        ("CNSR == 0", {"recode": {"CNSR": "CNSR == 1"}}),
    ],
)
def test_censored_patients_among_the_events_get_a_warning(event, steps):
    assert "= 2 as an event" in " ".join(design(f"Surv(x, {event}) ~ 1", **steps).warnings)


@pytest.mark.parametrize("steps", [{}, {"recode": {"CNSR": {2: 1}}}])
def test_the_advised_event_is_sound(steps):
    result = design("Surv(x, CNSR == 0) ~ 1", **steps)
    assert result.current.y[1].tolist() == [1, 0, 0, 1] and "as an event" not in " ".join(result.warnings)


def test_a_logical_column_without_its_margin_gets_a_warning():
    assert "write x:C(flag)" in " ".join(design("y ~ x:flag").warnings)
    assert design("y ~ x:C(flag)").current.x[:, 1:].T.tolist() == [[0, 10, 20, 0], [0, 0, 0, 30]]
    for formula in ("y ~ x:C(flag)", "y ~ x * flag", "y ~ x + x:flag"):
        assert "R's model" not in " ".join(design(formula).warnings)


@pytest.mark.parametrize("term", ["cluster(CNSR)", "frailty.gaussian(CNSR)", "(1 | CNSR)", "tt(x)"])
def test_unsupported_terms_name_the_way_forward(term):
    with pytest.raises(InputError, match=r"not supported.*CustomModel"):
        design(f"Surv(x, y) ~ {term}")
    assert len(design("Surv(x, y) ~ C(CNSR)").names) == 3


def test_other_kinds_of_censoring_name_the_limit():
    with pytest.raises(InputError, match="only right censoring"):
        design('Surv(x, y, type="left") ~ 1')


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".sav", ".xpt"])
def test_dates_in_files_make_a_time(suffix, tmp_path):
    import pyreadstat

    frame = TRIAL[["y"]].assign(ADT=TRIAL.ADT.dt.date, STARTDT=START.dt.date)
    path = str(tmp_path / f"trial{suffix}")
    writers = {".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav, ".xpt": pyreadstat.write_xport}
    writers.get(suffix, pd.DataFrame.to_csv)(frame, path)
    assert design("Surv(ADT - STARTDT + 1, y) ~ 1", path).current.y[0].tolist() == [11, 46, 367, 8]


def deaths(blank=0):
    """Return 60 simulated patients, of whom two in three die, with the first `blank` dates of death left out."""
    rows = pd.DataFrame({"AVAL": np.arange(1, 61) * 10, "CNSR": [0, 0, 1] * 20, "STARTDT": START[0]})
    rows["LSTDT"] = rows.STARTDT + pd.to_timedelta(rows.AVAL, unit="D")
    died = rows.CNSR == 0
    return rows.assign(DTHFL=np.where(died, "Y", ""), DTHDT=rows.LSTDT.where(died & (died.cumsum() > blank)))


HISTORY = deaths().assign(AVAL=lambda rows: rows.AVAL + 1, STARTDT=START[0] - pd.Timedelta(days=1))
HISTORY[["LSTDT", "DTHDT"]] += pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("outcome", "blank", "words"),
    [
        ("I(DTHDT - STARTDT <= 365)", 0, "ifelse(is.na(DTHDT), 0, "),
        ('Surv(ifelse(DTHFL == "Y", DTHDT, LSTDT) - STARTDT + 1, DTHFL == "Y")', 2, "depend on the outcome"),
    ],
)
def test_dropping_rows_for_their_outcome_is_not_advised(outcome, blank, words):
    with pytest.raises(InputError) as error:
        design(f"{outcome} ~ 1", deaths(blank))
    assert words in str(error.value) and 'missing="drop"' not in str(error.value)
    assert words in " ".join(design(f"{outcome} ~ 1", deaths(blank), missing="drop").warnings)


def test_a_few_missing_outcomes_draw_no_warning():
    frame = deaths().assign(AVAL=lambda rows: rows.AVAL.where(rows.index % 30 > 0))
    for outcome in ("AVAL", "Surv(AVAL, CNSR == 0)"):
        assert design(f"{outcome} ~ 1", frame, HISTORY, missing="drop").warnings == ()


@pytest.mark.parametrize(
    ("time", "event"),
    [
        ("pmin(AVAL, 365)", "CNSR == 0"),
        ("pmin(365, AVAL) / 7", "DTHFL"),
        ("ifelse(AVAL > 365, 365, AVAL)", "1 - CNSR"),
        ("pmin(DTHDT, LSTDT, STARTDT + 365, na.rm=TRUE) - STARTDT", "!is.na(DTHDT)"),
    ],
)
def test_events_after_a_cap_get_advice_that_works(time, event):
    (warning,) = design(f"Surv({time}, {event}) ~ 1", deaths(), HISTORY).warnings
    mended = design(f"Surv({time}, {warning.partition('Write the event as ')[2][:-1]}) ~ 1", deaths(), HISTORY)
    assert mended.warnings == () and mended.current.y[1].tolist() == [1, 1, 0] * 12 + [0] * 24


@pytest.mark.parametrize(("event", "count"), [("!is.na(DTHDT)", 40), ("!is.na(DTHDT) & DTHDT - STARTDT <= 365", 24)])
def test_a_recorded_date_is_an_event(event, count):
    flags = design(f"Surv(AVAL, {event}) ~ 1", deaths()).current.y[1]
    assert (len(flags), flags.sum()) == (60, count)
