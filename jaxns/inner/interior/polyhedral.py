"""The cones of absolute values and of sums of largest entries."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns.inner.interior.cone import Diagonal, Iterate, Orthant, shortfalls
from jaxns.kinks.rules.basic import last_max, last_sum
from jaxns.kinks.rules.ranking import Top

_SIGNS = (1, -1)


class _Faces(Orthant):
    """The multipliers are a slope's distances from its lower and, if it has one, upper limit.

    The argument is the upper limit's slack less the lower limit's.
    """

    def _weights(self, point: Iterate, regularisation: Array) -> Array:
        return 1 / sum(map(jnp.divide, *point), regularisation)

    def _step(
        self, point: Iterate, times: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        faces = list(zip(_SIGNS, *point, shortfalls(point, tau, guess), strict=False))
        ds = times(
            sum((sign * s for sign, s, _, _ in faces), a)
            + sum((sign * r / z for sign, _, z, r in faces), da)
        )
        return Iterate(
            tuple((r - sign * s * ds) / z for sign, s, z, r in faces),
            tuple(sign * ds for sign, *_ in faces),
        )


@dataclasses.dataclass(frozen=True)
class IntervalCone(_Faces):
    degree = 2

    def start(self, a: Array, tau: Array) -> Iterate:
        ones = jnp.ones_like(a)
        return Iterate((jnp.maximum(-a, 0) + tau, jnp.maximum(a, 0) + tau), (ones, ones))

    def slope(self, point: Iterate) -> Array:
        return (point.duals[0] - point.duals[1]) / 2

    def curvature(self, point: Iterate, regularisation: Array) -> Diagonal:
        return Diagonal(self._weights(point, regularisation))

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        return self._step(point, curvature.times, a, da, tau, guess)


class _Balanced(NamedTuple):
    """diag(weights), for slopes whose sum cannot change. A `signed` kink has each entry twice."""

    weights: Array
    shares: Array
    diagonal: Array

    def mean(self, a: Array) -> Array:
        """For a lone kink, a product is several times as quick as a sum."""
        return self.shares @ a if a.ndim == 1 else last_sum(self.shares * a)[..., None]

    def lifted(self, change: Array) -> Array:
        for _ in range(2):  # Where one weight dwarfs the rest, one pass would leave only rounding.
            change = change - self.mean(change)
        return self.weights * change

    def times(self, change: Array) -> Array:
        signed = change.shape != self.weights.shape
        return _fold(self.lifted(_lift(change, signed)), signed)


def _lift(a: Array, signed: bool) -> Array:
    return jnp.concatenate([a, -a], axis=-1) if signed else a


def _fold(s: Array, signed: bool, combine: Any = jnp.subtract) -> Array:
    return combine(*jnp.split(s, 2, axis=-1)) if signed else s


@dataclasses.dataclass(frozen=True)
class SimplexCone(_Faces):
    """The largest magnitudes of a are the largest entries of (a, −a)."""

    rule: Top
    size: int

    def start(self, a: Array, tau: Array) -> Iterate:
        a, tau = _lift(a, self.rule.signed), tau[..., None]
        share = jnp.broadcast_to(self.rule.lined_up(a).astype(a.dtype) / a.shape[-1], a.shape)
        if self.rule.counts == (1,):  # No slope can pass 1.
            return Iterate((last_max(a)[..., None] - a + tau / share,), (share,))
        a -= last_sum(a)[..., None] / a.shape[-1]
        slacks = jnp.maximum(-a, 0) + tau / share, jnp.maximum(a, 0) + tau / (1 - share)
        return Iterate(slacks, (share, 1 - share))

    def slope(self, point: Iterate) -> Array:
        return _fold(point.duals[0], self.rule.signed)

    def curvature(self, point: Iterate, regularisation: Array) -> _Balanced:
        weights = self._weights(point, regularisation[..., None])
        shares = weights / last_sum(weights)[..., None]
        return _Balanced(weights, shares, _fold(weights, self.rule.signed, jnp.add))

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        a, da = (_lift(jnp.broadcast_to(part, a.shape), self.rule.signed) for part in (a, da))
        a -= curvature.mean(a)
        return self._step(point, curvature.lifted, a, da, tau[..., None], guess)

    @property
    def degree(self) -> int:
        return self.size * (1 + self.rule.signed) * (1 + (self.rule.counts != (1,)))

    def gap(self, point: Iterate) -> Array:
        return last_sum(super().gap(point))

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return last_max(super().speed(here, step))
