"""This check finds patients who are in two studies, and so count twice.

Rows are compared by integer arrays of shape (rows,), over the stacked studies. `codes` has one for each column.
`design` is equal for rows with equal covariates, `results` for those with equal outcomes, and `keys` for those with
both. `one` and `other` are the numbers of two studies. Twins are two rows that equal each other and no third.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from ..cells import counted, fold
from ..fixes import condition, where_fix
from ..identifiers import Spellings, identities
from ..subjects import SCOPE, identifies_rows, subject_column
from .containment import is_contained, is_shared_design
from .trial import Trial

Pairs = dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]
"""For two studies, the rows of each that are matched with one another."""

_MOST_ARMS = 10
"""With more shared arms than this, they are not searched one by one."""

# Two numbers alone are a site and a patient, which every study has.
_GLOBAL_ID = re.compile(r"(?!\d+\W\d+$)(?=.{8})\w*\d\w*([-/ .]\w+)+|\w+([-/ .]\w+){2,}")


def overlap_warnings(trial: Trial) -> list[str]:
    """Return a warning for each pair of studies that seem to share patients, by their IDs or by their values."""
    if len(trial.real) < 2:
        return []
    names = [name for name in trial.roles.columns if name in trial.roles.outcomes or not identifies_rows(name)]
    codes = {name: pd.factorize(trial.frame[name], use_na_sentinel=False)[0] for name in names}
    evidence_by_pair: dict[tuple[int, int], str] = {}
    for pair, evidence in (*_by_identifier(trial, codes), *_by_values(trial, codes)):
        evidence_by_pair.setdefault(pair, evidence)
    return [
        f"The same patients seem to be in {trial.titles[one]} and {trial.titles[other]}: {evidence}. They would count "
        f"twice. Check the files, or leave them out of the history with {_fix(trial, one, other)}."
        for (one, other), evidence in sorted(evidence_by_pair.items())
    ]


def _fix(trial: Trial, one: int, other: int) -> str:
    """Return the option that leaves the shared patients out, with a condition if the study labels give one."""
    columns = [trial.named(study, SCOPE[0]) for study in (one, other)]
    if one == 0 and columns[0] and columns[1]:
        past = trial.source(other, columns[1])
        ours, theirs = map(set, identities(trial.source(0, columns[0]), past))
        if len(ours) == 1 and ours < theirs:
            as_text = bool(Spellings(past).ambiguous)
            return where_fix(condition(columns[1], ours.pop(), "!=", as_text=as_text), historical=True)
    return "historical_where (--historical-where)"


def _grouped(trial: Trial, first: np.ndarray, second: np.ndarray) -> Pairs:
    """Return the matched rows `first[i]` and `second[i]`, grouped by the pair of studies that they are in."""
    count = len(trial.titles)
    groups = pd.Series(first).groupby(trial.study[first] * count + trial.study[second]).indices
    return {divmod(int(key), count): (first[rows], second[rows]) for key, rows in groups.items()}  # type: ignore[call-overload]


def _by_identifier(trial: Trial, codes: dict[str, np.ndarray]) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield each pair of studies whose subject IDs show the same patients, with the evidence in words.

    A shared ID needs more to go on, since many studies number their patients from 1.
    """
    columns = {study: column for study in trial.real if (column := subject_column(trial.sources[study]))}
    if len(columns) < 2:
        return
    parts = [trial.source(study, column) for study, column in columns.items()]
    parts = [part.set_axis(part.index + trial.rows[study].start) for study, part in zip(columns, parts, strict=True)]
    if len({part.dtype.kind for part in parts}) > 1:
        parts = identities(*parts)
    ids = pd.concat(parts).dropna()
    keys, rows = pd.factorize(ids)[0], ids.index.to_numpy()
    order = np.argsort(keys, kind="stable")
    keys, rows = keys[order], rows[order]
    linked = (keys[1:] == keys[:-1]) & (trial.study[rows[1:]] != trial.study[rows[:-1]])
    for (one, other), (first, second) in _grouped(trial, rows[:-1][linked], rows[1:][linked]).items():
        agreeing = [
            name for name, values in codes.items() if not trial.is_arm(name) and _agree(values[first], values[second])
        ]
        shared = f"they share {counted(len(first), 'value')} of {columns[one]}"
        if agreeing:
            yield (one, other), f"{shared}, with the same {', '.join(agreeing)}"
        elif fold(columns[one]) == fold(columns[other]) == "usubjid" and _GLOBAL_ID.fullmatch(str(ids[first[0]])):
            # CDISC makes this ID unique over all studies, but data that only borrow the name show other people.
            baseline = [
                values for name, values in codes.items() if name not in trial.roles.outcomes and not trial.is_arm(name)
            ]
            if not baseline or any(np.mean(values[first] == values[second]) > 0.9 for values in baseline):
                yield (one, other), shared


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Return whether two sequences are nearly the same, beyond what chance, sorting or a pattern explains."""
    ours, theirs = ours[:20_000], theirs[:20_000]
    by_chance = _chance_of_differing(ours)
    if np.mean(ours != theirs) > by_chance / 10 or by_chance * len(ours) < 8:
        return False
    if np.mean(ours[1:] != ours[:-1]) < by_chance / 2:
        return False
    if by_chance > 0.85:
        return True
    periods = range(2, min(len(ours) // 2, 60) + 1)
    repeating = any(np.mean(ours[period:] != ours[:-period]) < by_chance / 5 for period in periods)
    return not repeating and len(ours) * -math.log1p(-by_chance) > 14


def _keys(codes: list[np.ndarray], start: np.ndarray) -> np.ndarray:
    """Return a number for each row, which is equal for rows that are equal in all these columns and in `start`."""
    size = int(start.max()) + 1
    for column in codes:
        if size * (count := int(column.max()) + 1) > 2**62:
            start = pd.factorize(start)[0]
            size = int(start.max()) + 1
        start, size = start * count + column, size * count
    return pd.factorize(start)[0]


def _twins(trial: Trial, keys: np.ndarray) -> Pairs:
    """Return the pairs of rows whose key no third row has, leaving out those of a planned trial."""
    start = trial.rows[trial.real[0]].start
    rows = start + np.flatnonzero(np.bincount(keys[start:])[keys[start:]] == 2)
    rows = rows[np.argsort(keys[rows], kind="stable")]
    return _grouped(trial, rows[::2], rows[1::2])


def _beyond_chance(trial: Trial, twins: Pairs, one: int, other: int) -> bool:
    """Return whether two studies have more twins between them than chance explains.

    Rows that coincide by chance do so within a study as readily as between two.
    """
    between, *within = _twin_counts(twins, one, other)
    n, m = (len(trial.study[trial.rows[study]]) for study in (one, other))
    return bool(between and bdtrc(between - 1, between + sum(within), n * m / math.comb(n + m, 2)) < 1e-6)


def _by_values(trial: Trial, codes: dict[str, np.ndarray]) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield each pair of studies whose rows coincide beyond chance, with the evidence in words."""
    outcomes = [column for name, column in codes.items() if name in trial.roles.outcomes]
    if not outcomes:
        return
    zeros = np.zeros(len(trial.study), np.int64)
    design = _keys([column for name, column in codes.items() if name not in trial.roles.outcomes], zeros)
    keys, results = _keys(outcomes, design), _keys(outcomes, zeros)
    twins, same_design = _twins(trial, keys), _twins(trial, design)
    same_columns = f"the same {', '.join(codes)}"
    for (one, other), (first, _) in twins.items():
        if one == other or not (
            _beyond_chance(trial, twins, one, other) or _too_precise(trial, codes, twins, one, other)
        ):
            continue
        if np.ptp(results[first]) and not _only_a_design(trial, same_design, results, one, other):
            yield (one, other), f"{counted(len(first), 'row')} of each have {same_columns}"
    for place, one in enumerate(trial.real):
        for other in trial.real[place + 1 :]:
            one_rows, other_rows = trial.rows[one], trial.rows[other]
            if np.array_equal(keys[one_rows], keys[other_rows]) and _agree(results[one_rows], results[other_rows]):
                yield (one, other), f"all their {len(keys[one_rows]):,} rows have {same_columns}, in the same order"
            elif _same_table(keys[one_rows], keys[other_rows], design[one_rows]):
                yield (one, other), f"all their {len(keys[one_rows]):,} rows have {same_columns}"
            elif (part := _contained_rows(trial, codes, keys, design, results, one, other)) is not None:
                holder = trial.titles[trial.study[part[0]]]
                yield (one, other), f"each of {len(part):,} rows of {holder} has a row with {same_columns} in the other"


