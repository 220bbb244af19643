"""Seeks negative curvature among the directions that bounds leave open.

No quick method is sure to find it. This tries the eigenvector, as far as the bounds allow it, and
single variables. Each is tried alone, and with one step of projected gradients.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, norm, select, where
from jaxns.inner.base import Box

# Up to so many variables are tried, evenly spread.
_VARIABLES = 32
# Before them come the eigenvector with its blocked entries reversed, and its two senses.
_REVERSED, _FORWARD, _BACKWARD, _VARIABLE = range(4)


def open_direction(
    product: Operator, box: Box, z: Array, d: Array, flat: Array
) -> tuple[Array, Array]:
    """With a curvature below `flat`, and the products that it took.

    It is the eigenvector d if a sense of that is open, or if none is found.
    """
    count = min(z.size, _VARIABLES)

    def projected(d: Array) -> Array:
        d = where(box.blocks(z, d), 0, d)
        return d / where(norm(d) > 0, norm(d), 1)

    def attempt(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        single = jnp.arange(z.size) == (i - _VARIABLE) * (z.size // count)
        start = where(i >= _VARIABLE, single, where(i == _BACKWARD, -d, d))
        turns = box.blocks(z, start) & ((i == _REVERSED) | (i >= _VARIABLE))
        p = projected(where(turns, -start, start))
        q = projected(p + projected(-(image := product(p))))
        for vector, curvature in ((p, jnp.vdot(p, image)), (q, jnp.vdot(q, product(q)))):
            best = select((curvature < best[1]) & jnp.any(vector != 0), (vector, curvature), best)
        return best

    is_cornered = jnp.any(box.blocks(z, d)) & jnp.any(box.blocks(z, -d))
    tries = is_cornered * jnp.int32(_VARIABLE + count)
    return lax.fori_loop(jnp.int32(0), tries, attempt, (d, flat))[0], 2 * tries
