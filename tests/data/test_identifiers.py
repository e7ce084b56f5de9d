"""Identifiers keep their text in conditions, joins and checks. All trials are simulated."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cbf_stan as cbf
from cbf_stan._data.files.r_columns import integer64
from cbf_stan._data.fixes import shell_word, where_fix
from cbf_stan._data.studies import load_studies

DOTTED = [f"1.{number}" for number in range(1, 31)]
LONG = [str(123456789012345600 + number) for number in range(30)]
PADDED = ["0101", *map(str, range(101, 130))]
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


def patients(ids, name="USUBJID"):
    return pd.DataFrame({name: ids, "row": range(len(ids))})


def kept(current, where, historical=None):
    studies = load_studies(current, current if historical is None else historical, options={"where": where})
    return list(studies.current["row"]), list(studies.historical[0]["row"]), studies.warnings


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("ids", "row"), [(DOTTED, 9), (DOTTED, 0), (LONG, 5), (PADDED, 0), (PADDED, 1)])
def test_a_condition_and_a_join_tell_patients_apart(tmp_path, suffix, ids, row):
    WRITERS[suffix](patients(ids), path := tmp_path / f"trial.{suffix}")
    rows, _, said = kept(path, f'USUBJID != "{ids[row]}"')
    assert rows == [other for other in range(30) if other != row]
    assert not said
    subjects = patients(ids).rename(columns={"row": "joined"})[::-1]
    joined = load_studies(path, patients(ids), options={"join": subjects}).current
    assert list(joined["joined"]) == list(range(30))


def test_a_long_file_and_a_column_of_any_name(tmp_path):
    patients([f"1.{number}" for number in range(1, 500)], "screening").to_csv(path := tmp_path / "a.csv", index=False)
    assert kept(path, 'screening %in% c("1.10", "1.2")')[0] == [1, 9]


@pytest.mark.parametrize("where", [f'USUBJID == "{LONG[5]}"', f"USUBJID == {LONG[5]}", f"USUBJID %in% c({LONG[5]})"])
def test_long_integers_keep_their_digits(where):
    numbers = np.array(LONG, dtype=np.int64)
    assert kept(patients(numbers), where)[0] == [5]
    assert kept(patients(integer64(numbers.view(np.float64))), where)[0] == [5]


def test_a_patient_of_one_study_is_not_another_study_s():
    assert kept(patients(["1.10", "1.11"]), 'USUBJID != "1.10"', patients(["1.1", "1.2"]))[:2] == ([1], [0, 1])


def test_a_site_of_one_study_is_not_another_study_s():
    new, old = patients(["1.1", "1.2"], "SITEID"), patients(["1.10", "1.3"], "SITEID")
    assert kept(new, 'SITEID != "1.10"', old) == ([0, 1], [1], ())


@pytest.mark.parametrize(("name", "old"), [("cluster", ["1.10", "1.3"]), ("SITEID", [1.1, 1.3])])
def test_a_code_that_is_matched_as_a_number_warns(name, old):
    warning = kept(patients(["1.1", "1.2"], name), f'{name} != "1.10"', patients(old, name))[2][0]
    assert "also matches '1.1'" in warning


@pytest.mark.parametrize(("name", "new", "old"), [("dose", "0.5", "0.50"), ("SITEID", "01", "1")])
def test_a_dose_or_a_padded_site_is_the_same_in_both_studies(name, new, old):
    assert kept(patients([new, "2"], name), f'{name} != "{new}"', patients([old, "2"], name)) == ([1], [1], ())


@pytest.mark.parametrize("doses", [[1, 2, 1], [1.0, 2.5, 1.0], ["1.0", "2", "1"], ["01", "02", "01"]])
def test_quoted_digits_still_find_a_number(doses):
    assert kept(patients(doses, "dose"), 'dose == "1"')[0] == [0, 2]


def test_a_code_in_two_spellings_warns():
    assert "has it as '0.50'" in kept(patients(["0.5", "0.50", "1"], "dose"), 'dose == "0.5"')[2][0]


def test_a_number_joins_its_padded_text():
    subjects = pd.DataFrame({"USUBJID": ["0102", "0101"], "age": [60, 50]})
    studies = load_studies(patients([101, 102]), patients([1, 2]), options={"join": subjects})
    assert list(studies.current["age"]) == [50, 60]


def test_study_labels_keep_their_text(tmp_path):
    patients(["1.1", "1.10", "1.1", "1.10"], "trial").to_csv(path := tmp_path / "all.csv", index=False)
    studies = load_studies("1.10", "1.1", table=path, study="trial")
    assert (list(studies.current["row"]), list(studies.historical[0]["row"])) == ([1, 3], [0, 2])


@pytest.mark.parametrize("ids", [DOTTED, LONG, PADDED])
def test_distinct_patients_are_not_called_repeats(tmp_path, ids):
    rng = np.random.default_rng(1)
    patients(ids).assign(y=rng.normal(size=30)).to_csv(path := tmp_path / "trial.csv", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cbf.GLM("y ~ 1", path, pd.DataFrame({"y": rng.normal(size=30)}), "gaussian")


def test_labels_that_a_formula_merges_warn():
    rng = np.random.default_rng(1)
    new, old = (pd.DataFrame({"y": rng.normal(size=30), "unit": ["1.1", "1.10", "1.2"] * 10}) for _ in range(2))
    with pytest.warns(cbf.ReliabilityWarning, match="reads as one number"):
        cbf.GLM("y ~ C(unit)", new, old, "gaussian")


class TestFlagsInShells:
    def test_a_condition_goes_in_double_quotes(self):
        assert where_fix('A == "x y" & B != "z"').endswith("""(--where "A == 'x y' & B != 'z'")""")

    @pytest.mark.parametrize("text", ["age / 12", 'x == "Crohn\'s"', "a:<65=young", "a=?", "x != 1", "b=5 $"])
    def test_both_shells_get_double_quotes(self, text):
        assert shell_word(text) == '"' + text.replace('"', '\\"') + '"'
        assert shlex.split(shell_word(text)) == [text]

    @pytest.mark.parametrize("text", ["a=$HOME", "`body weight` / 2", "a=no!way", "a=b\\"])
    def test_what_a_posix_shell_would_expand_stays_in_single_quotes(self, text):
        assert shell_word(text) == shlex.quote(text)
