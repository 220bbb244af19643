"""A left-looking sparse Cholesky factorisation by tiles, as one CPU kernel.

A diagonal tile holds its columns' multipliers, and on its diagonal the reciprocals of L's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._compat import one_kernel
from jaxns.linalg.indexing import Index, each, pair_numbers, pick, put, take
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
        tile -= jnp.where(_lanes() > k, tile[k] / tile[k, k], 0)[:, None] * tile[k]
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


class _Lists(NamedTuple):
    """One list for each column of tiles. Each item has an index `here` and one `there`."""

    starts: Index
    here: Index
    there: Index

    @staticmethod
    def of(plan: Tiling, owners: np.ndarray, here: np.ndarray, there: np.ndarray) -> _Lists:
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(len(plan.starts)))
        parts = starts, here[order], there[order]  # One more item keeps each from being empty.
        return _Lists(*(np.pad(a, (0, 1)).astype(np.int32) for a in parts))

    def fold(self, j: Array, step: Callable[[Array, Array, Array], Array], a: Array) -> Array:
        def visit(i: Array, a: Array) -> Array:
            return step(pick(self.here, i), pick(self.there, i), a)

        return each(pick(self.starts, j), pick(self.starts, j + 1), visit, a)


@one_kernel
def _eliminate(
    tiles: Array,
    starts: Array,
    rows: Array,
    values: Array,
    given: _Lists,
    earlier: _Lists,
    corner: Array,
) -> Array:
    """Each column is built up in `work`, which has a tile for every row.

    `given` has its values and their places in `work`. `earlier` has the tiles left of its diagonal,
    and the ends of their columns. The columns from `corner` on are left as they are built.
    """

    def column(j: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (tiles, work), start, stop = old, pick(starts, j), pick(starts, j + 1)

        def clear(p: Array, work: Array) -> Array:
            return put(work, pick(rows, p), jnp.zeros_like(work[0]))

        def load(source: Array, place: Array, work: Array) -> Array:
            whole = place.astype(np.uint32)  # Its quotients are mere shifts.
            at = [whole // SIDE**2, whole // SIDE % SIDE, whole % SIDE]
            value = pick(values, source).reshape(1, 1, 1)
            return lax.dynamic_update_slice(work, value, at, allow_negative_indices=False)

        def subtract_earlier(first: Array, end: Array, work: Array) -> Array:
            left = pick(tiles, first)

            def subtract(p: Array, work: Array) -> Array:
                below, row = pick(tiles, p), pick(rows, p)
                product = _total(left[k][:, None] * below[k] for k in range(SIDE))
                return put(work, row, pick(work, row) - product)

            return each(first, end, subtract, work)

        work = given.fold(j, load, each(start, stop, clear, work))
        work = earlier.fold(j, subtract_earlier, work)
        identity = (_lanes()[:, None] == _lanes()).astype(work.dtype)
        pivot = jnp.where(j < corner, _pivoted(pick(work, j)), identity)

        def divide(p: Array, tiles: Array) -> Array:
            return put(tiles, p, _forward(pivot, pick(work, pick(rows, p))))

        return each(start + (j < corner), stop, divide, put(tiles, start, pivot)), work

    work = jnp.zeros((len(starts) - 1, SIDE, SIDE), tiles.dtype)
    return each(0, len(work), column, (tiles, work))[0]


@one_kernel
def _substitute(tiles: Array, starts: Array, rows: Array, x: Array) -> Array:
    """Each sweep writes to another array than it solves for, or XLA would copy that each time."""

    def down(j: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, ys), start = old, pick(starts, j)
        ys = put(ys, j, _forward(pick(tiles, start), pick(x, j)[:, None])[:, 0])
        y = pick(ys, j)  # Read back, or XLA would compute it from a copy of x.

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


def _with_corner(tiles: Array, count: int, stop: int) -> Array:
    """Factorises the last `count` columns, whose tiles end at `stop`, as a dense matrix."""
    j, i = np.triu_indices(count)
    numbers = stop - len(i) + pair_numbers(count, j, i)
    whole = take(tiles, numbers).swapaxes(1, 2).reshape(count * SIDE, -1)
    upper = lax.linalg.cholesky(whole.T, symmetrize_input=False).T.reshape(count, SIDE, count, SIDE)
    own = upper[np.arange(count), :, np.arange(count)]
    roots = jnp.diagonal(own, axis1=1, axis2=2)[..., None]
    pivots = jnp.where(np.eye(SIDE, dtype=bool), 1, own) / roots
    return tiles.at[stop - len(i) : stop].set(upper[j, :, i]).at[np.diag(numbers)].set(pivots)


def factor(
    plan: Tiling, entries: tuple[np.ndarray, np.ndarray], values: Array, room: Array
) -> tuple[Array, Array]:
    """L, in this `room`, and whether the matrix with these `values` has one."""
    every, columns = np.arange(SIDE * (len(plan.starts) - 1)), plan.columns
    padding = every[len(plan.places) :]  # It has ones on the diagonal.
    column, row = np.sort([np.r_[plan.places[index], padding] for index in entries], axis=0)
    places = (row // SIDE * SIDE + column % SIDE) * SIDE + row % SIDE
    corner = np.int32(len(plan.starts) - 1 - plan.corner)
    (below,) = np.nonzero((plan.rows > columns) & (columns < corner))
    tiles = _eliminate(
        room,
        plan.starts,
        plan.rows,
        jnp.pad(values, (0, len(padding)), constant_values=1),
        _Lists.of(plan, column // SIDE, np.arange(len(row)), places),
        _Lists.of(plan, plan.rows[below], below, plan.starts[columns[below] + 1]),
        corner,
    )
    if plan.corner:
        tiles = _with_corner(tiles, plan.corner, len(plan.rows))
    reciprocals = jnp.diagonal(take(tiles, plan.starts[:-1]), axis1=1, axis2=2)
    return tiles, jnp.all((reciprocals > 0) & (reciprocals < jnp.inf))


def solve(plan: Tiling, tiles: Array, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""
    x = jnp.pad(take(b, np.argsort(plan.places)), (0, -b.size % SIDE)).reshape(-1, SIDE)
    x = _substitute(tiles, plan.starts, plan.rows, x)
    return take(x.ravel(), plan.places)
