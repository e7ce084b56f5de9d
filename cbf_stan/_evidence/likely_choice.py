"""The prior that CBF is likely to select in each of many trials, from replicates of a quadratic log likelihood.

Such a replicate is one normal vector, and its evidence curve has a closed form. The choice is a prediction: it is never
reported for real data, and a simulated trial whose outcome depends on it is calibrated in full.

In shapes, R counts trials, p parameters, G values of δ and H hypotheses.
"""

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
    """Each trial's log density around one point, in coordinates w in which its parameters are independent at every δ.

    It is own_slope · w − w · w / 2 for the initial prior and the trial, plus δ (history_slope · w − gain · w² / 2).
    """

    gain: Array
    """(R, p): the history's information, over that of the initial prior and the trial."""
    own_slope: Array
    """(R, p)"""
    history_slope: Array
    """(R, p)"""
    prior_slope: Array
    """(R, p): the initial prior's part of `own_slope`."""
    information: Array
    """(R, p, p): the trial's information, without the initial prior's."""

    @classmethod
    def of(cls, density: Curved, points: Array, prior_sd: Array) -> Self:
        """Return the expansions around points (R, p). The initial prior has mean 0 and the SDs `prior_sd` (p,)."""
        (_, own_slope, own), (_, pooled_slope, pooled) = (density.curvature(points, delta) for delta in (0.0, 1.0))
        root = np.linalg.inv(repaired_cholesky(own)).mT
        gain, rotation = np.linalg.eigh(np.nan_to_num(root.mT @ (pooled - own) @ root, posinf=0, neginf=0))
        axes = root @ rotation
        slopes = [
            (slope[:, None] @ axes)[:, 0] for slope in (own_slope, pooled_slope - own_slope, -points / prior_sd**2)
        ]
        information = np.eye(len(prior_sd)) - (axes.mT / prior_sd**2) @ axes
        return cls(np.maximum(gain, 0), slopes[0], slopes[1], slopes[2], information)

    def replicated_changes(self, trial: int, deltas: Array, picks: Array, rng: np.random.Generator) -> Array:
        """Return each replicate's log evidence less the trial's own (S, G), at the rising `deltas` (G,).

        A replicate is drawn from the posterior predictive distribution at each of `deltas[picks]` (S,).
        """
        own, information = self.own_slope[trial], self.information[trial]
        variance = 1 / (1 + deltas[:, None] * self.gain[trial])
        pull = deltas[:, None] * self.history_slope[trial]
        noise = rng.standard_normal((2, len(picks), len(own)))
        truth = (variance * (own + pull))[picks] + np.sqrt(variance)[picks] * noise[0]
        values, vectors = np.linalg.eigh(information)
        slope = self.prior_slope[trial] + truth @ information + noise[1] @ (vectors * np.sqrt(np.abs(values))).T
        return (slope**2 - own**2) @ variance.T / 2 + (slope - own) @ (variance * pull).T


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

    `masses` (H + 1, G) is each prior's mass at the `deltas` (G,) times the trial's evidence there, with the null last.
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
