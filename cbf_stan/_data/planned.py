"""A current trial that has not been run yet, and the rows that stand in for its patients."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import checks, limits
from .._core.errors import InputError, suggest
from .cells import fold, label, labels, tidy
from .files import read_table
from .flags import blank_as_no

_FEW_ROWS = 10
"""A history with fewer rows than this may hold totals, and not patients."""
TIMING = ("accrual", "follow_up", "dropout", "events")
"""The arguments of `Planned` that only a time to an event can use."""


@dataclass(frozen=True)
class Planned:
    """A trial that has not been run, to pass as ``current=`` when simulating a design.

    Columns that only the historical data have, such as the outcome, are filled with resampled historical
    values. These are placeholders, not results.

    Parameters
    ----------
    size : int
        The number of patients.
    allocation : dict, optional
        One column, with the ratio of each of its values: ``{"treatment": {0: 1, 1: 2}}`` puts two patients
        on treatment for each control. The arms get these shares of `size`, rounded to add up to it.
        It replaces a column of the same name in `covariates`.
    covariates : path or DataFrame, optional
        The patients expected. The rows are used as they are if there are `size` of them, and are resampled
        otherwise. By default the historical rows are resampled.
    seed : int, default 0
        Fixes the resampling and the order of the allocation.
    accrual, follow_up : float, optional
        For `Survival`, in the data's unit of time. Patients enter evenly over `accrual`, by default all at once,
        and the analysis comes `follow_up` after that.
    dropout : float, optional
        For `Survival`: the hazard of being lost, per unit of time.
    events : int, optional
        For `Survival`: the trial stops at this many events, unless `follow_up` ends it first.

    Examples
    --------
    >>> Planned(300, allocation={"treatment": {0: 1, 1: 2}}).size
    300
    """

    size: int
    _: KW_ONLY
    allocation: Mapping[str, Mapping[Any, float]] | None = None
    covariates: Any = None
    seed: int = 0
    accrual: float | None = None
    follow_up: float | None = None
    dropout: float | None = None
    events: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.integer(self.size, "The planned size", 1, limits.ROWS))
        object.__setattr__(self, "seed", checks.integer(self.seed, "seed"))
        for name in ("accrual", "follow_up", "dropout"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.number(getattr(self, name), name, 0))
        if self.events is not None:
            object.__setattr__(self, "events", checks.integer(self.events, "The planned events", 1, self.size))
        if self.follow_up == 0 and not self.accrual:
            raise InputError("With no accrual and a follow_up of 0, no one is followed. Raise one of them.")
        if self.allocation is not None:
            column, sizes = _arms(self.allocation, self.size)
            if 0 in sizes.values():
                raise InputError(
                    f"A planned size of {self.size} leaves an arm of {column!r} without patients. "
                    "Raise the size, or even out the allocation."
                )
            object.__setattr__(self, "allocation", {column: dict(self.allocation[column])})


def planned_arms(plan: Planned | None) -> tuple[int, ...]:
    """Return the size of each planned arm: one size if there is no allocation, and none if there is no plan."""
    if plan is None:
        return ()
    return (plan.size,) if plan.allocation is None else tuple(_arms(plan.allocation, plan.size)[1].values())


def resized_plan(plan: Planned, size: int) -> Planned:
    """Return the plan with another size.

    The events to stop at keep their share of the patients, and accrual takes as long as before.
    """
    return replace(plan, size=size, events=plan.events and max(round(plan.events * size / plan.size), 1))


def with_each_row_once(plan: Planned) -> Planned | None:
    """Return the plan at the size of its covariates, or None if it has that size or they are too few to be patients."""
    rows = 0 if plan.covariates is None else len(read_table(plan.covariates))
    if rows == plan.size or rows < _FEW_ROWS or (plan.allocation and 0 in _arms(plan.allocation, rows)[1].values()):
        return None
    return resized_plan(plan, rows)


def refuse_timing(plan: Planned) -> None:
    """Refuse a plan that states its timing, for a model whose outcome is not a time to an event."""
    if given := [name for name in TIMING if getattr(plan, name) is not None]:
        raise InputError(f"A planned trial's {given[0]} is for a Survival model. Leave it out.")


def planned_rows(plan: Planned, historical: Sequence[pd.DataFrame], weights: np.ndarray | None = None) -> pd.DataFrame:
    """Return a row for each planned patient. What the plan does not state is resampled from the history.

    Given the historical rows' `weights`, it is the weighted history that the planned patients resemble.
    """
    rng = np.random.default_rng(plan.seed)
    pool = _pool(historical)
    if weights is None or not np.ptp(weights):
        drawn = rng.integers(len(pool), size=plan.size)
    else:
        drawn = rng.choice(len(pool), plan.size, p=weights / weights.sum())
    rows = pool.iloc[drawn].reset_index(drop=True)
    # A planned patient has no missing values: dropping such rows later would shrink the trial.
    for name in pool.columns:
        known, gaps = pool[name][_present(pool[name])], ~_present(rows[name])
        if len(known) and gaps.any():
            rows.loc[gaps, name] = known.iloc[rng.integers(len(known), size=gaps.sum())].array
    if plan.covariates is not None:
        given = read_table(plan.covariates)
        if given.empty:
            raise InputError("The planned covariates have no rows. Give at least one, or leave them out.")
        if len(given) != plan.size:
            given = given.iloc[rng.integers(len(given), size=plan.size)].reset_index(drop=True)
        rows = _replace(rows, given)
    if plan.allocation is not None:
        column, sizes = _arms(plan.allocation, plan.size)
        arms = pd.Series(list(sizes)).repeat(list(sizes.values())).to_numpy()
        rows = _replace(rows, pd.DataFrame({tidy(column): rng.permutation(arms)}))
    return rows


def stated_columns(plan: Planned) -> list[str]:
    """Return the names of the columns that the plan's covariates give."""
    return [] if plan.covariates is None else list(read_table(plan.covariates).columns)


