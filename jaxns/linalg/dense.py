"""Cholesky factorisation of a dense matrix."""

from __future__ import annotations

from typing import Any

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


def in_chunks(a: Array) -> Array:
    """A matrix with long rows, as a stack of pieces that each fit in the cache."""
    count = -(-a.size // max(_CHUNK, _LEAST_COLUMNS * len(a)))
    pieces = jnp.pad(a, [(0, 0), (0, -a.shape[1] % count)]).reshape(len(a), count, -1)
    return pieces.swapaxes(0, 1)


def gram(chunks: Array, weights: Array) -> Array:
    """A·diag(weights)·Aᵀ, from `in_chunks(A)`. A large one leaves out a quarter, by symmetry."""
    count, size, length = chunks.shape
    half = size // 2 if size >= _HALVED else 0

    def add(sums: tuple[Array, Array], part: tuple[Array, Array]) -> Any:
        a, scaled = part[0], part[0] * part[1]
        return (sums[0] + scaled[:half] @ a[:half].T, sums[1] + scaled[half:] @ a.T), None

    weights = jnp.pad(weights, (0, count * length - weights.size)).reshape(count, length)
    zeros = jnp.zeros((half, half), chunks.dtype), jnp.zeros((size - half, size), chunks.dtype)
    corner, bottom = lax.scan(add, zeros, (chunks, weights.astype(chunks.dtype)))[0]
    return jnp.block([[corner, bottom[:, :half].T], [bottom]])


def dense(matrix: Array) -> Matrix:
    def factor(extra: Array) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(matrix + jnp.diag(extra), symmetrize_input=False)
        return lower, jnp.all(jnp.diag(lower) > 0)

    return Matrix(jnp.diag(matrix), factor, lambda lower, b: cho_solve((lower, True), b))


def seconds(size: int) -> float:
    """For one factorisation and two solves."""
    return costs.FLOP * size**3 / 2 + 10 * costs.ENTRY * size**2
