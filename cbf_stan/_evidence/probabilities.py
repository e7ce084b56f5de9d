"""Posterior probabilities from importance-weighted draws, which are far more precise than Stan's."""

from collections.abc import Callable

import numpy as np

from .._math import spline
from .._math.arrays import Array, effective_size, log_sum_exp, normalize
from .._math.importance import GROUPS, Sample, draw
from .._math.marginals import EstimatedCDF, WeightedDraws
from .._math.mcmc import ess_mean
from .._math.student import Student
from .._math.target import Target
from .._work.run import Run
from .curves import SampledCurve
from .fixed import importance_at
from .ladder import Ladder, spread
from .problem import Problem, StanTarget

AIM = 0.0004
"""The standard error aimed at, for any threshold on any quantity."""

_MARGIN = 0.75
"""A larger sample is sized for this share of `AIM`, so that a third is seldom needed."""
_FIRST, _MOST = 2**15, 2**20
"""The number of draws at first and at most."""
_BUDGET = 3e9
"""The most work for one sample, in nanoseconds by the target's own estimate of its cost."""

Quantities = Callable[[Array], dict[str, Array]]
"""A function that gives named values (S,) at points (p, S)."""


def weighted_cdfs(
    target: Target,
    ladder: Ladder,
    shares: Array,
    importance_weights: Callable[[Sample], Array],
    quantities: Quantities,
    run: Run,
) -> dict[str, EstimatedCDF]:
    """Return each quantity's posterior distribution function, from draws of a ladder; empty if they fail.

    The rungs get draws in proportion to `shares` (rungs,), and `importance_weights` gives a sample's posterior weights.
    """

    def weighted(size: int) -> tuple[Array, Array, list[Student], Array]:
        counts = 2 ** np.round(np.log2(np.maximum(shares / shares.sum() * size / GROUPS, 8))).astype(int)
        modes, counts = spread(ladder, counts)
        proposals = [mode.proposal for mode in modes]
        sample = draw(target, proposals, counts, run.rng(size))
        return sample.theta, importance_weights(sample), proposals, counts

    return cdfs_until(target, weighted, quantities)


def cdfs_until(
    target: Target, weighted: Callable[[int], tuple[Array, Array, list[Student], Array]], quantities: Quantities
) -> dict[str, EstimatedCDF]:
    """Return the distribution function of each quantity that varies; empty if the weights cannot be trusted.

    Draws are added until the errors meet `AIM`, within a budget. `weighted` takes a size, and gives about so many
    points (p, S), their weights (S,), their proposals and each proposal's count.
    """
    most = np.clip(_BUDGET / (2 * target.cost + 100 * target.dimension), 2**13, min(_MOST, 2e7 / target.dimension))
    size, before = min(_FIRST, 2 ** int(np.log2(most))), np.inf
    while True:
        points, weights, proposals, counts = weighted(size)
        if not effective_size(weights) > 0.02 * len(weights):
            return {}
        densities = np.array([proposal.log_density(points[None])[0] for proposal in proposals])
        draws = WeightedDraws(points, weights, log_sum_exp(densities + np.log(counts)[:, None], 0), GROUPS)
        # A point of no weight may be one where the model cannot be evaluated.
        theta = np.where(weights > 1e-9 / len(weights), points, points[:, [np.argmax(weights)]])
        cdfs = {name: draws.cdf(values) for name, values in quantities(theta).items() if np.ptp(values) > 0}
        error = max((cdf.se.max() for cdf in cdfs.values()), default=0.0)
        # What more draws did not reduce is the error of log C.
        if error <= AIM or 2 * size > most or error > 0.9 * before:
            return cdfs
        doublings = np.clip(np.ceil(2 * np.log2(error / (_MARGIN * AIM))), 1, int(np.log2(most / size)))
        size, before = size << int(doublings), error


