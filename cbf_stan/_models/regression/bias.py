"""log C(δ) of a regression whose history has a bias, from that of the same history with none.

The baseline absorbs an offset b, so C_b(δ) = ∫ L(θ)^δ π0(θ − b v) dθ, where v raises every baseline by 1. That is C(δ)
times the power prior's mean of π0(θ − b v) / π0(θ). Under a wide initial prior the ratio is near 1, so one small sample
gives its mean at every δ and every bias. Estimating each C_b afresh would take nine tenths of a bias analysis.
"""

from dataclasses import replace

import numpy as np

from ..._evidence.ladder import refine
from ..._evidence.normalizer import history_ladder, normalizer, remember
from ..._math.importance import Sample
from ..._math.spline import Normalizer, cubic, unstretch
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.sharing import shared
from .problem import RegressionProblem

_LARGEST_SHIFT = 0.8
"""The most SDs of the initial prior by which a bias may move the baseline, for the ratio's mean to be precise."""
_TOLERANCE = 0.006
"""The error that the small sample would have in log C itself. That of the ratio's mean is less, and is carried."""


def _unbiased(problem: RegressionProblem) -> tuple[Normalizer, Sample]:
    """Return log C(δ), accurate at the tiny δ that a large bias leads to, and a small sample of the power priors."""
    rng = Run(0).rng(problem.history_key, "bias")
    sample = refine(problem.history_target(), history_ladder(problem), _TOLERANCE, rng)
    return normalizer(problem, thorough=True), sample


def lend_normalizer(problem: RegressionProblem, biased: RegressionProblem) -> None:
    """Give the biased problem its log C(δ) from the unbiased one's. Where that cannot be done, it finds its own."""
    if problem.exact_log_c():
        return
    target, moved = problem.history_target(), biased.history_target()
    basis, design = target.basis, problem.design
    step = np.zeros(problem.dimension)
    step[[problem.copies.places[design.names.index(name)] for name in design.intercepts]] = biased.bias
    shift = np.linalg.solve(basis.matrix, step) / basis.prior_sd
    if not 0 < np.linalg.norm(shift) <= _LARGEST_SHIFT:
        return
    log_c, sample = shared((problem, "unbiased"), lambda: _unbiased(problem))
    # The identity is checked at the likeliest draws, since it depends on how a likelihood builds its baseline.
    best = np.argsort(sample.history)[-8:]
    points = moved.basis.coordinates(basis.natural(sample.theta[:, best]).T - step).T
    if not np.allclose(moved.terms(points[None])[1][0], sample.history[best], rtol=1e-5, atol=1e-3):
        return
    log_ratio = shift @ (sample.theta / basis.prior_sd[:, None]) - shift @ shift / 2
    (before, spread_before, _), (after, spread_after, ess) = (
        replace(sample, log_weight=sample.log_weight + extra).integrals(unstretch(log_c.knots))
        for extra in (0, log_ratio)
    )
    estimate = replace(
        log_c,
        coefficients=log_c.coefficients + cubic(log_c.knots, after - before),
        deviations=log_c.deviations + (spread_after - spread_before).T,
        ess=np.minimum(log_c.ess, ess),
    )
    # Under a key of its own, it is never taken for the estimate of a model that has the bias as a real offset.
    biased.history_key = digest(problem.history_key, biased.bias)
    for key in (biased.history_key, f"{biased.history_key} thorough"):
        remember(key, estimate)
