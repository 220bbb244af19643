"""What every direct solver offers, and how its matrix is made positive definite."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, blank, where

# Entries of intermediate results held at once while multiplying by many vectors.
_CHUNK = 2**20
# Products with fewer vectors than this are slow, so they may hold up to this many entries.
_ENOUGH, _LARGEST_CHUNK = 16, 2**22
# Eightfold shifts that span every float64 scale that matters.
_MAX_SHIFTS = 40
# Sixteenfold margins, from one unit in the last place, that span what rounding can do.
_MAX_MARGINS = 3


class Matrix(NamedTuple):
    """A symmetric matrix that can be factorised."""

    diagonal: Array
    factor: Callable[[Array], tuple[Any, Array]]  # Adds to the diagonal -> factors, success.
    solve: Callable[[Any, Array], Array]


class _Attempt(NamedTuple):
    factors: Any
    positive: Array
    shift: Array
    tries: Array


def _search(matrix: Matrix, first: Array, grow: Operator, extra: Operator, most: int) -> _Attempt:
    """Factorises with `extra(shift)` on the diagonal, for a shift that grows until that works."""

    def attempt(old: _Attempt) -> _Attempt:
        shift = where(old.tries == 0, old.shift, grow(old.shift))
        factors, positive = factor(extra(shift))
        return _Attempt(factors, positive, shift, old.tries + 1)

    factor = jax.jit(matrix.factor)  # Traced once, for both its shapes and the loop.
    start = _Attempt(blank(factor, matrix.diagonal)[0], jnp.asarray(False), first, jnp.int32(0))
    return lax.while_loop(lambda a: ~a.positive & (a.tries < most), attempt, start)


def invert_semidefinite(matrix: Matrix) -> tuple[Operator, Array]:
    """The inverse with the least margin that rounding needs, and whether one was enough."""
    size = jnp.abs(matrix.diagonal)
    first = jnp.asarray(jnp.finfo(size.dtype).eps, size.dtype)
    done = _search(
        matrix, first, lambda share: 16 * share, lambda share: share * size, _MAX_MARGINS
    )
    return functools.partial(matrix.solve, done.factors), done.positive


def margin(matrix: Matrix) -> Array:
    """What `invert` adds to the diagonal against rounding."""
    return 8 * jnp.finfo(matrix.diagonal.dtype).eps * jnp.abs(matrix.diagonal)


def invert(matrix: Matrix, previous: Array, ridge: Array) -> tuple[Operator, Array]:
    """The inverse of the matrix plus a shift that makes it positive definite, and that shift."""
    least = jnp.maximum(ridge, jnp.min(margin(matrix)))

    def grow(shift: Array) -> Array:
        return jnp.maximum(8 * shift, jnp.maximum(least, -2 * jnp.min(matrix.diagonal)))

    relaxed = where(previous > 8 * least, previous / 16, 0)
    done = _search(matrix, relaxed, grow, lambda shift: margin(matrix) + shift, _MAX_SHIFTS)
    return functools.partial(matrix.solve, done.factors), where(done.positive, done.shift, 0)


def by_groups(product: Operator, groups: Array, count: int, dtype: Any, largest: int) -> Array:
    """Row g is the sum of the columns in group g. `largest` is the size of `product`'s values."""
    at_once = max(_CHUNK // largest, min(_ENOUGH, _LARGEST_CHUNK // largest), 1)
    chunks = -(-count // at_once)
    numbers = jnp.arange(-(-count // chunks) * chunks, dtype=groups.dtype)
    sums = jax.vmap(lambda group: product((groups == group).astype(dtype)))
    if chunks == 1:
        return sums(numbers)
    return lax.map(sums, numbers.reshape(chunks, -1)).reshape(len(numbers), -1)[:count]
