"""The audit of a screen against the full analysis, and the choice of the trials that are too close to call.

A miss is the screen's error in the normal score of a tail probability, at an end of the 95% interval. A miss of 0.01
turns a probability of 0.975 into 0.9756.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from .._math.arrays import Array
from .._math.tail_areas import extrapolation_error

DOUBTS = (0.6, 0.3, 0.15)
"""The limits on a screened trial's doubt that are audited in turn, until one passes. If none does, none is screened."""
TYPICAL_MISS, LARGEST_MISS = 0.04, 0.12
"""What an audit allows beyond the full analysis' own noise: as a root mean square, and in any one trial."""
WRONG_SHARE = 0.25
"""Close calls are analysed in full until the outcomes that may be wrong are this share of the Monte Carlo error."""


@dataclass
class Audit:
    """What the full analyses of a set of trials have shown of the screen, under one prior."""

    failures: int = 0
    """How many of the `DOUBTS` have failed."""
    sample: Array = field(default_factory=lambda: np.zeros(0, int))
    """The indices of the random sample of the trusted trials."""
    screened: dict[int, Array] = field(default_factory=dict)
    """The screen's `FIELDS` for each trial that was probed, by its index."""
    probes: dict[int, Array] = field(default_factory=dict)
    """The same trials' doubt, two misses, and the noise of those."""

    @property
    def most_doubt(self) -> float:
        """Return the doubt below which a trial's screened analysis is trusted."""
        return (*DOUBTS, 0.0)[self.failures]

    def record(self, trial: int, screened: Array, doubt: float, misses: Array) -> None:
        """Keep a trial's screened analysis, and the `MISSES` that the full one found."""
        self.screened[trial], self.probes[trial] = screened, np.append(doubt, misses)

    def _misses(self) -> tuple[Array, Array]:
        """Return the misses (n, 2) of the trusted trials that were probed, and their noise (n,)."""
        probes = np.array([self.probes[trial] for trial in sorted(self.probes)]).reshape(-1, 4)
        probes = probes[probes[:, 0] < self.most_doubt]
        return probes[:, 1:3], probes[:, 3]

    @property
    def error(self) -> float:
        """Return the screen's root mean square miss. The noise is taken out, but for its share in the misses' mean."""
        misses, noise = self._misses()
        if not len(noise):
            return 0.0
        variance = np.mean(noise**2)
        return float(np.sqrt(max(np.mean(misses**2) - variance, 0) + variance / len(noise)))

    def judge(self) -> bool:
        """Return whether the trusted trials pass. If they do not, fewer are trusted from now on.

        A trial whose full analysis failed has no miss, and fails the audit.
        """
        misses, noise = self._misses()
        if not len(noise):
            return True
        allowed = LARGEST_MISS + 4 * np.sqrt(np.mean(noise**2))
        passed = bool(self.error <= TYPICAL_MISS and np.abs(misses).max() <= allowed)
        self.failures += not passed
        return passed


def audit_size(count: int, for_estimates: bool, is_calibrated: bool) -> int:
    """Return the size of the random sample that audits `count` trials.

    A design needs only each trial's success, for which the close calls are a further check. With `for_estimates`, the
    sample must also correct means such as the bias. That takes more under CBF, whose likely choice is sometimes wrong.
    """
    if not for_estimates:
        return int(np.clip(count**0.5 / 3, 8, 32))
    return int(max(24, 1.5 * count**0.5) if is_calibrated else max(16, count**0.5 / 2))


def audit_sample(candidates: Array, draw: Array, doubt: Array, size: int) -> tuple[Array, Array]:
    """Return the indices of a random sample of the candidates, and of a few that have the most doubt.

    `draw` (N,) is a uniform number for each trial. The sample has the lowest, so it changes little as trials are added.
    """
    return (
        candidates[np.argsort(draw[candidates])[:size]],
        candidates[np.argsort(-doubt[candidates], kind="stable")[: min(size // 4, 4)]],
    )


def crossing_chances(bounds: Array, doubt: Array, boundaries: Array, error: float) -> Array:
    """Return each trial's chance (N,) of being on the wrong side of one of the boundaries, which are normal scores.

    `bounds` (N, 2) are its lowest and highest score. With a boundary between them, the chance is taken as a half.
    `error` is that of a score at the end of a 95% interval. Further out it grows with the trial's `doubt`.
    """
    distance = np.maximum(np.maximum(bounds[:, :1] - boundaries, boundaries - bounds[:, 1:]), 0)
    audited = max(error, 1e-9) * np.maximum(boundaries**2 / 4, 1)
    return ndtr(-(distance / np.hypot(audited, extrapolation_error(doubt[:, None], boundaries))).min(axis=1))


def close_calls(chances: Array, outcomes: Array, share: float) -> Array:
    """Return the indices of the trials to analyse in full, given each one's chance (N,) that its outcome is wrong.

    `outcomes` are the trials' outcomes as booleans, and `share` of their count's Monte Carlo error may stay wrong.
    """
    count = int(outcomes.sum())
    allowed = share * np.sqrt(count * (1 - count / max(len(outcomes), 1)) + 1)
    order = np.argsort(chances, kind="stable")
    return order[np.cumsum(chances[order]) > allowed]
