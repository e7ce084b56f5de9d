"""Whether the rows that are left out differ from the rest in their outcome or their arm.

Each comparison is within one study: Fisher's exact test for a column with few values, and the rank-sum test for a
measurement. All of a model's comparisons share one level, by Bonferroni's rule. No test can see an outcome that is
missing for its own value, so a large share of missing outcomes is reported without one.
"""

import ast
import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln, ndtr

from .._core.errors import InputError
from .arms import MOST_ARMS
from .cells import counted, fold, labels
from .fixes import in_expression
from .flags import EVENT_CODES
from .formula.endpoints import operands
from .formula.expression import Expression, function_name, parse_tree
from .steps.lost import LostRows
from .steps.values import RawRows

FALSE_ALARMS = 0.01
"""A bound on the chance of a warning, where rows are left out completely at random."""

_MOST_OUTCOME_LEVELS = 5
"""An outcome with more values than this is compared by ranks."""
_SIZEABLE_SHARE = 0.1
_SIZEABLE_COUNT = 5
"""Missing outcomes are reported without a test if there are this many, and more than the share above."""


@dataclass(frozen=True)
class Watched:
    """The outcomes and the treatment columns, on which the loss of a row must not depend."""

    outcomes: Sequence[Expression]
    arms: Sequence[str]
    dates: Sequence[str] = ()
    """The columns that hold dates."""


@dataclass(frozen=True)
class _Comparison:
    """A test of the rows left out against the rest, with the clause that reports it."""

    p_value: float
    clause: str


def dependent_losses(
    studies: Mapping[str, tuple[pd.DataFrame, Sequence[LostRows]]], watched: Watched
) -> tuple[list[str], list[str]]:
    """Return sentences on the losses that depend on the outcome or the arm.

    The first list is of rows with missing values, and the second of rows lost in the steps. `studies` has, under each
    study's title, the model's columns before any row is dropped, and what the steps lost.
    """
    losses = []
    for title, (frame, lost) in studies.items():
        for cause, rows, dropped in _missing_values(frame):
            losses.append((True, title, cause, dropped, list(_comparisons(rows, dropped, watched))))
        for cause, rows, dropped in _lost_in_steps(frame, lost, watched):
            losses.append((False, title, cause, dropped, list(_comparisons(rows, dropped, watched))))
    level = FALSE_ALARMS / max(sum(len(loss[-1]) for loss in losses), 1)
    sentences: dict[tuple[bool, str], str] = {}
    for is_missing, title, cause, dropped, comparisons in losses:
        # The first is the plainest: a comparison of the whole study comes before those within an arm.
        if plainest := next((test for test in comparisons if test.p_value < level), None):
            sentences.setdefault(
                (is_missing, title),
                f"In {title}, the {counted(dropped.sum(), 'row')} {cause} {plainest.clause} "
                f"(p = {max(plainest.p_value, 1e-99):.1g}).",
            )
    for title, (frame, _) in studies.items():
        if loss := _lost_in_one_branch(frame, watched) or _many_lost_outcomes(frame, watched):
            sentences.setdefault((True, title), f"In {title}, {loss}")
    return (
        [text for (is_missing, _), text in sentences.items() if is_missing],
        [text for (is_missing, _), text in sentences.items() if not is_missing],
    )


def _many_lost_outcomes(frame: pd.DataFrame, watched: Watched) -> str | None:
    """Return a sentence if so many rows lack their outcome that the rest may not stand for them."""
    gaps = frame[list(dict.fromkeys(name for outcome in watched.outcomes for name in outcome.columns))].isna()
    count = int(gaps.any(axis=1).sum())
    if count < _SIZEABLE_COUNT or count <= _SIZEABLE_SHARE * len(frame):
        return None
    sentence = (
        f"{count:,} of the {len(frame):,} rows lack the outcome, and no test can tell whether they differ from the "
        "rest."
    )
    if (name := str(gaps.sum().idxmax())) in watched.dates:
        date = in_expression(name)
        blank = "0" if len(watched.outcomes) == 1 else "last_follow_up"
        sentence += f" If a blank {name} means that there was no event, write ifelse(is.na({date}), {blank}, ...)."
    return sentence


