"""Notes and warnings on a design matrix: its baselines, and the coefficients that the data cannot estimate."""

import ast
import itertools
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from .arms import Arms, named_like_treatment
from .cells import fold, labels, listing
from .encoding import Encoded, Levels
from .fixes import in_expression
from .formula.evaluate import Stack
from .formula.expression import Expression, is_logical
from .formula.terms import Formula
from .matrices import Rows
from .outcomes import Outcome

_MOST_GROUPS = 12
"""A current study with no more rows than this is itself a table of totals. A column with more values is measured."""
_PUBLISHED_ARMS = {
    "binomial": "events=23, patients=107",
    "poisson": "events=210, exposure=180.5",
    "normal": "mean=120, sd=11, patients=90",
}
"""An example of each kind of published control arm."""

_TIME_AT_RISK = re.compile(
    r"exposure|(fu|obs|risk)?[_ .]?time|follow[_ .]?up|pyr?s?|(fu|p(erson|atient)?)?[_ .]?(days|weeks|months|years)"
)
"""Names of a time at risk that do not speak of a logarithm."""
_LARGEST_LOG_TIME = 30.0


def design_notes(formula: Formula, stack: Stack, levels: Levels, encoded: Encoded) -> list[str]:
    """Return notes on how the covariates were coded, and on those that never vary in the history."""
    historical = encoded.x[stack.split :]
    return [*_encoding_notes(formula, levels, encoded.names), *_constant_notes(encoded.names, encoded.x, historical)]


def design_warnings(formula: Formula, stack: Stack, levels: Levels, encoded: Encoded, arms: Arms | None) -> list[str]:
    """Return warnings of terms that may not mean what the user intends, or that the data cannot estimate."""
    treatment = {index for name in arms.columns for index in encoded.terms[name]} if arms else set()
    return [
        *_absent_warnings(formula.parts, stack),
        *_single_level_warnings(levels, encoded.terms),
        *_logical_warnings(formula, stack, levels),
        *_rank_warnings(encoded.names, encoded.x, treatment),
    ]


def other_treatment_warnings(arms: Arms | None, covariates: list[str]) -> list[str]:
    """Return a warning if `control` made one column the treatment, while another is named like it.

    `control` can also fill in a covariate that the history lacks, and is then not meant to name the treatment.
    """
    candidates = named_like_treatment(name for name in covariates if name.casefold() != "group")
    if arms is None or not candidates or named_like_treatment(arms.columns):
        return []
    return [
        f"control makes {arms.name} the treatment column, although the formula also has {candidates[0]}. If that is "
        f"the treatment, name it and its control arm in control, in place of {arms.name}. A history that lacks "
        f"{arms.name} is given that value in every row, which biases the comparison unless it is true."
    ]


def summary_row_warnings(
    names: tuple[str, ...], current: Rows, historical: Rows, treatment: list[int], outcome: Outcome
) -> list[str]:
    """Return a warning if a historical study seems to be a paper's totals, entered with its covariates' means.

    Such a study has one row for each arm, at covariate values that could be averages. `treatment` has the places
    of the arms' columns.
    """
    averaged: dict[str, None] = {}
    # The arm's product with a measurement differs in every row, and does not tell the arms apart.
    codes = [place for place in treatment if len(np.unique(current.x[:, place])) <= _MOST_GROUPS]
    for study in historical.by_study():
        arms = np.unique(study.x[:, codes], axis=0)
        # A time to an event, or a lone yes or no, is one patient's.
        may_be_totals = study.trials.max() > 1 or outcome.published_arm in ("poisson", "normal")
        if len(study.x) > len(arms) or not may_be_totals:
            continue
        for place, name in enumerate(names):
            own, past = current.x[:, place], study.x[:, place]
            # A measurement's mean may equal some patient's value. A flag's or a group's mean lies between theirs.
            is_mean = len(np.unique(own)) > _MOST_GROUPS or not np.isin(past, own).all()
            if place not in treatment and np.ptp(own) and is_mean and len(current.x) > _MOST_GROUPS:
                averaged[name] = None
    if not averaged:
        return []
    return [
        f"A historical study has a single row for each arm, so its {listing(averaged)} may be means from a paper. The "
        "model takes every patient of that row to have exactly those values, which biases the comparison and can show "
        "an effect where there is none. Give a paper's control arm as Published instead, such as "
        f"historical=cbf.Published({_PUBLISHED_ARMS[outcome.published_arm or 'binomial']})."
    ]


def _absent_warnings(parts: list[Expression], stack: Stack) -> list[str]:
    """Return a warning for each text that an expression looks for and no row has.

    It is no error: of several values, one may truly not occur, as a complete response in a small trial.
    """
    return [
        f"{part} looks for {value!r} in column {name!r}, but no row has it. Check its spelling, or remove it."
        for part in parts
        for name, values in part.sought
        for value in values
        if isinstance(value, str) and not (labels(stack.frame[name]) == stack.spelled(name, value)).any()
    ]


