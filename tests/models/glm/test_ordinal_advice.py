"""What an ordinal model says when the studies' categories or odds differ, and that its advice works."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from cbf_stan._models.front import check_model
from cbf_stan._models.regression.misfit import find_misfit

SHARES = np.array([10, 15, 20, 30, 35, 15, 25])
MERGED = [20, 30, 40, 60, 70, 80, 0]


def model(placebo=SHARES, active=SHARES, history=2 * SHARES, left="mrs", **options):
    def arm(name, counts):
        return pd.DataFrame({"arm": name, "mrs": np.repeat(range(7), counts)})

    current = pd.concat([arm("Placebo", placebo), arm("Active", active)])
    return cbf.GLM(f"{left} ~ arm", current, arm("Placebo", history), "ordinal", **options)


def warnings(public, observed=True):
    inner = check_model(public)
    found = find_misfit(inner.family, inner.design, inner.apart, observed)
    return found.current + found.historical


def advised(text):
    return ast.literal_eval(re.search(r"recode=(\{.*?\}\})", text)[1])


@pytest.mark.parametrize("name", ["gap", "gap[5]", "log_gap", "log_gap[5]"])
def test_a_gap_cannot_be_left_unborrowed(name):
    with pytest.raises(cbf.InputError, match="merge those categories in both") as refusal:
        model(history=MERGED, not_borrowed=name)
    mended = model(history=MERGED, recode=advised(str(refusal.value).replace("score", "mrs")))
    assert check_model(mended).info.categories == tuple("012345") and not warnings(mended)


def test_gaps_are_not_offered_as_names():
    with pytest.raises(cbf.InputError, match="not in the formula") as refusal:
        model(not_borrowed="gaps")
    assert "gap" not in str(refusal.value).replace("'gaps'", "")


@pytest.mark.parametrize("left", ["mrs", "ordered(mrs, c(6, 5, 4, 3, 2, 1, 0))"])
@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ({"history": MERGED}, "0 of 300 historical patients have 6, against 25 of 150 current controls"),
        ({"history": [20, 30, 40, 60, 70, 0, 80]}, "0 of 300 historical patients have 5, against 15 of 150 current"),
        (dict.fromkeys(["placebo", "active"], MERGED), "0 of 300 current controls have 6, against 50 of 300"),
    ],
)
def test_a_common_category_that_one_study_lacks_draws_advice_that_works(counts, words, left):
    (warning,) = warnings(model(**counts, left=left))
    assert words in warning and advised(warning) in ({"mrs": {6: 5}}, {"mrs": {5: 6}})
    assert not warnings(model(**counts, left=left, recode=advised(warning)))
    assert not warnings(model(**counts, left=left), observed=False)


def test_a_category_that_is_rare_or_absent_by_chance_draws_no_warning():
    rare = [*(20 * SHARES[:6]), 25]
    assert not warnings(model(rare, rare, [*rare[:6], 0]))
    assert not warnings(model(history=[1, 2, 2, 3, 4, 2, 0]))


CROSSING = [35, 30, 15, 12, 10, 6, 42]


def test_odds_that_are_not_proportional_are_said_to_show_as_a_conflict():
    (warning,) = warnings(model(active=CROSSING))
    assert "can also show as a conflict between the studies" in warning


@pytest.mark.slow
def test_a_conflict_defines_the_gap_that_it_names():
    with pytest.warns(cbf.ReliabilityWarning):
        found = cbf.fit(model(active=CROSSING), cbf.Fixed(0.5), seed=1, chains=2, draws=500, progress=False)
    words = "gap[4] (the distance in log odds between the cutpoints on either side of category 4) is"
    assert words in " ".join(str(found).split())


def test_the_odds_ratios_are_given_for_named_categories_on_a_reversed_scale():
    (warning,) = warnings(model(active=CROSSING, left="ordered(mrs, c(6, 5, 4, 3, 2, 1, 0))"))
    assert "0.515 for being in 5 through 0 rather than 6, but 4.25 for being in 0 rather than 6 through 1" in warning
