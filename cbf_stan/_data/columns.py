"""The columns that a model uses, checked in every study."""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._core import checks
from .._core.errors import InputError, suggest
from .arms import possible_treatments
from .cells import counted, find_column, fold, label, labels
from .controls import absent_column_advice, control_warnings, fill_controls
from .dates import holds_dates, read_days
from .dropped import Watched, dependent_losses
from .files.remarks import review
from .files.rows import whole_if_possible
from .flags import doubtful_blanks, read_flags
from .formula.expression import Expression, day_number, lookup
from .formula.kinds import misused_date
from .planned import check_plan
from .reconcile import reconcile
from .studies import Studies

_BIASED = (
    "Leaving those rows out can bias the result. Supply their true values: for a censored patient, the time is that of "
    "the last follow-up. Or leave an incomplete covariate out of the model."
)
"""The advice that follows a finding that the rows left out differ from the rest."""


@dataclass(frozen=True)
class Table:
    """Two frames with the same columns and types. Text is categorical, with the same levels in both."""

    current: pd.DataFrame
    historical: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    study: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """Which study each historical row is from, counted from 0."""
    kept: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """Which of the studies' stacked rows are here."""
    respelled: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By column, what each study's own word for yes or no has become."""
    dates: tuple[str, ...] = ()
    """The columns whose numbers are dates, in days since 1970."""

    def with_categories(self, name: str, y: np.ndarray, categories: Sequence[str]) -> "Table":
        """Return the table with an ordered factor of this name, whose `categories` the stacked `y` counts from 0.

        Without any categories the table stays as it is.
        """
        if not categories:
            return self
        factor, split = pd.Categorical.from_codes(y.astype(int), pd.Index(categories), ordered=True), len(self.current)
        current, historical = (
            self.current.assign(**{name: factor[:split]}),
            self.historical.assign(**{name: factor[split:]}),
        )
        return replace(self, current=current, historical=historical)


def select_columns(
    studies: Studies,
    columns: Iterable[str] | None,
    *,
    missing: str = "error",
    control: Mapping[str, object] | None = None,
    factors: Collection[str] = (),
    flags: Collection[str] = (),
    outcomes: Sequence[Expression] = (),
    covariates: Sequence[Expression] = (),
) -> Table:
    """Return a table of the named columns or, with None, of all that the studies share.

    With None, missing values are not checked. Otherwise `missing` says whether an incomplete row is an "error" or one
    to "drop". `control` fills in the treatment column of a history that lacks it.

    `factors` names the columns known to hold labels, in which "1", "2" and "2b" is not a mistake. A blank in a Y/blank
    flag is read as no in the named columns or, with None, in `flags`. `outcomes` are the model's, on which the rows
    that are dropped must not depend. The dates and durations that they and the `covariates` compute with become days.
    """
    checks.choice(missing, "choice for missing values", ("error", "drop"))
    frames, filled = fill_controls(studies.titled, control)
    control = control or {}
    notes = [
        f"All patients in {where} are taken as controls: {name} = {label(control[name])}."
        for name, lacking in filled.items()
        for where in lacking
    ]
    names = _shared(frames) if columns is None else list(dict.fromkeys(columns))
    outcome_columns = [name for outcome in outcomes for name in outcome.columns]
    spellings = {where: _find(frames, names, where, outcome_columns) for where in frames}
    dates, day_notes = _count_days(frames, spellings, outcomes, covariates) if columns is not None else ((), [])
    notes += day_notes
    read_notes, read_warnings = review(frames, spellings, missing if columns is not None else None)
    titles = np.array(list(frames), dtype=object)
    study = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    values, respelled = {}, {}
    for name in names:
        parts = {where: frame[spellings[where][name]] for where, frame in frames.items()}
        blanks = columns is not None or fold(name) in map(fold, flags)
        parts, flag_notes, respelled[name] = read_flags(name, parts, blanks=blanks, planned=studies.planned)
        notes += flag_notes
        try:
            values[name] = reconcile(name, parts, codes=columns is None or name in factors)
        except InputError:
            if any(map(holds_dates, parts.values())):
                raise misused_date(name) from None
            raise
        _refuse_infinities(name, values[name], titles, study)
    stacked = pd.DataFrame(values, index=range(len(study)))
    keep = np.ones(len(study), bool)
    warnings = []
    if columns is not None:
        warnings = [doubt for name in names if (doubt := doubtful_blanks(name, stacked[name], study, titles))]
        if warnings and missing == "error":
            raise InputError(" ".join(warnings))
        others = [name for name in names if name not in outcome_columns]
        watched = Watched(outcomes, possible_treatments(stacked, len(studies.current), others, control), dates)
        observed = {
            titles[index]: (stacked[study == index], studies.lost.get(titles[index], ()))
            for index in range(studies.planned, len(titles))
        }
        by_blanks, by_steps = dependent_losses(observed, watched)
        keep, dropped = _complete_rows(stacked, titles, study, missing, by_blanks)
        # A flag's blanks already have their warning, with a better fix.
        warnings += [f"{loss} {_BIASED}" for loss in ([] if warnings else by_blanks) + by_steps]
        stacked, study = _trim(stacked[keep]), study[keep]
        notes += dropped
    warnings += control_warnings(frames, control, filled, names, outcome_columns)
    if studies.plan is not None:
        used = list(dict.fromkeys([*names, *studies.weighted_by.covariates]))
        plan_notes, plan_warnings = check_plan(studies.plan, used, outcome_columns, studies.historical)
        notes, warnings = notes + plan_notes, warnings + plan_warnings
    if len(studies.historical) > 1:
        notes.append(f"The {len(studies.historical)} historical studies are stacked under one delta.")
    current, historical = (stacked[rows].reset_index(drop=True) for rows in (study == 0, study > 0))
    return Table(
        current,
        historical,
        notes=(*read_notes, *notes),
        warnings=(*read_warnings, *warnings),
        study=study[study > 0] - 1,
        kept=keep,
        respelled=respelled,
        dates=dates,
    )


