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

    def get(self, key: str) -> Any | None: ...

    def put(self, key: str, value: Any) -> None: ...


@dataclass(frozen=True)
class Run:
    seed: int
    engine: str = "stanli"
    jobs: int = 1
    progress: bool = False
    checkpoint: Checkpoint | None = None
    cluster: Workers | None = None

    @classmethod
    def checked(cls, seed: int | None, engine: str, jobs: int | None, progress: bool) -> "Run":
        """From a user's arguments. A missing seed is drawn here, so that the result can record it."""
        import joblib

        seed = secrets.randbelow(2**31) if seed is None else checks.integer(seed, "seed", 0, 2**63)
        jobs = joblib.cpu_count() if jobs is None or jobs == -1 else checks.integer(jobs, "jobs", 1, 1024)
        if not isinstance(progress, bool):
            raise InputError(f"progress must be True or False, not {progress!r}.")
        return cls(seed, _engines.require(engine), jobs, progress)

    def fork(self, *labels: object) -> "Run":
        """The run for one named step. Its seed depends on the name, never on which worker takes it."""
        digest = hashlib.sha256(" ".join(map(str, (self.seed, *labels))).encode()).digest()
        return replace(self, seed=int.from_bytes(digest[:8]))

    def task(self, *labels: object) -> "Run":
        """As `fork`, for a step that a worker does alone and silently."""
        return replace(self.fork(*labels), jobs=1, progress=False, checkpoint=None, cluster=None)

    def rng(self, *labels: object) -> np.random.Generator:
        return np.random.default_rng(self.fork(*labels).seed)

    def say(self, message: str) -> None:
        if self.progress:
            print(message, file=sys.stderr, flush=True)

    def bar(self, label: str, total: int, done: int = 0) -> Any:
        """A progress bar that shows only on a terminal, and only if the work lasts."""
        from tqdm import tqdm

        disable = None if self.progress else True
        return tqdm(desc=label, total=total, initial=done, disable=disable, delay=0.5, leave=False)

    @contextmanager
    def threaded_blocks(self, wanted: bool) -> Iterator[None]:
        """Within this, large importance samples are shared between the run's threads."""
        with ThreadPoolExecutor(self.jobs) as pool:
            token = BLOCK_MAP.set(
                lambda work, starts: (pool.map if wanted and self.jobs > 1 < len(starts) else map)(work, starts)
            )
            try:
                yield
            finally:
                BLOCK_MAP.reset(token)

    @contextmanager
    def meanwhile(self, work: Callable[[], Value]) -> Iterator[Callable[[], Value]]:
        """Gives a call for the work's value. The work starts now on a thread, or with one job waits for that call."""
        if self.jobs == 1:
            yield work
            return
        with ThreadPoolExecutor(1) as executor:
            yield executor.submit(work).result

    def side_by_side(self, tasks: Sequence[Callable[["Run"], Value]], label: str) -> list[Value]:
        """Independent steps on threads. Each gets this run, silent and with its share of the workers."""
        each = replace(self, jobs=-(-self.jobs // max(len(tasks), 1)), progress=False, checkpoint=None, cluster=None)
        return self.map(lambda task: task(each), tasks, label, threads=True)

    def map(
        self,
        function: Callable[[Item], Value],
        items: Sequence[Item],
        label: str,
        *,
        threads: bool = False,
        resumable: bool = False,
    ) -> list[Value]:
        """Apply a function to each item, in order. Threads suit work that releases the interpreter's lock.

        A resumable map keeps each value in the checkpoint: its label must be unique in the run.
        """
        store = self.checkpoint if resumable else None
        values: list[Any] = [store.get(f"{label} {index}") if store else None for index in range(len(items))]
        todo = [index for index, value in enumerate(values) if value is None]
        jobs, pairs = self.jobs if len(todo) > 1 else 1, ((index, items[index]) for index in todo)
        with self.bar(label, len(items), len(items) - len(todo)) as bar:
            for index, value in spread(
                still_sharing(function) if threads else function, pairs, jobs, threads, self.cluster
            ):
                values[index] = value
                if store:
                    store.put(f"{label} {index}", value)
                bar.update()
        return values
