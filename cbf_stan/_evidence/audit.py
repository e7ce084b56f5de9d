"""The audit of the Laplace shortcut, which decides for which replicates the shortcut may be used.

Laplace's approximation fails as a replicate's curvature departs from the observed data's, as with separation. That
departure is the replicate's curvature mismatch. The audit ranks a pilot of simulated outcomes by their mismatch, and
compares the shortcut with importance sampling to find how much mismatch can be trusted. Any replicate with more takes
the slower routes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._math.arrays import Array
from .._work.run import Run
from .problem import Problem

TYPICAL_MISS, LARGEST_MISS = 0.012, 0.05
"""What an audit allows in log Bayes factors: as a root mean square on a random sample, and in any one replicate."""
_SHARES = (1.0, 0.98, 0.93, 0.8, 0.5)
"""The shares of the pilot, from the least mismatch upwards, that are audited in turn until one passes."""


@dataclass(frozen=True, kw_only=True)
class AuditedShortcut(ABC):
    """An approximation to replicated log Bayes factors, and how far its audit trusts it."""

    largest_mismatch: float = 0.0
    """The largest curvature mismatch for which the approximation is trusted."""
    share: float = 0.0
    """The share of the pilot that has no more mismatch than that; 0 if the audit failed."""
    error: float = 0.0
    """The root mean square miss that the audit found. It includes the audit's own error."""
    audited: int = 0
    """How many replicates the audit compared with importance sampling."""

    @property
    def covers_most(self) -> bool:
        """Return whether the audit trusts the shortcut for over 90% of the replicates."""
        return self.share > 0.9

    @abstractmethod
    def log_bfs(self, problem: Problem, outcomes: Array, run: Run) -> tuple[Array, Array]:
        """Return the approximate log Bayes factors (R, H) of R outcomes, and their curvature mismatches (R,).

        The mismatch is infinite where the approximation failed.
        """

    @abstractmethod
    def sampled(self, problem: Problem, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        """Return the log Bayes factors (R, H) of R outcomes by importance sampling, and their errors (R,).

        `effort` multiplies the number of draws.
        """

    @staticmethod
    def in_chunks(
        work: Callable[[Array], tuple[Array, Array]], dimension: int, outcomes: Array, run: Run
    ) -> tuple[Array, Array]:
        """Apply `work` to chunks of the outcomes on threads, and return its log Bayes factors and mismatches joined.

        `dimension` is the number of parameters, which sets the size of a chunk.
        """
        size = int(np.clip(4e5 / dimension**2, 8, 1024))
        if outcomes.ndim > 2:  # a time is spread over intervals, which takes many times its own memory
            size = min(size, max(800_000 // outcomes[0].size, 8))
        chunks = np.array_split(outcomes, -(-len(outcomes) // size))
        log_bfs, mismatch = zip(*run.map(work, chunks, "Replicates", threads=True), strict=True)
        return np.concatenate(log_bfs), np.concatenate(mismatch)

    def audit(self, problem: Problem, pilot: Array, sample: int, run: Run) -> Self:
        """Return this shortcut with the verdict of an audit on a pilot of outcomes, which must be in random order.

        Each try checks `sample` random outcomes from a share of the pilot, and those in it with the most mismatch too.
        """
        log_bfs, mismatch = self.log_bfs(problem, pilot, run)
        order = np.argsort(mismatch, kind="stable")[: np.isfinite(mismatch).sum()]
        misses: dict[int, float] = {}
        for share in _SHARES:
            if len(kept := order[: int(share * len(pilot))]) < 2 * sample:
                break
            typical, extreme = np.sort(kept)[:sample], kept[-(sample // 3) :]
            if new := [index for index in np.union1d(typical, extreme).tolist() if index not in misses]:
                misses.update(zip(new, self._misses(problem, pilot[new], log_bfs[new], run.fork(share)), strict=True))
            error = float(np.sqrt(np.mean([misses[index] ** 2 for index in typical])))
            if error <= TYPICAL_MISS and max(misses[index] for index in (*typical, *extreme)) <= LARGEST_MISS:
                passed = replace(self, largest_mismatch=float(mismatch[kept[-1]]), share=len(kept) / len(pilot))
                return replace(passed, error=error, audited=len(misses))
        return replace(self, audited=len(misses))

    def _misses(self, problem: Problem, outcomes: Array, log_bfs: Array, run: Run) -> list[float]:
        """Return the root mean square miss, over the hypotheses, of each outcome's approximate `log_bfs` (R, H).

        A miss that may be the error of importance sampling itself is measured again with more draws.
        """
        misses = np.full(len(outcomes), np.inf)
        todo = np.arange(len(outcomes))
        for effort in (1, 4, 16):
            if not len(todo):
                break
            sampled, errors = self.sampled(problem, outcomes[todo], effort, run.fork(effort))
            measured = np.sqrt(((sampled - log_bfs[todo]) ** 2).mean(axis=1))
            misses[todo] = np.where(np.isfinite(errors), measured, np.inf)
            todo = todo[(misses[todo] > TYPICAL_MISS) & (measured < 3 * errors)]
        return list(misses)

    def diagnostics(self) -> dict[str, Any]:
        """Return the audit's size, verdict and error, as a result's diagnostics show them."""
        return {"replicates": self.audited, "passed": self.share > 0, "error": self.error}
