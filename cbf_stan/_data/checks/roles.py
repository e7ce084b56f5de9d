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
"""Names of a time at risk, or of its log."""
_TRIALS = re.compile(r"n|m|size|total|trials|n[_ .]?(trials|patients|subjects|total|obs)|patients")
"""Names of the number of patients in a group."""


@dataclass(frozen=True)
class Roles:
    """What a model does with its `columns`. The arrays have a value for each stacked row."""

    columns: Sequence[str]
    outcomes: Collection[str]
    """The columns that the outcome comes from."""
    outcome: Outcome
    """The kind of outcome."""
    label: str
    """The outcome's name in messages."""
    y: np.ndarray
    """One number for each row. For a time to an event it is 1 for an event and 0 for censoring."""
    trials: np.ndarray | None = None
    """Only where rows are groups of patients."""
    exposure: np.ndarray | None = None
    """Each row's time at risk, if the model has one."""
    exposures: Sequence[str] = ()
    """The columns that `exposure` comes from."""
    sizes: Collection[str] = ()
    """Counts and times, which are not codes and differ freely between studies."""
    arms: Collection[str] = ()
    """The treatment's columns."""
    slopes: Collection[str] = ()
    """The columns that enter the model as they are, so that numbers in them get one slope."""
    compared: Mapping[str, Collection[str]] = field(default_factory=dict)
    """For a column that is only ever compared with text, those texts. Its other levels do not matter."""
    control: Mapping[str, str] = field(default_factory=dict)
    """The treatment column, with its control arm if that is known."""
    control_is_given: bool = False
    """Whether the user named the control arm."""
    formula: bool = True
    """Whether the roles were read from a formula, and not guessed."""
    factors: Collection[str] = ()
    """The columns that a formula treats as labels."""
    categories: Sequence[str] = ()
    """The labels that `y` counts from 0, if the outcome is in ordered categories."""


def formula_roles(
    formula: Formula, outcome: Outcome, y: np.ndarray, trials: np.ndarray, offset: np.ndarray, arms: Arms | None
) -> Roles:
    """Return the roles that a formula gives its columns.

    `y`, `trials` and `offset` have the stacked rows on their last axis.
    """
    parts = formula.parts
    compared: dict[str, set[str]] = {}
    for part in parts:
        for column in part.factors if part.function != "C" else ():
            texts = (node for node in ast.walk(part.node) if isinstance(node, ast.Constant) and is_text(node))
            compared.setdefault(column, set()).update(label(node.value) for node in texts)
    plain = {column for part in parts for column in part.columns if part.function == "C" or column not in part.factors}
    exposures = [column for part in formula.offsets for column in part.columns if outcome.offset_is_log_exposure]
    return Roles(
        columns=list(dict.fromkeys(formula.columns)),
        outcomes=[column for part in formula.left for column in part.columns],
        outcome=outcome,
        label=formula.label,
        y=outcome.values_to_check(y),
        trials=trials if (trials != 1).any() else None,
        exposure=np.exp(offset.clip(-300, 300)) if exposures else None,
        exposures=exposures,
        sizes=[column for part in outcome.size_parts(formula.left_side) for column in part.columns],
        arms=arms.columns if arms else (),
        slopes=[str(part) for part in formula.right if isinstance(part.node, ast.Name)],
        compared={column: texts for column, texts in compared.items() if column not in plain},
        control={arms.name: arms.labels[0]} if arms and arms.reason else {},
        control_is_given=bool(arms and arms.reason == AS_GIVEN),
        factors=[column for part in parts for column in part.factors],
    )


def program_roles(
    frame: pd.DataFrame,
    used: Mapping[str, bool],
    outcomes: Mapping[str, np.ndarray],
    control: Collection[str],
    slopes: Collection[str],
) -> Roles:
    """Return the roles of the columns in a user's program, guessed from their names and values.

    `frame` has the stacked rows. `used` has the columns that the program reads, and whether each gives an outcome.
    `outcomes` has the values (rows,) of the program's outcomes, and `control` and `slopes` name columns.
    """
    # Of several outcomes, the whole-numbered one with the smallest maximum is taken to hold the events.
    counts = [name for name, y in outcomes.items() if (y >= 0).all() and (y == np.round(y)).all()]
    outcome_name = min(counts or outcomes, key=lambda name: outcomes[name].max())
    y = outcomes[outcome_name]
    numbers = {name: frame[name].to_numpy(dtype=float) for name in used if frame[name].dtype.kind in "iuf"}
    numbers = {name: values for name, values in numbers.items() if counts and not np.array_equal(values, y)}
    exposures = [name for name in numbers if _EXPOSURE.fullmatch(fold(name))][:1]
    totals = [name for name, n in numbers.items() if _TRIALS.fullmatch(fold(name)) and (n >= y.clip(1)).all()]
    exposure = numbers[exposures[0]] if exposures else None
    if exposure is not None and (re.match("log|offset", fold(exposures[0])) or exposure.min() < 0):
        exposure = np.exp(exposure.clip(-300, 300))
    outcome_columns = [name for name in used if used[name]]
    outcome: Outcome
    if not counts:
        outcome, sizes = CONTINUOUS, []
    elif totals:
        outcome, sizes = BINARY, [*totals, *outcome_columns]
    elif y.max() > 1:
        outcome, sizes = COUNT, outcome_columns
    else:
        outcome, sizes = TIME_TO_EVENT if len(outcomes) > 1 else BINARY, []
    return Roles(
        columns=list(used),
        outcomes=outcome_columns,
        outcome=outcome,
        label=outcome_name,
        y=y,
        trials=numbers[totals[0]] if totals and (numbers[totals[0]] > 1).any() else None,
        exposure=exposure,
        exposures=exposures,
        sizes=sizes,
        arms=[name for name in used if fold(name) in map(fold, control)],
        slopes=[name for name in used if not used[name] and fold(name) in map(fold, slopes)],
        formula=False,
    )
