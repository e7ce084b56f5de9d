"""Running joblib's work on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from ._errors import InputError
from ._version import __version__

_WAIT_SECONDS = 15


def _installed_version() -> str:
    from ._version import __version__

    return __version__


@contextmanager
def on_cluster(scheduler: str | None, jobs: int) -> Iterator[int]:
    """The number of workers. With a scheduler's address, parallel work inside the block goes there."""
    if scheduler is None:
        yield jobs
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(str(scheduler), timeout=_WAIT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
            versions = set(client.run(_installed_version).values())
        except TimeoutError:
            raise InputError(f"The Dask scheduler at {scheduler} has no workers. Start some.") from None
        except ImportError:
            versions = {"none"}
        if versions != {__version__}:
            raise InputError(
                f"Every Dask worker needs cbf_stan {__version__}, but they have {', '.join(sorted(versions))}."
            )
        with joblib.parallel_config(backend="dask", client=client):
            yield max(sum(client.nthreads().values()), 2)
