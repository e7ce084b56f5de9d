"""Find the covariates that follow the arm. Rebuild those that can be rebuilt, and warn of the others."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arms import MOST_ARMS, Arms, arm_of_rows
from ..cells import label
from ..checks.trial import UNLIKELY
from ..columns import Table
from ..fixes import condition, in_expression
from ..formula.evaluate import Stack
from ..formula.expression import BASES
from ..formula.terms import Formula
from ..studies import Studies
from .ready_made import Product, chance_of_one_value, has_many_values, products
from .recoded import Recodings

_SUSPECT_VALUE = 1e-3
"""One value throughout an arm is warned of, if chance gives it less often than this."""
_SUSPECT_PRODUCT = 0.02
"""The same for an exact match with another covariate, which is itself rare. Rebuilding needs `UNLIKELY`."""


@dataclass
class Derived:
    """The covariates that were made from the arm."""

    columns: dict[str, list[pd.Series]] = field(default_factory=dict)
    """For each one that was rebuilt, its stacked rows had they all been in each arm."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def follow_arms(formula: Formula, studies: Studies, table: Table, stack: Stack, arms: Arms | None) -> Derived:
    """Return the formula's covariates that were made from the arm, by `recode` or before the file was saved."""
    if arms is None or not 1 < len(arms.labels) <= MOST_ARMS:
        return Derived()
    search = _Search(formula, stack, arms, np.append(np.zeros(stack.split, int), table.study + 1), studies.planned)
    recodings = Recodings(studies, table.kept, arms, search.arm)
    for name in search.numbers:
        if (expression := recodings.expression(name)) and (values := recodings.by_arm(expression)) is not None:
            search.rebuild(name, values, f"was recoded as {expression}, which depends on the arm")
    for name in search.numbers:
        if name in search.derived.columns or search.as_ready_made(name):
            continue
        if expression := recodings.expression(name):
            search.warn(name, f"was recoded as {expression}, but the arm alone does not settle its value")
    return search.derived


