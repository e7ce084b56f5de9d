"""An ordinal outcome's order comes from its numbers, its ordered factor or the formula, and is never guessed."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from helpers.data_files import SAMPLES

from cbf_stan import InputError, Planned
from cbf_stan._data import build_design, load_studies
from cbf_stan._data.outcomes import BINARY, ORDINAL

GRADES = ["None", "Slight", "Marked", "Fatal"]
STATED = 'ordered(y, c("None", "Slight", "Marked", "Fatal"))'


def study(y):
    return pd.DataFrame({"y": y, "treatment": 0})


def scores(counts, first=0):
    return study(np.repeat(np.arange(len(counts)) + first, counts))


def factor(levels, values=None, ordered=True):
    return study(pd.Categorical(values or levels, levels, ordered))


def read(current, historical, left="y", missing="error", **options):
    studies = load_studies(current, historical, options=options)
    return build_design(f"{left} ~ 1", studies, outcome=ORDINAL, missing=missing)


def advised(text):
    """The recoding that a message gives, as keyword arguments."""
    name, value = re.search(r"(\w*recode)=(\{.*?\}) \(--", text).groups()
    return {name: ast.literal_eval(value)}


def test_numbers_are_ranked_over_all_studies_and_one_that_none_has_is_no_category():
    design = read(study([10, 2, 1, 2]), study([1, 3, 10, 2]), "ordered(y, c(1, 2, 3, 4, 10))")
    assert design.categories == ("1", "2", "3", "10")
    assert list(design.current.y) == [3, 1, 0, 1] and list(design.historical.y) == [0, 2, 3, 1]
    design = read(study([0, 1, 4, 1]), study([1, 3, 4, 0]))
    assert design.categories == ("0", "1", "3", "4") and not design.warnings
    assert "0 < 1 < 3 < 4" in design.notes[0] and "y = 2, so" in design.notes[1]
    assert [row["historical"] for row in design.description if row["variable"] == "y = 3, n (%)"] == ["1 (25.0%)"]


@pytest.mark.parametrize(
    "left", [STATED, STATED.replace("c(", "levels = c("), STATED.replace("ordered", "factor")[:-1] + ", ordered=TRUE)"]
)
def test_the_formula_states_the_order_and_outranks_a_factor(left):
    design = read(study(["Fatal", "None", "Marked"]), factor(sorted(GRADES)), left)
    assert design.categories == tuple(GRADES) and list(design.current.y) == [3, 0, 2] and design.outcome == "y"


def test_stated_labels_may_mix_numbers_and_text():
    assert read(study(["2+", "0"]), study(["1", "2+"]), 'ordered(y, c(0, 1, "2+"))').categories == ("0", "1", "2+")


@pytest.mark.parametrize("data", [study(GRADES), factor(GRADES, ordered=False)])
@pytest.mark.parametrize("left", ["y", "ordered(y)"])
def test_labels_are_never_sorted_nor_an_unordered_factor_trusted(data, left):
    with pytest.raises(InputError, match=r"nothing gives their order.*ordered\(y, c\(\?"):
        read(data, data.copy(), left)


def test_ordered_factors_are_merged_where_that_leaves_no_doubt():
    assert read(factor(GRADES[:3]), [factor(GRADES[2:]), study(GRADES[::-1])]).categories == tuple(GRADES)
    assert read(factor([3, 2, 1]), factor([2, 1])).categories == ("3", "2", "1")
    assert read(factor([3, 2, 1], ordered=False), study([2, 1])).categories == ("1", "2", "3")
    assert read(Planned(20), factor(GRADES)).categories == tuple(GRADES)
    with pytest.raises(InputError, match="No study gives the order of"):
        read(factor(["None", "Slight", "Fatal"]), factor(["None", "Marked", "Fatal"]))


@pytest.mark.parametrize("pair", [(factor(GRADES), factor(GRADES[::-1])), (factor([3, 2, 1]), study([1, 2, 3]))])
def test_orders_that_disagree_are_refused(pair):
    with pytest.raises(InputError, match=r"disagree on the order of y: .* in the current data; .* in the historical"):
        read(*pair)


def test_recoding_keeps_the_order_unless_it_merges_categories_that_are_apart():
    pair = factor(GRADES), factor(GRADES)
    assert read(*pair, recode={"y": {"Slight": "Some", "Marked": "Some"}}).categories == ("None", "Some", "Fatal")
    with pytest.raises(InputError, match="nothing gives their order"):
        read(*pair, recode={"y": {"Slight": "Fatal"}})


def test_intervals_are_in_order():
    pair, cut = (study([30.5, 2.5, 11]), study([12, 3.5, 40])), "cut(y, c(0, 5, 20, Inf))"
    for design in (read(*pair, cut), read(*pair, recode={"y": cut})):
        assert design.categories == ("(0,5]", "(5,20]", "(20,Inf]") and list(design.current.y) == [2, 0, 1]


def test_files_keep_an_order_only_where_they_declare_one(tmp_path):
    import pyreadstat

    codes, labels = study([4, 1, 3, 2]), {"variable_value_labels": {"y": dict(enumerate(GRADES, 1))}}
    for measure in ("ordinal", "nominal"):
        pyreadstat.write_sav(codes, tmp_path / f"{measure}.sav", variable_measure={"y": measure}, **labels)
    pyreadstat.write_dta(codes, tmp_path / "ordinal.dta", **labels)
    factor(GRADES).to_parquet(tmp_path / "ordinal.parquet")
    factor(GRADES, ordered=False).to_parquet(tmp_path / "nominal.parquet")
    for path in [*tmp_path.glob("ordinal.*"), SAMPLES / "graded.rds"]:
        assert read(path, study(GRADES)).categories == tuple(GRADES), path
    for path in tmp_path.glob("nominal.*"):
        with pytest.raises(InputError, match="nothing gives their order"):
            read(path, study(GRADES))
    with pytest.raises(InputError, match="nothing gives their order"):
        read(SAMPLES / "graded.rds", study(GRADES).rename(columns={"y": "plain"}), "plain")


@pytest.mark.parametrize(
    ("levels", "warned"),
    [
        (sorted(GRADES), True),
        (["1", "10", "2"], True),
        (["Grade 1", "Grade 10", "Grade 2", "Grade 3"], True),
        (["Mild", "Moderate", "Severe"], False),
        (["Grade 1", "Grade 2", "Grade 3", "Grade 4"], False),
        (["I", "II", "III", "IV"], False),
    ],
)
def test_an_order_that_may_be_only_the_alphabets_draws_a_warning(levels, warned):
    assert ["alphabetical" in text for text in read(factor(levels), factor(levels)).warnings] == [True] * warned


@pytest.mark.parametrize("codes", [[9], [99], [-9], [8, 9], [98, 99]])
def test_codes_for_unknown_draw_advice_that_works(codes):
    pair = study([*range(7), *codes]), study(list(range(7)))
    (warning,) = read(*pair).warnings
    assert read(*pair, missing="drop", **advised(warning)).categories == tuple("0123456")
    stated = read(*pair, re.search(r"ordered\(.*\)\)", warning)[0])
    assert len(stated.categories) == 7 + len(codes) and not stated.warnings


@pytest.mark.parametrize("levels", [range(10), range(1, 10), [1, 3, 5, 7, 9], range(-1, 8), range(0, 100, 11)])
def test_a_nine_on_the_scale_is_not_suspected(levels):
    assert not read(study(list(levels)), study(list(levels)[:3])).warnings


def test_a_label_for_unknown_draws_advice_that_works():
    pair = factor([*GRADES, "Not assessed"]), factor(GRADES)
    (warning,) = read(*pair).warnings
    with pytest.raises(InputError, match="does not list") as error:
        read(*pair, STATED)
    for text in (warning, str(error.value)):
        assert read(*pair, missing="drop", **advised(text)).categories == tuple(GRADES)


COUNTS = [30, 25, 18, 12, 8, 5, 6]


@pytest.mark.parametrize("past", [scores(COUNTS, 1), scores(COUNTS[::-1]), scores(COUNTS[::-1], 1)])
def test_a_shifted_or_reversed_scale_draws_advice_that_works(past):
    (warning,) = read(scores(COUNTS), past).warnings
    mended = read(scores(COUNTS), past, **advised(warning))
    assert list(np.bincount(mended.historical.y.astype(int))) == COUNTS and not mended.warnings


def test_studies_on_one_scale_draw_no_warning():
    rng = np.random.default_rng(0)
    for size in (15, 40, 300) * 5:
        pair = (study(np.searchsorted([-2, -1, 0, 0.7, 1.5, 3], rng.logistic(by, size=size))) for by in (0, 0.4))
        assert not read(*pair).warnings


@pytest.mark.parametrize(
    ("values", "left", "message"),
    [
        ([1, 1, 1], "y", "at least 2"),
        (range(21), "y", "21 categories, and the limit is 20"),
        ([1, 2, 2.5], "y", r"whole numbers, but has 2.5.*ordered\(y, c\(1, 2, 2.5\)\)"),
        ([1, 2], "ordered(y, c(1, 2, 1))", "twice"),
        ([1, 2], "ordered(y, levels)", "written out"),
        ([1, 2], "factor(y, c(1, 2))", "written out"),
    ],
)
def test_refusals(values, left, message):
    with pytest.raises(InputError, match=message):
        read(study(values), study(values), left)


def test_another_family_points_to_the_ordinal_one():
    with pytest.raises(InputError, match='family="ordinal"'):
        build_design(f"{STATED} ~ 1", load_studies(study(GRADES), study(GRADES)), outcome=BINARY)
