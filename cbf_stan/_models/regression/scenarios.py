"""A regression's true values in a scenario. Setting an effect moves the treated arm, and drift moves every arm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..._core import checks
from ..._core.errors import InputError
from ..._data import Design
from ..._math.arrays import Array
from ..._math.newton import laplace
from .problem import RegressionProblem


class Scenarios:
    """Finds the true value of every parameter from those that a user sets, with the history's estimates for the rest.

    The work is done in γ (p,): the coefficients with the control arm coded as 0, and then the unconstrained auxiliary
    parameters. `by_arm` has a triangular matrix for each arm, which stands for its design matrix beside a column of 1s.
    """

    def __init__(self, problem: RegressionProblem, design: Design) -> None:
        """`problem` must share every coefficient, so that each has the history's estimate."""
        self.problem, self.count = problem, problem.basis.coefficients
        self.by_arm: list[Any] = [
            np.linalg.qr(np.column_stack([x @ problem.coding, np.ones(len(x))]), mode="r") for x in design.by_arm
        ]
        self.baseline, self.naming = design.intercepts, problem.naming
        self.control_x = (design.by_arm or [design.current.x])[0] @ problem.coding
        self.control_offset = design.current.offset
        self.estimate, self.past_x, self.free = self.read_history()
        sizes = np.abs(np.vstack([self.past_x, *(rows @ problem.coding for rows in design.by_arm)])).max(axis=0)
        self.column_sizes = np.where(sizes > 0, sizes, 1.0)

    def read_history(self) -> tuple[Array, Array, Array]:
        """Return the history's estimate of γ (p,), its design matrix, and the changes (k, any) that leave its fit."""
        problem = self.problem
        history, x = problem.history_target(), problem.past.weighted_x
        estimate = history.basis.natural(laplace(history, 1.0, np.zeros((1, problem.dimension)))[0].T)[:, 0]
        scale = np.where(x.any(axis=0), np.linalg.norm(x, axis=0), 1)
        free = null_space(np.linalg.qr(x / scale, mode="r"), 1e-9)
        return estimate, problem.historical.x, np.where(np.abs(free) > 1e-9, free, 0) / scale[:, None]

    def values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        """Return the true value of every parameter and contrast. `truth` sets some, and `drift` has amounts to add."""
        problem = self.problem
        # A name that no parameter has stands for all that set the level of the outcome.
        for whole in {"baseline", *self.baseline}.intersection(drift).difference(problem.names):
            shared = {name: drift.get(name, 0) + sign * drift[whole] for name, sign in self.naming.baseline.items()}
            drift = {name: by for name, by in drift.items() if name != whole} | shared
        for name in truth:
            checks.choice(name, "parameter", (*problem.names, *problem.contrast_names, *self.naming.summaries))
        for name in drift:
            checks.choice(name, "parameter", (*problem.names, *problem.contrast_names))
        summaries = {name: value for name, value in truth.items() if name in self.naming.summaries}
        truth = {name: value for name, value in truth.items() if name not in summaries}
        gamma = self._set(self._nearest_equivalent(self.estimate, {}), truth)
        gamma = self._set(self._nearest_equivalent(gamma, truth, self.estimate), truth)
        if summaries:
            gamma = self._with_summaries(gamma, summaries, truth)
            self.past_x = self.control_x  # it is now the control arm that a contrast must leave as it is
        before, solved = self._named(gamma), self._named(self._solved(gamma, truth))
        moved = {name: (before if name in problem.names else solved)[name] + by for name, by in drift.items()}
        wanted = {**truth, **moved}
        # A contrast is solved for after the drift, which would otherwise change it.
        reached = self._named(self._solved(self._set(gamma, moved), wanted))
        held = {name: value for name, value in wanted.items() if self._agrees(name, reached[name], value, reached)}
        for name in (wanted.keys() & (problem.contrast_names if drift else wanted)) - held.keys():
            raise InputError(
                f"The true values contradict each other: the others make {name} {reached[name]:.4g}, and not "
                f"{wanted[name]:g}. Set each arm's effect in one way."
            )
        return {name: self._rounded(name, value, reached) for name, value in reached.items()} | held

    def _with_summaries(self, gamma: Array, summaries: Mapping[str, float], truth: Mapping[str, float]) -> Array:
        """Return γ with the same slopes, but under which the control arm has these summaries."""
        if also := [name for name in self.naming.baseline if name in truth]:
            raise InputError(f"truth sets both {next(iter(summaries))} and {also[0]}. Give one of the two kinds.")
        family = self.problem.family
        values = self.naming.matching(summaries, self.control_x, self.control_offset, family.constrain(gamma))
        return family.unconstrain(values)

    def _size(self, name: str, values: Mapping[str, float]) -> float:
        """Return the size, in a quantity's own unit, of the terms that its value was computed from."""
        own = self.naming.values(np.array([values[shown] for shown in self.naming.names]))
        terms = np.abs(own[: self.count]) * self.column_sizes
        predictor = self.problem.family.predictor_size(terms, own[self.count :].tolist())
        if name in self.naming.own[: self.count]:
            return predictor / float(self.column_sizes[self.naming.own.index(name)])
        return predictor

    def _agrees(self, name: str, value: float, wanted: float, values: Mapping[str, float]) -> bool:
        """Return whether a value that was solved for is the one wanted, to rounding."""
        return bool(np.isclose(value, wanted, rtol=1e-7, atol=1e-9 * self._size(name, values)))

    def _rounded(self, name: str, value: float, values: Mapping[str, float]) -> float:
        """Return the value without the error of solving for it, so that no effect is exactly none."""
        return next((exact for exact in (0.0, 1.0) if abs(value - exact) < 1e-12 * self._size(name, values)), value)

    def _named(self, gamma: Array) -> dict[str, float]:
        """Return every parameter and contrast by name, at γ."""
        values = self.problem.shown_values(gamma[:, None])
        named = dict(zip(self.problem.names, values, strict=True)) | self.problem.contrast_values(values)
        return {name: float(value[0]) for name, value in named.items()}

    def _set(self, gamma: Array, values: Mapping[str, float]) -> Array:
        """Return γ with these values of the named parameters, changed only in their own places."""
        naming, gamma = self.naming, self._set_own(gamma, values)
        if derived := {name: values[name] for name in naming.names if name in values and name not in naming.own}:
            own = zip(naming.own, naming.checked(self._named(gamma) | derived), strict=True)
            gamma = self._set_own(gamma, {name: value for name, value in own if name not in naming.names})
        return gamma

    def _set_own(self, gamma: Array, values: Mapping[str, float]) -> Array:
        """Return what `_set` does, for those of the names that are the likelihood's own."""
        problem, names, gamma = self.problem, self.naming.own, gamma.copy()
        start = self.count
        for block in problem.family.auxiliary_blocks:
            part, start = slice(start, start + len(block.names)), start + len(block.names)
            if values.keys() & set(block.names):
                before = dict(zip(block.names, block.transform.constrain(gamma[part]), strict=True))
                gamma[part] = block.checked({name: values.get(name, before[name]) for name in block.names})
        places = [index for index, name in enumerate(names[: self.count]) if name in values]
        miss = np.array([values[names[index]] for index in places]) - problem.coding[places] @ gamma[: self.count]
        gamma[places] += np.linalg.lstsq(problem.coding[np.ix_(places, places)], miss)[0]
        return gamma

    def _nearest_equivalent(self, gamma: Array, named: Mapping[str, float], fit: Array | None = None) -> Array:
        """Return what fits the history as well as `fit`, and is nearest to the named parts of γ or else to no effect.

        Where all historical patients are in a treated arm, only the sum of the intercept and that arm's
        coefficient is known. Setting the coefficient alone would move that arm away from the history.
        """
        names, nearest = self.naming.own[: self.count], (gamma if fit is None else fit).copy()
        sets_level = not named.keys().isdisjoint(self.naming.baseline)
        is_named = np.array([name in named if name in self.naming.names else sets_level for name in names])
        wanted = np.where(is_named, gamma[: self.count], self.problem.basis.mean[: self.count])
        weight = np.where(is_named, 1e6, [name not in self.baseline for name in names])
        step = np.linalg.lstsq(weight[:, None] * self.free, weight * (wanted - nearest[: self.count]))[0]
        nearest[: self.count] += self.free @ step
        return nearest

    def _solved(self, gamma: Array, values: Mapping[str, float]) -> Array:
        """Return γ with the treated arms' linear predictors moved until any contrasts among `values` hold."""
        # Twice, since the arm that the history holds moves the control instead.
        for name in 2 * self.problem.contrast_names:
            if name in values:
                gamma = self._with_contrast(gamma, name, values[name])
        return gamma

    def _with_contrast(self, gamma: Array, name: str, value: float) -> Array:
        """Return γ with one treated arm moved until its contrast has this value, or raise an `InputError`."""
        from scipy.optimize import brentq

        direction = np.zeros(len(gamma))
        direction[: self.count] = self._direction(self.problem.contrasts.kinds[name][1], name)

        def miss(step: float) -> float:
            values = self.problem.shown_values((gamma + step * direction)[:, None])
            return float(self.problem.one_effect(values, name)[0] - value)

        unit = self._size(name, self._named(gamma)) or 1.0
        for reach in unit * 4.0 ** np.arange(-1, np.log2(self.problem.family.largest_effect) / 2 + 0.5):
            if np.sign(miss(-reach)) * np.sign(miss(reach)) <= 0:
                return gamma + brentq(miss, -reach, reach, xtol=1e-14 * unit) * direction
        control = self.problem.contrasts.means[0](self.problem.shown_values(gamma[:, None]))[0]
        raise InputError(f"No treated arm has a true {name} of {value:g} against a control arm at {control:.3g}.")

    def _direction(self, arm: int, name: str) -> Array:
        """Return the step (k,) that adds 1 to one arm's predictor, and none to the control's or, if it can, others'."""
        for held in (range(len(self.by_arm)), (0, arm)):
            x = np.vstack([self.by_arm[index][:, :-1] for index in held])
            wanted = np.concatenate([self.by_arm[index][:, -1] * (index == arm) for index in held])
            step = np.linalg.lstsq(x, wanted)[0]
            if np.allclose(x @ step, wanted, atol=1e-7 * np.abs(wanted).max()):
                return self._keeping_history(step, x, np.concatenate([self.by_arm[index][:, -1] for index in held]))
        raise InputError(f"The formula has no main effect of the treatment to set {name} by. Give true coefficients.")

    def _keeping_history(self, step: Array, x: Array, ones: Array) -> Array:
        """Return `step`, or if the history is of that treated arm alone, one that moves the other arms instead."""
        other = step - np.linalg.lstsq(x, ones)[0]
        return other if np.abs(self.past_x @ other).max() < 1e-7 else step
