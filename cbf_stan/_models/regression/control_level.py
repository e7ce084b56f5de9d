"""Parameters in which the control arm's level stands in for the intercept, as a published control arm needs.

The level is link(g), where g is the control arm's mean outcome averaged over the current patients. The parameters θ
have the level in the intercept's place, and the coefficients γ have the intercept that gives that level. In shapes,
R counts data sets, n the control arm's covariate patterns, k coefficients, p parameters and S points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._math.arrays import Array
from .likelihood import Curvature
from .links import Link
from .patterns import over_predictors

_MODERATE = 10.0
"""Single precision serves for the derivatives while no linear predictor is further than this from 0."""
_MOST_STRETCH = 5.0
"""The most that Stan's intercept moves for a step of 1 in the level. Any value would give the same posterior."""


@dataclass(frozen=True)
class ControlLevel:
    """The way between θ and γ, which differ by a multiple of `direction`."""

    link: Link
    design: Array
    """(n + 1, k + 1): the patients' distinct rows as controls, then the row that gives the level. Offsets are last."""
    share: Array
    """(n,): each pattern's weight in the average."""
    direction: Array
    """(k,): the change of the coefficients that adds 1 to every linear predictor."""

    @classmethod
    def of(cls, link: Link, design: Array, share: Array, place: int) -> Self:
        """Return the level of these rows (n, k + 1), whose intercept is at `place`."""
        intercept = np.eye(design.shape[1])[place]
        return cls(link, np.vstack([design, intercept]), share, intercept[:-1])

    def rotated(self, matrix: Array, mean: Array) -> Self:
        """Return the same in the coordinates u, where the coefficients are `mean + matrix @ u`."""
        x, offset = self.design[:, :-1], self.design[:, -1]
        design = np.column_stack([x @ matrix, offset + x @ mean])
        return replace(self, design=design, direction=np.linalg.solve(matrix, self.direction))

    def _moved(self, points: Array, by: Callable[[Array], Array]) -> Array:
        """Return the points (p, ...) moved along `direction`, as far as `by` says from their predictors (n + 1, S)."""
        count, moved = len(self.direction), points.reshape(len(points), -1).copy()
        if moved.size:
            distance = over_predictors(self.design, moved[None, :count], lambda eta, _: by(eta[0]))
            moved[:count] += self.direction[:, None] * distance
        return moved.reshape(points.shape)

    def coefficients(self, theta: Array, rough: bool = False) -> Array:
        """Return γ (p, ...) at the points θ (p, ...). `rough` allows errors near 1e-6."""
        return self._moved(theta, lambda eta: self.link.shift(eta[:-1], self.share, eta[-1], rough))

    def parameters(self, gamma: Array) -> Array:
        """Return θ (p, ...) at the points γ (p, ...)."""
        return self._moved(gamma, lambda eta: self.link.level(eta[:-1], self.share) - eta[-1])

    def _derivatives(self, theta: Array, gamma: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the gradient (R, k) and the Hessian (R, k, k) in θ of the distance from θ (R, p) to γ (R, p).

        They follow from differentiating Σ share × mean(predictor at γ) = mean(level) twice.
        """
        count, x, pick = len(self.direction), self.design[:-1, :-1], self.design[-1, :-1]
        eta = gamma[:, :count] @ x.T + self.design[:-1, -1]
        dtype: Any = np.float32 if rough and eta.min() > -_MODERATE and eta.max() < _MODERATE else np.float64
        (log_slopes, bends), x = self.link.log_slope(eta.astype(dtype)), x.astype(dtype)
        log_slope, bend = self.link.log_slope(theta[:, :count] @ pick + self.design[-1, -1])
        top = log_slopes.max(axis=1)
        weights = np.exp(np.maximum(log_slopes - top[:, None], -60)) * self.share.astype(dtype)
        total = weights.sum(axis=1)
        weights /= total[:, None]
        stretch = np.exp(log_slope - top) / total
        gradient = stretch[:, None] * pick - weights @ x
        weights *= bends
        cross = (weights @ x + weights.sum(axis=1, keepdims=True) * gradient / 2)[:, :, None] * gradient[:, None]
        squares = np.stack([(weights * column) @ x for column in x.T], axis=1)
        return gradient, (stretch * bend)[:, None, None] * np.outer(pick, pick) - squares - cross - cross.mT

    def chained(self, theta: Array, gamma: Array, curvature: Curvature, rough: bool) -> Curvature:
        """Return a log likelihood's `curvature` in θ (R, p), from that in the coefficients γ (R, p) there."""
        (value, slope, information), count = curvature, len(self.direction)
        gradient, hessian = self._derivatives(theta, gamma, rough)
        jacobian = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))
        jacobian[:, :count, :count] += self.direction[:, None] * gradient[:, None]
        information = jacobian.mT @ information @ jacobian
        information[:, :count, :count] -= (slope[:, :count] @ self.direction)[:, None, None] * hessian
        return value, (slope[:, None] @ jacobian)[:, 0], information

    # Stan samples the intercept, with a Jacobian, and so needs no solver. These two are for θ that is not rotated.

    def stan_data(self, centre: Array) -> dict[str, Any]:
        """Return what stan/control_level/data.stan adds, for a posterior that lies around this θ (p,)."""
        count, place, gamma = len(self.direction), int(np.argmax(self.direction)), self.coefficients(centre)
        slope, x = np.zeros(len(centre)), np.zeros((len(self.share), len(centre)))
        slope[:count], x[:, :count] = self._derivatives(centre[None], gamma[None])[0][0], self.design[:-1, :-1]
        stretch = min(1 + slope[place], _MOST_STRETCH)
        slope[place] = x[:, place] = 0
        return {
            "place": place + 1,
            "NC": len(x),
            "control_X": x,
            "control_shift": self.design[:-1, -1],
            "log_share": np.log(self.share),
            "guess_base": gamma[place] - slope @ centre,
            "guess_slope": slope,
            "stretch": stretch,
        }

    def from_stan(self, draws: Array, data: dict[str, Any]) -> Array:
        """Return θ (p, ...) from Stan's `theta` (p, ...), as stan/control_level/views.stan finds it from `data`."""
        place, gamma = data["place"] - 1, draws.copy()
        gamma[place] = data["guess_base"] + np.tensordot(data["guess_slope"], draws, 1)
        gamma[place] += data["stretch"] * (draws[place] - self.parameters(gamma)[place])
        return self.parameters(gamma)
