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
from ..._models.simulating import SimulatingInterface
from ..._results.simulation import is_null
from ..scenarios import checked_drifts

Values = dict[str, float]
Names = tuple[str, ...]
MOST_DRAWS = 20_000
_WIDEST = 400
"""The widest range of drift, in standard errors."""


def checked_draws(truth: Any) -> list[Values]:
    """One set of true values is one draw."""
    if isinstance(truth, pd.DataFrame):
        truth = truth.to_dict("records")
    elif isinstance(truth, Mapping):
        columns = {name: np.ravel(np.array(value, dtype=object)) for name, value in truth.items()}
        if len(lengths := {len(column) for column in columns.values()} - {1}) > 1:
            raise InputError(
                f"In truth, every name needs one value or the same number of draws, not {sorted(lengths)}."
            )
        count = lengths.pop() if lengths else 1
        truth = [{name: each[place % len(each)] for name, each in columns.items()} for place in range(count)]
    if (
        not isinstance(truth, list | tuple)
        or not truth
        or not all(isinstance(each, Mapping) and each for each in truth)
    ):
        raise InputError(
            "truth must give the effect that the trial is to detect, such as {'risk_difference': 0.15}, or draws of it "
            f"as arrays, a DataFrame or a list of dicts, not {truth!r:.60}."
        )
    if len(truth) > MOST_DRAWS:
        raise InputError(f"truth has {len(truth):,} draws, and the limit is {MOST_DRAWS:,}. Give a sample of them.")
    if any(each.keys() != truth[0].keys() for each in truth):
        raise InputError("Every draw in truth must give the same names.")
    return [{name: checks.number(value, f"The true {name}") for name, value in each.items()} for each in truth]


def _moved_by_effect(model: SimulatingInterface, rule: Rule, truth: Values, true_effect: float) -> Values:
    """What a small change in the effect alone changes, and by how much. A treated arm's intercept is among them."""
    # A ratio has no value at a historical rate of 0, so the truth's own control rate is the second place to try.
    for control in ({}, {name: truth[name] for name in truth.keys() & {"theta"}}):
        with suppress(InputError):
            start = model.true_values(control, {})
            way = max(true_effect - start[rule.effect], rule.threshold - start[rule.effect], key=abs)
            moved = model.true_values(control | {rule.effect: start[rule.effect] + way / 1000}, {})
            changes = {name: moved[name] - at for name, at in start.items()}
            return {name: by for name, by in changes.items() if abs(by) > 1e-14 * abs(start[name]) + 1e-11 * abs(way)}
    return {}


def _moves_alone(rule: Rule, name: str, by: float, start: Values, moved: Values) -> bool:
    """Whether a drift took place, and left the effect where it was."""
    held = isclose(start[rule.effect], moved[rule.effect], rel_tol=1e-7, abs_tol=1e-7 * abs(by))
    return held and (name not in start or abs(moved[name] - start[name]) > 1e-3 * abs(by))


def _free_of_effect(model: SimulatingInterface, rule: Rule, truth: Values, true_effect: float) -> tuple[Names, Names]:
    """See `Question.kept` and `shifted`. The other names are the effect on another scale."""
    moved, shifted = _moved_by_effect(model, rule, truth, true_effect), []
    others = [name for name in truth if name != rule.effect]
    kept = tuple(name for name in others if name not in moved)
    null = {name: truth[name] for name in kept} | {rule.effect: rule.threshold}
    for name in (name for name in others if name in moved):
        with suppress(InputError):
            ends = model.true_values(null, {}), model.true_values(null, {name: moved[name]})
            shifted += [name] * _moves_alone(rule, name, moved[name], *ends)
    return kept, tuple(shifted)


