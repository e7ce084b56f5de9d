"""Running work on a Dask cluster."""

import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from .._core.errors import ClusterError, InputError, WorkerDied
from .._core.version import __version__
from .run import Run
from .workers import keeping_workers

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 60
"""How long a cluster may have no worker, while it starts or after it has lost them all."""


def _installed_version() -> str:
    """Return the version of cbf_stan in the process that calls this, which may be a worker."""
    from .._core.version import __version__

    return __version__


def _version_error(needed: str, installed: str) -> ClusterError:
    return ClusterError(f"Every Dask worker needs cbf_stan {needed}, but they have {installed}.")


def _on_worker(version: str, task: Callable[[], Any]) -> Any:
    """Run a task on a worker, if that has this version of cbf_stan. A worker may join after the others were checked."""
    if _installed_version() != version:
        raise _version_error(version, _installed_version())
    return task()


class Cluster:
    """The `Workers` of a Dask cluster, reached through a client of the scheduler at `address`."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address

    def count(self) -> int:
        """Return the number of the workers' threads, waiting up to `_WORKER_SECONDS` while there are none."""
        deadline = time.monotonic() + _WORKER_SECONDS
        while True:
            try:
                if threads := sum(self.client.nthreads().values()):
                    return int(threads)
            except (OSError, AttributeError, RuntimeError, CancelledError):
                raise self._connection_error() from None
            if time.monotonic() > deadline:
                raise ClusterError(f"The Dask scheduler at {self.address} has no workers. Start some, and run again.")
            time.sleep(0.2)

    def submit(self, task: Callable[[], Any]) -> Any:
        # With no arguments, Dask sends the task whole, and looks inside none of its data.
        return self.client.submit(partial(_on_worker, __version__, task), pure=False)

    def next_done(self, running: Collection[Any]) -> tuple[Any, Any]:
        from distributed import KilledWorker, wait

        try:
            while True:
                try:
                    with self.client.as_current():
                        done = wait(list(running), timeout=2, return_when="FIRST_COMPLETED").done.pop()
                    # A value is lost with its worker, and is then computed again.
                    return done, done.result(timeout=_WORKER_SECONDS)
                except TimeoutError:
                    self.count()
        except KilledWorker as error:
            raise WorkerDied(f"KilledWorker, on {error.allowed_failures + 1} Dask workers in turn") from error
        except CancelledError:
            raise self._connection_error() from None

    def _connection_error(self) -> ClusterError:
        return ClusterError(f"The connection to the Dask scheduler at {self.address} was lost. Run again to resume.")


@contextmanager
def on_cluster(scheduler: str | None, run: Run) -> Iterator[Run]:
    """Yield the run with its work sent to the Dask scheduler at this address, or to local workers if there is none.

    The work goes there however few workers the cluster has. They must all have this version of cbf_stan.
    """
    if scheduler is None:
        with keeping_workers():
            yield run
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(str(scheduler), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
    try:
        cluster = Cluster(client, str(scheduler))
        cluster.count()
        try:
            versions = set(client.run(_installed_version).values())
        except ImportError:
            versions = {"none"}
        if versions - {__version__}:
            raise _version_error(__version__, ", ".join(sorted(versions)))
        yield replace(run, cluster=cluster)
    finally:
        client.close()
