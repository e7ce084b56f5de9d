"""A new kind of outcome needs only a subclass of `Outcome`."""

import numpy as np
import pandas as pd
import pytest

from cbf_stan import InputError
from cbf_stan._data import LeftSide, Outcome, OutcomeValues, build_design, load_studies
from cbf_stan._data.formula.expression import checked

GRADES = ["mild", "moderate", "severe"]


class Graded(Outcome):
    reserved_names = ("cutpoint",)

    def parse(self, node, text):
        return LeftSide(text, checked(node.args[0], text))

    def read(self, data):
        grades = data.stack.frame[str(data.left.response)]
        return OutcomeValues(np.array([GRADES.index(grade) for grade in grades]), notes=["Mild is the lowest."])

    def describe_constant(self, value):
        return f"no grade is other than {GRADES[int(value)]}"


def design(formula, grades):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"grade": np.resize(grades, 60), "cutpoint": rng.normal(size=60)})
    return build_design(formula, load_studies(frame[:30], frame[30:]), outcome=Graded())


def test_a_new_outcome_parses_and_reads_its_values_and_reserves_its_names():
    built = design("ordered(grade) ~ cutpoint", GRADES)
    assert built.outcome == "ordered(grade)"
    assert built.current.y.tolist() == [0, 1, 2] * 10
    assert built.names == ("Intercept", "cutpoint (covariate)")
    assert "Mild is the lowest." in built.notes
    assert not built.warnings


def test_a_new_outcome_gets_the_checks_on_data():
    assert any("no grade is other than severe" in text for text in design("ordered(grade) ~ 1", ["severe"]).warnings)
    with pytest.raises(InputError, match="also used to the right"):
        design("ordered(grade) ~ grade", GRADES)
