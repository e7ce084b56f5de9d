"""Integrals over a δ for each of K studies, where a conjugate prior depends on them through two numbers.

Study k holds the share w_k of the history's information, and has the mean m_k. The prior depends on s = Σ δ_k w_k and
m = Σ δ_k w_k m_k / s. Their distribution is built on a lattice, one study at a time, so the cost is linear in K.
Mass that lands between points is split so as to keep the means of s and of s m. No weight is negative, so the tails
keep their relative accuracy. The error falls as the square of the spacing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array

_MOST_POINTS = 30_000
_MOST_MOVES_KEPT = 2_000_000
"""A move takes about 40 bytes."""


@dataclass(frozen=True)
class _Step:
    """One study added. A pair is a row before and a row after; a move takes one point along one pair."""

    by_delta: sparse.csr_array
    """(pairs, δ)"""
    pair: Array
    source: Array
    onto: sparse.csc_array
    """(points, moves)"""
    rows_before: int
    """How many of the lattice's rows can hold mass before this step."""
    rows_after: int

    def forward(self, mass: Array, priors: Array) -> Array:
        """From (points, H) and (δ, H)."""
        chances, after = self.by_delta @ priors, np.empty_like(mass)
        for start in range(0, mass.shape[1], 8):
            part = np.s_[:, start : start + 8]
            moved = np.ascontiguousarray(mass[part]).take(self.source, axis=0)
            moved *= np.ascontiguousarray(chances[part]).take(self.pair, axis=0)
            after[part] = self.onto @ moved
        return after


