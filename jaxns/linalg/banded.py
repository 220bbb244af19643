"""A narrow band: LDLᵀ by rows on a CPU, cyclic reduction on an accelerator, LAPACK on the host."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import blas, lapack

from jaxns import _hardware as hardware
from jaxns._arrays import Operator
from jaxns.interpreter import CALL, Kernel, Type
from jaxns.linalg import costs, cyclic, routine
from jaxns.linalg.matrix import Matrix

# Older XLA runs the scan over a wider band as several kernels for each row.
MAX_WIDTH = 8
# Those of one level of cyclic reduction, in a factorisation and two solves, for each diagonal.
_KERNELS = 10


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
    """The scans carry scalars, which stay in registers."""

    def forward(pending: list[Array], row: tuple[Array, Array]) -> tuple[list[Array], Array]:
        y = row[0] - pending[0]
        return [a + m * y for a, m in zip([*pending[1:], zero], row[1], strict=True)], y

    def backward(later: list[Array], row: tuple[Array, Array]) -> tuple[list[Array], Array]:
        x = row[0] - sum(map(jnp.multiply, row[1][::-1], later[::-1]))
        return [x, *later[:-1]], x

    (pivots, lower), zero = factors, jnp.zeros_like(b[0])
    y = lax.scan(forward, [zero] * lower.shape[1], (b, lower))[1]
    return lax.scan(backward, [zero] * lower.shape[1], (y / pivots, lower), reverse=True)[1]


@dataclasses.dataclass(frozen=True)
class _Factor:
    """Gives D and the band of L, the factors of cyclic reduction, and whether the matrix has any.

    Each platform must return the same arrays, so it leaves zeros for the other's factors.
    """

    equations = 100

    def results(self, rows: Type) -> list[Type]:
        (size, width), dtype = (rows.shape[0], rows.shape[1] - 1), rows.dtype
        shapes = (size,), (size, width), *[(-(-size // width), width, width)] * 3
        return [*(Type(shape, dtype) for shape in shapes), Type((), np.dtype(bool))]

    def _zeros(self, rows: Array) -> list[Array]:
        return [jnp.zeros(*t) for t in self.results(Type(rows.shape, rows.dtype))]

    def compiled(self, rows: Array) -> list[Array]:
        factors, positive = cyclic.factor(rows)
        return [*self._zeros(rows)[:2], *factors, positive]

    def on_cpu(self, rows: Array) -> list[Array]:
        factors, positive = _factor(rows)
        return [*factors, *self._zeros(rows)[2:-1], positive]

    def on_host(self, rows: Type) -> Kernel:
        factorise = lapack.get_lapack_funcs("pbtrf", dtype=rows.dtype)
        zeros = [np.broadcast_to(t.dtype.type(0), t.shape) for t in self.results(rows)[2:-1]]

        def factor(rows: np.ndarray) -> list[Any]:
            columns = np.zeros(rows.shape, rows.dtype)
            for k, diagonal in enumerate(rows.T[::-1]):
                columns[: max(len(rows) - k, 0), k] = diagonal[k:]
            lower, failed = factorise(columns.T, lower=True, overwrite_ab=True)
            roots = np.full_like(lower[0], np.nan) if failed else lower[0]
            return [roots**2, (lower[1:] / roots).T, *zeros, np.all(roots > 0)]

        return Kernel(factor, 20 * CALL + 40 * costs.CPU.entry * rows.shape[0])


@dataclasses.dataclass(frozen=True)
class _Solve:
    equations = 100

    def results(self, *operands: Type) -> list[Type]:
        return [operands[-1]]

    def compiled(self, *operands: Array) -> list[Array]:
        return [cyclic.solve(cyclic.Factors(*operands[2:-1]), operands[-1])]

    def on_cpu(self, pivots: Array, lower: Array, *rest: Array) -> list[Array]:
        return [_solve((pivots, lower), rest[-1])]

    def on_host(self, *operands: Type) -> Kernel:
        (size, width), dtype = operands[1]
        substitute = blas.get_blas_funcs("tbsv", dtype=dtype)

        def solve(pivots: np.ndarray, lower: np.ndarray, *rest: np.ndarray) -> list[np.ndarray]:
            band = np.empty((width + 1, size), dtype, "F")
            band[1:] = lower.T
            y = substitute(width, band, rest[-1], lower=True, diag=True) / pivots
            return [substitute(width, band, y, lower=True, trans=True, diag=True)]

        return Kernel(solve, 10 * CALL + 10 * costs.CPU.entry * size)


def banded(product: Operator, like: Array, width: int) -> Matrix:
    if width == 0:
        diagonal = product(jnp.ones_like(like))
        return Matrix(
            diagonal, lambda e: (diagonal + e, jnp.all(diagonal + e > 0)), lambda d, b: b / d
        )
    *below, diagonal = _diagonals(product, like, width)

    def factor(extra: Array) -> Any:
        *factors, positive = routine.call(_Factor(), jnp.stack([*below, diagonal + extra], axis=1))
        return factors, positive

    return Matrix(diagonal, factor, lambda factors, b: routine.call(_Solve(), *factors, b)[0])


def seconds(size: int, width: int) -> float:
    """For one factorisation and two solves."""
    prices, levels = costs.current(), size.bit_length()
    sweeps = 6 * prices.entry * size * (width + 1) ** 2
    if hardware.current().is_cpu or not width:
        return sweeps
    return levels * (sweeps + _KERNELS * (width + 1) * prices.launch)
