"""This module finds the separate modes of one density by a multistart search, and the region that belongs to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

import numpy as np

from .arrays import Array
from .newton import laplace
from .student import Student
from .target import Target

MOST_MODES = 8
"""How many modes are followed at most. Those with the most mass are kept."""
_FAINTEST = 40
"""How far the log of a mode's mass may lie below the heaviest. A replicate may weigh them otherwise."""
_BETWEEN = np.array([0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1])
"""The fractions of the way from one mode to another at which a valley is looked for."""


@runtime_checkable
class Searchable(Protocol):
    """A target that may have several modes. Any other is taken to have one."""

    def starts(self) -> Array:
        """Return points (starts, p) from which to look for the modes of a target with one data set, at any δ."""

    def roam(self, delta: float, rng: np.random.Generator) -> Student | None:
        """Return the moments of a short chain, for a density that may have no mode, or None if the chain failed."""


@dataclass(frozen=True)
class Mode:
    """One mode of a density, with Laplace's approximation around it."""

    shape: Student
    """A proposal for one data set, centred at the mode and scaled by the curvature there."""
    log_mass: float
    """The log of the mass around the mode by Laplace's approximation, less a constant."""


def log_density(target: Target, delta: float, points: Array) -> Array:
    """Return the log density (S,) at δ of a target with one data set, at `points` (S, p)."""
    base, history = target.terms(points.T[None])
    return base[0] + delta * history[0]


def peaks(target: Target, delta: float, starts: Array) -> list[Mode | None]:
    """Return the mode that Newton's method reaches from each of `starts` (starts, p), or None where it reaches none.

    A mode may be smooth, or the tip of a kink. The target has one data set.
    """
    copies = target.take(np.zeros(len(starts), dtype=int))
    with np.errstate(all="ignore"):
        points, roots = laplace(copies, delta, starts, iterations=60)
        values, gradients, hessians = copies.curvature(points, delta)
        steps = np.linalg.norm(roots.mT @ gradients[..., None], axis=(1, 2))
        curvatures = np.linalg.eigvalsh(np.nan_to_num(roots.mT @ hessians @ roots, posinf=0, neginf=0))
        masses = values + np.linalg.slogdet(roots)[1]
    is_mode = np.isfinite(masses) & (steps < 1) & (curvatures[:, 0] > 0.05)
    # In the neck of a funnel a search stalls where differences no longer measure the curvature.
    is_mode &= np.abs(np.diagonal(roots, axis1=1, axis2=2)).min(axis=1) > 1e-7
    return [
        Mode(Student(point[None], root[None]), float(mass)) if good else None
        for point, root, mass, good in zip(points, roots, masses, is_mode, strict=True)
    ]


def _valley_between(target: Target, delta: float, first: Mode, second: Mode) -> bool:
    """Return whether two modes are at least an SD apart, with a dip in the density on the line between them."""
    gap = second.shape.mean[0] - first.shape.mean[0]
    if max(np.linalg.norm(np.linalg.solve(mode.shape.root[0], gap)) for mode in (first, second)) < 1:
        return False
    values = log_density(target, delta, first.shape.mean + _BETWEEN[:, None] * gap)
    return bool(values.min() < min(values[0], values[-1]) - 1e-3)


def distinct(target: Target, delta: float, candidates: Sequence[Mode | None]) -> list[Mode]:
    """Return the distinct modes among the candidates, the heaviest first. Of those that coincide, the first is kept."""
    kept: list[Mode] = []
    for mode in candidates:
        if mode and all(_valley_between(target, delta, other, mode) for other in kept):
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.log_mass)


def find_other_modes(target: Target, delta: float, guess: Student, known: Sequence[Array] = ()) -> list[Mode]:
    """Return the target's modes, the heaviest first, or an empty list if the only one is that of `guess`.

    `known` holds further starting points, each (p,). A target that is not `Searchable` gives an empty list.
    """
    if not isinstance(target, Searchable):
        return []
    guessed, *others = peaks(target, delta, np.vstack([guess.mean, *known, target.starts()]))
    if guessed is None:
        guessed = Mode(guess, float(log_density(target, delta, guess.mean)[0] + np.linalg.slogdet(guess.root[0])[1]))
    modes = distinct(target, delta, [guessed, *others])
    modes = [mode for mode in modes[:MOST_MODES] if mode.log_mass > modes[0].log_mass - _FAINTEST]
    return [] if len(modes) == 1 and modes[0] is guessed else modes


def nearest(modes: Sequence[Mode], theta: Array) -> Array:
    """Return, for each of the points `theta` (p, S), the index (S,) of the mode that gives it the most density."""
    return np.argmax([mode.log_mass + mode.shape.log_density(theta[None])[0] for mode in modes], axis=0)


@dataclass(frozen=True)
class Basin:
    """A `Target` with one data set, whose density is 0 except at the points nearest to `modes[index]`.

    Its `curvature` is that of the `whole` target, without the cut.
    """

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
