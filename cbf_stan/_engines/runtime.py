"""The stanli library: its compiler, its BridgeStan models and its sampler, kept quiet."""

import ctypes
import functools
import re
import threading
import warnings
from typing import Any

import numpy as np

from .settings import Settings, Table

# Neither the embedded compiler nor `catch_warnings` may run in two threads at once.
_LOCK = threading.Lock()


@functools.lru_cache(maxsize=64)
def mir(source: str) -> str:
    """The compiled program, or a RuntimeError with Stan's message."""
    import stanli

    with _LOCK:
        return stanli.stan_to_mir(source)


def bridgestan_model(source: str, data: str) -> Any:
    import stanli

    _discard_prints()
    return stanli.bridgestan_model(mir=mir(source), data=data, capture_stan_prints=False)


def why_unwritten(source: str, data: str) -> str:
    """Why stanli leaves out a program's transformed parameters and generated quantities; empty if it does not.

    Its BridgeStan models drop them in silence. Only building a sampler gives the reason.
    """
    import stanli

    compiled = mir(source)
    with _LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        stanli.Model(mir=compiled, data=data)
    found = re.search(r"failed at every probe point \((.*)\), so", " ".join(str(each.message) for each in caught))
    return found[1] if found else ""


def sample(source: str, data: str, settings: Settings) -> Table:
    import stanli

    compiled = mir(source)
    with _LOCK, warnings.catch_warnings():
        # stanli warns when part of a program takes its slower interpreter, which gives the same numbers.
        warnings.simplefilter("ignore", RuntimeWarning)
        model = stanli.Model(mir=compiled, data=data)
    fit = model.sample(
        chains=settings.chains,
        seed=settings.seed,
        warmup=settings.warmup,
        samples=settings.draws,
        delta=settings.adapt_delta,
        max_depth=settings.max_depth,
        inits=settings.inits,
        parallel_chains=settings.jobs,
        adapt_engaged=settings.warmup > 0,
        refresh=0,
    )
    return [*stanli.SAMPLER_COLUMNS, *fit.names], np.concatenate([fit.sampler_stats, fit.draws()], axis=2)


@functools.cache
def _discard_prints() -> Any:
    """Send Stan's `print` nowhere. The library holds only an address: the cache keeps the callback alive."""
    import stanli

    callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)(lambda text, size: None)
    ctypes.CDLL(str(stanli._runtime_lib_path())).bs_set_print_callback(callback, None)
    return callback
