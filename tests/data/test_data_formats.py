"""What each format stores beside its values: classes, labels, encodings and margins. All data are made up."""

import gzip
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers.data_files import SAMPLES, arms, sheet, used, values, write

from cbf_stan._core import limits
from cbf_stan._core.errors import InputError
from cbf_stan._data import read_table
from cbf_stan._data.files import text
from cbf_stan._data.files.error_cells import error_cells

KINDS = SAMPLES / "kinds.rds"


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("day", [pd.Timestamp("2020-01-31"), None, pd.Timestamp("1959-12-31")]),
        ("stamp", [pd.Timestamp("2020-01-31 10:30"), None, pd.Timestamp("2021-06-01")]),
        ("clock", [pd.Timestamp("2020-01-31 10:30"), None, pd.Timestamp("2021-06-01")]),
        ("time", [7, 14, 21]),
        ("score", [3, None, None]),
        ("answer", ["a", None, "b"]),
        ("code", ["10", None, "100000"]),
        ("scaled", [-1, 0, 1]),
        ("flag", [True, None, False]),
    ],
)
def test_r_classes(column, expected):
    assert values(KINDS, column) == expected


@pytest.mark.parametrize("column", ["matrix", "surv", "list", "frame"])
def test_r_columns_that_are_no_covariate_matter_only_when_used(column):
    table = used(KINDS, "age")
    assert (table.current["age"].tolist(), table.notes, table.warnings) == ([52.5, 41, 63], (), ())
    with pytest.raises(InputError, match="one value a row"):
        used(KINDS, column)


def test_r_times_have_a_unit():
    assert "is a time in days" in used(KINDS, "time").notes[0]
    assert used(KINDS, "age", past=SAMPLES / "weeks.rds").historical["age"].tolist() == [52.5, 41, 63]


def test_r_level_na_is_a_level_and_labelled_codes_are_explained():
    region = used(KINDS, "region", missing="drop").current["region"]
    assert region.tolist() == list(region.cat.categories) == ["NA", "EU"]
    assert "9 = Unknown" in used(KINDS, "grade").warnings[0]
    with pytest.raises(InputError, match="1 in 'dose'"):
        used(pd.DataFrame({"dose": pd.Categorical(["1", "NA", "2"])}), "dose")


def test_r_workspaces_encodings_and_size(monkeypatch):
    assert values(SAMPLES / "workspace.rda", "age") == [52.5, 41, 63]
    for column in ("site", "marked"):
        assert values(SAMPLES / "windows.rds", column) == ["Zürich", "Crohn’s", "Leeds"]
    assert "#cp1251" in used(SAMPLES / "cyrillic.rds", "sex").warnings[0]
    assert values(f"{SAMPLES / 'cyrillic.rds'}#cp1251", "sex") == ["м", "ж", "м"]
    monkeypatch.setattr(limits, "FILE_BYTES", KINDS.stat().st_size)
    with pytest.raises(InputError, match="expands to more"):
        read_table(KINDS)


@pytest.mark.parametrize("name", ["coded.sav", "coded.dta"])
def test_spss_and_stata(tmp_path, name):
    path = SAMPLES / name
    assert values(path, "score") == [3, None, None]
    assert pd.to_datetime(values(path, "day")).equals(pd.to_datetime(["2020-01-31", None, "1959-12-31"]))
    table = used(path, "arm", "pain")
    assert table.current.to_dict("list") == {"arm": ["Active", "Placebo", "Active"], "pain": [0, 4, 10]}
    assert list(table.current["arm"].cat.categories) == ["Placebo", "Active"]
    assert "10 = Worst" in table.notes[1] and not table.warnings
    with pytest.raises(InputError, match="cut short"):
        read_table(write(tmp_path, path.read_bytes()[:-30], name))


ARMS = {
    "gbk": ["安慰剂", "试验药物", "对照组", "标准治疗", "完全缓解", "北京"],
    "cp932": ["プラセボ", "実薬を投与", "対照群"],
    "cp949": ["위약", "시험약", "대조군"],
    "cp1251": ["Плацебо", "Препарат", "Контроль"],
}


@pytest.mark.parametrize("encoding", ARMS)
def test_other_encodings_are_detected(tmp_path, encoding):
    table = used(write(tmp_path, arms(ARMS[encoding], encoding)), "arm")
    assert table.current["arm"].tolist() == ARMS[encoding]
    assert "is read as" in table.notes[0] and not table.warnings


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [("gbk", "男 女"), ("cp932", "男 女"), ("cp949", "남 여"), ("cp1251", "м ж"), ("cp1253", "Άνδρας Γυναίκα")],
)
def test_an_unsure_encoding_is_asked_for(tmp_path, encoding, levels):
    path = write(tmp_path, arms(levels.split(), encoding))
    try:
        said = used(path, "arm").warnings[0]
        assert not used(path, "y").warnings
    except InputError as error:
        said = str(error)
    assert "State its encoding" in said
    table = used(f"{path}#{encoding}", "arm")
    assert (table.current["arm"].tolist(), table.warnings) == (levels.split(), ())


