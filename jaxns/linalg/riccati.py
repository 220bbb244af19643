"""Riccati's recursion: Cholesky's factorisation of a quadratic in controls that drive states.

Stage t has some states, and then some controls. A *window* is the shared variables and the few
stages before t. The states are a linear function of it, and the quadratic joins stage t to nothing
else that comes earlier. So the stages are eliminated from the last, and no matrix grows with their
number.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import where
from jaxns.linalg import costs, dense
from jaxns.linalg.recurrence import sweep

# Up to this size, a lone product is quicker as a sum that XLA fuses than by its library.
_FUSED = 24
# What XLA takes for one stage of a factorisation and four sweeps, however small that is.
_STAGE_ENTRIES, _STAGE_KERNELS = 2000, 20


class Stages(NamedTuple):
    own: Array  # Each stage's block of the Hessian.
    earlier: Array  # Its block with the window.
    dynamics: Array  # From the window to its states.
    corner: Array  # The Hessian in the shared variables.


class Factors(NamedTuple):
    root: Array  # The inverse of the Cholesky factor for a stage's controls.
    gain: Array  # From the window to the best controls...
    closed_loop: Array  # ...and with those, to the next window.
    drive: Array  # From the controls, in terms of `root`, to the next window.
    corner: Array


def _product(a: Array, b: Array) -> Array:
    return a @ b if a.ndim > 2 or a.shape[-1] > _FUSED else jnp.sum(a[..., None] * b, axis=-2)


def _times(a: Array, v: Array) -> Array:
    return jnp.sum(a * v[..., None, :], axis=-1)


def _substituted(stages: Stages) -> tuple[Array, Array]:
    """From a stage's controls and its window: its part of the Hessian, and the next window."""
    (count, size, width), shared = stages.earlier.shape, len(stages.corner)
    controls = size - stages.dynamics.shape[1]
    eye = jnp.eye(controls + width, dtype=stages.own.dtype)
    eye = jnp.broadcast_to(eye, (count, *eye.shape))
    states = jnp.pad(stages.dynamics, [(0, 0), (0, 0), (controls, 0)])
    stage, window = jnp.concatenate([states, eye[:, :controls]], axis=1), eye[:, controls:]
    rows = _product(stages.own, stage) / 2 + jnp.pad(
        stages.earlier, [(0, 0), (0, 0), (controls, 0)]
    )
    half = _product(stage.mT, rows)
    following = [window[:, :shared], window[:, shared + size :], stage]
    return half + half.mT, jnp.concatenate(following, axis=1)


def factor(stages: Stages, margin: Array) -> tuple[Factors, Array]:
    """And whether that worked. Each stage's diagonal grows by the share `margin`, for rounding."""
    (blocks, following), shared = _substituted(stages), len(stages.corner)
    width = following.shape[1]
    controls, eye = blocks.shape[1] - width, jnp.eye(blocks.shape[1], dtype=bool)

    def eliminate(later: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        block, move = stage
        block, rows = block + _product(move.T, _product(later, move)), []
        block = where(eye, block + margin * jnp.abs(block), block)
        for i in range(controls):
            rows.append(block[i] * lax.rsqrt(block[i, i]))
            block -= jnp.outer(rows[-1], rows[-1])
        return block[controls:, controls:], jnp.stack(rows)

    nothing = jnp.zeros((width, width), blocks.dtype)
    first, rows = lax.scan(eliminate, nothing, (blocks, following), reverse=True)
    upper = rows[..., :controls]
    root = lax.linalg.triangular_solve(
        upper,
        jnp.broadcast_to(eye[:controls, :controls], upper.shape).astype(upper.dtype),
        left_side=True,
    )
    gain, by_controls = -_product(root, rows[..., controls:]), following[..., :controls]
    corner, positive = stages.corner + first[:shared, :shared], jnp.all(jnp.isfinite(gain))
    if shared:
        corner, also = dense.dense(corner).factor(margin * jnp.abs(jnp.diag(corner)))
        positive &= also
    closed_loop = following[..., controls:] + _product(by_controls, gain)
    return Factors(root, gain, closed_loop, _product(by_controls, root), corner), positive


def solve(factors: Factors, controls: Array, shared: Array) -> tuple[Array, Array]:
    """The solution's parts, from those of the right-hand side."""
    root, gain, closed_loop, drive, corner = factors

    zeros = jnp.zeros_like(closed_loop[0, 0])
    first, adjoints = sweep(closed_loop.mT, _times(gain.mT, controls), zeros, reverse=True)
    y = _times(root.mT, controls) + _times(drive.mT, adjoints)
    if shared.size:
        shared = dense.substitute(corner, shared + first[: shared.size])
    start = jnp.pad(shared, (0, zeros.size - shared.size))
    windows = sweep(closed_loop, _times(drive, y), start, reverse=False)[1]
    return _times(gain, windows) + _times(root, y), shared


def seconds(count: int, size: int) -> float:
    """For one factorisation and two solves, with `size` variables in a stage and its window."""
    prices = costs.current()
    least = _STAGE_ENTRIES * prices.entry + _STAGE_KERNELS * prices.launch
    return count * (least + 12 * prices.flop * size**3 + 20 * prices.entry * size**2)