def _contained_rows(
    trial: Trial,
    codes: dict[str, np.ndarray],
    keys: np.ndarray,
    design: np.ndarray,
    results: np.ndarray,
    one: int,
    other: int,
) -> np.ndarray | None:
    """Return the rows of one study, in all shared arms or in one, that the other includes beyond chance, or None."""
    outcomes = [column for name, column in codes.items() if name in trial.roles.outcomes]
    first, second = trial.comparable(one, other)
    groups = [(first, second)]
    if 1 < len(arms := np.intersect1d(trial.arm[first], trial.arm[second])) <= _MOST_ARMS:
        groups += [(first[trial.arm[first] == arm], second[trial.arm[second] == arm]) for arm in arms]
    for group in groups:
        part, whole = sorted(group, key=len)
        # A shared design explains equal covariates, but not outcomes that are all found again on their own.
        if is_contained(part, whole, list(codes.values()), keys) and (
            is_contained(part, whole, outcomes, results) or not is_shared_design(part, whole, design, results)
        ):
            return part
    return None


def _same_table(ours: np.ndarray, theirs: np.ndarray, design: np.ndarray) -> bool:
    """Return whether two studies have the same keys in some order, in more cells of the design than chance allows.

    `design` is that of the rows of `ours`.
    """
    if len(ours) != len(theirs) or not np.array_equal(np.sort(ours), np.sort(theirs)):
        return False
    _, first, counts = np.unique(ours, return_index=True, return_counts=True)
    cells = pd.Series(counts).groupby(design[first])
    most, size = cells.max(), cells.sum()
    # About the chance that two such samples have the most frequent outcome equally often.
    chances = (4 * math.pi * most * (1 - most / size))[most < size] ** -0.5
    return bool(np.log(chances).sum() < math.log(1e-6))


