"""A left-looking sparse Cholesky factorisation by tiles, as one CPU kernel.

A diagonal tile holds its columns' multipliers, and on its diagonal the reciprocals of L's.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._compat import one_kernel
from jaxns.linalg.indexing import add_at, each, pick, put, take
from jaxns.linalg.tiling import SIDE, Tiling


def _lanes() -> Array:
    return lax.iota(np.int32, SIDE)


def _diagonal(tile: Array) -> Array:
    return lax.slice(tile.ravel(), [0], [SIDE**2], [SIDE + 1])


def _total(terms: Any) -> Array:
    """A kernel can hold no reduction."""
    first, *rest = terms
    return sum(rest, first)


def _pivoted(tile: Array) -> Array:
    for k in range(SIDE - 1):
        tile -= lax.select(_lanes() > k, tile[k] / tile[k, k], 0 * tile[k])[:, None] * tile[k]
    pivots = _diagonal(tile)[:, None]
    return jnp.where(_lanes()[:, None] == _lanes(), lax.rsqrt(pivots), tile / pivots)


def _forward(pivot: Array, b: Array) -> Array:
    """L⁻¹b, for a diagonal tile and a matrix."""
    for k in range(SIDE - 1):
        b -= jnp.where(_lanes() > k, pivot[k], 0)[:, None] * b[k]
    return _diagonal(pivot)[:, None] * b


def _backward(pivot: Array, b: Array) -> Array:
    """L⁻ᵀb, for a vector."""
    b *= _diagonal(pivot)
    for k in range(SIDE - 1, 0, -1):
        b -= jnp.where(_lanes() < k, pivot[:, k], 0) * b[k]
    return b


@one_kernel
def _eliminate(
    tiles: Array, starts: Array, rows: Array, firsts: Array, lefts: Array, ends: Array
) -> Array:
    """Row j's tiles left of the diagonal are `lefts[firsts[j]:firsts[j + 1]]`."""

    def column(j: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (tiles, work), start, stop = old, pick(starts, j), pick(starts, j + 1)

        def subtract_earlier(q: Array, work: Array) -> Array:
            left = pick(tiles, pick(lefts, q))

            def subtract(p: Array, work: Array) -> Array:
                below, row = pick(tiles, p), pick(rows, p)
                product = _total(left[k][:, None] * below[k] for k in range(SIDE))
                return put(work, row, pick(work, row) - product)

            return each(pick(lefts, q), pick(ends, q), subtract, work)

        work = each(start, stop, lambda p, work: put(work, pick(rows, p), pick(tiles, p)), work)
        work = each(pick(firsts, j), pick(firsts, j + 1), subtract_earlier, work)
        pivot = _pivoted(pick(work, j))

        def divide(p: Array, tiles: Array) -> Array:
            return put(tiles, p, _forward(pivot, pick(work, pick(rows, p))))

        return each(start + 1, stop, divide, put(tiles, start, pivot)), work

    work = jnp.zeros((len(starts) - 1, SIDE, SIDE), tiles.dtype)
    return each(0, len(work), column, (tiles, work))[0]


@one_kernel
def _substitute(tiles: Array, starts: Array, rows: Array, x: Array) -> Array:
    """Each sweep writes to another array than it solves for, or XLA would copy that each time."""

    def down(j: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, ys), start = old, pick(starts, j)
        ys = put(ys, j, _forward(pick(tiles, start), pick(x, j)[:, None])[:, 0])
        y = pick(ys, j)

        def subtract(p: Array, x: Array) -> Array:
            tile, row = pick(tiles, p), pick(rows, p)
            return put(x, row, pick(x, row) - _total(y[k] * tile[k] for k in range(SIDE)))

        return each(start + 1, pick(starts, j + 1), subtract, x), ys

    def up(done: Array, x: Array) -> Array:
        start = pick(starts, j := len(x) - 1 - done)

        def add(p: Array, terms: Array) -> Array:
            return terms + pick(tiles, p) * pick(x, pick(rows, p))

        terms = each(start + 1, pick(starts, j + 1), add, jnp.zeros_like(tiles[0]))
        return put(x, j, _backward(pick(tiles, start), pick(ys, j) - _total(terms.T)))

    x, ys = each(0, len(x), down, (x, jnp.zeros_like(x)))
    return each(0, len(x), up, x)


def factor(
    plan: Tiling, entries: tuple[np.ndarray, np.ndarray], values: Array, size: int
) -> tuple[Array, Array]:
    """L, in a store of this size, and whether the matrix with these `values` has one."""
    every = np.arange(SIDE * (len(plan.starts) - 1))
    padding, columns = every[len(plan.places) :], plan.columns
    positions = plan.position(*(np.r_[plan.places[index], padding] for index in entries))
    values = jnp.pad(values, (0, len(padding)), constant_values=1)
    tiles = add_at(jnp.zeros(size, values.dtype), positions, values).reshape(-1, SIDE, SIDE)

    (below,) = np.nonzero(plan.rows > columns)
    lefts = below[np.argsort(plan.rows[below], kind="stable")]
    firsts = np.searchsorted(plan.rows[lefts], np.arange(len(plan.starts)))
    tables = plan.starts, plan.rows, firsts, np.r_[lefts, 0], plan.starts[np.r_[columns[lefts], 0] + 1]
    store = _eliminate(tiles, *(table.astype(np.int32) for table in tables)).ravel()
    reciprocals = take(store, plan.position(every, every))
    return store, jnp.all((reciprocals > 0) & (reciprocals < jnp.inf))


def solve(plan: Tiling, store: Array, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""
    x = jnp.pad(take(b, np.argsort(plan.places)), (0, -b.size % SIDE)).reshape(-1, SIDE)
    x = _substitute(store.reshape(-1, SIDE, SIDE), plan.starts, plan.rows, x)
    return take(x.ravel(), plan.places)
