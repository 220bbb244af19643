"""Block cyclic reduction: a Cholesky factorisation of a band in log n steps.

The band is a block tridiagonal matrix. Level k eliminates the blocks whose number, from one, is an
odd multiple of 2^k. Every level works on whole arrays under a mask, so it is one loop's body.
The blocks are tiny, so their arithmetic is written out entry by entry, which XLA fuses.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Factors(NamedTuple):
    """For each block: L, and L⁻¹ times its couplings to the neighbours it had when eliminated."""

    lower: Array
    left: Array
    right: Array


def _moved(a: Array, by: Array) -> Array:
    """Block i of the result is block i − `by` of `a`, or zero."""
    source = jnp.arange(len(a), dtype=jnp.int32) - by
    return jnp.where(((source >= 0) & (source < len(a)))[:, None, None], jnp.roll(a, by, 0), 0)


def _level(k: Array, count: int) -> tuple[Array, Array]:
    """The distance between neighbours, and which blocks are eliminated."""
    stride, number = jnp.left_shift(1, k), jnp.arange(1, count + 1, dtype=jnp.int32)
    return stride, ((number & -number) == stride)[:, None, None]


def _product(a: Array, b: Array) -> Array:
    return jnp.sum(a[..., None] * b[:, None], axis=2)


def _cholesky(a: Array) -> Array:
    columns, below = [], np.tri(a.shape[1], dtype=bool)
    for k in range(a.shape[1]):
        columns.append(jnp.where(below[:, k], a[:, :, k], 0) / jnp.sqrt(a[:, k, k, None]))
        a -= columns[-1][:, :, None] * columns[-1][:, None]
    return jnp.stack(columns, axis=2)


def _substitute(lower: Array, b: Array, transpose: bool = False) -> Array:
    triangle, order = lower.mT if transpose else lower, -1 if transpose else 1
    rows = []
    for k in range(lower.shape[1])[::order]:
        rows.append(b[:, k] / triangle[:, k, k, None])
        b -= triangle[:, :, k, None] * rows[-1][:, None]
    return jnp.stack(rows[::order], axis=1)


@jax.jit
def factor(rows: Array) -> tuple[Factors, Array]:
    """`rows[i]` is H[i, i − width], ..., H[i, i]. Returns the factors, and whether they exist."""
    width = rows.shape[1] - 1
    filler = jnp.zeros((-len(rows) % width, width + 1), rows.dtype).at[:, -1].set(1)
    blocks = jnp.concatenate([rows, filler]).reshape(-1, width, width + 1)
    i, j = np.indices((width, width))
    diagonal = blocks[:, np.maximum(i, j), width - abs(i - j)]
    coupling = jnp.where(j >= i, blocks[:, i, abs(j - i)], 0)  # To the neighbour on the left.

    def reduce(k: Array, old: tuple[Array, Array, Factors]) -> tuple[Array, Array, Factors]:
        (diagonal, coupling, factors), (stride, now) = old, _level(k, len(blocks))
        lower = _cholesky(diagonal)
        left, right = (
            jnp.where(now, _substitute(lower, side), 0)
            for side in (coupling, _moved(coupling, -stride).mT)
        )
        diagonal -= _moved(_product(left.mT, left), -stride) + _moved(
            _product(right.mT, right), stride
        )
        factors = Factors(*map(jnp.where, [now] * 3, (lower, left, right), factors))
        return diagonal, -_moved(_product(right.mT, left), stride), factors

    start = diagonal, coupling, Factors(diagonal, coupling, coupling)
    factors = lax.fori_loop(np.int32(0), np.int32(len(blocks).bit_length()), reduce, start)[2]
    return factors, jnp.all(jnp.diagonal(factors.lower, axis1=1, axis2=2) > 0)


@jax.jit
def solve(factors: Factors, b: Array) -> Array:
    (lower, left, right), (count, width, _) = factors, factors.lower.shape
    levels = np.int32(count.bit_length())

    def forward(k: Array, x: Array) -> Array:
        stride, now = _level(k, count)
        y = jnp.where(now, _substitute(lower, x), 0)
        return jnp.where(
            now,
            y,
            x - _moved(_product(left.mT, y), -stride) - _moved(_product(right.mT, y), stride),
        )

    def backward(k: Array, x: Array) -> Array:
        stride, now = _level(levels - 1 - k, count)
        rest = x - _product(left, _moved(x, stride)) - _product(right, _moved(x, -stride))
        return jnp.where(now, _substitute(lower, rest, transpose=True), x)

    x = jnp.pad(b, (0, count * width - b.size)).reshape(count, width, 1)
    for sweep in (forward, backward):
        x = lax.fori_loop(np.int32(0), levels, sweep, x)
    return x.ravel()[: b.size]
