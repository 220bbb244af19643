"""The programs that are kept between calls. The least recently used give way to new ones.

They are bounded by their size. XLA maps memory for each kernel, and Linux lets a process have
only 65,530 maps.
"""

from __future__ import annotations

import collections
import functools
import gc
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxns._internals import clear_with_jax

# In compiled equations, which then take up to about 30,000 maps.
_ROOM = 62_000
# The weight of an entry that states none.
_ENTRY = 1000
# Programs are held by cycles, which are collected whenever this weight has been dropped.
_COLLECTED = _ROOM // 10

T = TypeVar("T")


class _Store:
    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock, self._dropped = threading.RLock(), 0.0

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """An entry may have a `weight`. Whoever adds to that must `trim`."""
        with self._lock:
            if (found := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return found
        built = build()
        with self._lock:
            found = self._entries.setdefault(key, built)
        self.trim()
        return found

    def trim(self) -> None:
        with self._lock:
            weights = [getattr(entry, "weight", _ENTRY) for entry in self._entries.values()]
            while sum(weights) > _ROOM and len(weights) > 1:
                self._entries.popitem(last=False)
                self._dropped += weights.pop(0)
            if self._dropped >= _COLLECTED:
                self._dropped = 0.0
                gc.collect()

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()


_store = _Store()
clear_with_jax(_store)
get, trim = _store.get, _store.trim


def cached(build: Callable[..., T]) -> Callable[..., T]:
    """Keeps what `build` makes of each set of arguments."""
    return functools.wraps(build)(lambda *key: get((build, *key), lambda: build(*key)))
