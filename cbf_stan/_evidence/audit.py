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
"""What an audit allows in a replicate's log Bayes factors: on a random sample, and on the most strained."""
_SHARES = (1.0, 0.98, 0.93, 0.8, 0.5)
"""Of the pilot, from the least strained, that are audited in turn until one passes."""


@dataclass(frozen=True, kw_only=True)
class AuditedShortcut(ABC):
    """An approximation to replicated log Bayes factors, and how far its audit trusts it."""

    largest_mismatch: float = 0.0
    share: float = 0.0
    """Of the pilot that has no more mismatch; 0 if the audit failed."""
    error: float = 0.0
    """The root mean square miss that the audit found. It includes the audit's own error."""
    audited: int = 0

    @property
    def covers_most(self) -> bool:
        """Return whether the audit trusts the shortcut for over 90% of the replicates."""
        return self.share > 0.9

    @abstractmethod
    def log_bfs(self, problem: Problem, outcomes: Array, run: Run) -> tuple[Array, Array]:
        """(R, H), and each replicate's mismatch (R,)."""

    @abstractmethod
    def sampled(self, problem: Problem, outcomes: Array, effort: int, run: Run) -> tuple[Array, Array]:
        """The same by importance sampling, and their errors (R,)."""

    @staticmethod
    def in_chunks(
        work: Callable[[Array], tuple[Array, Array]], dimension: int, outcomes: Array, run: Run
    ) -> tuple[Array, Array]:
        size = int(np.clip(4e5 / dimension**2, 8, 1024))
        if outcomes.ndim > 2:  # a time is spread over intervals, which takes many times its own memory
            size = min(size, max(800_000 // outcomes[0].size, 8))
        chunks = np.array_split(outcomes, -(-len(outcomes) // size))
        log_bfs, mismatch = zip(*run.map(work, chunks, "Replicates", threads=True), strict=True)
        return np.concatenate(log_bfs), np.concatenate(mismatch)

    def audit(self, problem: Problem, pilot: Array, sample: int, run: Run) -> Self:
        """From a pilot of outcomes in random order. Each try checks `sample` of them, and the most strained too."""
        log_bfs, mismatch = self.log_bfs(problem, pilot, run)
        order, misses = np.argsort(mismatch, kind="stable")[: np.isfinite(mismatch).sum()], dict[int, float]()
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
        """Each one's root mean square miss over the hypotheses. One that may be the audit's own is measured again."""
        misses, todo = np.full(len(outcomes), np.inf), np.arange(len(outcomes))
        for effort in (1, 4, 16):
            if not len(todo):
                break
            sampled, errors = self.sampled(problem, outcomes[todo], effort, run.fork(effort))
            found = np.sqrt(((sampled - log_bfs[todo]) ** 2).mean(axis=1))
            misses[todo] = np.where(np.isfinite(errors), found, np.inf)
            todo = todo[(misses[todo] > TYPICAL_MISS) & (found < 3 * errors)]
        return list(misses)

    def diagnostics(self) -> dict[str, Any]:
        return {"replicates": self.audited, "passed": self.share > 0, "error": self.error}
