"""What the screen needs of C(δ): each prior's mass divided by it, on a grid with an axis for each of K δ.

log C is nearly linear in the δ. That part, `slopes` · δ, is taken out of both log C and log Z, and cancels.
C changes fast near δ = 0, so it is taken at a quadrature's own nodes, whose masses are then moved to the grid.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from ..._core.priors import Hypothesis, discretize
from ..._evidence.ladder import shares
from ..._evidence.normalizer import normalizer
from ..._evidence.separate_surface import product_rule, usual_history
from ..._math import tensor
from ..._math.arrays import Array
from .problem import RegressionProblem
from .screen_block import Block
from .separate import SeparateProblem
from .target import RegressionTarget

_discretized = lru_cache(maxsize=16)(discretize)


class GridNormalizer(Hashable, Protocol):
    """The normalizing constant of a power prior with K δ."""

    slopes: Array
    """(K,)"""
    shares: Array
    """(K,): the share of the history that each δ weights."""

    def target(self, block: Block) -> RegressionTarget:
        """Return the block's density, with a historical study for each δ."""

    def prior_masses(self, priors: tuple[Hypothesis, ...], axis: Array) -> Array:
        """Return each prior's mass over C (priors, n ** K), on the grid of the rising δ `axis` (n,)."""


class SharedNormalizer:
    """The `GridNormalizer` of one δ for all the history."""

    def __init__(self, problem: RegressionProblem) -> None:
        self.log_c, self.dimension = normalizer(problem), problem.dimension
        self.slopes, self.shares = np.array([self.log_c.slope]), np.ones(1)

    def target(self, block: Block) -> RegressionTarget:
        return block.target

    def gentle(self, log_delta: Array) -> Array:
        """Return log C less its slope times δ, in the shape of `log_delta`."""
        return self.log_c(log_delta) - self.log_c.slope * np.exp(log_delta)

    def prior_masses(self, priors: tuple[Hypothesis, ...], axis: Array) -> Array:
        nodes, log_priors = _discretized(priors, self.dimension)
        logs = log_priors - self.gentle(nodes.log_delta)
        return np.exp(np.maximum(logs - logs.max(), -300)) @ shares(axis, nodes.delta)


class SeparateNormalizer:
    """The `GridNormalizer` of a δ for each study."""

    def __init__(self, problem: RegressionProblem, sizes: Sequence[float]) -> None:
        """`sizes` are the patients that δ = 1 borrows from each study, in the user's order."""
        self.separate = separate = SeparateProblem(problem)
        history, log_c = separate.history_target(), usual_history(separate, 1).value
        self.slopes = history.histories(history.modes()[0][..., None])[:, 0, 0]
        cells = tensor.cells(tensor.deltas(tensor.knots(1)), separate.studies)
        self.gentle_at_knots = log_c - (cells @ self.slopes).reshape(log_c.shape)
        weights = np.array(sizes if any(sizes) else [1] * len(sizes))[separate.order]
        self.shares = weights / weights.sum()

    def target(self, block: Block) -> RegressionTarget:
        return self.separate.target(block.outcomes)

    def prior_masses(self, priors: tuple[Hypothesis, ...], axis: Array) -> Array:
        rule = product_rule(priors, self.separate, 0.35)
        gentle = rule.at_nodes(self.gentle_at_knots, tensor.knots(1))
        inverse, sharing = np.exp(np.maximum(gentle.min() - gentle, -300)), shares(axis, np.exp(rule.log_delta)).T
        return np.array(
            [tensor.along(inverse, sharing * mass, rule.studies).ravel() for mass in np.exp(rule.log_priors)]
        )