def _given(groups: Array, mass: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """For each wanted group, one of its members, drawn by mass."""
    order = np.argsort(groups, kind="stable")
    total = np.append(0, np.cumsum(mass[order]))
    first, last = (np.searchsorted(groups[order], wanted, side) for side in ("left", "right"))
    at = total[first] + rng.random(wanted.shape) * (total[last] - total[first])
    return order[np.clip(np.searchsorted(total, at) - 1, first, last - 1)]


@dataclass(frozen=True)
class Lattice:
    """Rows of rising s, each with its own number of even steps in m. Rates are even in arcsin √m."""

    weights: Array
    means: Array
    rates: bool
    rows: Array
    counts: Array

    @classmethod
    def of(
        cls, weights: Array, means: Array, rates: bool, past: float, own: float, depth: float, fineness: float
    ) -> "Lattice":
        """What is integrated changes with m over the SD √(own + past / s), and with s down to exp(−depth)."""
        span, root = float(np.ptp(_even(means, rates))), np.sqrt(len(means))
        while True:
            rows, log_share, above = [], -depth - 16, 0
            while above < 5:  # split mass can spill past s = 1
                rows.append(share := np.exp(log_share))
                # The uncertain weights alone spread m over a thirtieth of its span or more.
                sds = min(span / np.sqrt(own + past / share), 30)
                log_share += min(0.08 * (1 + max(-depth - 2 - log_share, 0) / 2), 1 / (root * sds + 1e-9)) / fineness
                above += log_share > 0
            shares = np.array([0, *rows])
            sds = np.minimum(span * np.sqrt(shares / (own * shares + past)), 30)
            counts = 2 + (6 * root * sds * fineness).astype(int)
            if counts.sum() <= _MOST_POINTS * fineness**2:
                return cls(weights, means, rates, shares, counts)
            root *= 0.9

    @cached_property
    def _starts(self) -> Array:
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def share(self) -> Array:
        """s at each point."""
        return np.repeat(self.rows, self.counts)

    @cached_property
    def _ends(self) -> Array:
        """(2, rows): the least and the most m that each s allows. A small study cannot move a large one's mean far."""
        rows, most, reached = self.rows, np.empty(len(self.weights)), 1
        for study in self._order:  # split mass rounds a weight up to the next row
            after = np.minimum(np.searchsorted(rows, rows[:reached] + self.weights[study], "right"), len(rows) - 1)
            most[study], reached = (rows[after] - rows[:reached]).max(), after.max() + 1
        rising, ends = np.argsort(self.means), []
        for order in (rising, rising[::-1]):
            taken = np.clip(np.maximum(rows, rows[1])[:, None] - (np.cumsum(most[order]) - most[order]), 0, most[order])
            ends.append(taken @ self.means[order] / taken.sum(axis=1))
        return _even(np.array(ends), self.rates)

    @cached_property
    def mean(self) -> Array:
        """m at each point."""
        even = np.concatenate([np.linspace(*row) for row in zip(*self._ends, self.counts, strict=True)])
        return np.sin(even) ** 2 if self.rates else even

    @cached_property
    def _order(self) -> Array:
        """Small studies come first, so that later ones dilute their error. The given order then changes nothing."""
        return np.lexsort((self.means, self.weights))

    def _step(self, delta: Array, study: int, reached: int) -> _Step:
        """Return the step that adds one study to mass that lies in the first `reached` rows."""
        rows, size, weight, mean = self.rows, len(self.rows), self.weights[study], self.means[study]
        low, spans = self._ends[0], np.maximum(self._ends[1] - self._ends[0], 1e-150)
        total = np.minimum(rows[:reached, None] + weight * delta, rows[-1])
        below = np.minimum(np.searchsorted(rows, total, "right") - 1, size - 2)
        part = (total - rows[below]) / (rows[below + 1] - rows[below])
        keys = np.arange(reached)[:, None] * size + below
        pairs, place = np.unique([keys, keys + 1], return_inverse=True)
        nodes = np.tile(np.arange(len(delta)), 2 * reached)
        by_delta = sparse.csr_array((np.ravel([1 - part, part]), (place.ravel(), nodes)))
        before, after = np.divmod(pairs, size)
        counts = self.counts[before]
        pair = np.repeat(np.arange(len(pairs), dtype=np.int32), counts)
        source = np.arange(len(pair)) + (self._starts[before] - (np.cumsum(counts) - counts))[pair]
        source = source.astype(np.int32)
        moved = mean + (self.mean[source] - mean) * (rows[before] / np.maximum(rows[after], 1e-300))[pair]
        steps = self.counts[after][pair] - 1
        left = (_even(moved, self.rates) - low[after][pair]) / spans[after][pair] * steps
        left = self._starts[after][pair] + np.clip(left, 0, steps - 1).astype(int)
        part = np.clip((moved - self.mean[left]) / np.maximum(self.mean[left + 1] - self.mean[left], 1e-300), 0, 1)
        entries = np.column_stack([1 - part, part]).ravel(), np.column_stack([left, left + 1]).astype(np.int32).ravel()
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
        mass = np.zeros((len(self.mean), priors))
        mass[0] = 1
        return mass

    def log_masses(self, delta: Array, priors: Array) -> Array:
        """(H, points), where each δ_k is an independent draw from these masses (H, δ)."""
        mass = self._origin(len(priors))
        for step in self._steps(delta):
            mass = step.forward(mass, np.ascontiguousarray(priors.T))
        return np.log(np.maximum(mass.T, 1e-320)) - 1e6 * (mass.T == 0)

    def unwind(
        self, delta: Array, prior: Array, posterior: Array, points: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """From a posterior on the points, each study's on the δ (K, δ); and the δ (K, ...) of the drawn points."""
        # The steps are needed again in reverse. Those that do not fit in memory leave only their rows, to be made anew.
        steps, masses, moves_made = list[_Step | int](), [self._origin(1)], 0
        for step in self._steps(delta):
            masses.append(step.forward(masses[-1], prior[:, None]))
            moves_made += len(step.pair)
            steps.append(step if moves_made <= _MOST_MOVES_KEPT else step.rows_before)
        found, draws = np.empty((len(steps), len(delta))), np.empty((len(steps), *points.shape))
        for index in reversed(range(len(steps))):
            kept, study = steps.pop(), self._order[index]
            step = self._step(delta, study, kept) if isinstance(kept, int) else kept
            chances, targets = step.by_delta @ prior, step.onto.indices
            arriving = np.repeat(masses[index][step.source, 0] * chances[step.pair], 2) * step.onto.data
            flow = arriving / np.maximum(masses[index + 1][targets, 0], 1e-320) * posterior[targets]
            moves, by_move = _given(targets, flow, points, rng) // 2, flow.reshape(-1, 2).sum(axis=1)
            table, by_pair = step.by_delta.tocoo(), np.bincount(step.pair, by_move)
            by_node = table.data * prior[table.col] / np.maximum(chances[table.row], 1e-320) * by_pair[table.row]
            found[study] = np.bincount(table.col, by_node, len(delta))
            draws[study] = delta[table.col[_given(table.row, by_node, step.pair[moves], rng)]]
            points, posterior = step.source[moves], np.bincount(step.source, by_move, len(posterior))
            del step, targets, arriving, flow, by_move  # before the next step is made
        return found / found.sum(axis=1, keepdims=True), draws


def _even(means: Array, rates: bool) -> Array:
    return np.arcsin(np.sqrt(np.clip(means, 0, 1))) if rates else means
