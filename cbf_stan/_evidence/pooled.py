"""The default method: every Bayes factor from one curve, and every hypothesis' replicates from one pool."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.priors import Hypothesis, discretize
from .._math.arrays import Array, resample
from .._math.pool import pool_proposal
from .._work.run import Run
from .check import self_check
from .curves import error_limit, observed_curve
from .problem import Problem
from .records import Pool, check_pool_size
from .replicates import ROUTES, ReferenceCurve, replicated_log_bfs

_OUTCOMES_AT_ONCE = 8_000_000


class PooledEvidence:
    """See `Evidence`."""

    def __init__(self, problem: Problem, priors: Sequence[Hypothesis], replicates: int | None, run: Run) -> None:
        """The null is the last of the priors."""
        self.problem, self.priors = problem, list(priors)
        self.extendable = replicates is None
        self.replicates = replicates or (1000 if problem.vectorized else 500)
        check_pool_size(len(priors), self.replicates)
        self.sampled = observed_curve(problem, *discretize(priors, problem.dimension), run.fork("observed"))
        self.curve = self.sampled.curve
        self.observed = self.sampled.marginals[:-1] - self.sampled.marginals[-1]
        self.se = self.sampled.errors(self.sampled.mass[:-1] - self.sampled.mass[-1])
        self.diagnostics = self.sampled.diagnostics(self.se, error_limit(problem), "log Bayes factors")

    @cached_property
    def reference(self) -> ReferenceCurve:
        return ReferenceCurve.of(self.sampled)

    def replicate(self, run: Run) -> Pool:
        mass = self.sampled.mass[:-1]
        proposal, efficiency = pool_proposal(mass)
        size = int(np.ceil(1.03 * self.replicates / efficiency))
        check_pool_size(len(mass), size)
        rng = run.rng("pool")
        nodes = resample(proposal, size, rng)
        theta = self._draw_theta(nodes, rng)
        step = max(_OUTCOMES_AT_ONCE // self.problem.observed.size, 64)
        waves = [self._wave(theta[:, start : start + step], run.fork(start)) for start in range(0, size, step)]
        excess, errors, routes = (np.concatenate(parts) for parts in zip(*waves, strict=True))
        weights = (mass / proposal).astype(np.float32)[:, nodes]
        weights[weights < 1e-20] = 0
        return Pool(np.ascontiguousarray(excess.T), weights, errors, Counter(ROUTES[route] for route in routes))

    def _draw_theta(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A draw from the posterior at each of these nodes' δ. The nodes are in rising order."""
        sample, picks = self.sampled.sample, []
        for node, count in zip(*np.unique(nodes, return_counts=True), strict=True):
            total = np.cumsum(sample.weights(self.sampled.nodes.delta[node]))
            picks.append(np.searchsorted(total, rng.random(count) * total[-1]))
        return sample.theta[:, np.concatenate(picks)]

    def _wave(self, theta: Array, run: Run) -> tuple[Array, Array, Array]:
        """Simulate outcomes, and compute each distinct one once. One like the observed ties with it exactly."""
        outcomes = np.concatenate([self.problem.observed[None], self.problem.simulate(theta, run.fork("outcomes"))])
        firsts: dict[bytes, int] = {}
        first = [firsts.setdefault(row.tobytes(), i) for i, row in enumerate(self.problem.statistics(outcomes))]
        distinct = np.array(list(firsts.values())[1:], dtype=int)
        excess = np.zeros((len(outcomes), len(self.observed)), np.float32)
        errors, routes = np.zeros(len(outcomes)), np.zeros(len(outcomes), int)
        if len(distinct):
            log_bfs, errors[distinct], routes[distinct] = replicated_log_bfs(
                self.problem, self.reference, outcomes[distinct], run
            )
            excess[distinct] = log_bfs - self.observed
        return excess[first[1:]], errors[first[1:]], routes[first[1:]]

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        index = self.priors.index(prior)
        se = self.sampled.errors(self.sampled.mass[index, None])[0]
        return self_check(self.problem, prior, self.sampled.normalizer, self.sampled.marginals[index], se, run)