def test_unknown_and_wrong_encodings(tmp_path):
    path = write(tmp_path, arms(["a", "b"], "gbk", "性别"))
    with pytest.raises(InputError, match=r"column names .* unknown encoding"):
        read_table(path, {"性别"}.__contains__)
    for part, cause in [("utf-8", "not text in utf-8"), ("hex", "not an encoding")]:
        with pytest.raises(InputError, match=cause):
            read_table(f"{path}#{part}")


@pytest.mark.parametrize(
    "levels",
    [
        "Größe Maße",
        "µg/L °C",
        "é à",
        "São Conceição",
        "Crohn’s “x”",
        "± ½",
        "Þórður Ísafjörður",
        "sí Sääksjärvi",
        "€ –",
    ],
)
def test_western_text_stays_windows_1252(tmp_path, levels):
    table = used(write(tmp_path, arms(levels.split(), "cp1252")), "arm")
    assert (table.current["arm"].tolist(), table.notes, table.warnings) == (levels.split(), (), ())


@pytest.mark.parametrize("suffix", [".xpt", ".dta"])
def test_encodings_of_files_that_name_none(tmp_path, suffix):
    import pyreadstat

    path, stored = tmp_path / f"trial{suffix}", [level.encode("cp1251") for level in ARMS["cp1251"]]
    frame = pd.DataFrame({"arm": ["a" * 7, "b" * 8, "c" * 8]}, dtype=object)
    pyreadstat.write_xport(frame, str(path)) if suffix == ".xpt" else frame.to_stata(path, version=117)
    raw = path.read_bytes()
    for old, new in zip(frame["arm"], stored, strict=True):
        raw = raw.replace(old.encode(), new)
    path.write_bytes(raw)
    assert values(path, "arm") == values(f"{path}#cp1251", "arm") == ARMS["cp1251"]


def test_gzipped_text(tmp_path, monkeypatch):
    packed = gzip.compress(b"y;age\n" + b"1;52,5\n" * 500)
    assert values(write(tmp_path, packed, "trial.CSV.gz"), "age") == [52.5] * 500
    with pytest.raises(InputError, match="cut short"):
        read_table(write(tmp_path, packed[:-9], "cut.csv.gz"))
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="expands to more than the limit of 1,000"):
        read_table(tmp_path / "trial.CSV.gz")


def test_arrow_dictionaries_keep_their_order(tmp_path):
    import polars as pl
    import pyarrow as pa
    from pyarrow import parquet

    order, arm = ["placebo", "drug"], ["drug", "placebo", "drug"]
    table = pa.table({"arm": pa.DictionaryArray.from_arrays([1, 0, 1], order)})
    held, enum = (
        table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"arm": pl.Series(arm, dtype=pl.Enum(order))}),
    )
    parquet.write_table(table, tmp_path / "arrow.parquet", row_group_size=1)
    held.to_parquet(tmp_path / "held.parquet")
    table.to_pandas().to_parquet(tmp_path / "pandas.parquet")
    enum.write_parquet(tmp_path / "polars.parquet", row_group_size=1)
    for source in (held, enum, enum.lazy(), *tmp_path.iterdir()):
        column = used(source, "arm").current["arm"]
        assert (column.tolist(), list(column.cat.categories)) == (arm, order), source


