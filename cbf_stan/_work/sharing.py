"""A cache for work that several analyses of one model have in common, so that it is done once."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")

Item = TypeVar("Item")


class _SharedValue:
    """One entry of the cache. `values` is empty until the work is done, and then holds its one value."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.values: list[Any] = []


_cache: ContextVar[dict[Hashable, _SharedValue]] = ContextVar("done")


@contextmanager
def sharing_parts() -> Iterator[None]:
    """Make `shared` remember its values within this context. The numbers are the same without it.

    A nested context uses the cache of the outer one.
    """
    token = _cache.set(_cache.get({}))
    try:
        yield
    finally:
        _cache.reset(token)


def shared(key: Hashable, work: Callable[[], Value]) -> Value:
    """Return the value of `work`, which is computed once for each key within `sharing_parts`, and every time outside.

    The key must hold all that the value depends on. A thread waits for a value that another has begun.
    """
    entry = _cache.get({}).setdefault(key, _SharedValue())
    with entry.lock:
        if not entry.values:
            entry.values.append(work())
    return entry.values[0]  # type: ignore[no-any-return]


def still_sharing(function: Callable[[Item], Value]) -> Callable[[Item], Value]:
    """Return the function wrapped so that other threads, when they call it, use this thread's cache."""
    cache = _cache.get(None)
    if cache is None:
        return function

    def call(item: Item) -> Value:
        token = _cache.set(cache)
        try:
            return function(item)
        finally:
            _cache.reset(token)

    return call
