"""The link of a family for yes/no outcomes. It does not commute with an average, so a level must be solved for.

Shapes are as in `links.py`.
"""

from typing import Protocol

import numpy as np

from ..._math.arrays import Array, log_sum_exp
from .links import Link

_NEWTON_STEPS, _LONGEST_STEP = 8, 3.0
_SETTLED = 1e-4
"""After a Newton step as short as this, the error is near its square."""
_HALVINGS = 48


class RiskCurve(Protocol):
    """What the link needs of its family. `BinaryFamily` documents the methods."""

    name: str

    def logs(self, eta: Array) -> tuple[Array, Array]: ...

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]: ...

    def predictor(self, log_event: Array, log_none: Array) -> Array: ...

    def log_slope(self, eta: Array) -> tuple[Array, Array]: ...

    def risk_and_slope(self, eta: Array) -> tuple[Array, Array]: ...


class RiskLink(Link):
    """The link of a risk."""

    def __init__(self, curve: RiskCurve) -> None:
        self.curve, self.name = curve, curve.name

    def __call__(self, mean: Array) -> Array:
        return self.curve.predictor(np.log(mean), np.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return np.exp(self.curve.logs(eta)[0])

    def level(self, eta: Array, share: Array) -> Array:
        return self.curve.predictor(*(log_sum_exp(logs + np.log(share)[:, None], 0) for logs in self.curve.logs(eta)))

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        return self.curve.log_slope(eta)

    def shift(self, eta: Array, share: Array, level: Array) -> Array:
        """Return the shift by Newton's method on the risks, or by bisection on their logs where that fails.

        It fails far out in the initial prior, where the risks round to 0 or 1.
        """
        shift = level - share @ eta
        if len(share) == 1:
            return shift
        unsettled, own = np.arange(len(level)), eta
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                risk, slope = (share @ part for part in self.curve.risk_and_slope(own + shift[unsettled]))
                reached = self(risk)
                step = (level[unsettled] - reached) * np.exp(self.log_slope(reached)[0]) / slope
                shift[unsettled] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
                is_settled = (np.abs(step) < _SETTLED) & (risk > 1e-250) & (risk < 1 - 1e-8)
                if is_settled.all():
                    return shift
                if is_settled.any():
                    unsettled, own = unsettled[~is_settled], own[:, ~is_settled]
            shift[unsettled] = self._bisected(own, share, level[unsettled])
        return shift

    def _bisected(self, eta: Array, share: Array, level: Array) -> Array:
        """Return the shift by bisection. The level lies between the lowest and the highest of the predictors."""
        low, high = level - eta.max(axis=0), level - eta.min(axis=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = self.level(eta + middle, share) < level
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return (low + high) / 2
