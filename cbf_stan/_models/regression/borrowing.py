"""Which of a regression's parameters the history informs, and how many of its patients that makes.

Throughout, `apart` has the places of the parameters that are not borrowed, among the design's coefficients and then the
auxiliary parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.errors import InputError, suggest
from ..._data import Design, Rows, Studies
from ..._data.subjects import count_subjects
from ..._math.arrays import Array
from ..._work.hashing import digest
from ..model import HistoricalSize
from .basis import Sides
from .likelihood import Likelihood


def not_borrowed_places(wanted: str | Sequence[str], design: Design, family: Likelihood) -> list[int]:
    """Return the places of the parameters that `not_borrowed` names, by their own names or by a term's.

    Naming the treatment leaves the control arm borrowed, even where that arm has a coefficient of its own.
    """
    auxiliary = _auxiliary_places(family, len(design.names))
    why_shared = [""] * len(design.names) + [block.why_shared for block in family.auxiliary_blocks for _ in block.names]
    refused = {name: why_shared[own[0]] for name, own in auxiliary.items() if why_shared[own[0]]}
    known = {name: own for name, own in auxiliary.items() if name not in refused}
    known |= {name: (index,) for index, name in enumerate(design.names)} | design.terms
    if not isinstance(wanted, str | list | tuple):
        raise InputError(f"not_borrowed must be a list of names, not {wanted!r}.")
    places: set[int] = set()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if isinstance(name, str) and name in refused and name not in known:
            raise InputError(f"not_borrowed cannot name {name!r}. {refused[name]}")
        if not isinstance(name, str) or name not in known:
            raise InputError(f"not_borrowed names {name!r}, which is not in the formula. {suggest(name, known)}")
        treated = set(known[name]) & set(treatment_columns(design)) if _is_arm(name, design) else set()
        places.update(treated or known[name])
    return sorted(places)


def _auxiliary_places(family: Likelihood, start: int) -> dict[str, tuple[int, ...]]:
    """Return the places that each name of an auxiliary parameter stands for, where the first one is at `start`.

    A name without its index stands for all that have it, as "shape" does for "shape[A]" and "shape[B]". The
    initial prior's names, such as "log_sigma", serve too.
    """
    known: dict[str, tuple[int, ...]] = {}
    for block in family.auxiliary_blocks:
        for place, names in enumerate(zip(block.names, block.unconstrained_names, strict=True), start):
            for name in dict.fromkeys([*names, *(name.partition("[")[0] for name in names)]):
                known[name] = (*known.get(name, ()), place)
        start += len(block.names)
    return known


def _is_arm(name: str, design: Design) -> bool:
    """Return whether this is the treatment column, or a term that covers the same coefficients."""
    columns = design.arms.columns if design.arms else ()
    return name in design.terms and any(design.terms[name] == design.terms[column] for column in columns)


def treatment_columns(design: Design) -> list[int]:
    """Return the places of the coefficients that involve the treatment and are 0 for every control, once recoded."""
    if not design.by_arm or design.arms is None:
        return []
    control = np.abs(design.by_arm[0] @ design.coding).max(axis=0)
    return sorted({index for name in design.arms.columns for index in design.terms[name] if control[index] < 1e-9})


def recoded(rows: Rows, coding: Array) -> Rows:
    """Return the rows with the design matrix `x @ coding`."""
    if np.array_equal(coding, np.eye(len(coding))):
        return rows
    x = rows.x @ coding
    # What cancels must cancel exactly: a column of zeros means that the rows say nothing of its coefficient.
    return replace(rows, x=np.where(np.abs(x) > 1e-9 * (np.abs(rows.x) @ np.abs(coding)), x, 0.0))


def in_fixed_order(studies: list[Rows]) -> list[Rows]:
    """Return the studies in an order set by their rows, so that the user's does not change even the random numbers."""
    return sorted(studies, key=lambda rows: digest(*rows.content))


