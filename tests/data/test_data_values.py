"""A value means the same whichever file or frame holds it: its precision, its date and its letters."""

import bz2
import datetime
import gzip
import lzma
import struct
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import cbf_stan as cbf
from cbf_stan._core import limits
from cbf_stan._data import load_studies, read_table, select_columns
from cbf_stan._data.files.precision import untruncated

SAMPLES = Path(__file__).parent / "samples"
TYPED = [0.1, 0.2, None, -4.9, 1234.56, 3.0]
DAYS = [pd.Timestamp("2020-01-31"), None, pd.Timestamp("1959-12-31")]


def values(source, column="x"):
    return [None if pd.isna(value) else value for value in read_table(source)[column]]


@pytest.mark.parametrize(
    "store",
    [
        lambda single: single,
        lambda single: single.astype("Float32"),
        lambda single: single.astype("float32[pyarrow]"),
        lambda single: single.astype("Sparse[float32]"),
        lambda single: single.astype("category"),
        lambda single: single.astype(float),
        lambda single: pd.Series(list(single.to_numpy()), dtype=object),
    ],
)
def test_single_precision_is_read_as_typed_and_the_frame_is_untouched(store):
    frame = pd.DataFrame({"x": store(pd.Series(TYPED, dtype="float32"))})
    before = frame.copy()
    assert values(frame) == TYPED
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("exact", [[1 / 4096, 2**-20], [2.0**30, 123456792.0], [0.1, 1 / 3], [1e-80, 0.0], [np.inf]])
def test_doubles_keep_every_digit(exact):
    assert values(pd.DataFrame({"x": exact})) == exact


def test_half_precision_and_the_order_of_single_precision_levels():
    assert values(pd.DataFrame({"x": np.float16([0.1, 2.5])})) == [0.1, 2.5]
    doses = pd.Categorical(np.float32([0.1, 0.2]), categories=np.float32([0.2, 0.1]))
    assert list(read_table(pd.DataFrame({"x": doses}))["x"].cat.categories) == [0.2, 0.1]


def test_a_labelled_stata_float(tmp_path):
    frame = pd.DataFrame({"x": np.float32([0, 0.1, 1234.567]), "arm": np.float32([1, 2, 1])})
    frame.to_stata(tmp_path / "a.dta", value_labels={"x": {0: "None"}, "arm": {1: "Placebo", 2: "Drug"}})
    assert values(tmp_path / "a.dta") == [0, 0.1, 1234.567]
    assert values(tmp_path / "a.dta", "arm") == ["Placebo", "Drug", "Placebo"]


@pytest.mark.parametrize("width", [5, 6, 7])
def test_short_sas_variables(tmp_path, width):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"x": TYPED}), str(path), file_format_version=5)
    whole = bytearray(path.read_bytes())
    description, rows = (whole.index(b"HEADER RECORD*******" + word) + 80 for word in (b"NAMESTR", b"OBS"))
    whole[description + 5] = width
    cut = b"".join(whole[rows + 8 * row :][:width] for row in range(len(TYPED)))
    path.write_bytes(whole[:rows] + cut.ljust(80))
    assert values(path) == TYPED
    dropped = np.uint64(64 - 8 * width)
    stored = pd.Series((np.array([0.1, -4.9, 72.35]).view(np.uint64) >> dropped << dropped).view(float))
    assert untruncated(stored, width, transport=False).tolist() == [0.1, -4.9, 72.35]


