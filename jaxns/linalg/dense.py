"""Cholesky factorisation of a dense matrix."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxns._arrays import Operator
from jaxns.linalg import costs
from jaxns.linalg.matrix import Matrix, by_groups

# A chunk has about this many entries, but enough columns for a product to run at full speed.
_CHUNK, _LEAST_COLUMNS = 2**15, 500
# Smaller products gain less from symmetry than they lose by being split.
_HALVED = 128


def entries(product: Operator, like: Array, largest: int) -> Array:
    """The matrix itself."""
    index = jnp.arange(like.size, dtype=jnp.int32)
    return by_groups(product, index, like.size, like.dtype, largest)


def gram(a: Array, weights: Array) -> Array:
    """A·diag(weights)·Aᵀ, in chunks that fit in the cache. Symmetry saves up to a quarter."""
    size, columns = a.shape
    count = -(-a.size // max(_CHUNK, _LEAST_COLUMNS * size))
    length, half = -(-columns // count), size // 2 if size >= _HALVED else 0

    def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(i * length, columns - length)  # The last overlaps the one before it.
        chunk, w = (lax.dynamic_slice_in_dim(b, start, length, b.ndim - 1) for b in (a, weights))
        scaled = chunk * jnp.where(start + jnp.arange(length) >= i * length, w, 0).astype(a.dtype)
        return sums[0] + scaled[:half] @ chunk[:half].T, sums[1] + scaled[half:] @ chunk.T

    zeros = jnp.zeros((half, half), a.dtype), jnp.zeros((size - half, size), a.dtype)
    corner, bottom = lax.fori_loop(0, count, add, zeros)
    return jnp.block([[corner, bottom[:, :half].T], [bottom]])


def dense(matrix: Array) -> Matrix:
    def factor(extra: Array) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(matrix + jnp.diag(extra), symmetrize_input=False)
        return lower, jnp.all(jnp.diag(lower) > 0)

    return Matrix(jnp.diag(matrix), factor, lambda lower, b: cho_solve((lower, True), b))


def seconds(size: int) -> float:
    """For one factorisation and two solves."""
    return costs.FLOP * size**3 / 2 + 10 * costs.ENTRY * size**2
