"""log C(δ), computed once for each historical data set."""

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
_KEPT = 64
_cache: OrderedDict[str, Normalizer] = OrderedDict()
_lock = threading.Lock()


def tolerance(problem: Problem) -> float:
    """The standard error aimed at for each value of log Z and log C.

    A log Bayes factor has four such terms, each accepted at 1.25 times this, and must stay under `error_limit`.
    """
    return 0.0015 if problem.vectorized else 0.003


def _spline(sample: Sample) -> Normalizer:
    # log C is nearly δ times the highest log likelihood; taking that out leaves a gentle curve.
    return fit_normalizer(sample.integrals, float(sample.weights(1.0) @ sample.history))


def _exact_spline(log_c: Callable[[float], float]) -> Normalizer:
    def integrals(log_delta: Array) -> tuple[Array, Array, Array]:
        values = np.array([log_c(delta) for delta in np.exp(log_delta)])
        return values, np.zeros((GROUPS, len(values))), np.full(len(values), 1e12)

    return fit_normalizer(integrals, (log_c(1) - log_c(0.99)) / 0.01)


def history_ladder(problem: Problem) -> Ladder:
    return climb(problem.history_target(), _seeded(problem).rng("ladder"))


def _seeded(problem: Problem) -> Run:
    """Seeded by the data, so that one estimate serves every analysis whatever its seed."""
    return Run(0).fork(problem.history_key)


def normalizer(problem: Problem, thorough: bool = False) -> Normalizer:
    """By importance sampling, unless the model can do without.

    At tiny δ the power prior is far from normal and takes most of the draws, yet few analyses have mass there. So the
    tolerance holds there only if `thorough`.
    """
    key = problem.history_key + " thorough" * thorough
    known = _cache.get(key)
    if known is None and (log_c := problem.exact_log_c()):
        known = _exact_spline(log_c)
    if known is None:
        rng, ladder = _seeded(problem).rng("draws"), history_ladder(problem)
        relevance = np.clip(np.exp(heights(ladder)) / 0.1, 1.0 if thorough else 0.01, 1)
        known = _spline(refine(problem.history_target(), ladder, tolerance(problem), rng, lambda _: relevance))
        # Draws that miss the neck of a funnel still agree with each other.
        known = replace(known, ess=known.ess * (in_funnel(ladder, unstretch(known.knots)) < 0.5))
    return remember(key, known)


def stan_normalizer(problem: Problem, run: Run) -> Normalizer:
    """By Stan and bridge sampling. Where a fit is unsound, the ESS is set to 0 so that it is never trusted."""
    key = f"{problem.history_key} {run.engine}"
    known = _cache.get(key)
    if known is None:
        run = replace(run, seed=_seeded(problem).seed)
        ladder = climb_with_stan(problem.history_target(), history_ladder(problem), STAN_SAMPLING, run)
        known = _spline(ladder.sample())
        known = replace(known, ess=known.ess * (ladder.soundness(unstretch(known.knots)) > 0.99))
    return remember(key, known)


def remember(key: str, known: Normalizer) -> Normalizer:
    """Keep an estimate for later analyses in this process."""
    with _lock:
        _cache[key] = known
        _cache.move_to_end(key)
        while len(_cache) > _KEPT:
            _cache.popitem(last=False)
    return known
