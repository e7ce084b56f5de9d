"""The design matrices of both studies, encoded once on their stacked rows and then split."""

import ast
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import checks, limits
from .._core.errors import InputError
from .arms import Arms, find_arms, named_like_treatment
from .cells import distinct, find_column, label, labels, listing
from .checks import check_data, formula_roles
from .columns import select_columns
from .derived import follow_arms, with_planned_arms
from .description import describe
from .fixes import in_expression
from .formula.evaluate import Stack, too_many_levels, width
from .formula.expression import Expression, is_logical
from .formula.gaps import with_gaps_resolved
from .formula.kinds import misused_date
from .formula.terms import Formula, parse_formula
from .matrices import Design, Rows
from .outcomes.binary import read_outcome
from .recoding import Factors, arm_matrices, control_coding, factor_values
from .studies import Studies
from .outcomes.time_to_event import censoring_warnings, read_survival

_RESERVED = ("delta", "sigma", "Intercept")
_RESERVED_IN_SURVIVAL = ("baseline", "shape", "latent_rate")


def build_design(
    formula: str,
    studies: Studies,
    *,
    support: str,
    missing: str = "error",
    control: Mapping[str, object] | None = None,
) -> Design:
    """Check and encode the studies, for outcomes whose `support` is "binary", "count", "real" or "survival"."""
    parsed = parse_formula(formula, checks.choice(support, "support", ("binary", "count", "real", "survival")))
    time, event = parsed.outcome, parsed.event
    parsed, studies = with_gaps_resolved(parsed, studies, control)
    parts = [*parsed.left, *parsed.right]
    columns = [column for part in parts for column in part.columns]
    factors = [column for part in parts for column in part.factors]
    _refuse_identifiers(parsed, studies)
    table = select_columns(
        studies,
        columns,
        missing=missing,
        control=control,
        factors=factors,
        outcomes=parsed.left,
        covariates=parsed.right,
    )
    frame = pd.concat([table.current, table.historical], ignore_index=True)
    stack = Stack(frame, len(table.current), respelled=table.respelled, dates=table.dates)
    for part in parts:
        if part.function != "C" and stack.gives_dates(part.node):
            raise misused_date(part)
    covariates = list(dict.fromkeys(name for term in parsed.terms for factor in term for name in factor.columns))
    arms = find_arms(stack.frame, stack.split, covariates, control or {})
    derived = follow_arms(parsed, studies, table, stack, arms)
    if arms and derived.columns and studies.planned:
        stack = replace(stack, frame=with_planned_arms(stack.frame, stack.split, arms, derived.columns))
        table = replace(table, current=stack.frame[: stack.split])
    outcome_warnings: list[str] = []
    if event is not None:
        (y, notes, outcome_warnings), trials = read_survival(parsed, stack, event), np.ones(len(stack.frame))
        outcome_warnings += censoring_warnings(time, event, studies, table.kept, y[1])
    else:
        y, trials, notes = read_outcome(parsed, stack, support, planned=studies.planned)
    offset = sum((stack.numbers(part) for part in parsed.offsets), np.zeros(len(trials)))
    levels = {factor: each for factor in parsed.right if (each := stack.levels(factor, control or {})) is not None}
    count = _check_size(parsed, levels, len(stack.frame))
    values = factor_values(parsed, stack, control or {})
    x, names, terms = _encode(parsed, values, len(stack.frame))
    if len(set(names)) != count or len(set(map(str, values))) != len(values):
        raise InputError("Two coefficients would get the same name. Rename the column that reads like a term.")
    for name, column in zip(names, x.T, strict=True):
        stack.finite(column, name)

    def encode(factors: Factors, rows: int) -> tuple[np.ndarray, tuple[str, ...]]:
        return _encode(parsed, factors, rows)[:2]

    by_arm = arm_matrices(parsed, stack, control or {}, arms, derived.columns, encode, count) if arms else ()
    coding = control_coding(values, arms, derived.columns, x, names, encode) if arms else np.eye(count)
    terms = _with_derived(terms, arms, derived.columns) if arms else terms
    codes = {name: tuple(map(label, found)) for name in covariates if len(found := stack.frame[name].unique()) <= 3}
    current, historical = (
        Rows.of(x[rows], y[..., rows], trials[rows], offset[rows], study)
        for rows, study in ((slice(stack.split), None), (slice(stack.split, None), table.study))
    )
    notes += [*table.notes, *_encoding_notes(parsed, levels, names), *_constant_notes(names, x, historical.x)]
    roles = formula_roles(parsed, support, y, trials, offset, arms)
    remarks, mismatches = check_data(studies, table, roles)
    notes += remarks + derived.notes
    warnings = [
        *outcome_warnings,
        *table.warnings,
        *mismatches,
        *_absent_warnings(parts, stack),
        *_single_level_warnings(levels, terms),
        *_logical_warnings(parsed, stack, levels),
        *_rank_warnings(names, x, {index for name in arms.columns for index in terms[name]} if arms else set()),
        *derived.warnings,
    ]
    description = describe(
        table,
        unobserved=(*parsed.outcome.columns, *(parsed.event.columns if parsed.event else ()))
        if studies.planned
        else (),
    )
    warnings += _rival_warnings(arms, covariates)
    texts = tuple(notes), tuple(warnings), description
    intercepts = ("Intercept",) if "Intercept" in names else ()
    return Design(names, terms, current, historical, parsed.label, *texts, arms, by_arm, coding, codes, intercepts)


