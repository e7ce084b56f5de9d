"""Tensor-product splines and quadrature for functions of a δ for each of K studies.

A grid has the same knots along every axis. In shapes, `*grid` stands for its K axes of equal length, S counts draws, R
data sets and H priors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from . import spline
from .arrays import Array, log_sum_exp, normalize
from .quadrature import Nodes

_COARSEST = np.r_[spline.stretch(np.array(spline.LOG_DELTA_FLOOR)), -4.8, -3.8, -3.2, -2.8, np.linspace(-2.5, 0, 11)]
"""The knots at level 0, on the scale of `spline.stretch`."""
_FLOOR = -170.0
"""The floor of each factor's log, so that a product of four is never subnormal."""
_BLOCK = 2**18
"""Roughly how many numbers are worked on at once, which bounds the memory of temporary arrays."""


def knots(level: int) -> Array:
    """Return the rising knots (n,) of one axis, in stretched log δ. Each level halves the pieces of the one before."""
    pieces = len(_COARSEST) - 1
    return np.interp(np.linspace(0, pieces, pieces * 2**level + 1), np.arange(pieces + 1), _COARSEST)


def deltas(positions: Array) -> Array:
    """Return δ at each value of stretched log δ, in the same shape."""
    return np.exp(spline.unstretch(positions))


def cells(axis: Array, studies: int) -> Array:
    """Return every point (n ** K, K) of the grid on `axis` (n,), in the order of the grid's flattened values."""
    return np.stack(np.meshgrid(*[axis] * studies, indexing="ij"), axis=-1).reshape(-1, studies)


def cardinal(positions: Array, at: Array) -> Array:
    """Return the cardinal spline basis (n, knots) at the points `at` (n,), for the knots `positions` (knots,).

    This matrix takes values at the knots to those of their cubic spline at the points.
    """
    return spline.evaluate(positions, spline.cubic(positions, np.eye(len(positions))), at)


def along(values: Array, matrix: Array, studies: int) -> Array:
    """Return `values` (..., *grid) with a matrix (new, old) applied along each of the last `studies` axes."""
    for _ in range(studies):
        values = np.tensordot(values, matrix, (values.ndim - studies, 1))
    return values


