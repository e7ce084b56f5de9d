"""A baseline hazard for each stratum. The likelihood is the product of the strata's, which share the slopes.

The coefficients are each stratum's intercept or log hazards, and then the slopes. Each auxiliary block has a parameter
for each stratum. Shapes are as in `regression/likelihood.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._data import Rows
from ..._math.arrays import Array
from ..regression.likelihood import StanRows
from ..regression.patterns import CollapsedRows, Patterns
from .hazards import Baseline, Hazards, Stratum


@dataclass(frozen=True)
class StratumPatterns(Patterns):
    """The sufficient statistics of each stratum that a study has. The inherited fields join those of all."""

    parts: dict[int, Patterns]
    """By stratum. Each has a column for every coefficient, since a rotation mixes them."""

    @classmethod
    def of(cls, parts: dict[int, Patterns]) -> Self:
        """Return the statistics of a study with these strata."""
        x, offset, count, y = (
            np.concatenate([getattr(part, name) for part in parts.values()], axis=int(name == "y"))
            for name in ("x", "offset", "count", "y")
        )
        return cls(x, offset, count, y, np.sum([part.constant for part in parts.values()], axis=0), parts)

    def take(self, index: Array) -> Self:
        if len(self.y) == 1:
            return self
        return replace(super().take(index), parts={key: part.take(index) for key, part in self.parts.items()})

    def rotated(self, matrix: Array, mean: Array) -> Self:
        return self.of({key: part.rotated(matrix, mean) for key, part in self.parts.items()})

    def centred(self) -> Self:
        return self.of({key: part.centred() for key, part in self.parts.items()})

    @property
    def weighted_x(self) -> Array:
        return np.concatenate([part.weighted_x for part in self.parts.values()])


class _StratumRows(CollapsedRows):
    """Rows that are collapsed stratum by stratum."""

    def __init__(self, family: Baseline, rows: Rows, places: list[int]) -> None:
        super().__init__(rows)
        self.members = {int(stratum): np.flatnonzero(rows.stratum == stratum) for stratum in np.unique(rows.stratum)}
        self.parts = {
            stratum: family.collapse(rows.take(members), places[stratum * family.intervals :])
            for stratum, members in self.members.items()
        }

    def patterns(self, y: Array) -> StratumPatterns:
        return StratumPatterns.of({key: part.patterns(y[..., self.members[key]]) for key, part in self.parts.items()})


class Stratified(Hazards):
    """A likelihood in which each stratum has the parameters of one `baseline` to itself."""

    def __init__(self, baseline: Baseline, labels: Sequence[str]) -> None:
        super().__init__(baseline.time_unit)
        self.baseline, self.count = baseline, len(labels)
        self.name, self.title, self.cost, self.ridged = baseline.name, baseline.title, baseline.cost, baseline.ridged
        self.auxiliary_blocks = tuple(
            replace(block, names=tuple(f"{name}[{label}]" for name in block.names for label in labels))
            for block in baseline.auxiliary_blocks
        )
        self.stan_statistics = baseline.stan_statistics
        if baseline.auxiliary:  # the last statistic marks the stratum whose auxiliary parameters apply
            self.stan_statistics = (*self.stan_statistics[:-1], *[self.stan_statistics[-1]] * self.count)

    @property
    def key(self) -> object:
        return self.baseline.key, self.count

    def _auxiliary_places(self, stratum: int, coefficients: int) -> Array:
        """Return the places of one stratum's auxiliary parameters, which follow this many coefficients."""
        return coefficients + stratum + self.count * np.arange(len(self.baseline.auxiliary))

    def strata(self, rows: Rows) -> Iterator[Stratum]:
        width, coefficients = self.baseline.intervals, rows.x.shape[1]
        for stratum in np.unique(rows.stratum):
            columns = np.r_[stratum * width : (stratum + 1) * width, self.count * width : coefficients]
            places = np.append(columns, self._auxiliary_places(stratum, coefficients))
            yield Stratum(np.flatnonzero(rows.stratum == stratum), columns, places)

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return _StratumRows(self.baseline, rows, places)

    def _parts(self, patterns: Patterns) -> Iterator[tuple[Patterns, Array]]:
        """Yield each stratum's statistics, with the places in θ of the parameters that its likelihood takes."""
        assert isinstance(patterns, StratumPatterns)
        coefficients = patterns.x.shape[1]
        for stratum, part in patterns.parts.items():
            yield part, np.append(np.arange(coefficients), self._auxiliary_places(stratum, coefficients))

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        total = np.zeros(theta[:, 0].shape)
        for part, places in self._parts(patterns):
            total += self.baseline.log_likelihood(part, theta[:, places] if self.auxiliary else theta, rough)
        return total

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        value, gradient = np.zeros(len(theta)), np.zeros(theta.shape)
        information = np.zeros((*theta.shape, theta.shape[1]))
        for part, places in self._parts(patterns):
            own_value, own_gradient, own_information = self.baseline.curvature(part, theta[:, places], rough)
            value += own_value
            gradient[:, places] += own_gradient
            information[np.s_[:, places[:, None], places] if self.auxiliary else np.s_[:]] += own_information
        return value, gradient, information

    def stan_rows(self, patterns: Patterns) -> StanRows:
        assert isinstance(patterns, StratumPatterns)
        parts = {stratum: self.baseline.stan_rows(part) for stratum, part in patterns.parts.items()}
        x, offset, statistics = (
            np.concatenate([getattr(part, name) for part in parts.values()]) for name in ("x", "offset", "statistics")
        )
        if self.auxiliary:
            stratum = np.repeat(list(parts), [len(part.x) for part in parts.values()])
            statistics = np.column_stack([statistics[:, :-1], np.eye(self.count)[stratum]])
        return StanRows(x, offset, statistics, sum(part.constant for part in parts.values()))
