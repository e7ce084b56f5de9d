"""What a design is asked: the rule, the truths under which it should fail and succeed, and the drift."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isclose
from typing import Any

import numpy as np
import pandas as pd

from ..._core import checks
from ..._core.errors import InputError
from ..._core.rule import Rule
from ..._math.contrasts import CONTRASTS
from ..._models.simulating import SimulatingInterface
from ..._results.simulation import is_null
from ..scenarios import checked_drifts

Values = dict[str, float]
"""True values, by the names of their quantities."""
Names = tuple[str, ...]
MOST_DRAWS = 20_000
"""The most draws from a design prior that `truth` may hold."""
_WIDEST = 400
"""The widest range of drift, in standard errors."""


def checked_draws(truth: Any) -> list[Values]:
    """Return the user's `truth` as a list of draws with the same names. One set of true values is one draw."""
    if isinstance(truth, pd.DataFrame):
        truth = truth.to_dict("records")
    elif isinstance(truth, Mapping):
        columns = {name: np.ravel(np.array(value, dtype=object)) for name, value in truth.items()}
        if len(lengths := {len(column) for column in columns.values()} - {1}) > 1:
            raise InputError(
                f"In truth, every name needs one value or the same number of draws, not {sorted(lengths)}."
            )
        count = lengths.pop() if lengths else 1
        truth = [{name: column[place % len(column)] for name, column in columns.items()} for place in range(count)]
    if (
        not isinstance(truth, list | tuple)
        or not truth
        or not all(isinstance(draw, Mapping) and draw for draw in truth)
    ):
        raise InputError(
            "truth must give the effect that the trial is to detect, such as {'risk_difference': 0.15}, or draws of it "
            f"as arrays, a DataFrame or a list of dicts, not {truth!r:.60}."
        )
    if len(truth) > MOST_DRAWS:
        raise InputError(f"truth has {len(truth):,} draws, and the limit is {MOST_DRAWS:,}. Give a sample of them.")
    if any(draw.keys() != truth[0].keys() for draw in truth):
        raise InputError("Every draw in truth must give the same names.")
    return [{name: checks.number(value, f"The true {name}") for name, value in draw.items()} for draw in truth]


def mean_truth(draws: list[Values]) -> Values:
    """Return the mean of the draws of the true values."""
    return {name: float(np.mean([draw[name] for draw in draws])) for name in draws[0]}


def _moved_by_effect(model: SimulatingInterface, rule: Rule, truth: Values, true_effect: float) -> Values:
    """Return the true values that a small change in the effect alone changes, each with the size of its change.

    A treated arm's intercept is among them. `true_effect` is the effect's value under `truth`.
    """
    # A ratio has no value at a historical rate of 0, so the truth's own control rate is the second place to try.
    for control in ({}, {name: truth[name] for name in truth.keys() & {"theta"}}):
        with suppress(InputError):
            start = model.true_values(control, {})
            distance = max(true_effect - start[rule.effect], rule.threshold - start[rule.effect], key=abs)
            moved = model.true_values(control | {rule.effect: start[rule.effect] + distance / 1000}, {})
            changes = {name: moved[name] - value for name, value in start.items()}
            return {
                name: change
                for name, change in changes.items()
                if abs(change) > 1e-14 * abs(start[name]) + 1e-11 * abs(distance)
            }
    return {}


def _moves_alone(rule: Rule, name: str, amount: float, start: Values, moved: Values) -> bool:
    """Return whether a drift of `name` by `amount` took place from `start` to `moved`, and left the effect alone."""
    held = isclose(start[rule.effect], moved[rule.effect], rel_tol=1e-7, abs_tol=1e-7 * abs(amount))
    return held and (name not in start or abs(moved[name] - start[name]) > 1e-3 * abs(amount))


def _free_of_effect(model: SimulatingInterface, rule: Rule, truth: Values, true_effect: float) -> tuple[Names, Names]:
    """Return the names in `truth` that the effect leaves alone, and those that it moves but that can also drift.

    They become `Question.kept` and `Question.shifted`. Any other name is the effect on another scale.
    """
    moved = _moved_by_effect(model, rule, truth, true_effect)
    shifted = []
    others = [name for name in truth if name != rule.effect]
    kept = tuple(name for name in others if name not in moved)
    null = {name: truth[name] for name in kept} | {rule.effect: rule.threshold}
    for name in (name for name in others if name in moved):
        with suppress(InputError):
            ends = model.true_values(null, {}), model.true_values(null, {name: moved[name]})
            if _moves_alone(rule, name, moved[name], *ends):
                shifted.append(name)
    return kept, tuple(shifted)


