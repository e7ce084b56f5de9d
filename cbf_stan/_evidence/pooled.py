"""The default method: every Bayes factor from one curve, and every hypothesis' replicates from one pool."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.priors import Hypothesis, discretize
from .._math.arrays import Array, error_factors, resample
from .._math.pool import pool_proposal
from .._work.run import Run
from .check import self_check
from .curves import error_limit, observed_curve
from .problem import Problem
from .records import Pool, check_pool_size
from .replicates import ROUTES, ReferenceCurve, replicated_log_bfs
from .shortcut import Shortcut

OUTCOMES_AT_ONCE = 4_000_000
FEW = 100
"""With fewer replicates for each hypothesis, an audit would cost what the shortcut saves."""
_LARGE_GRID = 500
_CHEAP = 300
"""A target's cost below which even importance sampling can afford more replicates."""


def excesses(
    problem: Problem,
    compute: Callable[[Array, Run], tuple[Array, Array, Array]],
    observed: Array,
    theta: Array,
    run: Run,
) -> tuple[Array, Array, Array]:
    """Simulate outcomes, and compute each distinct one once. One like the observed ties with it exactly."""
    outcomes = np.concatenate([problem.observed[None], problem.simulate(theta, run.fork("outcomes"))])
    firsts: dict[bytes, int] = {}
    first = [firsts.setdefault(row.tobytes(), i) for i, row in enumerate(problem.statistics(outcomes))]
    distinct = np.array(list(firsts.values())[1:], dtype=int)
    excess = np.zeros((len(outcomes), len(observed)), np.float32)
    errors, routes = np.zeros(len(outcomes)), np.zeros(len(outcomes), int)
    if len(distinct):
        log_bfs, errors[distinct], routes[distinct] = compute(outcomes[distinct], run)
        excess[distinct] = log_bfs - observed
    return excess[first[1:]], errors[first[1:]], routes[first[1:]]


class PooledEvidence:
    """See `Evidence`."""

    def __init__(
        self, problem: Problem, priors: Sequence[Hypothesis], replicates: int | None, run: Run, audited: int = 24
    ) -> None:
        """The null is the last of the priors. `audited` is the size of the random sample that checks the shortcut."""
        self.problem, self.priors = problem, list(priors)
        self.replicates = replicates or (1000 if problem.vectorized else 500)
        check_pool_size(len(priors), self.replicates)
        self.sampled = observed_curve(problem, *discretize(priors, problem.dimension), run.fork("observed"))
        self.curve = self.sampled.curve
        self.observed = self.sampled.marginals[:-1] - self.sampled.marginals[-1]
        self.se = self.sampled.errors(self.sampled.mass[:-1] - self.sampled.mass[-1])
        self.diagnostics = self.sampled.diagnostics(self.se, error_limit(problem), "log Bayes factors")
        self.most_pools = 1 if replicates else 4
        self.shortcut: Shortcut | None = None
        if problem.vectorized and self.replicates >= FEW and not self.sampled.stan_used:
            self.shortcut = self._audited(audited, run.fork("audit"))
            self.diagnostics += Diagnostics({"laplace_audit": self.shortcut.diagnostics()})
            cheap = self.shortcut.share > 0.9 or problem.target(problem.observed[None]).cost < _CHEAP
            if replicates is None and cheap and len(priors) <= _LARGE_GRID:
                self.replicates, self.most_pools = 2500, 2

    @property
    def shared_errors(self) -> Array:
        curve = self.sampled
        contrast = (curve.mass[:-1] - curve.mass[-1]).T
        return error_factors(curve.numerator.deviations @ contrast, curve.denominator.deviations @ contrast)

    @cached_property
    def reference(self) -> ReferenceCurve:
        return ReferenceCurve.of(self.sampled)

    @cached_property
    def _proposal(self) -> tuple[Array, float]:
        return pool_proposal(self.sampled.mass[:-1])

    def _audited(self, sample: int, run: Run) -> Shortcut:
        rng = run.rng("pilot")
        size = int(np.clip(OUTCOMES_AT_ONCE // self.problem.observed.size, 4 * sample, 16 * sample))
        theta = self._draw_theta(resample(self._proposal[0], size, rng), rng)[:, rng.permutation(size)]
        pilot = self.problem.simulate(theta, run.fork("outcomes"))
        return Shortcut.of(self.problem, self.sampled, self.reference).audit(self.problem, pilot, sample, run)

    def replicate(self, run: Run) -> Pool:
        mass, (proposal, efficiency) = self.sampled.mass[:-1], self._proposal
        size = int(np.ceil(1.03 * self.replicates / efficiency))
        check_pool_size(len(mass), size)
        rng = run.rng("pool")
        nodes = resample(proposal, size, rng)
        theta = self._draw_theta(nodes, rng)
        step = max(OUTCOMES_AT_ONCE // self.problem.observed.size, 64)
        jobs = [(theta[:, start : start + step], run.fork(start)) for start in range(0, size, step)]
        if self.problem.vectorized and len(jobs) >= 8:  # with so many rows, drawing the outcomes is much of the work
            waves = run.map(lambda job: self._wave(job[0], job[1].task()), jobs, "Replicates", threads=True)
        else:
            waves = [self._wave(*job) for job in jobs]
        excess, errors, routes = (np.concatenate(parts) for parts in zip(*waves, strict=True))
        weights = (mass / proposal).astype(np.float32)[:, nodes]
        weights[weights < 1e-20] = 0
        counts = Counter(dict(zip(ROUTES, np.bincount(routes, minlength=len(ROUTES)).tolist(), strict=True)))
        return Pool(np.ascontiguousarray(excess.T), weights, errors, counts)

    def _draw_theta(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A draw from the posterior at each of these nodes' δ. The nodes are in rising order."""
        sample, picks = self.sampled.sample, []
        # Many nodes lie within a hair of 0 or 1, and have the same posterior to far within the weights' own noise.
        deltas = np.exp(np.maximum(np.round(self.sampled.nodes.log_delta[nodes], 2), self.reference.knots[0]))
        for delta, count in zip(*np.unique(deltas, return_counts=True), strict=True):
            log_weight = sample.log_weight + delta * sample.history
            total = np.cumsum(np.exp(np.maximum(log_weight - log_weight.max(), -100)))
            picks.append(np.searchsorted(total, rng.random(count) * total[-1]))
        return sample.theta[:, np.concatenate(picks)]

    def _wave(self, theta: Array, run: Run) -> tuple[Array, Array, Array]:
        return excesses(self.problem, self.log_bfs, self.observed, theta, run)

    def log_bfs(self, outcomes: Array, run: Run) -> tuple[Array, Array, Array]:
        """As `replicated_log_bfs`, by the shortcut for the replicates that its audit covers."""
        if not (self.shortcut and self.shortcut.share):
            return replicated_log_bfs(self.problem, self.reference, outcomes, run)
        slower = partial(replicated_log_bfs, self.problem, self.reference)
        return self.shortcut.or_else(slower, self.problem, outcomes, run)

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        index = self.priors.index(prior)
        se = self.sampled.errors(self.sampled.mass[index, None])[0]
        return self_check(self.problem, prior, self.sampled.normalizer, self.sampled.marginals[index], se, run)