def refuse_unstated(plan: Planned, needed: Sequence[str]) -> None:
    """Refuse a plan that lacks any of the `needed` columns, where there are no historical rows to draw them from."""
    stated = {fold(tidy(name)) for name in (*stated_columns(plan), *(plan.allocation or ()))}
    if missing := [name for name in dict.fromkeys(needed) if fold(name) not in stated]:
        raise InputError(
            f"The planned trial lacks {', '.join(missing)}, and a Published history has no patients to resample. Give "
            "Planned the arms as allocation (--allocation), and the patients expected, with every other column to the "
            "right of ~, as covariates (--covariates)."
        )


def check_plan(
    plan: Planned, used: Sequence[str], outcomes: Sequence[str], historical: Sequence[pd.DataFrame]
) -> tuple[list[str], list[str]]:
    """Return notes and warnings on a plan, for a model that uses these columns, of which `outcomes` are simulated.

    An allocation or covariates of which the model uses no column are refused.
    """
    given = stated_columns(plan)
    allocated, known = list(plan.allocation or ()), set(map(fold, used))
    for argument, names in (("allocation", allocated), ("covariates", given)):
        if names and not known & {fold(tidy(name)) for name in names}:
            raise InputError(f"The model uses no column of the planned {argument}. {suggest(names[0], used)}")
    stated = {fold(tidy(name)) for name in (*given, *allocated)}
    resampled, rows = [name for name in used if fold(name) not in stated], sum(map(len, historical))
    covariates = [name for name in resampled if name not in outcomes]
    notes = [f"Planned columns resampled from the history: {', '.join(covariates)}."] if covariates else []
    if rows >= _FEW_ROWS or not historical or len(resampled) < 2:  # the outcome is always one
        return notes, []
    return notes, [
        f"Each planned patient copies one of only {rows} historical rows. If those rows are totals, such as an "
        "arm's whole exposure, the planned trial is far too large. Give a patient's values as covariates."
    ]


def _arms(allocation: object, size: int) -> tuple[str, dict[Any, int]]:
    """Return the allocated column and the size of each arm, rounded by largest remainder."""
    entries = list(allocation.items()) if isinstance(allocation, Mapping) else []
    if len(entries) != 1 or not isinstance(entries[0][1], Mapping) or not entries[0][1]:
        raise InputError(
            "The allocation must give one column and the ratio of each of its values, "
            f"such as {{'treatment': {{0: 1, 1: 1}}}}, not {allocation!r}."
        )
    column, ratios = entries[0]
    if len({label(arm) for arm in ratios} - {"NA"}) < len(ratios):
        raise InputError(f"The arms of {column!r} must be distinct and not missing, unlike {list(ratios)}.")
    weights = np.array([checks.positive(ratio, f"The ratio of arm {arm!r}") for arm, ratio in ratios.items()])
    shares = size * (weights / weights.sum())
    sizes = np.floor(shares).astype(int)
    sizes[np.argsort(sizes - shares, kind="stable")[: size - sizes.sum()]] += 1
    return column, dict(zip(ratios, sizes.tolist(), strict=True))


def _pool(historical: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the studies stacked, each column under its first spelling."""
    spellings: dict[str, str] = {}
    frames = []
    for frame in historical:
        names = [spellings.get(fold(name), name) for name in frame.columns]
        renamed = frame.set_axis(names, axis=1) if len(set(names)) == len(names) else frame
        frames.append(renamed.loc[:, ~renamed.columns.duplicated()].copy(deep=False))
        spellings = {fold(name): name for name in frame.columns} | spellings
    # Before the gaps are filled, which would turn every blank of a flag into a yes.
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        having = [frame for frame in frames if name in frame.columns]
        for frame, column in zip(having, blank_as_no([frame[name] for frame in having]), strict=True):
            frame[name] = column
    return pd.concat(frames, ignore_index=True)


def _present(column: pd.Series) -> pd.Series:
    """Return a mask of the values that are not missing."""
    return column.notna() if pd.api.types.is_numeric_dtype(column) else labels(column).notna()


def _replace(rows: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """Return the `given` columns, followed by those of `rows` that have other names."""
    names = set(map(fold, given.columns))
    return pd.concat([given, rows.loc[:, [fold(name) not in names for name in rows.columns]]], axis=1)
