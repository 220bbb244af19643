"""Indexing by known arrays, without the arithmetic that `jax.numpy` spends on every index."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array, lax

T = TypeVar("T")
Index = np.ndarray | Array
_ENTRIES = lax.ScatterDimensionNumbers((), (0,), (0,))


def _column(index: Index) -> Index:
    return index.astype(np.int32).reshape(-1, 1)


def pair_numbers(size: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """A symmetric table of each pair's place in (i, j). Pairs that are not there get its length."""
    numbers = np.full((size, size), len(i))
    numbers[i, j] = numbers[j, i] = np.arange(len(i))
    return numbers


def pick(table: Index, i: Array) -> Array:
    """`table[i]`. A table of indices is narrowed to 32 bits."""
    table = table.astype(np.int32) if table.dtype.kind == "i" else table
    return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)


def put(table: Array, i: Array, value: Array) -> Array:
    """With `table[i]` replaced."""
    return lax.dynamic_update_index_in_dim(table, value, i, 0, allow_negative_indices=False)


def each(start: int | Array, stop: int | Array, step: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop` with a 32-bit index, and always as a `while`."""
    first = lax.convert_element_type(start, np.int32), state
    return lax.while_loop(lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), first)[1]


def take(a: Index, index: Index, axis: int = 0) -> Array:
    """`np.take`, for indices that are in range."""
    sizes = [1 if i == axis else size for i, size in enumerate(a.shape)]
    others = tuple(i for i in range(a.ndim) if i != axis)
    numbers = lax.GatherDimensionNumbers(others, (axis,), (axis,))
    taken = lax.gather(a, _column(index), numbers, sizes, mode="promise_in_bounds")
    return taken.reshape(*a.shape[:axis], *index.shape, *a.shape[axis + 1 :])


def add_at(a: Array, index: Index, values: Array) -> Array:
    """`np.add.at` on a vector. Indices beyond its end are dropped."""
    return lax.scatter_add(a, _column(index), values.ravel(), _ENTRIES, mode="drop")


def subtract_at(a: Array, index: Index, values: Array) -> Array:
    return lax.scatter_sub(a, _column(index), values.ravel(), _ENTRIES, mode="drop")
