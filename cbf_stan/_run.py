"""What every piece of work is given: its seed, engine, workers and progress bar."""

import contextlib
import hashlib
import secrets
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Protocol, TypeVar

import numpy as np

from . import _checks, _engines
from ._errors import InputError

Item = TypeVar("Item")
Key = TypeVar("Key")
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

    @classmethod
    def checked(cls, seed: int | None, engine: str, jobs: int | None, progress: bool) -> "Run":
        """From a user's arguments. A missing seed is drawn here, so that the result can record it."""
        import joblib

        seed = secrets.randbelow(2**31) if seed is None else _checks.integer(seed, "seed", 0, 2**63)
        jobs = joblib.cpu_count() if jobs is None or jobs == -1 else _checks.integer(jobs, "jobs", 1, 1024)
        if not isinstance(progress, bool):
            raise InputError(f"progress must be True or False, not {progress!r}.")
        return cls(seed, _engines.require(engine), jobs, progress)

    def fork(self, *labels: object) -> "Run":
        """The run for one named step. Its seed depends on the name, never on which worker takes it."""
        digest = hashlib.sha256(" ".join(map(str, (self.seed, *labels))).encode()).digest()
        return replace(self, seed=int.from_bytes(digest[:8]))

    def task(self, *labels: object) -> "Run":
        """As `fork`, for a step that a worker does alone and silently."""
        return replace(self.fork(*labels), jobs=1, progress=False, checkpoint=None)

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
        jobs = min(self.jobs, len(todo))
        with self.bar(label, len(items), len(items) - len(todo)) as bar:
            for index, value in spread(function, ((index, items[index]) for index in todo), jobs, threads):
                values[index] = value
                if store:
                    store.put(f"{label} {index}", value)
                bar.update()
        return values


def spread(
    function: Callable[[Item], Value], items: Iterable[tuple[Key, Item]], jobs: int, threads: bool = False
) -> Iterator[tuple[Key, Value]]:
    """Each key with its item's value, as the workers finish. Items are read only a little ahead of the work."""
    import joblib

    if jobs <= 1:
        return (_keyed(function, key, item) for key, item in items)
    parallel = joblib.Parallel(
        jobs,
        backend="threading" if threads else None,
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
        # Ctrl-C reaches every process. The parent stops the workers, which would otherwise print tracebacks.
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    # With no arguments, Dask sends each task whole. Arguments would be scattered, and lost with a worker.
    return parallel(joblib.delayed(partial(_keyed, function, key, item))() for key, item in items)


def _keyed(function: Callable[[Item], Value], key: Key, item: Item) -> tuple[Key, Value]:
    with one_blas_thread():
        return key, function(item)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads inside BLAS would fight the workers, and change the last bits of sums with their number.

    The limit is the whole process's, so it is lifted only when the last of its users is done.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
