"""The design matrices of all the studies, encoded once on their stacked rows and then split."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import InputError
from .arms import Arms, find_arms
from .cells import distinct, find_column, label
from .checks import check_data, formula_roles
from .columns import Table, select_columns
from .derived import follow_arms, with_planned_arms
from .description import describe
from .design_remarks import (
    design_notes,
    design_warnings,
    other_treatment_warnings,
    summary_row_warnings,
    unlogged_offset_warnings,
)
from .encoding import Encoded, Factors, Levels, count_coefficients, encode
from .formula.evaluate import Stack, too_many_levels
from .formula.gaps import with_gaps_resolved
from .formula.kinds import misused_date
from .formula.terms import Formula, parse_formula
from .matrices import Design, Rows
from .outcomes import Outcome, OutcomeData
from .recoding import Encoder, arm_matrices, control_coding, factor_values
from .strata import Strata, refuse_treatment_strata
from .studies import Studies


def build_design(
    formula: str,
    studies: Studies,
    *,
    outcome: Outcome,
    missing: str = "error",
    control: Mapping[str, object] | None = None,
) -> Design:
    """Return the checked and encoded studies, with notes and warnings on their data.

    `outcome` reads the left side of the formula. `missing` says whether an incomplete row is an error or is dropped,
    and `control` maps the treatment column to its value in the control arm.
    """
    written = parse_formula(formula, outcome)
    refuse_treatment_strata(written, control or {})
    outcome.check_columns(written.left_side, studies)
    parsed, studies = with_gaps_resolved(written, studies, control)
    table = _select_table(parsed, studies, missing, control)
    stack = _stack_rows(parsed, table)
    control = control or {}

    # Find the arms, and the covariates that are made from them.
    covariates = list(dict.fromkeys(name for term in parsed.terms for factor in term for name in factor.columns))
    arms = find_arms(stack.frame, stack.split, covariates, control)
    derived = follow_arms(parsed, studies, table, stack, arms)
    if arms and derived.columns and studies.planned:
        stack = replace(stack, frame=with_planned_arms(stack.frame, stack.split, arms, derived.columns))
        table = replace(table, current=stack.frame[: stack.split])

    # Turn both sides of the formula into numbers.
    values = outcome.read(OutcomeData(parsed.left_side, stack, written.left_side, studies, table.kept))
    trials = np.ones(len(stack.frame)) if values.trials is None else values.trials
    offset = sum((stack.numbers(part) for part in parsed.offsets), np.zeros(len(trials)))
    encoder: Encoder = partial(encode, parsed, outcome.reserved_names)
    levels, factors, encoded = _encode_covariates(parsed, stack, control, encoder)
    strata = Strata.of(parsed, stack, encoded)
    strata.refuse_confounded(arms, stack.frame)
    strata_notes, strata_warnings = strata.remarks(parsed, encoded)
    encoder, encoded = strata.encoder(encoder), strata.applied(encoded)
    levels = {factor: values for factor, values in levels.items() if str(factor) in encoded.terms}
    by_arm: tuple[np.ndarray, ...] = ()
    coding = np.eye(len(encoded.names))
    if arms:
        by_arm = arm_matrices(parsed, stack, control, arms, derived.columns, encoder, len(encoded.names))
        coding = control_coding(factors, arms, derived.columns, encoded.x, encoded.names, encoder)
        encoded = encoded._replace(terms=_with_derived(encoded.terms, arms, derived.columns))
    entry = np.zeros(len(trials)) if values.entry is None else values.entry
    current, historical = (
        replace(
            Rows.of(encoded.x[rows], values.y[..., rows], trials[rows], offset[rows], study),
            stratum=strata.index[rows],
            entry=entry[rows],
        )
        for rows, study in ((slice(stack.split), None), (slice(stack.split, None), table.study))
    )

    # Gather what the user should be told.
    of_arms = sorted({place for name in arms.columns for place in encoded.terms[name]}) if arms else []
    roles = replace(formula_roles(parsed, outcome, values.y, trials, offset, arms), categories=values.categories)
    data_notes, data_warnings = check_data(studies, table, roles)
    notes = (*values.notes, *table.notes, *design_notes(parsed, stack, levels, encoded), *data_notes, *derived.notes)
    warnings = (
        *(values.warnings if studies.historical or not studies.planned else ()),  # else all are placeholders
        *table.warnings,
        *data_warnings,
        *design_warnings(parsed, stack, levels, encoded, arms),
        *strata_warnings,
        *(unlogged_offset_warnings(parsed, stack) if outcome.offset_is_log_exposure else ()),
        *derived.warnings,
        *summary_row_warnings(encoded.names, current, historical, of_arms, outcome),
        *other_treatment_warnings(arms, covariates),
    )
    unobserved = outcome.unobserved_parts(parsed.left_side) if studies.planned else []
    return Design(
        names=encoded.names,
        terms=encoded.terms,
        current=current,
        historical=historical,
        table=table,
        outcome=parsed.label,
        notes=(*notes, *strata_notes),
        warnings=warnings,
        description=describe(
            table.with_categories(parsed.label, values.y, values.categories),
            unobserved=[name for part in unobserved for name in (*part.columns, parsed.label)],
        ),
        arms=arms,
        by_arm=by_arm,
        coding=coding,
        codes=_possible_arm_codes(stack, [name for name in covariates if name in encoded.terms]),
        intercepts=strata.intercepts if () in parsed.terms else (),
        strata=strata.labels,
        categories=values.categories,
    )


def encode_right_side(formula: Formula, studies: Studies, missing: str) -> tuple[Table, np.ndarray]:
    """Return the checked columns and the design matrix (stacked rows, coefficients) of a formula with no outcome."""
    table = _select_table(formula, studies, missing, None)
    _, _, encoded = _encode_covariates(formula, _stack_rows(formula, table), {}, partial(encode, formula, ()))
    return table, encoded.x


def _select_table(formula: Formula, studies: Studies, missing: str, control: Mapping[str, object] | None) -> Table:
    """Return the columns that the formula reads, checked and coded alike in every study."""
    _refuse_identifiers(formula, studies)
    return select_columns(
        studies,
        formula.columns,
        missing=missing,
        control=control,
        factors=[*(column for part in formula.parts for column in part.factors), *formula.left_side.labelled],
        outcomes=formula.left,
        covariates=[*formula.right, *formula.strata],
    )


def _stack_rows(formula: Formula, table: Table) -> Stack:
    """Return the current rows above the historical ones, and refuse a date where the formula needs a number."""
    frame = pd.concat([table.current, table.historical], ignore_index=True)
    stack = Stack(frame, len(table.current), respelled=table.respelled, dates=table.dates)
    for part in formula.parts:
        if part.function != "C" and stack.gives_dates(part.node):
            raise misused_date(part)
    return stack


def _encode_covariates(
    formula: Formula, stack: Stack, control: Mapping[str, object], encoder: Encoder
) -> tuple[Levels, Factors, Encoded]:
    """Return the values of the categorical factors, those of all the factors, and their checked design matrix."""
    levels = {factor: values for factor in formula.right if (values := stack.levels(factor, control)) is not None}
    count = count_coefficients(formula, levels, len(stack.frame))
    factors = factor_values(formula, stack, control)
    encoded = encoder(factors, len(stack.frame))
    if len(set(encoded.names)) != count or len(set(map(str, factors))) != len(factors):
        raise InputError("Two coefficients would get the same name. Rename the column that reads like a term.")
    for name, column in zip(encoded.names, encoded.x.T, strict=True):
        stack.finite(column, name)
    return levels, factors, encoded


def _possible_arm_codes(stack: Stack, covariates: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return the values of each covariate that has at most three, and so may be the treatment."""
    return {name: tuple(map(label, codes)) for name in covariates if len(codes := stack.frame[name].unique()) <= 3}


def _with_derived(terms: dict[str, tuple[int, ...]], arms: Arms, derived: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Return the terms with the coefficients of columns made from the arm counted among the treatment's."""
    added = {index for name in derived for index in terms.get(name, ())}
    treatments = [terms[name] for name in arms.columns]
    return {
        key: tuple(sorted({*places, *added})) if added and places in treatments else places
        for key, places in terms.items()
    }


def _refuse_identifiers(formula: Formula, studies: Studies) -> None:
    """Refuse a factor whose first rows show it to be a patient ID.

    This is a short cut for large studies, where checking the spelling of every patient's ID would be slow.
    """
    sample = 100 * limits.LEVELS
    for factor, (where, frame) in itertools.product([*formula.right, *formula.strata], studies.titled.items()):
        if len(frame) > sample and factor.function in (None, "C"):
            column = find_column(frame, factor.columns[0], where)
            cells = [] if column is None else distinct(frame[column].head(sample))[1]
            if sum(isinstance(cell, str) and cell[0].isalpha() for cell in cells) > sample / 2:
                raise too_many_levels(factor, frame[column].nunique())