def _lost_in_one_branch(frame: pd.DataFrame, watched: Watched) -> str | None:
    """Return a sentence if ifelse chooses the time by the event, and only events, or only the censored, lack it."""
    if len(watched.outcomes) != 2:
        return None
    time, event = watched.outcomes
    for name in time.columns:
        lost = frame[name].isna()
        if not lost.any() or not (tested := _tested_columns(name)):
            continue
        for title, values in _outcome_values(frame, [event]).items():
            levels = labels(values[lost]).dropna()
            # Where the test reads other columns than the event does, one or two rows may be alike by chance.
            enough = 1 if tested & set(event.columns) else 3
            if len(levels) >= enough and levels.nunique() == 1 and values.nunique() == 2:
                return (
                    f"the {counted(lost.sum(), 'row')} that lack {name!r} depend on the outcome: they all have "
                    f"{title} = {levels.iloc[0]}."
                )
    return None


def _tested_columns(name: str) -> set[str]:
    """Return the columns that ifelse tests, in a column that is named after the call that computed it."""
    with contextlib.suppress(InputError):
        calls = [node for node in ast.walk(parse_tree(name)) if isinstance(node, ast.Call)]
        tests = [Expression(operands(call)[0]) for call in calls if function_name(call) == "ifelse"]
        return {column for test in tests for column in test.columns}
    return set()


