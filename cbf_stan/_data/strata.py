"""The strata of a survival model, each of which has an intercept of its own in the design matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import InputError
from .arms import Arms, named_like_treatment
from .cells import fold, listing
from .encoding import Encoded, Factors
from .formula.evaluate import Stack
from .formula.terms import Formula
from .recoding import Encoder


@dataclass(frozen=True)
class Strata:
    """Every combination of the strata's variables that some patient has. A formula without strata() has one."""

    name: str
    """The term, as messages write it."""
    labels: tuple[str, ...]
    index: np.ndarray
    """(rows,): the stratum of each of the stacked rows, counted from 0."""
    absorbed: tuple[int, ...] = ()
    """The places, among the formula's columns, of those that vary only between the strata."""

    @classmethod
    def of(cls, formula: Formula, stack: Stack, encoded: Encoded) -> Self:
        """Return the strata of the stacked rows. `encoded` is the design matrix of the formula's terms."""
        name = formula.strata_term
        if not formula.strata:
            return cls(name, ("",), np.zeros(len(stack.frame), int))
        variables = [levels for factor in formula.strata if (levels := stack.levels(factor, {})) is not None]
        codes = np.column_stack([levels.cat.codes for levels in variables])
        _, first, index = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        labels = tuple("/".join(levels.iloc[row] for levels in variables) for row in first)
        if len(labels) > limits.LEVELS or len(labels) * len(index) > limits.ARRAY_SIZE:
            raise InputError(f"{name} makes {len(labels):,} strata, which is too many. Merge some of its levels.")
        if len(set(labels)) < len(labels):
            raise InputError(f"Two strata of {name} would get the same name. Take the / out of its levels.")
        index, spread = index.ravel(), np.ptp(encoded.x, axis=0)
        within = np.abs(encoded.x - encoded.x[first][index]).max(axis=0)
        return cls(name, labels, index, tuple(np.flatnonzero((spread > 0) & (within <= 1e-12 * spread)).tolist()))

    @property
    def intercepts(self) -> tuple[str, ...]:
        """The names of the intercepts. A single stratum keeps the plain one."""
        return tuple(f"Intercept[{label}]" for label in self.labels) if len(self.labels) > 1 else ("Intercept",)

    def applied(self, encoded: Encoded) -> Encoded:
        """Return the design matrix with a column for each stratum, in place of the intercept and the absorbed columns.

        Its rows are the first of the stacked ones. A term that is left with no coefficient is left out.
        """
        count = len(self.labels)
        if count == 1:
            return encoded
        kept = [place for place in range(1, len(encoded.names)) if place not in self.absorbed]
        moved = {place: count + rank for rank, place in enumerate(kept)}
        terms = {
            name: tuple(moved[place] for place in places if place in moved)
            for name, places in encoded.terms.items()
            if not places or moved.keys() & set(places)
        }
        return Encoded(
            np.column_stack([np.eye(count)[self.index[: len(encoded.x)]], encoded.x[:, kept]]),
            (*self.intercepts, *(encoded.names[place] for place in kept)),
            {"baseline": tuple(range(count))} | terms | {"Intercept": tuple(range(count))},
        )

    def encoder(self, plain: Encoder) -> Encoder:
        """Return the encoder whose design matrices are those of `plain`, with these strata applied."""

        def encode(factors: Factors, rows: int) -> Encoded:
            return self.applied(plain(factors, rows))

        return encode

    def refuse_confounded(self, arms: Arms | None, frame: pd.DataFrame) -> None:
        """Raise an `InputError` if no stratum has two arms. `frame` has the stacked rows."""
        if arms is None or len(self.labels) == 1:
            return
        arm = frame.groupby(list(arms.columns), observed=True).ngroup()
        if arm.nunique() > 1 and arm.groupby(self.index).nunique().max() == 1:
            raise InputError(
                f"No stratum of {self.name} has patients from two arms of {arms.name}. Arms are compared within "
                "strata, so the treatment's effect cannot be estimated. Stratify by what was known before treatment."
            )

    def remarks(self, formula: Formula, encoded: Encoded) -> tuple[list[str], list[str]]:
        """Return notes and warnings on a single stratum, and on absorbed columns of the formula's matrix `encoded`."""
        if formula.strata and len(self.labels) == 1:
            return [f"Every patient is in the stratum {self.labels[0]} of {self.name}, so there is one baseline."], []
        crossed = {str(factor) for term in formula.terms if len(term) > 1 for factor in term}
        # The main effect that a * b brings along is no mistake of the user's.
        expected = {place for factor in crossed for place in encoded.terms[factor]}

        def sentences(places: Iterable[int], advice: str) -> list[str]:
            names = listing([encoded.names[place] for place in sorted(places)])
            text = f"No coefficient is fitted for {names}, which varies only between the strata of {self.name}."
            return [f"{text} Their baselines take up its effect.{advice}"] if names else []

        advice = " Keep it as a covariate or in strata(), and not both."
        return sentences(expected & set(self.absorbed), ""), sentences(set(self.absorbed) - expected, advice)


def refuse_treatment_strata(formula: Formula, control: Mapping[str, object]) -> None:
    """Raise an `InputError` if a stratum is made from the treatment: by `control`, or else by its name."""
    stratifying = [column for factor in formula.strata for column in factor.columns]
    columns = [column for factor in (*formula.right, *formula.strata) for column in factor.columns]
    named = [name for name in columns if fold(name) in map(fold, control)] or named_like_treatment(columns)
    if treatments := [name for name in stratifying if name in named]:
        raise InputError(
            f"{formula.strata_term} stratifies by the treatment, {treatments[0]}. Arms are compared within strata, so "
            "its effect could not be estimated. Make it a covariate. If it is not the treatment, name the column that "
            "is with control= (--control), or rename it."
        )