@dataclass(frozen=True)
class Question:
    rule: Rule
    """Its level counts only if `fixed`."""
    fixed: bool
    alpha: float
    truth: Values
    """With draws, their mean."""
    draws: list[Values]
    """Empty for one truth."""
    kept: Names
    """Those of the truth's names that keep their values when the effect is put on its threshold."""
    shifted: Names
    """Parameters that the effect moves. With it on the threshold, they keep their distance from the history's."""
    drifting: str
    low: float
    high: float
    notes: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls, model: SimulatingInterface, rule: Rule, fixed: bool, alpha: float, draws: list[Values], drift: Any
    ) -> "Question":
        drifting, ends = checked_drifts(model, (0, 0) if drift is None else drift, "drift_range", "(-0.2, 0.2)")
        if len(ends) != 2 or ends[0] > ends[1]:
            raise InputError(f"drift_range must be a range from low to high, such as (-0.05, 0.05), not {drift!r:.60}.")
        truth = {name: float(np.mean([each[name] for each in draws])) for name in draws[0]}
        if is_null(values := model.true_values(truth, {}), rule):
            other = "below" if rule.side == "above" else "above"
            raise InputError(
                f"The truth makes {rule.effect} {values[rule.effect]:.4g}{' on average' * (len(draws) > 1)}, which is "
                f"not {rule.side} {rule.threshold:g}, so there is no power to find. Give the effect that the trial is "
                f"to detect, or use {other}."
            )
        kept, shifted = _free_of_effect(model, rule, truth, values[rule.effect])
        return cls(
            rule, fixed, alpha, truth, draws * (len(draws) > 1), kept, shifted, drifting, ends[0], ends[1]
        ).possible(model)

    @property
    def moves_effect(self) -> bool:
        """As in a trial of one arm, whose type I error is highest with the effect on its threshold."""
        return self.drifting == self.rule.effect

    def null(self, truth: Values) -> Values:
        return {name: truth[name] for name in self.kept} | {self.rule.effect: self.rule.threshold}

    def _true_values(self, model: SimulatingInterface, null: bool, truth: Values, drift: float = 0.0) -> Values:
        drifts = {self.drifting: drift} if drift else {}
        for name in self.shifted if null else ():
            unset = model.true_values({other: value for other, value in truth.items() if other != name}, {})
            drifts[name] = drifts.get(name, 0) + truth[name] - unset[name]
        return model.true_values(self.null(truth) if null else truth, drifts)

    def values(self, model: SimulatingInterface, null: bool, drift: float) -> Values | None:
        """None at a drift where the truth is impossible, or is no longer on its own side of the threshold."""
        try:
            found = self._true_values(model, null, self.truth, drift)
        except InputError:
            return None
        return found if np.isfinite(found[self.rule.effect]) and is_null(found, self.rule) == null else None

    def on_grid(self, model: SimulatingInterface, null: bool, drifts: np.ndarray) -> tuple[np.ndarray, list[Values]]:
        """Which of the drifts have a truth, and those truths."""
        found = [self.values(model, null, drift) for drift in drifts.tolist()]
        return np.array([each is not None for each in found], bool), [each for each in found if each is not None]

    def draw_values(self, model: SimulatingInterface, null: bool, places: Iterable[int] | None = None) -> list[Values]:
        draws = self.draws if places is None else [self.draws[place] for place in places]
        try:
            return [self._true_values(model, null, each) for each in draws]
        except InputError as error:
            raise InputError(f"A draw in truth is impossible{' with no effect' * null}. {error}") from None

    def possible(self, model: SimulatingInterface) -> "Question":
        """With the range cut to the drifts that can occur, as where a rate would pass 0."""
        if (centre := self.values(model, True, 0.0)) is None:
            raise self._no_null(model)
        if self.moves_effect:
            note = (
                f"Drift moves {self.rule.effect} itself, so the type I error is that of the threshold, "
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
        if self.values(model, True, end):
            return end
        good, bad = 0.0, end
        for _ in range(40):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.values(model, True, middle) else (good, middle)
        return good * (1 - 1e-9)

    def refuse_wide_range(self, standard_error: float) -> None:
        """Refuse a range of drift that is out of all proportion to the trial's standard error for what drifts."""
        if self.high - self.low > _WIDEST * standard_error:
            raise InputError(
                f"drift_range is over {_WIDEST} standard errors wide: it runs from {self.low:g} to {self.high:g}, and "
                f"the trial measures {self.drifting} to about {standard_error:.2g}. Check its units, or narrow it. In "
                "a regression, drift is on the scale of the linear predictor, such as the log odds."
            )

    def grid(self, spacing: float, fewest: int, most: int) -> np.ndarray:
        """Even drifts across the range, in a multiple of four steps; and no drift, if that is in the range."""
        steps = 4 * int(np.clip(np.ceil((self.high - self.low) / spacing / 4), fewest // 4, most // 4))
        drifts = np.linspace(self.low, self.high, steps + 1)
        drifts[np.abs(drifts) < 1e-9 * (self.high - self.low)] = 0
        return np.unique(np.append(drifts, [0.0] * (self.low < 0 < self.high)))

    def beyond(self, reach: float, count: int) -> np.ndarray:
        """Drifts on both sides of the range."""
        steps = np.linspace(0, reach, count + 1)[1:] if self.drifting and not self.moves_effect else np.zeros(0)
        return np.concatenate([self.low - steps[::-1], self.high + steps])