def _count_days(
    frames: dict[str, pd.DataFrame],
    spellings: Mapping[str, Mapping[str, str]],
    outcomes: Sequence[Expression],
    covariates: Sequence[Expression],
) -> tuple[tuple[str, ...], list[str]]:
    """Replace in `frames` the dates and durations that a model computes with by days.

    Return the names of the columns of dates, and notes. `spellings` has each study's spelling of each name.
    """
    expressions = [*outcomes, *covariates]
    wanted = {name for part in expressions for name in part.quantities}
    wanted |= {str(part) for part in outcomes if isinstance(part.node, ast.Name)}
    matched = {pair[0] for part in expressions for node in ast.walk(part.node) if (pair := lookup(node))}
    matched -= {name for part in expressions for name, _ in part.sought}
    read, from_r = {}, set()
    for name in dict.fromkeys(name for part in expressions for name in part.columns):
        parts = {where: frame[spellings[where][name]] for where, frame in frames.items() if name in spellings[where]}
        is_matched = name in matched and all(map(holds_dates, parts.values()))
        if name in wanted or is_matched or any(part.dtype.kind == "m" for part in parts.values()):
            read[name] = {where: days for where, part in parts.items() if (days := read_days(part, where))}
        if all(part.dtype.kind in "Miuf" for part in parts.values()) and any(
            (kind, column) == ("date", part.name)
            for where, part in parts.items()
            for kind, _, column in frames[where].attrs.get("remarks", ())
        ):
            from_r.add(name)
    dates = [name for name, studies in read.items() if any(days.are_dates for days in studies.values())]
    literals = [node for part in expressions for node in ast.walk(part.node) if isinstance(node, ast.Constant)]
    if from_r.issuperset(dates) and all(day_number(node) is None for node in literals):
        # Among themselves, R's dates are the plain numbers that R's own models see, and `review` makes those.
        read, dates = {name: studies for name, studies in read.items() if name not in dates}, []
    for name, studies in read.items():
        for where, frame in frames.items() if studies else ():
            column, days = spellings[where][name], studies.get(where)
            if name in dates and not (days and days.are_dates) and labels(frame[column]).notna().any():
                raise InputError(
                    f"Column {name!r} holds dates in another study, but not in {where}. Save it as dates in every "
                    "study, or as text such as 2020-01-15."
                )
            frames[where] = frame.copy(deep=False)
            frames[where][column] = days.values if days else np.nan if name in dates else frame[column]
    counted_in_days = [name for name, studies in read.items() if studies]
    notes = [f"Dates and durations are counted in days: {', '.join(counted_in_days)}."]
    return tuple(dates), notes if counted_in_days else []


