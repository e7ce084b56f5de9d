"""Integrals over a δ for each of K studies, where a conjugate prior depends on them through two numbers.

Study k holds the share w_k of the history's information, and has the mean m_k. The prior depends on s = Σ δ_k w_k and m
= Σ δ_k w_k m_k / s. Their distribution is built on a lattice, one study at a time, so the cost is linear in K. Mass
that lands between points is split so as to keep the means of s and of s m. No weight is negative, so the tails keep
their relative accuracy. The error falls as the square of the spacing.

The splitting is linear binning. The studies form a Markov chain on the lattice, so `Lattice.log_masses` is the forward
pass of the forward–backward algorithm, and `Lattice.backward_smooth` adds backward smoothing and sampling. In shapes,
D counts the quadrature nodes of δ, and H the priors on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array

_MOST_POINTS = 30_000
"""The most points that a lattice has at a fineness of 1."""
_MOST_MOVES_KEPT = 2_000_000
"""How many moves are kept in memory for the backward pass. A move takes about 40 bytes."""


@dataclass(frozen=True)
class _Step:
    """The transition that adds one study.

    A pair is a row of the lattice before and a row after. A move takes one point along one pair.
    """

    by_delta: sparse.csr_array
    """The fraction of a row's mass that goes along each pair, at each δ (pairs, D)."""
    pair: Array
    """The pair of each move (moves,)."""
    source: Array
    """The point at which each move starts (moves,)."""
    onto: sparse.csc_array
    """How each move's mass is split between two neighbouring points (points, moves)."""
    rows_before: int
    """How many of the lattice's rows can hold mass before this step."""
    rows_after: int

    def forward(self, mass: Array, priors: Array) -> Array:
        """Return the mass (points, H) after this study, from that before it and the priors (D, H) on its δ."""
        chances = self.by_delta @ priors
        after = np.empty_like(mass)
        for start in range(0, mass.shape[1], 8):
            part = np.s_[:, start : start + 8]
            moved = np.ascontiguousarray(mass[part]).take(self.source, axis=0)
            moved *= np.ascontiguousarray(chances[part]).take(self.pair, axis=0)
            after[part] = self.onto @ moved
        return after