@dataclass(frozen=True)
class Question:
    """The checked arguments of `design`, which give the true values at any drift and for a model of any size.

    Where a method takes `null`, True asks for the true values with the effect on the rule's threshold, under which
    success is a type I error. False asks for those with the effect that the trial is to detect.
    """

    rule: Rule
    """The success rule. Its level counts only if `fixed`."""
    fixed: bool
    """Whether the user gave the level, so that none is to be chosen."""
    alpha: float
    truth: Values
    """The true values that the user gave or, with draws, their mean."""
    draws: list[Values]
    """The draws from a design prior. The list is empty for one truth."""
    kept: Names
    """Those of the truth's names that keep their values when the effect is put on its threshold."""
    shifted: Names
    """Parameters that the effect moves. With it on the threshold, they keep their distance from the history's."""
    drifting: str
    """The name that drifts from `low` to `high`, or "" if the model has none that does by default."""
    low: float
    high: float
    notes: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls, model: SimulatingInterface, rule: Rule, fixed: bool, alpha: float, draws: list[Values], drift: Any
    ) -> "Question":
        """Return the question, with `drift`, the user's `drift_range`, cut to what is possible.

        A truth that is not on the rule's side of its threshold is refused, since it has no power.
        """
        drifting, ends = checked_drifts(model, (0, 0) if drift is None else drift, "drift_range", "(-0.2, 0.2)")
        if len(ends) != 2 or ends[0] > ends[1]:
            raise InputError(f"drift_range must be a range from low to high, such as (-0.05, 0.05), not {drift!r:.60}.")
        truth = mean_truth(draws)
        if is_null(values := model.true_values(truth, {}), rule):
            other = "below" if rule.side == "above" else "above"
            on_average = " on average" if len(draws) > 1 else ""
            raise InputError(
                f"The truth makes {rule.effect} {values[rule.effect]:.4g}{on_average}, which is "
                f"not {rule.side} {rule.threshold:g}, so there is no power to find. Give the effect that the trial is "
                f"to detect, or use {other}."
            )
        kept, shifted = _free_of_effect(model, rule, truth, values[rule.effect])
        several = draws if len(draws) > 1 else []
        return cls(rule, fixed, alpha, truth, several, kept, shifted, drifting, ends[0], ends[1]).possible(model)

    @property
    def moves_effect(self) -> bool:
        """Whether it is the effect itself that drifts.

        That is so in a trial of one arm, whose type I error is highest with the effect on its threshold.
        """
        effect = self.rule.effect
        return self.drifting == effect or (effect in CONTRASTS and self.drifting == f"log_{effect}")

    def null(self, truth: Values) -> Values:
        """Return the values to set for no effect: the effect on its threshold, and the `kept` values of `truth`."""
        return {name: truth[name] for name in self.kept} | {self.rule.effect: self.rule.threshold}

    def _true_values(self, model: SimulatingInterface, null: bool, truth: Values, drift: float = 0.0) -> Values:
        """Return every quantity's true value under `truth` at this drift, or raise `InputError` if impossible."""
        drifts = {self.drifting: drift} if drift else {}
        for name in self.shifted if null else ():
            unset = model.true_values({other: value for other, value in truth.items() if other != name}, {})
            drifts[name] = drifts.get(name, 0) + truth[name] - unset[name]
        return model.true_values(self.null(truth) if null else truth, drifts)

    def values(self, model: SimulatingInterface, null: bool, drift: float) -> Values | None:
        """Return every quantity's true value at this drift.

        Return None where the truth is impossible, or is no longer on its own side of the threshold.
        """
        try:
            values = self._true_values(model, null, self.truth, drift)
        except InputError:
            return None
        return values if np.isfinite(values[self.rule.effect]) and is_null(values, self.rule) == null else None

    def on_grid(self, model: SimulatingInterface, null: bool, drifts: np.ndarray) -> tuple[np.ndarray, list[Values]]:
        """Return a mask (drifts,) of the drifts that have true values, and the values at those drifts."""
        truths = [self.values(model, null, drift) for drift in drifts.tolist()]
        return np.array([truth is not None for truth in truths], bool), [truth for truth in truths if truth is not None]

    def draw_values(self, model: SimulatingInterface, null: bool, places: Iterable[int] | None = None) -> list[Values]:
        """Return every quantity's true value under each draw, or under the draws with the indices `places`."""
        draws = self.draws if places is None else [self.draws[place] for place in places]
        try:
            return [self._true_values(model, null, draw) for draw in draws]
        except InputError as error:
            condition = " with no effect" if null else ""
            raise InputError(f"A draw in truth is impossible{condition}. {error}") from None

    def possible(self, model: SimulatingInterface) -> "Question":
        """Return the question with its range cut to the drifts that can occur, as where a rate would pass 0."""
        if (centre := self.values(model, True, 0.0)) is None:
            raise self._no_null(model)
        if self.moves_effect:
            note = (
                f"Drift moves {self.drifting} itself, so the type I error is that of the threshold, "
                f"{self.rule.threshold:g}, however far that is from the history."
            )
            return replace(self, low=min(self.low, 0), high=max(self.high, 0), notes=(note,))
        low, high = (self._last_possible(model, end) for end in (self.low, self.high))
        if low > self.high or high < self.low or (low == high and self.low < self.high):
            raise InputError(
                "No drift in drift_range is possible. It is an amount added to the control arm's true value."
            )
        # An end that was cut to nearly no drift shows only rounding.
        for end in (end for end in (low, high) if abs(end) > 1e-6 * max(-self.low, self.high)):
            if (moved := self.values(model, True, end)) and not _moves_alone(
                self.rule, self.drifting, end, centre, moved
            ):
                raise InputError(
                    f"{self.drifting} cannot drift while {self.rule.effect} stays on its threshold. Give drift_range "
                    "as two numbers, to move the control arm."
                )
        if (low, high) == (self.low, self.high):
            return self
        return replace(self, low=low, high=high, notes=(f"Only drifts from {low:.4g} to {high:.4g} are possible.",))

    def _no_null(self, model: SimulatingInterface) -> InputError:
        """Return the error for a threshold at which the effect cannot be, with the model's reason if it has one."""
        cause = ""
        try:
            self._true_values(model, True, self.truth)
        except InputError as error:
            cause = f" {error}"
        return InputError(
            f"No trial has a true {self.rule.effect} of {self.rule.threshold:g} here, so there is no type I error to "
            f"hold.{cause} Check effect, the threshold, and the control arm's value in truth."
        )

    def _last_possible(self, model: SimulatingInterface, end: float) -> float:
        """Return the drift nearest to `end`, on the way there from 0, at which the effect can be on its threshold."""
        if self.values(model, True, end):
            return end
        possible, impossible = 0.0, end
        for _ in range(40):
            middle = (possible + impossible) / 2
            possible, impossible = (middle, impossible) if self.values(model, True, middle) else (possible, middle)
        return possible * (1 - 1e-9)

    def refuse_wide_range(self, standard_error: float) -> None:
        """Refuse a range of drift that is out of all proportion to the trial's standard error for what drifts."""
        if self.high - self.low > _WIDEST * standard_error:
            raise InputError(
                f"drift_range is over {_WIDEST} standard errors wide: it runs from {self.low:g} to {self.high:g}, and "
                f"the trial measures {self.drifting} to about {standard_error:.2g}. Check its units, or narrow it. In "
                "a regression, drift is on the scale of the linear predictor, such as the log odds."
            )

    def grid(self, spacing: float, fewest: int, most: int) -> np.ndarray:
        """Return evenly spaced drifts across the range, and a drift of 0 if that is in the range.

        The steps are about `spacing` wide, and their number is a multiple of four from `fewest` to `most`.
        """
        steps = 4 * int(np.clip(np.ceil((self.high - self.low) / spacing / 4), fewest // 4, most // 4))
        drifts = np.linspace(self.low, self.high, steps + 1)
        drifts[np.abs(drifts) < 1e-9 * (self.high - self.low)] = 0
        return np.unique(np.append(drifts, [0.0] * (self.low < 0 < self.high)))

    def beyond(self, reach: float, count: int) -> np.ndarray:
        """Return `count` rising drifts on each side of the range, out to `reach` from its ends.

        There are none if nothing drifts, or if the effect itself does.
        """
        steps = np.linspace(0, reach, count + 1)[1:] if self.drifting and not self.moves_effect else np.zeros(0)
        return np.concatenate([self.low - steps[::-1], self.high + steps])