def _encoding_notes(formula: Formula, levels: Levels, names: tuple[str, ...]) -> list[str]:
    """Return notes that name each factor's baseline, and the transforms that are computed on all the rows."""
    notes = [
        f"The baseline of {factor} is {values.cat.categories[0]}."
        for factor, values in levels.items()
        if any(f"{factor}[T." in name for name in names)
    ]
    pooled = [str(part) for part in formula.parts if part.depends_on_all_rows]
    if pooled:
        notes.append(f"Computed on the current and historical rows together: {', '.join(pooled)}.")
    return notes


def _constant_notes(names: tuple[str, ...], x: np.ndarray, historical: np.ndarray) -> list[str]:
    """Return a note for each column of `x` (rows, coefficients) that varies, but not in its `historical` rows."""
    if not len(historical):
        return []
    constant = (np.ptp(historical, axis=0) == 0) & (np.ptp(x, axis=0) > 0)
    return [
        f"{name} is {value:g} in every historical row, so those rows alone do not estimate its effect."
        for name, value in itertools.compress(zip(names, historical[0] + 0.0, strict=True), constant)
    ]


def _single_level_warnings(levels: Levels, terms: dict[str, tuple[int, ...]]) -> list[str]:
    """Return a warning for each factor that has one level, and so no coefficient."""
    return [
        f"{factor} is constant in both studies ({values.iloc[0]}), so it has no coefficient. "
        "Remove it from the formula, or check the data."
        for factor, values in levels.items()
        if len(values.cat.categories) == 1 and not terms[str(factor)]
    ]


def _logical_warnings(formula: Formula, stack: Stack, levels: Collection[Expression]) -> list[str]:
    """Return a warning for each term in which a condition is coded otherwise than in R.

    R takes true and false as a factor, which gets a coefficient for each where the term lacks its margin.
    """
    warnings = []
    has_constant = any(len(term) <= 1 and set(term) <= set(levels) for term in formula.terms)
    for place, term in enumerate(formula.terms):
        for factor in (factor for factor in term if factor not in levels):
            node = factor.node.args[0] if isinstance(factor.node, ast.Call) and factor.function == "I" else factor.node
            if not (stack.frame[node.id].dtype.kind == "b" if isinstance(node, ast.Name) else is_logical(node)):
                continue
            margin = set(term) - {factor}
            if any(margin <= set(earlier) for earlier in formula.terms[:place]) if margin else has_constant:
                continue
            inner = in_expression(node.id) if isinstance(node, ast.Name) else Expression(node)
            fixed = ":".join(f"C({inner})" if other is factor else str(other) for other in term)
            warnings.append(
                f"In {':'.join(map(str, term))}, {factor} is read as 1 or 0, so the term is 0 where it is false. R "
                f"fits one coefficient for true and another for false. For R's model, write {fixed}."
            )
    return warnings


def _rank_warnings(names: tuple[str, ...], x: np.ndarray, treatment: Collection[int]) -> list[str]:
    """Return a warning for each column of `x` (rows, coefficients) that earlier ones determine, and name those.

    `treatment` has the places of the arms' columns.
    """
    largest = np.maximum(x.max(axis=0), -x.min(axis=0))
    # The triangular factor has the columns' dependencies in p rows, and is built without copying x.
    r: Any = np.empty((0, len(names)))
    for start in range(0, len(x), 10_000):
        r = np.linalg.qr(np.vstack([r, x[start : start + 10_000] / np.where(largest, largest, 1)]), mode="r")
    kept: list[int] = []
    warnings = []
    for index, name in enumerate(names):
        weights = np.linalg.lstsq(r[:, kept], r[:, index])[0]
        if np.linalg.norm(r[:, index] - r[:, kept] @ weights) > 1e-10 * np.linalg.norm(r[:, index]):
            kept.append(index)
            continue
        others = [names[other] for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-7]
        cause = f"collinear with {listing(others)}" if np.ptp(x[:, index]) else "constant in both studies"
        involved = [column for column in (*others, name) if column != "Intercept"]
        fix = "Remove it from the formula, or check the data."
        if len({names.index(column) in treatment for column in involved}) == 2:
            fix = (
                "These data cannot tell the treatment's effect from the covariate's. Check the data: removing the "
                "covariate credits its effect to the treatment."
            )
        warnings.append(f"{name} is {cause}, so only the initial prior determines its coefficient. {fix}")
    return warnings


def unlogged_offset_warnings(formula: Formula, stack: Stack) -> list[str]:
    """Return a warning for each offset of a model of counts that seems to be a time at risk, and not its logarithm."""
    warnings = []
    for offset in formula.offsets:
        if not (isinstance(offset.node, ast.Call) and isinstance(offset.node.args[0], ast.Name)):
            continue
        name, values = offset.columns[0], stack.numbers(offset)
        if not values.min() > 0:
            continue
        fix = f"offset(log({in_expression(name)}))"
        if values.max() > _LARGEST_LOG_TIME:
            warnings.append(
                f"{offset} reaches {values.max():.3g}, which is too large for the logarithm of an exposure. For a "
                f"time at risk, write {fix}."
            )
        elif _TIME_AT_RISK.fullmatch(fold(name)):
            warnings.append(
                f"{offset} is taken as the logarithm of each row's exposure, but {name!r} looks like the exposure "
                f"itself, from {values.min():.3g} to {values.max():.3g}. If it is, write {fix}. If it is a logarithm "
                "already, put log in the column's name."
            )
    return warnings
