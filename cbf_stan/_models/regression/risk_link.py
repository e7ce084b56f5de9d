"""The link of a family for yes/no outcomes. It does not commute with an average, so a level must be solved for.

Shapes are as in `links.py`.
"""

from typing import Protocol

import numpy as np

from ..._math.arrays import Array, log_sum_exp
from .links import Link

_NEWTON_STEPS, _LONGEST_STEP = 8, 3.0
_SETTLED = 3e-4
"""After a Newton step as short as this, the error is near its square."""
_RISKS = {np.float32: (1e-25, 0.97), np.float64: (1e-250, 1 - 1e-8)}
"""The average risks between which each precision gives the level to six decimals."""
_MOST_STEPS = 64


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

    def shift(self, eta: Array, share: Array, level: Array, rough: bool) -> Array:
        """Return the shift by Newton's method on the risks, or on their logs where that fails.

        It fails far out in the initial prior, where the risks round to 0 or 1.
        """
        shift = level - share @ eta
        if len(share) == 1:
            return shift
        unsettled = np.arange(len(level))
        with np.errstate(all="ignore"):
            for dtype in (np.float32, np.float64) if rough else (np.float64,):
                stepped, is_settled = self._newton(eta.astype(dtype, copy=False), share, level, shift[unsettled])
                shift[unsettled[is_settled]] = stepped[is_settled]
                if is_settled.all():
                    return shift
                unsettled, eta, level = unsettled[~is_settled], eta[:, ~is_settled], level[~is_settled]
            shift[unsettled] = self._in_logs(eta, share, level)
        return shift

    def _newton(self, eta: Array, share: Array, level: Array, shift: Array) -> tuple[Array, Array]:
        """Return the shift (S,) after Newton's steps from this one, in the precision of `eta`, and where it settled."""
        (lowest, highest), share = _RISKS[eta.dtype.type], share.astype(eta.dtype)
        shift, is_settled = shift.copy(), np.zeros(len(level), bool)
        for _ in range(_NEWTON_STEPS):
            parts = self.curve.risk_and_slope(eta + shift.astype(eta.dtype))
            risk, slope = ((share @ part).astype(float) for part in parts)
            reached = self(risk)
            step = (level - reached) * np.exp(self.log_slope(reached)[0]) / slope
            shift += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            is_precise = (lowest < risk) & (risk < highest)
            is_settled = is_precise & (np.abs(step) < _SETTLED)
            if (is_settled | ~is_precise).all():
                break
        return shift, is_settled

    def _in_logs(self, eta: Array, share: Array, level: Array) -> Array:
        """Return the shift from the risks' logs, by Newton's steps within a bracket, and else by halving that.

        The level lies between the lowest and the highest of the predictors, which gives the first bracket.
        """
        low, high = level - eta.max(axis=0), level - eta.min(axis=0)
        shift, active = level - share @ eta, np.arange(len(level))
        for attempt in range(_MOST_STEPS):
            at = shift[active]
            moved = eta[:, active] + at
            reached = self.level(moved, share)
            miss, own = level[active] - reached, self.log_slope(reached)[0]
            low[active], high[active] = np.where(miss > 0, at, low[active]), np.where(miss > 0, high[active], at)
            # Where the logs are huge their difference is lost in rounding. One patient then sets the level.
            log_slope = log_sum_exp(self.log_slope(moved)[0] + np.log(share)[:, None], 0) - own
            stepped = at + miss * np.exp(-np.where(own > -1e10, log_slope, 0))
            is_inside = (low[active] <= stepped) & (stepped <= high[active]) & (attempt < 2 * _NEWTON_STEPS)
            shift[active] = np.where(is_inside, stepped, (low[active] + high[active]) / 2)
            if not len(active := active[np.abs(shift[active] - at) > _SETTLED**2]):
                break
        return shift
