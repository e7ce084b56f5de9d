"""The errors and the warning that users catch, and the helpers that raise them."""

import difflib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""


class WorkFailed(InputError):
    """The input was accepted, but the work on it could not be finished."""


class WorkerDied(WorkFailed):
    """A worker process ended before it finished its task. `cause` says how."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)

    def __str__(self) -> str:
        return f"Its worker died ({self.args[0]}), perhaps for lack of memory. Try fewer jobs."


class ClusterError(InputError):
    """The cluster as a whole cannot do the work, so no task is at fault."""


class ReliabilityWarning(UserWarning):
    """A number may be less accurate, or mean less, than it seems. The message names the remedy."""


_muted = ContextVar("muted", default=False)
_filters = threading.RLock()


@contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` within this context, in this thread alone. A warnings filter would silence every thread."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect a library's warnings. The filters are the whole process's, so one thread at a time changes them."""
    with _filters, warnings.catch_warnings(record=True, action="always") as caught:
        yield caught


def warn(messages: Iterable[str]) -> None:
    """Raise each message as a `ReliabilityWarning` at the first frame outside this package and its decorators."""
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("cbf_stan", "contextlib")):
        level, frame = level + 1, frame.f_back
    for message in () if _muted.get() else messages:
        with _filters:
            warnings.warn(message, ReliabilityWarning, stacklevel=level)


def suggest(name: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the choice nearest to `name`, if one is near, and lists the choices."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    listed = ", ".join(names[:25]) + (f" and {len(names) - 25} more" if len(names) > 25 else "")
    return (f"Did you mean {folded[near[0]]!r}? " if near else "") + f"Choose from: {listed}."
