"""Distributions of a rate that is informed both directly, and by counts whose log odds are shifted from its own.

With x the rate's logit, the density is in proportion to K(x; events, size) K(x + shift; shifted events, shifted size),
where K is the binomial kernel. A Beta(a, b) prior counts as a events among a + b. The log density is concave, and has
no closed integral unless the shift is 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, log_expit, ndtr

from .arrays import Array, log_sum_exp, normalize

_STEPS = np.linspace(-1, 1, 121)
"""The even steps of the quadrature, before they are stretched to each distribution's tails."""
_CELL_ERROR = 1e-7
"""A cell of the distribution function is halved while two rules differ by more than this on its probability."""


@dataclass(frozen=True)
class ShiftedRates:
    """J distributions of a rate's logit, which share their direct counts and their shift."""

    events: float
    non_events: float
    shifted_events: Array
    """(J,)"""
    shifted_non_events: Array
    """(J,)"""
    shift: float

    def take(self, index: Array) -> Self:
        """Return the distributions at `index`."""
        return replace(
            self, shifted_events=self.shifted_events[index], shifted_non_events=self.shifted_non_events[index]
        )

    def with_counts(self, events: float, non_events: float) -> Self:
        """Return the distributions after these further direct counts."""
        return replace(self, events=self.events + events, non_events=self.non_events + non_events)

    def _log_kernel(self, x: Array) -> Array:
        """Return the unnormalized log densities (n, J), at logits (n, J) or (n, 1)."""
        direct = self.events * log_expit(x) + self.non_events * log_expit(-x)
        shifted = x + self.shift
        return direct + self.shifted_events * log_expit(shifted) + self.shifted_non_events * log_expit(-shifted)

    def _modes(self) -> tuple[Array, Array]:
        """Return each mode (J,), found by bisection, and the SD (J,) that the curvature there implies."""
        events, non_events = self.events + self.shifted_events, self.non_events + self.shifted_non_events
        size, shifted_size = self.events + self.non_events, self.shifted_events + self.shifted_non_events
        # The mode is within the shift of where it would be with no shift.
        pooled = np.log(events) - np.log(non_events)
        low, high = pooled - max(self.shift, 0), pooled - min(self.shift, 0)
        for _ in range(24):
            x = (low + high) / 2
            rising = events > size * expit(x) + shifted_size * expit(x + self.shift)
            low, high = np.where(rising, x, low), np.where(rising, high, x)
        curvature = size * expit(x) * expit(-x) + shifted_size * expit(x + self.shift) * expit(-x - self.shift)
        return x, curvature**-0.5

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """Return quadrature nodes (n, J) for each distribution, and its unnormalized log masses (n, J) on them.

        This is the trapezoid rule after a sinh transformation, which reaches the long tails that few events give.
        """
        mode, sd = self._modes()
        fewest = np.minimum(self.events + self.shifted_events, self.non_events + self.shifted_non_events)
        scale = 3 * np.minimum(sd, 1)
        stretch = np.arcsinh((30 * sd + 40 / fewest) / scale)
        t = _STEPS[:, None] * stretch
        x = mode + scale * np.sinh(t)
        return x, self._log_kernel(x) + np.log(scale * stretch * (_STEPS[1] - _STEPS[0]) * np.cosh(t))

    @cached_property
    def log_integrals(self) -> Array:
        """Return the log of each unnormalized density's integral (J,)."""
        return log_sum_exp(self.nodes[1], 0)

    def masses(self, weights: Array) -> tuple[Array, Array]:
        """Return logits (n × J,) and their probabilities, which give the moments of the mixture with these weights."""
        x, log_mass = self.nodes
        return x.ravel(), (normalize(log_mass.T).T * weights).ravel()

    def cdf(self, weights: Array) -> tuple[Array, Array]:
        """Return rising logits (n,), and the distribution function there (n,) of the mixture with these weights (J,).

        The cells start near the mixture's quantiles, and are integrated by Simpson's rule.
        """

        def density(at: Array) -> Array:
            blocks = np.array_split(at, 1 + len(at) * len(weights) // 2**20)  # to limit the memory
            return np.concatenate([np.exp(self._log_kernel(x[:, None]) - self.log_integrals) @ weights for x in blocks])

        x, mass = self.masses(weights)
        order = np.argsort(x)
        below = np.cumsum(mass[order]) - mass[order] / 2
        edges = np.unique(np.interp(ndtr(np.linspace(-7, 7, 401)), below, x[order]))
        at_edges, at_middles = density(edges), density((edges[1:] + edges[:-1]) / 2)
        for _ in range(30):
            trapezoid, midpoint = np.diff(edges) * (at_edges[1:] + at_edges[:-1]) / 2, np.diff(edges) * at_middles
            if not len(split := np.flatnonzero(np.abs(trapezoid - midpoint) > _CELL_ERROR)):
                break
            left, right = edges[split], edges[split + 1]
            edges = np.insert(edges, split + 1, (left + right) / 2)
            at_edges = np.insert(at_edges, split + 1, at_middles[split])
            at_middles[split] = density((3 * left + right) / 4)
            at_middles = np.insert(at_middles, split + 1, density((left + 3 * right) / 4))
        cells = np.diff(edges) * (at_edges[1:] + 4 * at_middles + at_edges[:-1]) / 6
        return edges, np.append(0, np.cumsum(cells)) / cells.sum()