def test_zeros_from_pandas_read_sas(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": [0.0, 1.0] * 10}), str(tmp_path / "a.xpt"), file_format_version=5)
    frame = pd.read_sas(tmp_path / "a.xpt")
    frame.to_csv(tmp_path / "a.csv")
    assert values(frame) == values(tmp_path / "a.csv") == [0, 1] * 10


@pytest.mark.parametrize(
    ("suffix", "epoch", "unit", "formats"),
    [
        ("xpt", "1960-01-01", "1D", "DATE9. YYMMDD10. E8601DA. MONYY7. WORDDATE18. YYQ6. JULIAN7. NLDATE20. EURDFDE9."),
        ("xpt", "1960-01-01", "1s", "DTDATE9. DATETIME22.3 E8601DT19. E8601DN10. E8601DZ25. DTMONYY7. NLDATM30."),
        ("sav", "1582-10-14", "1s", "DATE11 ADATE10 SDATE10 DATETIME20 MOYR8 QYR8 WKYR10"),
        ("dta", "1960-01-01", "1D", "%td %tdDD/NN/CCYY %-td %d"),
        ("dta", "1960-01-01", "1ms", "%tc %tcDDmonCCYY_HH:MM"),
    ],
)
def test_every_display_format_of_a_date(tmp_path, suffix, epoch, unit, formats):
    origin, step = datetime.datetime.fromisoformat(epoch), pd.Timedelta(unit).to_pytimedelta()
    stored = [np.nan if day is None else (day.to_pydatetime() - origin) / step for day in DAYS]
    path, write = tmp_path / f"a.{suffix}", getattr(pyreadstat, "write_" + suffix.replace("xpt", "xport"))
    for display in formats.split():
        write(pd.DataFrame({"x": stored, "y": 1.0}), str(path), variable_format={"x": display})
        assert values(path) == DAYS and read_table(path)["x"].dtype.kind == "M", display


def test_a_date_in_a_rare_format_still_serves_as_a_number(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"x": [21915.0, 21946.0]}), str(path), variable_format={"x": "MONYY7."})
    table = select_columns(load_studies(path, path), ["x"])
    assert table.current["x"].tolist() == [18262, 18293] and "days since 1970" in table.warnings[0]


def test_a_stored_date_is_the_same_label_as_its_text(tmp_path):
    path, text = tmp_path / "a.xpt", pd.DataFrame({"x": ["2020-01-01", "2020-01-02"]})
    pyreadstat.write_xport(pd.DataFrame({"x": [21915.0, 21916.0]}), str(path), variable_format={"x": "DATE9."})
    table = select_columns(load_studies(path, text), ["x"], factors=["x"])
    assert list(table.current["x"].cat.categories) == ["2020-01-01", "2020-01-02"]
    recoded = load_studies(path, text, options={"recode": {"x": {"2020-01-01": 0, "2020-01-02": 1}}})
    assert select_columns(recoded, ["x"]).current["x"].tolist() == [0, 1]


def test_sas_times_are_not_wrapped_at_midnight(tmp_path):
    frame, path = pd.DataFrame({"clock": [37800.0, 0.0], "long": [90000.0, 60.0]}), tmp_path / "a.xpt"
    pyreadstat.write_xport(frame, str(path), variable_format={"clock": "TIME8.", "long": "TIME8."})
    assert values(path, "clock") == [datetime.time(10, 30), datetime.time(0)]
    assert values(path, "long") == [pd.Timedelta(hours=25), pd.Timedelta(minutes=1)]


def test_dates_and_durations_of_spreadsheets_parquet_and_frames(tmp_path):
    import openpyxl

    days = [day and day.date() for day in DAYS]
    spans = [datetime.timedelta(days=3), None, datetime.timedelta(hours=36)]
    stamps = [datetime.datetime(2020, 1, 31), None, datetime.datetime(2020, 2, 1, 10, 30)]
    columns = {"y": [1, 0, 1], "x": days, "span": spans, "stamp": stamps}
    frame, book = pl.DataFrame(columns), openpyxl.Workbook()
    frame.write_parquet(tmp_path / "a.parquet")
    for row in [frame.columns, *frame.rows()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    frames = [frame, frame.to_pandas(use_pyarrow_extension_array=True), pd.DataFrame(columns, dtype=object)]
    for source in [tmp_path / "a.parquet", tmp_path / "a.xlsx", *frames]:
        assert [dtype.kind for dtype in read_table(source).dtypes[1:]] == ["M", "m", "M"]
        assert [values(source, name) for name in ("x", "span", "stamp")] == [DAYS, spans, stamps]


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="The time zone of a process cannot be changed here.")
@pytest.mark.parametrize(("zone", "ages"), [("CET-1CEST,M3.5.0,M10.5.0/3", [52.5, 63]), ("UTC0", [63])])
def test_a_time_without_a_zone_is_local_and_warned_of_unless_it_is_midnight(monkeypatch, zone, ages):
    path = SAMPLES / "zoneless.rds"
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", zone)
            time.tzset()
            studies = load_studies(path, SAMPLES / "dated.rds", options={"where": 'seen >= "2020-01-01"'})
            table = select_columns(studies, ["seen"])
    finally:
        time.tzset()
    assert studies.current["age"].tolist() == ages
    assert any("time zone" in text for text in studies.warnings) == (zone == "UTC0")
    assert table.current["seen"].iloc[-1] == pd.Timestamp("2020-06-30 22:00Z").timestamp()
    assert not any("time zone" in text for text in table.warnings)


