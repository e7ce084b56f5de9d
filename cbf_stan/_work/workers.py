"""Spreading work over threads, processes or a cluster, from any thread of any process."""

import contextlib
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent import futures
from functools import cache, partial
from itertools import islice
from typing import Any, Protocol, TypeVar

from .._core.errors import WorkerDied

Item = TypeVar("Item")
Key = TypeVar("Key")
Value = TypeVar("Value")


class Workers(Protocol):
    """Anything that runs tasks at the same time: a pool of threads or processes, or a cluster."""

    def count(self) -> int:
        """Return how many tasks can run at once, which may change."""

    def submit(self, task: Callable[[], Any]) -> Any:
        """Queue a task, and return its future."""

    def next_done(self, running: Collection[Any]) -> tuple[Any, Any]:
        """Wait for one of these futures, and return it with its value. Raise what its task raised."""


def spread(
    function: Callable[[Item], Value],
    items: Iterable[tuple[Key, Item]],
    jobs: int,
    threads: bool = False,
    cluster: Workers | None = None,
) -> Iterator[tuple[Key, Value]]:
    """Yield each key with the function's value for its item, in the order that the workers finish.

    Items are read only a little ahead of the work.

    Threads suit work that releases the interpreter's lock, and such work never goes to the cluster.
    """
    if cluster and not threads:
        yield from _feed_workers(cluster, function, items)
    elif jobs <= 1:
        yield from ((key, _call_with_one_blas_thread(function, item)) for key, item in items)
    else:
        # A daemon, as the workers of many pools are, may start no process.
        with _threads(jobs) if threads or multiprocessing.current_process().daemon else _processes(jobs) as executor:
            yield from _feed_workers(_LocalWorkers(executor, jobs), function, items)


def _feed_workers(
    workers: Workers, function: Callable[[Item], Value], items: Iterable[tuple[Key, Item]]
) -> Iterator[tuple[Key, Value]]:
    """Yield each key with its item's value as it is done, keeping up to two tasks submitted for each worker."""
    waiting = iter(items)
    running = dict[Any, Key]()
    while True:
        for key, item in islice(waiting, max(2 * workers.count() - len(running), 0)):
            running[workers.submit(partial(_call_with_one_blas_thread, function, item))] = key
        if not running:
            return
        future, value = workers.next_done(running)
        yield running.pop(future), value


def _call_with_one_blas_thread(function: Callable[[Item], Value], item: Item) -> Value:
    with one_blas_thread():
        return function(item)


class _LocalWorkers:
    """The `Workers` of a pool of threads or processes on this machine."""

    def __init__(self, executor: futures.Executor, jobs: int) -> None:
        self.executor, self.jobs = executor, jobs

    def count(self) -> int:
        return self.jobs

    def submit(self, task: Callable[[], Any]) -> Any:
        with _reporting_dead_workers():
            return self.executor.submit(task)

    def next_done(self, running: Collection[Any]) -> tuple[Any, Any]:
        done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done.pop()
        with _reporting_dead_workers():
            return done, done.result()


@contextlib.contextmanager
def _reporting_dead_workers() -> Iterator[None]:
    """Turn a broken pool's error into `WorkerDied`, which names the signals that ended its workers."""
    try:
        yield
    except futures.BrokenExecutor as error:
        signals = ", ".join(dict.fromkeys(re.findall(r"SIG[A-Z]+|EXIT(?=\()", str(error))))
        raise WorkerDied(signals or type(error).__name__) from error


@contextlib.contextmanager
def _threads(jobs: int) -> Iterator[futures.Executor]:
    """Yield a pool of threads. Tasks that have not started are cancelled when the context ends."""
    executor = futures.ThreadPoolExecutor(jobs)
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


_idle: list[tuple[int, int, Any]] = []
"""A pool kept for the next call, whose workers have done their imports: its process, its size and itself."""
_keepers: list[None] = []
"""An entry for each open `keeping_workers`."""
_idle_lock = threading.Lock()
_IDLE_SECONDS = 300
"""How long a worker process waits for a task before it ends."""
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
"""The workers' environment. threadpoolctl cannot limit Apple's Accelerate, which reads its variable when it loads."""


@contextlib.contextmanager
def _processes(jobs: int) -> Iterator[futures.Executor]:
    """Yield a pool of `jobs` processes, which is the idle one if that is sound and of the right size.

    A pool serves one call at a time, so that a failure in one thread cannot kill another's work.
    """
    from joblib.externals.loky import ProcessPoolExecutor

    with _idle_lock:
        kept: tuple[int, int, Any] = _idle.pop() if _idle else (0, 0, None)
    owner, size, executor = kept
    # A pool that has to replace its timed-out workers would not notice a new one's death until the next timeout.
    if owner == os.getpid() and (len(executor._processes or ()) != jobs or executor._flags.broken):  # noqa: SLF001
        executor.shutdown()
    if (owner, size) != (os.getpid(), jobs) or executor._flags.shutdown:  # noqa: SLF001
        # Ctrl-C reaches every process. The parent stops the workers, which would otherwise print tracebacks.
        quiet = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
        executor = ProcessPoolExecutor(jobs, timeout=_IDLE_SECONDS, env=_ONE_THREAD, **quiet)
    try:
        yield executor
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    with _idle_lock:
        if keep := not _idle and _may_keep_workers():
            _idle.append((os.getpid(), jobs, executor))
    if not keep:
        executor.shutdown()


def _may_keep_workers() -> bool:
    """Return whether an idle pool may stay. A child process waits for its own children, so it could not end."""
    return multiprocessing.parent_process() is None or bool(_keepers)


@contextlib.contextmanager
def keeping_workers() -> Iterator[None]:
    """Keep the worker processes between the steps of one long run, even where the caller is itself a child process."""
    with _idle_lock:
        _keepers.append(None)
    try:
        yield
    finally:
        with _idle_lock:
            _keepers.pop()
            ended = [_idle.pop()] if _idle and not _may_keep_workers() else []
        for owner, _, executor in ended:
            if owner == os.getpid():
                executor.shutdown()


@cache
def _thread_pools() -> Any:
    """Return the controller of the thread pools in NumPy's and SciPy's native libraries."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []
"""The limit on BLAS threads, once for each open `one_blas_thread`. `_lock` guards it."""


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within this context.

    Threads inside BLAS would compete with the workers, and change the last bits of sums with their number.

    The limit is the whole process's, so it is lifted only when the last of its users is done.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _thread_pools().limit(limits=1, user_api="blas"))
        if len(_limits) == 1:
            _let_any_thread_limit()
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
                _let_any_thread_limit()


def _let_any_thread_limit() -> None:
    """Give up this thread's claim on OpenBLAS's limit.

    From version 3.8, threadpoolctl ignores all other threads until the one that set a limit leaves a `with` block.
    """
    with _thread_pools().limit():
        pass