@dataclass(frozen=True)
class Copies:
    """The history's own copies of the parameters that are not borrowed. They follow the design's coefficients.

    A copy has the same initial prior as its parameter, and is independent of the other parameters.
    """

    coefficients: int
    """The number of the design's coefficients."""
    copied: list[int]
    """The places of those that the history has its own copy of."""
    auxiliary: list[int]
    """The same for the auxiliary parameters, whose places follow the coefficients'. Their copies come second."""

    @classmethod
    def of(cls, coefficients: int, apart: Sequence[int]) -> Self:
        """Return the copies of the parameters at the places `apart`, for a design with this many coefficients."""
        copied = [place for place in apart if place < coefficients]
        return cls(coefficients, copied, [place for place in apart if place >= coefficients])

    def shown(self, dimension: int) -> list[int]:
        """Return the places of the parameters that are not copies, in a θ of this length."""
        count = self.coefficients
        return [*range(count), *range(count + len(self.copied) + len(self.auxiliary), dimension)]

    def sides(self, dimension: int) -> Sides | None:
        """Return the places of each side's parameters in a θ of this length, or None if both sides take all of it."""
        if not self.auxiliary:
            return None
        columns = self.coefficients + len(self.copied)
        current = np.r_[:columns, columns + len(self.auxiliary) : dimension]
        historical = current.copy()
        historical[np.add(self.auxiliary, len(self.copied))] = columns + np.arange(len(self.auxiliary))
        return Sides(current, historical)

    @property
    def places(self) -> list[int]:
        """Return where each of the design's coefficients is for the history: at its copy, if it has one."""
        copies = {index: self.coefficients + number for number, index in enumerate(self.copied)}
        return [copies.get(index, index) for index in range(self.coefficients)]

    def current(self, rows: Rows) -> Rows:
        """Return current rows with a column of zeros for each copy."""
        return replace(rows, x=np.pad(rows.x, ((0, 0), (0, len(self.copied))))) if self.copied else rows

    def historical(self, rows: Rows) -> Rows:
        """Return historical rows whose columns have moved from the coefficients to their copies."""
        if not self.copied:
            return rows
        x = np.column_stack([rows.x, rows.x[:, self.copied]])
        x[:, self.copied] = 0
        return replace(rows, x=x)

    def prior(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Return the initial prior's mean and covariance with the copies, from those without."""
        count, copies = self.coefficients, [*self.copied, *self.auxiliary]
        order = np.array([*range(count), *copies, *range(count, len(mean))])
        is_copy = (np.arange(len(order)) >= count) & (np.arange(len(order)) < count + len(copies))
        return mean[order], covariance[np.ix_(order, order)] * (is_copy == is_copy[:, None])


def _borrowed_rows(design: Design, apart: list[int]) -> Array:
    """Return a mask of the historical rows that are in the arms that are borrowed."""
    x = recoded(design.historical, design.coding).x
    return np.asarray(~x[:, [index for index in treatment_columns(design) if index in apart]].any(axis=1))


def study_sizes(
    family: Likelihood, design: Design, studies: Studies, apart: list[int], size: HistoricalSize
) -> list[float]:
    """Return each study's part of `size`, which is the result of `historical_size`."""
    if design.published:
        return [] if design.published.patients is None else design.published.patients.tolist()
    if not size.count:
        return [0.0] * len(studies.historical)
    past = design.historical
    if not family.rows_are_patients and size.unit == "patients":
        return _subjects_by_study(studies, past) or []
    borrowed = _borrowed_rows(design, apart) * past.trials * past.weight
    return np.bincount(past.study, borrowed, len(studies.historical)).tolist()


def study_events(family: Likelihood, design: Design, apart: list[int]) -> list[float]:
    """Return the events among each study's borrowed patients, or nothing if the likelihood does not count events."""
    past = design.historical
    if (events := family.events(past)) is None:
        return []
    return np.bincount(past.study, _borrowed_rows(design, apart) * events * past.weight).tolist()


def historical_size(family: Likelihood, design: Design, studies: Studies, apart: list[int]) -> HistoricalSize:
    """Return the size of the history in the arms that are borrowed: in patients if those can be counted, or in rows.

    Each patient, row or event counts for its weight.
    """
    if published := design.published:
        count = np.nan if published.patients is None else float(published.patients.sum())
        return HistoricalSize(count, f"published {'patients' if published.is_effect else 'controls'}")
    size = _counted_size(family, design, studies, apart)
    return size.weighted() if (design.historical.weight != 1).any() else size


def _counted_size(family: Likelihood, design: Design, studies: Studies, apart: list[int]) -> HistoricalSize:
    """Return what `historical_size` does, in words that do not mention weights."""
    past = recoded(design.historical, design.coding)
    informed = np.append(past.x.any(axis=0), np.ones(len(family.auxiliary), bool))
    if not np.delete(informed, apart).any():
        return HistoricalSize(0.0, "historical patients who inform a shared coefficient")
    kept = _borrowed_rows(design, apart)
    which, weight = "" if kept.all() else " in the arms that are borrowed", past.weight * kept
    if family.rows_are_patients:
        events = family.events(past)
        borrowed_events = None if events is None else float(weight @ events)
        return HistoricalSize(float(weight @ past.trials), f"historical patients{which}", events=borrowed_events)
    if kept.all() and (subjects := _subjects_by_study(studies, past)):
        return HistoricalSize(sum(subjects), "historical patients")
    return HistoricalSize(float(weight.sum()), f"historical rows{which}, with {weight @ past.y:,.0f} events", "rows")


def _subjects_by_study(studies: Studies, past: Rows) -> list[float] | None:
    """Return the patients in each study whose rows are `past`, or None if the rows do not all say whose they are."""
    if len(past.x) != sum(map(len, studies.historical)):
        return None
    counts = [count_subjects(frame, past.weight[past.study == study]) for study, frame in enumerate(studies.historical)]
    return None if None in counts else [float(count or 0) for count in counts]
