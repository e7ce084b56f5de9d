"""The driver of the pool of replicates, for a shared δ and for separate δs alike.

One pool of simulated outcomes serves every hypothesis, each of which weights the outcomes in its own way. The driver
draws the pool, computes its log Bayes factors in waves that fit in memory, and sends each replicate to the audited
Laplace shortcut or to the slower routes. A subclass supplies the posteriors and the integrators.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from .._math.arrays import Array
from .._math.pool import pool_proposal
from .._work.run import Run
from .audit import AuditedShortcut
from .problem import Problem
from .records import Pool, check_pool_size
from .replicates import ROUTES

FEWEST_FOR_AUDIT = 100
"""With fewer replicates for each hypothesis, an audit would cost what the shortcut saves."""
LARGE_GRID = 500
"""A grid with more priors than this keeps the smaller default number of replicates."""
_OUTCOMES_AT_ONCE = 4_000_000
"""About how many simulated values one wave holds."""
_FEWEST_THREADED_WAVES = 8


class PoolDriver(ABC):
    """The part of an `Evidence` that simulates a pool of replicates and computes their log Bayes factors."""

    simulator: Problem
    """The problem that simulates the replicated outcomes."""
    observed: Array
    """(H,): the observed log Bayes factors."""
    threaded_waves = False
    """Whether many waves run side by side on threads."""

    @property
    @abstractmethod
    def replicates(self) -> int:
        """Return the effective number of replicates that each hypothesis should get from one pool."""

    @property
    @abstractmethod
    def shortcut(self) -> AuditedShortcut | None:
        """Return the Laplace shortcut with the verdict of its audit, or None if none was tried."""

    @property
    @abstractmethod
    def _posteriors(self) -> Array:
        """Return each hypothesis' posterior mass (H, points) on the points from which the pool is drawn."""

    @abstractmethod
    def _draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the indices (size,) of points drawn from `_proposal`, and a value of θ for each, as (p, size)."""

    @abstractmethod
    def _sampled_log_bfs(self, outcomes: Array, run: Run) -> tuple[Array, Array, Array]:
        """Return what `log_bfs` does, by the routes that need no shortcut."""

    @cached_property
    def _proposal(self) -> tuple[Array, float]:
        """Return the pool's distribution (points,), and its effective share for the worst-served hypothesis."""
        return pool_proposal(self._posteriors)

    def replicate(self, run: Run) -> Pool:
        """Return a new pool, large enough to give every hypothesis `replicates` effective replicates."""
        proposal, efficiency = self._proposal
        size = int(np.ceil(1.03 * self.replicates / efficiency))
        check_pool_size(len(self.observed), size)
        points, theta = self._draw(size, run.rng("pool"))
        excess, errors, routes = self._in_waves(theta, run)
        weights = (self._posteriors / proposal).astype(np.float32)[:, points]
        weights[weights < 1e-20] = 0
        counts = Counter(dict(zip(ROUTES, np.bincount(routes, minlength=len(ROUTES)).tolist(), strict=True)))
        return Pool(np.ascontiguousarray(excess.T), weights, errors, counts)

    def log_bfs(self, outcomes: Array, run: Run) -> tuple[Array, Array, Array]:
        """Return the log Bayes factors (R, H) of R outcomes, their errors (R,) and their indices in `ROUTES` (R,).

        The shortcut computes the replicates that its audit covers, and the slower routes compute the rest.
        """
        shortcut = self.shortcut
        if not (shortcut and shortcut.share):
            return self._sampled_log_bfs(outcomes, run)
        log_bfs, mismatch = shortcut.log_bfs(self.simulator, outcomes, run)
        errors = np.full(len(outcomes), shortcut.error)
        routes = np.full(len(outcomes), ROUTES.index("laplace"))
        if len(rest := np.flatnonzero(mismatch > shortcut.largest_mismatch)):
            log_bfs[rest], errors[rest], routes[rest] = self._sampled_log_bfs(outcomes[rest], run)
        return log_bfs, errors, routes

    def _pilot_size(self, audited: int) -> int:
        """Return how many outcomes to simulate for an audit that checks a random sample of `audited` of them."""
        return int(np.clip(_OUTCOMES_AT_ONCE // self.simulator.observed.size, 4 * audited, 16 * audited))

    def _audit(self, candidates: Iterable[AuditedShortcut], pilot: Array, audited: int, run: Run) -> AuditedShortcut:
        """Audit shortcuts in turn on the pilot's outcomes. Return the first that covers most of them, or the last."""
        for candidate in candidates:
            shortcut = candidate.audit(self.simulator, pilot, audited, run)
            if shortcut.covers_most:
                break
        return shortcut

    def _in_waves(self, theta: Array, run: Run) -> tuple[Array, Array, Array]:
        """Return what `_wave` does for draws (p, R), taking as many at a time as memory allows."""
        step = max(_OUTCOMES_AT_ONCE // self.simulator.observed.size, 64)
        jobs = [(theta[:, start : start + step], run.fork(start)) for start in range(0, theta.shape[1], step)]
        # With so many rows, drawing the outcomes is much of the work.
        if self.threaded_waves and len(jobs) >= _FEWEST_THREADED_WAVES:
            waves = run.map(lambda job: self._wave(job[0], job[1].task()), jobs, "Replicates", threads=True)
        else:
            waves = [self._wave(*job) for job in jobs]
        excess, errors, routes = (np.concatenate(parts) for parts in zip(*waves, strict=True))
        return excess, errors, routes

    def _wave(self, theta: Array, run: Run) -> tuple[Array, Array, Array]:
        """Simulate an outcome from each of the draws (p, R), and return their excesses (R, H), errors and routes.

        An excess is a replicated log Bayes factor less the observed one. Outcomes with equal sufficient statistics are
        computed once, and one that equals the observed outcome has an excess of exactly 0.
        """
        problem = self.simulator
        outcomes = np.concatenate([problem.observed[None], problem.simulate(theta, run.fork("outcomes"))])
        first_with: dict[bytes, int] = {}
        first = [first_with.setdefault(row.tobytes(), index) for index, row in enumerate(problem.statistics(outcomes))]
        distinct = np.array(list(first_with.values())[1:], dtype=int)
        excess = np.zeros((len(outcomes), len(self.observed)), np.float32)
        errors, routes = np.zeros(len(outcomes)), np.zeros(len(outcomes), int)
        if len(distinct):
            log_bfs, errors[distinct], routes[distinct] = self.log_bfs(outcomes[distinct], run)
            excess[distinct] = log_bfs - self.observed
        return excess[first[1:]], errors[first[1:]], routes[first[1:]]