@dataclass(frozen=True)
class _Box:
    """A part of the grid, in which a draw's weight is exp(scale) × first × a factor for each axis."""

    where: tuple[slice, ...]
    """The box's range along each axis of the grid."""
    scale: Array
    """The log of a bound on the weights, at each point of the box (*box)."""
    first: Array
    """Each draw's weight at the box's lowest corner, relative to the largest (S,)."""
    steps: list[Array]
    """For each axis, the box's values of δ less the lowest."""
    depths: Array
    """Each draw's historical log likelihoods less the largest (K, S). An axis' factor is exp(step × depth)."""

    def blocks(self, groups: int, width: int = 1) -> Iterator[tuple[int, slice, Array, Array]]:
        """Yield, for each block of draws, its group, its slice and the two factors of its weights.

        The first (points of the other axes, draws) is `first` times the factors of all axes but the last. The second
        (points of the last axis, draws) is that axis' factor. `width` is the number of rows that the caller will make
        for each draw, which also limits a block's size.
        """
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
    """The draws (p, S)."""
    histories: Array
    """Each historical study's log likelihood at each draw (K, S)."""
    log_weight: Array
    """The log importance weights where every δ is 0 (S,)."""
    groups: int

    def _boxes(self, axis: Array, where: tuple[slice, ...] = ()) -> Iterator[tuple[_Box, Array]]:
        """Yield boxes that cover the grid on `axis` (n,), or its part `where`, each with its sums of weights.

        The sums (groups, *box) are relative to exp(box.scale). A box in which they would underflow, as under strong
        conflict, is split.
        """
        where = where or (slice(0, len(axis)),) * len(self.histories)
        low, high = (np.array([axis[part][end] for part in where]) for end in (0, -1))
        tilted = self.log_weight + low @ self.histories
        tops = self.histories.max(axis=1)
        steps = [axis[part] - axis[part][0] for part in where]
        top = max(tilted.max(), -1e300)
        scale = top + reduce(np.add.outer, [step * highest for step, highest in zip(steps, tops, strict=True)])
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
        """Return log Z (*grid) and each group's relative departure (groups, *grid), for rising δ `axis` (n,)."""
        value = np.empty((len(axis),) * len(self.histories))
        deviations = np.empty((self.groups, *value.shape))
        for box, sums in self._boxes(axis):
            total = sums.sum(axis=0)
            value[box.where] = box.scale + np.log(total)
            deviations[:, *box.where] = sums * (self.groups / total) - 1
        return value, deviations

    def ess(self, axis: Array, log_z: Array) -> Array:
        """Return Kish's effective sample size (*grid), given `log_z` (*grid) from `integrals(axis)`."""
        squares = JointSample(self.theta, 2 * self.histories, 2 * self.log_weight, 1)
        return np.exp(2 * log_z - squares.integrals(axis)[0])

    def mixed_weights(self, axis: Array, mass: Array) -> Array:
        """Return the draws' weights (H, S) in the posteriors of θ, with the δ summed out.

        `mass` (H, *grid) holds the posteriors of the δ on the grid of `axis` (n,).
        """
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
    """A product quadrature rule, for priors under which the δ are independent.

    A surface is the log evidence on the grid of its nodes (*grid).
    """

    log_delta: Array
    """The rising nodes of one axis (nodes,)."""
    log_priors: Array
    """The log mass of each prior at each node (H, nodes)."""
    studies: int

    @classmethod
    def of(cls, nodes: Nodes, log_priors: Array, studies: int, lowest: float, highest: float) -> Self:
        """Return the rule on these nodes, with their log prior masses (H, nodes), and with both ends shortened.

        The nodes under log δ = `lowest` become one. Past logit δ = `highest` the evidence is taken as linear in δ, so
        the mass there is split between the last node kept and δ = 1.
        """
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
        """Return the nodes in stretched log δ (nodes,)."""
        return spline.stretch(self.log_delta)

    def at_nodes(self, values: Array, positions: Array) -> Array:
        """Return the tensor-product spline through `values` (..., *grid), evaluated on the grid of nodes.

        The values are given on the grid of the knots `positions` (knots,).
        """
        return along(values, cardinal(positions, self.positions), self.studies)

    def terms(self, surface: Array, priors: Sequence[int]) -> Array:
        """Return each node's log term in the marginal likelihood (*grid). `priors` indexes one for each study."""
        return surface + reduce(np.add.outer, self.log_priors[list(priors)])

    def marginals(self, surfaces: Array) -> Array:
        """Return the log marginal likelihoods (R, H) of surfaces (R, *grid), with the same prior for every study."""
        flat = surfaces.reshape(len(surfaces), -1)
        size = len(self.log_delta)
        top = flat.max(axis=1, keepdims=True)
        prior_top = self.log_priors.max(axis=1)
        priors = np.exp(np.maximum(self.log_priors.T - prior_top, _FLOOR))
        sums = np.exp(np.maximum(flat - top, _FLOOR)).reshape(-1, size) @ priors
        for _ in range(self.studies - 1):
            sums = np.einsum("rnh,nh->rh", sums.reshape(-1, *priors.shape), priors)
        log_marginals = np.log(sums) + top + self.studies * prior_top
        for row, prior in np.argwhere(sums < np.exp(_FLOOR + 35)):  # prior and surface barely overlap
            log_marginals[row, prior] = log_sum_exp(self.terms(surfaces[row], [prior] * self.studies).ravel())
        return log_marginals

    def mass(self, surface: Array, priors: Sequence[int]) -> Array:
        """Return the posterior masses of the δ at the nodes (*grid). `priors` indexes one for each study."""
        terms = self.terms(surface, priors)
        return normalize(np.maximum(terms - terms.max(), _FLOOR).ravel()).reshape(surface.shape)

    def lumped(self, surface: Array, matrix: Array, priors: Sequence[int]) -> Array:
        """Return the posteriors of the δ on a grid of knots (len(priors), *grid), with the same prior for every study.

        `matrix` (nodes, knots) shares each node's mass out between the knots, along every axis.
        """
        return np.array([along(self.mass(surface, [prior] * self.studies), matrix.T, self.studies) for prior in priors])
