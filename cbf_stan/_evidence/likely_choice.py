"""The prior that CBF is likely to select in each of many trials, from replicates of a quadratic log likelihood.

Such a replicate is one normal vector, and its evidence curve has a closed form. The choice is a prediction: it is never
reported for real data, and a simulated trial whose outcome depends on it is calibrated in full.

In shapes, R counts trials, p parameters, K the δ, G the points of their grid and H hypotheses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._math.arrays import Array, resample
from .._math.criterion import NULL, Criterion
from .._math.newton import repaired_cholesky
from .._math.target import Curved

_REPLICATES = 512


@dataclass(frozen=True)
class Quadratics:
    """Each trial's log density around one point, in coordinates w in which it is standard normal without the history.

    It is own_slope · w − w · w / 2 for the initial prior and the trial, plus each δ times its study's quadratic.
    """

    own_slope: Array
    """(R, p)"""
    prior_slope: Array
    """(R, p): the initial prior's part of `own_slope`."""
    information: Array
    """(R, p, p): the trial's information, without the initial prior's."""
    history_slopes: Array
    """(R, K, p)"""
    history_information: Array
    """(R, K, p, p)"""

    @classmethod
    def of(cls, densities: Sequence[Curved], points: Array, prior_sd: Array) -> Self:
        """Return the expansions around points (R, p), given for each δ the density with that δ's history alone.

        The initial prior has mean 0 and the SDs `prior_sd` (p,).
        """
        _, own_slope, own = densities[0].curvature(points, 0.0)
        axes = np.linalg.inv(repaired_cholesky(own)).mT
        _, slopes, pooled = zip(*(density.curvature(points, 1.0) for density in densities), strict=True)
        history = axes.mT[:, None] @ (np.stack(pooled, axis=1) - own[:, None]) @ axes[:, None]
        return cls(
            (own_slope[:, None] @ axes)[:, 0],
            (-points[:, None] / prior_sd**2 @ axes)[:, 0],
            np.eye(len(prior_sd)) - (axes.mT / prior_sd**2) @ axes,
            (np.stack(slopes, axis=1) - own_slope[:, None]) @ axes,
            _matrix_function(np.abs, history),
        )

    @property
    def gain(self) -> Array:
        """(R,): the most information that any one study has in any direction, over that of the prior and the trial."""
        return np.linalg.eigvalsh(self.history_information).max(axis=(1, 2))

    def replicated_changes(self, trial: int, deltas: Array, picks: Array, rng: np.random.Generator) -> Array:
        """Return each replicate's log evidence less the trial's own (S, G), at the points `deltas` (G, K).

        A replicate is drawn from the posterior predictive distribution at each of `deltas[picks]` (S, K).
        """
        own, information = self.own_slope[trial], self.information[trial]
        precisions = np.eye(len(own)) + np.tensordot(deltas, self.history_information[trial], 1)
        roots = np.linalg.inv(np.linalg.cholesky(precisions)).mT
        covariances = roots @ roots.mT
        means = np.vecdot(covariances, (own + deltas @ self.history_slopes[trial])[:, None])
        noise = rng.standard_normal((2, len(picks), len(own)))
        truth = means[picks] + np.einsum("sij,sj->si", roots[picks], noise[0])
        scatter = noise[1] @ _matrix_function(lambda values: np.sqrt(np.abs(values)), information)
        # A replicate differs from the trial only by this much in its log likelihood's slope.
        change = self.prior_slope[trial] + truth @ information + scatter - own
        squares = (change[:, :, None] * change[:, None]).reshape(len(picks), -1)
        return change @ means.T + squares @ covariances.reshape(len(deltas), -1).T / 2


def _matrix_function(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Return symmetric matrices (..., p, p) with a function applied to their eigenvalues. What is not finite is 0."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def likely_choice(
    quadratics: Quadratics,
    trial: int,
    deltas: Array,
    masses: Array,
    hpdi: float,
    least: float,
    rng: np.random.Generator,
) -> int:
    """Return the index of the hypothesis that CBF is likely to select in one trial, or `NULL`.

    `masses` (H + 1, G) is each prior's mass at the `deltas` (G, K) times the trial's evidence, with the null last.
    `least` is the log Bayes factor that the best hypothesis must reach.
    """
    marginals = masses.sum(axis=1)
    observed = np.log(marginals[:-1] / marginals[-1])
    if not observed.max() >= max(least, 1e-9):
        return NULL
    rivals = np.flatnonzero(observed > 0)
    rows = np.append(rivals, NULL)
    posteriors = masses[rows] / marginals[rows, None]
    proposal = np.linalg.norm(posteriors[:-1], axis=0)
    picks = resample(proposal / proposal.sum(), _REPLICATES, rng)
    changes = quadratics.replicated_changes(trial, deltas, picks, rng).T.astype(np.float32)
    # Single precision is enough, and the floors keep the products clear of subnormal numbers, which are slow.
    rough = np.maximum(posteriors, 1e-18).astype(np.float32)
    logs = np.log(rough @ np.exp(np.maximum(changes - changes.max(axis=0), -40)))
    weights = (rough[:-1] / np.maximum(proposal, 1e-18).astype(np.float32))[:, picks]
    index = Criterion(observed[rivals], logs[:-1] - logs[-1], weights).select(hpdi)
    return int(rows[index])