@pytest.mark.parametrize(
    "levels", ["Placébo Actif", "Sévère Modéré Léger", "Zürich Köln Größe", "São España", "Contrôlé"]
)
@pytest.mark.parametrize("encoding", ["mac_roman", "cp1252"])
def test_mac_roman_is_told_from_windows_1252(tmp_path, levels, encoding):
    (tmp_path / "a.csv").write_text("y,x\r" + "".join(f"1,{level}\r" for level in levels.split()), encoding)
    assert values(tmp_path / "a.csv") == levels.split()


def test_a_control_that_a_guessed_encoding_hides(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("y,arm\n" + "1,对照\n0,试验\n0,对照\n1,试验\n" * 5, "gbk")
    with pytest.raises(cbf.InputError, match=r"does not occur.*was guessed.*#gbk"):
        select_columns(load_studies(path, path), ["y", "arm"], control={"arm": "对照"})
    stated = load_studies(f"{path}#gbk", f"{path}#gbk")
    assert select_columns(stated, ["arm"], control={"arm": "对照"}).current["arm"][0] == "对照"


def test_r_matrices():
    assert read_table(SAMPLES / "matrix.rds").to_dict("list") == {"y": [1, 0, 1], "age": [52.5, 41, 63]}
    workspace = SAMPLES / "matrices.rda"
    assert values(workspace, "age") == [52.5, 41, 63]
    assert values(f"{workspace}#scores", "y") == [1, 0, None]
    assert values(f"{workspace}#words", "arm") == ["Placebo", "Drug"]
    with pytest.raises(cbf.InputError, match="no column names"):
        read_table(SAMPLES / "unnamed.rds")


def test_r_vectors_that_are_stored_as_their_ends_are_not_expanded():
    for name in ("numerals.rds", "long.rds"):
        with pytest.raises(cbf.InputError, match="limit of 2,000,000"):
            read_table(SAMPLES / name)
    assert values(SAMPLES / "numerals.rda", "age") == [52.5, 41, 63]


@pytest.mark.parametrize("compression", [gzip, bz2, lzma])
def test_a_long_r_vector_is_never_in_memory(tmp_path, monkeypatch, compression):
    monkeypatch.setattr(limits, "ARRAY_SIZE", 1000)
    count, block = 2**23, compression.compress(bytes(2**22))
    header = b"X\n" + struct.pack(">3i", 2, 0, 0)
    (tmp_path / "a.rds").write_bytes(compression.compress(header + struct.pack(">2i", 14, count)) + block * 16)
    tracemalloc.start()
    try:
        with pytest.raises(cbf.InputError, match="limit of 2,000,000"):
            read_table(tmp_path / "a.rds")
        assert tracemalloc.get_traced_memory()[1] < 8 * count / 2
    finally:
        tracemalloc.stop()
    (tmp_path / "a.rds").write_bytes(compression.compress(header + struct.pack(">2i", 16, 200_000_000)))
    with pytest.raises(cbf.InputError, match="200,000,000 values"):
        read_table(tmp_path / "a.rds")


@pytest.mark.parametrize(
    ("byte", "cause"), [(b"1", "Line 2 .* is longer"), (b"\n", "more lines"), (b"\r", "more lines")]
)
def test_text_that_expands_hugely(tmp_path, byte, cause):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"y,x\n") + gzip.compress(byte * 10**6) * 16)
    with pytest.raises(cbf.InputError, match=cause):
        read_table(tmp_path / "a.csv.gz")


def test_a_condition_may_give_a_sas_date_as_the_number_that_the_file_stores(tmp_path):
    """Day 21,915 from 1960 is 1 January 2020."""
    rows = pd.DataFrame({"y": [0, 1] * 10, "m": 21_905.0 + np.arange(20)})
    pyreadstat.write_xport(rows, tmp_path / "months.xpt", variable_format={"m": "MONYY7."})
    for condition in ("m >= 21915", "m >= '2020-01-01'"):
        model = cbf.GLM("y ~ 1", rows.head(4), tmp_path / "months.xpt", "logistic", historical_where=condition)
        assert len(model._model.design.historical.y) == 10
