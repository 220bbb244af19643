"""S + CᵀMC, where S can be factorised and C has few rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxns._arrays import Operator
from jaxns.linalg import costs, dense
from jaxns.linalg.matrix import Matrix

# The identity divides by S and cancels what that magnifies. So S is raised to this power of the
# rounding unit, times the diagonal of CᵀMC.
_FLOOR = 0.75
# Where S is diagonal, a column that changes the capacitance matrix by less than this is left out
# of it, if all such columns change each of its eigenvalues by less than the second, on average.
_NEGLIGIBLE, _LEFT_OUT = 0.01, 0.05
# The columns that are kept, for each row.
_KEPT = 3
# While its eigenvalues average less than this, float32 gives it to three digits in half the time.
_MILD, _RANGE = 1e3, 1e20


class Rows(NamedTuple):
    """C, in the forms that are worth keeping from one factorisation to the next."""

    matrix: Array
    squares: Array
    chunks: Array
    coarse: Array  # The chunks in float32.
    fits: Array  # Their products are within its range.

    @staticmethod
    def of(matrix: Array) -> Rows:
        chunks, size = dense.in_chunks(matrix), jnp.vdot(matrix, matrix)
        fits = (size > 1 / _RANGE) & (size < _RANGE)
        return Rows(matrix, matrix**2, chunks, chunks.astype(jnp.float32), fits)


def _gram(rows: Rows, weights: Array, leverages: Array) -> Array:
    """C·diag(weights)·Cᵀ, or nearly that from a few columns."""
    count, size = rows.matrix.shape
    room, needed = _KEPT * count, leverages > _NEGLIGIBLE

    def in_float32() -> Array:
        largest = jnp.max(weights)
        return dense.gram(rows.coarse, weights / largest).astype(weights.dtype) * largest

    def from_few() -> Array:
        (kept,) = jnp.nonzero(needed, size=min(room, size), fill_value=size)
        columns = rows.matrix.at[:, kept].get(mode="fill", fill_value=0)
        return (columns * weights.at[kept].get(mode="clip")) @ columns.T

    few = (jnp.sum(needed) <= room) & (jnp.sum(jnp.where(needed, 0, leverages)) < _LEFT_OUT * count)
    way = jnp.where(few, 2, (jnp.sum(leverages) < _MILD * count) & rows.fits)
    return lax.switch(way, [lambda: dense.gram(rows.chunks, weights), in_float32, from_few])


def woodbury(base: Matrix, is_diagonal: bool, rows: Rows, weights: Array, free: Operator) -> Matrix:
    """`base` is S, and `weights` is M, which should be semidefinite. `free` masks C's columns."""
    info, size, c = jnp.finfo(weights.dtype), jnp.abs(jnp.diag(weights)), rows.matrix
    root, semidefinite = dense.dense(weights).factor(len(c) * info.eps * size + info.tiny**0.5)
    root = jnp.where(semidefinite, root, jnp.diag(jnp.sqrt(size)))
    diagonal = free(size @ rows.squares)

    def factor(extra: Array) -> tuple[tuple[Any, Array], Array]:
        factors, positive = base.factor(extra + info.eps**_FLOOR * diagonal)
        if is_diagonal:
            reciprocals = free(base.solve(factors, jnp.ones_like(diagonal)))
            gram = _gram(rows, reciprocals, diagonal * reciprocals)
        else:
            gram = jax.vmap(lambda row: base.solve(factors, free(row)))(c) @ c.T
        capacitance = root.T @ gram @ root
        lower, also = dense.dense(capacitance).factor(1 + 8 * info.eps * jnp.diag(capacitance))
        return (factors, lower), positive & also

    def solve(factors: tuple[Any, Array], b: Array) -> Array:
        y = (c @ base.solve(factors[0], free(b))) @ root
        y = root @ cho_solve((factors[1], True), y)
        return base.solve(factors[0], b - free(y @ c))

    return Matrix(base.diagonal + diagonal, factor, solve)


def seconds(count: int, size: int) -> float:
    """For one factorisation with `count` rows and two solves, beside the solves with S."""
    flops = 2 * count**2 * size + 4 * count**3
    return costs.FLOP * flops + 5 * costs.ENTRY * count * size + 2 * dense.seconds(count)