def fixed_cdfs(
    problem: Problem, target: StanTarget, delta: float, quantities: Quantities, run: Run
) -> dict[str, EstimatedCDF]:
    """Return each quantity's posterior distribution function at a fixed δ; empty if importance sampling fails."""
    rung, _, estimate = importance_at(problem, target, delta, run)
    if estimate is None:
        return {}
    return weighted_cdfs(target, [rung], np.ones(1), lambda sample: sample.weights(delta), quantities, run)


def disagreeing(cdfs: dict[str, EstimatedCDF], draws: dict[str, Array]) -> list[str]:
    """Return the quantities whose MCMC quantiles lie over 6 standard errors from where the weighted draws put them."""

    def missed(name: str, share: float) -> bool:
        threshold = float(np.quantile(draws[name], share))
        hits = (draws[name] < threshold).astype(float)
        value, se = cdfs[name].below(threshold)
        widest = min((value, hits.mean()), key=lambda p: abs(p - 0.5))
        return bool(abs(value - hits.mean()) > 6 * np.hypot(se, np.sqrt(widest * (1 - widest) / ess_mean(hits))))

    # δ can round to 1 in many draws, and the self-check covers it.
    return [
        name for name in cdfs if name in draws and name != "delta" and any(missed(name, p) for p in (0.05, 0.5, 0.95))
    ]


def curve_cdfs(target: Target, curve: SampledCurve, quantities: Quantities, run: Run) -> dict[str, EstimatedCDF]:
    """Return the posterior distribution functions of the quantities and of δ, under the curve's first prior.

    The result is empty if the weights cannot be trusted.
    """
    relevance = curve.relevance()
    ladder = [rung for rung, share in zip(curve.ladder, relevance, strict=True) if share > 1e-5]
    cdfs = weighted_cdfs(
        target, ladder, relevance[relevance > 1e-5], lambda sample: _over_delta(sample, curve), quantities, run
    )
    return cdfs and cdfs | {"delta": _delta_cdf(curve)}


def _over_delta(sample: Sample, curve: SampledCurve) -> Array:
    """Return the sample's posterior weights (S,) under the curve's first prior, with δ summed out.

    Each group of draws takes log C from one of the normalizer's groups, so that its error shows.
    """
    used = curve.mass[0] > 1e-10
    factors = (curve.log_priors[0] - curve.denominator.value - curve.denominator.deviations)[:, used]
    # The sum over δ is a smooth function of the historical log likelihood, so a spline stands in for it.
    top = sample.history.max()
    depth = np.arcsinh(np.minimum(top - sample.history, 1e30)).reshape(GROUPS, -1)
    knots = np.linspace(0, max(depth.max(), 1), max(int(depth.max() / 0.04), 25))
    terms = (top - np.sinh(knots))[:, None] * curve.nodes.delta[used]
    tables = (spline.cubic(knots, np.maximum(log_sum_exp(terms + factor), -1e12)) for factor in factors)
    sums = [spline.evaluate(knots, table, at) for table, at in zip(tables, depth, strict=True)]
    return normalize(sample.log_weight + np.concatenate(sums))


def _delta_cdf(curve: SampledCurve) -> EstimatedCDF:
    """Return the posterior distribution function of δ under the curve's first prior.

    The nodes suit an integral over all of δ. One up to a threshold needs finer steps, which a spline gives.
    """
    nodes, used = curve.nodes, np.flatnonzero(curve.mass[0] > 1e-14)
    coarse = np.arange(max(used[0] - 2, 0), min(used[-1] + 3, len(nodes.logit)))
    fine = np.linspace(coarse[0], coarse[-1], 16 * (len(coarse) - 1) + 1)
    terms = curve.log_priors[0] + curve.log_evidence + curve.numerator.deviations - curve.denominator.deviations
    table = spline.cubic(coarse, np.vstack([nodes.logit, terms])[:, coarse].T)
    logit, *groups = spline.evaluate(coarse, table, fine).T
    mass = normalize(np.array(groups))
    delta, first = np.unique(np.exp(-np.logaddexp(0, -logit)), return_index=True)
    return EstimatedCDF.from_groups(delta, (mass.cumsum(axis=1) - mass / 2)[:, first])
