"""Conjugate gradients and residuals, and what a few random products tell of a matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, blank, decomposed, hashed_uniform, norm, scalar, where
from jaxns._hardware import float_range
from jaxns.linalg.indexing import put

# Enough to find each row's norm within a factor of two.
PROBES = 8
# Enough to see a negative eigenvalue that is a few hundredths of the largest.
LANCZOS_STEPS = 16
# Rounding units, of the largest entry, by which the least Ritz value may be wrong.
_RITZ_ULPS = 64
# Conjugate residuals remember this many directions...
_KEPT = 8
# ...take none whose image lies within this many rounding units of theirs...
_DISTINCT = 64
# ...and give up after so many steps in a row that each remove less than this share.
_PATIENCE, _GAIN = 4, 0.05


def probe(product: Operator, like: Array, count: int = PROBES) -> tuple[Array, Array]:
    """Estimates of the rows' norms, and whether the matrix is close to low rank."""
    sketch = lax.map(product, jnp.sign(hashed_uniform((count, like.size), 2, like.dtype)))
    norms = jnp.maximum(
        jnp.sqrt(sum(row**2 for row in sketch) / count), float_range(like.dtype).tiny ** 0.5
    )
    gram = (sketch / norms[None]) @ (sketch / norms[None]).T
    return norms, jnp.trace(gram) ** 2 < count / 2 * jnp.sum(gram**2)


def least_curvature(product: Operator, free: Array) -> tuple[Array, Array]:
    """The least Ritz value and its vector, by Lanczos's method, in the entries where `free` is 1.

    A value that rounding could explain is given as zero.
    """
    count, eps = min(LANCZOS_STEPS, free.size), jnp.finfo(free.dtype).eps

    def step(i: Array, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, projected, vector = old
        basis = put(basis, i, vector := vector / norm(vector))
        shares = basis @ (image := free * product(vector))
        new = image - shares @ basis
        new -= (basis @ new) @ basis
        fresh = norm(new) > eps**0.5 * norm(image)
        return basis, put(projected, i, shares), where(fresh, new, 0)

    first = free * hashed_uniform(free.shape, 8, free.dtype, least=0.5)
    start = jnp.zeros((count, free.size), free.dtype), jnp.zeros((count, count), free.dtype), first
    steps, (basis, lower, _) = lax.while_loop(
        lambda s: (s[0] < count) & (norm(s[1][2]) > 0),
        lambda s: (s[0] + 1, step(*s)),
        (jnp.int32(0), start),
    )
    size = jnp.max(jnp.abs(lower))
    unused = jnp.diag(where(jnp.arange(count) < steps, 0, 1 + count * size))
    values, vectors = decomposed(jnp.linalg.eigh, lower + jnp.tril(lower, -1).T + unused)
    return where(jnp.abs(values[0]) <= _RITZ_ULPS * eps * size, 0, values[0]), vectors[:, 0] @ basis


class Solved(NamedTuple):
    x: Array
    steps: Array
    residual: Array
    aux: Any


class _Krylov(NamedTuple):
    x: Array
    aux: Any
    residual: Array
    direction: Array
    size: Array  # The residual's squared norm, in the preconditioner's metric.
    gain: Array  # Twice the decrease of the quadratic so far.
    basis: Array | None
    steps: Array
    running: Array


def conjugate_gradients(
    product: Callable[[Array], Any],
    b: Array,
    precondition: Operator,
    rtol: Any,
    budget: Any,
    ridge: Array | None = None,
    has_aux: bool = False,
) -> Solved:
    """An approximate solution that is a direction of descent.

    It stops at negative curvature, or at a residual of `rtol` times ‖b‖. For a matrix that is
    `ridge`·I plus low rank, a small residual can hide a large gain. It then goes on until the ridge
    bounds what is left, and keeps the residuals orthogonal, so that an eigenvalue takes one step.

    With `has_aux`, `product` also returns another linear function of its vector. That is summed
    step by step, so that its value at x has the same rounding errors as the residual.
    """
    both = product if has_aux else lambda p: (product(p), None)

    def step(old: _Krylov) -> _Krylov:
        z = precondition(old.residual)
        size = jnp.vdot(old.residual, z)
        direction = z + size / old.size * old.direction
        image, aux = both(direction)
        curvature = jnp.vdot(direction, image)
        length = where(curvature == 0, 0, size / jnp.abs(curvature))
        r, gain, steps = old.residual - length * image, old.gain + length * size, old.steps + 1
        basis = old.basis
        if basis is not None:
            basis = lax.dynamic_update_index_in_dim(
                basis, old.residual / jnp.sqrt(size), old.steps, 0
            )
            for _ in range(2):  # One pass cancels so much that it leaves mostly its own rounding.
                r -= (basis @ r) @ basis
        left = jnp.vdot(r, r)
        unfinished = left > rtol**2 * (first if ridge is None else ridge * gain)
        running = (curvature > 0) & unfinished & (steps < budget) & (left > rounding * first)
        x, aux = jax.tree.map(lambda a, d: a + length * d, (old.x, old.aux), (direction, aux))
        return _Krylov(x, aux, r, direction, size, gain, basis, steps, running)

    first, zeros, rounding = jnp.vdot(b, b), jnp.zeros_like(b), jnp.finfo(b.dtype).eps ** 1.7
    basis = None if ridge is None else jnp.zeros((budget, b.size), b.dtype)
    aux = blank(product, b)[1] if has_aux else None
    start = _Krylov(
        zeros, aux, b, zeros, scalar(1, b), scalar(0, b), basis, jnp.int32(0), first > 0
    )
    done = lax.while_loop(lambda k: k.running, step, start)
    return Solved(done.x, done.steps, done.residual, done.aux)


class _Residuals(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # Orthonormal.
    steps: Array
    idle: Array


def conjugate_residuals(
    product: Operator, b: Array, precondition: Operator, enough: Array, budget: int
) -> Array:
    """For any matrix, and a preconditioner that may vary: Eisenstat, Elman and Schultz's Orthomin.

    It stops at a residual whose norm is `enough`, or when that no longer falls.
    """

    def step(old: _Residuals) -> _Residuals:
        direction = precondition(old.residual)
        image = product(direction)
        shares = old.images @ image
        direction, new = direction - shares @ old.directions, image - shares @ old.images
        sound = norm(new) > _DISTINCT * jnp.finfo(b.dtype).eps * norm(image)
        direction, new = (where(sound, a / norm(new), 0) for a in (direction, new))
        length, slot = jnp.vdot(new, old.residual), old.steps % _KEPT
        gained = jnp.abs(length) > _GAIN * norm(old.residual)
        return _Residuals(
            x=old.x + length * direction,
            residual=old.residual - length * new,
            directions=old.directions.at[slot].set(direction),
            images=old.images.at[slot].set(new),
            steps=old.steps + 1,
            idle=where(gained, 0, old.idle + 1),
        )

    def running(state: _Residuals) -> Array:
        return (norm(state.residual) > enough) & (state.steps < budget) & (state.idle < _PATIENCE)

    none, zero = jnp.zeros((_KEPT, b.size), b.dtype), jnp.int32(0)
    return lax.while_loop(running, step, _Residuals(none[0], b, none, none, zero, zero)).x
