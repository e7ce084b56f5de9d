"""How far the initial prior moves an effect, from the posterior's mode with that prior and with a far wider one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._math.arrays import Array
from .._math.newton import laplace
from .._math.target import Curved

LARGEST_SHIFT = 0.25
"""The shift of an effect, in its posterior standard deviations, that draws a warning."""

_WIDENING = 1e-3
"""The power to which the initial prior is raised. It makes a normal prior about 30 times as wide."""


@dataclass(frozen=True)
class Shift:
    """An effect's estimate under the initial prior and with next to no prior, and its posterior SD under the first."""

    effect: str
    with_prior: float
    without_prior: float
    sd: float

    @property
    def size(self) -> float:
        """The distance between the two estimates, in posterior standard deviations."""
        return abs(self.with_prior - self.without_prior) / self.sd if self.sd > 0 else 0.0


@dataclass(frozen=True)
class _Widened:
    """A posterior whose initial prior is raised to the power `_WIDENING`. `history` at δ = 0 is that prior."""

    posterior: Curved
    history: Curved

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        """Return the log density (R,), its gradient and its negative Hessian, at points (R, p)."""
        parts = zip(self.posterior.curvature(theta, delta), self.history.curvature(theta, 0.0), strict=True)
        value, gradient, hessian = (whole - (1 - _WIDENING) * prior for whole, prior in parts)
        return np.where(np.isfinite(value), value, -np.inf), gradient, hessian

    def take(self, index: Array) -> Self:
        return self


def converged_mode(density: Curved, delta: float, start: Array) -> tuple[Array, Array] | None:
    """Return the mode (p,) and a root (p, p) of the covariance there, or None if there is none, as in a funnel."""
    mode = start[None]
    with np.errstate(all="ignore"):
        # One search stops where a proposal would be good enough, which on a flat likelihood is well short of the mode.
        for _ in range(10):
            mode, root = laplace(density, delta, mode, 30)
            _, gradient, hessian = density.curvature(mode, delta)
            if np.linalg.norm(gradient @ root[0]) < 0.01:
                peaked = np.isfinite(hessian).all() and np.linalg.eigvalsh(root[0].T @ hessian[0] @ root[0])[0] > 0
                return (mode[0], root[0]) if peaked else None
    return None


def sampled_shifts(
    posterior: Curved,
    history: Curved,
    delta: float,
    start: Array,
    effects: Callable[[Array], dict[str, Array]],
) -> list[Shift]:
    """Return each effect's shift at a fixed δ, or none where a mode cannot be found.

    `history` has the coordinates of `posterior`, and `effects` gives the named values (S,) at points (p, S).
    """
    if (usual := converged_mode(posterior, delta, start)) is None:
        return []
    mode, root = usual
    if (wide := converged_mode(_Widened(posterior, history), delta, mode)) is None:
        return []
    # Steps of half an SD either way give each effect's SD by the delta method.
    points = np.column_stack([mode, wide[0], mode[:, None] + root / 2, mode[:, None] - root / 2])
    with np.errstate(all="ignore"):
        return [
            Shift(name, values[0], values[1], float(np.linalg.norm(np.subtract(*np.split(values[2:], 2)))))
            for name, values in effects(points).items()
            if np.isfinite(values).all()
        ]


def influence_warnings(shifts: Sequence[Shift]) -> tuple[str, ...]:
    """Return a warning about the largest shift, if it is beyond `LARGEST_SHIFT`."""
    shift = max(shifts, key=lambda shift: shift.size, default=None)
    if shift is None or shift.size <= LARGEST_SHIFT:
        return ()
    return (
        f"The initial prior moves {shift.effect} by {shift.size:.2g} posterior SDs: its estimate is about "
        f"{shift.with_prior:.4g} with that prior, and {shift.without_prior:.4g} with next to none. The usual causes "
        "are a narrow prior, a covariate far from 0, and an arm in which all or none had the event. Unless that prior "
        "is meant, widen it or centre the covariate. Where an arm has no events, report a difference and not a ratio.",
    )
