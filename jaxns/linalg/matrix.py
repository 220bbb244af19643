"""What every direct solver offers, and how its matrix is made positive definite."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, blank

# Entries of intermediate results held at once while multiplying by many vectors.
_CHUNK = 2**20
# Eightfold shifts that span every float64 scale that matters.
_MAX_SHIFTS = 40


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


def rounding(matrix: Matrix) -> Array:
    """What keeps a semidefinite matrix so, in spite of rounding, when added to its diagonal."""
    return 8 * jnp.finfo(matrix.diagonal.dtype).eps * jnp.abs(matrix.diagonal)


def invert(matrix: Matrix, previous: Array, ridge: Array) -> tuple[Operator, Array]:
    """The inverse of the matrix plus a shift that makes it positive definite, and that shift."""
    margin = rounding(matrix)
    least = jnp.maximum(ridge, jnp.min(margin))

    def attempt(old: _Attempt) -> _Attempt:
        grown = jnp.maximum(8 * old.shift, jnp.maximum(least, -2 * jnp.min(matrix.diagonal)))
        shift = jnp.where(old.tries == 0, old.shift, grown)
        factors, positive = factor(margin + shift)
        return _Attempt(factors, positive, shift, old.tries + 1)

    factor = jax.jit(matrix.factor)  # Traced once, for both its shapes and the loop.
    relaxed = jnp.where(previous > 8 * least, previous / 16, 0)
    done = lax.while_loop(
        lambda a: ~a.positive & (a.tries < _MAX_SHIFTS),
        attempt,
        _Attempt(blank(factor, margin)[0], jnp.asarray(False), relaxed, jnp.int32(0)),
    )
    return lambda b: matrix.solve(done.factors, b), jnp.where(done.positive, done.shift, 0)


def by_groups(product: Operator, groups: Array, count: int, dtype: Any, largest: int) -> Array:
    """Row g is the sum of the columns in group g. `largest` is the size of `product`'s values."""
    chunks = min(-(-count * largest // _CHUNK), count)
    numbers = jnp.arange(-(-count // chunks) * chunks, dtype=groups.dtype)
    sums = jax.vmap(lambda group: product((groups == group).astype(dtype)))
    if chunks == 1:
        return sums(numbers)
    return lax.map(sums, numbers.reshape(chunks, -1)).reshape(len(numbers), -1)[:count]