def _shared(frames: dict[str, pd.DataFrame]) -> list[str]:
    """Return the current study's names of the columns that every study has."""
    current, *others = frames.values()
    common = set.intersection(*(set(map(fold, frame.columns)) for frame in others))
    names = [name for name in dict.fromkeys(current.columns) if fold(name) in common]
    if not names:
        raise InputError("The studies have no column name in common. Name the columns alike in each.")
    return names


def _find(frames: dict[str, pd.DataFrame], names: list[str], where: str, outcomes: Collection[str]) -> dict[str, str]:
    """Return one study's spelling of each name. The current study must be searched first."""
    (first, current), frame = next(iter(frames.items())), frames[where]
    spellings: dict[str, str] = {}
    for name in names:
        column = find_column(frame, name, where)
        if column is None:
            hints = [suggest(name, frame.attrs.get("columns", frame.columns))]
            if where != first:
                values = current[find_column(current, name, first)]
                hints.append(absent_column_advice(name, values, frame, names, outcomes))
            raise InputError(f"There is no column {name!r} in {where}. {' '.join(hints)}")
        for other in spellings:
            if spellings[other] == column:
                raise InputError(f"{other!r} and {name!r} are the same column of {where}. Use one spelling.")
        spellings[name] = column
    return spellings


def _refuse_infinities(name: str, values: pd.Series, titles: np.ndarray, study: np.ndarray) -> None:
    """Refuse a stacked column with an infinite value. `study` (rows,) has each row's place among the `titles`."""
    infinite = study[values.isin([np.inf, -np.inf])] if values.dtype.kind in "fO" else study[:0]
    if len(infinite):
        raise InputError(
            f"Column {name!r} has {counted(np.sum(infinite == infinite[0]), 'infinite value')} in "
            f"{titles[infinite[0]]}. Correct them, or leave them blank if the value is missing."
        )


def _complete_rows(
    stacked: pd.DataFrame, titles: np.ndarray, study: np.ndarray, missing: str, dependent: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Return a mask (rows,) of the rows with no missing value, and notes on the others.

    Incomplete rows are refused if `missing` is "error", or if a study has no others. `study` (rows,) has each row's
    place among the `titles`, and `dependent` has sentences on losses that depend on the outcome or the arm.
    """
    gaps = stacked.isna()
    keep = ~gaps.any(axis=1).to_numpy()
    problems, notes = [], []
    for index in np.unique(study[~keep]):
        rows, where = study == index, titles[index]
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in gaps[rows].sum().items() if count)
        if not keep[rows].any():
            raise InputError(
                f"Every row of {where} has a missing value ({counts}). Supply the true values, or leave the column out."
            )
        problems.append(f"{where} ({counts})")
        notes.append(
            f"Dropped {np.sum(~keep[rows]):,} of {counted(rows.sum(), 'row')} from {where} "
            f"for missing values ({counts})."
        )
    if problems and missing == "error":
        advice = (
            " ".join([*dependent, _BIASED])
            if dependent
            else "Supply the true values or, if they are missing for reasons unrelated to the outcome, drop those rows "
            'with missing="drop" (--missing drop).'
        )
        raise InputError(f"Values are missing in {' and '.join(problems)}. {advice}")
    return keep, notes


def _trim(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with the types and levels that its columns would have had without the dropped rows."""

    def trimmed(column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        return column.astype(bool) if column.dtype.kind == "b" else whole_if_possible(column)

    return pd.DataFrame({name: trimmed(frame[name]) for name in frame.columns}, index=frame.index)
