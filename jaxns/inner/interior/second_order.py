"""The cone of a 2-norm, with Nesterov-Todd scaling.

The slack is (t, a) with t > ‖a‖, and the multiplier is (1, −s) with ‖s‖ < 1.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns.inner.interior.cone import Cone, Iterate
from jaxns.kinks.rules.basic import last_sum

Vector = tuple[Array, ...]  # A head, and a tail with one more axis.


def _dot(a: Array, b: Array) -> Array:
    return last_sum(a * b)


def _determinant(v: Vector) -> Array:
    """Never less than its own rounding error."""
    return jnp.maximum(v[0] ** 2 - _dot(v[1], v[1]), jnp.finfo(v[0].dtype).eps * v[0] ** 2)


def _scaled(v: Vector, factor: Array) -> Vector:
    return v[0] * factor, v[1] * factor[..., None]


def _boost(w: Vector, v: Vector, sign: int = 1) -> Vector:
    """The hyperbolic rotation that takes (1, 0) to w, or its inverse for a `sign` of −1."""
    along = _dot(w[1], v[1])
    return w[0] * v[0] + sign * along, v[1] + (sign * v[0] + along / (1 + w[0]))[..., None] * w[1]


class _Scaling(NamedTuple):
    """η times the boost by w takes the multiplier to λ, and λ to the slack."""

    eta: Array
    w: Vector
    lam: Vector
    determinant: Array  # Of λ.
    diagonal: Array
    removed: Array

    def times(self, change: Array) -> Array:
        return self.diagonal * (
            change - (self.removed * _dot(self.w[1], change))[..., None] * self.w[1]
        )


@dataclasses.dataclass(frozen=True)
class BallCone(Cone):
    degree = 1

    def start(self, a: Array, tau: Array) -> Iterate:
        return Iterate((jnp.sqrt(_dot(a, a)) + tau, a), (jnp.ones_like(tau), jnp.zeros_like(a)))

    def slope(self, point: Iterate) -> Array:
        return -point.duals[1]

    def curvature(self, point: Iterate, regularisation: Array) -> _Scaling:
        x_size, z_size = (jnp.sqrt(_determinant(v)) for v in point)
        x, z = _scaled(point.slacks, 1 / x_size), _scaled(point.duals, 1 / z_size)
        gamma = jnp.sqrt((1 + jnp.maximum(x[0] * z[0] + _dot(x[1], z[1]), 1)) / 2)
        w = _scaled((x[0] + z[0], x[1] - z[1]), 0.5 / gamma)
        tail = (gamma + z[0])[..., None] * x[1] + (gamma + x[0])[..., None] * z[1]
        lam = _scaled(
            (gamma, tail / (x[0] + z[0] + 2 * gamma)[..., None]), jnp.sqrt(x_size * z_size)
        )
        squared = x_size / z_size
        removed = 2 * squared / (squared * (1 + 2 * _dot(w[1], w[1])) + regularisation)
        diagonal = (1 / (squared + regularisation))[..., None]
        return _Scaling(jnp.sqrt(squared), w, lam, x_size * z_size, diagonal, removed)

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        eta, w, lam, determinant, *_ = curvature
        # Divides τ·(1, 0) less the guess's product by λ, in the Jordan algebra.
        p, q = _boost(w, guess.slacks, -1), _boost(w, guess.duals)
        head = tau - p[0] * q[0] - _dot(p[1], q[1])
        tail = -p[0][..., None] * q[1] - q[0][..., None] * p[1]
        first = (lam[0] * head - _dot(lam[1], tail)) / determinant
        rest = (tail - first[..., None] * lam[1]) / lam[0][..., None]
        head, tail = _scaled(_boost(w, (first, rest)), eta)

        change = a - tail + da
        ds = curvature.times(change)
        radial = curvature.removed * _dot(
            w[1], change
        )  # This is 2η²w·ds, without its cancellation.
        t = head + radial * w[0] - point.slacks[0]
        vector = tail + (eta**2)[..., None] * ds + radial[..., None] * w[1] - point.slacks[1]
        return Iterate((t, vector), (jnp.zeros_like(t), -ds))

    def gap(self, point: Iterate) -> Array:
        return point.slacks[0] * point.duals[0] + _dot(point.slacks[1], point.duals[1])

    def speed(self, here: Vector, step: Vector) -> Array:
        shrink = 1 / jnp.sqrt(_determinant(here))
        head, tail = _scaled(_boost(_scaled(here, shrink), step, -1), shrink)
        return jnp.sqrt(_dot(tail, tail)) - head
