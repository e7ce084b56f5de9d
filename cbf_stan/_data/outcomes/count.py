"""Counts of events, whose time at risk is given as an offset."""

import ast

import numpy as np

from ..._core.errors import InputError
from ..cells import listing
from ..formula.evaluate import Stack
from ..formula.expression import Expression
from .outcome import NO_EVENTS, LeftSide, Outcome, OutcomeData, OutcomeValues

_MOST_EVENTS = 1e12
"""A negative binomial's terms reach 30 times its counts before they cancel, which here leaves errors near 0.003."""


class Count(Outcome):
    """A number of events in each row: 0, 1, 2 and so on."""

    offset_is_log_exposure = True
    adds_over_rows = True
    published_arm = "poisson"

    def parse(self, node: ast.expr, text: str) -> LeftSide:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            raise InputError(
                f"The outcome {text!r} is a rate, not a count. Put the count to the left of ~, and add the "
                "exposure to the right, as in 'events ~ treatment + offset(log(time))'."
            )
        return super().parse(node, text)

    def read(self, data: OutcomeData) -> OutcomeValues:
        return OutcomeValues(read_counts(data.left.response, data.stack))

    def size_parts(self, left: LeftSide) -> list[Expression]:
        return left.parts

    def is_suspect_constant(self, value: float, rows: int) -> bool:
        return not value or super().is_suspect_constant(value, rows)

    def describe_constant(self, value: float) -> str:
        return super().describe_constant(value) if value else NO_EVENTS


class PatientCount(Count):
    """All of one patient's events in each row. They share that patient's own rate, so rows cannot be split or added."""

    adds_over_rows = False
    needs_whole_patients = True
    reserved_names = ("dispersion",)

    def read(self, data: OutcomeData) -> OutcomeValues:
        values = super().read(data)
        if (total := values.y.sum()) > _MOST_EVENTS:
            raise InputError(
                f"The counts add up to {total:.2g}, and above {_MOST_EVENTS:.0e} rounding spoils their likelihood. "
                "Check the largest ones. Counts so large are as good as continuous, so model their log with "
                'family="gaussian".'
            )
        return values


COUNT, PATIENT_COUNT = Count(), PatientCount()


def read_counts(expression: Expression, stack: Stack) -> np.ndarray:
    """Return an expression's values (rows,), and refuse any that is negative or not whole."""
    values = stack.numbers(expression)
    wrong = (values < 0) | (values != np.round(values))
    if wrong.any():
        raise InputError(
            f"{str(expression)!r} must be a count (0, 1, 2, ...), but is not in {stack.where(wrong)}: "
            f"{listing(np.unique(values[wrong]), 3)}. Correct the data, or choose another family."
        )
    return values
