"""Arms compared by their survival curves, each averaged over all the current patients."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..._data import Design
from ..._math.arrays import Array, distinct_rows
from ..regression.contrasts import Contrasts
from .hazards import Baseline, Hazards
from .piecewise import Piecewise
from .weibull import Cure

_BLOCK = 2**17
_NODES = 12
"""The most Gauss–Legendre nodes in one panel of a restricted mean."""
_MOST_PATTERNS = 24
"""With more covariate patterns than this, many draws are averaged in single precision."""


class _StratumSurvival:
    """The mean survival of one stratum's patients. Its methods take that stratum's values (p, S)."""

    def __init__(self, baseline: Baseline, x: Array, offset: Array) -> None:
        """`x` (n, k) and `offset` (n,) are the patients'. Like the values, `x` is for the centred covariates."""
        rows, place = distinct_rows(np.column_stack([x, offset]))
        self.baseline, self.x, self.offset = baseline, rows[:, :-1], rows[:, -1]
        self.share = np.bincount(place) / len(place)

    def lasting(self, heights: Array, values: Array) -> Array:
        """Return the mean survival (S, T) where the baseline's cumulative hazard has these heights (S, T)."""
        survival, step = np.empty(heights.shape), max(_BLOCK // len(self.x), 1)
        # A search for a true value needs every digit. Many draws need only speed.
        kind = np.float32 if values.shape[1] > 100 and len(self.x) > _MOST_PATTERNS else np.float64
        share = self.share.astype(kind)
        for start in range(0, values.shape[1], step):
            part = np.s_[start : start + step]
            eta = self.baseline.predictor(self.x, self.offset, values[:, part])
            centre = eta @ self.share
            relative = -np.exp(np.minimum(eta - centre[:, None], 40).astype(kind))
            scaled = np.exp(np.minimum(np.log(np.maximum(heights[part], 1e-300)) + centre[:, None], 40)).astype(kind)
            work = np.empty_like(relative)
            for column in range(heights.shape[1]):
                survival[part, column] = (
                    np.exp(np.multiply(relative, scaled[:, column, None], out=work), out=work) @ share
                )
        return survival

    def mean_predictor(self, values: Array) -> Array:
        """Return the mean (S,) of the patients' log relative hazards."""
        return self.baseline.predictor(self.share[None] @ self.x, self.share[None] @ self.offset, values)[:, 0]


class MeanSurvival:
    """The current patients' survival, had they the covariates `x` (n, k). Each method takes the values (p, S)."""

    def __init__(self, family: Hazards, x: Array, design: Design, horizon: float, span: float) -> None:
        """`span` is a time by which the curve has made most of its fall. Both times are in the model's unit."""
        self.family, self.horizon, self.span = family, horizon, span
        # The baseline and the relative hazard are computed apart. At a calendar year of 0, either alone would overflow.
        self.to_centred = np.eye(len(design.names) + len(family.auxiliary))
        self.to_centred[: len(design.names), : len(design.names)] = np.linalg.inv(design.coding)
        x, offset = x @ design.coding, design.current.offset
        self.strata = [
            (
                len(x[members]) / len(x),
                _StratumSurvival(family.baseline, x[members][:, columns], offset[members]),
                places,
            )
            for members, columns, places in family.strata(design.current)
        ]
        """Each stratum's share of the patients, its survival, and the places of its parameters."""

    def _averaged(self, measure: Callable[[_StratumSurvival, Array], Array], values: Array) -> Array:
        """Return the mean over the patients of a `measure`, which takes a stratum and its own values."""
        values = self.to_centred @ values
        return np.sum([share * measure(stratum, values[places]) for share, stratum, places in self.strata], axis=0)

    def curve(self, times: Array, values: Array) -> Array:
        """Return the mean survival (S, T) at these times (T,)."""
        return self._averaged(
            lambda stratum, own: stratum.lasting(stratum.baseline.cumulative(times, own), own), values
        )

    def __call__(self, values: Array) -> Array:
        """Return the mean survival (S,) at the horizon."""
        return self.curve(np.array([self.horizon]), values)[:, 0]

    def restricted_mean(self, values: Array) -> Array:
        """Return the area (S,) under the curve up to the horizon, in the user's unit of time."""
        # Past the span, each panel is twice as long as the last, so that a far horizon leaves no fall unseen.
        doublings = self.span * 2.0 ** np.arange(np.ceil(np.log2(self.horizon / self.span)))
        if isinstance(baseline := self.family.baseline, Piecewise):
            edges = np.union1d(baseline.starts[baseline.starts < self.horizon], [*doublings, self.horizon])
            # The curve is smooth between breaks. An interval's nodes follow the hazard that it may hold.
            rules = [_rule(low, high, int(np.clip(2 + 2 * (high - low), 3, _NODES))) for low, high in pairwise(edges)]
        else:  # a shape below 1 makes the curve steep at 0
            edges, (roots, weights) = np.append(doublings, self.horizon), _rule(0, 1, _NODES)
            rules = [(edges[0] * roots**2, 2 * edges[0] * roots * weights)]
            rules += [_rule(low, high, _NODES // 2) for low, high in pairwise(edges)]
        times, weights = (np.concatenate(part) for part in zip(*rules, strict=True))
        return self.curve(times, values) @ weights * self.family.time_unit

    def cured(self, values: Array) -> Array:
        """Return the share (S,) of the patients who never have the event, in a cure model."""
        return self._averaged(lambda stratum, own: stratum.lasting(np.ones((own.shape[1], 1)), own), values)[:, 0]

    def hazard(self, values: Array) -> Array:
        """Return the geometric mean (S,) of the patients' relative hazards."""
        return np.exp(np.clip(self._averaged(_StratumSurvival.mean_predictor, values), -300, 300))


def _rule(low: float, high: float, nodes: int) -> tuple[Array, Array]:
    """Return the nodes and the weights of the Gauss–Legendre rule on this interval."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


_MEASURES = {
    "survival_difference": MeanSurvival.__call__,
    "rmst_difference": MeanSurvival.restricted_mean,
    "cure_difference": MeanSurvival.cured,
    "hazard_ratio": MeanSurvival.hazard,
}
"""What each kind of contrast compares between the arms."""


class SurvivalContrasts(Contrasts):
    """The contrasts of a survival model, at a horizon that is given in the history's unit of time."""

    def __init__(self, family: Hazards, design: Design, taken: Sequence[str], horizon: float) -> None:
        kinds = [kind for kind in _MEASURES if kind != "cure_difference" or isinstance(family.baseline, Cure)]
        time, event = (design.current if design.published else design.historical).y
        span = float(min(time.max(), 8 * np.median(time[event > 0]) or np.inf))
        super().__init__(
            lambda x: MeanSurvival(family, x, design, horizon, span),
            f"survival at time {horizon * family.time_unit:.4g}",
            kinds,
            design,
            taken,
        )

    def measure(self, kind: str) -> Callable[[Any, Array], Array]:
        return _MEASURES[kind]
