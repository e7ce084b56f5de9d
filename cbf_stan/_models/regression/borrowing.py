"""Which of a GLM's coefficients the history informs, and how many of its patients that makes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.errors import InputError, suggest
from ..._data import Design, Rows, Studies
from ..._data.subjects import count_subjects
from ..._math.arrays import Array
from ..glm import Likelihood
from ..model import HistoricalSize


def not_borrowed_columns(wanted: str | Sequence[str], design: Design) -> list[int]:
    """Naming the treatment leaves the control arm borrowed, even where that arm has a coefficient of its own."""
    known = {name: (index,) for index, name in enumerate(design.names)} | design.terms
    if not isinstance(wanted, str | list | tuple):
        raise InputError(f"not_borrowed must be a list of names, not {wanted!r}.")
    found: set[int] = set()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"not_borrowed names {name!r}, which is not in the formula. {suggest(name, known)}")
        if name == "baseline" and design.intercepts[:1] == ("log_hazard[1]",) and 0 not in known[name]:
            raise InputError(
                "not_borrowed names 'baseline', which is both a covariate and the baseline hazard. Write 'Intercept' "
                f"for the hazard, or a coefficient's name, such as {design.names[known[name][0]]!r}."
            )
        treated = set(known[name]) & set(treatment_columns(design)) if _is_arm(name, design) else set()
        found.update(treated or known[name])
    return sorted(found)


def _is_arm(name: str, design: Design) -> bool:
    """Whether this is the treatment column, or a term that covers the same coefficients."""
    columns = design.arms.columns if design.arms else ()
    return name in design.terms and any(design.terms[name] == design.terms[column] for column in columns)


def treatment_columns(design: Design) -> list[int]:
    """Those that involve the treatment and, once the control is coded as 0, are 0 for every control patient."""
    if not design.by_arm or design.arms is None:
        return []
    control = np.abs(design.by_arm[0] @ design.coding).max(axis=0)
    return sorted({index for name in design.arms.columns for index in design.terms[name] if control[index] < 1e-9})


def recoded(rows: Rows, coding: Array) -> Rows:
    if np.array_equal(coding, np.eye(len(coding))):
        return rows
    x = rows.x @ coding
    # What cancels must cancel exactly: a column of zeros means that the rows say nothing of its coefficient.
    return replace(rows, x=np.where(np.abs(x) > 1e-9 * (np.abs(rows.x) @ np.abs(coding)), x, 0.0))


def separate(
    own: Rows, past: Rows, copied: list[int], mean: Array, covariance: Array
) -> tuple[Rows, Rows, Array, Array]:
    """Give the history its own copies of these coefficients, with the same prior and independent of the rest."""
    if not copied:
        return own, past, mean, covariance
    count = own.x.shape[1]
    past_x = np.column_stack([past.x, past.x[:, copied]])
    past_x[:, copied] = 0
    order = np.array([*range(count), *copied, *range(count, len(mean))])
    is_copy = (np.arange(len(order)) >= count) & (np.arange(len(order)) < count + len(copied))
    return (
        replace(own, x=np.pad(own.x, ((0, 0), (0, len(copied))))),
        replace(past, x=past_x),
        mean[order],
        covariance[np.ix_(order, order)] * (is_copy == is_copy[:, None]),
    )


def _borrowed_rows(design: Design, past: Rows, apart: list[int]) -> Array:
    return np.asarray(~past.x[:, [index for index in treatment_columns(design) if index in apart]].any(axis=1))


def study_sizes(design: Design, studies: Studies, apart: list[int], size: HistoricalSize, counts: bool) -> list[float]:
    """Each study's part of `historical_size`. `counts` says whether the outcome is a count."""
    if not size.count:
        return [0.0] * len(studies.historical)
    if counts and size.unit == "patients":
        return [float(count_subjects(frame) or 0) for frame in studies.historical]
    past = recoded(design.historical, design.coding)
    each = _borrowed_rows(design, past, apart) * (1.0 if counts else past.trials)
    return list(map(float, np.bincount(design.historical.study, each, len(studies.historical))))


def study_events(design: Design, apart: list[int]) -> list[float]:
    """Among each study's borrowed patients, where a time to an event is the outcome."""
    past = recoded(design.historical, design.coding)
    return list(map(float, np.bincount(design.historical.study, _borrowed_rows(design, past, apart) * past.y[1])))


def historical_size(family: Likelihood, design: Design, studies: Studies, apart: list[int]) -> HistoricalSize:
    """The historical patients, less those of arms that are not borrowed."""
    past = recoded(design.historical, design.coding)
    shared = np.delete(past.x, apart, axis=1)
    if not (shared.any() or family.auxiliary):
        return HistoricalSize(0.0, "historical patients who inform a shared coefficient")
    kept = _borrowed_rows(design, past, apart)
    which = "" if kept.all() else " in the arms that are borrowed"
    if family.support == "survival":
        return HistoricalSize(float(kept.sum()), f"historical patients{which}", events=float(past.y[1, kept].sum()))
    if family.support != "count":
        return HistoricalSize(float(past.trials[kept].sum()), f"historical patients{which}")
    # A row of counts may be a patient, part of one's time, or a whole arm.
    subjects = [count_subjects(frame) for frame in studies.historical]
    if None not in subjects and kept.all() and len(past.y) == sum(map(len, studies.historical)):
        return HistoricalSize(float(sum(filter(None, subjects))), "historical patients")
    return HistoricalSize(float(kept.sum()), f"historical rows{which}, with {past.y[kept].sum():,.0f} events", "rows")
