"""The separate modes of one density, and the part of the space that belongs to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

import numpy as np

from .arrays import Array
from .newton import laplace
from .student import Student
from .target import Target

MOST_MODES = 8
"""The heaviest are followed, and no more."""
_FAINTEST = 40
"""How far the log of a mode's mass may lie below the heaviest. A replicate may weigh them otherwise."""
_BETWEEN = np.array([0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1])


@runtime_checkable
class Searchable(Protocol):
    """A target that may have several modes. Any other is taken to have one."""

    def starts(self) -> Array:
        """Points (K, p) from which to look for the modes of a target with one data set, at any δ."""

    def roam(self, delta: float, rng: np.random.Generator) -> Student | None:
        """The moments of a short chain, for a density that may have no mode. None if the chain failed."""


@dataclass(frozen=True)
class Mode:
    shape: Student
    log_mass: float
    """By Laplace's approximation, less a constant."""


def log_density(target: Target, delta: float, points: Array) -> Array:
    """At points (S, p), for a target with one data set."""
    base, history = target.terms(points.T[None])
    return base[0] + delta * history[0]


def peaks(target: Target, delta: float, starts: Array) -> list[Mode | None]:
    """Where the search from each start ends, if that is a mode: a smooth one, or the tip of a kink."""
    copies = target.take(np.zeros(len(starts), dtype=int))
    with np.errstate(all="ignore"):
        points, roots = laplace(copies, delta, starts, iterations=60)
        values, gradients, hessians = copies.curvature(points, delta)
        steps = np.linalg.norm(roots.mT @ gradients[..., None], axis=(1, 2))
        curvatures = np.linalg.eigvalsh(np.nan_to_num(roots.mT @ hessians @ roots, posinf=0, neginf=0))
        masses = values + np.linalg.slogdet(roots)[1]
    found = np.isfinite(masses) & (steps < 1) & (curvatures[:, 0] > 0.05)
    # In the neck of a funnel a search stalls where differences no longer measure the curvature.
    found &= np.abs(np.diagonal(roots, axis1=1, axis2=2)).min(axis=1) > 1e-7
    return [
        Mode(Student(point[None], root[None]), float(mass)) if good else None
        for point, root, mass, good in zip(points, roots, masses, found, strict=True)
    ]


def _apart(target: Target, delta: float, first: Mode, second: Mode) -> bool:
    """Whether a valley lies between them."""
    gap = second.shape.mean[0] - first.shape.mean[0]
    if max(np.linalg.norm(np.linalg.solve(mode.shape.root[0], gap)) for mode in (first, second)) < 1:
        return False
    values = log_density(target, delta, first.shape.mean + _BETWEEN[:, None] * gap)
    return bool(values.min() < min(values[0], values[-1]) - 1e-3)


def distinct(target: Target, delta: float, found: Sequence[Mode | None]) -> list[Mode]:
    """One of each, the heaviest first."""
    kept: list[Mode] = []
    for mode in found:
        if mode and all(_apart(target, delta, other, mode) for other in kept):
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.log_mass)


def modes_beside(target: Target, delta: float, guess: Student, known: Sequence[Array] = ()) -> list[Mode]:
    """The modes, heaviest first; or none, if the only one is the guess's own. `known` are more starts (p,)."""
    if not isinstance(target, Searchable):
        return []
    own, *others = peaks(target, delta, np.vstack([guess.mean, *known, target.starts()]))
    if own is None:
        own = Mode(guess, float(log_density(target, delta, guess.mean)[0] + np.linalg.slogdet(guess.root[0])[1]))
    modes = distinct(target, delta, [own, *others])
    modes = [mode for mode in modes[:MOST_MODES] if mode.log_mass > modes[0].log_mass - _FAINTEST]
    return [] if len(modes) == 1 and modes[0] is own else modes


def nearest(modes: Sequence[Mode], theta: Array) -> Array:
    """For each of the points (p, S), the index of the mode that gives it the most density."""
    return np.argmax([mode.log_mass + mode.shape.log_density(theta[None])[0] for mode in modes], axis=0)


@dataclass(frozen=True)
class Basin:
    """A target with one data set, cut down to the points nearest one mode. See `Target`."""

    whole: Target
    modes: Sequence[Mode]
    index: int

    @property
    def dimension(self) -> int:
        return self.whole.dimension

    @property
    def cost(self) -> float:
        return self.whole.cost

    def terms(self, theta: Array) -> tuple[Array, Array]:
        base, history = self.whole.terms(theta)
        return np.where(nearest(self.modes, theta[0]) == self.index, base, -np.inf), history

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        return self.whole.curvature(theta, delta)

    def take(self, index: Array) -> Self:
        return replace(self, whole=self.whole.take(index))
