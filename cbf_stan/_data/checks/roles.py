"""The part that each column plays: read from a formula, or guessed for a user's program."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arms import AS_GIVEN, Arms
from ..cells import fold, label
from ..formula.expression import is_text
from ..formula.terms import Formula
from ..outcomes import BINARY, CONTINUOUS, COUNT, TIME_TO_EVENT, Outcome

_EXPOSURE = re.compile(
    r"(log[_ .]?)?(expos\w*|offset|[te]|(fail|surv|obs|fu|event)?[_ .]?time|follow[_ .]?up|fu|pyr?s?"
    r"|(p(erson|atient)?[_ .]?)?(days|weeks|months|years))"
)
_TRIALS = re.compile(r"n|m|size|total|trials|n[_ .]?(trials|patients|subjects|total|obs)|patients")


@dataclass(frozen=True)
class Roles:
    """What a model does with its `columns`. The arrays have a value for each stacked row."""

    columns: Sequence[str]
    outcomes: Collection[str]
    outcome: Outcome
    label: str
    y: np.ndarray
    trials: np.ndarray | None = None
    """Only where rows are groups of patients."""
    exposure: np.ndarray | None = None
    exposures: Sequence[str] = ()
    """The columns that `exposure` comes from."""
    sizes: Collection[str] = ()
    """Counts and times, which are not codes and differ freely between studies."""
    arms: Collection[str] = ()
    slopes: Collection[str] = ()
    compared: Mapping[str, Collection[str]] = field(default_factory=dict)
    """For a column that is only ever compared with text, those texts. Its other levels do not matter."""
    control: Mapping[str, str] = field(default_factory=dict)
    """The treatment column, with its control arm if that is known."""
    control_is_given: bool = False
    formula: bool = True
    factors: Collection[str] = ()
    """The columns that a formula treats as labels."""


def formula_roles(
    formula: Formula, outcome: Outcome, y: np.ndarray, trials: np.ndarray, offset: np.ndarray, arms: Arms | None
) -> Roles:
    parts = [*formula.left, *formula.right]
    compared: dict[str, set[str]] = {}
    for part in parts:
        for column in part.factors if part.function != "C" else ():
            texts = (node for node in ast.walk(part.node) if isinstance(node, ast.Constant) and is_text(node))
            compared.setdefault(column, set()).update(label(node.value) for node in texts)
    plain = {column for part in parts for column in part.columns if part.function == "C" or column not in part.factors}
    exposures = [column for part in formula.offsets for column in part.columns if outcome.offset_is_log_exposure]
    return Roles(
        list(dict.fromkeys(column for part in parts for column in part.columns)),
        [column for part in formula.left for column in part.columns],
        outcome,
        formula.label,
        outcome.values_to_check(y),
        trials if (trials != 1).any() else None,
        np.exp(offset.clip(-300, 300)) if exposures else None,
        exposures,
        [column for part in outcome.size_parts(formula.left_side) for column in part.columns],
        arms.columns if arms else (),
        [str(part) for part in formula.right if isinstance(part.node, ast.Name)],
        {column: texts for column, texts in compared.items() if column not in plain},
        {arms.name: arms.labels[0]} if arms and arms.reason else {},
        bool(arms and arms.reason == AS_GIVEN),
        factors=[column for part in parts for column in part.factors],
    )


def program_roles(
    frame: pd.DataFrame,
    used: Mapping[str, bool],
    outcomes: Mapping[str, np.ndarray],
    control: Collection[str],
    slopes: Collection[str],
) -> Roles:
    """From names and values. `used` has the columns that the program reads, and whether each gives an outcome."""
    whole = [name for name, y in outcomes.items() if (y >= 0).all() and (y == np.round(y)).all()]
    name = min(whole or outcomes, key=lambda each: outcomes[each].max())
    y = outcomes[name]
    numbers = {each: frame[each].to_numpy(dtype=float) for each in used if frame[each].dtype.kind in "iuf"}
    numbers = {each: values for each, values in numbers.items() if not np.array_equal(values, y)}
    exposures = [each for each in numbers if whole and _EXPOSURE.fullmatch(fold(each))][:1]
    totals = [each for each, n in numbers.items() if whole and _TRIALS.fullmatch(fold(each)) and (n >= y.clip(1)).all()]
    exposure = numbers[exposures[0]] if exposures else None
    if exposure is not None and (re.match("log|offset", fold(exposures[0])) or exposure.min() < 0):
        exposure = np.exp(exposure.clip(-300, 300))
    outcome: Outcome
    if not whole:
        outcome = CONTINUOUS
    elif totals:
        outcome = BINARY
    elif y.max() > 1:
        outcome = COUNT
    else:
        outcome = TIME_TO_EVENT if len(outcomes) > 1 else BINARY
    return Roles(
        list(used),
        [each for each in used if used[each]],
        outcome,
        name,
        y,
        numbers[totals[0]] if totals and (numbers[totals[0]] > 1).any() else None,
        exposure,
        exposures,
        [*totals, *(each for each in used if used[each] and (totals or outcome is COUNT))],
        [each for each in used if fold(each) in map(fold, control)],
        [each for each in used if not used[each] and fold(each) in map(fold, slopes)],
        formula=False,
    )
