"""CBF's choice of prior from the replicated Bayes factors, and the measures of how sure that choice is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._core import limits
from .._core.priors import Hypothesis
from .._math.arrays import Array
from .._math.criterion import NULL, Criterion
from .._work.run import Run
from .records import Evidence, Pool
from .settings import CalibrationSettings

MASSES = tuple(percent / 100 for percent in range(50, 100, 5))
"""The masses of the HPDI at which the choice is repeated, to show how much it depends on that setting."""
DIFFERENT_MEDIANS = 0.15
"""Priors whose medians differ by more than this borrow very differently."""
OPEN_SHARE = 0.1
"""The choice is open if more than this share of the resamples pick a prior that borrows very differently."""
_ACCURACY = 0.01
"""The accuracy that is stated for an estimated log Bayes factor."""


@dataclass(frozen=True)
class Selection:
    """The selected prior and every hypothesis' score, for one mass `hpdi` of the intervals.

    Indices are into the grid followed by the null, so that -1 is the null. The survivals, the ends of the intervals and
    the scores are each (H,).
    """

    hpdi: float
    index: int
    survival: Array
    hpdi_low: Array
    hpdi_high: Array
    score: Array
    resampled: Array
    """The selection in each resample of the replicates; just the selection itself if they are exact."""
    by_mass: Array
    """The selection at each of `MASSES`."""


@lru_cache(maxsize=8)
def _reach(priors: tuple[Hypothesis, ...]) -> float:
    """Return how far the grid's medians lie from that of the null, which is last, as a share of the default grid's."""
    medians = np.array([prior.quantile(0.5) for prior in priors])
    return min(float(np.abs(medians - medians[-1]).max()) / 0.45, 1.0)


def stated_accuracy(priors: Sequence[Hypothesis]) -> float:
    """Return the accuracy that is stated for an estimated log Bayes factor, scaled to how far these priors differ."""
    return _ACCURACY * _reach(tuple(priors))


def least_evidence(observed: Array, se: Array, priors: Sequence[Hypothesis]) -> float:
    """Return the log Bayes factor that the best hypothesis must reach, below which a choice would follow the seed.

    It is the accuracy that is stated for an estimate, and 0 for exact values. It is infinite if every estimate is
    within five standard errors of 0, unless those errors are so large that they draw a warning of their own.
    """
    if not se.any():
        return 0.0
    return np.inf if (np.abs(observed) < np.minimum(5 * se, 0.05)).all() else stated_accuracy(priors)


def uninformative(evidence: Evidence, priors: Sequence[Hypothesis]) -> bool:
    """Return whether no hypothesis is clearly better than the null, so that the null is kept with no replicates."""
    return bool(evidence.observed.max() < least_evidence(evidence.observed, evidence.se, priors))


@dataclass(frozen=True)
class Scoring:
    """All that a settled choice rests on, for a calibration to report."""

    pool: Pool
    criterion: Criterion
    selection: Selection


@dataclass(frozen=True)
class Choice:
    """The prior that calibration selects for one data set."""

    index: int
    """Its place in the grid, or `NULL`."""
    unreliable: bool
    """Whether any replicate failed to converge."""
    scoring: Scoring | None = None
    """The replicates and every hypothesis' score, if `select_prior` was asked to settle the choice."""


def select_prior(
    evidence: Evidence, settings: CalibrationSettings, run: Run, informs_delta: bool = True, *, settle: bool = False
) -> Choice:
    """Return the prior that CBF selects: the hypothesis with the highest positive score, or else the null.

    The null is also kept where no hypothesis is clearly better, and where the design cannot inform δ, which the caller
    says with `informs_delta`. By default at most one pool of replicates is drawn, as suits a simulated trial.

    With `settle`, as for the real data, replicates are always drawn and the choice is resampled. The pool is doubled,
    up to a cap, while the resamples disagree on how much to borrow, and the choice comes with its `scoring`.
    """
    if not settle and (not informs_delta or uninformative(evidence, settings.priors)):
        return Choice(NULL, False)
    least = least_evidence(evidence.observed, evidence.se, settings.priors) if informs_delta else np.inf
    pool = evidence.replicate(run.fork("replicates", 0) if settle else run.fork("replicates"))
    pools = 1
    while True:
        criterion = Criterion(
            evidence.observed, pool.excess, pool.weights, flat=least == np.inf, floored=True, least=least
        )
        if settle and evidence.replicates is not None:
            error = _replicated_error(evidence, pool)
            criterion = replace(criterion, error=error, shared_errors=evidence.shared_errors)
        index = criterion.select(settings.hpdi)
        unreliable = bool(pool.routes["unreliable"])
        if not settle:
            return Choice(index, unreliable)
        choices = resampled(criterion, settings.hpdi, run.seed)
        agreed = rival_share(index, choices, settings.priors) <= OPEN_SHARE
        if agreed or pools >= evidence.most_pools or 2 * pool.excess.size > limits.ARRAY_SIZE:
            return Choice(index, unreliable, Scoring(pool, criterion, select(criterion, settings.hpdi, choices)))
        for number in range(pools, 2 * pools):
            pool += evidence.replicate(run.fork("replicates", number))
        pools *= 2


def _replicated_error(evidence: Evidence, pool: Pool) -> Array:
    """Return the numerical error (H,) of each hypothesis' replicated log Bayes factors.

    The replicates' error is measured on a few priors, and shared out as the observed errors are.
    """
    return evidence.se * np.sqrt(1 + (pool.errors**2).mean() / max((evidence.se**2).mean(), 1e-20))


def resampled(criterion: Criterion, hpdi: float, seed: int) -> Array:
    """Return the index selected in each bootstrap resample, or the one selection if the replicates are exact."""
    if criterion.error is None:
        return np.array([criterion.select(hpdi)])
    return criterion.resampled_selections(hpdi, Run(seed).rng("resamples"))


def rival_share(index: int, choices: Array, priors: Sequence[Hypothesis]) -> float:
    """Return the share of the resampled `choices` that borrow very differently from the prior at `index`."""
    picked, counts = np.unique(choices, return_counts=True)
    medians = np.array([priors[choice].quantile(0.5) for choice in picked])
    return float(counts[np.abs(medians - priors[index].quantile(0.5)) > DIFFERENT_MEDIANS].sum() / len(choices))


def select(criterion: Criterion, hpdi: float, choices: Array) -> Selection:
    """Return the table of scores and the selections at this and other masses. `choices` come from `resampled`."""
    by_mass = np.array([criterion.select(mass) for mass in MASSES])
    return Selection(hpdi, criterion.select(hpdi), criterion.survival, *criterion.scores(hpdi), choices, by_mass)
