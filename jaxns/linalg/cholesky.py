"""A supernodal sparse Cholesky factorisation, as batches of dense ones.

The factor is one flat array. Its blocks are stored transposed, which is LAPACK's layout.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._compat import unfused
from jaxns.linalg.indexing import add_at, pick, subtract_at, take
from jaxns.linalg.symbolic import Schedule, Shape


def _sweep(
    plan: Schedule, step: Callable[[int, Array, Array], Array], a: Array, down: bool = False
) -> Array:
    """Applies `step(shape's number, batch, a)` to every batch, from the leaves up or `down`."""
    if plan.is_straight:
        numbers = range(len(plan.shapes))[:: -1 if down else 1]
        return functools.reduce(lambda a, number: step(number, jnp.int32(0), a), numbers, a)

    def run(number: int, first: Array, stop: Array, a: Array) -> tuple[Array, Array]:
        return lax.while_loop(
            lambda s: s[0] != stop, lambda s: (s[0] + move, step(number, *s)), (first, a)
        )

    def level(carry: Any, stops: Any) -> Any:
        batches, a = carry
        for number in range(len(plan.shapes)):
            batches[number], a = run(number, batches[number], stops[number], a)
        return (batches, a), None

    limits, move = np.array([shape.batches for shape in plan.shapes], np.int32).T, 1
    if down:
        limits, move = limits[::-1] - 1, -1
    return lax.scan(level, (list(limits[0]), a), limits[1:])[0][1]


def _read(a: Array, start: Array, *shape: int) -> Array:
    size = (int(np.prod(shape)),)
    return lax.dynamic_slice(a, [start], size, allow_negative_indices=False).reshape(shape)


def _write(a: Array, start: Array, values: Array) -> Array:
    return lax.dynamic_update_slice(a, values.ravel(), [start], allow_negative_indices=False)


def _blocks(shape: Shape, batch: Array, store: Array) -> tuple[Array, Array]:
    """A batch's diagonal blocks, and the transposes of the blocks below them."""
    (count, width, depth), start = shape[:3], shape.start + batch * shape.stride
    middle = start + count * width**2
    return _read(store, start, count, width, width).mT, _read(store, middle, count, width, depth)


def factor(plan: Schedule, positions: np.ndarray, values: Array) -> Array:
    """L, for the matrix with these `values` at these `positions`. It has NaNs if there is none."""

    def eliminate(number: int, batch: Array, store: Array) -> Array:
        shape = plan.shapes[number]
        (block, below), start = _blocks(shape, batch, store), shape.start + batch * shape.stride
        lower = lax.linalg.cholesky(block, symmetrize_input=False)
        if not shape.depth:
            return _write(store, start, lower.mT)
        below = lax.linalg.triangular_solve(lower, below.mT, lower=True, transpose_a=True).mT
        store = _write(store, start, jnp.concatenate([lower.mT.ravel(), below.ravel()]))
        i, j = np.triu_indices(shape.depth)
        update = take((below.mT @ below).reshape(shape.size, -1), i * shape.depth + j, axis=1)
        return subtract_at(store, pick(plan.targets[number], batch), update)

    padding = np.setdiff1d(np.arange(plan.size), plan.places)
    store = add_at(
        jnp.zeros(plan.stored, values.dtype),
        np.concatenate([positions, plan.position(padding, padding)]),
        unfused(lambda a: jnp.pad(a, (0, len(padding)), constant_values=1), values),
    )
    return _sweep(plan, eliminate, store)


def solve(plan: Schedule, store: Array, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""

    def substitute(back: bool, number: int, batch: Array, x: Array) -> Array:
        shape = plan.shapes[number]
        lower, below = _blocks(shape, batch, store)
        rows = pick(np.reshape(plan.rows[number], (shape.batches[-1], shape.size, -1)), batch)
        first = shape.first + batch * (shape.size * shape.width)
        y = _read(x, first, shape.size, shape.width)
        if back and shape.depth:
            y -= jnp.einsum("bij,bj->bi", below, take(x, rows))
        y = lax.linalg.triangular_solve(
            lower, y[..., None], left_side=True, lower=True, transpose_a=back
        )[..., 0]
        x = _write(x, first, y)
        if back or not shape.depth:
            return x
        return subtract_at(x, rows, jnp.einsum("bij,bi->bj", below, y))

    x = add_at(jnp.zeros(plan.size + 1, b.dtype), plan.places, b)
    x = _sweep(plan, functools.partial(substitute, False), x)
    return take(_sweep(plan, functools.partial(substitute, True), x, down=True), plan.places)