def _missing_values(frame: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
    """Yield a cause, the frame and a mask of the rows lost, for each column's gaps and then for all together.

    Either can hide a pattern in the other.
    """
    gaps, seen = frame.isna(), set[bytes]()
    patterns = {repr(name): gaps[name].to_numpy() for name in frame} | {"a value": gaps.any(axis=1).to_numpy()}
    for what, dropped in patterns.items():
        if dropped.any() and dropped.tobytes() not in seen:
            seen.add(dropped.tobytes())
            yield f"that lack {what}", frame, dropped


def _lost_in_steps(
    frame: pd.DataFrame, lost: Sequence[LostRows], watched: Watched
) -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
    """Yield each cause, with the study's rows followed by those lost, and which are which."""
    names = dict.fromkeys([*watched.arms, *(name for outcome in watched.outcomes for name in outcome.columns)])
    # A patient with no arm was never randomized.
    needed = set(map(fold, frame.columns)) - set(map(fold, watched.arms))
    for loss in lost:
        if loss.frame.empty or (loss.blank and fold(loss.blank) not in needed):
            continue
        lost_columns = {fold(name): column for name, column in loss.frame.items()}
        absent = pd.Series(None, loss.frame.index, dtype=object)
        columns = {name: _stacked(frame[name], lost_columns.get(fold(name), absent)) for name in names}
        rows = pd.DataFrame(columns, index=range(len(frame) + len(loss.frame)))
        dropped = np.arange(len(rows)) >= len(frame)
        relevant = np.ones(len(rows), bool)
        for name in watched.arms if loss.never_recorded else ():
            relevant &= rows[name].isin(rows[name][~dropped]).to_numpy()
        yield loss.cause, rows[relevant], dropped[relevant]


def _stacked(kept: pd.Series, lost: pd.Series) -> pd.Series:
    """Return both parts as labels, with yes and no spelled as the kept rows now have them."""
    ours, theirs = labels(kept), labels(lost)
    spelled = {EVENT_CODES.get(level.casefold()): level for level in ours.dropna().unique()}
    if None not in spelled:
        theirs = theirs.map(lambda level: spelled.get(EVENT_CODES.get(str(level).casefold()), level))
    return pd.concat([ours, theirs], ignore_index=True)


def _comparisons(frame: pd.DataFrame, dropped: np.ndarray, watched: Watched) -> Iterator[_Comparison]:
    """Yield the tests of the arm and of the outcome, and then of the outcome within each arm."""
    arms = {name: labels(frame[name]) for name in watched.arms if frame[name].nunique() <= MOST_ARMS}
    for name, arm in arms.items():
        yield from _by_level(arm, dropped, "depend on the arm: they are", name)
    groups = {"": np.ones(len(frame), bool)}
    for name, arm in arms.items():
        if arm.nunique() > 1:
            groups |= {f"where {name} = {level}, ": (arm == level).to_numpy() for level in arm.dropna().unique()}
    outcomes = _outcome_values(frame, watched.outcomes)
    for within, rows in groups.items():
        for name, values in outcomes.items():
            start = f"depend on the outcome: {within}"
            if values.nunique() <= _MOST_OUTCOME_LEVELS:
                yield from _by_level(labels(values[rows]), dropped[rows], f"{start}they are", name)
            else:
                yield from _by_rank(pd.to_numeric(values[rows], errors="coerce"), dropped[rows], start, name)


def _outcome_values(frame: pd.DataFrame, outcomes: Sequence[Expression]) -> dict[str, pd.Series]:
    """Return each outcome, missing where it cannot be computed."""
    values = {}
    for outcome in outcomes:
        if isinstance(outcome.node, ast.Name):
            values[str(outcome)] = frame[outcome.node.id].astype(object)
            continue
        # An outcome that cannot be computed at all is refused later, with its own message.
        with contextlib.suppress(InputError):
            numbers = pd.Series(RawRows(frame, 0, strict=True).numbers(outcome), frame.index)
            values[f"({outcome})"] = numbers.where(frame[outcome.columns].notna().all(axis=1))
    return values


def _by_level(values: pd.Series, dropped: np.ndarray, start: str, name: str) -> Iterator[_Comparison]:
    """Yield Fisher's exact test of each level against the rest. Two levels need only one.

    `dropped` (rows,) marks the rows left out, and `start` begins the clause that reports the test.
    """
    known = values.notna().to_numpy()
    values, dropped = values[known], dropped[known]
    levels = sorted(values.unique())
    if len(levels) < 2 or dropped.all() or not dropped.any():
        return
    for level in levels[: 1 if len(levels) == 2 else None]:
        inside = (values == level).to_numpy()
        counts = [(int(dropped[rows].sum()), int(rows.sum())) for rows in (inside, ~inside)]
        yield _Comparison(
            _fisher(counts[0][0], counts[0][1], int(dropped.sum()), len(dropped)),
            f"{start} {counts[0][0]:,} of the {counts[0][1]:,} with {name} = {level}, but {counts[1][0]:,} of the "
            f"other {counts[1][1]:,}",
        )


def _fisher(both: int, inside: int, dropped: int, size: int) -> float:
    """Return the two-sided p-value for `both` of the `dropped` rows being among `inside` of `size` rows."""
    counts = np.arange(max(0, inside + dropped - size), min(inside, dropped) + 1)
    cells = np.array([counts, inside - counts, dropped - counts, size - inside - dropped + counts])
    logs = -gammaln(cells + 1).sum(axis=0)
    chances = np.exp(logs - logs.max())
    return float(chances[chances <= chances[both - counts[0]] * (1 + 1e-7)].sum() / chances.sum())


def _by_rank(values: pd.Series, dropped: np.ndarray, start: str, name: str) -> Iterator[_Comparison]:
    """Yield the rank-sum test of the `dropped` rows against the rest, by its normal approximation with ties.

    `start` begins the clause that reports the test.
    """
    known = values.notna().to_numpy()
    values, dropped = values[known], dropped[known]
    if dropped.all() or not dropped.any() or values.nunique() < 2:
        return
    ranks, count = values.rank().to_numpy(), int(dropped.sum())
    error = math.sqrt(ranks.var(ddof=1) * (1 / count - 1 / len(ranks)))
    yield _Comparison(
        float(2 * ndtr(-abs(ranks[dropped].mean() - ranks.mean()) / error)),
        f"{start}their mean {name} is {values[dropped].mean():.4g}, against {values[~dropped].mean():.4g} in the rest",
    )
