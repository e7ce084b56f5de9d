"""Where a trial of normal estimates passes from failure to success, under one prior and at any level.

The control estimate, in standard errors from the history, is cut into panels. Within a panel the analysis is smooth,
and is interpolated from five even points. CBF's choice of prior changes only between panels.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..._math.arrays import Array
from ..._math.distribution import SCORES

POINTS = np.linspace(0, 1, 5)
"""Where a panel is analysed, as shares of its width."""
LEVEL_SCORES = SCORES[::4]
"""The normal scores of the levels at which a two-arm boundary is stored."""
_FINE = np.linspace(0, 1, 33)
"""Where a panel is searched for changes of sign, as shares of its width."""


def _lagrange(points: Array, at: Array) -> Array:
    """Return the weights (at, points) that interpolate values at `points` by a polynomial."""
    return np.vander(at, len(points)) @ np.linalg.inv(np.vander(points))


_TO_FINE = _lagrange(POINTS, _FINE).T
_CUBIC = np.linalg.inv(np.vander(np.arange(4.0)))


def interpolated(panels: Array, values: Array, places: Array) -> Array:
    """Return a function, given as (panels, POINTS), at places that lie in the panels."""
    panel = np.searchsorted(panels[:, 0], places, side="right") - 1
    return np.vecdot(values[panel], _lagrange(POINTS, (places - panels[panel, 0]) / np.diff(panels)[panel, 0]))


def gauss_nodes(panels: Array, sharpness: Array | float = 1.0) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Return rising nodes, their weights, and a function that takes values (panels, POINTS) to the nodes.

    The nodes resolve a normal distribution function whose SD is 1 / `sharpness`, which may differ by panel.
    """
    widths = panels[:, 1] - panels[:, 0]
    pieces = np.ceil(widths * np.clip(sharpness, 1, 200)).astype(int)
    panel = np.repeat(np.arange(len(panels)), pieces)
    piece = np.arange(len(panel)) - (np.cumsum(pieces) - pieces)[panel]
    roots, weights = np.polynomial.legendre.leggauss(5)
    shares = ((piece[:, None] + (1 + roots) / 2) / pieces[panel, None]).ravel()
    panel, basis = np.repeat(panel, len(roots)), _lagrange(POINTS, shares)
    return (
        panels[panel, 0] + widths[panel] * shares,
        (widths / pieces)[panel] * np.tile(weights / 2, pieces.sum()),
        lambda values: np.vecdot(values[panel], basis),
    )


def normal_masses(nodes: Array, weights: Array, centres: Array) -> Array:
    """Return the probability of each node under a unit normal at each centre, as (centres, nodes)."""
    masses = weights * np.exp(-np.minimum((nodes - centres[:, None]) ** 2, 400) / 2)
    return masses / masses.sum(axis=1, keepdims=True)


def positive_runs(panels: Array, values: Array) -> Array:
    """Return the ends (runs, 2) of the stretches where a function, given as (panels, POINTS), is positive.

    A run that reaches the first or the last panel's outer end has an infinite end there.
    """
    places, fine = (panels[:, :1] + np.diff(panels) * _FINE).ravel(), (values @ _TO_FINE).ravel()
    before = np.flatnonzero(np.diff(fine > 0))
    share = fine[before] / (fine[before] - fine[before + 1])
    crossings = places[before] + share * (places[before + 1] - places[before])
    return np.concatenate([[-np.inf] * int(fine[0] > 0), crossings, [np.inf] * int(fine[-1] > 0)]).reshape(-1, 2)


def chance_of_runs(runs: Array, centres: Array) -> Array:
    """Return the probability of the runs under a unit normal at each centre."""
    return (ndtr(centres[:, None] - runs[:, 0]) - ndtr(centres[:, None] - runs[:, 1])).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Boundary:
    """All that the chance of success under one prior depends on. A stored simulation keeps it, to find thresholds."""

    origin: float
    """The historical estimate."""
    se: float
    """The standard error of the control estimate. It is infinite in a single-arm trial, which has none."""
    panels: Array
    """The panels' rising ends (panels, 2), in standard errors from the origin."""
    values: Array
    """With one arm, (panels, POINTS): the normal score of the event's posterior probability. With two,
    (panels, POINTS, LEVEL_SCORES): the treated estimate at which that probability reaches each level, as its
    distance from the origin in the favourable direction."""
    sign: int
    """1 if the event is that the effect is above its threshold, and -1 if below."""
    treated_se: float
    """The standard error of the treated estimate, or 0 with one arm."""

    def centres(self, truths: Sequence[Mapping[str, float]]) -> Array:
        """Return each true control mean, in standard errors from the origin."""
        return (np.array([truth["theta"] for truth in truths]) - self.origin) / self.se

    def runs(self, level: float) -> Array:
        """With one arm, return the ends (runs, 2) of the estimates that succeed, on the panels' scale."""
        return positive_runs(self.panels, self.values - np.clip(ndtri(level), -1e6, 1e6))

    @cached_property
    def quadrature(self) -> tuple[Array, Array, Callable[[Array], Array]]:
        """With two arms, nodes that resolve how fast the chance of success changes with the control estimate."""
        rise = np.abs(np.diff(self.values[:, :, len(LEVEL_SCORES) // 2])).max(axis=1) * (len(POINTS) - 1)
        return gauss_nodes(self.panels, rise / np.diff(self.panels)[:, 0] / self.treated_se)

    def hurdles(self, level: float) -> Array:
        """With two arms, return `values` at this level, as (panels, POINTS)."""
        place = np.interp(ndtri(level), LEVEL_SCORES, np.arange(len(LEVEL_SCORES)))
        below = min(int(place), len(LEVEL_SCORES) - 2)
        first = min(max(below - 1, 0), len(LEVEL_SCORES) - 4)
        cubic = self.values[..., first : first + 4] @ ((place - first) ** np.arange(3, -1, -1) @ _CUBIC)
        return np.clip(cubic, self.values[..., below], self.values[..., below + 1])

    def treated_means(self, truths: Sequence[Mapping[str, float]]) -> Array:
        """Return each true treated mean on the scale of `hurdles`, as (truths, 1)."""
        return self.sign * (np.array([[truth["theta_treated"]] for truth in truths]) - self.origin)

    def chances(self, truths: Sequence[Mapping[str, float]]) -> Callable[[float], Array]:
        """Return a function from a level to the chance of success under each truth."""
        centres = self.centres(truths)
        if not self.treated_se:
            return lambda level: chance_of_runs(self.runs(level), centres)
        nodes, weights, interpolate = self.quadrature
        near = np.flatnonzero((centres.min() - 7 < nodes) & (nodes < centres.max() + 7))
        masses, means = normal_masses(nodes[near], weights[near], centres), self.treated_means(truths)
        return lambda level: np.vecdot(masses, ndtr((means - interpolate(self.hurdles(level))[near]) / self.treated_se))
