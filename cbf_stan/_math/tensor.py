"""Functions of several δ, on a grid of knots that is the same along every axis, and their integrals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from . import spline
from .arrays import Array, log_sum_exp, normalize
from .quadrature import Nodes

_COARSEST = np.r_[spline.stretch(np.array(spline.LOG_DELTA_FLOOR)), -4.8, -3.8, -3.2, -2.8, np.linspace(-2.5, 0, 11)]
_FLOOR = -170.0
"""Of each factor's log, so that a product of four is never subnormal."""
_BLOCK = 2**18


def knots(level: int) -> Array:
    """Rising values of stretched log δ. Each level halves the pieces of the one before."""
    pieces = len(_COARSEST) - 1
    return np.interp(np.linspace(0, pieces, pieces * 2**level + 1), np.arange(pieces + 1), _COARSEST)


def deltas(positions: Array) -> Array:
    return np.exp(spline.unstretch(positions))


def cells(axis: Array, studies: int) -> Array:
    """(cells, studies): every point of the grid, in the order of its flattened values."""
    return np.stack(np.meshgrid(*[axis] * studies, indexing="ij"), axis=-1).reshape(-1, studies)


def cardinal(positions: Array, at: Array) -> Array:
    """(at, knots): the matrix that takes values at the knots to their cubic spline's."""
    return spline.evaluate(positions, spline.cubic(positions, np.eye(len(positions))), at)


def along(values: Array, matrix: Array, studies: int) -> Array:
    """Apply a matrix (new, old) along each of the last `studies` axes."""
    for _ in range(studies):
        values = np.tensordot(values, matrix, (values.ndim - studies, 1))
    return values


