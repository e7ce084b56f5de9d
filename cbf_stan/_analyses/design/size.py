"""The search for the smallest size that reaches a power.

A size is counted in steps of one patient in the smallest arm. The other arms keep their planned ratio to it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._math.arrays import normal_density
from ..._results.design import SizeSearch
from .summary import Power

_MOST_SIMULATED = 6
"""The most moves from one size to another in a search whose powers are simulated."""
_FEWEST_SCANNED = 10
"""The fewest sizes that are tried on each side of a crossing, where the power is saw-toothed."""


def arms_at(planned: tuple[int, ...], step: int) -> tuple[int, ...]:
    """Return the arms' sizes when the smallest has `step` patients, and the others keep their planned ratio to it."""
    return tuple(int(step * size / min(planned) + 0.5) for size in planned)


def _normal_score(power: float) -> float:
    """Return the normal quantile of a power, which is close to linear in the square root of the size."""
    return float(ndtri(np.clip(power, 1e-4, 1 - 1e-4)))


class Search:
    """A search over the steps, which computes each step's power at most once. `search[step]` is that power."""

    def __init__(
        self, power_at: Callable[[int], Power], planned: tuple[int, ...], target: float, alpha: float, span: range
    ) -> None:
        """Prepare a search for the power `target`, where `power_at` computes a step's power.

        `planned` has the planned arms' sizes, and `span` has the steps that may be tried.
        """
        self.power_at, self.planned, self.target, self.span = power_at, planned, target, span
        # This is the normal score of the power with no patients.
        self.floor = min(_normal_score(alpha), _normal_score(target) - 0.5)
        self.known: dict[int, Power] = {}

    def __getitem__(self, step: int) -> Power:
        if step not in self.known:
            self.known[step] = self.power_at(step)
        return self.known[step]

    def reaches(self, step: int) -> bool:
        return self[step].value >= self.target

    def _slope(self, step: int) -> float:
        """Return the slope of the power's normal score in √step.

        It comes from the nearest size tried whose power clearly differs, or else is that of a trial with no borrowing.
        """
        score = _normal_score(self[step].value)
        for other in sorted(self.known, key=lambda other: abs(other - step)):
            rise = self[other].value - self[step].value
            if rise * (other - step) > 0 and abs(rise) > 3 * np.hypot(self[other].se, self[step].se) + 0.03:
                return float((_normal_score(self[other].value) - score) / (other**0.5 - step**0.5))
        return float(max(score - self.floor, 0.1) / step**0.5)

    def _guess(self, step: int) -> int:
        """Return the step at which the power should reach its target, within a factor of four of this one."""
        root = step**0.5 + (_normal_score(self.target) - _normal_score(self[step].value)) / self._slope(step)
        return int(np.clip(round(np.clip(root, step**0.5 / 2, 2 * step**0.5) ** 2), self.span[0], self.span[-1]))

    def _crossing(self, step: int) -> int | None:
        """Return a step that reaches the power where the one before does not, or None if the search finds none."""
        low, high = self.span[0] - 1, self.span[-1] + 1
        while True:
            low, high = (low, step) if self.reaches(step) else (step, high)
            if high - low == 1:
                return high if high in self.span else None
            # Each try narrows the bracket by a share of itself, however flat the power is.
            least = max(1, (high - low) // 8 if {low, high} <= self.known.keys() else step * len(self.known) // 50)
            step = int(np.clip(self._guess(step), low + 1, high - 1))
            step = min(max(step, low + least), high - 1) if low in self.known else step
            step = max(min(step, high - least), low + 1) if high in self.known else step

    def _past_saw_tooth(self, steps: list[int], direction: int) -> bool:
        """Return whether the last of these steps are beyond the saw-tooth in the power of a discrete test.

        The steps run from a crossing, upward if `direction` is 1 and downward if it is -1.
        """
        scores = direction * np.array([_normal_score(self[step].value) for step in steps])
        jump = max(self[step].jump for step in steps[-_FEWEST_SCANNED:])
        margin = max(1.5 * (np.maximum.accumulate(scores) - scores).max(), jump)
        return bool(scores[-2:].min() > min(direction * _normal_score(self.target) + margin, _normal_score(1) - 0.01))

    def _scan_saw_tooth(self, crossing: int) -> tuple[int, int]:
        """Return the first step that reaches the power, and the step from which the power stays there.

        Every size is tried outward from the crossing, until the power is further from its target than any dip or jump
        seen so far could undo.
        """
        ends = []
        for direction, last in ((-1, self.span[0]), (1, self.span[-1])):
            steps = [crossing]
            while steps[-1] != last and not (len(steps) > _FEWEST_SCANNED and self._past_saw_tooth(steps, direction)):
                steps.append(steps[-1] + direction)
            ends.append(steps[-1])
        low, high = ends
        reached = np.array([self.reaches(step) for step in range(low, high + 1)])
        return low + int(np.argmax(reached)), high + 1 - int(np.argmin(np.append(reached[::-1], False)))

    def _within_error(self, step: int) -> tuple[int, bool]:
        """Return a step whose simulated power is about the target, and True; or else the nearest, and False."""
        for tried in range(_MOST_SIMULATED):
            if abs(self[step].value - self.target) <= self[step].se * (1 + tried / 3):
                return step, True
            if (guess := self._guess(step)) == step:
                if self.reaches(step) or step == self.span[-1]:
                    return step, self.reaches(step)
                guess += 1
            step = guess
        step = min(self.known, key=lambda step: abs(self[step].value - self.target))
        return step, abs(self[step].value - self.target) <= 3 * self[step].se

    def run(self) -> tuple[int, SizeSearch]:
        """Return the step that was found, and the search's record. If none reaches the power, it is the last tried."""
        step = int(np.clip(min(self.planned), self.span[0], self.span[-1]))
        se, stays_from = 0.0, None
        if self[step].se:
            step, reached = self._within_error(step)
            # The delta method turns the power's error into an error of the total size.
            density = float(normal_density(_normal_score(self.target)))
            se = 2 * step**0.5 * self[step].se / density / self._slope(step) * sum(self.planned) / min(self.planned)
        else:
            crossing = self._crossing(step)
            step, stays_from, reached = crossing or self.span[-1], crossing, crossing is not None
            if crossing and self[crossing].jump:
                step, stays_from = self._scan_saw_tooth(crossing)

        def size(step: int | None) -> float:
            return float(sum(arms_at(self.planned, step))) if reached and step else np.nan

        tried = [(sum(arms_at(self.planned, at)), power.value, power.se) for at, power in sorted(self.known.items())]
        return step, SizeSearch(size(step), float(se) if reached else np.nan, size(stays_from), np.array(tried).T)
