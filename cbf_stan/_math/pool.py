"""One pool of replicates for every hypothesis. Given δ, a replicate does not depend on the hypothesis."""

import numpy as np

from .arrays import Array


def pool_proposal(posteriors: Array) -> tuple[Array, float]:
    """The distribution of δ that gives the worst-served hypothesis most, and its effective share.

    For a weighted sum of the hypotheses' Σ p²/q, the best q is proportional to sqrt(Σ weight × p²).
    Moving weight to the worst hypotheses approaches the minimax q.
    """
    squares = posteriors**2
    attention = np.ones(len(posteriors))
    for _ in range(40):
        proposal = np.sqrt(attention @ squares) + 1e-150
        proposal /= proposal.sum()
        cost = squares @ (1 / proposal)
        attention = np.maximum(attention * cost / (attention @ cost), 1e-12)
    return proposal, float(1 / cost.max())
