"""The direction in which f curves least, and what rounding lets one know of its curvature.

A factorisation cannot tell a narrow valley from a direction along which f is flat. The second
derivative in forward mode can: as a sum of squares, it is known to the rounding unit squared.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import hadamard

from jaxns._arrays import CountedOperator, Operator, hashed_uniform, norm, scalar, where
from jaxns._tolerances import DEPENDENT_ULPS, NEARBY
from jaxns.kinks import Model

# Enough to bring out one negative eigenvalue among a million that are not.
_MAX_STEPS = 60
# The steps go on while each lowers the curvature by this share, or removes as much of the vector.
_GAIN = 0.02
# A vector's length may be off by this much.
_SETTLED = 1e-3
# A random vector has less than this share of its expected part in one direction about so often.
_UNLIKELY = 1e-3
# The curvature is measured at these multiples of the direction, which round differently...
_MULTIPLES = np.array([1.0, 1.3, 1.7])
# ...and along so many that have its sizes, with other signs.
_SCRAMBLES = 16
# A longer sum is split up, or sparse, and rounds no worse.
_MOST_TERMS = 7
# The roots of a sum of squares differ by no more than so many of their rounding errors.
_SPREAD = 4
CURVATURE_PASSES = _MULTIPLES.size + _SCRAMBLES


class Direction(NamedTuple):
    vector: Array  # Of length 1.
    is_small: Array  # Its curvature is not far above what the inverse adds to the matrix.
    steps: Array
    products: Array
    bias: Array  # If it is flat, what the inverse adds, beside the least curvature that is not.


class _Step(NamedTuple):
    found: Direction
    curvature: Array  # Along the vector before it.
    left: Array  # Of the first vector's length, without rescaling.
    gained: Array


def least_curved(
    product: Operator, inverse: CountedOperator, start: Array, plain: int = 0
) -> Direction:
    """By inverse iteration, where `inverse` is that of the matrix plus enough to make it definite.

    After the `plain` steps, each subtracts the part that the matrix does not annihilate. The errors
    of the inverse then do not reach the vector.
    """
    least = _UNLIKELY / start.size**0.5

    def step(old: _Step) -> _Step:
        d, _, steps, products, bias = old.found
        is_plain, image = steps < plain, product(d)
        part, more = inverse(where(is_plain, -d, image))
        new = where(is_plain, 0, d) - part
        largest, curvature = jnp.max(jnp.abs(new)), jnp.vdot(d, image)
        size = norm(new / largest)
        left = old.left * (kept := where(is_plain, 1, largest * size))
        bias = where(is_plain, curvature * largest * size, bias)
        # Rescaling a vector that has settled would only add rounding.
        new = where(~is_plain & (jnp.abs(kept - 1) < _SETTLED), new, new / largest / size)
        d = where(left > least, new, d)
        found = Direction(d, left > least, steps + 1, products + more + 1, bias)
        gained = (steps <= plain) | (curvature < old.curvature - _GAIN * jnp.abs(old.curvature))
        return _Step(found, curvature, left, gained | (kept < 1 - _GAIN))

    def running(state: _Step) -> Array:
        return state.found.is_small & state.gained & (state.found.steps < _MAX_STEPS)

    yes, one = jnp.asarray(True), scalar(1, start)
    first = _Step(
        Direction(start / norm(start), yes, jnp.int32(0), jnp.int32(0), scalar(0, start)),
        one,
        one,
        yes,
    )
    return lax.while_loop(running, step, first).found


def anywhere(like: Array) -> Array:
    """A start for `least_curved`."""
    return jnp.asarray(hashed_uniform(like.shape, 9, like.dtype, least=0.5))


def moving(d: Array, eps: float) -> Array:
    """The entries that take part in a direction."""
    return jnp.abs(d) > eps**NEARBY * jnp.max(jnp.abs(d))


def _signs(like: Array) -> Array:
    """Those of neighbouring entries are orthogonal, and the others are random."""
    blocks = hashed_uniform((_SCRAMBLES, -(-like.size // _SCRAMBLES), 1), 10, like.dtype, least=1)
    signs = blocks * hadamard(_SCRAMBLES, like.dtype)[:, None]
    return signs.reshape(_SCRAMBLES, -1)[:, : like.size]


def second_derivative(objective: Callable[[Array], Array], z: Array, d: Array) -> Array:
    return jax.jvp(lambda z: jax.jvp(objective, (z,), (d,))[1], (z,), (d,))[1]


class Curvature(NamedTuple):
    value: Array
    typical: Array  # That of the same entries with other signs.
    is_flat: Array  # No more than that of a change in the direction's last digits.
    is_exact: Array  # It is positive, and has the small rounding of a sum of squares.

    @staticmethod
    def along(model: Model, objective: Callable[[Array], Array], z: Array, d: Array) -> Curvature:
        """Of an objective that runs the model."""
        second = functools.partial(second_derivative, objective, z)
        multiples, eps = _MULTIPLES.astype(d.dtype), model.form.eps
        found = model.map(second, jnp.concatenate([multiples[:, None] * d, _signs(d) * d]))
        own, typical = found[: multiples.size] / multiples**2, jnp.abs(found[multiples.size :])
        terms = jnp.minimum(jnp.sum(moving(d, eps), dtype=d.dtype), _MOST_TERMS)
        roots = jnp.sqrt(jnp.abs(own))
        rounding = DEPENDENT_ULPS * eps * terms * jnp.sqrt(typical.mean())
        is_exact = jnp.all(own > rounding**2) & (jnp.ptp(roots) <= _SPREAD * rounding)
        return Curvature(own.mean(), typical.mean(), jnp.any(roots <= rounding), is_exact)
