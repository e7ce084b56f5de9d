"""What a kind of outcome must provide: how it is written, how it is read, and how the checks on data treat it."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..._core.errors import InputError
from ..cells import label
from ..formula.evaluate import Stack
from ..formula.expression import Expression, checked, function_name
from ..published import Kind
from ..studies import Studies

NO_EVENTS = "no patient has an event"
"""How a warning describes events that are 0 in every row."""

_FEWEST_EQUAL_VALUES = 5
"""Fewer values than this may well all be equal by chance."""


@dataclass(frozen=True)
class LeftSide:
    """The left side of a formula, split into expressions that each have a value in every row."""

    label: str
    """The whole side, as it is printed."""
    response: Expression
    """The main expression: the measurement, the events or the time."""
    further: Mapping[str, Expression] = field(default_factory=dict)
    """Any other expressions, such as the trials of events/trials, under names that their `Outcome` chooses."""
    order: tuple[str, ...] = ()
    """The labels of the response's categories from the lowest to the highest, if the formula states them."""

    @property
    def parts(self) -> list[Expression]:
        """All the expressions, with the response first."""
        return [self.response, *self.further.values()]

    @property
    def labelled(self) -> list[str]:
        """The response's column if `order` makes its values labels, among which "1", "2" and "3+" is no mistake."""
        return self.response.columns if self.order and isinstance(self.response.node, ast.Name) else []


@dataclass(frozen=True)
class OutcomeData:
    """The data from which an outcome's values are read."""

    left: LeftSide
    """The expressions to evaluate on `stack`. A call that fills or makes missing values has become a column."""
    stack: Stack
    """The rows that are analysed: the current ones, then the historical ones."""
    written: LeftSide
    """The expressions as the user wrote them, for advice."""
    studies: Studies
    """The studies with all their columns, before incomplete rows were dropped."""
    kept: np.ndarray
    """For each of the stacked rows of `studies`, whether it is in `stack`."""


@dataclass(frozen=True)
class OutcomeValues:
    """An outcome's checked values in the stacked rows, with what the user should be told of them."""

    y: np.ndarray
    """The outcomes, with the rows on the last axis."""
    trials: np.ndarray | None = None
    """(rows,): the patients in each row, or None if each row is one patient."""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    entry: np.ndarray | None = None
    """(rows,): the time from which each patient is at risk, or None if all are from the start."""
    categories: tuple[str, ...] = ()
    """The labels, from the lowest to the highest, if `y` counts ordered categories from 0."""


class Outcome(ABC):
    """A kind of outcome, such as a count. It has no state, so one instance serves every model.

    A subclass must define `read`. The defaults of the rest suit one measurement of each patient.
    """

    is_timed: ClassVar[bool] = False
    """Whether patients are followed over time, so that a planned trial may state its accrual and follow-up."""
    reserved_names: ClassVar[tuple[str, ...]] = ()
    """Parameters of this outcome's models that no coefficient may be named like, besides those of every model."""
    offset_is_log_exposure: ClassVar[bool] = False
    """Whether an offset is the log of a time at risk, whose units can then be compared between studies."""
    adds_over_rows: ClassVar[bool] = False
    """Whether a patient's record may be split into rows that each have their own exposure or trials."""
    needs_whole_patients: ClassVar[bool] = False
    """Whether it is a count whose row must be all of one patient's record, and neither a part of it nor a total."""
    has_periods_at_risk: ClassVar[bool] = False
    """Whether a patient may have a row for each period at risk, of which only the last can have the event."""
    model_checks_events: ClassVar[bool] = False
    """Whether a model with a formula warns of too few events itself, so that the checks on data need not."""
    published_arm: ClassVar[Kind | None] = None
    """The kind of summary that a publication gives of a control arm, or None if only an effect can be borrowed."""

    def parse(self, node: ast.expr, text: str) -> LeftSide:
        """Return the checked left side of a formula, from its syntax tree and, for errors, its text."""
        if function_name(node) == "Surv":
            raise InputError("Surv(time, event) is a time to an event. Use cbf.Survival (--family survival).")
        if function_name(node) == "cbind":
            raise InputError("cbind(events, failures) takes two counts, and needs a family for binary outcomes.")
        if function_name(node) == "ordered":
            raise InputError('ordered() gives the categories of an ordinal outcome. Use family="ordinal".')
        response = checked(node, text, gaps=True)
        return LeftSide(str(Expression(node)), response)

    def check_columns(self, left: LeftSide, studies: Studies) -> None:
        """Raise an `InputError` if a study lacks a column for which this outcome has better advice than the usual."""
        return

    @abstractmethod
    def read(self, data: OutcomeData) -> OutcomeValues:
        """Return the outcome's values in the stacked rows, or raise an `InputError` if it cannot have those."""

    def modelled_parts(self, left: LeftSide) -> list[Expression]:
        """Return the expressions that the likelihood models, which therefore cannot be covariates."""
        return left.parts

    def unobserved_parts(self, left: LeftSide) -> list[Expression]:
        """Return the expressions whose columns a planned trial's description shows as not yet observed."""
        return left.parts

    def size_parts(self, left: LeftSide) -> list[Expression]:
        """Return the expressions that are counts or times, which are not codes and differ freely between studies."""
        return []

    def values_to_check(self, y: np.ndarray) -> np.ndarray:
        """Return the one number for each row (rows,) that the checks on data compare, from the `y` of `read`."""
        return y

    def is_suspect_constant(self, value: float, rows: int) -> bool:
        """Return whether it suggests a fault of coding that this many rows all have this value per trial."""
        return rows >= _FEWEST_EQUAL_VALUES

    def describe_constant(self, value: float) -> str:
        """Return a clause, for a warning, which says that every row has this value."""
        return f"no value is other than {label(value)}"
