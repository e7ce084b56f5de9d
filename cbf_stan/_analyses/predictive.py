"""The posterior predictive check of a report.

It uses aggregates, so that no statistic is one patient's value, as a maximum would be.
"""

from collections.abc import Iterator

import numpy as np

from .._math.arrays import Array
from .._models.model import Model, Predictive
from .._results.report import Statistic
from .._work.run import Run
from .._work.workers import one_blas_thread

_REPLICATES = 1000
_RANKING_DRAWS = 200
"""The replicates from which each row's predicted outcome is estimated."""
_AT_ONCE = 1_000_000
"""The replicated outcomes that are held at once."""
_SMALLEST_GROUP = 10
"""The fewest rows that a third of the data needs to get a statistic of its own."""


def _replicates(model: Model, draws: dict[str, Array], count: int, run: Run) -> Iterator[Predictive]:
    """Yield `count` replicates of the current outcomes from these posterior draws (chains, draws), in pieces.

    The first piece is small, since it tells how many rows there are.
    """
    size = next(iter(draws.values())).size
    picks = run.rng().choice(size, count, replace=size < count)
    start, step = 0, 2
    while start < count:
        chosen = {name: values.ravel()[picks[start : start + step]] for name, values in draws.items()}
        piece = model.predict(chosen, run.fork(start))
        start += step
        step = max(_AT_ONCE // sum(map(len, piece.observed.values())), 2)
        yield piece


def _rankings(model: Model, draws: dict[str, Array], run: Run) -> dict[str, Array]:
    """Return for each outcome the indices (rows,) that sort the rows by their predicted value.

    These come from replicates of their own, since ranking by those under test would bias the groups' means.
    """
    totals: dict[str, Array] = {}
    for piece in _replicates(model, draws, _RANKING_DRAWS, run):
        totals = {name: totals.get(name, 0) + values.sum(axis=0) for name, values in piece.replicated.items()}
    return {name: np.argsort(total, kind="stable") for name, total in totals.items()}


def _of_rows(name: str, observed: Array, values: Array) -> dict[str, Array]:
    """Return statistics (R,), by name, of R sets of one outcome, `values` (R, rows).

    The `observed` outcomes (rows,) decide which statistics make sense.
    """
    statistics = {f"Mean of {name}": values.mean(axis=1)}
    if len(observed) > 1 and not np.isin(observed, (0, 1)).all():
        statistics[f"SD of {name}"] = values.std(axis=1, ddof=1)
        if observed.min() == 0 and not (observed % 1).any():
            statistics[f"Share of zeros in {name}"] = (values == 0).mean(axis=1)
    return statistics


def _of_thirds(name: str, values: Array, ranking: Array) -> dict[str, Array]:
    """Return the means (R,) of `values` (R, rows) in the lowest and highest thirds of a `ranking` from `_rankings`."""
    if (third := len(ranking) // 3) < _SMALLEST_GROUP:
        return {}
    ends = {"lowest": ranking[:third], "highest": ranking[-third:]}
    return {f"Mean of {name}, third predicted {end}": values[:, rows].mean(axis=1) for end, rows in ends.items()}


def _of_summaries(name: str, values: Array) -> dict[str, Array]:
    """Return a statistic (R,) for each arm from an exact model's outcomes (R, arms), which are aggregates already."""
    arms = (", control arm", ", treated arm") if values.shape[1] == 2 else ("",)
    return {name.capitalize() + arm: column for arm, column in zip(arms, values.T, strict=True)}


def predictive_check(model: Model, draws: dict[str, Array], run: Run) -> tuple[Statistic, ...]:
    """Return statistics of the current outcomes, and of outcomes replicated from these posterior draws."""
    pieces = []
    with one_blas_thread():
        rankings = _rankings(model, draws, run.fork("ranking")) if model.ranks_rows else {}
        for piece in _replicates(model, draws, _REPLICATES, run):
            statistics: dict[str, Array] = {}
            outcomes = {
                name: np.vstack([observed, piece.replicated[name]]).astype(float)
                for name, observed in piece.observed.items()
            }
            statistics |= (model_statistics := model.check_statistics(outcomes)) or {}
            for name, values in outcomes.items():
                if model_statistics is None:
                    statistics |= _of_summaries(name, values) if model.exact else _of_rows(name, values[0], values)
                if name in rankings:
                    words = "the category, counted from 0" if model.info.categories else name
                    statistics |= _of_thirds(words, values, rankings[name])
            pieces.append(statistics)
    return tuple(
        Statistic(name, float(first[0]), np.concatenate([piece[name][1:] for piece in pieces]))
        for name, first in pieces[0].items()
    )
