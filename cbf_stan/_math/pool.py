"""This module chooses the distribution of δ from which one pool of replicates is drawn for every hypothesis.

Given δ, a replicate does not depend on the hypothesis, so each can reweight the pool by importance sampling.
"""

import numpy as np

from .arrays import Array


def pool_proposal(posteriors: Array) -> tuple[Array, float]:
    """Return the minimax importance proposal q for δ (nodes,), and the worst-served hypothesis' effective share.

    `posteriors` (H, nodes) holds each hypothesis' masses p. Its effective share of the pool is 1 / Σ p²/q. For a
    weighted sum of the hypotheses' Σ p²/q, the best q is proportional to sqrt(Σ weight × p²). Multiplicative updates
    move weight to the worst hypotheses, and so approach the minimax q.
    """
    squares = posteriors**2
    hypothesis_weights = np.ones(len(posteriors))
    for _ in range(40):
        proposal = np.sqrt(hypothesis_weights @ squares) + 1e-150
        proposal /= proposal.sum()
        second_moments = squares @ (1 / proposal)
        hypothesis_weights = np.maximum(
            hypothesis_weights * second_moments / (hypothesis_weights @ second_moments), 1e-12
        )
    return proposal, float(1 / second_moments.max())