def _with_derived(terms: dict[str, tuple[int, ...]], arms: Arms, derived: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Return the terms with the coefficients of columns made from the arm counted among the treatment's."""
    added = {index for name in derived for index in terms[name]}
    treatments = [terms[name] for name in arms.columns]
    return {key: tuple(sorted({*own, *added})) if added and own in treatments else own for key, own in terms.items()}


def _rival_warnings(arms: Arms | None, covariates: list[str]) -> list[str]:
    """`control` can also fill in a covariate that the history lacks, and then names no treatment."""
    rivals = named_like_treatment(name for name in covariates if name.casefold() != "group")
    if arms is None or not rivals or named_like_treatment(arms.columns):
        return []
    return [
        f"control makes {arms.name} the treatment column, although the formula also has {rivals[0]}. If that is the "
        f"treatment, name it and its control arm in control, in place of {arms.name}. A history that lacks "
        f"{arms.name} is given that value in every row, which biases the comparison unless it is true."
    ]


def _absent_warnings(parts: list[Expression], stack: Stack) -> list[str]:
    """Of several values, one may truly not occur, as a complete response in a small trial."""
    return [
        f"{part} looks for {value!r} in column {name!r}, but no row has it. Check its spelling, or remove it."
        for part in parts
        for name, values in part.sought
        for value in values
        if isinstance(value, str) and not (labels(stack.frame[name]) == stack.spelled(name, value)).any()
    ]


def _refuse_identifiers(formula: Formula, studies: Studies) -> None:
    """A short cut for large studies, where checking the spelling of every patient's ID would be slow."""
    sample = 100 * limits.LEVELS
    for factor, (where, frame) in itertools.product(formula.right, studies.titled.items()):
        if len(frame) > sample and factor.function in (None, "C"):
            column = find_column(frame, factor.columns[0], where)
            cells = [] if column is None else distinct(frame[column].head(sample))[1]
            if sum(isinstance(cell, str) and cell[0].isalpha() for cell in cells) > sample / 2:
                raise too_many_levels(factor, frame[column].nunique())


def _check_size(formula: Formula, levels: dict[Expression, pd.Series], rows: int) -> int:
    """Count the coefficients: a term spans its numeric factors times each subset of its categorical ones."""
    spanned: set[frozenset[Expression]] = set()
    for term in formula.terms:
        choices = [[(factor,), ()] if factor in levels else [(factor,)] for factor in term]
        spanned.update(frozenset(itertools.chain(*choice)) for choice in itertools.product(*choices))
    widths = {f: len(levels[f].cat.categories) - 1 if f in levels else width(f) for f in formula.right}
    count = sum(math.prod(widths[factor] for factor in part) for part in spanned)
    if count > limits.COEFFICIENTS:
        raise InputError(
            f"The formula has {count:,} coefficients, more than the limit of {limits.COEFFICIENTS}. "
            "The usual cause is a patient ID used as a factor, or an interaction of factors with many "
            "levels. Remove that term."
        )
    if count * rows > limits.ARRAY_SIZE:
        raise InputError(
            f"{rows:,} rows times {count} coefficients is more than the limit of {limits.ARRAY_SIZE:,}. "
            "Use fewer covariates or levels, and check that no patient ID is used as a factor."
        )
    return count


def _encode(
    formula: Formula, factors: Factors, rows: int
) -> tuple[np.ndarray, tuple[str, ...], dict[str, tuple[int, ...]]]:
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor, Term

    values = {str(factor): each for factor, each in factors.items()}
    specified, reserved = [], _RESERVED + (_RESERVED_IN_SURVIVAL if formula.event else ())
    for term in formula.terms:
        keys = [str(factor) for factor in term]
        # Renamed before encoding, since formulaic would overwrite the intercept with a covariate of its name.
        if len(term) == 1 and keys[0] in reserved and not isinstance(factors[term[0]], pd.Series):
            keys = [f"{keys[0]} (covariate)"]
            values[keys[0]] = values[str(term[0])]
        lookups = [Factor(key, eval_method="lookup") for key in keys]
        specified.append(Term(lookups or [Factor("1", eval_method="literal")]))
    spec = ModelSpec(formula=specified, output="numpy", na_action="ignore")
    with np.errstate(all="ignore"):
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
    x, names = np.asarray(matrix, dtype=float), tuple(matrix.model_spec.column_names)
    terms: dict[str, list[int]] = defaultdict(list)
    for term, indices in zip(formula.terms, matrix.model_spec.term_indices.values(), strict=True):
        columns = [column for factor in term for column in factor.columns]
        for key in dict.fromkeys([":".join(map(str, term)) or "Intercept", *map(str, term), *columns]):
            terms[key] += indices
    return x, names, {key: tuple(indices) for key, indices in terms.items()}


def _encoding_notes(formula: Formula, levels: dict[Expression, pd.Series], names: tuple[str, ...]) -> list[str]:
    notes = [
        f"The baseline of {factor} is {values.cat.categories[0]}."
        for factor, values in levels.items()
        if any(f"{factor}[T." in name for name in names)
    ]
    pooled = [str(part) for part in [*formula.left, *formula.right] if part.depends_on_all_rows]
    if pooled:
        notes.append(f"Computed on the current and historical rows together: {', '.join(pooled)}.")
    return notes


def _constant_notes(names: tuple[str, ...], x: np.ndarray, historical: np.ndarray) -> list[str]:
    constant = (np.ptp(historical, axis=0) == 0) & (np.ptp(x, axis=0) > 0)
    return [
        f"{name} is {value:g} in every historical row, so those rows alone do not estimate its effect."
        for name, value in itertools.compress(zip(names, historical[0] + 0.0, strict=True), constant)
    ]


def _single_level_warnings(levels: dict[Expression, pd.Series], terms: dict[str, tuple[int, ...]]) -> list[str]:
    return [
        f"{factor} is constant in both studies ({values.iloc[0]}), so it has no coefficient. "
        "Remove it from the formula, or check the data."
        for factor, values in levels.items()
        if len(values.cat.categories) == 1 and not terms[str(factor)]
    ]


def _logical_warnings(formula: Formula, stack: Stack, levels: Collection[Expression]) -> list[str]:
    """R takes true and false as a factor, which gets a coefficient for each where the term lacks its margin."""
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
    """Name each column that earlier ones determine, and those earlier ones. `treatment` has the arms' columns."""
    largest = np.maximum(x.max(axis=0), -x.min(axis=0))
    # The triangular factor has the columns' dependencies in p rows, and is built without copying x.
    r: Any = np.empty((0, len(names)))
    for start in range(0, len(x), 10_000):
        r = np.linalg.qr(np.vstack([r, x[start : start + 10_000] / np.where(largest, largest, 1)]), mode="r")
    kept: list[int] = []
    found = []
    for index, name in enumerate(names):
        weights = np.linalg.lstsq(r[:, kept], r[:, index])[0]
        if np.linalg.norm(r[:, index] - r[:, kept] @ weights) > 1e-10 * np.linalg.norm(r[:, index]):
            kept.append(index)
            continue
        others = [names[other] for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-7]
        cause = f"collinear with {listing(others)}" if np.ptp(x[:, index]) else "constant in both studies"
        involved = [own for own in (*others, name) if own != "Intercept"]
        fix = "Remove it from the formula, or check the data."
        if len({names.index(own) in treatment for own in involved}) == 2:
            fix = (
                "These data cannot tell the treatment's effect from the covariate's. Check the data: removing the "
                "covariate credits its effect to the treatment."
            )
        found.append(f"{name} is {cause}, so only the initial prior determines its coefficient. {fix}")
    return found