def _draw_within_groups(groups: Array, mass: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Return, for each label in `wanted` (...), the index of a member of that group, drawn in proportion to its mass.

    `groups` (n,) holds each member's label, and `mass` (n,) its mass.
    """
    order = np.argsort(groups, kind="stable")
    total = np.append(0, np.cumsum(mass[order]))
    first, last = (np.searchsorted(groups[order], wanted, side) for side in ("left", "right"))
    at = total[first] + rng.random(wanted.shape) * (total[last] - total[first])
    return order[np.clip(np.searchsorted(total, at) - 1, first, last - 1)]


@dataclass(frozen=True)
class Lattice:
    """A lattice of (s, m), in rows of rising s. Each row has its own number of even steps in m."""

    weights: Array
    """Each study's share w_k of the history's information (K,)."""
    means: Array
    """Each study's mean m_k (K,)."""
    rates: bool
    """Whether the means are rates, whose steps are even in arcsin √m."""
    rows: Array
    """The value of s in each row (rows,), starting at 0."""
    counts: Array
    """The number of points in each row (rows,)."""

    @classmethod
    def of(
        cls,
        weights: Array,
        means: Array,
        rates: bool,
        historical_variance: float,
        current_variance: float,
        depth: float,
        fineness: float,
    ) -> "Lattice":
        """Return a lattice fine enough for studies with these `weights` and `means`, each (K,).

        What is integrated changes with m over the SD √(current_variance + historical_variance / s), and with s down to
        exp(−depth). For rates, the variances are on the arcsine scale. `fineness` divides the spacing in both
        directions.
        """
        span = float(np.ptp(_stabilized(means, rates)))
        resolution = np.sqrt(len(means))
        while True:
            rows = []
            log_share = -depth - 16
            above = 0
            while above < 5:  # split mass can spill past s = 1
                rows.append(share := np.exp(log_share))
                # The uncertain weights alone spread m over a thirtieth of its span or more.
                sds = min(span / np.sqrt(current_variance + historical_variance / share), 30)
                log_share += (
                    min(0.08 * (1 + max(-depth - 2 - log_share, 0) / 2), 1 / (resolution * sds + 1e-9)) / fineness
                )
                above += log_share > 0
            shares = np.array([0, *rows])
            sds = np.minimum(span * np.sqrt(shares / (current_variance * shares + historical_variance)), 30)
            counts = 2 + (6 * resolution * sds * fineness).astype(int)
            if counts.sum() <= _MOST_POINTS * fineness**2:
                return cls(weights, means, rates, shares, counts)
            resolution *= 0.9

    @cached_property
    def _starts(self) -> Array:
        """Return the index of each row's first point, followed by the number of points (rows + 1,)."""
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def share(self) -> Array:
        """Return s at each point (points,)."""
        return np.repeat(self.rows, self.counts)

    @cached_property
    def _mean_limits(self) -> Array:
        """Return the least and the greatest m that each s allows (2, rows), on the scale of the even steps.

        A small study cannot move a large one's mean far.
        """
        rows = self.rows
        largest_weights = np.empty(len(self.weights))
        reached = 1
        for study in self._order:  # split mass rounds a weight up to the next row
            after = np.minimum(np.searchsorted(rows, rows[:reached] + self.weights[study], "right"), len(rows) - 1)
            largest_weights[study], reached = (rows[after] - rows[:reached]).max(), after.max() + 1
        rising = np.argsort(self.means)
        ends = []
        for order in (rising, rising[::-1]):
            taken = np.clip(
                np.maximum(rows, rows[1])[:, None] - (np.cumsum(largest_weights[order]) - largest_weights[order]),
                0,
                largest_weights[order],
            )
            ends.append(taken @ self.means[order] / taken.sum(axis=1))
        return _stabilized(np.array(ends), self.rates)

    @cached_property
    def mean(self) -> Array:
        """Return m at each point (points,)."""
        even = np.concatenate([np.linspace(*row) for row in zip(*self._mean_limits, self.counts, strict=True)])
        return np.sin(even) ** 2 if self.rates else even

    @cached_property
    def _order(self) -> Array:
        """Return the order (K,) in which the studies are added, which does not depend on the order given.

        Small studies come first, so that later ones dilute their error.
        """
        return np.lexsort((self.means, self.weights))

    def _step(self, delta: Array, study: int, reached: int) -> _Step:
        """Return the step that adds one study, at the nodes `delta` (D,), to mass in the first `reached` rows."""
        rows, size, weight, mean = self.rows, len(self.rows), self.weights[study], self.means[study]
        low, spans = self._mean_limits[0], np.maximum(self._mean_limits[1] - self._mean_limits[0], 1e-150)
        total = np.minimum(rows[:reached, None] + weight * delta, rows[-1])
        below = np.minimum(np.searchsorted(rows, total, "right") - 1, size - 2)
        upper_share = (total - rows[below]) / (rows[below + 1] - rows[below])
        keys = np.arange(reached)[:, None] * size + below
        pairs, place = np.unique([keys, keys + 1], return_inverse=True)
        nodes = np.tile(np.arange(len(delta)), 2 * reached)
        by_delta = sparse.csr_array((np.ravel([1 - upper_share, upper_share]), (place.ravel(), nodes)))
        before, after = np.divmod(pairs, size)
        counts = self.counts[before]
        pair = np.repeat(np.arange(len(pairs), dtype=np.int32), counts)
        source = np.arange(len(pair)) + (self._starts[before] - (np.cumsum(counts) - counts))[pair]
        source = source.astype(np.int32)
        moved = mean + (self.mean[source] - mean) * (rows[before] / np.maximum(rows[after], 1e-300))[pair]
        steps = self.counts[after][pair] - 1
        left = (_stabilized(moved, self.rates) - low[after][pair]) / spans[after][pair] * steps
        left = self._starts[after][pair] + np.clip(left, 0, steps - 1).astype(int)
        upper_share = np.clip(
            (moved - self.mean[left]) / np.maximum(self.mean[left + 1] - self.mean[left], 1e-300), 0, 1
        )
        entries = (
            np.column_stack([1 - upper_share, upper_share]).ravel(),
            np.column_stack([left, left + 1]).astype(np.int32).ravel(),
        )
        onto = sparse.csc_array(
            (*entries, 2 * np.arange(len(pair) + 1, dtype=np.int32)), shape=(len(self.mean), len(pair))
        )
        return _Step(by_delta, pair, source, onto, reached, int(after.max()) + 1)

    def _steps(self, delta: Array) -> Iterator[_Step]:
        """Yield each study's step in turn. One can take over 100 MB, so they are made as they are needed."""
        reached = 1
        for study in self._order:
            yield (step := self._step(delta, study, reached))
            reached = step.rows_after

    def _origin(self, priors: int) -> Array:
        """Return the mass (points, priors) before any study is added: all of it is at s = 0."""
        mass = np.zeros((len(self.mean), priors))
        mass[0] = 1
        return mass

    def log_masses(self, delta: Array, priors: Array) -> Array:
        """Return the log prior mass of each point (H, points), under each of H priors.

        Each δ_k is an independent draw from `delta` (D,), with the masses `priors` (H, D).
        """
        mass = self._origin(len(priors))
        for step in self._steps(delta):
            mass = step.forward(mass, np.ascontiguousarray(priors.T))
        return np.log(np.maximum(mass.T, 1e-320)) - 1e6 * (mass.T == 0)

    def backward_smooth(
        self, delta: Array, prior: Array, posterior: Array, points: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return each study's posterior masses of δ (K, D), and a draw of the δ (K, ...) given each drawn point.

        `prior` (D,) is the mass of each δ_k at `delta` (D,). `posterior` (points,) is the posterior on the lattice, and
        `points` (...) are indices drawn from it.
        """
        # The steps are needed again in reverse. Those that do not fit in memory leave only their rows, to be made anew.
        steps = list[_Step | int]()
        masses = [self._origin(1)]
        moves_made = 0
        for step in self._steps(delta):
            masses.append(step.forward(masses[-1], prior[:, None]))
            moves_made += len(step.pair)
            steps.append(step if moves_made <= _MOST_MOVES_KEPT else step.rows_before)
        marginals = np.empty((len(steps), len(delta)))
        draws = np.empty((len(steps), *points.shape))
        for index in reversed(range(len(steps))):
            kept = steps.pop()
            study = self._order[index]
            step = self._step(delta, study, kept) if isinstance(kept, int) else kept
            chances = step.by_delta @ prior
            targets = step.onto.indices
            arriving = np.repeat(masses[index][step.source, 0] * chances[step.pair], 2) * step.onto.data
            flow = arriving / np.maximum(masses[index + 1][targets, 0], 1e-320) * posterior[targets]
            moves = _draw_within_groups(targets, flow, points, rng) // 2
            by_move = flow.reshape(-1, 2).sum(axis=1)
            table = step.by_delta.tocoo()
            by_pair = np.bincount(step.pair, by_move)
            by_node = table.data * prior[table.col] / np.maximum(chances[table.row], 1e-320) * by_pair[table.row]
            marginals[study] = np.bincount(table.col, by_node, len(delta))
            draws[study] = delta[table.col[_draw_within_groups(table.row, by_node, step.pair[moves], rng)]]
            points = step.source[moves]
            posterior = np.bincount(step.source, by_move, len(posterior))
            del step, targets, arriving, flow, by_move  # before the next step is made
        return marginals / marginals.sum(axis=1, keepdims=True), draws


def _stabilized(means: Array, rates: bool) -> Array:
    """Return means on the scale of the lattice's even steps: for rates, the variance-stabilizing arcsin √m."""
    return np.arcsin(np.sqrt(np.clip(means, 0, 1))) if rates else means
