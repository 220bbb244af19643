"""The cones of absolute values, of sums of largest entries, and of bounds."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.inner.base import Box
from jaxns.inner.interior.cone import Diagonal, Iterate, Orthant, shortfalls
from jaxns.kinks.ranking import Top
from jaxns.kinks.rules import last_max, last_sum

_SIGNS = (1, -1)


class _Faces(Orthant):
    """The multipliers are a slope's distances from its lower and, if it has one, upper limit.

    The argument is the upper limit's slack less the lower limit's.
    """

    def _weights(self, point: Iterate, softness: Array) -> Array:
        return 1 / sum(map(jnp.divide, *point), softness)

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

    def curvature(self, point: Iterate, softness: Array) -> Diagonal:
        return Diagonal(self._weights(point, softness))

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        return self._step(point, curvature.times, a, da, tau, guess)


class _Balanced(NamedTuple):
    """diag(weights), for slopes whose sum cannot change. A `signed` kink has each entry twice."""

    weights: Array
    shares: Array
    diagonal: Array

    def lifted(self, change: Array) -> Array:
        for _ in range(2):  # Where one weight dwarfs the rest, one pass would leave only rounding.
            change = change - last_sum(self.shares * change)[..., None]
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

    def curvature(self, point: Iterate, softness: Array) -> _Balanced:
        weights = self._weights(point, softness[..., None])
        shares = weights / last_sum(weights)[..., None]
        return _Balanced(weights, shares, _fold(weights, self.rule.signed, jnp.add))

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        a, da = (_lift(jnp.broadcast_to(part, a.shape), self.rule.signed) for part in (a, da))
        a -= last_sum(curvature.shares * a)[..., None]
        return self._step(point, curvature.lifted, a, da, tau[..., None], guess)

    @property
    def degree(self) -> int:
        return self.size * (1 + self.rule.signed) * (1 + (self.rule.counts != (1,)))

    def gap(self, point: Iterate) -> Array:
        return last_sum(super().gap(point))

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return last_max(super().speed(here, step))


@dataclasses.dataclass(frozen=True)
class BoxCone(Orthant):
    """The slacks are x's distances from its bounds. An open side has a slack of 1 and no more."""

    box: Box

    def _closed(self) -> tuple[Array, ...]:
        return tuple(jnp.isfinite(side) & (self.box.lower < self.box.upper) for side in self.box)

    def _masked(self, parts: Any, filler: float = 0) -> tuple[Array, ...]:
        return tuple(jnp.where(on, a, filler) for on, a in zip(self._closed(), parts, strict=True))

    def inside(self, x: Array) -> Array:
        """A point near x that is well away from the bounds."""
        lower, upper = self.box
        margin = jnp.minimum(0.1 * (1 + jnp.mean(jnp.abs(x))), (upper - lower) / 4)
        return jnp.clip(x, lower + margin, upper - margin)

    def room(self, x: Array) -> Array:
        """The mean distance of x's bounded entries from their nearer bound."""
        distance = jnp.minimum(x - self.box.lower, self.box.upper - x)
        return jnp.mean(distance, where=jnp.logical_or(*self._closed()))

    def snapped(self, x: Array, within: Array) -> Array:
        lower, upper = self.box
        nearer = jnp.where(x - lower < upper - x, lower, upper)
        return jnp.where(jnp.abs(x - nearer) <= within, nearer, x)

    def start(self, a: Array, tau: Array) -> Iterate:
        slacks = self._masked((a - self.box.lower, self.box.upper - a), 1)
        return Iterate(slacks, self._masked([tau / slack for slack in slacks]))

    def slope(self, point: Iterate) -> Array:
        return point.duals[1] - point.duals[0]

    def curvature(self, point: Iterate, softness: Array) -> Diagonal:
        return Diagonal(jnp.add(*map(jnp.divide, point.duals, point.slacks)))

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        slacks = self._masked([sign * da for sign in _SIGNS])
        parts = zip(*point, slacks, shortfalls(point, tau, guess), strict=True)
        return Iterate(slacks, self._masked([(r - z * ds) / s for s, z, ds, r in parts]))

    @property
    def degree(self) -> Any:
        return sum(jax.tree.map(jnp.int32, self._closed()))

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return super().speed(self._masked(here, 1), step)
