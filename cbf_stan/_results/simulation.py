"""The record of what `simulate` found: operating characteristics, and the levels that hold the type I error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._core import checks
from .._core.errors import InputError, warn
from .._core.rule import Rule
from .._math.arrays import Array, normal_density
from .._models.conjugate.boundary import Boundary
from .._models.conjugate.operating import ALPHA_SLACK, TIE, lowest_level
from .._models.scales import qualifiers
from .result import ResultRecord
from .text import Block, TextTable, decimals, number

MEASURES = ("success", "bias", "rmse", "coverage", "width", "mean_delta")
"""The operating characteristics. Each is a column of the table, and a kind of plot."""


@dataclass(frozen=True)
class Scenario:
    """One set of true values at one drift, and the trials that were analysed under it."""

    drift: float
    values: dict[str, float]
    """The true value of every quantity."""
    probabilities: Array
    """The posterior probability of the rule's event (priors, trials). It is 0 where a fit failed."""
    weights: Array
    """How likely each trial is (trials,)."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SimulationRecord(ResultRecord):
    """Operating characteristics by scenario and prior. Users see it as a `Simulation`."""

    rule: Rule
    labels: tuple[str, ...]
    """The labels of the priors."""
    scenarios: tuple[Scenario, ...]
    rows: list[dict[str, Any]]
    """The table's rows, one for each scenario and prior."""
    boundaries: tuple[Boundary, ...] = ()
    """The boundary of success under each prior of a `Normal` model, whose scenarios then list no trials."""

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)

    def threshold(
        self, alpha: float, *, drift_range: tuple[float, float] | None = None, rounded: bool = False
    ) -> pd.DataFrame:
        """Return for each prior the lowest level that holds the type I error at `alpha` over the range of drift.

        With `rounded`, the type I error is that at the rounded level.
        """
        alpha = checks.fraction(alpha, "alpha")
        nulls = self.nulls(drift_range)
        rows = {}
        for index, label in enumerate(self.labels):
            level, level_se, se = self._lowest_level(index, nulls, alpha)
            rounded_level = rounded_up_level(level)
            errors = self._chances(index, nulls)(rounded_level if rounded else level)
            rows[label] = (level, level_se, max(errors), se, nulls[int(np.argmax(errors))].drift, rounded_level)
        warn(self.threshold_warnings(alpha))
        columns = ["level", "level_se", "type_i_error", "type_i_error_se", "worst_drift", "rounded_level"]
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="prior"), columns=columns)

    def _chances(self, prior: int, scenarios: list[Scenario]) -> Callable[[float], Array]:
        """Return a function from a level to the chance of success in each scenario."""
        if self.boundaries:
            chances = self.boundaries[prior].chances([scenario.values for scenario in scenarios])
            return lambda level: chances(level) * (level < 1)
        return lambda level: np.array(
            [scenario.weights @ (scenario.probabilities[prior] > level) for scenario in scenarios]
        )

    def _lowest_level(self, prior: int, nulls: list[Scenario], alpha: float) -> tuple[float, float, float]:
        """Return the lowest level that holds `alpha`, its Monte Carlo error, and that of the type I error."""
        if self.boundaries:
            chances = self._chances(prior, nulls)
            return lowest_level(lambda level: float(chances(level).max()), alpha), 0.0, 0.0
        if self.exact:
            level = max(_level(scenario, prior, alpha * ALPHA_SLACK) for scenario in nulls)
            values = np.concatenate([scenario.probabilities[prior] for scenario in nulls])
            return float(values[values <= level + TIE].max()), 0.0, 0.0
        level, worst = max(((_level(scenario, prior, alpha), scenario) for scenario in nulls), key=lambda pair: pair[0])
        se = np.sqrt(alpha * (1 - alpha) / len(worst.weights))
        level_se = (_level(worst, prior, max(alpha - se, 0)) - _level(worst, prior, alpha + se)) / 2
        # Close calls were analysed in full only at the simulation's own level, so here the screen's error counts whole.
        shift = self.diagnostics.values.get("screen_error", 0.0)
        level_shift, error_shift = shift * normal_density(ndtri([level, alpha]))
        return level, math.hypot(level_se, level_shift), math.hypot(se, error_shift)

    def threshold_warnings(self, alpha: float) -> tuple[str, ...]:
        """Return a warning if too few simulated trials lie beyond a level that holds `alpha`, and else none."""
        if self.exact or alpha * len(self.scenarios[0].weights) >= 10:
            return ()
        return (f"Fewer than 10 trials lie beyond each threshold. Raise trials to at least {10 / alpha:,.0f}.",)

    @property
    def exact(self) -> bool:
        """Return whether every outcome was summed or integrated over, with no simulation."""
        return bool(self.diagnostics.values["method"] == "exact")

    def nulls(self, drift: tuple[float, float] | None) -> list[Scenario]:
        """Return the scenarios in this range of drift in which success is an error, or raise if there are none."""
        rounding = 1e-12 * max(abs(scenario.drift) for scenario in self.scenarios)
        low, high = np.add(check_drift_range(drift), (-rounding, rounding))
        nulls = [
            scenario
            for scenario in self.scenarios
            if low <= scenario.drift <= high and is_null(scenario.values, self.rule)
        ]
        if not nulls:
            raise no_null_error(self.rule)
        return nulls

    def heading(self) -> list[Block]:
        """Return the heading without any conflict between the studies, since the current outcomes play no part."""
        return [block for block in super().heading() if block != self.info.conflict]

    def varied(self) -> list[str]:
        """Return the names of the true values that are set differently between scenarios, other than the effect."""
        settings = self.provenance["settings"]["truth"]
        names = dict.fromkeys(name for truth in settings for name in truth)
        varied = [name for name in names if len({truth.get(name) for truth in settings}) > 1]
        return [name for name in varied if name != self.rule.effect and name in self.scenarios[0].values]

    def blocks(self) -> list[Block]:
        table = self.table
        places = decimals(table.rmse.max())
        varied = self.varied()
        rows = []
        for row in table.to_dict("records"):
            shown = (number(row[name], places if name in ("bias", "rmse", "width") else 3) for name in MEASURES)
            meaning_of_success = "type I" if row["null"] else "power"
            true = (f"{self.scenarios[row['scenario']].values[name]:.4g}" for name in varied)
            rows.append(
                (
                    *true,
                    f"{row['drift']:g}",
                    f"{0.0 if abs(row['truth']) < 1e-10 * row['width'] < np.inf else row['truth']:.4g}",
                    row["prior"],
                    meaning_of_success,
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
        computation = "Computed over every outcome, with no simulation."
        if self.boundaries:
            computation += " Success and coverage are integrals, with an error of about 0.00001, or 0.0001 under CBF."
        if not self.exact:
            computation = (
                f"{len(self.scenarios[0].weights):,} simulated trials a scenario, seed {self.provenance['seed']}. "
                f"The Monte Carlo SE is at most {table.success_se.max():.3f} for success, "
                f"{table.coverage_se.max():.3f} for coverage and {number(table.bias_se.max(), places)} for bias."
            ) + screening_sentence(self.diagnostics.values)
        opening = (
            f"Operating characteristics of {self.rule.effect}. A trial succeeds if {self.rule}. "
            f"{qualifiers(self.info, self.rule)} Coverage and width "
            f"are of the equal-tailed 95% interval, and Truth is the true {self.rule.effect}."
        )
        if "CBF" in self.provenance["settings"]["priors"].values():
            opening += " CBF selects its prior again in every trial."
        return [opening, TextTable(header, rows, labels=4 + len(varied)), computation]

    def json_record(self) -> dict[str, Any]:
        return {
            "rule": str(self.rule),
            "operating_characteristics": self.rows,
            "scenarios": [scenario.values for scenario in self.scenarios],
        }


def screening_sentence(diagnostics: dict[str, Any]) -> str:
    """Return a sentence, after a space, on how the simulated trials were analysed; nothing if all were in full."""
    if not (screened := diagnostics.get("screened")):
        return ""
    return (
        f" Of {screened + diagnostics['in_full']:,} analyses, {diagnostics['in_full']:,} were made in full: the close "
        "calls, the posteriors far from normal, and an audit. The rest are by Laplace's approximation, whose error is "
        "part of each SE."
    )


def rounded_up_level(level: float) -> float:
    """Return the level rounded up, to four decimals or as many more as keep it below 1.

    A small margin covers the rounding by which another run's probabilities may differ.
    """
    for places in range(4, 13):
        if (rounded := math.ceil((level + 0.001 * 10**-places) * 10**places) / 10**places) < 1:
            return rounded
    return level


def check_drift_range(drift: Any) -> tuple[float, float]:
    """Return the two ends of a user's range of drift, which are infinite for None, or raise `InputError`."""
    if drift is None:
        return -np.inf, np.inf
    if not isinstance(drift, list | tuple) or len(drift) != 2:
        raise InputError(f"drift_range must be a range, such as (-0.05, 0.05), not {drift!r}.")
    low, high = (checks.number(end, "An end of the drift range") for end in drift)
    return low, high


def is_null(values: dict[str, float], rule: Rule) -> bool:
    """Return whether success would be an error. A truth on the threshold, up to rounding, counts.

    Rounding is judged by the size of the threshold and of the true values, so that no unit is too small.
    """
    beyond = (rule.threshold - values[rule.effect]) * (1 if rule.side == "below" else -1)
    size = max((abs(value) for value in values.values() if math.isfinite(value)), default=0.0)
    return beyond <= 1e-11 * abs(rule.threshold) + 1e-14 * size


def no_null_error(rule: Rule) -> InputError:
    """Return the error for a range of drift in which no scenario measures the type I error."""
    return InputError(
        f"No scenario in that range of drift has a true {rule.effect} for which success is an error. "
        f"Add one with {rule.effect} = {rule.threshold:g} to truth."
    )


def _level(scenario: Scenario, prior: int, alpha: float) -> float:
    """Return the lowest probability that at most `alpha` of the trials exceed, under the prior at index `prior`."""
    order = np.argsort(-scenario.probabilities[prior])
    allowed = int(np.searchsorted(np.cumsum(scenario.weights[order]), alpha + 1e-12, side="right"))
    return float(scenario.probabilities[prior, order[min(allowed, len(order) - 1)]])
