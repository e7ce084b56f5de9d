"""Work that several analyses of one model have in common, done once."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")

_done: ContextVar[dict[Hashable, Any]] = ContextVar("done")


@contextmanager
def sharing_parts() -> Iterator[None]:
    """Within this, `shared` remembers. The numbers are the same without it."""
    token = _done.set(_done.get({}))
    try:
        yield
    finally:
        _done.reset(token)


def shared(key: Hashable, work: Callable[[], Value]) -> Value:
    """The key must hold all that the value depends on."""
    done = _done.get({})
    if key not in done:
        done[key] = work()
    return done[key]  # type: ignore[no-any-return]
