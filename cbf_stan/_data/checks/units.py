"""These checks tell from its values that a measurement or an exposure seems to be in different units in two studies."""

import math
import re

import numpy as np
import pandas as pd

from ..cells import fold
from ..fixes import TIME_CAUTION, TIME_FACTORS, conversion, in_expression, open_unit_fix, recode_fix, unit_fix
from .trial import Trial, named_like_place

_FEWEST = 5
"""The fewest values that each study needs for a comparison."""
_FACTORS = (10, 12, 18, 38.67, 88.4, 100, 365.25, 1000)
"""Common factors between units. 18, 38.67 and 88.4 are those of glucose, cholesterol and creatinine."""
_AGE = re.compile(r"a?age([_ .].*|bl|\d)?|.*[_ .]age")
_WEIGHT = re.compile(r"(.*[_ .])?(b?weight|wt|wgt)(bl|[_ .].*)?")
_HEIGHT = re.compile(r"(.*[_ .])?(height|ht|hgt)(bl|[_ .].*)?")
_TEMPERATURE = re.compile(r"(.*[_ .])?temp(erature)?(bl|[_ .].*)?")


def unit_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning for each pair of studies in which the column `name` seems to be in different units."""
    roles = trial.roles
    if all(_states_unit(trial.sources[study], name) for study in trial.real):
        return []  # the reader compares those
    if name in roles.exposures:
        return _exposure_warnings(trial, name) if name == roles.exposures[0] else []
    if trial.frame[name].dtype.kind not in "iuf" or name in roles.sizes or named_like_place(name) or trial.is_arm(name):
        return []
    column = trial.frame[name].to_numpy(dtype=float)
    warnings = []
    for first, other in trial.pairs(name):
        rows = trial.comparable(first, other) if name in roles.outcomes else (trial.rows[first], trial.rows[other])
        ours, theirs = (_sample(column[study_rows]) for study_rows in rows)
        if min(len(ours), len(theirs)) < _FEWEST or min(len(np.unique(ours)), len(np.unique(theirs))) < 4:
            continue
        if fix := _conversion(name, ours, theirs, other, len(trial.titles), outcome=name in roles.outcomes):
            warnings.append(
                f"Column {name!r} may be in different units: it is {_typical(ours)} in {trial.titles[first]} but "
                f"{_typical(theirs)} in {trial.titles[other]}. If so, convert it, as in {fix}. Those numbers are "
                "a guess from the values: take the true ones from the study's documents, since patients differ too."
            )
    return warnings


def _states_unit(source: pd.DataFrame, name: str) -> bool:
    """Return whether a study's file records the column's unit, as R does for a difftime."""
    return any(kind == "unit" and fold(column) == fold(name) for kind, _, column in source.attrs.get("remarks", ()))


def _sample(values: np.ndarray) -> np.ndarray:
    """Return at most 20,000 values from evenly spaced rows, less the missing ones."""
    values = values[:: len(values) // 20_000 + 1]
    return values[~np.isnan(values)]


def _typical(values: np.ndarray) -> str:
    """Return the median and the quartiles in words."""
    return "typically {1:.4g} (quartiles {0:.4g} and {2:.4g})".format(*np.quantile(values, [0.25, 0.5, 0.75]))


def _conversion(name: str, ours: np.ndarray, theirs: np.ndarray, study: int, studies: int, *, outcome: bool) -> str:
    """Return the option that would convert `theirs` to the unit of `ours`, or "" if the units seem the same.

    A change of unit scales the spread as much as the level. Older or sicker patients mostly move the level. `study` is
    the number of the study that has `theirs`, among so many `studies`. An `outcome` is never taken to be centred.
    """
    column, key = in_expression(name), fold(name)
    if min(ours.min(), theirs.min()) >= 0:
        ours, theirs = ours[ours > 0], theirs[theirs > 0]
        if min(len(ours), len(theirs)) < _FEWEST:
            return ""
        small, large = sorted([ours, theirs], key=lambda values: float(np.median(values)))
        if _TEMPERATURE.fullmatch(key) and np.median(small) < 45 and np.median(large) > 90:
            change = f"({column} - 32) / 1.8" if large is theirs else f"{column} * 1.8 + 32"
            return recode_fix(name, change, study, studies)
        usual = _candidate_factors(key, small, large)
        return unit_fix(name, np.median(theirs) / np.median(ours), study, studies, usual) if usual else ""
    if min(len(ours), len(theirs)) < 20:
        return ""
    for centred, raw in ((ours, theirs), (theirs, ours)):
        if not outcome and abs(centred.mean()) < 0.2 * centred.std() and raw.min() > 0 and raw.mean() > 3 * raw.std():
            scale = raw.std() / centred.std()
            steps = f"({column} - {raw.mean():.4g}) / {scale:.3g}", f"{column} * {scale:.3g} + {raw.mean():.4g}"
            return recode_fix(name, steps[centred is theirs], study, studies) + ", if one study's are centred"
    spreads = [np.ptp(np.quantile(values, [0.25, 0.75])) for values in (ours, theirs)]
    if not min(spreads):
        return ""
    ratios = np.array([spreads[1] / spreads[0], theirs.std() / ours.std()])
    return unit_fix(name, ratios[1], study, studies, _FACTORS) if ratios.min() > 7 or ratios.max() < 1 / 7 else ""


def _candidate_factors(key: str, small: np.ndarray, large: np.ndarray) -> tuple[float, ...]:
    """Return the factors that may turn one study's positive values into the other's, or none if none seems to.

    `key` is the column's folded name, and `small` has the values of the study with the lower median.
    """
    ratio, logs = np.median(large) / np.median(small), (np.log(small), np.log(large))
    error = math.sqrt(sum(log_values.var(ddof=1) / len(log_values) for log_values in logs))
    if logs[1].mean() - logs[0].mean() < 6 * error or not small.std() or not large.std():
        return ()
    spread = large.std() / small.std()
    # Children beside adults differ by such ratios too, so these need a value that no one has in the usual unit.
    if _AGE.fullmatch(key):
        impossible = np.quantile(large, 0.9) > 120 and ratio > 3
        return (12, 52.18, 365.25) if impossible or (9 < ratio < 16 and 9 < spread < 16) else ()
    if _WEIGHT.fullmatch(key) and ratio < 100:
        return (2.205,) if 1.8 < ratio < 2.7 and np.median(large) > 135 else ()
    if _HEIGHT.fullmatch(key):
        return (2.54, 10, 30.48, 39.37, 100) if ratio > 8 or (2.3 < ratio < 2.8 and small.std() < 6) else ()
    if not 1 / 3 < spread / ratio < 3:
        return ()
    apart = np.quantile(large, 0.02) > np.quantile(small, 0.98)
    return _FACTORS if ratio > 7 or (ratio > 3.5 and apart and min(len(small), len(large)) >= 20) else ()


def _exposure_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning for each pair of studies whose exposures seem to be in different units of time.

    A smaller unit gives longer exposures and a lower rate alike. A longer follow-up gives only the first.
    """
    roles = trial.roles
    warnings = []
    if roles.exposure is None:
        return []
    exposure = roles.exposure * (1 if roles.trials is None else roles.trials)
    for first, other in trial.pairs(name):
        rows = trial.comparable(first, other)
        times = np.array([exposure[study_rows].sum() for study_rows in rows])
        events = np.array([roles.y[study_rows].sum() for study_rows in rows]) + 0.5
        if not (np.isfinite(times).all() and times.min() > 0 and events.min() > 0):
            continue
        longer = float(roles.exposure[rows[1]].mean() / roles.exposure[rows[0]].mean())
        slower = float(events[0] / times[0] / (events[1] / times[1]))
        least_log_ratio = abs(math.log(slower)) - 2 * math.sqrt((1 / events).sum())
        matched = math.copysign(1, math.log(slower)) * math.log(longer) > math.log(3) and least_log_ratio > math.log(3)
        ratio = longer if matched and 1 / 2 < slower / longer < 2 else slower
        if trial.planned and first == 0:
            # Its outcomes are placeholders, and a trial may well be planned to run far longer or shorter.
            ratio, doubtful = longer, max(longer, 1 / longer) > 100 and len(rows[1]) >= 10
        else:
            doubtful = matched or least_log_ratio > math.log(25)
        if doubtful:
            logged = np.allclose(np.exp(trial.frame[name].to_numpy(dtype=float).clip(max=700)), roles.exposure)
            fix = open_unit_fix(name, ratio > 1, other, len(trial.titles), logged=logged)
            guess = f"about {max(ratio, 1 / ratio):.3g}" if logged else conversion(name, ratio, TIME_FACTORS)
            means = [f"{trial.frame[name].to_numpy(dtype=float)[study_rows].mean():.4g}" for study_rows in rows]
            rates = (
                ""
                if trial.planned and first == 0
                else f", and the event rates differ {max(slower, 1 / slower):.3g}-fold"
            )
            warnings.append(
                f"The exposure {name!r} may be in different units: its mean is {means[0]} in {trial.titles[first]} but "
                f"{means[1]} in {trial.titles[other]}{rates}. If so, convert it, as in {fix}. {TIME_CAUTION} "
                f"The data suggest {guess}, but risks differ too."
            )
    return warnings
