"""Work that several analyses of one model have in common, done once."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")

Item = TypeVar("Item")


class _SharedValue:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.values: list[Any] = []


_done: ContextVar[dict[Hashable, _SharedValue]] = ContextVar("done")


@contextmanager
def sharing_parts() -> Iterator[None]:
    """Within this, `shared` remembers. The numbers are the same without it."""
    token = _done.set(_done.get({}))
    try:
        yield
    finally:
        _done.reset(token)


def shared(key: Hashable, work: Callable[[], Value]) -> Value:
    """The key must hold all that the value depends on. A thread waits for a part that another has begun."""
    part = _done.get({}).setdefault(key, _SharedValue())
    with part.lock:
        if not part.values:
            part.values.append(work())
    return part.values[0]  # type: ignore[no-any-return]


def still_sharing(function: Callable[[Item], Value]) -> Callable[[Item], Value]:
    """The function, for other threads to call with what this one remembers."""
    done = _done.get(None)
    if done is None:
        return function

    def call(item: Item) -> Value:
        token = _done.set(done)
        try:
            return function(item)
        finally:
            _done.reset(token)

    return call
