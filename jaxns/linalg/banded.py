"""A narrow band: LDLᵀ row by row on a CPU, and cyclic reduction on an accelerator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, blank
from jaxns.linalg import costs, cyclic
from jaxns.linalg.matrix import Matrix

# Older XLA runs the scan over a wider band as several kernels for each row.
MAX_WIDTH = 8


def by_platform(*operands: Any, cpu: Callable[..., Any], default: Callable[..., Any]) -> Any:
    return lax.platform_dependent(*operands, cpu=cpu, default=default)


def _diagonals(product: Operator, like: Array, width: int) -> list[Array]:
    """H[i, i − width], ..., H[i, i], read off 2·width + 1 products."""
    index, colours = jnp.arange(like.size, dtype=jnp.int32), 2 * width + 1
    combs = index[None] % colours == jnp.arange(colours, dtype=jnp.int32)[:, None]
    products = jax.vmap(product)(combs.astype(like.dtype))
    return [
        jnp.where(
            index >= k,
            sum(jnp.where(jnp.roll(c, k), p, 0) for c, p in zip(combs, products, strict=True)),
            0,
        )
        for k in range(width, -1, -1)
    ]


def _factor(rows: Array) -> tuple[tuple[Array, Array], Array]:
    def eliminate(window: Array, row: Array) -> tuple[Array, Array]:
        column = window[:, 0]
        rest = window[1:, 1:] - column[1:, None] * (column[None, 1:] / column[0])
        return jnp.concatenate([jnp.concatenate([rest, row[None, :-1]]), row[:, None]], 1), column

    eye = jnp.eye(rows.shape[1], dtype=rows.dtype)
    rows = jnp.concatenate([rows, jnp.tile(eye[-1:], (len(eye), 1))])
    done = lax.scan(eliminate, eye, rows)[1][len(eye) :]
    return (done[:, 0], done[:, 1:] / done[:, :1]), jnp.all(done[:, 0] > 0)


def _solve(factors: tuple[Array, Array], b: Array) -> Array:
    def forward(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = row[0] - pending[0]
        return jnp.pad(pending[1:], (0, 1)) + row[1] * y, y

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[0] - jnp.sum(row[1] * later)
        return jnp.concatenate([x[None], later[:-1]]), x

    pivots, lower = factors
    y = lax.scan(forward, jnp.zeros_like(lower[0]), (b, lower))[1]
    return lax.scan(backward, jnp.zeros_like(lower[0]), (y / pivots, lower), reverse=True)[1]


def banded(product: Operator, like: Array, width: int) -> Matrix:
    if width == 0:
        diagonal = product(jnp.ones_like(like))
        return Matrix(
            diagonal, lambda e: (diagonal + e, jnp.all(diagonal + e > 0)), lambda d, b: b / d
        )
    *below, diagonal = _diagonals(product, like, width)

    # Both branches must return the same arrays, so each leaves zeros for the other's factors.
    def in_sequence(rows: Array) -> Any:
        factors, positive = _factor(rows)
        return (factors, blank(cyclic.factor, rows)[0]), positive

    def in_parallel(rows: Array) -> Any:
        factors, positive = cyclic.factor(rows)
        return ((jnp.zeros_like(like), jnp.zeros_like(rows[:, 1:])), factors), positive

    def factor(extra: Array) -> Any:
        rows = jnp.stack([*below, diagonal + extra], axis=1)
        return by_platform(rows, cpu=in_sequence, default=in_parallel)

    def solve(factors: Any, b: Array) -> Array:
        return by_platform(
            b, cpu=lambda b: _solve(factors[0], b), default=lambda b: cyclic.solve(factors[1], b)
        )

    return Matrix(diagonal, factor, solve)


def seconds(size: int, width: int) -> float:
    """For one factorisation and two solves."""
    return 6 * costs.ENTRY * size * (width + 1) ** 2