@dataclass(frozen=True)
class _Box:
    """A part of the grid, in which a draw's weight is exp(scale) × first × a factor for each axis."""

    where: tuple[slice, ...]
    scale: Array
    first: Array
    steps: list[Array]
    depths: Array

    def blocks(self, groups: int, width: int = 1) -> Iterator[tuple[int, slice, Array, Array]]:
        """Each block's group and draws, the product of all but the last axis' factors, and those."""
        size = len(self.first) // groups
        step = max(_BLOCK // max(self.scale.size // len(self.steps[-1]), width), 128)
        for group in range(groups):
            for start in range(group * size, (group + 1) * size, step):
                part = slice(start, min(start + step, (group + 1) * size))
                *factors, last = (
                    np.exp(np.maximum(np.outer(steps, depth[part]), _FLOOR))
                    for steps, depth in zip(self.steps, self.depths, strict=True)
                )
                front = self.first[None, part]
                for factor in factors:
                    front = (front[:, None] * factor).reshape(-1, last.shape[1])
                yield group, part, front, last


@dataclass(frozen=True)
class JointSample:
    """Weighted draws in consecutive groups of equal size: Z(δ) = Σ exp(log_weight + δ · histories).

    A weight is a product over the studies, so a whole grid takes one matrix product.
    """

    theta: Array
    histories: Array
    """(studies, S)"""
    log_weight: Array
    groups: int

    def _boxes(self, axis: Array, where: tuple[slice, ...] = ()) -> Iterator[tuple[_Box, Array]]:
        """With each group's sums. A box in which they would underflow, as under strong conflict, is split."""
        where = where or (slice(0, len(axis)),) * len(self.histories)
        low, high = (np.array([axis[part][end] for part in where]) for end in (0, -1))
        tilted, tops = self.log_weight + low @ self.histories, self.histories.max(axis=1)
        steps, top = [axis[part] - axis[part][0] for part in where], max(tilted.max(), -1e300)
        scale = top + reduce(np.add.outer, [step * each for step, each in zip(steps, tops, strict=True)])
        box = _Box(where, scale, np.exp(np.maximum(tilted - top, _FLOOR)), steps, self.histories - tops[:, None])
        # The best draw at the highest corner bounds every sum from below.
        best = np.argmax(tilted + (high - low) @ box.depths)
        falls = (high - low) * box.depths[:, best]
        if tilted[best] - top + falls.sum() < _FLOOR + 30 and scale.size > 1 and np.isfinite(tilted[best]):
            index = int(np.argmax((high - low) * (1 - box.depths[:, best])))
            cut = where[index].start + max(int(np.searchsorted(steps[index], steps[index][-1] / 2)), 1)
            for half in (slice(where[index].start, cut), slice(cut, where[index].stop)):
                yield from self._boxes(axis, (*where[:index], half, *where[index + 1 :]))
            return
        sums = np.zeros((self.groups, *scale.shape))
        for group, _, front, last in box.blocks(self.groups):
            sums[group] += (front @ last.T).reshape(scale.shape)
        yield box, sums

    def integrals(self, axis: Array) -> tuple[Array, Array]:
        """log Z on the grid of these rising δ, and each group's relative departure from it (groups, ...)."""
        value = np.empty((len(axis),) * len(self.histories))
        deviations = np.empty((self.groups, *value.shape))
        for box, sums in self._boxes(axis):
            total = sums.sum(axis=0)
            value[box.where] = box.scale + np.log(total)
            deviations[:, *box.where] = sums * (self.groups / total) - 1
        return value, deviations

    def ess(self, axis: Array, log_z: Array) -> Array:
        squares = JointSample(self.theta, 2 * self.histories, 2 * self.log_weight, 1)
        return np.exp(2 * log_z - squares.integrals(axis)[0])

    def mixed_weights(self, axis: Array, mass: Array) -> Array:
        """(H, S): weights of the posteriors of θ, where those of δ have this mass (H, ...) on the grid."""
        weights = np.zeros((len(mass), len(self.log_weight)))
        for box, sums in self._boxes(axis):
            shares = np.moveaxis(mass[:, *box.where] / sums.sum(axis=0), -1, 1)
            shares = shares.reshape(shares.shape[0] * shares.shape[1], -1)
            for _, part, front, last in box.blocks(1, len(shares)):
                weights[:, part] += np.einsum("hns,ns->hs", (shares @ front).reshape(len(mass), *last.shape), last)
        weights = np.maximum(weights, 0)  # a spline gives some knots a little negative mass
        return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class ProductRule:
    """Quadrature for priors under which the δ are independent. Surfaces are given at its nodes."""

    log_delta: Array
    log_priors: Array
    """(H, nodes)"""
    studies: int

    @classmethod
    def of(cls, nodes: Nodes, log_priors: Array, studies: int, lowest: float, highest: float) -> Self:
        """Nodes under log δ = `lowest` become one. Past logit δ = `highest`, the evidence is taken as linear in δ."""
        first = int(np.searchsorted(nodes.log_delta, lowest))
        last = min(int(np.searchsorted(nodes.logit, highest)), len(nodes.logit) - 2)
        share = nodes.log_complement[last + 1 :] - nodes.log_complement[last]
        kept, beyond = log_priors[:, first : last + 1].copy(), log_priors[:, last + 1 :]
        kept[:, 0] = log_sum_exp(log_priors[:, : first + 1])
        kept[:, -1] = np.logaddexp(kept[:, -1], log_sum_exp(beyond + share))
        at_one = log_sum_exp(beyond + np.log(-np.expm1(share)))
        return cls(np.append(nodes.log_delta[first : last + 1], 0.0), np.column_stack([kept, at_one]), studies)

    @property
    def positions(self) -> Array:
        return spline.stretch(self.log_delta)

    def at_nodes(self, values: Array, positions: Array) -> Array:
        """The tensor spline through values at these knots."""
        return along(values, cardinal(positions, self.positions), self.studies)

    def terms(self, surface: Array, priors: Sequence[int]) -> Array:
        """The log of each node's part in the marginal likelihood, under a prior for each study."""
        return surface + reduce(np.add.outer, self.log_priors[list(priors)])

    def marginals(self, surfaces: Array) -> Array:
        """Log marginal likelihoods (R, H), from R surfaces of the log evidence."""
        flat, size = surfaces.reshape(len(surfaces), -1), len(self.log_delta)
        top, prior_top = flat.max(axis=1, keepdims=True), self.log_priors.max(axis=1)
        priors = np.exp(np.maximum(self.log_priors.T - prior_top, _FLOOR))
        sums = np.exp(np.maximum(flat - top, _FLOOR)).reshape(-1, size) @ priors
        for _ in range(self.studies - 1):
            sums = np.einsum("rnh,nh->rh", sums.reshape(-1, *priors.shape), priors)
        found = np.log(sums) + top + self.studies * prior_top
        for row, prior in np.argwhere(sums < np.exp(_FLOOR + 35)):  # prior and surface barely overlap
            found[row, prior] = log_sum_exp(self.terms(surfaces[row], [prior] * self.studies).ravel())
        return found

    def mass(self, surface: Array, priors: Sequence[int]) -> Array:
        """The posterior of the δ at the nodes."""
        terms = self.terms(surface, priors)
        return normalize(np.maximum(terms - terms.max(), _FLOOR).ravel()).reshape(surface.shape)

    def lumped(self, surface: Array, matrix: Array, priors: Sequence[int]) -> Array:
        """Under each of these priors, the posterior shared out to knots by a matrix (nodes, knots)."""
        return np.array([along(self.mass(surface, [each] * self.studies), matrix.T, self.studies) for each in priors])
