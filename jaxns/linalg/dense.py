"""Cholesky factorisation of a dense matrix."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxns._arrays import Operator
from jaxns.linalg import costs
from jaxns.linalg.matrix import Matrix, by_groups


def entries(product: Operator, like: Array, largest: int) -> Array:
    """The matrix itself."""
    index = jnp.arange(like.size, dtype=jnp.int32)
    return by_groups(product, index, like.size, like.dtype, largest)


def dense(matrix: Array) -> Matrix:
    def factor(extra: Array) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(matrix + jnp.diag(extra), symmetrize_input=False)
        return lower, jnp.all(jnp.diag(lower) > 0)

    return Matrix(jnp.diag(matrix), factor, lambda lower, b: cho_solve((lower, True), b))


def seconds(size: int) -> float:
    """For one factorisation and two solves."""
    return costs.FLOP * size**3 / 2 + 10 * costs.ENTRY * size**2
