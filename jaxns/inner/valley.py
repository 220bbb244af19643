"""The direction of least curvature at a minimiser, on which the error of its derivative depends.

A small ridge picks the nearest of many minimisers. But if f has just one, at the bottom of a narrow
valley, that ridge shrinks the derivative. The curvature along the valley tells the two apart: it is
a sum of squares, so it is known down to about the square of the rounding unit.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, hashed_uniform, norm, where
from jaxns._tolerances import (
    COARSE_DERIVATIVE_TOL,
    DERIVATIVE_TOL,
    GRADIENT_ULPS,
    NO_CURVATURE,
    TOL,
)

# Inverse iterations that find the direction.
_ITERATIONS = 2
# The ridge may take this share of a derivative's tolerance.
_RIDGE_SHARE = 0.01


class Valley(NamedTuple):
    direction: Array
    is_flat: Array  # It has no curvature.
    is_narrow: Array  # It has so little that the ridge must go...
    is_blurred: Array  # ...or even that rounding spoils the derivative.


def valley(product: Operator, inverse: Operator, free: Array, ridge: Array, eps: float) -> Valley:
    """`product` is the Hessian's. `inverse` is that of the Hessian plus the ridge."""

    def unit(v: Array) -> Array:
        v = where(free, v, 0) / jnp.max(jnp.abs(v))
        return v / norm(v)

    probe = unit(hashed_uniform(free.shape, 9, ridge.dtype, least=0.5))
    direction = lax.fori_loop(0, _ITERATIONS, lambda _, v: unit(ridge * inverse(v)), probe)
    images = lax.map(
        product, jnp.stack([probe, direction, probe / jnp.max(jnp.abs(probe)) * direction])
    )
    # A huge curvature in entries that the direction leaves alone does not make it flat.
    typical = jnp.minimum(norm(images[0]), norm(images[2]) / eps)
    least = jnp.abs(jnp.vdot(direction, images[1]))
    tol = DERIVATIVE_TOL if eps < TOL else COARSE_DERIVATIVE_TOL
    is_flat = least <= eps**NO_CURVATURE * typical
    # The ridge is about the rounding of f's own curvature, without that of the stiff kinks.
    is_narrow = ~is_flat & (ridge > _RIDGE_SHARE * tol * least)
    is_blurred = ~is_flat & (GRADIENT_ULPS * eps * ridge > tol**2 * least)
    return Valley(direction, is_flat, is_narrow, is_blurred)
