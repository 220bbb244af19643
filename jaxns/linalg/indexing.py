"""Indexing by known arrays, without the arithmetic that `jax.numpy` spends on every index."""

from __future__ import annotations

import numpy as np
from jax import Array, lax

Index = np.ndarray | Array
_ENTRIES = lax.ScatterDimensionNumbers((), (0,), (0,))


def _column(index: Index) -> Index:
    return index.astype(np.int32).reshape(-1, 1)


def pick(table: Index, i: Array) -> Array:
    """`table[i]`. A table of indices is narrowed to 32 bits."""
    table = table.astype(np.int32) if table.dtype.kind == "i" else table
    return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)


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
