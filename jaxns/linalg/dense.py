"""Cholesky factorisation of a dense matrix."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns import _hardware as hardware
from jaxns._arrays import Operator, where
from jaxns.linalg import costs
from jaxns.linalg.indexing import pair_numbers, take
from jaxns.linalg.matrix import Matrix, by_groups

# On a CPU, a chunk has about this many entries, but enough columns to multiply at full speed.
_CHUNK, _LEAST_COLUMNS = 2**15, 500
# Smaller products gain less from symmetry than they lose by being split.
_HALVED = 128
# So many Gram products of one matrix pay for multiplying its rows in pairs.
_MANY = 8


def entries(product: Operator, like: Array, largest: int) -> Array:
    """The matrix itself."""
    index = jnp.arange(like.size, dtype=jnp.int32)
    return by_groups(product, index, like.size, like.dtype, largest)


def gram(a: Array, weights: Array) -> Array:
    """A·diag(weights)·Aᵀ, in chunks that fit. On a CPU, symmetry saves up to a quarter."""
    (size, columns), device = a.shape, hardware.current()
    count = -(-a.size // device.piece(max(_CHUNK, _LEAST_COLUMNS * size)))
    length, half = -(-columns // count), size // 2 if size >= _HALVED and device.is_cpu else 0

    if count == 1 and not half:
        return (a * weights.astype(a.dtype)) @ a.T

    def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(i * length, columns - length)  # The last overlaps the one before it.
        chunk, w = (lax.dynamic_slice_in_dim(b, start, length, b.ndim - 1) for b in (a, weights))
        scaled = chunk * jnp.where(start + jnp.arange(length) >= i * length, w, 0).astype(a.dtype)
        return sums[0] + scaled[:half] @ chunk[:half].T, sums[1] + scaled[half:] @ chunk.T

    zeros = jnp.zeros((half, half), a.dtype), jnp.zeros((size - half, size), a.dtype)
    corner, bottom = lax.fori_loop(0, count, add, zeros)
    return jnp.block([[corner, bottom[:, :half].T], [bottom]])


def grams(a: Array, weights: Array) -> Array:
    """`gram` for each row of weights. Many are one product, with those of the pairs of A's rows."""
    (size, columns), (i, j) = a.shape, np.triu_indices(len(a))
    if len(weights) < _MANY:
        return lax.map(functools.partial(gram, a), weights)
    count = -(-len(i) * columns // hardware.current().piece(_MANY * _CHUNK))
    length = -(-columns // count)

    def add(sums: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        return sums + (take(chunk[0], i) * take(chunk[0], j)) @ chunk[1].T, None

    padded = (jnp.pad(b, [(0, 0), (0, count * length - columns)]) for b in (a, weights))
    chunks = tuple(b.reshape(len(b), count, length).swapaxes(0, 1).astype(a.dtype) for b in padded)
    sums, places = jnp.zeros((len(i), len(weights)), a.dtype), pair_numbers(size, i, j)
    return take(lax.scan(add, sums, chunks)[0].T, places, axis=1)


def substitute(upper: Array, b: Array) -> Array:
    """(UᵀU)⁻¹b."""
    x, lower = lax.expand_dims(b, [1]), upper.T
    for back in (False, True):
        x = lax.linalg.triangular_solve(lower, x, left_side=True, lower=True, transpose_a=back)
    return lax.squeeze(x, [1])


def dense(matrix: Array) -> Matrix:
    """Its factor is U. LAPACK stores matrices by columns, so these transpositions spare copies."""

    def factor(extra: Array) -> tuple[Array, Array]:
        rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
        raised = where(rows == columns, matrix + extra, matrix)
        upper = lax.linalg.cholesky(raised.T, symmetrize_input=False).T
        return upper, upper[-1, -1] > 0  # A failure leaves NaN from there on.

    diagonal = lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])
    return Matrix(diagonal, factor, substitute)


def seconds(size: int) -> float:
    """For one factorisation and two solves."""
    prices = costs.current()
    return prices.flop * size**3 / 2 + 10 * prices.entry * size**2 + prices.pivot * size
