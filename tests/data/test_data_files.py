"""Files as people save them give the clean table, or an error that names the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from cbf_stan._core import limits
from cbf_stan._core.errors import InputError
from cbf_stan._data import load_studies, read_table, select_columns
from cbf_stan._data.files.r_columns import integer64

CLEAN = pd.DataFrame({"y": [1, 0, 1], "age": [52.08, -41.5, 63.125], "site": ["Zürich", "Leeds", "Leeds"]})
CSV = "y,age,site\n1,52.08,Zürich\n0,-41.5,Leeds\n1,63.125,Leeds\n"
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")


def write(folder, content, name="trial.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def used(source, columns=("y", "age", "site")):
    return select_columns(load_studies(source, source), columns).current


def assert_clean(source):
    assert used(source).to_dict("list") == CLEAN.to_dict("list")


SAVED = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "Windows-1252": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "Windows lines": CSV.replace("\n", "\r\n") + "\x1a",
    "old Mac lines": CSV.replace("\n", "\r"),
    "doubled returns": CSV.replace("\n", "\r\r\n"),
    "no last newline": CSV.strip(),
    "decimal commas": SEMICOLONS,
    "typographic minus": SEMICOLONS.replace("-", "\u2212"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "pipes": CSV.replace(",", "|"),
    "title": "Trial 7, final data\n\n" + SEMICOLONS,
    "padded title": "Trial 7,,\n,,\n" + CSV,
    "export details": "Exported,2024\nBy,Ann\n\n" + CSV,
    "empty rows": "\n" + CSV.replace("\n", "\n,,\n\n"),
    "spaces": CSV.replace(",", " , ").replace("site", "site\u00a0"),
    "spaces after quotes": CSV.replace("Leeds", '"Leeds" '),
    "upper-case names": CSV.replace("y,age", "Y,AGE"),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators below the header": CSV.replace("\n", ",\n").replace("site,", "site"),
    "signs and exponents": CSV.replace("52.08", "+5.208E1").replace("\n1,", "\n1.,"),
    "write.csv": '"","y","age","site"\n"1",1,52.08,"Zürich"\n"2",0,-41.5,"Leeds"\n"3",1,63.125,"Leeds"\n',
    "write.table": '"y" "age" "site"\n"1" 1 52.08 "Zürich"\n"2" 0 -41.5 "Leeds"\n"3" 1 63.125 "Leeds"\n',
    "units row": CSV.replace("site\n", "site\n-,years,-\n"),
    "aligned": CSV.replace(",", "    "),
    "unused duplicates": "y,age,site,n,n\n1,52.08,Zürich,1,2\n0,-41.5,Leeds,1,2\n1,63.125,Leeds,1,2\n",
}


@pytest.mark.parametrize("kind", SAVED)
def test_saved_text_reads_as_the_clean_table(tmp_path, kind):
    assert_clean(write(tmp_path, SAVED[kind]))


REFUSED = {
    "empty": ("", "is empty"),
    "header only": ("y,age,site\n", "no rows"),
    "no header": ("1,2,3\n4,5,6\n", "Add a header"),
    "cut short": (CSV[:-10], "Line 4 .* has 2 cells"),
    "cut inside quotes": (CSV + '1,50,"Lee', "quotation mark"),
    "unquoted decimal comma": (CSV.replace("52.08", "52,08"), "Line 2 .* has 4 cells"),
    "the same before a blank": ("y,age,site\n1,50,\n0,52,08,\n", "rows above have 3"),
    "header without its last name": (CSV.replace(",site", ""), "Line 2"),
    "totals": ("id,y,age,site\na,1,5,x\nb,0,6,x\nTotal,1,11,x\n", "summary"),
    "repeated header": (CSV + CSV, "mixes numbers with text"),
    "spreadsheet error": (CSV.replace("52.08", "#DIV/0!"), "#DIV/0!"),
    "thousands or decimals": ('y,age,site\n1,"1,234",a\n0,987,b\n', "'1,234', which are ambiguous"),
    "the same with semicolons": ("y;age;site\n1;1,234;a\n0;987;b\n", "'1,234', which are ambiguous"),
    "points with semicolons": ("y;age;site\n1;1.234;a\n0;987;b\n", "'1.234' is ambiguous"),
    "both marks": (SEMICOLONS.replace("52,08", "52.08"), "ambiguous"),
    "used duplicates": ("y,age,age,site\n1,2,3,a\n", "matches 2 columns"),
    "mixed encodings": (CSV.encode() + "0,1,Zürich\n".encode("cp1252"), "mixes UTF-8"),
    "NUL bytes": (CSV + "\0" * 9, "NUL"),
    "cut UTF-16": (CSV.encode("utf-16")[:-1], "damaged"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_ambiguous_text_is_refused_with_its_cause(tmp_path, kind):
    content, cause = REFUSED[kind]
    with pytest.raises(InputError, match=cause):
        used(write(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x;z\n1,234;0,5\n2;1\n", [1.234, 2]),
        ("x;z\n1.234;0.5\n2;1\n", [1.234, 2]),
        ("x;z\n1.234,5;1\n2;1\n", [1234.5, 2]),
        ('x,z\n"1,234",1\n2.5,1\n', [1234, 2.5]),
        ("x,z\n1.234,1\n2,1\n", [1.234, 2]),
        ("x\n1,5\n2\n", [1.5, 2]),
    ],
)
def test_the_decimal_mark_comes_from_evidence(tmp_path, content, expected):
    assert read_table(write(tmp_path, content))["x"].tolist() == expected


@pytest.mark.parametrize("mark", ["", "NA", ".", " ", "n/a", "NaN"])
def test_missing_marks(tmp_path, mark):
    with pytest.raises(InputError, match="1 in 'age'"):
        used(write(tmp_path, CSV.replace("52.08", mark)))


def test_none_is_a_level_and_a_blank_in_one_column_is_missing(tmp_path):
    assert read_table(write(tmp_path, "y,prior\n1,None\n0,Chemo\n"))["prior"].tolist() == ["None", "Chemo"]
    assert read_table(write(tmp_path, "y\n1\n\n0\n\n"))["y"].isna().tolist() == [False, True, False]


def test_long_files_keep_every_row_and_digit(tmp_path):
    frame = pd.DataFrame({"x": np.random.default_rng(1).normal(size=20_001), "y": 1})
    frame.to_csv(tmp_path / "long.csv")
    assert read_table(tmp_path / "long.csv").to_dict("list") == frame.to_dict("list")


def test_excel(tmp_path):
    path = tmp_path / "trial #2.xlsx"
    with pd.ExcelWriter(path) as book:
        CLEAN.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Trial 2"
        pd.DataFrame().to_excel(book, sheet_name="Unused")
    assert_clean(path)
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN.assign(age=["52,08", "-41,5", "63,125"]).to_excel(book, sheet_name="Typed")
        pd.DataFrame({"a": ["1.200"], "b": ["52,08"]}).to_excel(book, sheet_name="Thousands")
        pd.DataFrame({"a": [1.234], "b": ["52,08"]}).to_excel(book, sheet_name="Stored")
    assert_clean(f"{path}#data")
    assert_clean(f"{path}#Typed")
    assert read_table(f"{path}#Stored")["a"].tolist() == [1.234]
    for part, cause in [("", "several sheets"), ("#Dta", "Did you mean 'Data'"), ("#Thousands", "ambiguous")]:
        with pytest.raises(InputError, match=cause):
            read_table(f"{path}{part}")


def save(frame, path):
    import pyreadstat
    import rdata

    plain = frame.astype({"site": object})
    {
        ".xlsx": lambda: frame.to_excel(path),
        ".parquet": lambda: frame.set_index("site").to_parquet(path),
        ".xpt": lambda: pyreadstat.write_xport(plain.rename(columns=str.upper), str(path)),
        ".rds": lambda: rdata.write_rds(path, plain),
        ".rda": lambda: rdata.write_rda(path, {"trial": plain, "seed": np.array([1.0])}),
    }[path.suffix]()
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".xpt", ".rds", ".rda"])
def test_binary_formats_whole_with_gaps_and_cut_short(tmp_path, suffix):
    path = tmp_path / f"trial{suffix}"
    assert_clean(save(CLEAN, path))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)
    with pytest.raises(InputError, match="1 in 'age', 1 in 'site'"):
        used(save(CLEAN.assign(age=[1, np.nan, 2], site=["", "a", "b"]), path))


def test_sas_transport_in_windows_1252_and_with_two_members(tmp_path):
    path = save(CLEAN, tmp_path / "trial.xpt")
    raw = path.read_bytes()
    path.write_bytes(raw.replace("Zürich".encode(), "Zürich ".encode("cp1252")))
    assert_clean(path)
    path.write_bytes(raw + raw[240:])
    with pytest.raises(InputError, match="several data sets"):
        read_table(path)


def test_r_objects_and_factors(tmp_path):
    import rdata

    arm = pd.Categorical(["2", None, "1"], categories=pd.Index(["2", "1"], dtype=object))
    path = tmp_path / "trials.RData"
    rdata.write_rda(path, {"a": CLEAN[["y"]], "b": pd.DataFrame({"arm": arm})})
    with pytest.raises(InputError, match="several data frames"):
        read_table(path)
    table = select_columns(load_studies(f"{path}#b", f"{path}#b"), ["arm"], missing="drop")
    assert table.current["arm"].tolist() == list(table.current["arm"].cat.categories) == [2, 1]


def test_r_duplicate_names_and_64_bit_integers(tmp_path):
    import rdata

    path = tmp_path / "trial.rds"
    rdata.write_rds(path, pd.DataFrame({"one": [1.0], "two": [2.0]}), compression=None)
    path.write_bytes(path.read_bytes().replace(b"two", b"one"))
    with pytest.raises(InputError, match="matches 2 columns"):
        used(path, ["one"])
    bits = np.array([7, -(2**63), 2**40]).view(np.float64)
    np.testing.assert_array_equal(integer64(bits), [7, np.nan, 2**40])


def test_frames_are_read_and_left_alone():
    import polars as pl

    assert_clean(pl.from_pandas(CLEAN))
    assert_clean(pl.from_pandas(CLEAN).lazy())
    assert_clean(CLEAN.convert_dtypes())
    assert_clean(CLEAN.convert_dtypes(dtype_backend="pyarrow"))
    frame = CLEAN.rename(columns={"age": " AGE "}).set_axis([7, 7, 3])
    before = frame.copy()
    assert_clean(frame)
    read = read_table(frame)
    read.iloc[0, 0] = 9
    pd.testing.assert_frame_equal(frame, before)


def test_bad_sources(tmp_path, monkeypatch):
    path = write(tmp_path, CSV)
    for source, cause in [
        (tmp_path / "none.csv", "does not exist"),
        (tmp_path, "not a regular file"),
        (write(tmp_path, CSV, "trial.json"), "format"),
        (write(tmp_path, CSV, "trial.sas7bdat"), "cannot be read"),
        (f"{path}#Sheet1", "single table"),
        ({"y": [1]}, "not dict"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_table(source)
    for limit in ("ROWS", "FILE_BYTES"):
        monkeypatch.setattr(limits, limit, 2)
        with pytest.raises(InputError, match="limit of 2"):
            read_table(path)


def test_readers_and_formulaic_load_only_when_used():
    lazy = {"formulaic", "polars", "pyreadstat", "python_calamine", "chardet"}
    code = f"import sys, cbf_stan._data; assert not {lazy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
