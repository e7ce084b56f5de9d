"""What every piece of work is given: its seed, engine, workers and progress bar."""

import hashlib
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from .. import _engines
from .._core import checks
from .._core.errors import InputError
from .._math.importance import BLOCK_MAP
from .sharing import still_sharing
from .workers import Workers, spread

Item = TypeVar("Item")
Value = TypeVar("Value")


class Checkpoint(Protocol):
    """Finished steps of a long run, as JSON values, so that a rerun can skip them."""

    format_version: int
    """The format in which the run began, which says what its steps are."""

    def get(self, key: str) -> Any | None:
        """Return the value of a finished step, or None if the step is still to do."""

    def put(self, key: str, value: Any) -> None:
        """Record the value of a finished step."""


@dataclass(frozen=True)
class Run:
    """How a piece of work is to be run. Its random numbers depend only on `seed` and the labels of its steps."""

    seed: int
    engine: str = "stanli"
    jobs: int = 1
    """How many threads or processes may work at once."""
    progress: bool = False
    """Whether to show messages and progress bars."""
    checkpoint: Checkpoint | None = None
    cluster: Workers | None = None

    @classmethod
    def checked(cls, seed: int | None, engine: str, jobs: int | None, progress: bool) -> "Run":
        """Return the run for a user's arguments, after checking them.

        A missing seed is drawn here, so that the result can record it. `jobs` of None or -1 means every core.
        """
        import joblib

        seed = secrets.randbelow(2**31) if seed is None else checks.integer(seed, "seed", 0, 2**63)
        jobs = joblib.cpu_count() if jobs is None or jobs == -1 else checks.integer(jobs, "jobs", 1, 1024)
        if not isinstance(progress, bool):
            raise InputError(f"progress must be True or False, not {progress!r}.")
        return cls(seed, _engines.require(engine), jobs, progress)

    def fork(self, *labels: object) -> "Run":
        """Return the run for one named step. Its seed depends on the labels, never on which worker takes it."""
        digest = hashlib.sha256(" ".join(map(str, (self.seed, *labels))).encode()).digest()
        return replace(self, seed=int.from_bytes(digest[:8]))

    def task(self, *labels: object) -> "Run":
        """Return a fork for a step that a worker does alone and silently, with no checkpoint or cluster."""
        return replace(self.fork(*labels), jobs=1, progress=False, checkpoint=None, cluster=None)

    def rng(self, *labels: object) -> np.random.Generator:
        """Return a new generator for one named step. The same labels give the same numbers."""
        return np.random.default_rng(self.fork(*labels).seed)

    def say(self, message: str) -> None:
        """Print a message to standard error, if the run shows its progress."""
        if self.progress:
            print(message, file=sys.stderr, flush=True)

    def bar(self, label: str, total: int, done: int = 0) -> Any:
        """Return a progress bar that starts at `done`. It shows only on a terminal, and only if the work lasts."""
        from tqdm import tqdm

        disable = None if self.progress else True
        return tqdm(desc=label, total=total, initial=done, disable=disable, delay=0.5, leave=False)

    @contextmanager
    def threaded_blocks(self, wanted: bool) -> Iterator[None]:
        """Share the blocks of large importance samples between the run's threads within this context, if `wanted`."""
        with ThreadPoolExecutor(self.jobs) as pool:
            token = BLOCK_MAP.set(
                lambda work, starts: (pool.map if wanted and self.jobs > 1 and len(starts) > 1 else map)(work, starts)
            )
            try:
                yield
            finally:
                BLOCK_MAP.reset(token)

    @contextmanager
    def meanwhile(self, work: Callable[[], Value]) -> Iterator[Callable[[], Value]]:
        """Yield a function that returns the work's value, so that the caller can do something else first.

        The work starts now on a thread. With one job, it is done when that function is called.
        """
        if self.jobs == 1:
            yield work
            return
        with ThreadPoolExecutor(1) as executor:
            yield executor.submit(work).result

    def side_by_side(self, tasks: Sequence[Callable[["Run"], Value]], label: str) -> list[Value]:
        """Run independent tasks on threads, and return their values in order. `label` names the progress bar.

        Each task gets this run with the same seed, silent, with its share of the jobs and with no checkpoint or
        cluster.
        """
        task_run = replace(
            self, jobs=-(-self.jobs // max(len(tasks), 1)), progress=False, checkpoint=None, cluster=None
        )
        return self.map(lambda task: task(task_run), tasks, label, threads=True)

    def map(
        self,
        function: Callable[[Item], Value],
        items: Sequence[Item],
        label: str,
        *,
        threads: bool = False,
        resumable: bool = False,
    ) -> list[Value]:
        """Return the function's value for each item, in order. Threads suit work that releases the interpreter's lock.

        A resumable map keeps each value in the checkpoint: its label must be unique in the run.
        """
        run = self if resumable else replace(self, checkpoint=None)
        values = dict(run.each(function, items.__getitem__, len(items), label, threads=threads))
        return [values[index] for index in range(len(items))]

    def each(
        self,
        function: Callable[[Item], Value],
        item_at: Callable[[int], Item],
        count: int,
        label: str,
        first_key: int = 0,
        *,
        threads: bool = False,
    ) -> Iterator[tuple[int, Value]]:
        """Yield each index below `count` with the function's value for its item, in the order that they finish.

        An item is made only when a worker is about to need it. Any checkpoint keeps each value, under the label and
        the index plus `first_key`.
        """
        store, todo = self.checkpoint, []
        for index in range(count):
            if store and (known := store.get(f"{label} {first_key + index}")) is not None:
                yield index, known
            else:
                todo.append(index)
        jobs, pairs = self.jobs if len(todo) > 1 else 1, ((index, item_at(index)) for index in todo)
        with self.bar(label, count, count - len(todo)) as bar:
            for index, value in spread(
                still_sharing(function) if threads else function, pairs, jobs, threads, self.cluster
            ):
                if store:
                    store.put(f"{label} {first_key + index}", value)
                bar.update()
                yield index, value
