"""Ordered categories: whole numbers, an ordered factor, or labels whose order the formula states.

A value that no study has is not a category, since nothing would tell its two cutpoints apart.
"""

import ast

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import label, labels, listing, parse
from ..fixes import recode_fix
from ..formula.expression import Expression, function_name, listed
from .category_order import EXAMPLE, Order, find_order, ordered_call
from .outcome import LeftSide, Outcome, OutcomeData, OutcomeValues


class Ordinal(Outcome):
    """Each patient's place on an ordered scale. Its `y` counts the categories from 0, the lowest."""

    reserved_names = ("cutpoint",)

    def parse(self, node: ast.expr, text: str) -> LeftSide:
        if not isinstance(node, ast.Call) or function_name(node) not in ("ordered", "as.ordered", "factor"):
            return super().parse(node, text)
        inner, order = _ordered_arguments(node, text)
        left = super().parse(inner, text)
        return LeftSide(left.label, left.response, order=order)

    def read(self, data: OutcomeData) -> OutcomeValues:
        left, stack = data.left, data.stack
        is_column = isinstance(left.response.node, ast.Name)
        values = stack.frame[str(left.response)] if is_column else stack.values(left.response.node, left.response)
        names = labels(values).to_numpy()
        is_real = np.arange(len(names)) >= stack.split * data.studies.planned
        found = list(pd.unique(names[is_real]))
        if not found:
            order = _planned_order(left)
        else:
            order = _stated_order(data, found) if left.order else find_order(data, values, found)
        categories = tuple(name for name in order.levels if name in found or not found)
        _check_count(data, categories)
        places = pd.Index(categories).get_indexer(pd.Index(names))
        # A planned trial's placeholders need not be among the categories.
        y = np.where(places < 0, np.arange(len(names)) % len(categories), places)
        notes = [
            f"The categories of {left.label}, from lowest to highest, are {' < '.join(categories)}{order.source}. A "
            f"positive coefficient means higher categories, toward {categories[-1]}."
        ]
        if absent := [name for name in order.levels if name not in categories]:
            notes.append(
                f"No patient in any study has {left.label} = {listing(map(parse, absent))}, so the model has "
                "no such category."
            )
        return OutcomeValues(y.astype(float), notes=notes, warnings=order.warnings, categories=categories)

    def describe_constant(self, value: float) -> str:
        return "every patient is in one category"


ORDINAL = Ordinal()


def _ordered_arguments(call: ast.Call, text: str) -> tuple[ast.expr, tuple[str, ...]]:
    """Return the outcome inside ordered(x, levels) or factor(x, levels, ordered=TRUE), and the labels of any levels."""
    named = {word.arg: word.value for word in call.keywords}
    switch = named.pop("ordered", None)
    is_ordered = function_name(call) != "factor" if switch is None else str(Expression(switch)) in ("True", "T")
    given = [*call.args[1:], *([named.pop("levels")] if "levels" in named else [])]
    if not call.args or named or not is_ordered or len(given) > 1 or not all(map(listed, given)):
        raise InputError(
            f"Cannot use {text!r}. Give the outcome and then its categories, written out from lowest to highest, as in "
            f"{EXAMPLE}."
        )
    order = tuple(label(level) for node in given for level in listed(node))
    if repeated := [level for place, level in enumerate(order) if level in order[:place]]:
        raise InputError(f"{text!r} has the category {repeated[0]!r} twice. List each once.")
    return call.args[0], order


def _planned_order(left: LeftSide) -> Order:
    """Return the order for a planned trial with a published history, where only the formula can give it."""
    if not left.order:
        raise InputError(
            "The trial is planned and its history is published, so no patient shows the categories. List them in the "
            f"formula, from lowest to highest, as in {ordered_call(left.response, ['0', '1', '2', '3'])}."
        )
    return Order(left.order)


def _stated_order(data: OutcomeData, found: list[str]) -> Order:
    """Return the order that the formula states, which outranks any other, and refuse a value that it leaves out."""
    left, name = data.left, str(data.left.response)
    levels = tuple(dict.fromkeys(data.stack.spelled(name, level) for level in left.order))
    if others := [parse(value) for value in found if value not in levels]:
        fix = ""
        if isinstance(data.written.response.node, ast.Name):
            blanked = recode_fix(name, dict.fromkeys(others[:6]))
            fix = f' If the outcome is unknown there, write {blanked}, and give missing="drop" (--missing drop).'
        raise InputError(
            f"The outcome {left.label} has {listing(others)}, which the formula does not list among its categories "
            f"({listing(map(parse, levels), limits.CATEGORIES)}). List every category, spelled as in the data.{fix}"
        )
    return Order(levels, ", as the formula states")


def _check_count(data: OutcomeData, categories: tuple[str, ...]) -> None:
    """Refuse a scale with too few categories, or too many."""
    name = data.left.label
    if len(categories) < 2:
        raise InputError(
            f"The ordinal outcome {name} needs at least 2 categories, but every patient has {categories[0]}. Check how "
            "it is coded, and which rows were kept."
        )
    if len(categories) > limits.CATEGORIES:
        raise InputError(
            f"The ordinal outcome {name} has {len(categories):,} categories, and the limit is {limits.CATEGORIES}. "
            "Merge neighbouring ones with recode (--recode), or group numbers with cut(), as in "
            'cut(score, c(-Inf, 10, 20, Inf)). For a measurement, use family="gaussian".'
        )
