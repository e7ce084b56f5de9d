"""Empirical Bayes, which takes the δ at which a sampled evidence curve is highest."""

import numpy as np

from .._core.estimate import Estimate
from .._math.arrays import Array, group_error
from .._math.importance import GROUPS, Sample
from .._math.quadrature import highest_delta, highest_point
from .._work.run import Run
from .curves import SampledCurve
from .ladder import Ladder, heights, refine, shares
from .normalizer import history_ladder, tolerance
from .problem import Problem, StanTarget

_TIGHTER = 8
"""The tolerance is divided by this. The top of a curve is flat, so its place needs far more draws than its height."""


def rough_best_delta(curve: SampledCurve) -> float:
    """Return the δ at which the curve is highest, with no further draws and no error; 0 if the curve is flat."""
    if is_flat(curve):
        return 0.0
    return highest_delta(lambda at: curve.sample.integrals(at)[0] - curve.normalizer(at), curve.nodes.log_delta)


def is_flat(curve: SampledCurve) -> bool:
    """Return whether no δ fits better than another, beyond the noise."""
    used = curve.nodes.log_delta > -30
    se = np.hypot(group_error(curve.numerator.deviations), group_error(curve.denominator.deviations))[used]
    return bool(np.ptp(curve.log_evidence[used]) < min(8 * se.max() + 2 * curve.normalizer.error, 0.05))


def best_delta(problem: Problem, curve: SampledCurve, run: Run) -> Estimate:
    """Return the δ at which the evidence is highest, from more draws near the top of the curve.

    The error is a jackknife over the groups of draws, of both Z and C.
    """
    at = curve.nodes.log_delta
    near = at[curve.log_evidence > curve.log_evidence.max() - 0.03]
    exact = problem.exact_log_c()

    def sharper(target: StanTarget, ladder: Ladder, label: str) -> Sample:
        relevance = np.maximum(shares(heights(ladder), near).max(axis=0), 1e-4)
        return refine(target, ladder, tolerance(problem) / _TIGHTER, run.rng(label), lambda _: relevance)

    z_sample = curve.sample if curve.stan_used else sharper(problem.target(problem.observed[None]), curve.ladder, "Z")
    c_sample = None if exact or curve.stan_used else sharper(problem.history_target(), history_ladder(problem), "C")

    def curves(log_delta: Array) -> Array:
        """Return the log evidence (1 + groups, points): from all the groups, and then without each."""
        value, deviations, _ = z_sample.integrals(log_delta)
        if c_sample:
            log_c, c_deviations, _ = c_sample.integrals(log_delta)
        else:
            log_c = np.array([exact(delta) for delta in np.exp(log_delta)]) if exact else curve.normalizer(log_delta)
            c_deviations = curve.normalizer.deviations_at(log_delta)
        return value - log_c - np.vstack([0 * value, deviations - c_deviations]) / (GROUPS - 1)

    from scipy.interpolate import CubicSpline

    first, last = np.searchsorted(at, near[[0, -1]])
    low, high = at[max(first - 2, 0)], at[min(last + 2, len(at) - 1)]
    low = max(low, -40.0) if high > -39 else low
    points = np.linspace(min(low, high - 0.05), high, 41)
    tops = np.exp([highest_point(CubicSpline(points, values), points) for values in curves(points)])
    tops = np.where(tops > 1 - 1e-9, 1.0, np.where(tops < 1e-17, 0.0, tops))
    return Estimate(tops[0], np.std(tops[1:]) * np.sqrt(GROUPS - 1), "where the evidence is highest")