HEADER = ["id", "arm", "resp", "age"]
PATIENTS = [[f"P{row}", "AB"[row % 2], ["CR", "PD"][row // 3], 40 + row] for row in range(6)]


@pytest.mark.parametrize("width", [3, 4])
def test_a_row_of_labels_is_no_patient(tmp_path, width):
    rows = [HEADER, ["Patient", "Treatment arm", "Best response", "Age (years)"], *PATIENTS]
    table = used(sheet(tmp_path, [[], [], *(row[:width] for row in rows)]), "arm", "resp")
    assert table.current["arm"].tolist() == list("ABABAB")
    assert table.warnings[0].startswith("Row 4 of trial.xlsx is skipped")


@pytest.mark.parametrize(
    "notes",
    [[["* Age at entry"]], [[], ["Exported by Ann"]], [["Note:", "CR is complete response"], ["PD = progression"]]],
)
def test_footnotes_are_no_patients(tmp_path, notes):
    table = used(sheet(tmp_path, [HEADER, *PATIENTS, *notes]), "age")
    assert table.current["age"].tolist() == list(range(40, 46))
    assert "of notes at the end" in table.notes[0] and not table.warnings
    assert len(read_table(sheet(tmp_path, [HEADER, *PATIENTS, ["Total", None, None, 255], *notes]))) == 6


@pytest.mark.parametrize("odd", [["P9"], ["P9", "C", "SD", "unknown"], ["X", "A", "NE", "unknown"], [None, "A"]])
def test_an_odd_patient_is_neither_a_label_nor_a_footnote(tmp_path, odd):
    table = read_table(sheet(tmp_path, [HEADER, odd, *PATIENTS, [], odd]))
    assert (len(table), table.attrs["remarks"]) == (8, ())


def test_error_cells_are_not_just_missing(tmp_path):
    rows = [[], [], HEADER, *PATIENTS, ["P7", "#REF!", "#N/A", "#DIV/0!"]]
    path = sheet(tmp_path, [[None, *row] for row in rows])
    for column, cause in [("age", "#DIV/0! in row 10"), ("arm", "#REF! in row 10"), ("resp", "Values are missing")]:
        with pytest.raises(InputError, match=cause):
            used(path, column)
    assert "#DIV/0!" in used(path, "age", missing="drop").warnings[0]
    assert not used(path, "id").warnings


def test_error_cells_in_other_spreadsheets(tmp_path):
    with zipfile.ZipFile(tmp_path / "trial.ods", "w") as archive:
        archive.writestr(
            "content.xml",
            '<d xmlns:t="t" xmlns:c="c"><t:table t:name="S"><t:table-row t:number-rows-repeated="2"/><t:table-row>'
            '<t:table-cell t:number-columns-repeated="3"/><t:table-cell c:value-type="error"><t:p>#REF!</t:p>'
            "</t:table-cell></t:table-row></t:table></d>",
        )
    with zipfile.ZipFile(tmp_path / "trial.xlsb", "w") as archive:
        entry = bytes(8) + b"".join(struct.pack("<I", len(s)) + s.encode("utf-16-le") for s in ("rId1", "S"))
        archive.writestr("xl/workbook.bin", b"\x9c\x01" + bytes([len(entry)]) + entry)
        archive.writestr("xl/_rels/workbook.bin.rels", '<r><l Id="rId1" Target="s.bin"/></r>')
        archive.writestr("xl/s.bin", struct.pack("<BBI", 0, 4, 2) + struct.pack("<BBIIB", 3, 9, 3, 0, 23))
    for name in ("trial.ods", "trial.xlsb"):
        assert list(error_cells(tmp_path / name, "S")) == [(2, 3, "#REF!")]
    with pytest.raises(InputError, match="#DIV/0! in row 3"):
        used(SAMPLES / "errors.xls", "age")


def test_every_format_reads_only_the_wanted_columns(tmp_path):
    import polars as pl
    import pyreadstat

    frame = pd.DataFrame({"y": [1.0, 0, 1], "age": [52.5, 41, 63]})
    frame.to_csv(tmp_path / "a.csv")
    frame.to_excel(tmp_path / "a.xlsx")
    frame.set_axis([5, 3, 9]).to_parquet(tmp_path / "a.parquet")
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"))
    for source in (*tmp_path.iterdir(), frame, pl.from_pandas(frame), KINDS, *SAMPLES.glob("coded.*")):
        table = read_table(source, "age".__eq__)
        assert table.to_dict("list") == {"age": [52.5, 41, 63]}
        assert table.attrs["columns"] == list(read_table(source).columns)
        assert read_table(source, "none".__eq__).shape == (3, 0)


def test_unread_columns_still_count_in_the_checks(tmp_path, monkeypatch):
    monkeypatch.setattr("cbf_stan._data.files.rows._SAMPLE_CELLS", 0)
    assert read_table(write(tmp_path, "x;z\n1,234;0,5\n2;1\n"), "x".__eq__)["x"].tolist() == [1.234, 2]
    for content, cause in [
        ("x\tz\n" + "1.234\t1\n" * 500 + "2\t0,5\n", "ambiguous"),
        ("x,z\n1,2\n3,4,5\n", "Line 3"),
        ("id,x\na,1\nb,2\nTotal,3\n", "summary"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_table(write(tmp_path, content), "x".__eq__)
    assert len(read_table(write(tmp_path, "id,x\nTotal,1\nb,2\nTotal,3\n"), "x".__eq__)) == 3


def test_too_many_rows_are_refused_before_any_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 1000)
    spread = "x,z\r\n" + '1,"a\nb\nc"\r\n,\r\n"",""\r\n\r\n' * 1000
    assert np.array_equal(read_table(write(tmp_path, spread))["x"], np.ones(1000))
    monkeypatch.delattr(text, "read_rows")
    with pytest.raises(InputError, match="limit of 1,000"):
        read_table(write(tmp_path, "x,z\n" + '1,"a"\n' * 1500))