def _only_a_design(trial: Trial, same_design: Pairs, results: np.ndarray, one: int, other: int) -> bool:
    """Return whether a shared grid of covariates, as two experiments may have, explains the twins.

    Some outcomes then coincide, but not nearly all. `same_design` has the twins by covariates alone.
    """
    if not _beyond_chance(trial, same_design, one, other):
        return False
    ours, theirs = (results[rows] for rows in same_design[one, other])
    by_chance = _chance_of_differing(ours) * len(ours)
    twins_within = sum(_twin_counts(same_design, one, other)[1:])
    return bool(by_chance < 12 or np.sum(ours != theirs) > by_chance / 10 + 3 * twins_within)


def _chance_of_differing(values: np.ndarray) -> float:
    """Return the chance that two of these values, drawn with replacement, differ."""
    return float(1 - np.sum((np.unique(values, return_counts=True)[1] / len(values)) ** 2))


def _twin_counts(twins: Pairs, one: int, other: int) -> list[int]:
    """Return the numbers of twins between two studies, within the one, and within the other."""
    return [len(twins[pair][0]) if pair in twins else 0 for pair in ((one, other), (one, one), (other, other))]


def _too_precise(trial: Trial, codes: dict[str, np.ndarray], twins: Pairs, one: int, other: int) -> bool:
    """Return whether a few twins suffice as evidence, since the rows have so many digits that none should coincide."""
    between, *within = _twin_counts(twins, one, other)
    if between < 3 or sum(within) > between / 10:
        return False
    sizes = [len(trial.study[trial.rows[study]]) for study in (one, other)]
    expected, pairs = float(math.prod(sizes)), sum(math.comb(size, 2) for size in sizes) + 1
    for column in codes.values():
        counts = np.concatenate([np.bincount(column[trial.rows[study]]) for study in (one, other)])
        expected *= (np.sum(counts * (counts - 1) / 2) + 1) / pairs
    return expected < 1e-2