class _Search:
    """One model's covariates, as numbers in the stacked rows, and what has been found of them so far."""

    def __init__(self, formula: Formula, stack: Stack, arms: Arms, study: np.ndarray, planned: bool) -> None:
        """Prepare the search. `study` (rows,) is 0 in the current rows, and counts the historical studies from 1."""
        self.formula, self.stack, self.arms, self.study, self.planned = formula, stack, arms, study, planned
        self.derived = Derived()
        self.arm = arm_of_rows(stack.frame, arms)
        """(rows,): each row's place among the arms' labels, or -1."""
        self.real = (study > 0) | (not planned)
        """(rows,): whether each row is a patient who was observed, and not a planned one."""
        self.factors = [factor for factor in formula.right if factor not in formula.offsets]
        names = dict.fromkeys(name for factor in self.factors for name in factor.columns if name not in arms.columns)
        self.numbers = {name: _as_numbers(stack.frame[name]) for name in names}
        self.partners = self._partners() if len(names) > 1 else {}

    def _partners(self) -> dict[str, tuple[Collection[str], np.ndarray]]:
        """Return what the arm may have been multiplied by, under its term in a formula and with its columns."""
        partners: dict[str, tuple[Collection[str], np.ndarray]] = {}
        for name, values in self.numbers.items():
            column = self.stack.frame[name]
            levels = column.drop_duplicates()
            if len(levels) == 2 or column.dtype != "category":
                partners[in_expression(name)] = [name], values
            for level in levels if 2 < len(levels) <= MOST_ARMS else ():
                partners[f"I({condition(name, level)})"] = [name], (column == level).to_numpy(dtype=np.int8)
        for factor in self.factors:
            if factor.function not in (None, "C", *BASES) and not set(factor.columns) & set(self.arms.columns):
                partners[str(factor)] = factor.columns, self.stack.numbers(factor)
        return partners

    def as_ready_made(self, name: str) -> bool:
        """Rebuild the column or warn of it, if its values show that it follows the arm. Return whether they do."""
        if matches := [match for match in self._products(name) if match.chance < _SUSPECT_PRODUCT]:
            best = matches[0]
            sign = f"is a function of {self.arms.name} and {best.partner}"
            is_unique = all(
                np.abs(match.values - best.values).max() < self.numbers[name].std() / 10 for match in matches
            )
            if best.is_reversible and self._is_better_balanced(name, best.partner):
                return False  # the partner is the likelier product, and gets the warning
            if is_unique and best.chance < UNLIKELY and not best.is_reversible:
                self.rebuild(name, best.values, sign)
            else:
                self.warn(name, sign, best.partner)
            return True
        column, arm, study = (values[self.real] for values in (self.numbers[name], self.arm, self.study))
        chances = [chance_of_one_value(column, arm == place, study) for place in range(len(self.arms.labels))]
        by_arm = [np.unique(column[arm == place]) for place in range(len(chances))]
        # A single-arm trial has no allocation to test by. There, only a dose is plain: 0 in controls and in no other.
        is_dose = list(by_arm[0]) == [0] and column[arm > 0].all() and len(np.unique(column[arm > 0])) > 1
        is_dose &= self.stack.frame[name].dtype != "category" and min(np.sum(arm == 0), np.sum(arm > 0)) >= 10
        if min(chances) >= _SUSPECT_VALUE and not is_dose:
            return False
        if all(len(values) == 1 for values in by_arm) and min(chances) < UNLIKELY:
            self.rebuild(name, np.repeat(by_arm, len(self.arm), axis=1), "has one value in each arm")
        else:
            place = int(np.argmin(chances))
            value = label(self.stack.frame[name][self.real & (self.arm == place)].iloc[0])
            self.warn(name, f"is {value} in every patient with {self.arms.name} = {self.arms.labels[place]}")
        return True

    def _products(self, name: str) -> list[Product]:
        """Return the partners that give this column within each arm.

        All the studies are searched, and then the current one alone, since each may have centred at its own mean.
        """
        column, taken = self.numbers[name], {name, *self.derived.columns}
        if self.stack.frame[name].dtype == "category" and column.max() > 1:
            return []
        partners = {term: values for term, (names, values) in self.partners.items() if not taken & set(names)}
        everywhere, current = (
            [np.flatnonzero(rows & (self.arm == place)) for place in range(len(self.arms.labels))]
            for rows in (self.real, self.study == 0)
        )
        matches = list(products(column, partners, everywhere))
        return matches or (list(products(column, partners, current)) if has_many_values(column, current) else [])

    def _is_better_balanced(self, name: str, partner: str) -> bool:
        """Return whether the arms' means of this column are closer than its partner's, in their own SDs."""

        def imbalance(values: np.ndarray) -> float:
            return float(np.ptp(pd.Series(values).groupby(self.arm).mean()) / values.std())

        is_plain = partner in map(in_expression, self.numbers)
        return is_plain and imbalance(self.numbers[name]) < imbalance(self.partners[partner][1])

    def rebuild(self, name: str, values: np.ndarray, sign: str) -> None:
        """Record a column's `values` (arms, rows). A real patient keeps the recorded one in the arm that they had.

        `sign` is a clause that says what shows the column to follow the arm.
        """
        column, columns = self.stack.frame[name], []
        for place, rebuilt in enumerate(values):
            numbers = np.where(self.real & (self.arm == place), self.numbers[name], rebuilt)
            if (typed := _as_column(numbers, column)) is None:
                return self.warn(name, sign)
            columns.append(typed)
        self.derived.columns[name] = columns
        self.derived.notes.append(f"{name} {sign}, so it is computed anew when the patients are put in each arm.")

    def warn(self, name: str, sign: str, partner: str | None = None) -> None:
        """Record that a column follows the arm but stays fixed, with the formula that does without it.

        `sign` is a clause that says what shows it, and `partner` is the term by which the arm seems to be multiplied.
        """
        terms = [term for term in self.formula.terms if not any(name in factor.columns for factor in term)]
        written = [":".join(map(str, term)) for term in terms if term] + list(map(str, self.formula.offsets))
        written += [self.formula.strata_term] if self.formula.strata else []
        if () not in terms:  # the formula has no intercept
            written.insert(0, "0")
        without = f"{self.formula.label} ~ {' + '.join(written) or '1'}"
        arm_terms = [str(factor) for factor in self.factors if set(factor.columns) <= set(self.arms.columns)]
        arm_terms = arm_terms or list(map(in_expression, self.arms.columns))
        treatment = arm_terms[0] if len(arm_terms) == 1 else f"({' + '.join(arm_terms)})"
        if partner:
            fix = f"If it is their product, write the formula as {f'{without} + {treatment}:{partner}'!r}."
        else:
            fix = (
                f"If it is a dose, or anything else that the arm decides, write the formula as {without!r}. If it is "
                f"the arm times a covariate x that every patient has, add {treatment}*x to that."
            )
        self.derived.warnings.append(
            f"Column {name!r} {sign}, so it seems to be made from the arm. The contrasts hold it fixed, and neither "
            f"they nor the coefficient of {self.arms.name} are then the treatment's whole effect. {fix}"
        )


def _as_numbers(column: pd.Series) -> np.ndarray:
    """Return a factor as its levels' positions, and anything else as it is."""
    return (column.cat.codes if column.dtype == "category" else column).to_numpy(dtype=float)


def _as_column(numbers: np.ndarray, like: pd.Series) -> pd.Series | None:
    """Undo `_as_numbers`. Return None if a factor would need a level that it lacks."""
    whole = np.round(numbers)
    is_whole = np.abs(numbers - whole).max() < 1e-9
    if isinstance(like.dtype, pd.CategoricalDtype):
        is_level = is_whole and np.isin(whole, range(len(like.cat.categories))).all()
        return pd.Series(pd.Categorical.from_codes(whole.astype(int), dtype=like.dtype)) if is_level else None
    if is_whole and like.dtype.kind in "iub":
        return pd.Series(whole).astype(like.dtype if like.dtype.kind == "b" else int)
    return pd.Series(numbers)


def with_planned_arms(
    frame: pd.DataFrame, split: int, arms: Arms, columns: Mapping[str, list[pd.Series]]
) -> pd.DataFrame:
    """Return the stacked rows with each planned patient's derived columns fitted to the arm that was allocated."""
    arm, rows = arm_of_rows(frame, arms)[:split], np.arange(split)
    fitted = {
        name: pd.concat(
            [pd.concat(by_arm, ignore_index=True).iloc[arm * len(frame) + rows], frame[name][split:]], ignore_index=True
        )
        for name, by_arm in columns.items()
    }
    return frame.assign(**fitted)
