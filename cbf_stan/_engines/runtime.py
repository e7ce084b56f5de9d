"""The stanli library: its compiler, its BridgeStan models and its sampler, kept quiet and usable from any thread."""

import functools
import re
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.errors import caught_warnings
from . import syntax, tape
from .settings import SamplerOutput, Settings

# The embedded compiler may not run in two threads at once.
_LOCK = threading.RLock()


@functools.lru_cache(maxsize=64)
def mir(source: str) -> str:
    """Return the program in stanc's middle intermediate representation, or raise RuntimeError with Stan's message."""
    stanli = tape.library()
    with _LOCK:
        return str(stanli.stan_to_mir(source))


@functools.lru_cache(maxsize=64)
def _mir_without_prints(source: str) -> str:
    return mir(syntax.without_prints(source))


def _build_with_tape(build: Callable[[], Any]) -> Any:
    """Call `build` under the compiler's lock and with an autodiff tape, and return its model.

    Building a model runs its transformed data, which may need a tape.
    """
    with _LOCK:
        return build() if tape.has_tape() else tape.lent(_printer(), build)


@functools.cache
def _printer() -> Any:
    """Return the small model through which a thread borrows a tape, in `tape.lent`."""
    return _bridgestan(mir(tape.PRINTER), "{}")


def _bridgestan(compiled: str, data: str) -> Any:
    """Return the BridgeStan model of a program compiled by `mir`, with its JSON data."""
    from bridgestan import compile as setup

    # On Windows, BridgeStan would download its source to find libraries that stanli does not use.
    before, setup.WINDOWS_PATH_SET = setup.WINDOWS_PATH_SET, True
    try:
        return tape.library().bridgestan_model(mir=compiled, data=data, capture_stan_prints=False)
    finally:
        setup.WINDOWS_PATH_SET = before


def bridgestan_model(source: str, data: str) -> Any:
    """Return the BridgeStan model of a program's source and JSON data, without its `print` statements."""
    return _build_with_tape(functools.partial(_bridgestan, _mir_without_prints(source), data))


def _sampler(source: str, data: str) -> tuple[Any, str]:
    """Return stanli's sampler for a program and its JSON data, and the text of the warnings from building it.

    One such warning is that part of the program takes stanli's slower interpreter.
    """
    build = functools.partial(tape.library().Model, mir=_mir_without_prints(source), data=data)
    with caught_warnings() as caught:
        return _build_with_tape(build), " ".join(str(warning.message) for warning in caught)


def why_unwritten(source: str, data: str) -> str:
    """Return why stanli leaves out a program's transformed parameters and generated quantities, or "" if it does not.

    Its BridgeStan models drop them in silence. Only building a sampler gives the reason.
    """
    reason = re.search(r"failed at every probe point \((.*)\), so", _sampler(source, data)[1])
    return reason[1] if reason else ""


def sample(source: str, data: str, settings: Settings) -> SamplerOutput:
    """Run stanli's NUTS on a program's source and JSON data, and return its columns and draws."""
    model, _ = _sampler(source, data)
    # Parallel chains have tapes of their own. A chain's draws do not depend on the other chains.
    fewest_chains = 1 if tape.has_tape() else 2
    chains = max(settings.chains, fewest_chains)
    fit = model.sample(
        chains=chains,
        seed=settings.seed,
        warmup=settings.warmup,
        samples=settings.draws,
        delta=settings.adapt_delta,
        max_depth=settings.max_depth,
        inits=None if settings.inits is None else np.resize(settings.inits, (chains, settings.inits.shape[1])),
        parallel_chains=max(settings.jobs, fewest_chains),
        adapt_engaged=settings.warmup > 0,
        metric="unit_e" if settings.unit_metric else "diag_e",
        step_size=settings.step_size,
        refresh=0,
    )
    table = np.concatenate([fit.sampler_stats, fit.draws()], axis=2)
    return [*tape.library().SAMPLER_COLUMNS, *fit.names], table[: settings.chains]
