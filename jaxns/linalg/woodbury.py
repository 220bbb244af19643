"""S + CᵀMC, where S can be factorised and C has few rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.linalg import costs, dense
from jaxns.linalg.matrix import Matrix

# The identity divides by S and cancels what that magnifies. So S is raised to this power of the
# rounding unit, times the diagonal of CᵀMC.
_FLOOR = 0.75


class _Factors(NamedTuple):
    sparse: Any
    capacitance: Any


def woodbury(base: Matrix, rows: Array, squares: Array, weights: Array) -> Matrix:
    """`base` is S, `rows` is C, and `weights` is M, which should be positive semidefinite."""
    eps, size = jnp.finfo(rows.dtype).eps, jnp.abs(jnp.diag(weights))
    ridge = len(rows) * eps * size + jnp.finfo(rows.dtype).tiny ** 0.5
    root, semidefinite = dense.dense(weights).factor(ridge)
    root = jnp.where(semidefinite, root, jnp.diag(jnp.sqrt(size)))
    diagonal = size @ squares
    capacitance = dense.dense(weights)

    def factor(extra: Array) -> tuple[_Factors, Array]:
        factors, positive = base.factor(extra + eps**_FLOOR * diagonal)
        gram = jax.vmap(base.solve, (None, 0))(factors, rows) @ rows.T
        middle = root.T @ gram @ root
        lower, also = dense.dense(middle).factor(1 + 8 * eps * jnp.diag(middle))
        return _Factors(factors, lower), positive & also

    def solve(factors: _Factors, b: Array) -> Array:
        y = (rows @ base.solve(factors.sparse, b)) @ root
        y = root @ capacitance.solve(factors.capacitance, y)
        return base.solve(factors.sparse, b - y @ rows)

    return Matrix(base.diagonal + diagonal, factor, solve)


def seconds(count: int, size: int) -> float:
    """For one factorisation with `count` rows and two solves, beside the solves with S."""
    flops = 2 * count**2 * size + 4 * count**3
    return costs.FLOP * flops + 5 * costs.ENTRY * count * size + 2 * dense.seconds(count)
