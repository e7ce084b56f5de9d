"""What the exact and the simulated route of `design` share: their interface, and the summaries of their results."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.rule import Rule
from ..._math.arrays import Array
from ..._models.simulating import SimulatingInterface
from ..._results.design import Assessment
from ..._results.simulation import is_null
from .question import Question, Values


@dataclass(frozen=True)
class Power:
    """The power of one design, with what the search for a size must know of its precision."""

    value: float
    se: float = 0.0
    """The Monte Carlo error, which is 0 on the exact route."""
    jump: float = 0.0
    """For counts, about the most that one more successful outcome adds to the normal score of the power."""


class Assessor(Protocol):
    """The operating characteristics of one model at one size, under the priors of a plan."""

    @property
    def diagnostics(self) -> Diagnostics:
        """The diagnostics of the work done so far."""

    def power(self) -> Power:
        """Return the power under the first prior at its level, with no more work than that needs."""

    def assessments(self) -> list[Assessment]:
        """Return each prior's level, type I error and power, with their curves over the drift."""


def mean_of(values: Array) -> tuple[float, float]:
    """Return the mean and its standard error. For booleans, one extra of each outcome keeps the error above 0."""
    if values.dtype == bool:
        share = (values.sum() + 1) / (len(values) + 2)
        return float(values.mean()), float(np.sqrt(share * (1 - share) / len(values)))
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0


def have_effect(truths: list[Values], rule: Rule) -> Array:
    """Return whether success would be right under each truth (truths,). A repeated truth is judged once."""
    judged = {key: not is_null(truth, rule) for key, truth in {id(truth): truth for truth in truths}.items()}
    return np.array([judged[id(truth)] for truth in truths])


def averages(question: Question, truths: list[Values], success: Array, errors: Array | None = None) -> dict[str, float]:
    """Return the power and its error; and, given `errors`, also the assurance and the average type I error.

    `success` (truths,) is the success, or its chance, under each truth. `errors` is the same with each truth's effect
    put on the threshold. The power averages only over the truths that have a real effect.
    """
    has_effect = have_effect(truths, question.rule)
    measures = {"power": success[has_effect]}
    if errors is not None:
        measures |= {"assurance": success, "average_type_i_error": errors}
    row = {}
    for name, values in measures.items():
        row[name], row[f"{name}_se"] = mean_of(values)
    return row


def summarize(
    model: SimulatingInterface,
    row: dict[str, float],
    drifts: Array,
    inside: Array,
    curves: Array,
    trade_off: Array,
    successes: Array | None = None,
) -> Assessment:
    """Return one prior's `Assessment`, after adding the extremes of its curves to `row`.

    `inside` (drifts,) marks the drifts in the range asked for. `curves` is (type I error and power, value and its
    error, drifts), and NaN where a drift has no truth. `trade_off` and `successes` are as `Assessment` keeps them.
    """

    def extreme(name: str, curve: Array, where: Array, sign: int) -> float:
        """Put the curve's highest (sign 1) or lowest (sign -1) value among `where` in `row`, and return its drift."""
        known = np.flatnonzero(where & ~np.isnan(curve[0]))
        place = known[np.argmax(sign * curve[0, known])] if len(known) else None
        row[name], row[f"{name}_se"] = (np.nan, np.nan) if place is None else curve[:, place].tolist()
        return np.nan if place is None else float(drifts[place])

    extreme("lowest_power", curves[1], inside, -1)
    extreme("highest_power", curves[1], inside, 1)
    row["outside_drift"] = extreme("outside_error", curves[0], ~inside, 1)
    table = np.zeros((0, 3), int) if successes is None else successes
    return Assessment(model.arm_sizes, row, drifts, curves, trade_off, table)
