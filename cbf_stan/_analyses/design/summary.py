"""What the exact and the simulated route both give."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._math.arrays import Array
from ..._models.simulating import SimulatingInterface
from ..._results.design import Assessment
from ..._results.simulation import is_null
from .question import Question, Values


@dataclass(frozen=True)
class Power:
    value: float
    se: float = 0.0
    """Of a simulation."""
    jump: float = 0.0
    """For counts, about the most that one more successful outcome adds to its normal score."""


class Assessor(Protocol):
    """One model at one size, under the priors of a plan."""

    @property
    def diagnostics(self) -> Diagnostics:
        """Of the work done so far."""

    def power(self) -> Power:
        """Under the first prior, at its level, with no more work than that needs."""

    def assessments(self) -> list[Assessment]: ...


def mean_of(values: Array) -> tuple[float, float]:
    """With its standard error. For successes, one extra of each outcome keeps that above 0."""
    if values.dtype == bool:
        share = (values.sum() + 1) / (len(values) + 2)
        return float(values.mean()), float(np.sqrt(share * (1 - share) / len(values)))
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0


def averages(question: Question, truths: list[Values], success: Array, errors: Array | None = None) -> dict[str, float]:
    """From the success under each truth, and under each with its effect on the threshold."""
    real = np.array([not is_null(each, question.rule) for each in truths])
    parts = {"power": success[real]} | (
        {} if errors is None else {"assurance": success, "average_type_i_error": errors}
    )
    found = {name: mean_of(values) for name, values in parts.items()}
    return {name + ending: value for name in found for ending, value in zip(("", "_se"), found[name], strict=True)}


def summarize(
    model: SimulatingInterface,
    row: dict[str, float],
    drifts: Array,
    inside: Array,
    curves: Array,
    trade_off: Array,
    successes: Array | None = None,
) -> Assessment:
    """`curves` is (type I error and power, value and its error, drifts), and NaN where a drift has no truth."""

    def extreme(name: str, curve: Array, where: Array, sign: int) -> float:
        known = np.flatnonzero(where & ~np.isnan(curve[0]))
        place = known[np.argmax(sign * curve[0, known])] if len(known) else None
        row[name], row[f"{name}_se"] = (np.nan, np.nan) if place is None else curve[:, place].tolist()
        return np.nan if place is None else float(drifts[place])

    extreme("lowest_power", curves[1], inside, -1)
    extreme("highest_power", curves[1], inside, 1)
    row["outside_drift"] = extreme("outside_error", curves[0], ~inside, 1)
    table = np.zeros((0, 3), int) if successes is None else successes
    return Assessment(model.arm_sizes, row, drifts, curves, trade_off, table)
