"""The self-check, which compares two routes to one marginal likelihood: the curve's integral and bridge sampling."""

from collections.abc import Callable, Sequence

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.priors import Hypothesis, parts
from .._math.arrays import log_sum_exp, normalize
from .._math.spline import Normalizer
from .._work.run import Run
from .problem import Marginal, Problem
from .stan import Sampling

_LARGEST_GAP = 4
"""The routes may differ by this many standard errors."""


def mix(weights: Sequence[float], marginals: Sequence[Marginal], rng: np.random.Generator) -> Marginal:
    """Return the marginal likelihood and posterior draws under a mixture of priors, from its components'.

    `weights` are the components' prior weights.
    """
    terms = np.log(weights) + np.array([marginal.value for marginal in marginals])
    sound = all(marginal.sound for marginal in marginals)
    share = normalize(terms) if np.isfinite(terms).all() else np.asarray(weights)
    size = min(marginal.theta.shape[1] for marginal in marginals)
    theta = np.choose(rng.choice(len(share), size, p=share), [marginal.theta[:, :size] for marginal in marginals])
    se = np.linalg.norm(share * [marginal.se for marginal in marginals])
    return Marginal(float(log_sum_exp(terms)), float(se), sound, theta)


def compare_routes(value: float, se: float, bridge: Marginal) -> Diagnostics:
    """Return the gap between the log marginal likelihood `value`, with its error `se`, and bridge sampling's.

    There is a warning if the gap is too large, or if bridge sampling did not converge.
    """
    gap, gap_se = float(bridge.value - value), float(np.hypot(se, bridge.se))
    warnings = []
    if not bridge.sound:
        warnings.append(
            "The self-check could not be made: Stan or bridge sampling did not converge, so the marginal "
            "likelihood rests on one route. Raise draws, or use a narrower initial prior."
        )
    elif abs(gap) > _LARGEST_GAP * gap_se:
        warnings.append(
            f"The self-check failed: the log marginal likelihood from Stan and from the evidence curve differ by "
            f"{abs(gap):.3f}, with a standard error of {gap_se:.3f}. One of them misses part of the posterior, "
            "as when it has several modes. Raise draws, and compare with method='bridge'."
        )
    return Diagnostics({"self_check": {"gap": gap, "se": gap_se, "passed": not warnings}}, tuple(warnings))


def self_check(
    problem: Problem, prior: Hypothesis, normalizer: Normalizer, value: float, se: float, run: Run
) -> Diagnostics:
    """Check the observed data's log marginal likelihood `value` under one prior against Stan and bridge sampling."""
    weights, components = zip(*parts(prior), strict=True)

    def bridge(sampling: Sampling) -> Marginal:
        marginals = problem.bridge(problem.observed, components, normalizer, sampling, run.fork(sampling.draws))
        return mix(weights, marginals, run.rng())

    return self_check_by(bridge, problem, value, se)


def self_check_by(bridge: Callable[[Sampling], Marginal], problem: Problem, value: float, se: float) -> Diagnostics:
    """Compare a log marginal likelihood with `bridge`'s: from a short Stan run, then a long one if needed."""
    # Many rows make each step slow, and the posterior so near normal that few are needed.
    draws, warmup = (250, 60) if problem.vectorized and problem.history_target().cost > 5000 else (600, 200)
    short = Sampling(chains=2, draws=draws, warmup=warmup, attempts=1)
    for sampling in (short, Sampling(draws=4000)):
        diagnostics = compare_routes(value, se, bridge(sampling))
        if not diagnostics.warnings:
            break
    return diagnostics
