"""Stan's autodiff tape, which belongs to one thread. Using Stan on a thread without one crashes the process.

stanli makes a tape for the thread that loads it, for the threads that it starts for parallel chains, and for the
length of each call that evaluates a density. It makes none to build a model, or to run chains one at a time.
"""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np

from .interrupts import keep_interrupts

Value = TypeVar("Value")

PRINTER = "parameters { real x; } model { print(x); target += -x * x; }"
"""The program that `lent` needs."""

_thread = threading.local()
_loading = threading.Lock()


def library() -> Any:
    """Return the stanli module. If this call is the one that loads it, note that this thread has a tape."""
    with _loading:
        if "stanli" not in sys.modules:
            _thread.has_tape = True
        import stanli

        keep_interrupts(stanli)
    return stanli


def has_tape() -> bool:
    """Return whether this thread has a tape: False if that is not known, as when another package loaded stanli."""
    library()
    return getattr(_thread, "has_tape", False)


def lent(printer: Any, work: Callable[[], Value]) -> Value:
    """Return the value of `work`, run on the tape that stanli makes to evaluate a density.

    `printer` is the BridgeStan model of `PRINTER`, and the work is done from within its `print`. The work must print
    nothing.
    """
    _handle().bs_set_print_callback(_callback, None)
    done: Future[Value] = Future()
    _thread.pending = work, done
    printer.log_density_gradient(np.zeros(1))
    return done.result(timeout=0)


def _on_print(text: Any, size: int) -> None:
    """Do the work that `lent` left for this thread, if there is any. Stan calls this in place of printing."""
    if pending := vars(_thread).pop("pending", None):
        work, done = pending
        try:
            done.set_result(work())
        except BaseException as error:  # it cannot pass through the library
            done.set_exception(error)


_callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)(_on_print)


@functools.cache
def _handle() -> ctypes.CDLL:
    """Return stanli's shared library, for calls to its C interface."""
    return ctypes.CDLL(str(library()._runtime_lib_path()))  # noqa: SLF001
