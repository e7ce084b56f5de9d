"""A posterior predictive check on aggregates. No statistic is one patient's value, as a maximum would be."""

from collections.abc import Iterator

import numpy as np

from .._math.arrays import Array
from .._models.model import Model, Predictive
from .._results.report import Statistic
from .._work.run import Run
from .._work.workers import one_blas_thread

_REPLICATES = 1000
_RANKING_DRAWS = 200
_AT_ONCE = 1_000_000
"""The replicated outcomes that are held at once."""
_SMALLEST_GROUP = 10


def _replicates(model: Model, draws: dict[str, Array], count: int, run: Run) -> Iterator[Predictive]:
    """In pieces. The first is small, since it tells how many rows there are."""
    size = next(iter(draws.values())).size
    picks, start, step = run.rng().choice(size, count, replace=size < count), 0, 2
    while start < count:
        chosen = {name: values.ravel()[picks[start : start + step]] for name, values in draws.items()}
        piece = model.predict(chosen, run.fork(start))
        start, step = start + step, max(_AT_ONCE // sum(map(len, piece.observed.values())), 2)
        yield piece


def _rankings(model: Model, draws: dict[str, Array], run: Run) -> dict[str, Array]:
    """The rows, by their predicted outcome. Ranking by the replicates under test would bias the groups' means."""
    totals: dict[str, Array] = {}
    for piece in _replicates(model, draws, _RANKING_DRAWS, run):
        totals = {name: totals.get(name, 0) + values.sum(axis=0) for name, values in piece.replicated.items()}
    return {name: np.argsort(total, kind="stable") for name, total in totals.items()}


def _of_rows(name: str, observed: Array, values: Array, ranking: Array | None) -> dict[str, Array]:
    """Statistics of outcomes (R, rows). The observed ones (rows,) decide which make sense."""
    found = {f"Mean of {name}": values.mean(axis=1)}
    if len(observed) > 1 and not np.isin(observed, (0, 1)).all():
        found[f"SD of {name}"] = values.std(axis=1, ddof=1)
        if observed.min() == 0 and not (observed % 1).any():
            found[f"Share of zeros in {name}"] = (values == 0).mean(axis=1)
    if ranking is not None and (third := len(observed) // 3) >= _SMALLEST_GROUP:
        for end, rows in (("lowest", ranking[:third]), ("highest", ranking[-third:])):
            found[f"Mean of {name}, third predicted {end}"] = values[:, rows].mean(axis=1)
    return found


def _of_summaries(name: str, values: Array) -> dict[str, Array]:
    """An exact model's outcomes (R, arms) are aggregates already."""
    arms = (", control arm", ", treated arm") if values.shape[1] == 2 else ("",)
    return {name.capitalize() + arm: column for arm, column in zip(arms, values.T, strict=True)}


def predictive_check(model: Model, draws: dict[str, Array], run: Run) -> tuple[Statistic, ...]:
    """Statistics of the current outcomes, and of outcomes replicated from these posterior draws."""
    pieces = []
    with one_blas_thread():
        rankings = _rankings(model, draws, run.fork("ranking")) if model.ranks_rows else {}
        for piece in _replicates(model, draws, _REPLICATES, run):
            found: dict[str, Array] = {}
            outcomes = {
                name: np.vstack([observed, piece.replicated[name]]).astype(float)
                for name, observed in piece.observed.items()
            }
            if (own := model.check_statistics(outcomes)) is not None:
                pieces.append(own)
                continue
            for name, values in outcomes.items():
                if model.exact:
                    found |= _of_summaries(name, values)
                else:
                    found |= _of_rows(name, values[0], values, rankings.get(name))
            pieces.append(found)
    return tuple(
        Statistic(name, float(first[0]), np.concatenate([piece[name][1:] for piece in pieces]))
        for name, first in pieces[0].items()
    )
