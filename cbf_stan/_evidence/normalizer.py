"""The power prior's normalizing constant log C(δ), as a spline that is computed once for each historical data set."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._math.arrays import Array
from .._math.importance import GROUPS, Sample
from .._math.spline import Normalizer, fit_normalizer, unstretch
from .._work.run import Run
from .ladder import Ladder, climb, heights, in_funnel, refine
from .problem import Problem
from .stan import Sampling
from .stan_ladder import climb_with_stan

STAN_SAMPLING = Sampling(attempts=2)
"""How Stan samples where it stands in for importance sampling."""
_KEPT = 64
"""How many estimates the cache holds. The least recently used goes first."""
_cache: OrderedDict[str, Normalizer] = OrderedDict()
_lock = threading.Lock()


def tolerance(problem: Problem) -> float:
    """Return the standard error aimed at for each value of log Z and log C.

    A log Bayes factor has four such terms, each accepted at 1.25 times this, and must stay under `error_limit`.
    """
    return 0.0015 if problem.vectorized else 0.003


def _spline(sample: Sample) -> Normalizer:
    """Return the spline of log C from weighted draws of the history's target."""
    # log C is nearly δ times the highest log likelihood; taking that out leaves a gentle curve.
    return fit_normalizer(sample.integrals, float(sample.weights(1.0) @ sample.history))


def _exact_spline(log_c: Callable[[float], float]) -> Normalizer:
    """Return the spline of a known function log C(δ), with no Monte Carlo error."""

    def integrals(log_delta: Array) -> tuple[Array, Array, Array]:
        values = np.array([log_c(delta) for delta in np.exp(log_delta)])
        return values, np.zeros((GROUPS, len(values))), np.full(len(values), 1e12)

    return fit_normalizer(integrals, (log_c(1) - log_c(0.99)) / 0.01)


def history_ladder(problem: Problem) -> Ladder:
    """Return the proposals from δ = 0 to δ = 1 for the historical data alone."""
    return climb(problem.history_target(), _seeded(problem).rng("ladder"))


def _seeded(problem: Problem) -> Run:
    """Return a run that is seeded by the data, so that one estimate serves every analysis whatever its seed."""
    return Run(0).fork(problem.history_key)


def normalizer(problem: Problem, thorough: bool = False) -> Normalizer:
    """Return log C(δ): from the cache, from the model's closed form, or else by importance sampling.

    At tiny δ the power prior is far from normal and takes most of the draws, yet few analyses have mass there. So the
    tolerance holds there only if `thorough`.
    """
    key = f"{problem.history_key} thorough" if thorough else problem.history_key
    estimate = _cache.get(key)
    if estimate is None and (log_c := problem.exact_log_c()):
        estimate = _exact_spline(log_c)
    if estimate is None:
        rng = _seeded(problem).rng("draws")
        ladder = history_ladder(problem)
        relevance = np.clip(np.exp(heights(ladder)) / 0.1, 1.0 if thorough else 0.01, 1)
        estimate = _spline(refine(problem.history_target(), ladder, tolerance(problem), rng, lambda _: relevance))
        # Draws that miss the neck of a funnel still agree with each other.
        estimate = replace(estimate, ess=estimate.ess * (in_funnel(ladder, unstretch(estimate.knots)) < 0.5))
    return remember(key, estimate)


def stan_normalizer(problem: Problem, run: Run) -> Normalizer:
    """Return log C(δ) by Stan and bridge sampling. Where a fit is unsound its ESS is 0, so that it is never trusted."""
    key = f"{problem.history_key} {run.engine}"
    estimate = _cache.get(key)
    if estimate is None:
        run = replace(run, seed=_seeded(problem).seed)
        ladder = climb_with_stan(problem.history_target(), history_ladder(problem), STAN_SAMPLING, run)
        estimate = _spline(ladder.sample())
        estimate = replace(estimate, ess=estimate.ess * (ladder.soundness(unstretch(estimate.knots)) > 0.99))
    return remember(key, estimate)


def remember(key: str, estimate: Normalizer) -> Normalizer:
    """Keep an estimate under this key for later analyses in this process, and return it."""
    with _lock:
        _cache[key] = estimate
        _cache.move_to_end(key)
        while len(_cache) > _KEPT:
            _cache.popitem(last=False)
    return estimate
