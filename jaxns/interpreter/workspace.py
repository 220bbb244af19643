"""Where kernels keep what is dear to rebuild, such as a library's factors, until a task ends."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

_items: contextvars.ContextVar[dict[Hashable, Any]] = contextvars.ContextVar("workspace")


@contextlib.contextmanager
def workspace() -> Iterator[None]:
    """The runs inside it share one. Each thread has its own."""
    token = _items.set(_items.get({}))
    try:
        yield
    finally:
        _items.reset(token)


def from_workspace(key: Hashable, make: Callable[[], T]) -> T:
    items = _items.get()
    return items[key] if key in items else items.setdefault(key, make())
