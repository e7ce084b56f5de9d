"""What is kept of each trial's analysis, and the operating characteristics of many trials."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.priors import Prior
from .._core.rule import Rule
from .._evidence.settings import CalibrationSettings
from .._math.arrays import Array
from .conjugate.boundary import Boundary

FIELDS = ("below", "mean", "low", "high", "delta", "flagged")
"""What is kept of one trial's analysis, in order.

They are P(effect < threshold), the effect's mean and equal-tailed 95% interval, the mean of δ, and 1 if a diagnostic
warned. All are NaN where the analysis failed.
"""
TAILS = np.array([0.025, 0.975])
"""The probabilities at the ends of the equal-tailed 95% interval."""


@dataclass(frozen=True)
class AnalysisPlan:
    """How every trial is analysed: the priors, the success rule, and the settings with which "CBF" is calibrated."""

    priors: tuple[Prior | str, ...]
    rule: Rule
    calibration_settings: CalibrationSettings


@dataclass(frozen=True)
class Reversal:
    """The results that fail although a worse one succeeds, under one prior and level."""

    chance: float
    """The chance of such a result, under the truth that makes it likeliest."""
    example: str
    """A result that succeeds and a better one that fails, in words."""
    two_arms: bool

    @property
    def matters(self) -> bool:
        """Whether it is likely enough to warn of.

        With two arms, ordinary designs have a stray pair of counts or a sliver of estimates along the region's edge.
        """
        return self.chance >= (0.01 if self.two_arms else 1e-4)


@dataclass(frozen=True)
class Trials:
    """One scenario's trials, enumerated or simulated."""

    values: dict[str, float]
    """The true value of every quantity."""
    results: Array
    """The analyses (priors, trials, FIELDS) of each trial under each prior."""
    weights: Array
    """The weight (trials,) of each trial: its probability if enumerated, and an equal share if simulated."""
    measures: tuple[dict[str, float], ...] = ()
    """For each prior, exact measures that take the place of averages over `results`."""
    reversals: tuple[Reversal | None, ...] = ()
    """Each prior's reversal, if it has one. They are known only where every outcome was analysed."""
    boundaries: tuple[Boundary, ...] = ()
    """Each prior's boundary of success, where the outcomes are continuous. There are then no `results`."""


def tidy(value: float, beside: float) -> float:
    """Return a sum or a difference without its rounding error, judged by its size and that of a term `beside` it."""
    size = max(abs(value), abs(beside))
    return round(float(value), 14 - math.ceil(math.log10(size))) + 0.0 if 0 < size < math.inf else value


def probabilities(results: Array, rule: Rule) -> Array:
    """Return the posterior probability (...) of the rule's event, from results (..., FIELDS).

    It is 0 for a failed analysis, which therefore never succeeds.
    """
    return np.nan_to_num(rule.probability(results[..., 0]))


def characteristics(results: Array, weights: Array, truth: float, rule: Rule, exact: bool) -> dict[str, float]:
    """Return the success, bias, RMSE, coverage, interval width and mean δ, each with its error as "NAME_se".

    `results` (trials, FIELDS) are one prior's, `weights` (trials,) are the trials', and `truth` is the true effect. The
    errors are 0 if `exact`, as for enumerated trials. The row also counts the failed and the flagged analyses. A
    failed one is no success, and is left out of the other measures.
    """
    done = ~np.isnan(results[:, 0])
    _, mean, low, high, delta, flagged = results[done].T
    row: dict[str, float] = {}

    def average(name: str, values: Array, mass: Array) -> None:
        """Add the weighted mean of the values (trials,) to the row, with its error."""
        row[name] = float(values[mass > 0] @ mass[mass > 0] / mass.sum()) if len(values) else np.nan
        row[f"{name}_se"] = 0.0 if exact else values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        if values.dtype == bool and not exact:
            # One extra of each outcome keeps the error above 0 when every trial comes out alike.
            share = (values.sum() + 1) / (len(values) + 2)
            row[f"{name}_se"] = np.sqrt(share * (1 - share) / max(len(values), 1))

    average("success", probabilities(results, rule) > rule.level, weights)
    average("bias", mean - truth, weights[done])
    average("rmse", (mean - truth) ** 2, weights[done])
    row["rmse"] = np.sqrt(row["rmse"])
    row["rmse_se"] /= 2 * row["rmse"] or 1
    average("coverage", (low <= truth) & (truth <= high), weights[done])
    average("width", high - low, weights[done])
    average("mean_delta", delta, weights[done])
    return {name: float(value) for name, value in row.items()} | {
        "failed": int((~done).sum()),
        "flagged": int(flagged.sum()),
    }
