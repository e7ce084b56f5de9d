"""A table of the studies side by side, which holds aggregates only."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .cells import label
from .columns import Table
from .dates import as_dates

# A longer list is hard to read, and may be a list of patients.
_LISTED_LEVELS = 12


def describe(table: Table, *, unobserved: Collection[str] = ()) -> list[dict[str, str]]:
    """Return a summary of each column, as rows of text with the keys "variable", "current" and "historical".

    `unobserved` names the columns whose current values are placeholders.
    """
    rows = [("Rows", f"{len(table.current):,}", f"{len(table.historical):,}")]
    for name in table.current.columns:
        pair = table.current[name], table.historical[name]
        for variable, current, historical in _mean_dates(name, pair) if name in table.dates else _summaries(name, pair):
            rows.append((variable, "not yet observed" if name in unobserved else current, historical))
    return [dict(zip(("variable", "current", "historical"), row, strict=True)) for row in rows]


def _mean_dates(name: str, pair: tuple[pd.Series, pd.Series]) -> list[tuple[str, str, str]]:
    """Return the table's row for a column of dates. `pair` has its current and its historical days."""
    current, historical = as_dates(np.array([column.mean() for column in pair])).astype("datetime64[D]")
    return [(f"{name}, mean", str(current), str(historical))]


def _summaries(name: str, pair: tuple[pd.Series, pd.Series]) -> list[tuple[str, str, str]]:
    """Return the table's rows for one column, whose current and historical values are in `pair`.

    A measurement gets its mean and SD, and a factor or a flag the share of each level.
    """
    current, historical = (column.dropna() for column in pair)
    if isinstance(current.dtype, pd.CategoricalDtype):
        levels = list(current.cat.categories)
    elif all(column.astype(float).isin([0, 1]).all() for column in (current, historical)):
        levels = [True if current.dtype.kind == "b" else 1]
    else:
        levels = []
    if not levels:
        rows = [(f"{name}, mean (SD)", _moments(current), _moments(historical))]
    elif len(levels) > _LISTED_LEVELS and not current.cat.ordered:
        rows = [(f"{name}, levels", f"{current.nunique():,}", f"{historical.nunique():,}")]
    else:
        rows = [(f"{name} = {label(v)}, n (%)", _share(current, v), _share(historical, v)) for v in levels]
    gaps = [column.isna().sum() for column in pair]
    return [*rows, (f"{name}, missing", f"{gaps[0]:,}", f"{gaps[1]:,}")] if any(gaps) else rows


def _moments(column: pd.Series) -> str:
    """Return the text "mean (SD)"."""
    mean, sd = column.mean(), column.std()
    return " ".join(form.format("n/a" if pd.isna(v) else f"{v:.4g}") for form, v in (("{}", mean), ("({})", sd)))


def _share(column: pd.Series, level: object) -> str:
    """Return the text "count (percentage)" for the rows at this level."""
    count = int((column == level).sum())
    return f"{count:,} ({count / max(len(column), 1):.1%})"
