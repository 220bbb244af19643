"""S + CᵀMC, where S can be factorised and C has few rows."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, branch, norm, where
from jaxns._hardware import float_range
from jaxns.linalg import costs, dense
from jaxns.linalg.indexing import take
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
_MILD = 1e3


class Rows(NamedTuple):
    """C, in the forms that are worth keeping from one factorisation to the next."""

    matrix: Array
    norm: Array
    coarse: Array  # C over its norm, in float32.
    squares: Array  # Of those entries.

    @staticmethod
    def of(matrix: Array) -> Rows:
        size = jnp.maximum(norm(matrix), float_range(matrix.dtype).tiny)
        coarse = (matrix / size).astype(jnp.float32)
        return Rows(matrix, size, coarse, coarse**2)

    def coarsely(self, form: Operator, weights: Array) -> Array:
        """`form`, which is linear in the weights and quadratic in C, within float32's range."""
        largest = jnp.maximum(jnp.max(weights), float_range(weights.dtype).tiny)
        result = form((weights / largest).astype(jnp.float32))
        return result.astype(weights.dtype) * (largest * self.norm**2)


def _gram(rows: Rows, weights: Array, leverages: Array) -> Array:
    """C·diag(weights)·Cᵀ, or nearly that from a few columns."""
    count, size = rows.matrix.shape
    room, needed = _KEPT * count, leverages > _NEGLIGIBLE

    def in_float32() -> Array:
        present = where(leverages > 0, weights, 0)  # A column of zeros may have any weight.
        return rows.coarsely(functools.partial(dense.gram, rows.coarse), present)

    def from_few() -> Array:
        (kept,) = jnp.nonzero(needed, size=room, fill_value=0)
        own = where(jnp.arange(room) < jnp.sum(needed), take(weights, kept), 0)
        return dense.gram(take(rows.matrix, kept, axis=1), own)

    def from_all() -> Array:
        is_mild = jnp.sum(leverages) < _MILD * count
        return lax.cond(is_mild, in_float32, lambda: dense.gram(rows.matrix, weights))

    few = (jnp.sum(needed) <= room) & (jnp.sum(where(needed, 0, leverages)) < _LEFT_OUT * count)
    return branch(room < size and few, from_few, from_all)


def _root(weights: Array) -> tuple[Array, Operator, Operator]:
    """M's diagonal, and products of a row with R and with Rᵀ, where M = RRᵀ."""
    size = jnp.abs(weights if weights.ndim == 1 else jnp.diag(weights))
    if weights.ndim == 1:
        return size, lambda y: y * jnp.sqrt(size), lambda y: y * jnp.sqrt(size)
    info = jnp.finfo(size.dtype)
    root, semidefinite = dense.dense(weights).factor(
        size.size * info.eps * size + float_range(size.dtype).tiny ** 0.5
    )
    root = where(semidefinite, root, jnp.diag(jnp.sqrt(size)))
    return size, lambda y: y @ root.T, lambda y: y @ root


def woodbury(base: Matrix, is_diagonal: bool, rows: Rows, weights: Array, free: Operator) -> Matrix:
    """`base` is S, and `weights` is M or its diagonal. `free` masks C's columns.

    An indefinite M is replaced by the magnitudes on its diagonal.
    """
    info, c, (size, root, transposed) = jnp.finfo(weights.dtype), rows.matrix, _root(weights)
    diagonal = free(rows.coarsely(lambda size: size @ rows.squares, size))

    def factor(extra: Array) -> tuple[tuple[Any, Array], Array]:
        factors, positive = base.factor(extra + info.eps**_FLOOR * diagonal)
        if is_diagonal:
            reciprocals = free(base.solve(factors, jnp.ones_like(diagonal)))
            gram = _gram(rows, reciprocals, diagonal * reciprocals)
        else:
            gram = jax.vmap(lambda row: base.solve(factors, free(row)))(c) @ c.T
        capacitance = root(root(gram).T)
        upper, also = dense.dense(capacitance).factor(1 + 8 * info.eps * jnp.diag(capacitance))
        return (factors, upper), positive & also

    def solve(factors: tuple[Any, Array], b: Array) -> Array:
        y = root(c @ base.solve(factors[0], free(b)))
        y = transposed(dense.substitute(factors[1], y))
        return base.solve(factors[0], b - free(y @ c))

    return Matrix(base.diagonal + diagonal, factor, solve)


def seconds(count: int, size: int, separable: bool) -> float:
    """For one factorisation with `count` rows and two solves, beside the solves with S."""
    prices = costs.current()
    root = 0 if separable else 4 * prices.flop * count**3 + dense.seconds(count)
    gram = count * size * (1.5 * prices.flop * count + 4 * prices.entry)
    return gram + dense.seconds(count) + root
