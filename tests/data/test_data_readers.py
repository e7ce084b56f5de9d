"""Files through the public models: the right numbers, a warning where there is doubt, and none on sound data."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers.data_files import SAMPLES, arms, sheet, used, values, write

import cbf_stan as cbf
from cbf_stan._core import limits
from cbf_stan._data import BINARY, CONTINUOUS, TIME_TO_EVENT, build_design, load_studies, read_table, select_columns
from cbf_stan._data.files import text
from cbf_stan._data.files.remarks import Remark
from cbf_stan._data.formula.terms import parse_formula


def design(formula, source, past=None, outcome=BINARY, **options):
    """Warnings that a study is given twice, or is too small, are left out."""
    columns, timed = parse_formula(formula, outcome).columns, outcome.is_timed
    studies = load_studies(source, past or source, used=columns, timed=timed, options=options)
    found = build_design(formula, studies, outcome=outcome, missing=options.get("missing", "error"))
    warned = (each for each in (*studies.warnings, *found.warnings) if "same patients" not in each)
    return found, " ".join(found.notes), " ".join(warned)


@pytest.mark.parametrize("name", ["glm.rda", "raw.rda", "ascii.rda", "native.rds"])
def test_a_frame_is_read_beside_any_r_object_and_never_from_part_of_a_file(tmp_path, name):
    assert values(SAMPLES / name, "age") == [52.5, 41, 63]
    if name in ("ascii.rda", "native.rds"):
        assert values(SAMPLES / name, "site") == ["Zürich", 'a\\b "c"', ""]
        assert values(SAMPLES / name, "dose") == [None, -np.inf, 0.1]
        assert values(SAMPLES / name, "count") == [None, 1, 2]
    if name != "glm.rda":
        whole = (SAMPLES / name).read_bytes()
        whole = whole if name == "native.rds" else gzip.decompress(whole)
        for end in range(0, len(whole) - 1, 7):
            with pytest.raises(cbf.InputError, match="cut short"):
                read_table(write(tmp_path, whole[:end], name))


def test_r_dates_are_numbers_in_a_formula_and_dates_in_a_condition():
    path = SAMPLES / "dated.rds"
    found, notes, warned = design("Surv(end - start, y) ~ 1", path, outcome=TIME_TO_EVENT)
    assert found.current.y[0].tolist() == [10, 14, 28]
    assert "days since 1970" in notes and not warned
    found, _, warned = design("y ~ start", path)
    assert found.current.x[:, 1].tolist() == [18262, 18263, 18264] and "days since 1970" in warned
    found, _, warned = design("y ~ I(seen - start)", path)
    assert found.current.x[0, 1] == 1577806200.5 - 18262 and "seconds since 1970" in warned
    found, _, warned = design("age ~ 1", path, outcome=CONTINUOUS, where='seen >= "2020-01-01"')
    assert found.current.y.tolist() == [52.5, 63] and not warned
    table = select_columns(load_studies(path, path), None)
    assert table.current["start"].tolist() == [18262, 18263, 18264] and not table.warnings
    planned, _, _ = design("y ~ I(end - start)", cbf.Planned(20), path)
    assert set(planned.current.x[:, 1]) == {10, 14, 28}


def test_r_times_in_two_units_get_a_warning_whose_fix_works():
    days, weeks = SAMPLES / "kinds.rds", SAMPLES / "weeks.rds"
    warned = design("y ~ time", days, weeks)[2]
    assert "days in the current data but in weeks" in warned and 'historical_recode={"time": "time * 7"}' in warned
    found, _, warned = design("y ~ time", days, weeks, historical_recode={"time": "time * 7"})
    assert found.historical.x[:, 1].tolist() == [7, 14, 21] and not warned


def test_one_badly_encoded_r_string_garbles_no_other():
    assert values(SAMPLES / "mixed.rds", "site") == ["Zürich", "Crohn’s", "Leeds"]
    assert values(SAMPLES / "mixed.rds", "both") == ["Zürich", "Zürich", "Leeds"]


def test_r_labels_that_contradict_their_codes():
    path = SAMPLES / "labels.rds"
    assert "0 = Event" in used(path, "status").warnings[0]
    assert not used(path, "arm", "region").warnings
    assert "'Active' is 1 in the current data but 0" in used(path, "arm", past=SAMPLES / "swapped.rds").warnings[0]


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    import pyreadstat

    def save(codes, labels):
        path = tmp_path / f"trial.{request.param}"
        frame = pd.DataFrame({"coded": codes, "time": np.arange(1.0, len(codes) + 1)})
        getattr(pyreadstat, f"write_{request.param}")(frame, str(path), variable_value_labels={"coded": labels})
        return path

    return save


@pytest.mark.parametrize(
    "words",
    ["Alive/Dead", "Censored/Event", "No/Yes", "Non-responder/Responder", "no relapse/relapse", "Absent/Present"],
)
def test_a_labelled_indicator_is_an_outcome_and_an_event(labelled, words):
    path = labelled([0, 1, 1, 0, 1], dict(enumerate(words.split("/"))))
    for formula in ("coded ~ 1", "I(coded == 1) ~ 1", "Surv(time, coded) ~ 1"):
        found, notes, warned = design(formula, path, outcome=TIME_TO_EVENT if "Surv" in formula else BINARY)
        assert np.atleast_2d(found.current.y)[-1].tolist() == [0, 1, 1, 0, 1]
        assert f"1 = {words.split('/')[1]}" in notes and not warned


def test_other_labelled_codes_are_read_by_their_labels(labelled):
    found, notes, _ = design("coded ~ 1", labelled([0, 1, 1], {0: "Yes", 1: "No"}))
    assert found.current.y.tolist() == [1, 0, 0] and "read as its labels" in notes
    with pytest.raises(cbf.InputError, match='coded == "Event"'):
        design("Surv(time, coded) ~ 1", labelled([0, 1, 1], {0: "Event", 1: "Censored"}), outcome=TIME_TO_EVENT)
    path = labelled([0, 1, 2, 1], {0: "None", 1: "Mild", 2: "Severe"})
    assert design("time ~ coded", path, outcome=CONTINUOUS)[0].names[1:] == ("coded[T.Mild]", "coded[T.Severe]")
    score = {"coded": {"None": 0, "Mild": 1, "Severe": 2}}
    assert design("time ~ I(coded)", path, outcome=CONTINUOUS, recode=score)[0].current.x[:, 1].tolist() == [0, 1, 2, 1]


@pytest.mark.parametrize(("code", "doubted"), [(-9, True), (999, True), (88, True), (0, False), (100, False)])
def test_a_labelled_code_among_measurements(labelled, code, doubted):
    assert bool(used(labelled([41, 52, code, 63], {code: "Verweigert"}), "coded").warnings) == doubted


HEADER = ["id", "arm", "resp", "age"]
PATIENTS = [[f"P{row}", "AB"[row % 2], "Y" if row % 3 else None, 40 + row] for row in range(12)]


def test_formulas_filled_below_the_last_patient_add_no_rows(tmp_path):
    rows = [[*HEADER, "bmi"], *([*row, 22] for row in PATIENTS), [None] * 4 + ["#DIV/0!"], [None] * 4 + ["#N/A"]]
    found, notes, warned = design("resp ~ arm", sheet(tmp_path, rows))
    assert len(found.current.y) == 12 and "row 14" in notes and not warned
    found, _, warned = design("resp ~ arm", sheet(tmp_path, [HEADER, ["#REF!"] * 4, *PATIENTS]))
    assert len(found.current.y) == 12 and "nothing but spreadsheet errors" in warned


def test_a_workbook_that_cannot_be_searched_for_errors_is_still_read(tmp_path, monkeypatch):
    monkeypatch.setattr("cbf_stan._data.files.error_cells._member", lambda archive, name: archive.read("absent"))
    table = used(sheet(tmp_path, [HEADER, *PATIENTS]), "age")
    assert len(table.current) == 12 and "could not be searched" in table.notes[0]


@pytest.mark.parametrize(
    "rows",
    [
        [["id", "y"], ["Patient", "Best response"], *([f"P{row}", ["CR", "PD"][row % 2]] for row in range(12))],
        [["resp"], ["Best response"], *[["CR"], ["PD"]] * 6],
        [["arm", "y", "note"], ["Treatment", "Response", "Note"], *[["A", "CR", "note"], ["B", "PD", None]] * 6],
        [HEADER, [None, None, None, "years"], *PATIENTS],
        [HEADER, ["-", "-", "-", "years"], *PATIENTS],
        [HEADER, [None, None, "-", "-"], *PATIENTS],
    ],
)
def test_rows_of_labels_in_narrow_and_sparse_tables(tmp_path, rows):
    table = read_table(sheet(tmp_path, rows))
    assert len(table) == 12 and "Row 2" in table.attrs["remarks"][0].text


@pytest.mark.parametrize(
    "rows",
    [
        [["resp"], ["Not evaluable"], *[["CR"], ["PD"]] * 6, ["Not done yet"]],
        [["resp"], ["No response"], *[["CR"], ["PD"]] * 6],
        [["age", "resp"], [None, "NE"], *[[50, "CR"], [60, "PD"]] * 6],
        [["arm"], ["Arm 4"], *[["Low"], ["High"]] * 6],
        [["stage", "flag"], *[["T1", "Y"], ["T2", None]] * 6, ["Tis", None]],
        [["arm"], ["Arm C"], *[["Arm A"], ["Arm B"]] * 6],
        [["name", "arm", "resp"], ["Ann", "High", "CR"], *([name * 3, "Low", "PD"] for name in "BCDEFGHIJ")],
        [["resp", "age"], *[["CR", 50], ["PD", 60]] * 6, ["SD", 70]],
        [["name", "events"], *([name * 3, 1] for name in "BCDEFGHIJ"), ["Max", 9]],
    ],
)
def test_rare_first_and_last_patients_stay(tmp_path, rows):
    table = read_table(sheet(tmp_path, rows))
    assert (len(table), table.attrs["remarks"]) == (len(rows) - 1, ())


@pytest.mark.parametrize(
    "notes", [[["Confidential"]], [[1, "Age at entry in years"]], [[], ["Note", "by Ann", "checked by Bob"]]]
)
def test_footnotes_are_no_patients_without_the_flag(tmp_path, notes):
    found, said, warned = design("resp ~ 1", sheet(tmp_path, [HEADER, *PATIENTS, *notes]))
    assert len(found.current.y) == 12 and "of notes at the end" in said and not warned


def test_a_footnote_under_a_single_column(tmp_path):
    assert values(sheet(tmp_path, [["y"], ["CR"], [], ["PD"], [], ["* By RECIST"]]), "y") == ["CR", None, "PD"]


@pytest.mark.parametrize(
    "below",
    [
        [[], ["Mean", None, 0.7, 45.5], ["SD", None, 0.5, 3.6]],
        [["Total (n=12)", None, 8, 546]],
        [["Total", None, 8, 546], ["* Age at entry"]],
    ],
)
def test_rows_of_statistics_are_no_patients(tmp_path, below):
    found, _, warned = design("age ~ 1", sheet(tmp_path, [HEADER, *PATIENTS, *below]), outcome=CONTINUOUS)
    assert found.current.y.tolist() == list(range(40, 52)) and "totals or other statistics" in warned


@pytest.mark.parametrize("word", [None, "Summe"])
def test_a_total_under_another_name(tmp_path, word):
    assert (
        "sum of the rows above" in used(sheet(tmp_path, [HEADER, *PATIENTS, [word, None, 8, 546]]), "age").warnings[0]
    )


def test_codes_stored_as_text_get_a_note(tmp_path):
    def notes(source):
        found, said, _ = design("y ~ loc", source)
        assert found.names == ("Intercept", "loc")
        return "one slope" in said

    def lines(*codes):
        return "y,loc\n" + "".join(f"{row % 2},{code}\n" for row, code in enumerate(codes * 8))

    assert notes(write(tmp_path, lines("001", "002", "010")))
    assert notes(write(tmp_path, lines('"101"', '"205"', '"310"')))
    assert not notes(write(tmp_path, lines(101, 205, 310)))
    for kind in (str, int):
        rows = [[row % 2, kind(code)] for row, code in enumerate([101, 205, 310] * 8)]
        assert notes(sheet(tmp_path, [["y", "loc"], *rows])) == (kind is str)


def test_parquet_says_when_it_has_lost_a_factor(tmp_path):
    pd.DataFrame({"y": [0, 1, 1], "dose": pd.Categorical([10, 5, 0], [10, 5, 0])}).to_parquet(tmp_path / "a.parquet")
    assert "C(dose)" in design("y ~ dose", tmp_path / "a.parquet")[1]


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [("cp932", "A群 B群"), ("cp949", "남 여"), ("cp949", "A군 B군"), ("cp1251", "А Б"), ("cp1251", "I_ст II_ст")],
)
def test_short_foreign_levels_are_not_taken_for_western(tmp_path, encoding, levels):
    table = used(write(tmp_path, arms(levels.split(), encoding)), "arm")
    assert table.current["arm"].tolist() == levels.split() or "State its encoding" in table.warnings[0]


ODD_CELLS = ["", " ", "NA", "1,5", "2.25", '"a,b"', '"a""b"', ' "a,b"', '"a" ', '"a"b', 'a"b', '"a\nb"', "#REF!", "é"]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_long_files_read_the_same_in_bulk_as_line_by_line(tmp_path, monkeypatch, delimiter):
    def outcome(path):
        try:
            table = read_table(path, {"x", "z"}.__contains__)
        except cbf.InputError as error:
            return str(error)
        return table.astype(str).to_csv(), list(table.dtypes), table.attrs

    rng, bulk, taken = np.random.default_rng(1), text.read_bulk, []
    for case in range(60):
        rows = [["id", "x", "other", "z"], *([f"P{row}", "1.234", "7", "a"] for row in range(450))]
        for _ in range(case % 3):
            rows[rng.integers(201, 451)][rng.integers(4)] = rng.choice(ODD_CELLS)
        rows.insert(rng.integers(201, 451), [[], [""] * 4, ["\xa0"] * 4, ['""'] * 4, ["P", "1"]][case % 5])
        rows += [[["* A note", "", "", ""]], [["Total", "9", "", ""]], [[]], []][case % 4]
        path = write(tmp_path, ["\n", "\r\n", "\r"][case % 7 % 3].join(map(delimiter.join, rows)))
        monkeypatch.setattr(text, "read_bulk", lambda *given: taken.append(bulk(*given)) or taken[-1])
        fast = outcome(path)
        monkeypatch.setattr(text, "read_bulk", lambda *given: None)
        assert outcome(path) == fast
    assert sum(each is not None for each in taken) > 15


def test_one_row_too_many_is_refused_before_any_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 1000)
    assert len(read_table(write(tmp_path, "Title\n\nx,z\n" + "1,a\n" * 1000))) == 1000
    monkeypatch.delattr(text, "read_bulk")
    with pytest.raises(cbf.InputError, match="limit of 1,000"):
        read_table(write(tmp_path, "x,z\n" + "1,a\n" * 1001))


def test_too_many_rows_in_a_transport_file_are_told_from_its_size(tmp_path, monkeypatch):
    import pyreadstat

    monkeypatch.setattr(limits, "ROWS", 1000)
    for version in (5, 8):
        for rows in (1000, 1001):
            frame = pd.DataFrame({"y": np.ones(rows), "arm": "A"})
            pyreadstat.write_xport(frame, str(tmp_path / f"{rows}.xpt"), file_format_version=version)
        assert len(read_table(tmp_path / "1000.xpt")) == 1000
        with pytest.raises(cbf.InputError, match=r"rows in \S*1001.xpt"):
            read_table(tmp_path / "1001.xpt")


def test_the_longest_sheet_is_suggested(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Trial 7"]}).to_excel(book, sheet_name="Read me")
        pd.DataFrame(PATIENTS, columns=HEADER).to_excel(book, sheet_name="Data")
    with pytest.raises(cbf.InputError, match="xlsx#Data"):
        read_table(tmp_path / "a.xlsx")


def test_a_readers_warning_reaches_the_user(tmp_path):
    path = sheet(tmp_path, [HEADER, ["Patient", "Treatment", "Response", "Age"], *PATIENTS])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cbf.GLM("resp ~ arm", path, pd.DataFrame({"resp": [0, 1, 1] * 4, "arm": "A"}), family="logistic")
    assert [str(each.message)[:19] for each in caught] == ["Row 2 of trial.xlsx"]


@pytest.mark.parametrize(("formula", "column"), [("y ~ time", "time"), ("y ~ months", "months")])
def test_one_recoding_of_every_study_does_not_hide_their_units(formula, column):
    studies, recode = (SAMPLES / "kinds.rds", SAMPLES / "weeks.rds"), {column: "time / 30"}
    assert '{"time": "time * 7"}' in design(formula, *studies, recode=recode)[2]
    assert not design(formula, *studies, recode=recode, historical_recode={"time": "time * 7"})[2]


def test_recoding_swapped_codes_ends_their_warning():
    studies = SAMPLES / "labels.rds", SAMPLES / "swapped.rds"
    assert "'Active' is 1" in design("arm ~ 1", *studies)[2]
    assert not design("arm ~ 1", *studies, historical_recode={"arm": {0: 1, 1: 0}})[2]


def test_a_level_in_full_width_letters_is_no_silent_arm():
    frame = pd.DataFrame({"y": [0, 1, 1] * 8, "arm": ["Placebo", "Drug"] * 11 + ["Ｐｌａｃｅｂｏ"] * 2})
    assert "'Ｐｌａｃｅｂｏ' in" in design("y ~ arm", frame)[2]


def test_a_stated_unit_is_not_also_guessed():
    rng = np.random.default_rng(1)
    frames = [pd.DataFrame({"y": [0, 1] * 30, "time": rng.uniform(70, 90, 60) / days}) for days in (1, 7)]
    studies = load_studies(*frames)
    assert "may be in different units" in build_design("y ~ time", studies, outcome=BINARY).warnings[0]
    for frame, unit in zip((studies.current, *studies.historical), ("days", "weeks"), strict=True):
        frame.attrs["remarks"] = (Remark("unit", unit, "time"),)
    (warning,) = build_design("y ~ time", studies, outcome=BINARY).warnings
    assert "time * 7" in warning
