"""The search for the smallest size that reaches a power.

A size is counted in steps of one patient in the smallest arm. The other arms keep their planned ratio to it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._results.design import SizeSearch
from .summary import Power

_MOST_SIMULATED = 6
_FEWEST_SCANNED = 10


def arms_at(planned: tuple[int, ...], step: int) -> tuple[int, ...]:
    return tuple(int(step * size / min(planned) + 0.5) for size in planned)


def _score(power: float) -> float:
    return float(ndtri(np.clip(power, 1e-4, 1 - 1e-4)))


class Search:
    def __init__(
        self, power_at: Callable[[int], Power], planned: tuple[int, ...], target: float, alpha: float, span: range
    ) -> None:
        """`span` has the steps that may be tried."""
        self.power_at, self.planned, self.target, self.span = power_at, planned, target, span
        self.floor = min(_score(alpha), _score(target) - 0.5)
        self.known: dict[int, Power] = {}

    def __getitem__(self, step: int) -> Power:
        if step not in self.known:
            self.known[step] = self.power_at(step)
        return self.known[step]

    def reaches(self, step: int) -> bool:
        return self[step].value >= self.target

    def _slope(self, step: int) -> float:
        """Of the power's normal score in √step: from the nearest size that tells, or else as with no borrowing."""
        own = _score(self[step].value)
        for other in sorted(self.known, key=lambda other: abs(other - step)):
            rise = self[other].value - self[step].value
            if rise * (other - step) > 0 and abs(rise) > 3 * np.hypot(self[other].se, self[step].se) + 0.03:
                return float((_score(self[other].value) - own) / (other**0.5 - step**0.5))
        return float(max(own - self.floor, 0.1) / step**0.5)

    def _guess(self, step: int) -> int:
        root = step**0.5 + (_score(self.target) - _score(self[step].value)) / self._slope(step)
        return int(np.clip(round(np.clip(root, step**0.5 / 2, 2 * step**0.5) ** 2), self.span[0], self.span[-1]))

    def _crossing(self, step: int) -> int | None:
        """A step that reaches the power where the one before does not."""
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

    def _clear(self, steps: list[int], way: int) -> bool:
        """Whether the last of these steps, which run one way from a crossing, are past the reach of a tooth."""
        scores = way * np.array([_score(self[step].value) for step in steps])
        jump = max(self[step].jump for step in steps[-_FEWEST_SCANNED:])
        margin = max(1.5 * (np.maximum.accumulate(scores) - scores).max(), jump)
        return bool(scores[-2:].min() > min(way * _score(self.target) + margin, _score(1) - 0.01))

    def _teeth(self, crossing: int) -> tuple[int, int]:
        """Try every size outward, until the power is further from its target than any tooth seen could undo."""
        ends = []
        for way, last in ((-1, self.span[0]), (1, self.span[-1])):
            steps = [crossing]
            while steps[-1] != last and not (len(steps) > _FEWEST_SCANNED and self._clear(steps, way)):
                steps.append(steps[-1] + way)
            ends.append(steps[-1])
        low, high = ends
        reached = np.array([self.reaches(step) for step in range(low, high + 1)])
        return low + int(np.argmax(reached)), high + 1 - int(np.argmin(np.append(reached[::-1], False)))

    def _within_error(self, step: int) -> tuple[int, bool]:
        """A step whose simulated power is within its error of the target; or else the nearest, and False."""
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
        """The step that was found or, if none reaches the power, the last that was tried."""
        step, se, stays = int(np.clip(min(self.planned), self.span[0], self.span[-1])), 0.0, None
        if self[step].se:
            step, reached = self._within_error(step)
            density = np.exp(-(_score(self.target) ** 2) / 2) / np.sqrt(2 * np.pi)
            se = 2 * step**0.5 * self[step].se / density / self._slope(step) * sum(self.planned) / min(self.planned)
        else:
            crossing = self._crossing(step)
            step, stays, reached = crossing or self.span[-1], crossing, crossing is not None
            if crossing and self[crossing].jump:
                step, stays = self._teeth(crossing)

        def size(step: int | None) -> float:
            return float(sum(arms_at(self.planned, step))) if reached and step else np.nan

        tried = [(sum(arms_at(self.planned, at)), each.value, each.se) for at, each in sorted(self.known.items())]
        return step, SizeSearch(size(step), float(se) if reached else np.nan, size(stays), np.array(tried).T)
