"""A trial as arrays: each study's rows, and the design that names their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .arms import Arms
from .columns import Table
from .published_history import PublishedHistory


@dataclass(frozen=True)
class Rows:
    """The rows of the current study, or of the historical ones, as C-contiguous arrays with a value for each row."""

    x: np.ndarray
    """(rows, coefficients): the design matrix."""
    y: np.ndarray
    """The outcomes, with the rows on the last axis. A time to an event is (2, rows): the time, and 1 for an event."""
    trials: np.ndarray
    """The patients that each row stands for. It is 1 unless the outcome is written events/trials."""
    offset: np.ndarray
    """The known part of each linear predictor."""
    weight: np.ndarray
    """The power to which each row's likelihood is raised. It is above 0."""
    study: np.ndarray
    """Which historical study each row is from, counted from 0. It is 0 for the current study."""
    stratum: np.ndarray
    """Which stratum each row is in, counted from 0."""
    entry: np.ndarray
    """The time after which each patient is at risk of an event. It is 0 unless the outcome has delayed entry."""

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, trials: np.ndarray, offset: np.ndarray, study: np.ndarray | None = None
    ) -> Self:
        """Return rows of weight 1 in one stratum, at risk from 0. Without `study` they are all from one study."""
        x, y, trials, offset = (np.array(part, dtype=np.float64, order="C") for part in (x, y, trials, offset))
        first = np.zeros(len(x), int)
        return cls(x, y, trials, offset, np.ones(len(x)), first if study is None else study, first, np.zeros(len(x)))

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all the parts, one after the other."""
        names = [field.name for field in fields(cls)]
        joined = (np.concatenate([getattr(part, name) for part in parts], 0 if name == "x" else -1) for name in names)
        return cls(*joined)

    def take(self, mask: np.ndarray) -> Self:
        """Return the rows that a mask marks."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**{name: part[mask] if name == "x" else part[..., mask] for name, part in parts.items()})

    def by_study(self) -> list[Self]:
        """Return each study's rows, in the user's order."""
        return [self.take(self.study == index) for index in np.unique(self.study)]

    @property
    def content(self) -> tuple[np.ndarray, ...]:
        """The arrays that the likelihood depends on, for a hash.

        Weights of 1, a single stratum and entry times of 0 are left out, so that stored results and checkpoints keep
        their hashes.
        """
        further = [self.weight, self.stratum] if (self.weight != 1).any() or self.stratum.any() else []
        return self.x, self.y, self.trials, self.offset, *further, *[self.entry] * bool(self.entry.any())


@dataclass(frozen=True)
class Design:
    """A regression's studies, encoded alike, with all that is known of its coefficients and its arms."""

    names: tuple[str, ...]
    """The coefficients, in the order of the columns of `x`."""
    terms: dict[str, tuple[int, ...]]
    """For each term of the formula, and each column of the data, the places of the coefficients that involve it."""
    current: Rows
    historical: Rows
    table: Table
    """The checked columns from which the rows were encoded."""
    outcome: str
    """The left side of the formula, as it is printed."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    description: list[dict[str, str]]
    """A table of both sides' variables, for a report."""
    arms: Arms | None
    """None if no column is known to be the treatment."""
    by_arm: tuple[np.ndarray, ...]
    """The current rows' `x`, had all been in each arm, with the control first. It may be empty."""
    coding: np.ndarray
    """(coefficients, coefficients): `x @ coding` has the control arm as its zero."""
    codes: dict[str, tuple[str, ...]]
    """The values of each covariate that has few enough to be arms."""
    intercepts: tuple[str, ...]
    """The intercept's name, or those of the coefficients that stand in for it. It is empty if there is none."""
    strata: tuple[str, ...] = ("",)
    """The label of each stratum. With several, the first columns of `x` are their intercepts, in this order."""
    published: PublishedHistory | None = None
    """The publications that are the history, if it is only published. `historical` then has no rows."""
    categories: tuple[str, ...] = ()
    """The labels of an outcome in ordered categories, from the lowest to the highest. `y` counts them from 0."""

    @property
    def scale_rows(self) -> Rows:
        """The rows whose outcomes set the scale of a default prior, where the current outcomes may not be read.

        They are the historical rows or, for a published history, two that stand in with its mean and its SD.
        """
        if self.published is None:
            return self.historical
        mean, sd = self.published.outcome_scale(len(self.current.x))
        x = np.zeros((2, len(self.names)))
        return Rows.of(x, mean + sd * np.array([-1, 1]) / np.sqrt(2), np.ones(2), np.zeros(2))
