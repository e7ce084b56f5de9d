"""The stanli library: its compiler, its BridgeStan models and its sampler, kept quiet."""

import ctypes
import functools
import re
import threading
from typing import Any

import numpy as np

from .._errors import caught_warnings
from .settings import Settings, Table

# The embedded compiler may not run in two threads at once.
_LOCK = threading.Lock()
_thread = threading.local()


@functools.lru_cache(maxsize=64)
def mir(source: str) -> str:
    """The compiled program, or a RuntimeError with Stan's message."""
    import stanli

    with _LOCK:
        return stanli.stan_to_mir(source)


def bridgestan_model(source: str, data: str) -> Any:
    _prepare_thread()
    return _construct(mir(source), data)


def _construct(compiled: str, data: str) -> Any:
    import stanli
    from bridgestan import compile as setup

    _discard_prints()
    with _LOCK:
        # On Windows, BridgeStan would download its source to find libraries that stanli does not use.
        before, setup.WINDOWS_PATH_SET = setup.WINDOWS_PATH_SET, True
        try:
            return stanli.bridgestan_model(mir=compiled, data=data, capture_stan_prints=False)
        finally:
            setup.WINDOWS_PATH_SET = before


def _prepare_thread() -> None:
    """Give this thread Stan's autodiff tape, without which stanli's sampler crashes the process.

    stanli makes one for the thread that loads it, for threads that it starts, and for any that asks BridgeStan for
    a density. So this thread asks for one.
    """
    if not getattr(_thread, "has_tape", False):
        _construct(mir("parameters { real x; } model { target += -x * x; }"), "{}").log_density_gradient(np.zeros(1))
        _thread.has_tape = True


def why_unwritten(source: str, data: str) -> str:
    """Why stanli leaves out a program's transformed parameters and generated quantities; empty if it does not.

    Its BridgeStan models drop them in silence. Only building a sampler gives the reason.
    """
    import stanli

    compiled = mir(source)
    _prepare_thread()
    with caught_warnings() as caught, _LOCK:
        stanli.Model(mir=compiled, data=data)
    found = re.search(r"failed at every probe point \((.*)\), so", " ".join(str(each.message) for each in caught))
    return found[1] if found else ""


def sample(source: str, data: str, settings: Settings) -> Table:
    import stanli

    compiled = mir(source)
    _prepare_thread()
    # stanli warns when part of a program takes its slower interpreter, which gives the same numbers.
    with caught_warnings(), _LOCK:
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
