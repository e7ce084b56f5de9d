"""A mixture of multivariate normals, fitted to weighted draws by the expectation–maximization (EM) algorithm."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array, normalize

_STEPS = 60
_RIDGE = 1e-4
"""A variance that is added to every component, as a share of the draws' own, so that none collapses onto a point."""


@dataclass(frozen=True)
class MultivariateMixture:
    """K normal distributions in p dimensions."""

    weights: Array
    """(K,): they sum to 1."""
    means: Array
    """(K, p)"""
    covariances: Array
    """(K, p, p)"""

    @classmethod
    def fitted(cls, draws: Array, weights: Array, components: int, rng: np.random.Generator) -> Self:
        """Return the mixture that fits draws (S, p) with these weights (S,).

        The components start at one centre, with a different width along each axis. That suits a hierarchical prior,
        in which each parameter has a sharp peak and long tails.
        """
        low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0, weights=weights, method="inverted_cdf")
        scale, size = (high - low) / 2, draws.shape[1]
        x = (draws - centre) / scale
        # A normal's log density is linear in these features, and its moments are their weighted sums.
        features = np.column_stack([np.ones(len(x)), x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)])
        widths = rng.permuted(np.tile(np.geomspace(0.3, 3, components), (size, 1)), axis=1).T
        shares, means = np.ones(components), np.zeros((components, size))
        covariances = widths[..., None] ** 2 * np.eye(size)
        for _ in range(_STEPS):
            precisions = np.linalg.inv(covariances)
            pulls = (precisions @ means[..., None])[..., 0]
            constants = np.log(shares) - (np.linalg.slogdet(covariances)[1] + np.vecdot(pulls, means)) / 2
            coefficients = np.column_stack([constants, pulls, -precisions.reshape(components, -1) / 2])
            sums = (normalize(features @ coefficients.T) * weights[:, None]).T @ features
            shares = np.maximum(sums[:, 0], 1e-300)
            means, squares = np.split(sums[:, 1:] / shares[:, None], [size], axis=1)
            covariances = squares.reshape(-1, size, size) - means[:, :, None] * means[:, None]
            covariances += _RIDGE * np.eye(size) * (1 + means[:, None] ** 2)
        return cls(shares / shares.sum(), centre + scale * means, np.outer(scale, scale) * covariances)
