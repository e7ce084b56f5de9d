"""The result of `simulate`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core import checks
from .._core.errors import InputError, warn
from .._core.rule import Rule
from .._math.arrays import Array
from .result import Result
from .text import Block, Table, decimals, number

MEASURES = ("success", "bias", "rmse", "coverage", "width", "mean_delta")


@dataclass(frozen=True)
class Scenario:
    drift: float
    values: dict[str, float]
    """The true value of every quantity."""
    probabilities: Array
    """(priors, trials): the posterior probability of the rule's event; 0 where a fit failed."""
    weights: Array
    """(trials,): how likely each trial is."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Simulation(Result):
    """Operating characteristics, by scenario and prior."""

    _rule: Rule
    _labels: tuple[str, ...]
    _scenarios: tuple[Scenario, ...]
    _rows: list[dict[str, Any]]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each scenario and prior. Each measure has its Monte Carlo error in a column ending `_se`."""
        return pd.DataFrame(self._rows)

    @property
    def scenarios(self) -> pd.DataFrame:
        """The true values in each scenario."""
        return pd.DataFrame([scenario.values for scenario in self._scenarios]).rename_axis("scenario")

    def threshold(self, alpha: float, *, drift_range: tuple[float, float] | None = None) -> pd.DataFrame:
        """For each prior, the lowest `level` that holds the type I error at `alpha`.

        The level is rounded up, to four decimals or as many more as it needs below 1, so that it holds as printed.

        Parameters
        ----------
        alpha : float
        drift_range : (float, float), optional
            The range of drift to cover, ends included; all by default. Only the scenarios that were run
            are checked, so run a fine grid of drift.

        Returns
        -------
        DataFrame
            By prior: `level`, its Monte Carlo error, the worst type I error there with its error, and
            the drift at which that falls.
        """
        alpha, nulls = checks.fraction(alpha, "alpha"), self._nulls(drift_range)
        rows = {}
        for index, label in enumerate(self._labels):
            level, worst = max(((_level(each, index, alpha), each) for each in nulls), key=lambda pair: pair[0])
            level = typeable_level(level)
            errors = [each.weights @ (each.probabilities[index] > level) for each in nulls]
            se = 0.0 if self._exact else np.sqrt(alpha * (1 - alpha) / len(worst.weights))
            spread = (_level(worst, index, max(alpha - se, 0)) - _level(worst, index, alpha + se)) / 2
            rows[label] = (level, spread, max(errors), se, nulls[int(np.argmax(errors))].drift)
        warn(self._threshold_warnings(alpha))
        columns = ["level", "level_se", "type_i_error", "type_i_error_se", "worst_drift"]
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="prior"), columns=columns)

    def _threshold_warnings(self, alpha: float) -> tuple[str, ...]:
        if self._exact or alpha * len(self._scenarios[0].weights) >= 10:
            return ()
        return (f"Fewer than 10 trials lie beyond each threshold. Raise trials to at least {10 / alpha:,.0f}.",)

    @property
    def _exact(self) -> bool:
        return bool(self._findings.diagnostics["method"] == "exact")

    def _nulls(self, drift: tuple[float, float] | None) -> list[Scenario]:
        low, high = check_drift_range(drift)
        nulls = [each for each in self._scenarios if low <= each.drift <= high and is_null(each.values, self._rule)]
        if not nulls:
            raise no_null_error(self._rule)
        return nulls

    def _heading(self) -> list[Block]:
        """The current outcomes play no part, so neither does their conflict with the history."""
        return [block for block in super()._heading() if block != self._about.conflict]

    def _varied(self) -> list[str]:
        """The true values that are set differently between scenarios, other than the effect's."""
        settings = self._provenance["settings"]["truth"]
        names = dict.fromkeys(name for each in settings for name in each)
        varied = [name for name in names if len({each.get(name) for each in settings}) > 1]
        return [name for name in varied if name != self._rule.effect and name in self._scenarios[0].values]

    def _blocks(self) -> list[Block]:
        table = self.table
        places, rows, varied = decimals(table.rmse.max()), [], self._varied()
        for row in table.to_dict("records"):
            shown = (number(row[name], places if name in ("bias", "rmse", "width") else 3) for name in MEASURES)
            kind = "type I" if row["null"] else "power"
            true = (f"{self._scenarios[row['scenario']].values[name]:.4g}" for name in varied)
            rows.append(
                (
                    *true,
                    f"{row['drift']:g}",
                    f"{round(row['truth'], 12) + 0.0:.4g}",
                    row["prior"],
                    kind,
                    *shown,
                    str(row["failed"]),
                )
            )
        header = (
            *(f"True {name}" for name in varied),
            "Drift",
            "Truth",
            "Prior",
            "",
            "Success",
            "Bias",
            "RMSE",
            "Coverage",
            "Width",
            "Mean delta",
            "Failed",
        )
        how = "Computed over every outcome, with no simulation."
        if not self._exact:
            how = (
                f"{len(self._scenarios[0].weights):,} simulated trials a scenario, seed {self._provenance['seed']}. "
                f"The Monte Carlo SE is at most {table.success_se.max():.3f} for success, "
                f"{table.coverage_se.max():.3f} for coverage and {number(table.bias_se.max(), places)} for bias."
            )
        opening = (
            f"Operating characteristics of {self._rule.effect}. A trial succeeds if {self._rule}. Coverage and width "
            f"are of the equal-tailed 95% interval, and Truth is the true {self._rule.effect}. "
            "CBF selects its prior again in every trial."
        )
        return [opening, Table(header, rows, labels=4 + len(varied)), how]

    def _record(self) -> dict[str, Any]:
        return {
            "rule": str(self._rule),
            "operating_characteristics": self._rows,
            "scenarios": [scenario.values for scenario in self._scenarios],
        }


def typeable_level(level: float) -> float:
    """The margin covers the rounding by which another run's probabilities may differ."""
    for places in range(4, 13):
        if (rounded := math.ceil((level + 0.001 * 10**-places) * 10**places) / 10**places) < 1:
            return rounded
    return level


def check_drift_range(drift: Any) -> tuple[float, float]:
    if drift is None:
        return -np.inf, np.inf
    if not isinstance(drift, list | tuple) or len(drift) != 2:
        raise InputError(f"drift_range must be a range, such as (-0.05, 0.05), not {drift!r}.")
    low, high = (checks.number(end, "An end of the drift range") for end in drift)
    return low - 1e-12, high + 1e-12


def is_null(values: dict[str, float], rule: Rule) -> bool:
    """Whether success would be an error. A truth on the threshold, up to rounding, counts."""
    beyond = (rule.threshold - values[rule.effect]) * (1 if rule.side == "below" else -1)
    return beyond <= 1e-9


def no_null_error(rule: Rule) -> InputError:
    return InputError(
        f"No scenario in that range of drift has a true {rule.effect} for which success is an error. "
        f"Add one with {rule.effect} = {rule.threshold:g} to truth."
    )


def _level(scenario: Scenario, prior: int, alpha: float) -> float:
    """The lowest value that at most `alpha` of the trials exceed."""
    order = np.argsort(-scenario.probabilities[prior])
    allowed = int(np.searchsorted(np.cumsum(scenario.weights[order]), alpha + 1e-12, side="right"))
    return float(scenario.probabilities[prior, order[min(allowed, len(order) - 1)]])
